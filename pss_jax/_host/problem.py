"""Take a `Problem` apart for real calls: its functions, and an outline that JAX may see."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.transforms import matmul_precision
from .._methods.method import Method
from .._problem.constraints import as_ranges, constraint_values
from .._problem.layout import Layout, Named
from .._problem.names import InOrder
from .._problem.problem import Problem, changed, weighing_of
from .._problem.slopes import with_jacobian
from .._problem.space import layout_of
from .._problem.weighing import Weighing
from .calls import Functions
from .slopes import Slopes

_SETTINGS = "enable_x64", "threefry_partitionable", "default_prng_impl"


def current_settings() -> dict[str, Any]:
    """Give those of JAX's settings that change what a function computes."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
    return settings | {"default_matmul_precision": matmul_precision()}


def functions_of(problem: Problem, settings: dict[str, Any], key: Any) -> Functions:
    if problem.objective is None:
        raise TypeError("this problem has no objective, so it serves ask and tell only")
    return Functions(
        problem.objective,
        problem.args,
        list(as_ranges(problem)),
        float(problem.equality_tolerance),
        settings,
        layout=_portable_layout(problem),
        noise=functools.partial(jax.random.fold_in, key) if problem.stochastic else None,
        weighing=_portable_weighing(problem) if problem.least_squares else None,
    )


def slopes_of(problem: Problem, jac: Any) -> Slopes:
    """`jac` is a function, True if the objective gives a pair, or None for JAX's derivatives."""
    lower, upper = as_rows(problem.lower, 1)[0], as_rows(problem.upper, 1)[0]
    continuous = (
        np.ones(len(lower), bool) if problem.step is None else as_rows(problem.step, 1)[0] == 0
    )
    whole = None if jac else functools.partial(_jacobian, problem)
    return Slopes(jac if callable(jac) else None, whole, lower, upper, continuous)


def _jacobian(problem: Problem, x: Any, keywords: dict[str, Any]) -> Any:
    def outputs(x: Any) -> Any:
        point = layout_of(problem).unravel(x)
        output = (problem.residuals if problem.least_squares else problem)(point, **keywords)
        return jnp.concatenate(
            [jnp.ravel(output).astype(float), *constraint_values(problem, point)]
        ), ()

    return with_jacobian(outputs, jnp.asarray(x, float), len(x) if problem.least_squares else 1)[0]


def outline(problem: Problem, noisy: bool = False, gradient: bool = False) -> Problem:
    """Give the problem without its functions, which JAX would call to trace them."""
    rules = _uncounted if as_ranges(problem) else None
    stochastic = noisy or problem.stochastic
    blank: dict[str, Any] = {"objective": None, "equalities": None, "args": (), "devices": None}
    return changed(problem, constraints=rules, stochastic=stochastic, gradient=gradient, **blank)


def in_float64(problem: Problem, **changes: Any) -> Problem:
    bounds = {name: getattr(problem, name) for name in ("lower", "upper", "step")}
    widened = jax.tree.map(lambda leaf: np.asarray(leaf, float), bounds)
    return dataclasses.replace(problem, **widened, **changes)


def as_rows(points: Any, count: int = -1) -> np.ndarray:
    """Flatten a stack of `count` points, or with 1 a single point."""
    leaves = jax.tree.leaves(points)
    count = len(leaves[0]) if count < 0 else count
    return np.hstack([np.reshape(leaf, (count, -1)) for leaf in leaves]).astype(float)


def common_keys(key: Any, method: Method) -> Callable[[int], Any]:
    """Key each call by its generation, unless that evaluates points several times."""
    repeats = np.asarray(method._repeats(jnp.arange(method.iterations + 1, dtype=jnp.int32)))
    return functools.partial(_common_key, key, method.population, repeats)


def _common_key(key: Any, population: int, repeats: np.ndarray, number: int) -> Any:
    generation = number // population
    is_repeat = generation < len(repeats) and repeats[generation]
    return jax.random.fold_in(key, number if is_repeat else generation * population)


def _portable_layout(problem: Problem) -> Layout | None:
    """Named bounds make a plain dict, with each choice itself, and that needs no JAX."""
    layout = layout_of(problem)
    if isinstance(problem.lower, InOrder):
        return layout._replace(
            unflatten=Named(tuple(problem.lower), dict(problem.categories or {}))
        )
    if isinstance(problem.lower, np.ndarray) and problem.lower.ndim == 1:
        return None
    structure = jax.tree.structure(problem.lower)
    return layout._replace(unflatten=functools.partial(jax.tree.unflatten, structure))


def _portable_weighing(problem: Problem) -> Weighing:
    where, loss, f_scale = weighing_of(problem)
    return Weighing(where, loss, np.asarray(f_scale, float))


def _uncounted(x: Any) -> Any:
    raise NotImplementedError("the constraints are counted when they are first called for real")
