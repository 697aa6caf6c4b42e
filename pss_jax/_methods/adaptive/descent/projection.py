"""The nearest point of a polyhedron, by Goldfarb & Idnani's dual active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._backend.linalg import divide, dot, rows_at
from ...._backend.transforms import bounded_while, vary_like
from ...._problem.points import select


class ActiveSet(NamedTuple):
    """The faces on which the point lies, each in a slot of its own. Empty slots hold zeros."""

    faces: Array  # their numbers, or -1
    normals: Array
    duals: Array  # the pseudo-inverse of `normals`, a row for each slot
    multipliers: Array

    def split(self, normal: Array) -> tuple[Array, Array]:
        """Write a vector as a combination of the active normals, and a rest orthogonal to them."""
        shares = dot(self.duals, normal)
        rest = normal - dot(shares, self.normals)
        again = dot(self.duals, rest)  # a second pass takes out the rounding of the first
        return shares + again, rest - dot(again, self.normals)

    def adding(
        self, face: Array, normal: Array, multiplier: Array, split: tuple[Array, Array]
    ) -> "ActiveSet":
        shares, rest = split
        dual = divide(rest, dot(rest, rest))
        others = self._replace(duals=self.duals - jnp.outer(shares, dual))
        slot = lax.argmin(self.faces, 0, jnp.int32)
        return select(self._is(slot), ActiveSet(face, normal[None], dual[None], multiplier), others)

    def dropping(self, slot: Array) -> "ActiveSet":
        dual = rows_at(self.duals, slot)
        duals = self.duals - jnp.outer(divide(dot(self.duals, dual), dot(dual, dual)), dual)
        return select(self._is(slot), ActiveSet(-1, 0, 0, 0), self._replace(duals=duals))  # type: ignore[arg-type]

    def _is(self, slot: Array) -> Array:
        return lax.iota(jnp.int32, len(self.faces)) == slot


class _Progress(NamedTuple):
    point: Array
    active: ActiveSet
    entering: Array  # the violated face that the point is moving to, or -1 when there is none
    multiplier: Array  # of that face, so far
    skipped: Array  # marks faces that contradict the active ones


def project(point: Array, rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Find the u nearest to `point` with low ≤ rows u ≤ high.

    Also give each row's multiplier, so that u = point - multipliers rows. Rows of zeros, and rows
    that contradict more violated ones, are left out.
    """
    size, dtype, eps = len(point), point.dtype, jnp.finfo(point.dtype).eps
    lengths = jnp.linalg.norm(rows, axis=1)
    scales = jnp.tile(divide(1, lengths), 2)
    normals = jnp.concatenate([rows, -rows]) * scales[:, None]
    offsets = jnp.where(scales > 0, jnp.concatenate([high, -low]) * scales, jnp.inf)
    faces = lax.iota(jnp.int32, len(offsets))

    def most_violated(u: Array, active: ActiveSet, skipped: Array) -> Array:
        excess = dot(normals, u) - offsets - 4 * eps * jnp.linalg.norm(u)
        excess = jnp.where(skipped | jnp.any(faces[:, None] == active.faces[None], 1), 0, excess)
        return jnp.where(jnp.max(excess) > 0, lax.argmax(excess, 0, jnp.int32), -1)

    def step(progress: _Progress) -> _Progress:
        u, active, face, multiplier, skipped = progress
        normal = rows_at(normals, face)
        shares, rest = active.split(normal)
        independent = (jnp.linalg.norm(rest) > 100 * eps) & jnp.any(active.faces < 0)
        to_face = (dot(normal, u) - rows_at(offsets, face)) / dot(rest, rest)
        to_face = jnp.where(independent, to_face, jnp.inf)
        to_release = jnp.where(shares > 100 * eps, active.multipliers / shares, jnp.inf)
        length = jnp.minimum(to_face, jnp.min(to_release))
        stuck, arrives = ~jnp.isfinite(length), length == to_face
        length = jnp.where(stuck, 0, length)

        u, multiplier = u - length * rest, multiplier + length
        active = active._replace(multipliers=jnp.maximum(active.multipliers - length * shares, 0))
        added = active.adding(face, normal, multiplier, (shares, rest))
        dropped = active.dropping(lax.argmin(to_release, 0, jnp.int32))
        active = select(stuck, active, select(arrives, added, dropped))
        skipped |= stuck & (faces == face)
        # The point may have come from far away, with the rounding of that distance.
        drift = dot(active.normals, u) - rows_at(offsets, active.faces)
        u -= dot(jnp.where(active.faces < 0, 0, drift), active.duals)
        done = stuck | arrives
        face = jnp.where(done, most_violated(u, active, skipped), face)
        return _Progress(u, active, face, jnp.where(done, 0, multiplier), skipped)

    square, zero = jnp.zeros((size, size), dtype), jnp.zeros((), dtype)
    empty = ActiveSet(jnp.full(size, -1, jnp.int32), square, square, square[0])
    skipped = jnp.zeros(len(faces), bool)
    first = most_violated(point, empty, skipped)
    start = _Progress(point, empty, first, zero, skipped)
    start = vary_like(start, normals, offsets)
    end = bounded_while(lambda progress: progress.entering >= 0, step, start, 10 + 3 * size)
    held = faces[:, None] == end.active.faces[None]
    upper, lower = jnp.split(
        jnp.sum(jnp.where(held, end.active.multipliers[None], 0), axis=1) * scales, 2
    )
    return end.point, upper - lower
