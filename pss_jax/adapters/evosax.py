"""PSS as an evosax algorithm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.checks import require
from .._methods import pss
from .._methods.samplers import Sampler
from .._problem.problem import Problem
from ._around import ask_around

require("evosax", "evosax")
from evosax.algorithms import base  # noqa: E402
from flax import struct  # noqa: E402

__all__ = ["PSS"]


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


class PSS(base.EvolutionaryAlgorithm):
    """Start with `init(key, params)`. The first generation fills the box.

    Args:
        population_size, solution: as for every evosax algorithm.
        lower, upper: scalars, or pytrees shaped like `solution`.
        sampler: as for `pss_jax.PSS`.
        options: evosax's `fitness_shaping_fn` and `metrics_fn`.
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
        super().__init__(population_size, solution, **options)
        self._method = pss.PSS(population=population_size, sampler=sampler)
        # In the solution's precision, so that the bounds are rounded inward.
        with jax.enable_x64(self.solution_flat.dtype == "float64"):
            box = Problem(None, self._flat(lower, np), self._flat(upper, np))
        self._box = jnp.asarray(box.lower), jnp.asarray(box.upper)

    @property
    def _default_params(self) -> Params:
        return Params(*self._box, self._method.alpha, self._method.iterations)

    def _init(self, key: Array, params: Params) -> State:
        worst = jnp.full((), jnp.inf, float)
        return State(
            best_solution=self._box[0],
            best_fitness=worst,
            generation_counter=0,
            previous_best=worst,
            eta=jnp.ones((), self.solution_flat.dtype),
        )

    def _ask(self, key: Array, state: State, params: Params) -> tuple[Array, State]:
        method = pss.PSS(self.population_size, alpha=params.alpha, sampler=self._method.sampler)
        bounds = [self._flat(b, jnp).astype(state.eta.dtype) for b in (params.lower, params.upper)]
        box = Problem(None, *bounds)
        return ask_around(key, box, method, state.best_solution, state.eta), state

    def _tell(
        self, key: Array, population: Array, fitness: Array, state: State, params: Params
    ) -> State:
        generation = state.generation_counter + 1
        eta = pss.bandwidth(params.alpha, generation, params.iterations, state.eta.dtype)
        improved = state.best_fitness < state.previous_best
        return state.replace(
            previous_best=state.best_fitness, eta=jnp.where(improved, eta, state.eta)
        )

    def _flat(self, bound: Any, xp: Any) -> Any:
        flat = xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(bound)])
        if flat.size not in (1, self.num_dims):
            raise ValueError(f"the solution has {self.num_dims} variables, a bound {flat.size}")
        return xp.broadcast_to(flat, self.num_dims)
