"""What a run of `minimize` keeps beside the state of its search."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .functions import Functions
from .outcome import CONSTRAINT_FIELDS, Outcome, columns

Table = dict[int, tuple[np.ndarray, Outcome]]  # points and their outcomes, by evaluation number
_TABLES = "unfinished", "failures", "samples", "record"
SAMPLES = 3


class Evaluations(NamedTuple):
    """Every call of the objective, in order, along a leading axis."""

    x: Any
    fun: np.ndarray  # NaN where the call failed
    constraints: np.ndarray  # what the constraints' functions gave, side by side
    violation: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """Give one flat column for each number, as `pandas.DataFrame` takes them."""
        results = {"fun": self.fun}
        if self.constraints.size:
            results |= {"constraints": self.constraints, "violation": self.violation}
        if isinstance(self.x, dict) and not self.x.keys() & results.keys():
            return _flat_columns(self.x | results, "")
        return _flat_columns({"x": self.x} | results, "")


def _flat_columns(tree: Any, name: str) -> dict[str, np.ndarray]:
    if isinstance(tree, dict):
        parts = [(f"{name}[{key!r}]" if name else str(key), part) for key, part in tree.items()]
    elif isinstance(tree, np.ndarray) and tree.ndim == 1:
        return {name: tree}
    else:
        items = tree.swapaxes(0, 1) if isinstance(tree, np.ndarray) else tree
        items = items if isinstance(items, Iterable) else jax.tree.leaves(items)
        parts = [(f"{name}[{index}]", part) for index, part in enumerate(items)]
    return {key: a for label, part in parts for key, a in _flat_columns(part, label).items()}


class Failure(NamedTuple):
    x: Any
    cause: str  # "timeout", "crash" or "exception", then a colon and the details


@dataclasses.dataclass
class RunLog:
    # Of whole generations:
    history: list[float] = dataclasses.field(default_factory=list)
    skipped: int = 0  # candidates that `keep_feasible` kept from the objective
    failed: int = 0
    failures: Table = dataclasses.field(default_factory=dict)

    unfinished: Table = dataclasses.field(default_factory=dict)  # the generation under way
    samples: Table = dataclasses.field(default_factory=dict)  # real calls that identify the problem
    record: Table | None = None  # every candidate, if that was asked for
    compiled: bool = False
    # The number of an evaluation that a program made, and the value that a real call gave for it.
    checked: tuple[int, float] = (-1, np.nan)

    def add(self, number: int, row: np.ndarray, outcome: Outcome) -> None:
        self.unfinished[number] = row, outcome
        if self.record is not None:
            self.record[number] = row, outcome._replace(residuals=None)

    def offer_sample(self, number: int, row: np.ndarray, outcome: Outcome) -> None:
        if len(self.samples) < SAMPLES and math.isfinite(outcome.value):
            self.samples[number] = row.copy(), outcome._replace(residuals=None)

    def end_generation(self, best: float) -> None:
        for number, (row, outcome) in self.unfinished.items():
            self.skipped += outcome.skipped
            if outcome.failure is not None:
                self.failed += 1
                self.failures[number] = row.copy(), outcome  # a view would keep all the rows
        self.unfinished = {}
        self.history.append(best)  # last, as it tells a checkpoint that the rest is whole

    def forget(self, numbers: list[int]) -> None:
        for number in numbers:
            del self.unfinished[number]
            (self.record or {}).pop(number, None)

    def all_failures(self, functions: Functions) -> list[Failure]:
        entries = _in_order(self.failures | self.unfinished)
        return [Failure(functions.point(x.copy()), o.failure) for x, o in entries if o.failure]

    def evaluations(self, functions: Functions, size: int) -> Evaluations | None:
        if self.record is None:
            return None
        called = [entry for entry in _in_order(self.record) if not entry[1].skipped]
        if not called:
            return Evaluations(functions.point(np.zeros((0, size))), *np.zeros((3, 0)))
        points, outcomes = zip(*called, strict=True)
        table, x = columns(list(outcomes)), functions.point(np.array(points))
        return Evaluations(x, table["value"], table["constraints"], table["violation"])

    def stored(self) -> dict[str, Any]:
        """Give the arrays for a checkpoint. docs/formats.md describes them."""
        names = "history", "skipped", "failed", "compiled", "checked"
        arrays = {name: getattr(self, name) for name in names}
        for name in _TABLES:
            if table := getattr(self, name):
                arrays |= {f"{name}.{key}": column for key, column in _as_arrays(table).items()}
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "RunLog":
        number, value = arrays.get("checked", cls.checked)
        tables = {name: _as_table(arrays, name) for name in _TABLES if f"{name}.number" in arrays}
        return cls(
            arrays["history"].tolist(),
            int(arrays.get("skipped", 0)),
            int(arrays.get("failed", 0)),
            compiled=bool(arrays["compiled"]),
            checked=(int(number), float(value)),
            **tables,
        )


def _in_order(table: Table) -> list[tuple[np.ndarray, Outcome]]:
    return [table[number] for number in sorted(table)]


def _as_arrays(table: Table) -> dict[str, np.ndarray]:
    points, outcomes = zip(*table.values(), strict=True)
    causes, index = np.unique([outcome.failure or "" for outcome in outcomes], return_inverse=True)
    return columns(list(outcomes)) | {
        "number": np.array(list(table)),
        "x": np.array(points),
        "itemised": np.array([outcome.constraints is not None for outcome in outcomes]),
        "causes": causes,
        "failure": index,
    }


def _as_table(arrays: dict[str, np.ndarray], name: str) -> Table:
    stored = {key.removeprefix(f"{name}."): a for key, a in arrays.items() if key.startswith(name)}
    table = {}
    for row, number in enumerate(stored["number"].tolist()):
        fields = {field: stored[field][row] for field in Outcome._fields if field in stored}
        fields = {field: cell if cell.ndim else cell.item() for field, cell in fields.items()}
        if np.isnan(fields.get("residuals", [])).all():
            fields["residuals"] = None
        fields["failure"] = str(stored["causes"][fields["failure"]]) or None
        fields |= {} if stored["itemised"][row] else dict.fromkeys(CONSTRAINT_FIELDS)
        table[number] = stored["x"][row], Outcome(**fields)
    return table
