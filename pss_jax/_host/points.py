"""Read the points that a user gives to `minimize`: starts, and tables of named columns."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._backend.arrays import copied
from .._drivers.table import flat_columns
from .._problem.names import InOrder, require_known
from .._problem.problem import Problem
from .._problem.space import layout_of


def as_rows(points: Any, count: int = -1) -> np.ndarray:
    """Flatten a stack of `count` points, or with 1 a single point."""
    leaves = jax.tree.leaves(points)
    count = len(leaves[0]) if count < 0 else count
    return np.hstack([np.reshape(leaf, (count, -1)) for leaf in leaves]).astype(float)


def read_start(problem: Problem, x0: Any, is_users: bool) -> Any:
    """Give x0 in the structure of the problem's bounds, which a user's own `Problem` has it in."""
    if x0 is None or is_users:
        return x0
    if not isinstance(problem.lower, InOrder):
        return np.atleast_1d(copied(x0, "x0").astype(float))
    points = [x0] if isinstance(x0, Mapping) else list(x0)
    if not all(isinstance(point, Mapping) for point in points):
        raise TypeError("with named variables, x0 must be a dict or a list of dicts")
    for point in points:
        require_known("x0", point, problem.lower)
        for name, choices in (problem.categories or {}).items():
            if name in point and point[name] not in choices:
                raise ValueError(f"x0[{name!r}] is {point[name]!r}, not one of {choices}")
    return layout_of(problem).split(read_rows(problem, points, "x0"))


def read_rows(problem: Problem, points: Any, option: str) -> np.ndarray:
    """Give flat rows, with NaN for a missing number or a choice that the problem lacks."""
    lower, size = problem.lower, as_rows(problem.lower, 1).size
    if isinstance(points, Iterable) and not hasattr(points, "shape"):
        points = points if isinstance(points, Mapping | tuple) else list(points)
    table = _named_columns(points)
    if isinstance(lower, Mapping) and (table is not None or isinstance(lower, InOrder)):
        names = list(flat_columns(layout_of(problem).split(np.zeros((1, size))), ""))
        if table is None:
            table = dict(zip(names, _as_table(points, size, option, object).T, strict=True))
        columns = [_variable(problem, name, table, option) for name in _in_flat_order(lower)]
        if len({len(column) for column in columns}) > 1:
            raise ValueError(f"the columns of {option} must be equally long")
        return np.hstack(columns)
    if table is not None:
        names = [f"x[{index}]" for index in range(size)]
        columns = [table[name] for name in (names if table.keys() >= set(names) else table)]
        points = np.column_stack([numbers(column, option) for column in columns])
    elif not isinstance(lower, np.ndarray):
        points = as_rows(points)
    return _as_table(numbers(points, option), size, option, float)


def numbers(cells: Any, option: str) -> np.ndarray:
    """Read numbers, with NaN for None, a masked entry, empty text or pandas's NA."""

    def number(cell: Any) -> float:
        is_blank = cell is None or cell is np.ma.masked or str(cell).strip() in ("", "<NA>")
        return math.nan if is_blank else float(cell)

    try:
        array = np.ma.asarray(cells)
        if array.dtype.kind in "biuf":
            return np.ma.filled(array.astype(float), np.nan)
        objects = np.array(array.tolist(), object)
        return np.array([*map(number, objects.flat)], float).reshape(objects.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{option} must hold numbers, as many in each row ({error})") from None


def _in_flat_order(lower: Mapping[Any, Any]) -> list[Any]:
    return list(dict.fromkeys(path[0].key for path, _ in jax.tree.leaves_with_path(lower)))


def _named_columns(points: Any) -> dict[Any, Any] | None:
    if isinstance(points, list) and points and all(isinstance(row, Mapping) for row in points):
        keys = dict.fromkeys(name for row in points for name in row)
        return {name: [row.get(name) for row in points] for name in keys}
    names = getattr(getattr(points, "dtype", None), "names", None)  # of a structured array
    names = list(points) if isinstance(points, Mapping) else getattr(points, "columns", names)
    return None if names is None else {name: points[name] for name in names}


def _as_table(points: Any, size: int, option: str, dtype: type) -> np.ndarray:
    table: np.ndarray = np.array(points, dtype)
    if table.size != len(table) * size:
        raise ValueError(f"{option} needs {size} variables in each row, got shape {table.shape}")
    return table.reshape(len(table), size)


def _variable(problem: Problem, name: Any, table: dict[Any, Any], option: str) -> np.ndarray:
    """Give one named variable's columns."""
    template = jax.tree.map(lambda low: np.asarray(low)[None], problem.lower[name])
    parts, key = list(flat_columns(template, str(name))), name if name in table else str(name)
    if key not in table:
        if not table.keys() >= set(parts):
            raise ValueError(f"{option} lacks {name!r}")
        return np.column_stack([numbers(table[part], option) for part in parts])
    if name in (problem.categories or {}):
        return np.array([[_index(problem, name, cell)] for cell in table[key]]).reshape(-1, 1)
    if isinstance(table[key], Mapping):
        return as_rows(table[key])
    values = numbers(list(table[key]), f"{option}[{name!r}]")
    if values.shape[1:] not in ((), shape := np.shape(problem.lower[name])):
        raise ValueError(f"{option}[{name!r}] must have shape {shape}, got {values.shape[1:]}")
    columns = values.reshape(len(values), math.prod(values.shape[1:]))
    return np.broadcast_to(columns, (len(values), len(parts)))


def _index(problem: Problem, name: Any, cell: Any) -> float:
    """A user's own `Problem` deals in indices, so there a number is one already."""
    if not isinstance(problem.lower, InOrder) and isinstance(cell, int | float | np.number):
        return float(cell)
    choices = list((problem.categories or {})[name])
    return choices.index(cell) if str(cell) != "<NA>" and cell in choices else math.nan
