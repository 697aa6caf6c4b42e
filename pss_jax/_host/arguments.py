"""Read the arguments of `minimize`, in SciPy's forms and in our own."""

import dataclasses
import functools
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import copied
from .._backend.checks import unknown, whole
from .._backend.key_order import in_order, leaves_as_written
from .._methods.method import Method
from .._problem.bounds import as_arrays
from .._problem.layout import Layout, Named
from .._problem.names import Categories, InOrder
from .._problem.outputs import read_residuals
from .._problem.problem import Problem, size_of, weighing_of
from .._problem.slopes import with_jacobian
from .._problem.space import flat, layout_of
from .._problem.tolerance import LOOSEST
from .calls import Calls
from .constraints import Constraint
from .log import APART
from .points import as_rows

# Arguments of `scipy.optimize.differential_evolution` that `minimize` lacks.
_INSTEAD = {
    "maxiter": "give the budget as max_evals",
    "popsize": "give method=AdaptivePSS(batch=...), the candidates in a generation",
    "atol": "use tol, or target",
    "disp": "use progress",
    "init": "give starting points as x0",
    "func": "it is called fun",
    "polish": "AdaptivePSS always refines what it finds, so leave it out",
    "updating": "a generation is always evaluated whole, so leave it out",
}
_INSTEAD |= dict.fromkeys(
    ("strategy", "mutation", "recombination"), "the default method tunes itself, so leave it out"
)


def refuse_others(others: dict[str, Any], known: Iterable[str]) -> None:
    for name in others:
        if name in _INSTEAD:
            raise TypeError(f"minimize has no argument {name!r}: {_INSTEAD[name]}")
        raise TypeError(unknown("argument", name, known))


def count_variables(fun: Any, bounds: Any, x0: Any) -> int:
    """Count without copying anything. `read_problem` finds what is wrong with the bounds."""
    if isinstance(fun, Problem):
        return size_of(fun)
    if isinstance(bounds, Mapping):
        pairs = (pair for pair in bounds.values() if isinstance(pair, Sequence | np.ndarray))
        return sum(max(map(np.size, pair), default=0) for pair in pairs)
    if hasattr(bounds, "lb"):
        return max(np.size(bounds.lb), np.size(bounds.ub), math.prod(np.shape(x0)[-1:]))
    return operator.length_hint(bounds)


def read_problem(fun: Any, bounds: Any, x0: Any, options: dict[str, Any]) -> Problem:
    """`options` are a `Problem`'s, and None where they were not given."""
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(fun, Problem):
        return _in_float64(fun, given if bounds is None else given | {"bounds": bounds})
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    categories = Categories.checked(given.get("categories"))
    if isinstance(bounds, Mapping) or (categories and bounds is None):
        lower, upper = _named_bounds(bounds or {})
    elif categories:
        raise TypeError("categories have names, so the bounds must be a dict")
    else:
        lower, upper = _flat_bounds(bounds, x0)
    for name in given.keys() & {"integer", "log", "step"}:
        given[name] = _scale(name, given[name], lower, categories)
    return Problem(fun, lower, upper, **given)


def _in_float64(problem: Problem, given: dict[str, Any]) -> Problem:
    _refuse_beside_problem(given.keys() - {"equality_tolerance", "fast_math"})
    if problem.objective is None:
        raise TypeError("this problem has no objective, so it serves ask and tell only")
    if problem.devices is not None:
        message = "minimize does not spread evaluations over a Problem's devices; pss_run does"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    bounds = {name: getattr(problem, name) for name in ("lower", "upper", "step")}
    widened = jax.tree.map(lambda leaf: np.asarray(leaf, float), bounds)
    return dataclasses.replace(problem, **widened, **given)


def _refuse_beside_problem(names: Iterable[str]) -> None:
    if listed := ", ".join(sorted(names)):
        raise ValueError(f"a Problem has its own functions and variables, so leave out {listed}")


def _flat_bounds(bounds: Any, x0: Any) -> tuple[Any, Any]:
    if bounds is None:
        raise ValueError("bounds are required: give a (low, high) pair for each variable")
    if hasattr(bounds, "lb"):
        # Like SciPy, stretch scalar limits over x0.
        limits = np.broadcast_arrays(
            *_limits(bounds.lb, bounds.ub), np.empty(np.shape(x0)[-1:] or 1)
        )
        return np.array(limits[0], float), np.array(limits[1], float)
    # Iterating over a DataFrame would give the names of its columns.
    pairs = (
        copied(bounds, "bounds") if getattr(bounds, "ndim", 0) == 2 else np.array([*bounds], object)
    )
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError("bounds must be one (low, high) pair for each variable, or a Bounds")
    return _limits(pairs[:, 0], pairs[:, 1])


def _named_bounds(bounds: Mapping[Any, Any]) -> tuple[Any, Any]:
    lower, upper = InOrder(), InOrder()
    for name, pair in bounds.items():
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a (low, high) pair, got {pair!r}")
        lower[name], upper[name] = _limits(*pair)
    return lower, upper


def _limits(low: Any, high: Any) -> tuple[Any, Any]:
    limits = as_arrays(low, -np.inf), as_arrays(high, np.inf)
    return np.broadcast_arrays(*(np.asarray(limit, float) for limit in limits))  # type: ignore[return-value]


def _scale(name: str, given: Any, lower: Any, categories: Categories) -> Any:
    """Read SciPy's form too: an entry for each flat variable, or one that stands for all."""
    if isinstance(given, Mapping):
        return dict(given)
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.ndim != 1 or not values.size:
        return given
    if values.size == 1 or not isinstance(lower, InOrder):
        return values[0] if values.size == 1 else values
    shapes = {key: np.shape(low) for key, low in lower.items()} | dict.fromkeys(categories, ())
    if values.size != (size := sum(map(math.prod, shapes.values()))):
        raise ValueError(f"{name} must be a dict, names, or a value for each of {size}")
    return Layout(tuple(shapes.values()), Named(tuple(shapes), {}), ()).split(values)


def read_calls(
    problem: Problem,
    is_users: bool,
    constraints: list[Constraint],
    keep_feasible: bool,
    vectorized: Any,
    jac: Any,
    method: Method,
    key: Array,
    settings: dict[str, Any],
) -> Calls:
    """`constraints` are SciPy's, which a `Problem` cannot hold."""
    if is_users:
        given = {"constraints": constraints, "vectorized": vectorized}
        _refuse_beside_problem(name for name, value in given.items() if value)
    batch = vectorized if isinstance(vectorized, str) else "rows" if vectorized else None
    if batch not in (None, "rows", "columns"):
        raise ValueError(f'vectorized must be True, "rows" or "columns", got {vectorized!r}')
    if batch == "columns" and isinstance(problem.lower, dict):
        raise ValueError("with named variables pass vectorized=True, for a dict of arrays")

    layout = _layout(problem)

    def slopes_of(function: Any, has_many_outputs: bool) -> Any:
        differentiated = functools.partial(_jacobian, function, layout, has_many_outputs)
        return differentiated if problem.gradient and method._reads_evaluations else None

    own = [
        Constraint(function, problem.args, low, 0.0, jac=slopes_of(function, False))
        for function, low in ((problem.constraints, -np.inf), (problem.equalities, 0.0))
        if function is not None
    ]
    rules = [c._replace(keep_feasible=True) if keep_feasible else c for c in constraints + own]
    jac = _read_jac(jac, problem, method, batch)
    (lower,), (upper,) = as_rows(problem.lower, 1), as_rows(problem.upper, 1)
    stepped = problem.step is not None and as_rows(problem.step, 1)[0] > 0
    return Calls(
        problem.objective,  # type: ignore[arg-type]
        problem.args,
        rules,
        LOOSEST if problem.equality_tolerance is None else problem.equality_tolerance,
        settings,
        layout,
        weighing_of(problem) if problem.least_squares else None,
        is_users,
        batch,
        _keys(key, problem, method) if problem.stochastic else None,
        jac or slopes_of(problem.objective, problem.least_squares),
        (upper, np.where(stepped, 0, upper - lower)),
        None if problem.where is None else problem.where.shape,
    )


def _read_jac(jac: Any, problem: Problem, method: Method, batch: str | None) -> Any:
    """As in SciPy, the name of a difference scheme offers no derivatives."""
    if not (jac is None or callable(jac) or jac in (True, False, "2-point", "3-point", "cs")):
        raise ValueError(f"jac must be a function, or True if fun gives its gradient, got {jac!r}")
    if isinstance(jac, str) or not jac:
        return None
    if problem.gradient or problem.stochastic:
        raise ValueError("a Problem has its own derivatives, with gradient=True; leave out jac")
    if jac is True and batch:
        raise ValueError("with vectorized, give jac as a function of one point")
    if not method._reads_evaluations:
        warnings.warn(f"{type(method).__name__} does not use jac", RuntimeWarning, stacklevel=4)
    return jac if method._reads_evaluations or jac is True else None


def _jacobian(
    function: Any,
    layout: Layout | None,
    has_many_outputs: bool,
    point: Any,
    /,
    *args: Any,
    **key: Any,
) -> Array:
    """Be the `jac` of one of the functions of a `Problem` with `gradient=True`."""

    def outputs(x: Array) -> tuple[Array, None]:
        output = function(x if layout is None else layout.unravel(x), *args, **key)
        leaves = leaves_as_written(output) if has_many_outputs else jax.tree.leaves(output)
        return read_residuals(leaves, jnp), None

    x = flat(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), point))
    return with_jacobian(outputs, x, len(x) if has_many_outputs else 1)[0]


def _keys(key: Array, problem: Problem, method: Method) -> Callable[[int], Array]:
    """With `common_keys` a generation has one key, unless it evaluates points several times."""
    if not problem.common_keys:
        return functools.partial(jax.random.fold_in, key)
    repeats = np.asarray(method._repeats(jnp.arange(method.iterations + 1, dtype=jnp.int32)))
    return functools.partial(_common_key, key, method.population, repeats)


def _common_key(key: Array, population: int, repeats: np.ndarray, number: int) -> Array:
    generation = number // population
    is_repeat = number >= APART or (generation < len(repeats) and repeats[generation])
    return jax.random.fold_in(key, number if is_repeat else generation * population)


def _layout(problem: Problem) -> Layout | None:
    """Named bounds make a plain dict, with each choice itself, and that needs no JAX."""
    layout = layout_of(problem)
    if isinstance(problem.lower, InOrder):
        named = Named(tuple(problem.lower), dict(problem.categories or {}))
        return layout._replace(unflatten=named)
    if isinstance(problem.lower, np.ndarray) and problem.lower.ndim == 1:
        return None
    structure = jax.tree.structure(problem.lower)
    unflatten = functools.partial(jax.tree.unflatten, structure)
    as_written = functools.partial(in_order, problem.key_order)
    return layout._replace(unflatten=unflatten, as_written=as_written)


def read_seed(seed: Any) -> Array:
    if isinstance(seed, jax.Array) and not (seed.ndim == 0 and seed.dtype in ("int32", "int64")):
        return jax.device_get(seed)  # or the search would follow it to its device
    if isinstance(seed, np.random.SeedSequence | np.random.BitGenerator):
        seed = np.random.default_rng(seed)
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes((seed or np.random.default_rng()).bytes(7))
    seed = seed.item() if isinstance(seed, jax.Array) else seed
    return jax.random.key(whole("seed", seed, 0, math.inf) % 2**63)


def read_callback(callback: Callable[..., Any]) -> Callable[[Any, float], bool]:
    """Give a function of a result and the share that is done, which says whether to stop."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-ins have no signature
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def notify(result: Any, done: float) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                answer = callback(intermediate_result=result)
            elif "convergence" in parameters:
                answer = callback(result.x, convergence=done)
            else:
                answer = callback(result.x, done) if len(required) == 2 else callback(result.x)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_ | int | jax.Array) and bool(answer)

    return notify
