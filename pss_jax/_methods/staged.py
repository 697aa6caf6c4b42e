"""A population that changes over the run, from the paper's Section 6."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.checks import whole
from .._backend.pytree import pytree, static
from .._backend.random import Draws
from .._problem.points import Points, select
from .._problem.space import Space
from .method import Method
from .pss import PSS, bandwidth
from .state import State


class Memory(NamedTuple):
    centre: Array
    eta: Array


@pytree
class StagedPSS(Method):
    """PSS whose population changes in stages.

    Every step evaluates one batch, the size of the populations' greatest common divisor, and the
    region moves only between whole generations. So shapes stay static and nothing is wasted.
    `population`, `iterations`, `nit` and the history count these batches.

    Args:
        stages: (population, generations) pairs.
        alpha: as for `PSS`. η narrows with the share of evaluations spent.

    >>> StagedPSS([(60, 50), (10, 300)]).evaluations
    6000
    """

    stages: Sequence[tuple[int, int]] = static(default=((90, 50), (30, 200), (10, 450)))
    alpha: Any = 0.95

    def __post_init__(self) -> None:
        if np.ndim(self.stages) != 2 or np.shape(self.stages)[1] != 2:
            raise ValueError(f"stages must be (population, generations) pairs, got {self.stages}")
        stages = [(whole("population", p, 1), whole("generations", g, 1)) for p, g in self.stages]
        vars(self).update(stages=tuple(stages), alpha=PSS(alpha=self.alpha).alpha)
        super().__post_init__()

    @property
    def population(self) -> int:  # type: ignore[override]
        return math.gcd(*(population for population, _ in self.stages))

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return sum(p * g for p, g in self.stages) // self.population - 1

    def with_budget(self, max_evals: int) -> Self:
        total = whole("max_evals", max_evals, 1)
        scaled = [(p, g * total // self.evaluations) for p, g in self.stages]
        return dataclasses.replace(self, stages=[s for s in scaled if s[1]] or [(total, 1)])

    def start(self, space: Space) -> Any:
        return Memory(space.lower, jnp.ones((), space.dtype))

    def region(self, state: State) -> tuple[Array, Array]:
        return PSS().region(_frozen(state))

    def propose(self, state: State, draws: Draws) -> Array:
        return PSS(self.population, alpha=self.alpha).propose(_frozen(state), draws)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        lengths = np.array([p // self.population for p, _ in self.stages], np.int32)
        starts = np.cumsum([0, *lengths * [g for _, g in self.stages]], dtype=np.int32)[:-1]
        stage = jnp.sum(state.generation >= starts) - 1
        length, done = jnp.asarray(lengths)[stage], state.generation + 1
        complete = (done - jnp.asarray(starts)[stage]) % length == 0
        improved = (state.stalled < length) | (done == length)
        eta = bandwidth(self.alpha, done, self.iterations, state.space.dtype)
        move = complete & improved & state.best.informative
        return select(move, Memory(state.best.x, eta), state.memory)


def _frozen(state: State) -> State:
    """Show PSS the best as it stood when the generation began."""
    return state.replace(best=state.best._replace(x=state.memory.centre), memory=state.memory.eta)
