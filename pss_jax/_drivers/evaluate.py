"""Evaluate a generation inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .._backend.random import derive, threefry
from .._methods.method import Method
from .._methods.state import State
from .._problem.constraints import constraint_values
from .._problem.evaluations import Evaluations
from .._problem.outputs import read_value
from .._problem.problem import Problem
from .._problem.slopes import with_jacobian

_NOISE = 2**32 - 1  # the label of the objective's random stream; hybrids count up from 0
_KEYS_FOR_A_MEAN = 64
Objective = Callable[[Any, Array | None], Array]
Evaluate = Callable[[State, Array], Evaluations]


def scalar_objective(problem: Problem) -> Objective:
    """Check and widen the objective's value. The `jit` traces it once, however often it is used."""
    return jax.jit(lambda x, key: read_value(problem(x, key), jnp))


def _noise_key(state: State, evaluation: Array) -> Array:
    """Key a stochastic objective for one evaluation of a run."""
    words = threefry(derive(state.key, _NOISE), evaluation.astype(jnp.uint32), np.uint32(0))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def _key_numbers(numbers: Array, method: Method) -> Array:
    """Give the candidates of a generation one key, unless it repeats points to average them."""
    generation = numbers // method.population
    repeats = (generation < 0) | method._repeats(generation)
    return jnp.where(repeats, numbers, generation * method.population)


def noise_words(state: State, problem: Problem, method: Method) -> Array | None:
    """Give the words of the keys whose mean value stands for `state.fun`, a row for each."""
    if not problem.stochastic:
        return None
    numbers = state.best_evaluation[None]
    if state.standard_error is not None:  # it is a mean itself; no candidate has a negative number
        numbers = -1 - lax.iota(jnp.int32, _KEYS_FOR_A_MEAN)
    elif problem.common_keys:
        numbers = _key_numbers(numbers, method)
    return jax.random.key_data(jax.vmap(_noise_key, (None, 0))(state, numbers))


def evaluator(problem: Problem, method: Method) -> Evaluate:
    """Give the function that evaluates a generation of a problem that JAX can trace."""
    objective = jax.jit(problem.residuals) if problem.least_squares else scalar_objective(problem)

    def evaluate(state: State, rows: Array) -> Evaluations:
        keys = None
        if problem.stochastic:
            numbers = state.generation * method.population + lax.iota(jnp.int32, method.population)
            numbers = _key_numbers(numbers, method) if problem.common_keys else numbers
            keys = jax.vmap(_noise_key, (None, 0))(state, numbers)

        def outputs(row: Array, key: Array | None) -> tuple[Array, Evaluations]:
            x = state.space.unravel(row)
            found, parts = Evaluations(row, output := objective(x, key)), [jnp.ravel(output)]
            if problem.least_squares:
                found = found._replace(value=jnp.sum(output**2), residuals=output)
            if state.space.constrained:
                parts += constraint_values(problem, x)
                found = found._replace(inequalities=parts[1], equalities=parts[2])
            return jnp.concatenate(parts), found

        def plain(row: Array, key: Array | None) -> Evaluations:
            return outputs(row, key)[1]

        def sloped(row: Array, key: Array | None) -> Evaluations:
            count = (state.space.residuals or 1) + sum(state.space.counts or ())
            slopes, found = with_jacobian(lambda row: outputs(row, key), row, count)
            return found._replace(slopes=slopes.astype(float))

        def each(function: Callable[..., Evaluations], part: slice = slice(None)) -> Evaluations:
            chosen = jax.tree.map(lambda leaf: leaf[part], (rows, keys))
            if problem.devices is None:
                return jax.vmap(function)(*chosen)
            return _across(problem.devices, jax.vmap(function), chosen)

        without = len(rows) - (method._rows_with_slopes(state.space) if problem.gradient else 0)
        if without in (0, len(rows)):
            return each(plain if without else sloped)
        first, last = each(plain, slice(without)), each(sloped, slice(without, None))
        first = first._replace(slopes=jnp.zeros((without, *last.slopes.shape[1:]), float))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, last)

    return evaluate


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
