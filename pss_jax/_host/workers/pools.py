"""Hand points to workers: the user's map function or executor, or processes of our own."""

import collections
import itertools
import math
import queue
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

from ..._problem.evaluations import Evaluations
from ..calls import Calls
from ..evaluator import Evaluator, Points, Receive
from .children import InChild, end_children
from .remote import Answer, Task

_LONGEST_WAIT = 0.25  # seconds between two chances to write the checkpoint or to give up
_TIME_TO_START = 3.0  # seconds that workers get even if compiling has used up `max_time`
_QUICK = 0.002  # seconds for an evaluation, beside which a message to a process counts
Answers = Future[list[Answer]]


class OnWorkers(Evaluator):
    def __init__(self, calls: Calls, workers: Any):
        super().__init__(calls)
        self._workers, self._task = workers, Task(calls)

    def _read(self, answers: list[Answer], points: Points, receive: Receive) -> Points:
        """Hand over what has been found, and give the points that are to be tried again."""
        left = dict(points)
        for number, answer in zip(points, answers, strict=False):
            if isinstance(answer, BaseException):
                raise answer
            if isinstance(answer, list):
                self._task.settle(answer)
            elif isinstance(answer, str):
                receive({number: self.calls.failed(left.pop(number), answer)})
            else:
                receive({number: Evaluations(*answer)})
                del left[number]
        return left

    def _broken(self, points: Points, receive: Receive) -> BrokenExecutor:
        """Count the points that were running as failures, so that resuming passes them by."""
        cause = "crash: the pool broke while this point or another ran"
        receive({number: self.calls.failed(x, cause) for number, x in points.items()})
        return BrokenExecutor(
            "a worker died and broke the pool, at one of these points:\n"
            + "".join(f"  {self.calls.describe(row)}\n" for row in points.values())
            + "A run that resumes from a checkpoint counts them as failed. With workers=N, a"
            " crash costs only one evaluation."
        )


class OnMap(OnWorkers):
    def evaluate(self, points: Points, receive: Receive) -> None:
        jobs, left = [{number: x} for number, x in points.items()], dict(points)
        mapped = self._workers(self._task, jobs)
        try:
            for job, answers in zip(jobs, mapped, strict=True):
                self._read(answers, job, receive)
                del left[next(iter(job))]
                if self.is_late and not isinstance(mapped, list):  # which is computed already
                    return
        except BrokenExecutor as error:
            raise self._broken(left, receive) from error


class OnExecutor(OnWorkers):
    _patient_until: float | None = None
    _chunk = 1  # points in a task

    def evaluate(self, points: Points, receive: Receive) -> None:
        waiting, done = collections.deque(points.items()), queue.SimpleQueue[Answers]()
        running: dict[Answers, Points] = {}
        # No point queues in a process pool, so that few are suspected if it breaks.
        at_once = self._workers._max_workers if hasattr(self._workers, "_processes") else math.inf
        self._patient_until = self._patient_until or time.monotonic() + _TIME_TO_START
        try:
            while waiting or running:
                while waiting and len(running) < at_once:
                    chunk = dict(waiting.popleft() for _ in range(min(self._chunk, len(waiting))))
                    running[future := self._submit(chunk)] = chunk
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=_LONGEST_WAIT)
                except queue.Empty:
                    receive({})
                else:
                    answers = self._answers(future, running[future])
                    waiting += self._read(answers, running.pop(future), receive).items()
                if self.is_late and time.monotonic() > self._patient_until:
                    return
        except BrokenExecutor as error:
            suspects = {n: x for f, own in running.items() if not _found(f) for n, x in own.items()}
            if not suspects:
                raise
            raise self._broken(suspects, receive) from error
        finally:
            for future in running:
                future.cancel()
            pairs = (zip(own, _found(future), strict=False) for future, own in running.items())
            receive(dict(itertools.chain(*pairs)))

    def _submit(self, points: Points) -> Answers:
        return self._workers.submit(self._task, points)  # type: ignore[no-any-return]

    def _answers(self, future: Answers, points: Points) -> list[Answer]:
        return future.result()


class Processes(OnExecutor):
    """Each of so many threads evaluates in a child process, which it can end and replace."""

    def __init__(self, calls: Calls, count: int, timeout: float):
        super().__init__(calls, ThreadPoolExecutor(count))
        self._task, self._count = InChild(calls, timeout, on_cluster=False), count

    def evaluate(self, points: Points, receive: Receive) -> None:
        """Quick points go in even shares, and slow ones singly, so that unequal ones spread."""
        began = time.monotonic()
        super().evaluate(points, receive)
        is_quick = time.monotonic() - began < _QUICK * len(points) / self._count
        self._chunk = math.ceil(len(points) / self._count) if is_quick else 1

    def close(self) -> None:
        end_children(self._task.run)
        self._workers.shutdown()


def _found(future: Answers) -> list[Evaluations]:
    """Give the evaluations that a task has finished with, if any."""
    has_answers = future.done() and not future.cancelled() and not future.exception()
    answers = future.result() if has_answers else []
    return [Evaluations(*answer) for answer in answers if isinstance(answer, tuple)]
