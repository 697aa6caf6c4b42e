"""Constraints in their general form, low ≤ f(x) ≤ high.

Worker processes get this module, so it needs no JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Range(NamedTuple):
    """`low`, `high` and `keep_feasible` each have one entry, or one for every value."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    low: np.ndarray
    high: np.ndarray
    keep_feasible: np.ndarray
    takes_vector: bool = False  # even where the variables have names
    jac: Callable[..., Any] | None = None

    @property
    def is_kept(self) -> bool:
        """Whether it can keep the objective from a point. As in SciPy, an equality never does."""
        return bool(np.any(self.keep_feasible & (self.low != self.high)))

    def split(self, output: Any, xp: Any) -> tuple[Any, Any, Any]:
        """Give the function's values, and from them the rows g ≤ 0 and the rows h = 0."""
        values = xp.ravel(xp.asarray(output))
        if values.dtype == bool:
            raise TypeError("a constraint must give numbers, not booleans")
        if values.dtype.kind in "SUc":
            raise TypeError(f"a constraint must give real numbers, got {output!r}")
        if self.low.size not in (1, values.size):
            raise ValueError(f"a constraint has {self.low.size} limits but {values.size} values")
        values = values.astype(float)
        low, high = (np.broadcast_to(limit, values.shape) for limit in (self.low, self.high))
        below, above, equal = self.sides(values.size)
        inequalities = xp.concatenate([low[below] - values[below], values[above] - high[above]])
        return values, inequalities, values[equal] - low[equal]

    def sides(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mark the values that have a lower limit, an upper one, and one that is both."""
        low, high = (np.broadcast_to(limit, count) for limit in (self.low, self.high))
        equal = low == high
        return ~equal & (low > -np.inf), ~equal & (high < np.inf), equal

    def excludes(self, values: Any, xp: Any) -> Any:
        """Say whether a value that is to be kept feasible is not."""
        met = (self.low <= values) & (values <= self.high)
        return xp.any(self.keep_feasible & (self.low != self.high) & ~met)


class Ranges(tuple[Range, ...]):
    """A `Problem`'s `constraints`, where one call may give inequalities and equalities."""
