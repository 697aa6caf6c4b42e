"""Keep a run's checkpoint up to date, and resume from it."""

import math
import time
from pathlib import Path

import numpy as np

from .._backend.checks import number
from .._drivers.job import Job
from .._methods.method import Method
from .._methods.state import State
from . import checkpoint, same_problem, steps
from .compiled import Compiled
from .evaluator import Evaluator, OutOfTime
from .log import SAMPLES, Log, best_of

_SECONDS_PER_MEGABYTE = 0.1  # between two writes, so that writing keeps to its share of the time


class Keeper:
    """Without a path, it keeps nothing."""

    def __init__(self, path: checkpoint.FilePath | None, method: Method, interval: float):
        self._path = None if path is None else Path(path).absolute()
        self._interval, self._due = number("checkpoint_interval", interval, 0), -math.inf
        if self._path is not None and not self._path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self._path.parent} does not exist")
        self.resumes = self._is_claimed = self._path is not None and self._path.exists()
        self._stored = checkpoint.opened(self._path) if self._path and self.resumes else {}
        self.method = checkpoint.resuming(self._stored, method) if self.resumes else method

    def log(self, fresh: State, job: Job, evaluator: Evaluator, any_seed: bool) -> Log:
        """Give the log that is to be kept: the file's if there is one, or else a new one."""
        self._job, self._evaluator, self._log = job, evaluator, Log(fresh)
        self._facts = same_problem.facts(evaluator.calls, job.problem) if self._path else {}
        if self._path and self.resumes:
            self._log = self._resumed(self._path, fresh, any_seed)
        elif self._path and isinstance(evaluator, Compiled):
            rows = steps.ask(fresh, job.method, compiled=True)
            self._log.samples = evaluator.evaluate_all(rows[:SAMPLES])
        self._log.compiled, self._written = isinstance(evaluator, Compiled), self._progress
        return self._log

    def write_if_due(self) -> None:
        if self._path is not None and time.monotonic() >= self._due:
            self.write(is_last=False)

    def write(self, is_last: bool = True) -> None:
        path, log, progress = self._path, self._log, self._progress
        if path is None or progress == self._written:
            return
        if not any(progress):  # it held only a first generation that failed
            path.unlink(missing_ok=True)
            return
        if not self._is_claimed and path.exists():
            raise FileExistsError(f"another run has written {path} since this one began")
        self._is_claimed = True
        if is_last or self._due == -math.inf:
            # What the run itself changes, such as a list of its calls, says nothing of the problem.
            now = same_problem.facts(self._evaluator.calls, self._job.problem)
            self._facts = dict(self._facts.items() & now.items())
        if log.compiled:  # within the loop, a program may round otherwise than on resuming
            log.samples[SAMPLES:] = self._evaluator.evaluate_all(best_of(log.state).x[None], [0])
        arrays = log.stored() | {f"problem.{name}": fact for name, fact in self._facts.items()}
        arrays["population"] = self._job.method.population
        checkpoint.write(path, log.state, self.method, **arrays)
        pause = max(self._interval, path.stat().st_size // 10**6 * _SECONDS_PER_MEGABYTE)
        self._written, self._due = progress, time.monotonic() + pause

    @property
    def _progress(self) -> tuple[int, int, int]:
        return self._log.generations, len(self._log.unfinished), self._log.apart

    def _resumed(self, path: Path, fresh: State, any_seed: bool) -> Log:
        if self._stored.get("noisy") and not fresh.space.noisy:
            fresh = steps.under_noise(fresh, self._job.method)
        state, stored = checkpoint.read(path, self._stored, fresh, self.method, self._job.method)
        if "history" not in stored:
            raise checkpoint.mismatch(path, "minimize did not write it")
        if not any_seed and not np.array_equal(state.key, fresh.key):
            raise checkpoint.mismatch(path, "its seed differs")
        if not np.array_equal(state.start, fresh.start):  # type: ignore[arg-type]
            raise checkpoint.mismatch(path, "its x0 differs")
        for name, fact in self._facts.items():
            if str(stored.get(f"problem.{name}", fact)) != fact:
                raise checkpoint.mismatch(path, f"it differs in {name}")
        log, population = Log.restored(state, stored), self._job.method.population
        is_compiled = isinstance(self._evaluator, Compiled)
        is_mixed = bool(stored.get("mixed")) or log.compiled != is_compiled
        try:
            change = same_problem.change(log, self._evaluator, population, is_mixed)
        except OutOfTime:
            raise TimeoutError("max_time ran out before the checkpoint could be checked") from None
        if change is not None:
            hint = "" if state.space.noisy else " (if that is noise, pass noisy=True)"
            raise checkpoint.mismatch(path, change + hint)
        return log
