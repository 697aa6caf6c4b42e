"""Keep a `minimize` run's checkpoint up to date, and resume from it."""

import dataclasses
import math
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from .._backend.checks import number
from .._methods.method import Method, State
from .._storage import checkpoint
from . import steps
from .run_log import RunLog
from .search import best_of
from .functions import Outcome, Functions


class Checkpointer:
    def __init__(
        self, path: checkpoint.FilePath | None, method: Method, interval: float, record: bool
    ):
        self._path = None if path is None else Path(path)
        if self._path is not None and not self._path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self._path.parent} does not exist")
        exists = self._path is not None and self._path.exists()
        self._source = self._path if exists else None
        self.method = checkpoint.resuming(self._source, method) if self._source else method
        self._interval, self._written_at = number("checkpoint_interval", interval, 0), -math.inf
        self._record = record

    def resume(self, fresh: State, functions: Functions, any_seed: bool) -> tuple[State, RunLog]:
        """Return what the file holds, if there is one, having checked that it is this run's."""
        if self._source is None:
            return fresh, RunLog(record={} if self._record else None)
        state, stored = checkpoint.read(self._source, fresh, self.method)
        if "history" not in stored or "compiled" not in stored:
            raise checkpoint.mismatch(self._source, "minimize did not write it")
        if not any_seed and not np.array_equal(state.key, fresh.key):
            raise checkpoint.mismatch(self._source, "its seed differs")
        if not np.array_equal(state.start, fresh.start):  # type: ignore[arg-type]
            raise checkpoint.mismatch(self._source, "its x0 differs")
        run_log = RunLog.restored(stored)
        if self._record and run_log.record is None:
            run_log.record = {}
        return self._revalued(self._source, state, run_log, functions), run_log

    def write(self, state: State, run_log: RunLog, now: bool = False) -> None:
        if self._path is None or not (now or time.monotonic() >= self._written_at + self._interval):
            return
        # An interruption may have come between the updates of the two.
        whole = len(run_log.history) == int(state.generation)
        if whole and (run_log.history or run_log.record):
            checkpoint.write(self._path, state, self.method, **run_log.stored())
            self._written_at = time.monotonic()

    def _revalued(self, path: Path, state: State, run_log: RunLog, functions: Functions) -> State:
        """Evaluate the best point again. A noisy function, which never repeats, is trusted."""
        (x, best), evaluation = best_of(state), int(state.best_evaluation)
        averaged = state.standard_error is not None and state.standard_error > 0
        if averaged or not math.isfinite(best.value + best.violation):
            return state
        if evaluation == run_log.checked[0]:
            best = best._replace(value=run_log.checked[1])
        real = functions.evaluate(x[None])[0]
        if not _close(real, best, 1e-10 if functions.x64 or not run_log.compiled else 1e-5):
            if _scores(real) != _scores(functions.evaluate(x[None], 1)[0]):
                return state
            # It may have been evaluated in float64, whatever the caller's setting.
            in_float64 = dataclasses.replace(functions, x64=True)
            if functions.x64 or not _close(in_float64.evaluate(x[None])[0], best, 1e-10):
                reason = "the objective or a constraint now has another value at its best point"
                raise checkpoint.mismatch(path, reason)
            value = jnp.asarray(-real.value if state.space.maximize else real.value, float)
            state = state.replace(best=state.best._replace(value=value))
            run_log.checked = evaluation, real.value
        if real.constraints is not None and state.space.counts is None:
            values = jnp.concatenate([real.inequalities, real.equalities])
            state = steps.counted(state, self.method, [real]).replace(best_constraints=values)
        return state


def _scores(outcome: Outcome) -> str:
    return repr((outcome.value, outcome.violation))  # under which NaN equals NaN


def _close(a: Outcome, b: Outcome, atol: float) -> bool:
    # Compiled and eager arithmetic round differently, by more where a sum cancels.
    return np.allclose([a.value, a.violation], [b.value, b.violation], rtol=1e-6, atol=atol)
