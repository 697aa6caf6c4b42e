"""Turn what `minimize` was given into a `Problem`."""

import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._problem.bounds import as_arrays
from .._problem.constraints import as_ranges
from .._problem.names import Categories, InOrder
from .._problem.problem import Problem, size_of
from .._problem.ranges import Ranges
from . import arguments
from .problem import in_float64

_SCALES = "integer", "log", "step"
_OVERRIDES = "equality_tolerance", "fast_math"


def count_variables(fun: Any, bounds: Any, x0: Any) -> int:
    """Count without copying anything. `problem_of` finds what is wrong with the bounds."""
    if isinstance(fun, Problem) and bounds is None:
        return size_of(fun)
    if isinstance(bounds, Mapping):
        pairs = (pair for pair in bounds.values() if isinstance(pair, Sequence | np.ndarray))
        return sum(max(map(np.size, pair), default=0) for pair in pairs)
    if hasattr(bounds, "lb"):
        return max(np.size(bounds.lb), np.size(bounds.ub), math.prod(np.shape(x0)[-1:]))
    return operator.length_hint(bounds)


def problem_of(fun: Any, bounds: Any, x0: Any, options: dict[str, Any]) -> Problem:
    """`options` are a `Problem`'s, and None where they were not given."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(fun, Problem) and bounds is None:
        return _as_given(fun, given)
    if isinstance(fun, Problem):
        _require_restated(fun, given)
    lower: Any
    upper: Any
    categories = Categories.checked(given.get("categories"))
    if isinstance(bounds, Mapping) or (categories and bounds is None):
        lower, upper = _named_bounds(bounds or {})
    elif categories:
        raise TypeError("categories have names, so the bounds must be a dict")
    else:
        lower, upper = arguments.read_bounds(bounds, x0)
    for name in given.keys() & _SCALES:
        given[name] = _scale(name, given[name], lower, categories)
    return Problem(fun, lower, upper, **given)


def kept_feasible(problem: Problem) -> Ranges:
    return Ranges(rule._replace(keep_feasible=np.ones(1, bool)) for rule in as_ranges(problem))


def _as_given(problem: Problem, given: dict[str, Any]) -> Problem:
    if others := sorted(given.keys() - set(_OVERRIDES)):
        raise ValueError(
            "a Problem has its own args, constraints, scales and direction, so leave out"
            f" {', '.join(others)}"
        )
    if problem.devices is not None:
        message = "minimize does not spread evaluations over a Problem's devices; pss_run does"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return in_float64(problem, **given)


def _require_restated(problem: Problem, given: dict[str, Any]) -> None:
    """With bounds, a `Problem` is a mere function, and the rest of it would be lost."""
    lost = {
        "constraints": bool(as_ranges(problem)) and "constraints" not in given,
        "steps": problem.step is not None and not given.keys() & {"integer", "step"},
        "direction": problem.maximize and "maximize" not in given,
    }
    for name in (name for name, is_lost in lost.items() if is_lost):
        raise ValueError(
            f"with bounds, this Problem would lose its {name}: leave out the bounds, or pass"
            " problem.__call__ for its objective alone"
        )


def _named_bounds(bounds: Mapping[Any, Any]) -> tuple[InOrder, InOrder]:
    lower, upper = InOrder(), InOrder()
    for name, pair in bounds.items():
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a (low, high) pair, got {pair!r}")
        limits = as_arrays(pair[0], -np.inf), as_arrays(pair[1], np.inf)
        lower[name], upper[name] = np.broadcast_arrays(*(np.asarray(a, float) for a in limits))
    return lower, upper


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
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    if values.size != ends[-1]:
        raise ValueError(f"{name} must be a dict, names, or a value for each of {ends[-1]}")
    parts = zip(shapes.items(), np.split(values, ends[:-1]), strict=True)
    return {key: part.reshape(shape) for (key, shape), part in parts}
