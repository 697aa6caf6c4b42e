"""Refuse, before any work, a request that cannot fit in memory."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.hardware import device_memory, host_memory
from .job import Job

_COPIES = 2  # results exist twice while they are gathered, and so do candidates


def variables(job: Job) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(job.problem.lower))


def recorded_numbers(job: Job) -> dict[str, int]:
    """Count what one run records, under the advice that would drop it."""
    method, record = job.method, job.record
    size, generations = variables(job), method.iterations + 1
    return {
        "leave out Record(populations=True)": record.populations * method.evaluations * (size + 1),
        "leave out Record(regions=True)": record.regions * generations * 2 * size,
        "pass record=Record(history=False)": record.history * generations,
    }


def require_memory(job: Job, runs: int, at_once: int = 1, devices: Sequence[Any] = ()) -> None:
    """Check the results of all runs, and the candidates of those that a device holds at once."""
    size = variables(job)
    per_run = recorded_numbers(job) | {"ask for fewer runs": size + 4}
    numbers = {advice: runs * count for advice, count in per_run.items()}
    smaller = "use a smaller population" + " or chunk" * (at_once > 1)
    numbers[smaller] = at_once * job.method.population * size
    needed = _COPIES * sum(numbers.values()) * jnp.result_type(float).itemsize
    limits = {"this machine": host_memory()}
    limits |= {str(device): device_memory(device) for device in devices or jax.local_devices()[:1]}
    place = min(limits, key=limits.__getitem__)
    if needed > limits[place]:
        advice = max(numbers, key=numbers.__getitem__)
        fewer = ", or ask for fewer runs" if runs > 1 and "runs" not in advice else ""
        raise ValueError(
            f"{runs:,} run{'s' * (runs > 1)} would need {needed / 1e9:,.1f} GB of memory, and"
            f" {place} has {limits[place] / 1e9:,.1f} GB: {advice}{fewer}"
        )
