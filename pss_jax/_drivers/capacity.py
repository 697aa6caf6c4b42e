"""Refuse, before any work, a request that cannot fit in memory."""

import contextlib
import functools
import math
import os
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.method import Method
from .._problem.problem import Problem
from .result import Record

_COPIES = 2  # results exist twice while they are gathered, and so do candidates


def variables(problem: Problem) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(problem.lower))


def recorded_numbers(problem: Problem, method: Method, record: Record) -> dict[str, int]:
    """Count what one run records, under the advice that would drop it."""
    size, generations = variables(problem), method.iterations + 1
    return {
        "leave out Record(populations=True)": record.populations * method.evaluations * (size + 1),
        "leave out Record(regions=True)": record.regions * generations * 2 * size,
        "pass record=Record(history=False)": record.history * generations,
    }


def require_memory(problem: Problem, method: Method, record: Record, runs: int) -> None:
    size = variables(problem)
    per_run = recorded_numbers(problem, method, record) | {"ask for fewer runs": size + 4}
    numbers = {advice: runs * count for advice, count in per_run.items()}
    numbers["use a smaller population"] = method.population * size
    needed = _COPIES * sum(numbers.values()) * jnp.result_type(float).itemsize
    if needed > _installed():
        advice = max(numbers, key=numbers.__getitem__)
        fewer = ", or ask for fewer runs" if runs > 1 and "runs" not in advice else ""
        raise ValueError(
            f"{runs:,} run{'s' * (runs > 1)} would need {needed / 1e9:,.1f} GB of memory, and this"
            f" machine has {_installed() / 1e9:,.1f} GB: {advice}{fewer}"
        )


@functools.cache
def _installed() -> float:
    """Find the memory of the machine, or of the container if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
