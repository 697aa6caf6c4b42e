"""What evaluating one candidate came to. Worker processes get this module, so it needs no JAX."""

import math
from typing import Any, NamedTuple

import numpy as np

CONSTRAINT_FIELDS = "constraints", "inequalities", "equalities"


class Outcome(NamedTuple):
    """The arrays are None without constraints, or if those failed."""

    value: float
    violation: float = 0.0
    constraints: Any = None  # as the user's functions gave them
    inequalities: Any = None
    equalities: Any = None
    skipped: bool = False  # the objective was kept from this infeasible point
    failure: str | None = None  # "timeout", "crash" or "exception", then a colon and the details
    residuals: Any = None  # of least squares, where `value` is the sum of their squares

    @classmethod
    def without_result(cls, failure: str, constrained: bool) -> "Outcome":
        return cls(math.nan, math.inf if constrained else 0.0, failure=failure)

    @property
    def failed(self) -> bool:
        return self.failure is not None

    @property
    def hung_or_crashed(self) -> bool:
        return self.failure is not None and self.failure.startswith(("timeout", "crash"))


def columns(outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    """Stack each field, with a row of NaN where an outcome has no constraint values."""
    table = dict(zip(Outcome._fields, zip(*outcomes, strict=True), strict=True))
    for name in (*CONSTRAINT_FIELDS, "residuals"):
        known = [row for row in table[name] if row is not None]
        missing = np.full(len(known[0]) if known else 0, np.nan)
        if any(len(row) != len(missing) for row in known):
            what = "objective" if name == "residuals" else "constraints"
            raise ValueError(f"the {what} must give the same number of values at every point")
        table[name] = tuple(missing if row is None else row for row in table[name])
    return {name: np.array(column) for name, column in table.items()}
