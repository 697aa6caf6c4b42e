"""Read `workers` and `timeout`, and say before the run what cannot be kept."""

import math
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import numpy as np

from ..._backend.checks import number, whole
from ..calls import Calls
from ..evaluator import Evaluator, InThisThread
from .dask import OnDask
from .pools import OnExecutor, OnMap, Processes


def evaluator_for(calls: Calls, workers: Any, timeout: float | None, has_end: bool) -> Evaluator:
    """`has_end` says that there is a `max_time`."""
    seconds = math.inf if timeout is None else number("timeout", timeout, 0)
    if seconds == 0:
        raise ValueError("timeout must be a positive number of seconds, or None")
    if workers is None or workers == 1:
        return InThisThread(calls) if timeout is None else Processes(calls, 1, seconds)
    # Behind a `map` there may be an executor or a client, which can do more than that.
    is_map = getattr(workers, "__name__", None) == "map"
    owner = getattr(workers, "__self__", workers) if is_map else workers
    if _would_fork(owner):
        workers = owner._max_workers
        _warn(
            f"workers={workers} stands in for this ProcessPoolExecutor, since a process forked from"
            " JAX's threads can hang. Pass that number, or give the pool the spawn context."
        )
    if isinstance(workers, int | np.integer) and (workers > 0 or workers == -1):
        import loky

        count = loky.cpu_count() if workers == -1 else whole("workers", workers, 1)
        return Processes(calls, count, seconds)
    owner = owner.get_executor() if hasattr(owner, "get_executor") else owner
    if type(owner).__name__ == "ClientExecutor":
        return OnDask(calls, owner, seconds, has_end)
    if not callable(mapper := getattr(workers, "map", workers)):
        raise ValueError(
            "workers must be a positive number, -1 for every core, a map function or an executor,"
            f" got {workers!r}"
        )
    cannot, remedy = "these workers cannot end an evaluation", "pass workers=N or a Dask Client"
    if seconds < math.inf:
        raise ValueError(f"{cannot}, so they cannot keep a timeout: {remedy}")
    if has_end:
        _warn(f"{cannot}, so one that hangs will outlast max_time: {remedy}")
    if isinstance(owner, Executor) and type(owner).submit is not Executor.submit:
        return OnExecutor(calls, owner)
    return OnMap(calls, mapper)


def _would_fork(workers: Any) -> bool:
    """Whether this is a plain process pool that has yet to fork."""
    context = getattr(workers, "_mp_context", None)
    return (
        type(workers) is ProcessPoolExecutor
        and context is not None
        and context.get_start_method() == "fork"
        and not getattr(workers, "_processes", True)
        and getattr(workers, "_initializer", True) is None
    )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)  # the caller of `minimize`
