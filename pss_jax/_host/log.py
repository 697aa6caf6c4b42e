"""All that a run has found so far, which is also what its checkpoint holds."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._methods.state import State
from .._problem.evaluations import TABLES, Evaluations

SAMPLES = 3
APART = 2**31  # the number, and so the key, of the first evaluation of no candidate
_TABLE_NAMES = "unfinished", "samples", "draws", "failures", "record"


class Counts(NamedTuple):
    skipped: int = 0  # candidates for which the objective was not called
    failed: int = 0
    nans: int = 0  # other evaluations that gave NaN
    apart: int = 0  # evaluations of no candidate, such as those for a fit's errors

    def plus(self, batch: Evaluations) -> "Counts":
        failed = batch.failure != ""
        nans = batch.gave_nan(np) & ~batch.skipped & ~failed
        return self._replace(
            skipped=self.skipped + int(batch.skipped.sum()),
            failed=self.failed + int(failed.sum()),
            nans=self.nans + int(nans.sum()),
        )


@dataclasses.dataclass
class Log:
    """The tables are lists of batches, so that no step of a run takes longer as they grow."""

    # Of whole generations:
    state: State
    generations: int = 0
    _counts: Counts = dataclasses.field(default_factory=Counts)
    _history: list[float] = dataclasses.field(default_factory=list)
    _failures: list[Evaluations] = dataclasses.field(default_factory=list)
    _record: list[Evaluations] | None = None  # every candidate, if that was asked for

    unfinished: dict[int, Evaluations] = dataclasses.field(default_factory=dict)
    samples: list[Evaluations] = dataclasses.field(default_factory=list)  # which resuming repeats
    draws: list[Evaluations] = dataclasses.field(default_factory=list)  # at a noisy answer
    jump: float = math.inf  # under noise, the least gap between a batch's two least values
    compiled: bool = False
    noisy: bool = False  # as the run has found out
    _shapes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, number: int, found: Evaluations) -> None:
        """Refuse an evaluation that is unlike the others, so that those can still be told."""
        for name in TABLES:
            row = getattr(found, name)
            if row is not None and self._shapes.setdefault(name, row.shape) != row.shape:
                what = "objective" if name in ("residuals", "slopes") else "constraints"
                raise ValueError(f"the {what} must give the same number of values at every point")
        self.unfinished[number] = found
        if len(self.samples) < SAMPLES and math.isfinite(found.value):
            self.samples.append(found)

    def advance(self, state: State, history: list[float], found: Evaluations | int) -> None:
        """Finish some generations. Ctrl-C finds that done whole, or not at all.

        Of those in a compiled program, all that is `found` is how many evaluations gave NaN.
        """
        if isinstance(found, int):
            counts = self._counts._replace(nans=self._counts.nans + found)
        else:
            counts = self._kept(found)
        self._history += history
        vars(self).update(
            generations=len(self._history), _counts=counts, state=state, unfinished={}
        )

    def numbers_apart(self, count: int) -> range:
        return range(APART + self.apart, APART + self.apart + count)

    def add_apart(self, found: list[Evaluations], population: int) -> None:
        """Keep evaluations of no candidate, under the number of the last candidate before them."""
        if rows := [one._replace(residuals=None, slopes=None) for one in found]:
            numbers = np.full(len(rows), self.generations * population - 1)
            counts = self._kept(Evaluations.stacked(rows)._replace(number=numbers))
            self._counts = counts._replace(apart=counts.apart + len(rows))

    def _kept(self, batch: Evaluations) -> Counts:
        failures = _failures_of(batch)
        self._failures += [failures] * bool(len(failures.x))
        if self._record is not None:
            self._record.append(_for_the_record(batch))
        return self._counts.plus(batch)

    def keep_record(self) -> None:
        self._record = self._record or []

    @property
    def is_recorded(self) -> bool:
        return self._record is not None

    @property
    def apart(self) -> int:
        return self._counts.apart

    @property
    def history(self) -> list[float]:
        return self._history[: self.generations]

    @property
    def pending(self) -> list[Evaluations]:
        """The evaluations of the generation under way, in order."""
        return [self.unfinished[number] for number in sorted(self.unfinished)]

    def failures(self) -> Evaluations | None:
        return self._joined(self._failures, _failures_of)

    def record(self) -> Evaluations | None:
        return None if self._record is None else self._joined(self._record, _for_the_record)

    def batch(self) -> Evaluations:
        """Stack the pending evaluations, with their numbers."""
        return Evaluations.stacked(self.pending)._replace(number=np.array(sorted(self.unfinished)))

    def counts(self) -> Counts:
        """Count the generation under way too."""
        return self._counts.plus(self.batch()) if self.unfinished else self._counts

    def _joined(self, batches: list[Evaluations], kept_of: Any) -> Evaluations | None:
        if len(batches) > 1:
            batches[:] = [Evaluations.joined(batches)]
        whole = [batch.take(~np.isin(batch.number, list(self.unfinished))) for batch in batches]
        parts = [*whole, kept_of(self.batch())] if self.pending else whole
        return Evaluations.joined(parts) if parts else None

    def stored(self) -> dict[str, Any]:
        """Give the arrays for a checkpoint. docs/formats.md describes them."""
        arrays = {name: getattr(self, name) for name in ("history", "compiled", "noisy", "jump")}
        arrays |= self._counts._asdict()
        unfinished = self.batch() if self.unfinished else None
        repeated = (
            _brief(Evaluations.stacked(r)) if r else None for r in (self.samples, self.draws)
        )
        tables = unfinished, *repeated, self.failures(), self.record()
        for name, table in zip(_TABLE_NAMES, tables, strict=True):
            if table is not None and len(table.x):
                arrays |= {f"{name}.{key}": column for key, column in _as_arrays(table).items()}
        return arrays

    @classmethod
    def restored(cls, state: State, stored: dict[str, np.ndarray]) -> "Log":
        unfinished, samples, draws, failures, record = (_as_table(stored, n) for n in _TABLE_NAMES)
        log = cls(state, len(stored["history"]), compiled=bool(stored["compiled"]))
        log._counts = Counts(*(int(stored.get(name, 0)) for name in Counts._fields))
        log.noisy, log.jump = bool(stored.get("noisy")), float(stored.get("jump", math.inf))
        log.draws = _rows(draws)
        log.unfinished = {int(one.number): one for one in _rows(unfinished)}
        log.samples, log._history = _rows(samples), stored["history"].tolist()

        def finished(table: Evaluations) -> Evaluations:
            return table.take(~np.isin(table.number, list(log.unfinished)))

        log._failures = [] if failures is None else [finished(failures)]
        log._record = None if record is None else [_for_the_record(finished(record))]
        return log


def best_of(state: State) -> Evaluations:
    """Read the best point. On the host, `State`'s properties compile nothing."""
    state = jax.device_get(state.replace(memory=None, start=None))
    violation = 0.0 if state.best.violation is None else float(state.best.violation)
    x = np.array(state._flat_x)
    return Evaluations(x, float(state.fun), violation, state.inequalities, state.equalities)


def _brief(batch: Evaluations) -> Evaluations:
    return batch._replace(residuals=None, slopes=None)


def _failures_of(batch: Evaluations) -> Evaluations:
    return _brief(batch).take(batch.failure != "")


def _for_the_record(batch: Evaluations) -> Evaluations:
    return _brief(batch)._replace(failure=None)


def _rows(table: Evaluations | None) -> list[Evaluations]:
    return [] if table is None else list(map(table.take, range(len(table.x))))


def _as_arrays(table: Evaluations) -> dict[str, np.ndarray]:
    columns = {name: column for name, column in table._asdict().items() if column is not None}
    if table.failure is None:
        return columns
    causes = {cause: index for index, cause in enumerate(dict.fromkeys(table.failure))}
    indices = np.array([causes[cause] for cause in table.failure])
    return columns | {"causes": np.array(list(causes)), "failure": indices}


def _as_table(stored: dict[str, np.ndarray], name: str) -> Evaluations | None:
    table = Evaluations(*(stored.get(f"{name}.{field}") for field in Evaluations._fields))
    if table.x is None:
        return None
    if table.failure is not None:
        table = table._replace(failure=stored[f"{name}.causes"].astype(object)[table.failure])
    return table if table.number is None else table.take(np.argsort(table.number, stable=True))
