"""Keep a `minimize` run's checkpoint up to date, and resume from it."""

import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._methods.method import Method, State
from .._storage import checkpoint
from .task import Task


class Saved(NamedTuple):
    state: State
    history: list[float]  # at least as long as the state's generations
    compiled: bool | None  # None until that is decided


class Journal:
    def __init__(self, path: checkpoint.FilePath | None, method: Method, interval: float):
        self._path = None if path is None else Path(path)
        self._method, self._interval = method, interval
        self._written_at = -math.inf
        if self._path is not None and not self._path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self._path.parent} does not exist")

    def resume(self, fresh: State, task: Task, any_seed: bool) -> Saved | None:
        """Return what the file holds, if there is one, having checked that it is this run's."""
        if self._path is None or not self._path.exists():
            return None
        state, stored = checkpoint.read(self._path, fresh, self._method)
        reason = None
        if "history" not in stored or "compiled" not in stored:
            reason = "minimize did not write it"
        elif not any_seed and not np.array_equal(state.key, fresh.key):
            reason = "its seed differs"
        elif not np.array_equal(state.start, fresh.start):  # type: ignore[arg-type]
            reason = "its x0 differs"
        elif not _same_functions(state, task.with_jax_input() if stored["compiled"] else task):
            reason = "the objective or a constraint now has another value at its best point"
        if reason:
            raise checkpoint.mismatch(self._path, reason)
        return Saved(state, stored["history"].tolist(), bool(stored["compiled"]))

    def write(self, saved: Saved, now: bool = False) -> None:
        if self._path is None or not (now or time.monotonic() >= self._written_at + self._interval):
            return
        if generations := int(saved.state.generation):
            extras = {"history": saved.history[:generations], "compiled": bool(saved.compiled)}
            checkpoint.write(self._path, saved.state, self._method, **extras)
            self._written_at = time.monotonic()


def _same_functions(state: State, task: Task) -> bool:
    """Evaluate the best point again. A noisy function, which never repeats itself, is trusted."""
    if not state.best.informative:
        return True
    point = np.asarray(state.x)[None]
    again = task.on_host(point)[0]
    # Compiled and eager arithmetic round differently, by more where a sum cancels.
    if np.allclose(again, [state.fun, state.violation], rtol=1e-6, atol=1e-10):
        return True
    return not np.array_equal(again, task.on_host(point)[0], equal_nan=True)
