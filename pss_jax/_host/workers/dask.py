"""Evaluate on a Dask cluster.

Dask cannot end a task, and it blames a worker's death on all the tasks that it had. So under a
time limit, or once a worker has died, each thread of the cluster evaluates in a child process.
"""

import collections
import dataclasses
import math
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..._problem.evaluations import Evaluations
from ..calls import Functions
from .deadline import Deadline
from .package import Package
from .pools import Answer, OnExecutor
from .processes import Processes


class OnDask(OnExecutor):
    def __init__(self, functions: Functions, deadline: Deadline, executor: Any, timeout: float):
        super().__init__(functions, deadline, executor, main=False)
        self._timeout, self._once = timeout, _once()
        self._suspected: set[int] = set()  # evaluations that a worker died with
        self._package = Package(functions) if timeout < math.inf or deadline.is_set else None

    def close(self) -> None:
        client = self._workers._client
        if self._package is not None and client.status == "running":
            client.run(_end_run, self._call.run, on_error="ignore")

    def _submit(self, job: tuple[int, np.ndarray]) -> Future[Any]:
        if self._package is None:
            return self._workers.submit(self._once, self._call, job, pure=False)  # type: ignore[no-any-return]
        # Only the child imports the user's code.
        constraints = [c._replace(function=abs, args=()) for c in self.functions.constraints]
        outline = Functions(abs, (), constraints, 0, self.functions.settings)
        call = _InChild(self._call.run, self._package.pickled, outline, self._timeout)
        return self._workers.submit(call, job, pure=False)  # type: ignore[no-any-return]

    def _failure_from(self, error: BaseException, number: int) -> str | None:
        if isinstance(error, _SettingsDiffer) and self._package is not None:
            self._package.add(*error.args)
            return None
        if type(error).__name__ not in ("KilledWorker", "Retried"):
            raise error
        if number in self._suspected:
            return "crash: its Dask worker died"
        self._suspected.add(number)
        self._package = self._package or Package(self.functions)
        return None


# The rest runs on the cluster.


class _SettingsDiffer(Exception):
    """Asks the client for the values of the settings that it names."""


def _once() -> Callable[..., Answer]:
    """Make a function that travels by value, so that the workers need not import JAX for it."""

    class Retried(Exception):
        pass

    def deaths(dask_scheduler: Any, key: Any) -> int:
        return getattr(dask_scheduler.tasks.get(key), "suspicious", 0)

    def evaluate(call: Any, job: tuple[int, np.ndarray]) -> Any:
        """By default, Dask would let a crashing point kill four workers before it told us."""
        from distributed import get_client, get_worker

        if get_client().run_on_scheduler(deaths, key=get_worker().get_current_task()):
            raise Retried
        return call(job)

    return evaluate


@dataclasses.dataclass
class _InChild:
    run: str
    pickled: bytes
    outline: Functions
    timeout: float

    def __call__(self, job: tuple[int, np.ndarray]) -> Answer:
        (number, row), run, found = job, _runs[self.run], dict[int, Evaluations]()
        # A daemon may have no children, lest they be orphaned. Ours have watchdogs.
        multiprocessing.current_process().daemon = False
        new = threading.Lock(), Processes(self.outline, run.deadline, self, 1, self.timeout)
        lock, child = run.children.setdefault(threading.get_ident(), new)
        with lock:
            if not run.deadline.passed:
                child.source = self
                child.evaluate(row[None], [number], found.update)
        return tuple(
            found.get(number, Evaluations(row, math.nan))
        ), []  # which nobody awaits if it ended

    def __dask_tokenize__(self) -> str:
        return self.run

    def add(self, names: list[Any]) -> None:
        raise _SettingsDiffer(names)


class _Run:
    def __init__(self) -> None:
        self.deadline = Deadline()
        self.children: dict[int, tuple[threading.Lock, Processes]] = {}  # by thread


# An ended run stays, to turn away a task that starts late.
_runs: dict[str, _Run] = collections.defaultdict(_Run)


def _end_run(name: str) -> None:
    run = _runs[name]
    run.deadline.cancel()
    while run.children:
        _, (lock, child) = run.children.popitem()
        with lock:
            child.close()
