"""Read `evaluated`, the evaluations that were paid for before a run."""

import math
import warnings
from typing import Any

import numpy as np

from .._problem.evaluations import Evaluations
from .._problem.problem import Problem
from .calls import Calls
from .points import as_rows, numbers, read_rows

_OFF_GRID = 1e-6  # of a step, which a file's digits may account for


def read_earlier(evaluated: Any, problem: Problem, calls: Calls) -> list[Evaluations]:
    """Give those at points that the problem allows, the best first."""
    if evaluated is None:
        return []
    if not isinstance(evaluated, tuple | list) or len(evaluated) not in (2, 3, 4):
        raise TypeError("evaluated must be (points, values) or (points, values, constraints)")
    values = numbers(evaluated[1], "the values of evaluated")
    if values.shape == (0,):
        return []
    x, given = read_rows(problem, evaluated[0], "evaluated"), (*evaluated, None)[2]
    allowed, found = _are_allowed(x, problem), _with_values(x, values, calls)
    found = [one for one, is_allowed in zip(found, allowed, strict=True) if is_allowed]
    if found and calls.constraints:
        with calls.as_called():
            tables = (
                _computed(calls, x[allowed]) if given is None else _given(given, calls, x, allowed)
            )
        pairs = list(zip(calls.constraints, tables, strict=True))
        parts = (
            [rule.split(np.ravel(t[row]), np) for rule, t in pairs] for row in range(len(found))
        )
        found = list(map(calls.with_constraints, found, parts))
    elif not calls.constraints and given is not None and np.size(given):
        raise ValueError("evaluated has values of constraints, but the problem has none")

    def rank(one: Evaluations) -> tuple[float, ...]:
        key = one.violation or 0, -one.value if problem.maximize else one.value
        return (math.inf, math.inf) if np.isnan(key).any() else key

    found.sort(key=rank)
    # Under noise a repeat is one more draw.
    distinct = {one.x.tobytes(): one for one in reversed(found)}
    return found if problem.stochastic else sorted(distinct.values(), key=rank)


def _with_values(x: np.ndarray, values: np.ndarray, calls: Calls) -> list[Evaluations]:
    is_fit = calls.weighing is not None
    if values.shape[:1] != (len(x),) or (values.size != len(x) and not is_fit):
        raise ValueError(f"evaluated has {len(x)} points, but values of shape {values.shape}")
    if is_fit and values.ndim > 1:
        return [calls.read(point, row, np) for point, row in zip(x, values, strict=True)]
    if is_fit and np.any(values < 0):
        raise ValueError("with least_squares, give evaluated a row of residuals for each point")
    return list(map(Evaluations, x, values.ravel()))


def _are_allowed(x: np.ndarray, problem: Problem) -> np.ndarray:
    """Mark the rows within the bounds and on the grid, and move them exactly onto it."""
    lower, upper = as_rows(problem.lower, 1), as_rows(problem.upper, 1)
    allowed = np.isfinite(x) & (lower <= x) & (x <= upper)
    if problem.step is not None:
        step, first = as_rows(problem.step, 1), np.where(lower > -np.inf, lower, 0)
        with np.errstate(all="ignore"):
            nearest = np.minimum(first + np.round((x - first) / step) * step, upper)
            allowed &= (step == 0) | (abs(nearest - x) <= _OFF_GRID * step)
        x[:] = np.where(step > 0, nearest, x)
    return allowed.all(axis=1)


def _given(given: Any, calls: Calls, x: np.ndarray, allowed: np.ndarray) -> list[np.ndarray]:
    """Give each constraint's values, from a list of them or from one table that has all."""
    rules, option = calls.constraints, "the constraints of evaluated"
    if isinstance(given, list | tuple) and len(given) == len(rules) != len(x):
        tables = [numbers(table, option) for table in given]
    else:
        table = numbers(given, option)
        table = table[:, None] if table.ndim == 1 else table
        sizes = [np.size(rule.low) for rule in rules]
        if len(rules) > 1 and sum(sizes) != table.shape[-1]:  # one limit may serve many values
            sizes = [len(calls.values_of(rule, x[allowed][0])) for rule in rules]
        if len(rules) > 1 and sum(sizes) != table.shape[-1]:
            raise ValueError(f"{option} need {sum(sizes)} columns, got {table.shape[-1]}")
        tables = np.split(table, np.cumsum(sizes)[:-1], axis=1)
    if any(table.shape[:1] != (len(x),) for table in tables):
        raise ValueError(f"{option} need a row for each of its {len(x)} points")
    return [table[allowed] for table in tables]


def _computed(calls: Calls, x: np.ndarray) -> list[np.ndarray]:
    advice = "give their values too, as evaluated=(points, values, constraints)"
    try:
        tables = [np.array([calls.values_of(c, point) for point in x]) for c in calls.constraints]
    except Exception as error:
        error.add_note(f"This came from the constraints at the earlier points: {advice}")
        raise
    for rule, table in zip(calls.constraints, tables, strict=True):
        if len(x) > 2 and np.all(table == table[0]) and not rule.takes_vector:
            warnings.warn(
                "A constraint has the same values at all the earlier points. If it reads what the"
                f" objective has stored, {advice}.",
                RuntimeWarning,
                stacklevel=4,
            )
    return tables
