"""Read `evaluated`, the evaluations that were paid for before a run."""

import math
import warnings
from typing import Any

import numpy as np

from .._problem.evaluations import Evaluations
from .._problem.problem import Problem
from .calls import Functions
from .points import numbers, read_rows
from .problem import as_rows

_OFF_GRID = 1e-6  # of a step, which a file's digits may account for


def read_earlier(
    evaluated: Any, problem: Problem, functions: Functions, noisy: bool
) -> list[Evaluations]:
    """Give those at points that the problem allows, the best first."""
    if evaluated is None:
        return []
    if not isinstance(evaluated, tuple | list) or len(evaluated) not in (2, 3, 4):
        raise TypeError("evaluated must be (points, values) or (points, values, constraints)")
    values = numbers(evaluated[1], "the values of evaluated")
    if values.shape == (0,):
        return []
    x = read_rows(problem, evaluated[0], "evaluated")
    if functions.weighing is not None and values.ndim > 1:
        values = functions.weighing.weighed(values.reshape(len(values), -1), np)
    values, residuals = _values(values, len(x), problem.least_squares)
    allowed = np.flatnonzero(_are_allowed(x, problem)).tolist()
    found = [Evaluations(x[row], values[row], residuals=residuals[row]) for row in allowed]
    given = evaluated[2] if len(evaluated) > 2 else None
    if not found:
        return []
    if functions.constraints and given is None:
        found = _with_computed_constraints(found, functions)
    elif functions.constraints:
        tables = _constraint_tables(given, functions, len(x), found)
        pairs = list(zip(functions.constraints, tables, strict=True))
        parts = ([rule.split(table[row], np) for rule, table in pairs] for row in allowed)
        found = list(map(functions.with_constraints, found, parts))
    elif given is not None and np.size(given):
        raise ValueError("evaluated has values of constraints, but the problem has none")

    def rank(one: Evaluations) -> tuple[float, ...]:
        key = one.violation or 0, -one.value if problem.maximize else one.value
        return (math.inf, math.inf) if np.isnan(key).any() else key

    found.sort(key=rank)
    # Under noise a repeat is one more draw.
    distinct = {one.x.tobytes(): one for one in reversed(found)}
    return found if noisy else sorted(distinct.values(), key=rank)


def _values(values: np.ndarray, count: int, least_squares: bool) -> tuple[np.ndarray, Any]:
    if values.shape[:1] != (count,) or (values.size != count and not least_squares):
        raise ValueError(f"evaluated has {count} points, but values of shape {values.shape}")
    if not least_squares or values.ndim == 1:
        if least_squares and np.any(values < 0):
            raise ValueError("with least_squares, give evaluated a row of residuals for each point")
        return values.reshape(count), [None] * count
    residuals = values.reshape(count, -1)
    with np.errstate(over="ignore"):
        sums = np.sum(residuals**2, axis=1)
    return sums, [row if np.isfinite(row).all() else None for row in residuals]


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


def _constraint_tables(
    given: Any, functions: Functions, count: int, found: list[Evaluations]
) -> list[np.ndarray]:
    """Give each constraint's values, from a list of them or from one table that has all."""
    rules, option = functions.constraints, "the constraints of evaluated"
    if isinstance(given, list | tuple) and len(given) == len(rules) != count:
        tables = [numbers(table, option) for table in given]
    else:
        table = numbers(given, option)
        table = table[:, None] if table.ndim == 1 else table
        sizes = [rule.low.size for rule in rules]
        if len(rules) > 1 and sum(sizes) != table.shape[-1]:  # one limit may serve many values
            with functions.as_called():
                sizes = [functions.constraint_at(rule, found[0].x)[0].size for rule in rules]
        if len(rules) > 1 and sum(sizes) != table.shape[-1]:
            raise ValueError(f"{option} need {sum(sizes)} columns, got {table.shape[-1]}")
        tables = np.split(table, np.cumsum(sizes)[:-1], axis=1)
    if any(table.shape[:1] != (count,) for table in tables):
        raise ValueError(f"{option} need a row for each of its {count} points")
    return tables


def _with_computed_constraints(found: list[Evaluations], functions: Functions) -> list[Evaluations]:
    advice = "give their values too, as evaluated=(points, values, constraints)"
    try:
        with functions.as_called():
            parts = [
                [functions.constraint_at(c, one.x) for c in functions.constraints] for one in found
            ]
    except Exception as error:
        error.add_note(f"This came from the constraints at the earlier points: {advice}")
        raise
    for rule, column in zip(functions.constraints, zip(*parts, strict=True), strict=False):
        is_constant = all(np.array_equal(part[0], column[0][0]) for part in column)
        if is_constant and len(column) > 2 and not rule.takes_vector:
            warnings.warn(
                "A constraint has the same values at all the earlier points. If it reads what the"
                f" objective has stored, {advice}.",
                RuntimeWarning,
                stacklevel=4,
            )
    return list(map(functions.with_constraints, found, parts))
