"""Many small global fits in one sweep, beside SciPy in a loop and a multistart in JAX."""

import functools
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import AdaptivePSS, Problem, Result, sweep
from pss_jax.extend import with_fast_math

from ..._tables import markdown
from ..timing import Settings, duration, peak_memory, python, race, timed

_TIMES = np.linspace(0, 4, 64)
# Amplitude, damping, angular frequency, phase and offset: the box, and where the truth lies.
_LOWER, _UPPER = np.array([[0, 0, 1, -np.pi, -2], [3, 2, 25, np.pi, 2]])
_TRUE_RANGE = [0.5, 0.1, 2, -np.pi, -1], [2, 1, 24, np.pi, 1]
_NOISE = 0.05
_METHOD = AdaptivePSS(720)
_STARTS, _STEPS = 32, 20  # of the multistarts
_TOLERANCE = 1e-4


def _model(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _TIMES) * xp.cos(p[2] * _TIMES + p[3]) + p[4]


def _residuals(p: Any, curve: Any, xp: Any = jnp) -> Any:
    return _model(p, xp) - curve


def _error(p: Any, curve: Any, xp: Any = jnp) -> Any:
    return xp.sum(_residuals(p, curve, xp) ** 2, axis=-1)


def noisy_curves(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.uniform(*_TRUE_RANGE, (count, 5))
    return truth, _model(truth.T[..., None], np) + rng.normal(0, _NOISE, (count, len(_TIMES)))


def fit_all(curves: np.ndarray, method: AdaptivePSS, as_residuals: bool = True) -> Result:
    def problem(curve: jax.Array) -> Problem:
        function = _residuals if as_residuals else _error
        return Problem(function, _LOWER, _UPPER, args=(curve,), least_squares=as_residuals)

    return sweep(jax.random.key(0), problem, method, over=curves).best()


@functools.partial(jax.jit, static_argnames=["starts", "at_once"])
def multistart(curves: jax.Array, starts: int, at_once: int = 16) -> jax.Array:
    """Levenberg-Marquardt with exact Jacobians and our fast maths, clipped to the box."""
    residuals, width = with_fast_math(_residuals), _UPPER - _LOWER

    def descend(start: jax.Array, curve: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            p, damping, value = carry
            jacobian = jax.jacfwd(residuals)(p, curve) * width[None]
            matrix = jacobian.T @ jacobian + damping * jnp.eye(len(p))
            move = _solve(matrix, -jacobian.T @ residuals(p, curve))
            trial = jnp.clip(p + width * move, _LOWER, _UPPER)
            better = (new := jnp.sum(residuals(trial, curve) ** 2)) < value
            damping *= jnp.where(better, 0.25, 4)
            return (jnp.where(better, trial, p), damping, jnp.fmin(new, value)), None

        return jax.lax.scan(step, (start, 10.0, _error(start, curve)), length=_STEPS)[0][2]

    points = _LOWER[None] + width[None] * jax.random.uniform(jax.random.key(0), (starts, 5))
    best = lambda curve: jnp.min(jax.vmap(descend, (0, None))(points, curve))  # noqa: E731
    return jax.lax.map(best, curves, batch_size=at_once)


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Eliminate by hand, which for five unknowns is quicker than batched LAPACK."""
    rows = jnp.column_stack([matrix, vector])
    for k in range(len(vector)):
        pivot = rows[k] / rows[k, k]
        rows = (rows - jnp.outer(rows[:, k], pivot)).at[k].set(pivot)
    return rows[:, -1]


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


def _scipy_evolution(curves: np.ndarray) -> list[float]:
    from scipy.optimize import differential_evolution

    def by_columns(p: np.ndarray, curve: np.ndarray) -> np.ndarray:
        return _error(p[..., None], curve, np)

    solve = functools.partial(differential_evolution, rng=0, vectorized=True, updating="deferred")
    return [solve(by_columns, np.column_stack([_LOWER, _UPPER]), (y,)).fun for y in curves]


def _scipy_multistart(curves: np.ndarray, starts: int) -> list[float]:
    """MINPACK's Levenberg-Marquardt, SciPy's quickest, which ignores the bounds."""
    from scipy.optimize import leastsq

    points = np.random.default_rng(0).uniform(_LOWER, _UPPER, (starts, 5))
    solve = functools.partial(leastsq, _residuals, maxfev=6 * _STEPS, full_output=True)
    with np.errstate(all="ignore"):
        return [np.nanmin([_error(solve(p, (y, np))[0], y, np) for p in points]) for y in curves]


def fits(settings: Settings) -> Iterator[str]:
    count, few, starts = (4, 1, 2) if settings.quick else (2000, 20, _STARTS)
    method, on_sums = [AdaptivePSS(60)] * 2 if settings.quick else (_METHOD, AdaptivePSS(3000))
    truth, curves = noisy_curves(count)
    contenders: dict[str, Callable[[], Any]] = {
        "SciPy DE, vectorised": lambda: _scipy_evolution(curves[:few]),
        f"SciPy leastsq, {starts // 2} starts": lambda: _scipy_multistart(
            curves[:few], starts // 2
        ),
        f"JAX LM, {starts // 2} starts": lambda: multistart(curves, starts // 2),
        f"JAX LM, {starts} starts": lambda: multistart(curves, starts),
        f"sweep, sums, {on_sums.max_evals} calls": lambda: fit_all(curves, on_sums, False).fun,
        f"sweep, residuals, {method.max_evals} calls": lambda: fit_all(curves, method).fun,
    }
    timings = race(contenders, 1 if settings.quick else 3)
    least = _least_squares(truth, curves)
    each = {name: timing.warm / len(timing.output) for name, timing in timings.items()}
    rows = []
    for name, (cold, _, found) in timings.items():
        solved = np.mean(np.asarray(found) <= least[: len(found)] * (1 + _TOLERANCE))
        speed_up = f"{each['SciPy DE, vectorised'] / each[name]:.3g}×"
        rows.append([name, f"{len(found):,}", f"{solved:.2%}", duration(each[name]), speed_up])
        rows[-1].append(duration(cold))
    yield f"Damped cosines of {len(_TIMES)} points. Solved: within {_TOLERANCE} of least squares."
    yield markdown(["", "curves", "solved", "per fit, warm", "speed-up", "cold"], rows)
    if settings.quick:
        return
    seconds, peak = json.loads(python("-m", __name__, str(count)))
    yield f"In a fresh process, with compiling: {duration(seconds)} and {peak / 1e9:.2f} GB."


if __name__ == "__main__":  # a process of its own, so that its peak memory is the sweep's
    import sys

    jax.config.update("jax_enable_x64", True)
    many = noisy_curves(int(sys.argv[1]))[1]
    print(json.dumps([timed(lambda: fit_all(many, _METHOD))[0], peak_memory()]))
