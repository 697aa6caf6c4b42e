"""Each constraint's own value: inequalities g ≤ 0 first, and then equalities h = 0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .ranges import Range, Ranges


class Counts(NamedTuple):
    inequalities: int
    equalities: int


def constraint_values(problem: Any, x: Any) -> tuple[Array, Array]:
    """Evaluate the inequalities and the equalities at one point, as two flat arrays."""
    inequalities, equalities = (
        jnp.asarray([] if function is None else _flat(function, x, *problem.args), float)
        for function in (problem.constraints, problem.equalities)
    )
    return inequalities, equalities


def as_ranges(problem: Any) -> Ranges:
    if isinstance(problem.constraints, Ranges):
        return problem.constraints
    zero, no = np.zeros(1), np.zeros(1, bool)
    return Ranges(
        Range(functools.partial(_flat, function), problem.args, low, zero, no)
        for function, low in ((problem.constraints, zero - np.inf), (problem.equalities, zero))
        if function is not None
    )


def _flat(function: Callable[..., Any], *arguments: Any) -> Any:
    leaves = jax.tree.leaves(function(*arguments))
    xp = jnp if any(isinstance(leaf, Array) for leaf in leaves) else np
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    if any(part.dtype == bool for part in parts):
        raise TypeError("constraints must give numbers that are ≤ 0 where feasible, not booleans")
    return xp.concatenate([xp.zeros(0), *(part.astype(float) for part in parts)])


def count_constraints(problem: Any, x: Any) -> Counts | None:
    """Count the constraints by tracing them at a point like `x`, or give None if that fails."""
    try:
        inequalities, equalities = jax.eval_shape(lambda x: constraint_values(problem, x), x)
    except Exception:  # code for ask and tell need not be JAX; a real fault shows when it is called
        return None
    return Counts(inequalities.size, equalities.size)


class Limits(NamedTuple):
    """The interval in which each constraint's value must lie."""

    low: Array
    high: Array

    @classmethod
    def of(cls, counts: Counts, tolerance: Array) -> "Limits":
        equality = np.arange(sum(counts)) >= counts.inequalities
        return cls(jnp.where(equality, -tolerance, -jnp.inf), jnp.where(equality, tolerance, 0))

    def excess(self, values: Array) -> Array:
        """Give the amount by which each value lies outside its interval, or 0."""
        low, high = (jnp.broadcast_to(limit.astype(values.dtype), values.shape) for limit in self)
        return jnp.where(values < low, low - values, jnp.maximum(values - high, 0))

    def stand_in(self, violations: Array) -> Array:
        """Make up values for rows of which only the sum is known: the first constraint has it."""
        first = np.arange(len(self.high)) == 0
        broken = (violations > 0)[:, None] & first[None]
        return jnp.where(broken, violations[:, None] + self.high[None], 0)
