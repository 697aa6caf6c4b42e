"""Put told points in the order asked, though they were shuffled, rounded, left out or added.

A told point answers the nearest asked one, and only one. That may be a rounded copy, which a method
then takes for the point that it asked for: to it, rounding a point is noise in the value.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.linalg import divide
from .._backend.transforms import when
from .._problem.evaluations import Evaluations
from .._problem.space import Space
from .told import padded

_COARSEST = 0.1  # the furthest that rounding moves a variable, in boxes
_ROWS_AT_ONCE = 32  # which keeps the memory linear in the batch


def in_order_asked(told: Evaluations, candidates: Array, space: Space) -> Evaluations:
    """Rows without an answer take the other points, and any left over follow."""
    count, told = len(told.x), padded(told, len(candidates))
    asked, points = (
        jax.vmap(space.encode)(x) * divide(1, space.width)[None]
        for x in (candidates, told.x[:count])
    )
    rows = lax.iota(jnp.int32, len(told.x))

    def matched(_: object) -> tuple[Array, Array]:
        answers = jnp.pad(_answers(asked, points), (0, len(rows) - len(asked)), constant_values=-1)
        answered = answers >= 0
        used = jnp.zeros(len(rows), bool).at[jnp.where(answered, answers, len(rows))]
        unused = jnp.argsort(used.set(True, mode="drop"), stable=True).astype(jnp.int32)
        others = unused[jnp.cumsum(~answered, dtype=jnp.int32) - 1]
        return jnp.where(answered, answers, others), answered

    changed = jnp.any(points != asked) if count == len(asked) else jnp.ones((), bool)
    order, answered = when(changed, matched, (rows, rows >= 0))
    return told.take(order)._replace(asked=answered)


def _answers(asked: Array, points: Array) -> Array:
    """Give the row of `points` that answers each asked point, or -1."""

    def nearest(x: Array) -> tuple[Array, Array, Array]:
        """Give the first nearest row, its distance, and each variable's least step from it."""
        distances = jnp.nan_to_num(jnp.sum(abs(points - x[None]), axis=1), nan=jnp.inf)
        row = lax.argmin(distances, 0, jnp.int32)
        steps = abs(points - points[row][None])
        return row, distances[row], jnp.min(jnp.where(steps > 0, steps, jnp.inf), axis=0)

    both = lax.map(nearest, jnp.concatenate([asked, points]), batch_size=_ROWS_AT_ONCE)
    wanted, distances, grids = (column[: len(asked)] for column in both)
    # Beside exact answers, a point that differs may be a late one. It counts as rounded only if it
    # is off by less than the told values differ among themselves, as it would be on a grid.
    allowed = jnp.minimum(jnp.where(jnp.any(distances == 0), grids, jnp.inf), _COARSEST)
    near = jnp.all(abs(points[wanted] - asked) <= allowed, axis=1)

    # Equal points are handed out one by one, to the nearest first.
    firsts = both[0][len(asked) :]
    copies, claims = jnp.argsort(firsts, stable=True), jnp.lexsort((distances, wanted))
    turns = jnp.argsort(claims).astype(jnp.int32) - jnp.searchsorted(wanted[claims], wanted)
    places = jnp.searchsorted(firsts[copies], wanted) + turns
    answers = copies.at[places].get(mode="clip").astype(jnp.int32)
    return jnp.where(near & (places < len(points)) & (firsts[answers] == wanted), answers, -1)
