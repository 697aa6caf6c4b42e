"""Notice an objective that gives two values at one point."""

import math

from .._problem.evaluations import Evaluations

_REMEMBERED = 64  # points; a search comes back to recent ones, if to any
_SAME = 1e-9  # relative; threads may add up a sum in another order


class Repeats:
    def __init__(self) -> None:
        self.differed = False
        self._values: dict[bytes, float] = {}

    def note(self, rows: list[Evaluations]) -> None:
        for row, value in ((found.x, float(found.value)) for found in rows):
            earlier = self._values.setdefault(row.tobytes(), value)
            if math.isfinite(earlier - value) and not math.isclose(earlier, value, rel_tol=_SAME):
                self.differed = True
        while len(self._values) > len(rows) + _REMEMBERED:
            del self._values[next(iter(self._values))]
