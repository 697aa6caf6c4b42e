"""AdaptivePSS and the paper's PSS as evosax algorithms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.checks import require, whole
from .._methods import pss
from .._methods.adaptive import method as adaptive
from .._methods.samplers import Sampler
from .._problem.problem import Problem
from ._around import ask_around

require("evosax", "evosax")
from evosax.algorithms import base  # noqa: E402
from flax import struct  # noqa: E402

__all__ = ["PSS", "AdaptivePSS"]


@struct.dataclass
class State(base.State):
    previous_best: Array  # evosax updates its own best before `_tell`
    eta: Array  # as a share of the box


@struct.dataclass
class Params(base.Params):
    lower: Array
    upper: Array
    alpha: float
    iterations: int  # the horizon γ: generations after the first


@struct.dataclass
class AdaptiveState(base.State):
    search: Any  # a `pss_jax.State`


@struct.dataclass
class AdaptiveParams(base.Params):
    lower: Array
    upper: Array


class _Bounded(base.EvolutionaryAlgorithm):
    def __init__(self, population_size: int, solution: Any, lower: Any, upper: Any, **options: Any):
        super().__init__(population_size, solution, **options)
        # In the solution's precision, so that the bounds are rounded inward.
        with jax.enable_x64(self.solution_flat.dtype == "float64"):
            box = Problem(None, self._flat(lower, np), self._flat(upper, np))
        self._bounds = jnp.asarray(box.lower), jnp.asarray(box.upper)

    def get_best_solution(self, state: Any) -> Any:
        """Give the best solution so far, shaped like `solution`."""
        return self._unravel_solution(state.best_solution)

    def _box(self, params: Any) -> Problem:
        bounds = (self._flat(bound, jnp) for bound in (params.lower, params.upper))
        return Problem(None, *(bound.astype(self.solution_flat.dtype) for bound in bounds))

    def _nothing_found(self) -> dict[str, Any]:
        worst = jnp.full((), jnp.inf, float)
        return {"best_solution": self._bounds[0], "best_fitness": worst, "generation_counter": 0}

    def _flat(self, bound: Any, xp: Any) -> Any:
        def spread(limit: Any, leaf: Any) -> Any:
            return xp.full(np.shape(leaf), xp.ravel(limit)[0]) if np.size(limit) == 1 else limit

        if jax.tree.structure(bound) == jax.tree.structure(self.solution):  # type: ignore[operator]
            bound = jax.tree.map(spread, bound, self.solution)
        flat = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(bound)])
        if flat.size not in (1, self.num_dims):
            raise ValueError(f"the solution has {self.num_dims} variables, a bound {flat.size}")
        return xp.broadcast_to(flat, self.num_dims)


class AdaptivePSS(_Bounded):
    """`pss_jax.AdaptivePSS`. Start with `init(key, params)`, whose key decides every draw.

    It compares fitness across generations, so it takes no fitness shaping.

    Args:
        population_size: candidates in a generation, at least 5.
        solution: a pytree that has the shapes of one candidate.
        lower: one scalar, or a pytree like `solution` of scalars or arrays.
        upper: likewise.
        num_generations: the generations to plan for.
        metrics_fn: as for every evosax algorithm.
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        lower: Any,
        upper: Any,
        num_generations: int = 1000,
        metrics_fn: Any = base.metrics_fn,
    ):
        batch = whole("population_size", population_size, 5)
        self._method = adaptive.AdaptivePSS(
            batch * whole("num_generations", num_generations, 1), batch
        )
        super().__init__(batch, solution, lower, upper, metrics_fn=metrics_fn)

    @property
    def _default_params(self) -> AdaptiveParams:
        return AdaptiveParams(*self._bounds)

    def _init(self, key: Array, params: AdaptiveParams) -> AdaptiveState:
        search = self._method.init(key, self._box(params))
        return AdaptiveState(**self._nothing_found(), search=search)

    def _ask(self, key: Array, state: AdaptiveState, params: Any) -> tuple[Array, AdaptiveState]:
        return self._method.ask(state.search), state

    def _tell(
        self, key: Array, population: Array, fitness: Array, state: AdaptiveState, params: Any
    ) -> AdaptiveState:
        return state.replace(search=self._method.tell(state.search, population, fitness))


class PSS(_Bounded):
    """The paper's method. Start with `init(key, params)`. The first generation fills the box.

    Args:
        population_size: candidates in a generation.
        solution: a pytree that has the shapes of one candidate.
        lower: one scalar, or a pytree like `solution` of scalars or arrays.
        upper: likewise.
        sampler: as for `pss_jax.PSS`.
        **options: evosax's `fitness_shaping_fn` and `metrics_fn`.
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        lower: Any,
        upper: Any,
        sampler: Sampler = "mc",
        **options: Any,
    ):
        super().__init__(population_size, solution, lower, upper, **options)
        self._method = pss.PSS(population=population_size, sampler=sampler)

    @property
    def _default_params(self) -> Params:
        return Params(*self._bounds, self._method.alpha, self._method.iterations)

    def _init(self, key: Array, params: Params) -> State:
        start, eta = self._nothing_found(), jnp.ones((), self.solution_flat.dtype)
        return State(**start, previous_best=start["best_fitness"], eta=eta)

    def _ask(self, key: Array, state: State, params: Params) -> tuple[Array, State]:
        method = pss.PSS(self.population_size, alpha=params.alpha, sampler=self._method.sampler)
        return ask_around(key, self._box(params), method, state.best_solution, state.eta), state

    def _tell(
        self, key: Array, population: Array, fitness: Array, state: State, params: Params
    ) -> State:
        generation = state.generation_counter + 1
        eta = pss.bandwidth(params.alpha, generation, params.iterations, state.eta.dtype)
        improved = state.best_fitness < state.previous_best
        return state.replace(
            previous_best=state.best_fitness, eta=jnp.where(improved, eta, state.eta)
        )
