"""The derivatives that come with a real call. Worker processes get this module."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._problem.ranges import Range

_SPACING = np.finfo(float).eps ** 0.5


class Slopes(NamedTuple):
    """Where they come from."""

    jac: Callable[..., Any] | None  # of the objective; None if that gives a pair, or `whole` is set
    whole: Callable[..., Any] | None  # of a flat point and the keywords: JAX's, for all functions
    lower: np.ndarray
    upper: np.ndarray
    continuous: np.ndarray

    def differences(self, function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
        """Give the Jacobian of a constraint that has none of its own, as SciPy's solvers do."""
        lengths = _SPACING * np.maximum(abs(x), np.minimum(self.upper - self.lower, 1))
        ends = np.clip(
            np.where(x + lengths <= self.upper, x + lengths, x - lengths), self.lower, None
        )
        values = function(x)
        jacobian = np.zeros((len(values), len(x)))
        for index in np.flatnonzero(self.continuous & (ends != x)):
            moved = np.where(np.arange(len(x)) == index, ends, x)
            jacobian[:, index] = (function(moved) - values) / (moved - x)[index]
        return jacobian


def read_jacobian(output: Any, rows: int, point: Any, size: int, xp: Any) -> Any:
    """Give (rows, size). Where the point has names, so may the derivatives."""
    if isinstance(output, Mapping) and isinstance(point, Mapping):
        parts = [
            xp.reshape(xp.asarray(output.get(name, 0.0 * xp.ones(rows))), (rows, -1))
            for name in point
        ]
        output = xp.concatenate(parts, axis=1)
    output = xp.asarray(output.toarray() if hasattr(output, "toarray") else output, float)
    if output.size != rows * size or (output.ndim == 2 and rows > 1 and len(output) != rows):
        shape = (size,) if rows == 1 else (rows, size)
        raise ValueError(f"jac must give shape {shape}, got {output.shape}")
    return output.reshape(rows, size)


def split_jacobians(rules: list[Range], jacobians: list[Any]) -> list[Any]:
    """Give the rows of all inequalities, and then those of all equalities."""
    parts = []
    for rule, jacobian in zip(rules, jacobians, strict=True):
        below, above, equal = rule.sides(len(jacobian))
        parts.append(([-jacobian[below], jacobian[above]], [jacobian[equal]]))
    return [rows for kind in (0, 1) for part in parts for rows in part[kind]]
