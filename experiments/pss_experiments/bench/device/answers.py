"""Check the device's answers against the CPU's, and both against the truth."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pss_jax import PSS, AdaptivePSS, Problem, Record, Result, pss_run, sweep

from ..typed import typed_problem
from .rows import Parts, Row

_RUNS = 128
_METHOD = AdaptivePSS(3000)
_LEAST_ALIKE = 0.98  # of the runs; in the others, rounding may have broken a tie another way
_MOST_APART = 0.1  # between the shares solved, since rounding sends some runs another way
_LEAST_SOLVED = 0.8


def checks(quick: bool) -> Parts:
    problems = {
        "a constraint and integers": _constrained_integers,
        "a fit and its errors": _fit,
        "a derivative of the answer": _derivative,
    }
    each: Parts = {"PSS draws the CPU's points": _same_points}
    each |= {name: functools.partial(_same_share, solved) for name, solved in problems.items()}
    each["only= repeats runs"] = _repeats
    return {
        f"{name}, {precision}": functools.partial(_in_precision, precision, check)
        for precision in (["float32"] if quick else ["float32", "float64"])
        for name, check in each.items()
    }


def _in_precision(precision: str, check: Callable[[], Row]) -> Row:
    with jax.enable_x64(precision == "float64"):
        return check()


def _here_and_on_cpu(work: Callable[[], Any]) -> tuple[Any, Any]:
    here = np.asarray(work())
    with jax.default_device("cpu"):
        return here, np.asarray(work())


def _same_points() -> Row:
    problem, record = typed_problem("sphere", 30), Record(populations=True)

    def points() -> Array:
        return sweep(jax.random.key(0), problem, PSS(30, 5), runs=_RUNS, record=record).populations

    here, cpu = _here_and_on_cpu(points)
    rounding = 16 * np.finfo(cpu.dtype).eps * problem.upper.max()
    alike = np.mean(np.all(abs(here - cpu) <= rounding, axis=(1, 2, 3)))
    return Row(f"in {alike:.0%} of {_RUNS} runs, to rounding", bool(alike >= _LEAST_ALIKE))


def _same_share(solved: Callable[[], Any]) -> Row:
    here, cpu = map(np.mean, _here_and_on_cpu(solved))
    right = here >= _LEAST_SOLVED and abs(here - cpu) <= _MOST_APART
    return Row(f"{here:.0%} solved, and {cpu:.0%} on the CPU", bool(right))


def _repeats() -> Row:
    chosen = [_RUNS - 1, 17]
    whole, some = _mixed_sweep(), _mixed_sweep(only=chosen)
    pairs = zip(jax.tree.leaves(whole), jax.tree.leaves(some), strict=True)
    same = all(np.asarray(a)[chosen].tobytes() == np.asarray(b).tobytes() for a, b in pairs)
    return Row("to the last bit" if same else "with other bits", same)


def _mixed_sweep(**options: Any) -> Result:
    problem = Problem(
        lambda x: jnp.sum((x - np.array([1.2, -2.3, 0, 0])) ** 2),
        [-5] * 4,
        [5] * 4,
        step=[1, 1, 0, 0],
        constraints=lambda x: 2 - x[2] - x[3],
    )
    return sweep(jax.random.key(0), problem, _METHOD, runs=_RUNS, **options)


def _constrained_integers() -> Any:
    result = _mixed_sweep()
    return result.success & np.all(abs(np.asarray(result.x) - [1, -2, 1, 1]) < 0.02, axis=1)


def _fit() -> Any:
    """Fit a parabola, for which linear algebra gives the answer and its errors."""
    design = np.vander(np.linspace(-1, 1, 40), 3)
    data = design @ [1, -2, 0.5] + np.random.default_rng(0).normal(0, 0.1, len(design))
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (len(data) - len(best)))
    problem = Problem(lambda p: design @ p - data, [-5] * 3, [5] * 3, least_squares=True)
    result = sweep(jax.random.key(0), problem, _METHOD, runs=_RUNS)
    misses = np.hstack([np.asarray(result.x) - best, np.asarray(result.x_error) - errors])
    return np.all(abs(misses) < 0.02 * np.tile(errors, 2), axis=1)


@jax.jit
@jax.vmap
@jax.grad
def _slope_of_optimum(c: Array, key: Array) -> Array:
    """exp(x) - cx is least at log(c), whose slope is 1/c."""
    return pss_run(key, Problem(lambda x: jnp.exp(x) - c * x, -3, 3), _METHOD).x


def _derivative() -> Any:
    c = np.linspace(0.5, 4, _RUNS)
    slopes = _slope_of_optimum(c, jax.random.split(jax.random.key(0), _RUNS))
    return abs(np.asarray(slopes) * c - 1) < 0.01
