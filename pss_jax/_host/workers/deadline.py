"""The end of `max_time`, and waiting for workers until then."""

import concurrent.futures
import functools
import math
import time
from collections.abc import Collection
from concurrent.futures import Future
from typing import Any

_LONGEST_WAIT = 0.25  # seconds between two chances to write the checkpoint or to be cancelled
_TIME_TO_START = 3.0  # seconds that workers get even if compiling has used up `max_time`


class Deadline:
    def __init__(self, seconds: float = math.inf):
        self._end = time.monotonic() + seconds

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    @property
    def passed(self) -> bool:
        return time.monotonic() > self._end

    def cancel(self) -> None:
        """Make whichever thread waits give up."""
        self._end = self._end_of_waiting = -math.inf

    def wait(self, futures: Collection[Future[Any]], until: float = math.inf) -> bool:
        """Wait a moment, or until one of the futures is done. Say whether there is time left."""
        seconds = min(until, self._end_of_waiting) - time.monotonic()
        concurrent.futures.wait(futures, max(0, min(seconds, _LONGEST_WAIT)), "FIRST_COMPLETED")
        return time.monotonic() <= self._end_of_waiting

    @functools.cached_property
    def _end_of_waiting(self) -> float:
        return max(self._end, time.monotonic() + _TIME_TO_START)
