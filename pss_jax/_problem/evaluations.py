"""The one record of evaluations, which evaluators give and methods, logs and checkpoints take."""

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
    number: Any = None  # its place among the run's candidates

    @classmethod
    def stacked(cls, rows: Sequence["Evaluations"]) -> "Evaluations":
        """Join single evaluations, with NaN where one lacks a table that others have."""
        columns = cls(*zip(*rows, strict=True))
        tables = {name: _table(getattr(columns, name)) for name in TABLES}
        return cls(
            np.array(columns.x),
            np.array(columns.value, float),
            np.array([violation or 0.0 for violation in columns.violation]),
            skipped=np.array(columns.skipped, bool),
            failure=np.array([failure or "" for failure in columns.failure], object),
            **tables,
        )

    @classmethod
    def joined(cls, batches: Sequence["Evaluations"]) -> "Evaluations":
        """Join rows of evaluations likewise."""

        def column(parts: Sequence[Any]) -> np.ndarray | None:
            if (known := next((part for part in parts if part is not None), None)) is None:
                return None
            shapes = ((len(batch.x), *known.shape[1:]) for batch in batches)
            pairs = zip(parts, shapes, strict=True)
            return np.concatenate([np.full(s, np.nan) if p is None else p for p, s in pairs])

        return cls(*map(column, zip(*batches, strict=True)))

    def take(self, index: Any) -> "Evaluations":
        return Evaluations(*(None if field is None else field[index] for field in self))

    def gave_nan(self, xp: Any) -> Any:
        """Mark the rows whose objective or some constraint is NaN."""
        tables = [table for table in (self.inequalities, self.equalities) if table is not None]
        return xp.any(xp.isnan(xp.hstack([self.value[:, None], *tables])), axis=1)

    def with_violation(self, tolerance: Any, xp: Any) -> "Evaluations":
        """Sum the violation up from the constraints' own values, in each row that has them."""
        if self.inequalities is None:
            return self
        total = violation(self.inequalities, self.equalities, tolerance, xp)
        if self.violation is not None:
            total = xp.where(xp.isnan(total), self.violation, total)
        return self._replace(violation=total)

    @property
    def plain_residuals(self) -> Any:
        return self.residuals if self.unweighed is None else self.unweighed

    @property
    def hung_or_crashed(self) -> bool:
        return bool(self.failure) and self.failure.startswith(("timeout", "crash"))


def violation(inequalities: Any, equalities: Any, tolerance: Any, xp: Any) -> Any:
    """Sum the amounts by which the constraints are broken, along the last axis."""
    missed = abs(equalities) - xp.broadcast_to(tolerance, equalities.shape)
    excess = xp.concatenate([inequalities, missed], axis=-1)
    return xp.sum(xp.maximum(excess, 0), axis=-1)


def _table(rows: Sequence[Any]) -> np.ndarray | None:
    if (known := next((row for row in rows if row is not None), None)) is None:
        return None
    return np.array([np.full(known.shape, np.nan) if row is None else row for row in rows])
