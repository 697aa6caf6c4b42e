"""What passes between `AdaptivePSS` and its stages."""

import math
from typing import NamedTuple

from jax import Array

from ..._backend.random import gaussian, unit
from ..._backend.transforms import computed_once
from ..._problem.points import Points
from ..._problem.space import Space
from .magnitudes import Incumbent, Magnitudes
from .tuning import Tuning


class Proposal(NamedTuple):
    """A stage's candidates."""

    x: Array
    logarithmic: Array  # marks the entries that are in the logarithmic view
    used: Array  # marks the rows that the stage needs; scouts take the others


class Generation(NamedTuple):
    """What a stage learns from."""

    number: Array
    batch: Points
    constraints: Array | None  # a row for each of the batch
    used: Array  # as in the stage's proposal
    best: Incumbent  # with the batch counted in
    previous: Points  # the best before it
    row: Array  # the best point's row of the batch, or a negative number if it is older
    gained: Array  # whether the best value has fallen by more than rounding
    scouted: Array  # and through a scout
    bits: Array  # random words, drawn once because each draw is slow to compile
    space: Space
    magnitudes: Magnitudes
    tuning: Tuning

    def normal(self) -> Array:
        """Give a standard normal for each entry of a batch, from the first words."""
        x = self.batch.x
        return computed_once(gaussian(self.bits[: x.size], x.dtype)).reshape(x.shape)

    def uniform(self, *shape: int) -> Array:
        """Give uniform numbers from the last words. Up to 3n + 9 are independent of `normal`."""
        return unit(self.bits[-math.prod(shape) :], self.space.dtype).reshape(shape)


class Report(NamedTuple):
    """What the local stage says of one generation."""

    stepped: Array  # it has finished an iteration
    explored: Array  # the batch's leader comes from a search that did not begin at the best point
    polishing: Array  # it has just begun again at the best point
    smooth: Array  # its model of the function has held
    rough: Array  # a search has ended in which it did not
    optimum: Array  # the value at which an independent search has ended, or ∞
