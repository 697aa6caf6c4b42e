"""Find the asked points in a batch that may have been shuffled, rounded or partly replaced."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._problem.points import Points, select
from ..method import State
from .box import Box

_SAME = 1e-4  # the furthest that a told point may be from the asked one, in boxes
_ROWS_AT_ONCE = 32  # which keeps the memory linear in the batch


def in_order_asked(
    state: State, batch: Points, asked: Array, known: Array, box: Box
) -> tuple[State, Points, Array]:
    """Reorder a batch and what the state says of it. Also mark the asked points that are in it."""
    rows, arrived = rows_asked(state, batch, asked, known, box)
    if state.as_asked:
        return state, batch, arrived
    first = state.generation * len(rows)
    leading = arrived & (first + rows == state.best_evaluation)
    number = jnp.where(jnp.any(leading), first + lax.argmax(leading, 0, jnp.int32), -1)
    return state.replace(best_evaluation=number)._with_rows(rows), batch.take(rows), arrived


def rows_asked(
    state: State, batch: Points, asked: Array, known: Array, box: Box
) -> tuple[Array, Array]:
    """Give the told row of each asked point, and whether it has one. If not, it keeps its own.

    Args:
        known: whether `asked` holds what was asked. If not, the batch is taken as it is.
    """
    index = lax.iota(jnp.int32, len(asked))
    unchanged = index, jnp.ones(len(asked), bool)
    if state.as_asked:
        return unchanged

    def nearest(x_and_row: tuple[Array, Array]) -> tuple[Array, Array]:
        x, row = x_and_row
        distances = jnp.max(abs(batch.x - x[None]) * box.per_width[None], axis=1)
        # Among equal points its own row wins, since under noise their values differ.
        closest = distances == jnp.min(distances)
        same = jnp.min(distances) <= _SAME
        return jnp.where(closest[row] | ~same, row, lax.argmax(closest, 0, jnp.int32)), same

    rows = box.snap(asked), index
    if len(asked) <= 2 * _ROWS_AT_ONCE:
        return select(known, jax.vmap(nearest)(rows), unchanged)
    return select(known, lax.map(nearest, rows, batch_size=_ROWS_AT_ONCE), unchanged)
