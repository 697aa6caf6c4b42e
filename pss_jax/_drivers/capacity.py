"""Refuse, before any work, a request that cannot fit in memory."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._backend.hardware import device_memory, require_bytes
from .._methods.adaptive.method import AdaptivePSS
from .._methods.method import Method
from .._problem.problem import Problem, size_of
from .job import Job
from .result import Record
from .stopping import StopRules

_COPIES = 2  # results exist twice while they are gathered
_STEPPING = 1.5  # outside one compiled loop, the old state outlives the making of the new
_OUTCOME_BYTES = 500  # of the Python objects for one real call


def recorded_numbers(job: Job) -> dict[str, int]:
    """Count what one run records, under the advice that would drop it."""
    method, record = job.method, job.record
    size, generations = size_of(job.problem), method.iterations + 1
    return {
        "leave out Record(populations=True)": record.populations * method.evaluations * (size + 1),
        "leave out Record(regions=True)": record.regions * generations * 2 * size,
        "pass record=Record(history=False)": record.history * generations,
    }


def check_memory(
    problem: Problem, method: Method, runs: int = 1, record: Record = Record()
) -> None:
    """Raise a ValueError that says what to lower, if a search cannot fit in memory.

    `pss_run`, `sweep` and `minimize` make this check themselves.

    Args:
        problem, method: those of the search.
        runs: how many are done, one after another, with their results kept.
        record: what is kept of each generation.
    """
    require_memory(Job.checked(problem, method, None, StopRules(None, None, None), record), runs)


def require_memory(job: Job, runs: int, at_once: int = 1, devices: Sequence[Any] = ()) -> None:
    """Check the results of all runs, and the searches that a device holds at once."""
    size, itemsize = size_of(job.problem), jnp.result_type(float).itemsize
    per_run = recorded_numbers(job) | {"ask for fewer runs": size + 4}
    needs = {advice: float(_COPIES * runs * count * itemsize) for advice, count in per_run.items()}
    smaller = _smaller_search(job.method, size) + ", or a smaller chunk" * (at_once > 1)
    needs[smaller] = at_once * _search_numbers(job.method, size) * itemsize
    _require(needs, runs, devices)


def require_memory_on_host(size: int, method: Method, records: bool) -> None:
    """Check one run of `minimize`, and the record of all its evaluations if it `records`."""
    each = _OUTCOME_BYTES + 8 * size
    search = _STEPPING * 8 * _search_numbers(method, size) + method.population * each
    record = records * _COPIES * method.evaluations * each
    advice = "lower max_evals, or leave out record_evaluations"
    _require({_smaller_search(method, size): search, advice: record}, 1, ())


def _search_numbers(method: Method, size: int) -> int:
    """Count a search's state and temporaries. The factors are fitted to XLA's memory analysis."""
    parts = jax.tree.leaves(method, lambda node: isinstance(node, AdaptivePSS))
    adaptive = sum(isinstance(part, AdaptivePSS) for part in parts)
    rows = 4 * method.population + 170 * adaptive if adaptive else 2 * method.population
    return rows * (size + 2)


def _smaller_search(method: Method, size: int) -> str:
    population = "batch" if isinstance(method, AdaptivePSS) else "population"
    return f"use a smaller {population} than {method.population:,} or fewer variables than {size:,}"


def _require(needs: dict[str, float], runs: int, devices: Sequence[Any]) -> None:
    devices = devices or jax.local_devices()[:1]
    require_bytes(needs, runs, [(str(device), device_memory(device)) for device in devices])
