"""Evaluate on the user's own executor or map function, whose workers we cannot end."""

import functools
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import numpy as np

from ..._problem.evaluations import Evaluations
from ..calls import Functions
from . import modules
from .deadline import Deadline
from .evaluator import Evaluator, Receive
from .modules import Name

Answer = tuple[tuple[Any, ...], list[Name]]  # an outcome, and the settings that differ there
_compared: set[str] = set()  # the runs whose settings this process has compared with its own


class RemoteCall:
    """Evaluates one point. If it was pickled, it first compares the modules' settings.

    It assigns none, since the pool's initializer may have given each worker its own on purpose.
    """

    def __init__(self, functions: Functions, with_main: bool):
        self.functions, self._with_main, self.run = functions, with_main, uuid.uuid4().hex
        self._expected: dict[Name, str] = {}
        self._warned = False

    def __call__(self, job: tuple[int, np.ndarray]) -> Answer:
        differing = []
        if self._expected and self.run not in _compared:
            _compared.add(self.run)
            differing = modules.differing(self._expected)
        number, row = job
        return tuple(self.functions.evaluate(row[None], number)[0]), differing

    def __getstate__(self) -> dict[str, Any]:
        expected = self._expected or self._digests
        return vars(self) | {"_expected": expected, "_digests": expected}

    def __dask_tokenize__(self) -> str:
        """Spare Dask from hashing the user's functions, which is slow and can fail."""
        return self.run

    def outcome(self, answer: Answer) -> Evaluations:
        fields, differing = answer
        if differing and not self._warned:
            self._warned = True
            warnings.warn(
                f"{', '.join(map(str, differing))}: not the same in the workers as here, so they"
                " may compute another function. Pass such settings in args, set them in the pool's"
                " initializer, or use workers=N, which carries them over.",
                RuntimeWarning,
                stacklevel=1,
            )
        return Evaluations(*fields)

    @functools.cached_property
    def _digests(self) -> dict[Name, str]:
        found = modules.settings(self.functions.code, self._with_main)
        return modules.digests({n: v for n, v in found.items() if not _is_placeholder(v)})


def _is_placeholder(value: Any) -> bool:
    """Whether it is there for each worker to fill, as a cache or a connection is."""
    return value is None or (isinstance(value, dict | list | set) and not value)


class OnUsersWorkers(Evaluator):
    def __init__(self, functions: Functions, deadline: Deadline, workers: Any, main: bool = True):
        super().__init__(functions, deadline)
        self._workers, self._call = workers, RemoteCall(functions, with_main=main)

    def _broken(self, points: dict[int, np.ndarray], receive: Receive) -> BrokenExecutor:
        """Count the points that were running as failures, so that resuming passes them by."""
        cause = "crash: the pool broke while this point or another ran"
        receive({number: self.functions.failed(x, cause) for number, x in points.items()})
        return BrokenExecutor(
            "a worker died and broke the pool, at one of these points:\n"
            + "".join(f"  {self.functions.describe(row)}\n" for row in points.values())
            + "A run that resumes from a checkpoint counts them as failed. With workers=N, a"
            " crash costs only one evaluation."
        )


class OnMap(OnUsersWorkers):
    def evaluate(self, rows: np.ndarray, numbers: Sequence[int], receive: Receive) -> None:
        points = dict(zip(numbers, rows, strict=True))
        answers = self._workers(self._call, list(points.items()))
        try:
            for number, answer in zip(numbers, answers, strict=True):
                receive({number: self._call.outcome(answer)})
                del points[number]
                # A list has been computed already.
                if self.deadline.passed and not isinstance(answers, list):
                    return
        except BrokenExecutor as error:
            raise self._broken(points, receive) from error


class OnExecutor(OnUsersWorkers):
    def evaluate(self, rows: np.ndarray, numbers: Sequence[int], receive: Receive) -> None:
        points, waiting = dict(zip(numbers, rows, strict=True)), list(reversed(numbers))
        running: dict[Future[Any], int] = {}
        # No point queues in a process pool, so that few are suspected if it breaks.
        is_processes = hasattr(self._workers, "_processes")
        at_once = getattr(self._workers, "_max_workers", len(rows)) if is_processes else len(rows)
        try:
            in_time = True
            while in_time and (waiting or running):
                while waiting and len(running) < at_once:
                    number = waiting.pop()
                    running[self._submit((number, points[number]))] = number
                in_time = self.deadline.wait(running)
                self._keep_finished(running, receive)
                for future in [future for future in running if future.done()]:
                    if (error := future.exception()) is not None:
                        if failure := self._failure_from(error, running[future]):
                            number = running.pop(future)
                            receive({number: self.functions.failed(points[number], failure)})
                        else:
                            waiting.append(running.pop(future))
        except BrokenExecutor as error:
            self._keep_finished(running, receive)
            if not running:
                raise
            raise self._broken({n: points[n] for n in running.values()}, receive) from error
        finally:
            for future in running:
                future.cancel()
            self._keep_finished(running, receive)

    def _submit(self, job: tuple[int, np.ndarray]) -> Future[Any]:
        return self._workers.submit(self._call, job)  # type: ignore[no-any-return]

    def _failure_from(self, error: BaseException, number: int) -> str | None:
        """Word an error that costs only this evaluation, give None to try again, or raise it."""
        raise error

    def _keep_finished(self, running: dict[Future[Any], int], receive: Receive) -> None:
        done = [f for f in running if f.done() and not f.cancelled() and not f.exception()]
        receive({running.pop(future): self._call.outcome(future.result()) for future in done})
