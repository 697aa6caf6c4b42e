"""Notice noise that was not declared: an objective that gives two values at one point."""

import math

import numpy as np

from .._problem.evaluations import Evaluations
from .same_problem import rounding

_REMEMBERED = 64  # points; a search comes back to the best or to recent ones, if to any
_WINDOW = 10  # evaluations for each variable, over which progress is compared with the noise
_LEAST_WINDOW = 3  # generations
_LAST_PART = 1 / 5  # of a run, which it takes to choose and estimate an answer


class Repeats:
    def __init__(self, maximize: bool) -> None:
        self.noise = 0.0  # the latest difference that is more than rounding
        self._values: dict[bytes, float] = {}
        self._first: list[float] = []  # values, which show the function's size
        self._best = max if maximize else min

    def note(self, rows: list[Evaluations]) -> None:
        sound = [(one.x.tobytes(), float(one.value)) for one in rows if math.isfinite(one.value)]
        self._first = self._first or [value for _, value in sound]
        for point, value in sound:
            earlier = self._values.setdefault(point, value)
            if earlier != value and abs(earlier - value) > self._rounding(value):
                self.noise = abs(earlier - value)
        if len(self._values) > len(rows) + _REMEMBERED:
            pairs = list(self._values.items())
            best = self._best(pairs, key=lambda pair: pair[1])
            self._values = dict([best, *pairs[-len(rows) - _REMEMBERED :]])

    def matters(self, history: list[float], generations: int, rows: int, size: int) -> bool:
        """A search that trusts the values is quicker, as long as it gains more than their noise."""
        window = max(math.ceil(_WINDOW * size / rows), _LEAST_WINDOW)
        is_level = len(history) > window and abs(history[-1 - window] - history[-1]) < self.noise
        return bool(self.noise) and (is_level or len(history) >= (1 - _LAST_PART) * generations)

    def _rounding(self, value: float) -> float:
        """Threads may add up a sum in another order, and perhaps in float32."""
        values = np.array([value, *self._first])[:, None]
        with np.errstate(over="ignore"):
            is_single = np.all(values.astype(np.float32) == values)
        return float(rounding(values, np.float32 if is_single else np.float64)[0, 0])
