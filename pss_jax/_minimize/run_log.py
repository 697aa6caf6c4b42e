"""What a run of `minimize` keeps beside the state of its search."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .functions import Outcome, Functions

_ARRAYS = "constraints", "inequalities", "equalities"


class Evaluations(NamedTuple):
    """Every call of the objective, in order, along a leading axis."""

    x: Any
    fun: np.ndarray  # NaN where the call failed
    constraints: np.ndarray  # what the constraints' functions gave, side by side
    violation: np.ndarray


def columns(outcomes: list[Outcome]) -> dict[str, np.ndarray]:
    """Stack each field, with a row of NaN where an outcome has no constraint values."""
    table = dict(zip(Outcome._fields, zip(*outcomes, strict=True), strict=True))
    for name in _ARRAYS:
        known = [row for row in table[name] if row is not None]
        missing = np.full(len(known[0]) if known else 0, np.nan)
        if any(len(row) != len(missing) for row in known):
            raise ValueError("the constraints must give the same number of values at every point")
        table[name] = tuple(missing if row is None else row for row in table[name])
    return {name: np.array(column) for name, column in table.items()}


@dataclasses.dataclass
class RunLog:
    history: list[float] = dataclasses.field(default_factory=list)
    skipped: int = 0  # candidates that `keep_feasible` kept from the objective
    failed: int = 0
    compiled: bool = False
    # The number of an evaluation that a program made, and the value that a real call gave for it.
    checked: tuple[int, float] = (-1, np.nan)
    # If asked for: each candidate by its number, those of an unfinished generation included.
    record: dict[int, tuple[np.ndarray, Outcome]] | None = None

    def stored(self) -> dict[str, Any]:
        """Give the arrays for a checkpoint. docs/formats.md describes them."""
        names = "history", "skipped", "failed", "compiled", "checked"
        arrays = {name: getattr(self, name) for name in names}
        if self.record:
            points, outcomes = zip(*self.record.values(), strict=True)
            table = {"number": list(self.record), "x": points, **columns(list(outcomes))}
            table["itemised"] = [outcome.constraints is not None for outcome in outcomes]
            arrays |= {f"record.{name}": np.asarray(column) for name, column in table.items()}
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "RunLog":
        number, value = arrays.get("checked", cls.checked)
        counts = int(arrays.get("skipped", 0)), int(arrays.get("failed", 0))
        run_log = cls(arrays["history"].tolist(), *counts, bool(arrays["compiled"]))
        run_log.checked = int(number), float(value)
        if "record.number" in arrays:
            table = {name.removeprefix("record."): column for name, column in arrays.items()}
            run_log.record = {}
            for row, number in enumerate(table["number"].tolist()):
                fields = {name: table[name][row] for name in Outcome._fields}
                fields |= {} if table["itemised"][row] else dict.fromkeys(_ARRAYS)
                run_log.record[number] = table["x"][row], Outcome(**fields)
        return run_log

    def evaluations(self, functions: Functions, size: int) -> Evaluations | None:
        if self.record is None:
            return None
        called = [entry for entry in self.record.values() if not entry[1].skipped]
        if not called:
            return Evaluations(functions.point(np.zeros((0, size))), *np.zeros((3, 0)))
        points, outcomes = zip(*called, strict=True)
        table, x = columns(list(outcomes)), functions.point(np.array(points))
        return Evaluations(x, table["value"], table["constraints"], table["violation"])
