"""Real calls of a functions: in this thread, or on the workers that the user names."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from .. import functions as functions_module
from .. import variables
from ..functions import Outcome, Functions

# From rows and the number of the first, to their outcomes in order, as they become known.
Evaluate = Callable[[np.ndarray, int], Iterator[list[Outcome]]]
_CHUNK_SECONDS = 0.01  # enough work to dwarf the cost of a message to a process


@contextlib.contextmanager
def open_workers(workers: Any, functions: Functions) -> Iterator[Evaluate]:
    workers = _dask_executor(workers) or workers
    if in_this_thread(workers):
        yield functions.outcomes
    elif _would_fork(workers) or _is_count(workers):
        processes = _Processes(int(getattr(workers, "_max_workers", workers)), functions)
        try:
            yield processes.evaluate
        finally:
            processes.pool.shutdown(kill_workers=True)
    elif callable(mapper := getattr(workers, "map", workers)):
        yield functools.partial(_mapped, mapper, functions)
    else:
        raise ValueError(
            "workers must be a positive number, -1 for every core, a map function or an executor,"
            f" got {workers!r}"
        )


def in_this_thread(workers: Any) -> bool:
    return workers is None or workers == 1


def _mapped(mapper: Any, functions: Functions, rows: np.ndarray, first: int) -> Iterator[list[Outcome]]:
    # The evaluation's number keeps Dask from taking a repeated point for a repeated job.
    for (outcome,), _ in mapper(functions.on_worker, list(enumerate(rows[:, None], first))):
        yield [Outcome(*outcome)]


class _Processes:
    """Fresh interpreters, which take lambdas and need no `__main__` guard.

    Each gets the functions once. Quick evaluations then go in chunks, and slow ones singly, so that
    those of unequal length still spread evenly.
    """

    def __init__(self, count: int, functions: Functions):
        import cloudpickle
        import loky

        # By reference, unpickling would import this package, and with it JAX.
        for module in functions_module, variables:
            cloudpickle.register_pickle_by_value(module)
        try:
            pickled = cloudpickle.dumps(functions)
        finally:
            for module in functions_module, variables:
                cloudpickle.unregister_pickle_by_value(module)

        # Local functions travel by value too. `__main__` is where both can find the functions.
        def receive(pickled: bytes) -> None:
            vars(sys.modules["__main__"])["_pss_task"] = functools.cache(lambda: loads(pickled))

        def evaluate(job: Any) -> Any:
            return vars(sys.modules["__main__"])["_pss_task"]().on_worker(job)

        loads = cloudpickle.loads
        self._count = loky.cpu_count() if count == -1 else count
        self._on_worker, self._chunk = evaluate, 1
        environment = {"JAX_ENABLE_X64": str(int(functions.x64))}  # for a function that imports it late
        self.pool = loky.ProcessPoolExecutor(
            self._count, initializer=receive, initargs=(pickled,), env=environment
        )

    def evaluate(self, rows: np.ndarray, first: int) -> Iterator[list[Outcome]]:
        size, longest = min(self._chunk, -(-len(rows) // self._count)), 1e-9
        jobs = [(first + i, rows[i : i + size]) for i in range(0, len(rows), size)]
        for future in [self.pool.submit(self._on_worker, job) for job in jobs]:
            outcomes, seconds = future.result()
            longest = max(longest, seconds)
            yield [Outcome(*outcome) for outcome in outcomes]
        self._chunk = max(1, int(_CHUNK_SECONDS / longest))


def _dask_executor(workers: Any) -> Any:
    """Find the executor of a Dask client or of its `map`, which itself returns futures."""
    client = getattr(workers, "__self__", workers)
    return client.get_executor() if hasattr(client, "get_executor") else None


def _is_count(workers: Any) -> bool:
    return isinstance(workers, int | np.integer) and bool(workers > 1 or workers == -1)


def _would_fork(workers: Any) -> bool:
    """Whether this is a plain process pool that has yet to fork.

    A child forked from JAX's threads hangs when it calls JAX, so fresh processes stand in.
    """
    context = getattr(workers, "_mp_context", None)
    return (
        type(workers) is ProcessPoolExecutor
        and context is not None
        and context.get_start_method() == "fork"
        and not getattr(workers, "_processes", True)
        and getattr(workers, "_initializer", True) is None
    )
