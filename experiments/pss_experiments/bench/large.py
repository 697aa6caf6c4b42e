"""AdaptivePSS on thousands of variables: its calls beside L-BFGS-B's, and its time and memory."""

import json
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import AdaptivePSS, Problem, sweep

from .._tables import markdown
from .timing import Settings, duration, peak_memory, python, timed

_STRONGEST, _EFFORT = 3.0, 0.05  # the bound on a force, and its weight in the cost
_NEAR = 1.01


def large(settings: Settings) -> Iterator[str]:
    size, budget, sizes = (4, 60, []) if settings.quick else (1000, 120_000, [1000, 10_000])
    yield f"Calls to come within 1% of the least cost of a control problem of {size:,} variables."
    calls = _calls_to_solve(size, budget)
    yield markdown(["", "calls"], [[name, f"{count:,.0f}"] for name, count in calls.items()])
    rows = []
    for variables in sizes:
        seconds, peak = json.loads(python("-m", __name__, str(variables)))
        rows.append([f"{variables:,}", f"{peak / 1e9:.2f} GB", duration(seconds)])
    yield markdown(["variables", "peak memory", "time, once compiled"], rows)


def _tracking(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the positions of a damped spring for each unit force, and the path to follow."""
    t, dt = np.linspace(0, 10, size, retstep=True)
    lag = np.maximum(t[:, None] - t[None], 0)
    return dt * np.exp(-0.3 * lag) * np.sin(lag), np.sin(t) * np.sin(t / 3) + t / 10


def _calls_to_solve(size: int, budget: int) -> dict[str, float]:
    """Ours is the median of three runs. L-BFGS-B starts at the centre, and takes differences."""
    from scipy.optimize import lsq_linear, minimize

    response, path = _tracking(size)
    matrix, goal = np.vstack([response, _EFFORT * np.eye(size)]), np.r_[path, np.zeros(size)]
    target = _NEAR * 2 * lsq_linear(matrix, goal, (-_STRONGEST, _STRONGEST), tol=1e-12).cost

    def cost(forces: np.ndarray) -> float:
        return ((response @ forces - path) ** 2).sum() + _EFFORT**2 * (forces**2).sum()

    upper, values = np.full(size, _STRONGEST), []
    problem = Problem(cost, -upper, upper)
    runs = sweep(jax.random.key(0), problem, AdaptivePSS(budget), runs=3, target=target)

    def noted(forces: np.ndarray) -> float:
        values.append(cost(forces))
        return values[-1]

    def stop_at_target(_: np.ndarray) -> None:
        if min(values) <= target:
            raise StopIteration

    box, options = np.c_[-upper, upper], {"maxfun": budget}
    minimize(noted, 0 * upper, bounds=box, options=options, callback=stop_at_target)
    reached = np.flatnonzero(np.array(values) <= target)
    return {
        "AdaptivePSS": np.median(np.where(runs.fun <= target, runs.nfev, np.inf)),
        "L-BFGS-B": reached[0] + 1 if len(reached) else np.inf,
    }


if __name__ == "__main__":  # a process of its own, so that its peak memory is the run's
    import sys

    jax.config.update("jax_enable_x64", True)
    box = np.ones(int(sys.argv[1]))
    bowl = Problem(lambda x: jnp.sum((x - 0.3) ** 2), -box, box)
    times = [timed(lambda: sweep(jax.random.key(0), bowl, AdaptivePSS()))[0] for _ in range(2)]
    print(json.dumps([times[-1], peak_memory()]))
