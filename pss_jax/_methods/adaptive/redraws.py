"""The paper's share of draws from the whole box (Eq. 8): the best point with a variable redrawn.

The variables take turns. The redraws fill every row that no other stage wants.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.random import unit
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


def places(done: Array, rows: int, key: Array, box: Box) -> Array:
    """Give a uniform number for each row and variable, after so many redraws are `done`.

    Each variable steps through its range by the golden ratio, which leaves no wide gap.
    """
    rounds = lax.div(_numbers(done, rows), box.n.astype(jnp.uint32))
    offsets = key[0] + box.numbers.astype(jnp.uint32) * key[1]
    return unit(offsets[None] + rounds[:, None] * GOLDEN, box.dtype)


def redraws(lesson: Lesson, done: Array) -> Array:
    """Give a point for each row."""
    box, numbers = lesson.box, _numbers(done, len(lesson.in_turn))
    turns = lax.rem(numbers, box.n.astype(jnp.uint32)).astype(jnp.int32) + 1
    return jnp.where(turns[:, None] == box.numbers[None], lesson.in_turn, lesson.best.x[None])


def _numbers(done: Array, rows: int) -> Array:
    """The other stages leave the first row and the last ones, so those come next in line."""
    return done + (-np.arange(rows) % rows).astype(np.uint32)
