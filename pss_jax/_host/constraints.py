"""Constraints in SciPy's general form, low ≤ f(x) ≤ high."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.checks import unknown


class Constraint(NamedTuple):
    """`low`, `high` and `keep_feasible` each have one entry, or one for every value."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    low: Any
    high: Any
    keep_feasible: Any = False
    jac: Callable[..., Any] | None = None
    takes_vector: bool = False  # even where the variables have names

    @property
    def is_kept(self) -> bool:
        """Whether it can keep the objective from a point. As in SciPy, an equality never does."""
        return bool(np.any(self.keep_feasible & (self.low != self.high)))

    def split(self, values: Any, xp: Any) -> tuple[Any, Any, Any]:
        """Give the function's values, and from them the rows g ≤ 0 and the rows h = 0."""
        low, high, (below, above, equal) = self._sides(len(values))
        inequalities = xp.concatenate([low[below] - values[below], values[above] - high[above]])
        return values, inequalities, values[equal] - low[equal]

    def split_jacobian(self, jacobian: Any, xp: Any) -> tuple[Any, Any]:
        """Give the slopes of those rows."""
        below, above, equal = self._sides(len(jacobian))[2]
        return xp.concatenate([-jacobian[below], jacobian[above]]), jacobian[equal]

    def excludes(self, values: Any, xp: Any) -> Any:
        """Say whether a value that is to be kept feasible is not."""
        met = (self.low <= values) & (values <= self.high)
        return xp.any(self.keep_feasible & (self.low != self.high) & ~met)

    def _sides(self, count: int) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """Give the limits, and mark the values with a lower one, an upper one, or one for both."""
        if np.size(self.low) not in (1, count):
            raise ValueError(f"a constraint has {np.size(self.low)} limits but {count} values")
        low, high = (np.broadcast_to(limit, count) for limit in (self.low, self.high))
        equal = low == high
        return low, high, (~equal & (low > -np.inf), ~equal & (high < np.inf), equal)


def right_hand_sides(rules: list[Constraint]) -> np.ndarray:
    """List what the equalities are to equal. One number may stand for all of a function's."""
    return np.concatenate([[], *(np.extract(rule.low == rule.high, rule.low) for rule in rules)])


def read_constraints(given: Any) -> list[Constraint]:
    several = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [_of_dict(one) if isinstance(one, dict) else _of_object(one) for one in several]


def _of_dict(given: dict[str, Any]) -> Constraint:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(unknown("constraint type", given.get("type"), ("eq", "ineq")))
    if not callable(given.get("fun")):
        raise ValueError("a constraint dict needs a function under 'fun'")
    high, jac = 0.0 if kind == "eq" else np.inf, _if_callable(given.get("jac"))
    return Constraint(given["fun"], tuple(given.get("args", ())), 0.0, high, jac=jac)


def _of_object(given: Any) -> Constraint:
    if not hasattr(given, "lb"):
        raise TypeError(
            "a constraint must be a NonlinearConstraint, a LinearConstraint, a Bounds or a dict"
            f" such as {{'type': 'ineq', 'fun': g}} for g(x) ≥ 0, got {given!r}"
        )
    limits = np.ravel(given.lb).astype(float), np.ravel(given.ub).astype(float)
    try:
        low, high, keep = np.broadcast_arrays(*limits, np.ravel(given.keep_feasible).astype(bool))
    except ValueError:
        raise ValueError("a constraint's lb, ub and keep_feasible must be equally long") from None
    if not np.all(low <= high):
        raise ValueError(f"a constraint's lb must not exceed its ub, got {low} and {high}")
    if hasattr(given, "fun"):
        return Constraint(given.fun, (), low, high, keep, _if_callable(given.jac))
    if not hasattr(given, "A"):
        return Constraint(operator.pos, (), low, high, keep, takes_vector=True)
    matrix = np.asarray(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
    return Constraint(_times, (matrix,), low, high, keep, _matrix, takes_vector=True)


def _if_callable(jac: Any) -> Any:
    """As in SciPy, the name of a difference scheme offers no derivatives."""
    return jac if callable(jac) else None


def _times(x: Any, matrix: np.ndarray) -> Any:
    return x @ matrix.T


def _matrix(x: Any, matrix: np.ndarray) -> Any:
    return matrix
