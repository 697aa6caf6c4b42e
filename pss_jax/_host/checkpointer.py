"""Keep a run's checkpoint up to date, and resume from it."""

import math
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from .._backend.checks import number
from .._methods.method import Method
from .._methods.state import State
from . import checkpoint, resuming, steps
from .log import Log
from .workers.evaluator import Evaluator


class Checkpointer:
    def __init__(
        self, path: checkpoint.FilePath | None, method: Method, interval: float, record: bool
    ):
        self.path = None if path is None else Path(path)
        if self.path is not None and not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self.path.parent} does not exist")
        self._source = self.path if self.path is not None and self.path.exists() else None
        self.method = checkpoint.resuming(self._source, method) if self._source else method
        self._interval, self._written_at = number("checkpoint_interval", interval, 0), -math.inf
        self._record = record
        self._written = 0, 0  # generations, and evaluations of the next

    @property
    def resumes(self) -> bool:
        return self._source is not None

    def resume(
        self, fresh: State, stepping: Method, evaluator: Evaluator, any_seed: bool
    ) -> tuple[State, Log]:
        """Return what the file holds, if there is one, having checked that it is this run's."""
        if self._source is None:
            return fresh, Log(record={} if self._record else None)
        state, stored = checkpoint.read(self._source, fresh, self.method, stepping)
        if "history" not in stored or "compiled" not in stored:
            raise checkpoint.mismatch(self._source, "minimize did not write it")
        if not any_seed and not np.array_equal(state.key, fresh.key):
            raise checkpoint.mismatch(self._source, "its seed differs")
        if not np.array_equal(state.start, fresh.start):  # type: ignore[arg-type]
            raise checkpoint.mismatch(self._source, "its x0 differs")
        log = Log.restored(stored)
        if self._record and log.record is None:
            log.record = {}
        found = resuming.compare(state, log, evaluator, self.method.population)
        if found.difference is not None:
            hint = "" if state.space.noisy else " (if that is noise, pass noisy=True)"
            raise checkpoint.mismatch(self._source, found.difference + hint)
        self._written = len(log.history), len(log.unfinished)
        return _with_best(state, stepping, log, found), log

    def write(self, state: State, log: Log, now: bool = False) -> None:
        if self.path is None:
            return
        progress = len(log.history), len(log.unfinished)
        is_due = progress != self._written and time.monotonic() >= self._written_at + self._interval
        # An interruption may have come between the updates of the two.
        if not (now or is_due) or len(log.history) != int(state.generation):
            return
        if any(progress):
            checkpoint.write(self.path, state, self.method, **log.stored())
            self._written_at = time.monotonic()
        elif any(self._written):  # it held only a first generation that failed
            self.path.unlink(missing_ok=True)
        self._written = progress


def _with_best(state: State, method: Method, log: Log, found: resuming.Comparison) -> State:
    """Bring the best point to the caller's precision, and give it each constraint's value."""
    if (best := found.best) is None:
        return state
    if found.best_was_float64:
        value = jnp.asarray(-best.value if state.space.maximize else best.value, float)
        state = state.replace(best=state.best._replace(value=value))
        log.checked = int(state.best_evaluation), best.value
    if best.constraints is not None and state.space.counts is None:
        values = jnp.concatenate([best.inequalities, best.equalities])
        state = steps.sized(state, method, best).replace(best_constraints=values)
    return state
