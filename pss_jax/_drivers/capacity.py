"""Refuse, before any work, a request that cannot fit in memory."""

from typing import Any

import jax.numpy as jnp

from .._backend.compile import SMALLER_SEARCH, Memory
from .._backend.hardware import device_for, require_bytes
from .._methods.method import Method
from .._problem.problem import Problem, size_of
from .job import Job
from .result import Record
from .stopping import StopRules

_COPIES = 2  # results exist twice while they are gathered, or put in order
_OUTCOME_BYTES = 500  # of the Python objects for one real call
_FEWER_RUNS = "ask for fewer runs"


def check_memory(
    problem: Problem, method: Method, runs: int = 1, record: Record = Record()
) -> None:
    """Raise a ValueError that says what to lower, if the results of runs cannot fit in memory.

    `pss_run` and `sweep` make this check themselves, and also check the program that they compile.

    Args:
        problem, method: those of the search.
        runs: how many are done, one after another, with their results kept.
        record: what is kept of each generation.
    """
    job = Job.checked(problem, method, None, StopRules(None, None, None), record)
    require_room_for_results(job, runs, device_for(()))


def require_room_for_results(job: Job, runs: int, device: Any) -> None:
    """Check what is known without compiling. Results pass through the host to the device."""
    method, record = job.method, job.record
    size, generations = size_of(job.problem), method.iterations + 1
    numbers = {
        "leave out Record(populations=True)": record.populations * method.evaluations * (size + 1),
        "leave out Record(regions=True)": record.regions * generations * 2 * size,
        "pass record=Record(history=False)": record.history * generations,
        _FEWER_RUNS if runs > 1 else SMALLER_SEARCH: size + 4,
    }
    each = _COPIES * runs * jnp.result_type(float).itemsize
    for place in None, device:
        require_bytes({advice: each * count for advice, count in numbers.items()}, runs, place)


def require_room_for_sweep(chunk: Memory, size: int, runs: int, device: Any) -> None:
    """Check the program for a chunk of `size` runs, and all that so many runs give back."""
    require_bytes({SMALLER_SEARCH: sum(chunk)}, device=device)
    for place in None, device:
        require_bytes({_FEWER_RUNS: _COPIES * runs * chunk.results / size}, runs, place)


def require_memory_on_host(size: int, method: Method, records: bool) -> None:
    """Check one batch of `minimize`, and the record of all its evaluations if it `records`."""
    each, rows = _OUTCOME_BYTES + 8 * size, method.population
    smaller = f"use a smaller population or batch than {rows:,} or fewer variables than {size:,}"
    shorter = "lower max_evals, or leave out record_evaluations"
    require_bytes({smaller: rows * each, shorter: records * _COPIES * method.evaluations * each})
