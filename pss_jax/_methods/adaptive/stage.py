"""What a stage of `AdaptivePSS` is told of a generation, and what a stage that explores can do."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.linalg import divide
from ..._backend.random import gaussian
from ..._backend.transforms import computed_once
from ..._problem.evaluations import Evaluations
from ..._problem.points import Points
from .box import Box

GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / φ
EXTRA_WORDS = 2  # in each row of `bits`, after one for each variable
_LEAST_CARRIED, _LEAST_NOISY = 0.01, 0.2  # sizes in units; under noise, a region is slow to grow


class Lesson(NamedTuple):
    """A batch that has come in, the run as it stands after it, and random numbers for the next.

    All stages share those, since each draw is slow to compile, and only one has the next batch.
    """

    box: Box
    batch: Evaluations
    best: Points
    generation: Array  # -1 for evaluations from before the run
    budget: Array  # evaluations, as a float
    left: Array  # of those
    first: Array  # whether this is the first batch
    cold: Array  # whether the best point is merely the best of a first, random batch
    start: Array  # the best of the user's starts, while they are in the batch; else the best point
    bits: Array  # random words, a row for each of the batch
    anywhere: Array  # a random point for each row
    in_turn: Array  # likewise, from the even sequence that the redraws follow
    by_magnitude: Array  # marks those that were drawn log-uniformly


class Explorer(Protocol):
    """The memory of a stage that samples a prominent region."""

    @property
    def points(self) -> Array:
        """Give the candidates for the last rows of a batch."""

    @property
    def centre(self) -> Array:
        """Give the point that it expects to be best."""

    @property
    def searches(self) -> Array:
        """Count those that it has begun."""

    @classmethod
    def blank(cls, rows: int, box: Box) -> Self: ...

    def after(self, lesson: Lesson, own: Array) -> tuple[Self, Array]:
        """Learn from the `own` rows. Also give the value of an independent end, or ∞."""

    def carried(self, old: Any, x: Array, z: Array, box: Box) -> Self:
        """Begin at `x` with an `old` one's shape and step. `z` has normal draws for a batch."""

    def region(self, box: Box) -> tuple[Array, Array]: ...

    def is_locally_optimal(self, best: Points, box: Box) -> Array: ...


def widening(size: Array, box: Box) -> Array:
    """Give the factor by which a search that has converged takes up a changed problem."""
    return jnp.maximum(divide(_LEAST_NOISY if box.noisy else _LEAST_CARRIED, size), 1)


def normals(lesson: Lesson, rows: int) -> Array:
    """Give standard normal draws, which are 0 for a fixed variable."""
    box = lesson.box
    # In one long row, and stored, they take a CPU a fifth of the time.
    z = computed_once(gaussian(lesson.bits.ravel()[: rows * box.size], box.dtype))
    return jnp.where(box.free[None], z.reshape(rows, box.size), 0)


def low_byte(bits: Array, box: Box) -> Array:
    """Give coarse uniform numbers, from the digits of words that a place hardly depends on."""
    return ((bits & 255).astype(box.dtype) + 0.5) / 256


def coins(bits: Array, box: Box) -> Array:
    """Give eight coarse uniform numbers from the extra words of a row."""
    shifts = np.arange(0, 32, 8, dtype=np.uint32)
    return low_byte(bits[-EXTRA_WORDS:, None] >> shifts[None], box).ravel()
