"""A method that can do with some of the rows of a batch, and so share it with others."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytree import pytree, static
from ..._backend.random import Draws
from ..._problem.evaluations import Evaluations
from ..._problem.points import Points
from ..method import Method
from ..state import State
from .box import Box


class Turns(NamedTuple):
    """Of a stage that needs particular rows all at once, and so saves up its share of them."""

    opening: Array  # evaluations that it may spend at first
    most: Array  # that it can save up
    closing: Array | float  # that it gets at the end of a run


class Terms(NamedTuple):
    """On what terms a stage shares the batch."""

    weight: float  # which a success multiplies
    lifetime: float  # a success fades over so many times n + 1 of its evaluations
    credit: Any = 0.0  # the success that it begins with, from 0 to 1
    late: bool = False  # its gains come late, so a success counts however small
    fewest: int = 1  # rows from which it can learn
    turns: Turns | None = None


class Proposal(NamedTuple):
    x: Array
    logarithmic: Array  # marks the entries that are in the logarithmic view
    wanted: Array  # marks the rows that are worth evaluating


class Report(NamedTuple):
    """What a stage has found out from a batch."""

    optimum: Any = float("inf")  # the value at which an independent search has ended
    explored: Any = True  # whether it has had time to find more than the others
    progress: Any = 0.0  # its own recent gain for one evaluation, though it may not lead
    noise: Any = 0.0  # the gain that would mean nothing, from any stage
    resolution: Any = 0.0  # and what more would mean nothing from this one
    specialist: Any = False  # it alone suits the problem, so it weighs as if always successful
    urgent: Any = False  # it is to have its turn now, whatever it has saved up


@pytree
class Stage(Method):
    """A part of `AdaptivePSS`, which also runs alone. Stages share only the run's best point."""

    population: int = static(default=30)
    iterations: int = static(default=999)
    generations: Any = None  # to plan for, which may be traced; by default its own
    optima: int = static(default=0)  # how many to list
    has_region = False
    samples = True  # so it sees the open sides of a box stretched
    _reads_evaluations = True

    def terms(self, box: Box) -> Terms:
        return Terms(weight=1, lifetime=60)

    @abc.abstractmethod
    def proposal(self, state: State, box: Box) -> Proposal:
        """Give a candidate for every row."""

    @abc.abstractmethod
    def learn(
        self, state: State, box: Box, batch: Evaluations, own: Array, bits: Array
    ) -> tuple[Any, Report]:
        """Give the new memory, and what it has found.

        Args:
            own: marks the rows of `batch` that hold what the stage proposed there.
            bits: random words, which all stages share, since each draw is slow to compile.
        """

    def words(self, box: Box) -> int:
        """Say how many random words `learn` needs."""
        return max(self.population, 2) * (box.size + 4)

    def centre(self, state: State, box: Box) -> Array:
        """Give the point that the stage expects to be best."""
        return state.best.x

    @property
    def horizon(self) -> Array:
        planned = self.iterations + 1 if self.generations is None else self.generations
        return jnp.asarray(planned, jnp.int32)

    def propose(self, state: State, draws: Draws) -> Array:
        box = Box.around(state.space)
        x, logarithmic, _ = self.proposal(state, box)
        return box.magnitudes.to_linear(x, logarithmic)

    def update(self, state: State, batch: Any, draws: Draws) -> Any:
        box = Box.around(state.space)
        own = answered(self.proposal(state, box).wanted, batch, False)
        return self.learn(state, box, batch, own, draws.bits(self.words(box)))[0]


def answered(rows: Array, batch: Evaluations, otherwise: Any) -> Array:
    """Carry something known of each asked row over to the rows of a batch that answer them."""
    rows = jnp.pad(rows, (0, len(batch.x) - len(rows)), constant_values=otherwise)
    return rows if batch.asked is None else jnp.where(batch.asked, rows, otherwise)


def new_best(state: State, batch: Evaluations) -> Array:
    """Mark the row that has just become the best point, if any has."""
    rows = lax.iota(jnp.int32, len(batch.x))
    return (rows == Points.of(batch).leader()) & (state.stalled == 0)


def is_cold(state: State) -> Array:
    """Say whether the best point is merely the best of this batch, and not a user's own."""
    drawn = (state.stalled == 0) & (state.generation >= 0) & (state.start is None)
    return drawn | ~state.best.informative
