"""Tell whether a problem of the user's still computes what it did when a cell was run."""

import contextlib
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax.extend import Space

from .._solving import Loaded

if TYPE_CHECKING:
    from .store import Runs

_POINTS = 3  # of the runs' answers, and as many from the box
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over the unit interval


def repeatable(loaded: Loaded, answers: np.ndarray) -> np.ndarray:
    """Give rows of a point, its value and its constraints, with NaN where two calls differ."""
    first, second = _evaluated(loaded, answers), _evaluated(loaded, answers)
    return np.where(first == second, first, np.nan)


def still_hold(loaded: Loaded, runs: "Runs") -> bool:
    then, problem = runs.samples, loaded.problem
    if then is None:  # an earlier release kept only the answers, and no names for their columns
        if problem.stochastic or not isinstance(problem.lower, np.ndarray):
            return True
        then = np.column_stack([runs.x, np.where(runs.success, runs.fun, np.nan)])[:_POINTS]
    if runs.x.shape[1] != Space.of(problem).size:
        return False
    now = repeatable(loaded, runs.x)
    now = now[: len(then), : then.shape[1]] if runs.samples is None else now
    if now.shape != then.shape:
        return False
    # Another machine rounds otherwise, in proportion to the terms of a value that may be near 0.
    typical = np.median(np.nan_to_num(abs(then), posinf=0), axis=0)
    typical[runs.x.shape[1]] += np.median(np.nan_to_num(abs(runs.history[:, 0]), posinf=0))
    rounding = np.finfo(runs.fun.dtype).eps ** 0.5 / 10
    is_noise = np.isnan(then) | np.isnan(now)
    return bool(np.all(np.isclose(now, then, rounding, rounding * typical) | is_noise))


def _evaluated(loaded: Loaded, answers: np.ndarray) -> np.ndarray:
    problem, space = loaded.problem, Space.of(loaded.problem)
    shares = (np.arange(1, _POINTS * space.size + 1) * _GOLDEN % 1).reshape(_POINTS, -1)
    spread = jax.vmap(space.decode)(space.place(jnp.asarray(shares, space.dtype)))
    rules = [rule for rule in (problem.constraints, problem.equalities) if rule is not None]
    functions: list[Any] = [lambda x: problem(x, jax.random.key(0))]
    functions += [lambda x, rule=rule: rule(x, *problem.args) for rule in rules]

    def total(function: Any, row: np.ndarray) -> float:
        with contextlib.suppress(Exception):  # as a simulator may raise at an infeasible point
            output = function(space.unravel(jnp.array(row) if loaded.compiles else row.copy()))
            found = float(sum(np.sum(leaf) for leaf in jax.tree.leaves(output)))
            return np.inf if np.isnan(found) else found
        return np.inf

    rows = np.vstack([answers[:_POINTS], spread]).astype(space.dtype)
    return np.hstack([rows, [[total(function, row) for function in functions] for row in rows]])
