"""What every way of evaluating points offers, and the simplest: calls in this thread."""

import abc
import math
import time
from collections.abc import Callable, Iterable

import numpy as np

from .._problem.evaluations import Evaluations
from .calls import Calls

Points = dict[int, np.ndarray]  # by their numbers in the run
# Takes evaluations by those numbers. While workers are awaited it may be given none.
Receive = Callable[[dict[int, Evaluations]], None]


class OutOfTime(Exception):
    pass


class Evaluator(abc.ABC):
    """`deadline` is the end of `max_time`, on the monotonic clock."""

    def __init__(self, calls: Calls):
        self.calls, self.deadline = calls, math.inf

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    @abc.abstractmethod
    def evaluate(self, points: Points, receive: Receive) -> None:
        """Hand over each evaluation once it is known, in any order, until the deadline.

        Whatever has finished is handed over before an exception is raised.
        """

    def evaluate_all(self, rows: np.ndarray, numbers: Iterable[int]) -> list[Evaluations]:
        """Give every row's evaluation in order, or raise `OutOfTime` once no more come in."""
        points, found = dict(zip(numbers, rows, strict=False)), dict[int, Evaluations]()
        while missing := {number: x for number, x in points.items() if number not in found}:
            self.evaluate(missing, found.update)
            if not found.keys() & missing.keys():
                raise OutOfTime
        return [found[number] for number in points]

    def close(self) -> None:  # noqa: B027
        """End all that this has started."""


class InThisThread(Evaluator):
    def evaluate(self, points: Points, receive: Receive) -> None:
        with self.calls.as_called():
            if self.calls.batch is not None:
                found = self.calls.real(np.array(list(points.values())), 0)
                receive(dict(zip(points, found, strict=True)))
                return
            for number, x in points.items():
                receive({number: self.calls.real(x[None], number)[0]})
                if self.is_late:
                    return
