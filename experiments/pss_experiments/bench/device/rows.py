"""One row of the device's table."""

from collections.abc import Callable
from typing import NamedTuple

from ..timing import Timing, duration


class Row(NamedTuple):
    found: str
    right: bool = True
    timing: Timing | None = None
    evaluations: int = 1
    share: float | None = None  # of the measured bandwidth

    def cells(self) -> list[str]:
        found = self.found if self.right else f"FAILED: {self.found}"
        if self.timing is None:
            return ["", "", "", "", found]
        cold, warm, _ = self.timing
        share = "" if self.share is None else f"{self.share:.1%}"
        return [duration(cold), duration(warm), duration(warm / self.evaluations), share, found]


Parts = dict[str, Callable[[], Row]]  # under the names of their rows
