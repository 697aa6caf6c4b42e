"""Turn what `minimize` was given into the functions to evaluate and a flat box to search."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.checks import number
from .._methods.adaptive.method import AdaptivePSS
from .._methods.by_name import as_method
from .._methods.method import Method
from .._problem.bounds import as_arrays
from .._problem.names import Categories, Places, names_as_flags
from .._problem.problem import Problem
from .._problem.space import check_start
from . import conventions
from .functions import Constraint, Functions
from .variables import Named, Nested


class Arguments(NamedTuple):
    functions: Functions
    box: Problem  # without functions, and with flat variables
    x0: np.ndarray | None


class Scales(NamedTuple):
    """How each variable is searched, under the names of `minimize`'s arguments."""

    integrality: Any
    log: Any
    step: Any


def functions_of(
    fun: Any, args: Any, constraints: Any, keep_feasible: bool, tolerance: float, vectorized: Any
) -> Functions:
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    return Functions(
        fun,
        args if isinstance(args, tuple) else (args,),
        conventions.read_constraints(constraints, keep_feasible),
        number("equality_tolerance", tolerance, 0),
        jax.config.jax_enable_x64,  # type: ignore[attr-defined]
        conventions.read_vectorized(vectorized),
    )


def read_method(method: Any, max_evals: int | None) -> Method:
    method = AdaptivePSS() if method is None else as_method(method)
    return method if max_evals is None else method.with_budget(max_evals)


def count_variables(fun: Any, bounds: Any, x0: Any) -> int:
    """Count without copying anything. `read` finds what is wrong with the bounds."""
    if isinstance(fun, Problem) and bounds is None:
        return sum(map(np.size, jax.tree.leaves(fun.lower)))
    if isinstance(bounds, Mapping):
        pairs = (pair for pair in bounds.values() if isinstance(pair, Sequence | np.ndarray))
        return sum(max(map(np.size, pair), default=0) for pair in pairs)
    if hasattr(bounds, "lb"):
        return max(np.size(bounds.lb), np.size(bounds.ub), math.prod(np.shape(x0)[-1:]))
    return operator.length_hint(bounds)


def read(
    functions: Functions,
    bounds: Any,
    x0: Any,
    scales: Scales,
    maximize: bool,
    keep_feasible: bool,
    key: Any,
    categories: Any,
) -> Arguments:
    """Read the variables in whichever form they come."""
    if isinstance(functions.objective, Problem) and bounds is None:
        if (
            functions.args
            or functions.constraints
            or functions.batch
            or functions.least_squares
            or categories
            or maximize
            or any(s is not None for s in scales)
        ):
            raise ValueError("a Problem has its own args, constraints, scales and direction")
        return of_problem(functions.objective, x0, functions.x64, keep_feasible, key)
    choices = Categories.checked(categories)
    if isinstance(bounds, Mapping) or (choices and bounds is None):
        return _of_named(functions, bounds or {}, choices, x0, scales, maximize)
    if choices:
        raise TypeError("categories have names, so the bounds must be a dict")
    lower, upper = conventions.read_bounds(bounds, x0)
    # As in SciPy, one entry stands for all variables.
    scales = Scales(*(np.ravel(s)[0] if np.shape(s) == (1,) else s for s in scales))
    x0 = None if x0 is None else np.atleast_1d(np.asarray(x0, float))
    return Arguments(functions, _box(functions, lower, upper, scales, maximize), x0)


def of_problem(problem: Problem, x0: Any, x64: bool, keep_feasible: bool, key: Any) -> Arguments:
    """Take everything from a `Problem`, whose functions need not be JAX code."""
    if problem.objective is None:
        raise TypeError("this problem has no objective, so it serves ask and tell only")
    leaves, structure = jax.tree.flatten(problem.lower)
    shapes = [np.shape(leaf) for leaf in leaves]
    is_vector = jax.tree_util.treedef_is_leaf(structure) and len(shapes[0]) == 1
    categories = Categories.checked(problem.categories)
    unflatten = functools.partial(jax.tree.unflatten, structure)
    kinds = (problem.constraints, -np.inf), (problem.equalities, 0.0)
    constraints = [
        Constraint(functools.partial(_flattened, f), problem.args, np.array([low]), np.zeros(1))
        for f, low in kinds
        if f is not None
    ]
    functions = Functions(
        problem.objective,
        problem.args,
        [c._replace(keep_feasible=keep_feasible) for c in constraints],
        float(problem.equality_tolerance),
        x64,
        unravel=None if is_vector else Nested(shapes, unflatten, categories.leaves(problem.lower)),
        least_squares=problem.least_squares,
        noise=functools.partial(jax.random.fold_in, key) if problem.stochastic else None,
    )

    def flat(tree: Any) -> Any:
        return None if tree is None else as_rows(tree, 1)[0]

    scales = Scales(None, flat(problem.log), flat(problem.step))
    limits = flat(problem.lower), flat(problem.upper)
    box = _box(functions, *limits, scales, problem.maximize, categories.places(problem.lower))
    box = dataclasses.replace(box, fast_math=problem.fast_math)
    if x0 is not None:
        points = check_start(problem, x0)
        x0 = as_rows(points, len(jax.tree.leaves(points)[0]))
    return Arguments(functions, box, x0)


def common_keys(key: Any, method: Method) -> Callable[[int], Any]:
    """Key each call by its generation, unless that evaluates points several times."""
    repeats = np.asarray(method._repeats(jnp.arange(method.iterations + 1, dtype=jnp.int32)))
    return functools.partial(_common_key, key, method.population, repeats)


def _common_key(key: Any, population: int, repeats: np.ndarray, number: int) -> Any:
    generation = number // population
    is_repeat = generation < len(repeats) and repeats[generation]
    return jax.random.fold_in(key, number if is_repeat else generation * population)


def as_rows(points: Any, count: int) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(points)]).astype(
        float
    )


def _of_named(
    functions: Functions, bounds: Any, choices: Categories, x0: Any, scales: Scales, maximize: bool
) -> Arguments:
    lower, upper = {}, {}
    for name, pair in bounds.items():
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a (low, high) pair, got {pair!r}")
        limits = as_arrays(pair[0], -np.inf), as_arrays(pair[1], np.inf)
        lower[name], upper[name] = np.broadcast_arrays(*(np.asarray(a, float) for a in limits))
    lower, upper = choices.added_to(lower, upper)
    if not lower:
        raise ValueError("the bounds hold no variable")
    if functions.batch == "columns":
        raise ValueError("with named variables pass vectorized=True, for a dict of arrays")
    named = Named({name: np.shape(low) for name, low in lower.items()})

    def flat(option: str, given: Any) -> Any:
        given = names_as_flags(given)
        if isinstance(given, Mapping):
            return named.ravel(option, given, default=0)
        if np.ndim(given) and np.size(given) != (size := len(named.ravel("bounds", lower))):
            raise ValueError(f"{option} must be a dict, names, or a value for each of {size}")
        return given

    scales = Scales(*map(flat, Scales._fields, scales))
    # Checked by name first, so that an error says which variable is at fault.
    by_name = [None if s is None else named(np.asarray(s)) if np.ndim(s) else s for s in scales]
    problem = Problem(
        None, lower, upper, integer=by_name[0], log=by_name[1], step=by_name[2], categories=choices
    )
    if choices:
        scales = Scales(
            None,
            *(None if s is None else named.ravel("bounds", s) for s in (problem.log, problem.step)),
        )
    with_choices = Named(named.shapes, dict(choices))
    if x0 is not None:
        points = [x0] if isinstance(x0, Mapping) else list(x0)
        if not all(isinstance(point, Mapping) for point in points):
            raise TypeError("with named variables, x0 must be a dict or a list of dicts")
        x0 = np.array(
            [named.ravel("x0", with_choices.with_indices("x0", point)) for point in points], float
        )
        check_start(problem, named(x0))
    functions = dataclasses.replace(functions, unravel=with_choices)
    limits = named.ravel("bounds", lower), named.ravel("bounds", upper)
    places = np.flatnonzero(named.ravel("categories", dict.fromkeys(choices, True), False)).tolist()
    return Arguments(functions, _box(functions, *limits, scales, maximize, places), x0)


def _box(
    functions: Functions,
    lower: Any,
    upper: Any,
    scales: Scales,
    maximize: bool,
    categories: Sequence[int] = (),
) -> Problem:
    return Problem(
        None,
        lower,
        upper,
        integer=scales.integrality,
        log=scales.log,
        step=scales.step,
        maximize=bool(maximize),
        constraints=_uncounted if functions.constraints else None,
        equality_tolerance=functions.tolerance,
        least_squares=functions.least_squares,
        categories=Places(dict.fromkeys(categories, ())),
    )


def _uncounted(x: Any) -> Any:
    raise NotImplementedError("the constraints are counted when they are first called for real")


def _flattened(function: Callable[..., Any], *arguments: Any) -> Any:
    leaves = jax.tree.leaves(function(*arguments))
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    if any(part.dtype == bool for part in parts):
        raise TypeError("constraints must give numbers that are ≤ 0 where feasible, not booleans")
    return xp.concatenate([xp.zeros(0), *(part.astype(float) for part in parts)])
