"""The nearest point of a polyhedron, by Goldfarb & Idnani's dual active-set method (1983).

Each step moves the point toward the most violated face, while it stays on the active ones.
It either arrives, and that face becomes active, or on the way an active face lets go of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import divide, dot, rows_at
from .transforms import bounded_while, vary_like

_INACTIVE, _ACTIVE, _SKIPPED = range(3)


class _Progress(NamedTuple):
    point: Array
    entering: Array  # the violated face that the point is moving to, or -1 when there is none
    status: Array  # of each face; a skipped one contradicts the active ones
    multipliers: Array  # with the entering face's so far
    duals: Array  # the pseudo-inverse of the active normals, with zeros for the other faces


def project(point: Array, rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Find the u nearest to `point` with low ≤ rows u ≤ high.

    Also give each row's multiplier, so that u = point - multipliers rows. Rows of zeros, and rows
    that contradict more violated ones, are left out.
    """
    eps, lengths = jnp.finfo(point.dtype).eps, jnp.tile(jnp.linalg.norm(rows, axis=1), 2)
    scales = 1 / jnp.where(lengths > 0, lengths, 1)
    normals = jnp.concatenate([rows, -rows]) * scales[:, None]
    offsets = jnp.where(lengths > 0, jnp.concatenate([high, -low]) * scales, jnp.inf)
    faces = lax.iota(jnp.int32, len(offsets))

    def most_violated(u: Array, status: Array) -> Array:
        excess = dot(normals, u) - offsets - 4 * eps * jnp.linalg.norm(u)
        # A face that is not violated loses to the one that is put first.
        excess = jnp.pad(jnp.where(status == _INACTIVE, excess, 0), (1, 0))
        return lax.argmax(excess, 0, jnp.int32) - 1

    def onto_active(u: Array, status: Array, duals: Array) -> Array:
        """The point may have come from far away, with the rounding of that distance."""
        return u - dot(jnp.where(status == _ACTIVE, dot(normals, u) - offsets, 0), duals)

    def step(progress: _Progress) -> _Progress:
        u, face, status, multipliers, duals = progress
        # Split its normal into shares of the active ones, and a rest that is orthogonal to them.
        normal, is_entering = rows_at(normals, face), faces == face
        shares = dot(duals, normal)
        rest = normal - dot(shares, normals)
        again = dot(duals, rest)  # a second pass takes out the rounding of the first
        shares, rest = shares + again, rest - dot(again, normals)

        square, gap = dot(rest, rest), dot(normal, u) - rows_at(offsets, face)
        to_face = jnp.where(square > (100 * eps) ** 2, gap / jnp.maximum(square, eps**2), jnp.inf)
        to_release = jnp.where(shares > 100 * eps, divide(multipliers, shares), jnp.inf)
        leaving = lax.argmin(to_release, 0, jnp.int32)
        length = jnp.minimum(to_face, rows_at(to_release, leaving))
        stuck, arrives = ~jnp.isfinite(length), length == to_face
        length = jnp.where(stuck, 0, length)
        multipliers = jnp.maximum(multipliers - length * jnp.where(is_entering, -1, shares), 0)

        # Either way, all duals lose their part along one direction.
        dual = rows_at(duals, leaving)
        direction = jnp.where(arrives, rest, dual)
        parts = jnp.where(arrives, jnp.where(is_entering, -1, shares), dot(duals, dual))
        parts = jnp.where(stuck, 0, divide(parts, dot(direction, direction)))
        left = (faces == leaving) & ~arrives & ~stuck
        duals = jnp.where(left[:, None], 0, duals - jnp.outer(parts, direction))
        entered = jnp.where(stuck, _SKIPPED, jnp.where(arrives, _ACTIVE, _INACTIVE))
        status = jnp.where(
            is_entering, entered.astype(status.dtype), jnp.where(left, _INACTIVE, status)
        )
        u = onto_active(u - length * rest, status, duals)
        face = jnp.where(stuck | arrives, most_violated(u, status), face)
        return _Progress(u, face, status, multipliers, duals)

    status = jnp.full_like(faces, _INACTIVE)
    start = _Progress(
        point,
        most_violated(point, status),
        status,
        jnp.zeros_like(offsets),
        jnp.zeros_like(normals),
    )
    start = vary_like(start, normals, offsets)
    end = bounded_while(lambda progress: progress.entering >= 0, step, start, 10 + 3 * len(point))
    upper, lower = jnp.split(jnp.where(end.status == _ACTIVE, end.multipliers, 0) * scales, 2)
    return end.point, upper - lower
