"""One worker process, which can be killed alone, with whatever it has started."""

import contextlib
import math
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from ..._problem.evaluations import Evaluations
from .remote import END

# Waits for a line or for the caller's death, and then kills the worker's process group. A thread
# in the worker could not do this while compiled code hangs with the GIL.
_WATCHDOG = 'read line; kill -s KILL -- "-$0" || [ "$line" ] || kill -s KILL "$0"; rm -f "$1"'


class WorkerProcess:
    """A fresh interpreter, which takes lambdas and needs no `__main__` guard."""

    def __init__(self, pickled: bytes, settings: dict[str, Any]):
        import loky

        # A function may import JAX late, and loky would swap a large process behind our back.
        environment = {f"JAX_{name.upper()}": str(value) for name, value in settings.items()}
        environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"
        detach = _detach if os.name == "posix" else None
        self._pool = loky.ProcessPoolExecutor(1, initializer=detach, env=environment)
        descriptor, self._progress_file = tempfile.mkstemp(prefix="pss-jax-")
        os.close(descriptor)
        self.future: Future[Any] | None = None  # of loading, or else of evaluating `numbers`
        self.numbers: list[int] = []
        self.began = math.inf
        self.load(pickled)
        self._watchdog = self._watched() if os.name == "posix" else None

    def load(self, pickled: bytes) -> None:
        """Start importing. The future gives the names of the settings that differ there."""
        self.future, self.pickled = self._pool.submit(_load, pickled), pickled

    def evaluate(self, rows: np.ndarray, numbers: list[int]) -> None:
        file = self._progress_file if len(rows) > 1 else None
        if file:
            with open(file, "r+b", 0) as progress:
                progress.write(END)
        self.future = self._pool.submit(_evaluate, rows, numbers, file)
        self.rows, self.numbers, self.began = rows, numbers, time.monotonic()

    def finished(self) -> dict[int, Evaluations]:
        """Give the outcomes of those of `numbers` that have ended, whatever became of the rest."""
        found = []
        if self.numbers and self.future and self.future.done() and not self.future.exception():
            found = self.future.result()[0]
        elif len(self.numbers) > 1:
            cut_off = contextlib.suppress(EOFError, pickle.UnpicklingError)
            with open(self._progress_file, "rb") as file, cut_off:
                while (fields := pickle.load(file)) is not None:
                    found.append(fields)
        return {n: Evaluations(*fields) for n, fields in zip(self.numbers, found, strict=False)}

    def rest(self) -> None:
        self.future, self.numbers, self.began = None, [], math.inf

    def kill(self) -> None:
        if os.name == "posix" and self.future is not None and not self.future.done():
            # Its children are killed first, and it must not take that for their end and go on.
            for pid in list(self._pool._processes or ()):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGSTOP)
        try:
            self._pool.shutdown(kill_workers=True)
        finally:
            if self._watchdog is not None and self._watchdog.returncode is None:
                self._watchdog.communicate(b"now\n")
            Path(self._progress_file).unlink(missing_ok=True)

    def _watched(self) -> subprocess.Popen[bytes]:
        pid = next(iter(self._pool._processes))
        return subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, str(pid), self._progress_file],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of the reach of Ctrl-C
        )


def death_of(error: BaseException | None) -> str | None:
    """Say how a process ended, if that is what a future's error means."""
    from loky.process_executor import TerminatedWorkerError

    if not isinstance(error, TerminatedWorkerError):
        return None
    found = re.search(r"\{(\w+)\((-?\d+)\)\}", str(error))
    if found is None:
        return "its process died"
    name, code = found.groups()
    return (
        f"its process was ended by {name}" if int(code) < 0 else f"its process exited with {code}"
    )


def _entry_points() -> tuple[Callable[..., Any], ...]:
    """Local functions travel by value. `__main__` is where both can find the worker."""

    def detach() -> None:
        os.setsid()
        # A program that inherited loky's pipes would hide this process's death while it ran.
        with contextlib.suppress(OSError):
            for descriptor in map(int, os.listdir("/dev/fd")):
                with contextlib.suppress(OSError):
                    os.set_inheritable(descriptor, descriptor <= 2)

    def load(pickled: bytes) -> Any:
        worker = vars(sys.modules["__main__"])["_pss_worker"] = pickle.loads(pickled)
        return worker.adopt_settings()

    def evaluate(*arguments: Any) -> Any:
        return vars(sys.modules["__main__"])["_pss_worker"].evaluate(*arguments)

    return detach, load, evaluate


_detach, _load, _evaluate = _entry_points()
