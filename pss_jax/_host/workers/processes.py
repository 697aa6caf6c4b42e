"""Evaluate in processes of our own, and replace each that hangs or dies."""

import contextlib
import math
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, Protocol

import numpy as np

from ..._problem.evaluations import Evaluations
from ..calls import Functions
from .children import WorkerProcess, death_of
from .deadline import Deadline
from .evaluator import Evaluator, Receive

_CHUNK_SECONDS = 0.01  # enough work to dwarf the cost of a message to a process
_FILES_FOR_EACH = 10  # pipes that a worker holds open in this process


class Source(Protocol):
    """Where workers get the functions from: a `Package`, or on Dask a stand-in for it."""

    pickled: bytes

    def add(self, names: list[Any]) -> None: ...


class Processes(Evaluator):
    """Quick evaluations go in chunks, and slow ones singly, so that unequal ones spread evenly."""

    def __init__(
        self, functions: Functions, deadline: Deadline, source: Source, count: int, timeout: float
    ):
        super().__init__(functions, deadline)
        self.source, self._count, self._timeout = source, count, timeout
        self._workers: list[WorkerProcess] = []
        self._chunk, self._longest = 1, 0.0
        _allow_open_files(_FILES_FOR_EACH * count)

    def evaluate(self, rows: np.ndarray, numbers: Sequence[int], receive: Receive) -> None:
        points, waiting = dict(zip(numbers, rows, strict=True)), list(numbers)
        size = min(self._chunk, -(-len(rows) // self._count))
        self._longest = 1e-9
        try:
            in_time = True
            while in_time and (waiting or any(worker.numbers for worker in self._workers)):
                self._hand_out(points, waiting, size)
                futures = [worker.future for worker in self._workers if worker.future]
                overdue = min((w.began for w in self._workers), default=0) + self._timeout
                in_time = self.deadline.wait(futures, overdue) if futures else True
                for worker in list(self._workers):
                    self._collect(worker, waiting, receive)
                receive({})
        finally:
            for worker in [worker for worker in self._workers if worker.numbers]:
                finished = worker.finished()
                self._remove(worker)
                receive(finished)
        if self._timeout == math.inf:  # which has to know when each evaluation began
            self._chunk = max(1, int(_CHUNK_SECONDS / self._longest))

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            for worker in self._workers:
                stack.callback(self._remove, worker)

    def _hand_out(self, points: dict[int, np.ndarray], waiting: list[int], size: int) -> None:
        while len(self._workers) < min(self._count, len(points)):
            self._workers.append(WorkerProcess(self.source.pickled, self.functions.settings))
        for worker in [worker for worker in self._workers if worker.future is None]:
            if chunk := waiting[:size]:
                try:
                    worker.evaluate(np.array([points[number] for number in chunk]), chunk)
                    del waiting[:size]
                except BrokenExecutor:  # it died while idle, through no fault of these points
                    self._remove(worker)

    def _collect(self, worker: WorkerProcess, waiting: list[int], receive: Receive) -> None:
        if worker.future is None:
            return
        if not worker.future.done():
            if time.monotonic() > worker.began + self._timeout:
                failure = f"timeout: no result within {self._timeout:g} s"
                self._give_up(worker, failure, waiting, receive)
        elif death := death_of(worker.future.exception()):
            if not worker.numbers:
                raise RuntimeError(f"a worker could not import the objective: {death}")
            self._give_up(worker, f"crash: {death}", waiting, receive)
        elif worker.numbers:
            self._longest = max(self._longest, worker.future.result()[1])
            receive(worker.finished())
            worker.rest()
        elif names := worker.future.result():
            if worker.pickled == self.source.pickled:
                self.source.add(names)
            worker.load(self.source.pickled)
        else:
            worker.rest()

    def _give_up(
        self, worker: WorkerProcess, failure: str, waiting: list[int], receive: Receive
    ) -> None:
        """Blame the first point without an outcome. Those after it have not been tried."""
        outcomes: dict[int, Evaluations] = worker.finished()
        if unfinished := worker.numbers[len(outcomes) :]:
            outcomes[unfinished[0]] = self.functions.failed(worker.rows[len(outcomes)], failure)
            waiting[:0] = unfinished[1:]
        self._remove(worker)
        receive(outcomes)

    def _remove(self, worker: WorkerProcess) -> None:
        worker.kill()
        self._workers.remove(worker)


def _allow_open_files(more: int) -> None:
    """The usual limit of 1,024 would not do for a hundred workers."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < 2 * more:
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft + more, hard))
