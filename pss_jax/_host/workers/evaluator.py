"""What every way of making real calls offers, and the simplest: calls in this thread."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from ..._problem.evaluations import Evaluations
from ..calls import Functions
from .deadline import Deadline

# Takes outcomes by their evaluations' numbers. While workers are awaited it may be given none.
Receive = Callable[[dict[int, Evaluations]], None]


class OutOfTime(Exception):
    pass


class Evaluator(abc.ABC):
    def __init__(self, functions: Functions, deadline: Deadline):
        self.functions, self.deadline = functions, deadline

    @abc.abstractmethod
    def evaluate(self, rows: np.ndarray, numbers: Sequence[int], receive: Receive) -> None:
        """Hand over each row's outcome once it is known, in any order, until the deadline.

        Whatever has finished is handed over before an exception is raised.
        """

    def evaluate_all(self, rows: np.ndarray, first: int) -> list[Evaluations]:
        """Give every row's outcome in order, or raise `OutOfTime` once no more come in."""
        numbers, found = range(first, first + len(rows)), dict[int, Evaluations]()
        while missing := [number for number in numbers if number not in found]:
            self.evaluate(rows[np.array(missing) - first], missing, found.update)
            if not found.keys() & set(missing):
                raise OutOfTime
        return [found[number] for number in numbers]

    def close(self) -> None:  # noqa: B027
        """End all that this has started."""


class InThisThread(Evaluator):
    def evaluate(self, rows: np.ndarray, numbers: Sequence[int], receive: Receive) -> None:
        functions = self.functions
        with functions.as_called():
            if functions.batch is not None:
                receive(dict(zip(numbers, functions.call(rows, numbers[0]), strict=True)))
                return
            for row, number in zip(rows[:, None], numbers, strict=True):
                receive({number: functions.call(row, number)[0]})
                if self.deadline.passed:
                    return
