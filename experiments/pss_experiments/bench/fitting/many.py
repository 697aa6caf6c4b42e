"""Many small global fits in one sweep, beside SciPy's differential evolution in a loop."""

import functools
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import AdaptivePSS, Problem, Result, sweep

from ..._tables import markdown
from ..timing import Settings, duration, peak_memory, python, race, timed

_TIMES = np.linspace(0, 4, 64)
# Amplitude, damping, angular frequency, phase and offset: the box, and where the truth lies.
_LOWER, _UPPER = np.array([[0, 0, 1, -np.pi, -2], [3, 2, 25, np.pi, 2]])
_TRUE_RANGE = [0.5, 0.1, 2, -np.pi, -1], [2, 1, 24, np.pi, 1]
_NOISE = 0.05
_BUDGET = 3000
_TOLERANCE = 1e-4


def _model(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _TIMES) * xp.cos(p[2] * _TIMES + p[3]) + p[4]


def _error(p: Any, curve: Any, xp: Any = jnp) -> Any:
    return xp.sum((_model(p, xp) - curve) ** 2, axis=-1)


def _data(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.uniform(*_TRUE_RANGE, (count, 5))
    return truth, _model(truth.T[..., None], np) + rng.normal(0, _NOISE, (count, len(_TIMES)))


def _fit(curves: np.ndarray, budget: int) -> Result:
    def problem(curve: jax.Array) -> Problem:
        return Problem(_error, _LOWER, _UPPER, args=(curve,))

    return sweep(jax.random.key(0), problem, AdaptivePSS(budget), over=curves).best()


def _least_squares(truth: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Find each curve's least error by Gauss-Newton steps from the truth."""
    p = truth.T[..., None]
    for _ in range(20):
        # A complex step gives each derivative exactly.
        nudged = (p + 1e-20j * unit[:, None, None] for unit in np.eye(5))
        jacobian = np.stack([_model(q, np).imag * 1e20 for q in nudged], axis=-1)
        gradient = jacobian.mT @ (curves - _model(p, np))[..., None]
        p = p + np.linalg.solve(jacobian.mT @ jacobian, gradient).transpose(1, 0, 2)
    return _error(p, curves, np)


def _scipy(curves: np.ndarray, vectorised: bool) -> list[float]:
    from scipy.optimize import differential_evolution

    def by_columns(p: np.ndarray, curve: np.ndarray, xp: Any) -> np.ndarray:
        return _error(p[..., None], curve, xp)

    options = {"vectorized": True, "updating": "deferred"} if vectorised else {}
    solve = functools.partial(differential_evolution, rng=0, **options)
    box = np.column_stack([_LOWER, _UPPER])
    return [solve(by_columns if vectorised else _error, box, (y, np)).fun for y in curves]


def fits(settings: Settings) -> Iterator[str]:
    count, few, budget = (4, 1, 60) if settings.quick else (10_000, 30, _BUDGET)
    truth, curves = _data(count)
    contenders: dict[str, Callable[[], Any]] = {
        "SciPy DE": lambda: _scipy(curves[:few], vectorised=False),
        "SciPy DE, vectorised": lambda: _scipy(curves[:few], vectorised=True),
        f"sweep, AdaptivePSS({budget})": lambda: _fit(curves, budget).fun,
    }
    timings = race(contenders, 1 if settings.quick else 3)
    least = _least_squares(truth, curves)
    each = {name: timing.warm / len(timing.output) for name, timing in timings.items()}
    rows = []
    for name, (cold, _, found) in timings.items():
        solved = np.mean(np.asarray(found) <= least[: len(found)] * (1 + _TOLERANCE))
        speed_up = f"{each['SciPy DE'] / each[name]:.3g}×"
        rows.append([name, f"{len(found):,}", f"{solved:.2%}", duration(each[name]), speed_up])
        rows[-1].append(duration(cold))
    yield f"Damped cosines of {len(_TIMES)} points. Solved: within {_TOLERANCE} of least squares."
    yield markdown(["", "curves", "solved", "per fit, warm", "speed-up", "cold"], rows)
    if settings.quick:
        return
    rows = []
    for size in count, 10 * count:
        seconds, peak = json.loads(python("-m", __name__, str(size)))
        rows.append([f"{size:,}", duration(seconds), f"{peak / 1e9:.2f} GB"])
    yield markdown(["curves, in a fresh process", "with compiling", "peak memory"], rows)


if __name__ == "__main__":  # a process of its own, so that its peak memory is the sweep's
    import sys

    jax.config.update("jax_enable_x64", True)
    many = _data(int(sys.argv[1]))[1]
    print(json.dumps([timed(lambda: _fit(many, _BUDGET))[0], peak_memory()]))
