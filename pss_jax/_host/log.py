"""What a run by real calls keeps beside the state of its search."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._problem.evaluations import TABLES, Evaluations

Table = dict[int, Evaluations]  # by their numbers
_KEPT = "unfinished", "failures", "samples", "record"
SAMPLES = 3


@dataclasses.dataclass
class Log:
    # Of whole generations:
    history: list[float] = dataclasses.field(default_factory=list)
    skipped: int = 0  # candidates for which the objective was not called
    failed: int = 0
    failures: Table = dataclasses.field(default_factory=dict)

    unfinished: Table = dataclasses.field(default_factory=dict)  # the generation under way
    samples: Table = dataclasses.field(default_factory=dict)  # real calls that identify the problem
    record: Table | None = None  # every candidate, if that was asked for
    compiled: bool = False
    # The number of an evaluation that a program made, and the value that a real call gave for it.
    checked: tuple[int, float] = (-1, np.nan)

    def add(self, number: int, found: Evaluations) -> None:
        self.unfinished[number] = found
        if self.record is not None:
            self.record[number] = brief(found)

    def offer_sample(self, number: int, found: Evaluations) -> None:
        if len(self.samples) < SAMPLES and math.isfinite(found.value):
            self.samples[number] = brief(found)

    def real_value(self, number: int) -> float | None:
        return self.checked[1] if number == self.checked[0] >= 0 else None

    def end_generation(self, best: float) -> None:
        for number, found in self.unfinished.items():
            self.skipped += bool(found.skipped)
            if found.failure:
                self.failed += 1
                self.failures[number] = brief(found)
        self.unfinished = {}
        self.history.append(best)  # last, as it tells a checkpoint that the rest is whole

    def forget_unfinished(self) -> None:
        while self.unfinished:
            (self.record or {}).pop(self.unfinished.popitem()[0], None)

    def stored(self) -> dict[str, Any]:
        """Give the arrays for a checkpoint. docs/formats.md describes them."""
        names = "history", "skipped", "failed", "compiled", "checked"
        arrays = {name: getattr(self, name) for name in names}
        for name in _KEPT:
            if table := getattr(self, name):
                arrays |= {f"{name}.{key}": column for key, column in _as_arrays(table).items()}
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "Log":
        number, value = arrays.get("checked", cls.checked)
        tables = {name: _as_table(arrays, name) for name in _KEPT if f"{name}.number" in arrays}
        return cls(
            arrays["history"].tolist(),
            int(arrays.get("skipped", 0)),
            int(arrays.get("failed", 0)),
            compiled=bool(arrays["compiled"]),
            checked=(int(number), float(value)),
            **tables,
        )


def in_order(table: Table) -> list[Evaluations]:
    return [table[number] for number in sorted(table)]


def brief(found: Evaluations) -> Evaluations:
    """Leave out what is large. A view of x would keep all the rows of its batch."""
    return found._replace(x=found.x.copy(), residuals=None, slopes=None, unweighed=None)


def _as_arrays(table: Table) -> dict[str, np.ndarray]:
    rows = Evaluations.stacked(list(table.values()))
    causes, index = np.unique(rows.failure, return_inverse=True)
    columns = {name: column for name, column in rows._asdict().items() if column is not None}
    itemised = np.array([found.constraints is not None for found in table.values()])
    numbers = np.array(list(table))
    return columns | {"number": numbers, "itemised": itemised, "causes": causes, "failure": index}


def _as_table(arrays: dict[str, np.ndarray], name: str) -> Table:
    stored = {key.removeprefix(f"{name}."): a for key, a in arrays.items() if key.startswith(name)}
    rows = Evaluations(*map(stored.get, Evaluations._fields))
    table = {}
    for row, number in enumerate(stored["number"].tolist()):
        found = rows.take(row)
        known = dict.fromkeys(TABLES, stored["itemised"][row])
        known |= dict.fromkeys(("residuals", "slopes"), np.isfinite(found.value))
        missing = [field for field in TABLES if not known[field]]
        missing += ["residuals"] * (np.size(found.residuals) == 0)
        failure = str(stored["causes"][found.failure]) or None
        table[number] = found._replace(failure=failure, **dict.fromkeys(missing))
    return table
