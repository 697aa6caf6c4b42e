"""Evaluate a generation inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._backend.random import derive, threefry
from .._methods.method import Method, State
from .._problem.constraints import constraint_values
from .._problem.problem import Problem

_NOISE = 2**32 - 1  # the label of the objective's random stream; hybrids count up from 0
_KEYS_FOR_A_MEAN = 64
Objective = Callable[[Any, Array | None], Array]


def scalar_objective(problem: Problem) -> Objective:
    """Check and widen the objective's value. The `jit` traces it once, however often it is used."""

    def objective(x: Any, key: Array | None) -> Array:
        value = problem(x, key)
        if value is None or isinstance(value, tuple | dict):
            raise TypeError(f"the objective must return a scalar, got {type(value).__name__}")
        if jnp.shape(value := jnp.asarray(value)) != ():
            raise ValueError(f"the objective must return a scalar, shape (), got {value.shape}")
        if jnp.iscomplexobj(value):
            raise TypeError(f"the objective must return a real number, got {value.dtype}")
        return value.astype(float)

    return jax.jit(objective)


def told_objective(problem: Problem) -> Objective:
    """Give the function whose output `tell` takes: the residuals, or else the value."""
    if problem.least_squares:
        return jax.jit(lambda x, key: problem.residuals(x, key))
    return scalar_objective(problem)


def _noise_key(state: State, evaluation: Array) -> Array:
    """Key a stochastic objective for one evaluation of a run."""
    words = threefry(derive(state.key, _NOISE), evaluation.astype(jnp.uint32), np.uint32(0))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def _key_numbers(numbers: Array, method: Method) -> Array:
    """Give the candidates of a generation one key, unless it repeats points to average them."""
    generation = numbers // method.population
    return jnp.where(method._repeats(generation), numbers, generation * method.population)


def noise_words(state: State, problem: Problem, method: Method) -> Array | None:
    """Give the words of the keys whose mean value stands for `state.fun`, a row for each."""
    if not problem.stochastic:
        return None
    numbers = state.best_evaluation[None]
    if state.standard_error is not None:  # it is a mean itself; no evaluation has a negative number
        numbers = -1 - lax.iota(jnp.int32, _KEYS_FOR_A_MEAN)
    elif problem.common_keys:
        numbers = _key_numbers(numbers, method)
    return jax.random.key_data(jax.vmap(_noise_key, (None, 0))(state, numbers))


def advance(
    state: State, problem: Problem, method: Method, objective: Objective
) -> tuple[State, Any, Array]:
    """Ask, evaluate and tell. Return the new state, the candidates and their values."""
    candidates = method.ask(state)
    keys = None
    if problem.stochastic:
        numbers = state.generation * method.population + lax.iota(jnp.int32, method.population)
        numbers = _key_numbers(numbers, method) if problem.common_keys else numbers
        keys = jax.vmap(_noise_key, (None, 0))(state, numbers)

    def assess(x: Any, key: Array | None) -> tuple[Array, dict[str, Array]]:
        value = objective(x, key)
        if state.space.counts is not None:
            inequalities, equalities = constraint_values(problem, x)
            return value, {"inequalities": inequalities, "equalities": equalities}
        return value, {"violations": problem.violation(x)} if state.space.constrained else {}

    if problem.devices is None:
        values, constraints = jax.vmap(assess)(candidates, keys)
    else:
        values, constraints = _across(problem.devices, jax.vmap(assess), (candidates, keys))
    state = state.replace(as_asked=state.start is None)
    state = method.tell(state, candidates, values, **constraints)
    return state, candidates, jnp.sum(values**2, axis=1) if problem.least_squares else values


def _across(devices: Any, function: Callable[..., Any], rows: Any) -> Any:
    """Give each device an equal share of the rows, repeating the last to fill up."""
    if jax.sharding.get_abstract_mesh().axis_names not in ((), ("candidates",)):
        raise ValueError(
            "Problem(devices=...) makes a mesh of its own, so it cannot be used under another;"
            " leave out devices, or search inside `with jax.set_mesh(None):`"
        )
    count = len(jax.tree.leaves(rows)[0])
    padded = np.minimum(np.arange(count + -count % len(devices)), count - 1)

    def share(*mine: Any) -> Any:
        return lax.all_gather(function(*mine), "candidates", tiled=True)

    shared = jax.shard_map(
        share,
        mesh=Mesh(devices, ("candidates",)),
        in_specs=PartitionSpec("candidates"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    results = shared(*jax.tree.map(lambda leaf: leaf[padded], rows))
    return jax.tree.map(lambda leaf: leaf[:count], results)
