"""Give a solution its derivative, which is worked out only if a transformation asks for it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._backend.compile import call
from ..._backend.fingerprint import CUSTOM_DERIVATIVES
from ..._backend.identity import Identity
from ..._backend.meshes import automatically_sharded
from ..._backend.sealed import sealed
from ..._backend.tracing import Traced
from ..._backend.transforms import full_precision, vary_like
from ..._methods.state import State
from ..._problem.freeze import freeze
from ..._problem.problem import Problem
from ..result import Result
from .implicit import Solution, tangents
from .parameters import Parameters, equations_of


def differentiable_result(result: Result, problem: Problem, noise: Array | None) -> Result:
    """Attach derivatives to one run's result. `noise` is from `noise_words`."""
    found = Solution(result.x, result.fun, result.inequalities, result.equalities)
    return dataclasses.replace(result, **_attached(found, problem, noise)._asdict())


def differentiable_state(state: State, problem: Problem, noise: Array | None) -> State:
    """Attach derivatives to the best point so far."""
    found = Solution(state.x, state.fun, state.inequalities, state.equalities)
    x, fun, *constraints = _attached(found, problem, noise)
    flat, known = state.space.ravel(x, "x")[0], jax.tree.leaves(constraints)
    best = state.best._replace(value=-fun if problem.maximize else fun)
    return state.replace(
        best=best._replace(x=flat) if state.exact is None else best,
        exact=None if state.exact is None else flat,
        best_constraints=jnp.concatenate(known) if known else state.best_constraints,
    )


def _attached(found: Solution, problem: Problem, noise: Array | None) -> Solution:
    if not isinstance(problem.objective, Traced):  # under `shard_map`, which now has an x
        problem = freeze(problem, found.x)
    is_traced = isinstance(problem.objective, Traced)
    return sealed(_solution, problem, found, noise) if is_traced else found


@jax.custom_jvp
def _solution(problem: Problem, found: Solution, noise: Array | None) -> Solution:
    return found


def _solution_jvp(primals: Any, changes: Any) -> tuple[Solution, Solution]:
    problem, found, noise = primals
    changes = [None if isinstance(c, SymbolicZero) else c for c in jax.tree.leaves(changes[0])]
    found = sealed(_solution, *primals)  # by which the next higher derivative sees it move
    if all(change is None for change in changes):
        return found, found.at_rest()
    # Problems that share a search may still differ in their custom derivatives.
    equations = equations_of(problem)
    rules = tuple(Identity(e) for e in equations if e.primitive.name in CUSTOM_DERIVATIVES)
    return found, call(_tangents, problem, changes, found, noise, rules=rules)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _tangents(
    problem: Problem, changes: list[Any], found: Solution, noise: Array | None, rules: Any
) -> Solution:
    @automatically_sharded
    def moved(problem: Problem, changes: list[Any], found: Solution, noise: Any) -> Solution:
        with full_precision():
            return tangents(Parameters(problem, changes, found.x, lax.stop_gradient(noise)), found)

    return vary_like(moved(problem, changes, found, noise), found.fun)
