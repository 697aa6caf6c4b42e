"""Optuna's distributions as a box, and back."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array
from optuna.distributions import CategoricalDistribution, IntDistribution

from .._problem.problem import Problem

_MOST_STEPS = 2**50  # from zero; float64 cannot hold a finer grid
_OFF_GRID = 1e-9  # of a step; Optuna forgives ten times this


def box(distributions: Iterable[Any], constraints: int = 0) -> Problem:
    """Make a variable of each distribution. A category's is its index."""
    low, high, step, log = zip(*map(_variable, distributions), strict=True)
    rules = _placeholder(constraints) if constraints else None
    # AdaptivePSS spends draws on grids wherever there may be one.
    steps, logs = ([*given] if any(given) else None for given in (step, log))
    return Problem(None, [*low], [*high], step=steps, log=logs, constraints=rules)


def to_optuna(allowed: Any, value: float) -> Any:
    """Turn a variable's value into a parameter that Optuna accepts, whatever the rounding."""
    if isinstance(allowed, CategoricalDistribution):
        return allowed.choices[round(value)]
    if allowed.step is not None:
        is_whole = isinstance(allowed, IntDistribution)
        steps = ((round(value) if is_whole else value) - allowed.low) / allowed.step
        if is_whole or abs(steps - round(steps)) > _OFF_GRID:
            value = allowed.low + round(steps) * allowed.step
    return min(max(value, allowed.low), allowed.high)


def _variable(allowed: Any) -> tuple[float, float, float, bool]:
    if isinstance(allowed, CategoricalDistribution):
        return 0, len(allowed.choices) - 1, 1, False
    low, high, step = float(allowed.low), float(allowed.high), allowed.step or 0
    return low, high, step if max(abs(low), abs(high)) <= step * _MOST_STEPS else 0, allowed.log


@functools.cache  # a new function would compile anew
def _placeholder(count: int) -> Callable[[Array], Array]:
    """Stand in for constraints whose values come with the trials."""
    return lambda x: jnp.zeros(count)
