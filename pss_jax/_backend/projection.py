"""The nearest point of a polyhedron, by Goldfarb & Idnani's dual active-set method (1983).

Each step moves the point toward the most violated row's limit, while it stays on the active ones.
It either arrives, and that row becomes active, or on the way an active row lets go of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import divide, dot, fused_dot, rows_at
from .transforms import bounded_while, vary_like


class _Progress(NamedTuple):
    point: Array
    entering: Array  # the violated row that the point is moving to, or -1 when there is none
    sides: Array  # 1 for a row that is active at its upper limit, -1 at its lower, and else 0
    skipped: Array  # marks the rows that contradict the active ones
    multipliers: Array  # with the entering row's so far
    duals: Array  # the pseudo-inverse of the active normals, with zeros for the other rows


def project(point: Array, rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Find the u nearest to `point` with low ≤ rows u ≤ high.

    Also give each row's multiplier, so that u = point - multipliers rows. Rows of zeros, and rows
    that contradict more violated ones, are left out.
    """
    eps, lengths = jnp.finfo(point.dtype).eps, jnp.linalg.norm(rows, axis=1)
    scales, numbers = 1 / jnp.where(lengths > 0, lengths, 1), lax.iota(jnp.int32, len(rows))
    normals, low, high = rows * scales[:, None], low * scales, high * scales

    def most_violated(u: Array, free: Array) -> Array:
        levels = fused_dot(normals, u)
        excess = jnp.maximum(levels - high, low - levels) - 4 * eps * jnp.linalg.norm(u)
        # A row that is not violated loses to the one that is put first.
        return lax.argmax(jnp.pad(jnp.where(free, excess, 0), (1, 0)), 0, jnp.int32) - 1

    def onto_active(u: Array, sides: Array, duals: Array) -> Array:
        """The point may have come from far away, with the rounding of that distance."""
        misses = fused_dot(normals, u) - jnp.where(sides > 0, high, low)
        return u - fused_dot(jnp.where(sides != 0, misses, 0), duals)

    def step(progress: _Progress) -> _Progress:
        u, row, sides, skipped, multipliers, duals = progress
        # Split its normal into shares of the active ones, and a rest that is orthogonal to them.
        normal, is_entering = rows_at(normals, row), numbers == row
        shares = fused_dot(duals, normal)
        rest = normal - fused_dot(shares, normals)
        again = fused_dot(duals, rest)  # a second pass takes out the rounding of the first
        shares, rest = shares + again, rest - fused_dot(again, normals)

        square, level = dot(rest, rest), dot(normal, u)
        above, below = level - rows_at(high, row), rows_at(low, row) - level
        side, gap = jnp.where(above > below, 1, -1).astype(u.dtype), jnp.maximum(above, below)
        to_limit = jnp.where(square > (100 * eps) ** 2, gap / jnp.maximum(square, eps**2), jnp.inf)
        releases = side * sides * shares > 100 * eps
        to_release = jnp.where(
            releases, jnp.maximum(divide(side * multipliers, shares), 0), jnp.inf
        )
        leaving = lax.argmin(to_release, 0, jnp.int32)
        length = jnp.minimum(to_limit, rows_at(to_release, leaving))
        stuck = length == jnp.inf
        arrives, move = (length == to_limit) & ~stuck, jnp.where(stuck, 0, side * length)
        shares = jnp.where(is_entering, -1, shares)

        # Either way, all duals lose their part along one direction.
        dual = rows_at(duals, leaving)
        direction, parts = (
            jnp.where(arrives, rest, dual),
            jnp.where(arrives, shares, fused_dot(duals, dual)),
        )
        parts = jnp.where(stuck, 0, divide(parts, dot(direction, direction)))
        left = (numbers == leaving) & ~arrives & ~stuck
        duals = jnp.where(left[:, None], 0, duals - jnp.outer(parts, direction))
        sides = jnp.where(is_entering & arrives, side, jnp.where(left, 0, sides))
        skipped |= is_entering & stuck
        u = onto_active(u - move * rest, sides, duals)
        row = jnp.where(stuck | arrives, most_violated(u, (sides == 0) & ~skipped), row)
        return _Progress(u, row, sides, skipped, multipliers - move * shares, duals)

    zeros, first = jnp.zeros_like(lengths), most_violated(point, lengths > 0)
    start = _Progress(point, first, zeros, lengths == 0, zeros, jnp.zeros_like(normals))
    start = vary_like(start, normals, low, high)
    end = bounded_while(lambda progress: progress.entering >= 0, step, start, 10 + 3 * len(point))
    return end.point, jnp.where(end.sides * end.multipliers > 0, end.multipliers, 0) * scales
