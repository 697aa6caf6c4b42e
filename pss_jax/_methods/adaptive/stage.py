"""A method that can do with some of the rows of a batch, and so share it with others."""

import abc
from typing import Any, NamedTuple

from jax import Array

from ..._backend.pytree import pytree, static
from ..._backend.random import Draws
from ..._problem.points import Points
from ..method import Method, State
from .box import Box


class Proposal(NamedTuple):
    x: Array
    logarithmic: Array  # marks the entries that are in the logarithmic view
    wanted: Array  # marks the rows that are worth evaluating


@pytree
class Stage(Method):
    """A part of `AdaptivePSS`, which also runs alone. Stages share only the run's best point."""

    population: int = static(default=30)
    iterations: int = static(default=999)

    @abc.abstractmethod
    def proposal(self, state: State, box: Box) -> Proposal:
        """Give a candidate for every row."""

    @abc.abstractmethod
    def learn(
        self, state: State, box: Box, batch: Points, own: Array, bits: Array
    ) -> tuple[Any, Array]:
        """Give the new memory, and the value at which an independent search has ended, or ∞.

        Args:
            own: marks the rows of `batch` that hold what the stage proposed there.
            bits: from `random_words`.
        """

    def centre(self, state: State, box: Box) -> Array:
        """Give the point that the stage expects to be best."""
        return state.best.x

    def propose(self, state: State, draws: Draws) -> Array:
        box = Box.around(state.space)
        x, logarithmic, _ = self.proposal(state, box)
        return box.magnitudes.to_linear(x, logarithmic)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        box = Box.around(state.space)
        own = self.proposal(state, box).wanted
        return self.learn(state, box, batch, own, random_words(batch, draws))[0]


def is_cold(state: State, rows: int) -> Array:
    """Say whether the best point is merely the best of this batch, and not a user's own."""
    earlier = state.best_evaluation < state.generation * rows
    return ~(state.best.informative & (earlier | (state.start is not None)))


def random_words(batch: Points, draws: Draws) -> Array:
    """Draw once for all stages, since each draw is slow to compile."""
    rows, n = batch.x.shape
    return draws.bits(max(rows, 2) * (n + 4))
