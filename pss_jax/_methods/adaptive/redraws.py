"""The paper's share of draws from the whole box (Eq. 8): the best point with a variable redrawn.

The variables take turns. The redraws fill every row that no other stage wants.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.random import unit
from ..state import State
from .box import Box
from .stage import GOLDEN, Lesson


def scrambled(key: Array, shape: tuple[int, ...]) -> Array:
    """Give random words for the first batch, by MurmurHash3's mixer, which compiles in no time."""
    words = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    for part in key:
        words ^= part
        words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words


def places(bits: Array, state: State, box: Box) -> Array:
    """Give a uniform number for each row and variable.

    The first row is a redraw in every batch. There each variable steps through its range by the
    golden ratio, which leaves no wide gap.
    """
    rounds = lax.div(state.generation.astype(jnp.uint32), box.n.astype(jnp.uint32))
    golden = state.key[0] + box.numbers.astype(jnp.uint32) * state.key[1] + rounds * GOLDEN
    first = np.arange(len(bits))[:, None] == 0
    return unit(jnp.where(first, golden[None], bits[:, : box.size]), box.dtype)


def redraws(lesson: Lesson) -> Array:
    """Give a point for each row."""
    box, rows = lesson.box, len(lesson.anywhere)
    # The first row goes through all the variables, and the others go on where they left off.
    row = lax.iota(jnp.uint32, rows)
    number = row + lesson.generation.astype(jnp.uint32) * jnp.where(row == 0, 1, rows - 1).astype(
        jnp.uint32
    )
    turn = lax.rem(number, box.n.astype(jnp.uint32)).astype(jnp.int32) + 1
    redrawn = turn[:, None] == box.numbers[None]
    return jnp.where(redrawn, lesson.anywhere, lesson.best.x[None])
