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


def places(bits: Array, done: Array, key: Array, box: Box) -> Array:
    """Give a uniform number for each row and variable, after so many redraws are `done`.

    A redrawn variable steps through its range by the golden ratio, which leaves no wide gap.
    """
    rounds, redrawn = _turns(done, len(bits), box)
    offsets = key[0] + box.numbers.astype(jnp.uint32) * key[1]
    golden = offsets[None] + rounds[:, None] * GOLDEN
    return unit(jnp.where(redrawn, golden, bits[:, : box.size]), box.dtype)


def redraws(lesson: Lesson, done: Array) -> Array:
    """Give a point for each row."""
    _, redrawn = _turns(done, len(lesson.anywhere), lesson.box)
    return jnp.where(redrawn, lesson.anywhere, lesson.best.x[None])


def _turns(done: Array, rows: int, box: Box) -> tuple[Array, Array]:
    """Give how often each row's variable has been redrawn, and mark that variable."""
    # The other stages leave the first row and the last ones, so those come next in line.
    numbers, n = done + (-np.arange(rows) % rows).astype(np.uint32), box.n.astype(jnp.uint32)
    turns = lax.rem(numbers, n).astype(jnp.int32) + 1
    return lax.div(numbers, n), turns[:, None] == box.numbers[None]
