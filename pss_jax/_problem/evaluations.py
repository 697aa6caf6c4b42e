"""The one record of evaluations, which evaluators give and methods, logs and checkpoints take.

Worker processes get this module, so it needs no JAX.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

TABLES = "inequalities", "equalities", "constraints", "residuals", "slopes"


class Evaluations(NamedTuple):
    """One evaluation, or rows of them. What the problem lacks, or nobody knows, is None.

    A method gets `x` in search coordinates, and a `value` that is to be minimised and never NaN.
    """

    x: Any  # flat
    value: Any
    violation: Any = None
    inequalities: Any = None  # ≤ 0 where feasible
    equalities: Any = None
    residuals: Any = None  # of least squares, where `value` is the sum of their squares
    slopes: Any = None  # a row for the value or for each residual, and then for each constraint
    asked: Any = None  # marks the rows that answer what `ask` put there; None if all do
    # Only from real calls:
    constraints: Any = None  # as the user's functions gave them
    skipped: Any = None  # the objective was not called, as the point is infeasible or known
    failure: Any = None  # "timeout", "crash" or "exception", then a colon and the details
    unweighed: Any = None  # the residuals before a robust loss

    @classmethod
    def stacked(cls, rows: Sequence["Evaluations"]) -> "Evaluations":
        """Join single evaluations, with NaN where one lacks a table that others have."""
        columns = cls(*zip(*rows, strict=True))
        tables = {name: _table(name, getattr(columns, name)) for name in TABLES}
        return cls(
            np.array(columns.x),
            np.array(columns.value, float),
            np.array([violation or 0.0 for violation in columns.violation]),
            skipped=np.array(columns.skipped, bool),
            failure=np.array([failure or "" for failure in columns.failure]),
            **tables,
        )

    def take(self, index: Any) -> "Evaluations":
        return Evaluations(*(None if field is None else field[index] for field in self))

    @property
    def plain_residuals(self) -> Any:
        return self.residuals if self.unweighed is None else self.unweighed

    @property
    def hung_or_crashed(self) -> bool:
        return bool(self.failure) and self.failure.startswith(("timeout", "crash"))


def violation(inequalities: Any, equalities: Any, tolerance: Any, xp: Any) -> Any:
    """Sum the amounts by which the constraints are broken, along the last axis."""
    excess = xp.concatenate([inequalities, abs(equalities) - tolerance], axis=-1)
    return xp.sum(xp.maximum(excess, 0), axis=-1)


def _table(name: str, rows: Sequence[Any]) -> np.ndarray | None:
    shapes = {row.shape for row in rows if row is not None}
    if len(shapes) > 1:
        what = "objective" if name in ("residuals", "slopes") else "constraints"
        raise ValueError(f"the {what} must give the same number of values at every point")
    if not shapes:
        return None
    missing = np.full(shapes.pop(), np.nan)
    return np.array([missing if row is None else row for row in rows])
