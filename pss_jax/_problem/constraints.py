"""Each constraint's own value: inequalities g ≤ 0 first, and then equalities h = 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.key_order import in_order
from .outputs import read_constraint


class Counts(NamedTuple):
    inequalities: int
    equalities: int


def constraint_values(problem: Any, x: Any) -> tuple[Array, Array]:
    """Evaluate the inequalities and the equalities at one point, as two flat arrays."""
    x = in_order(problem.key_order, x)
    inequalities, equalities = (
        read_constraint(jax.tree.leaves(None if f is None else f(x, *problem.args)), jnp)
        for f in (problem.constraints, problem.equalities)
    )
    return inequalities, equalities


def count_constraints(problem: Any, x: Any) -> Counts | None:
    """Count the constraints by tracing them at a point like `x`, or give None if that fails."""
    if problem.constraints is None and problem.equalities is None:
        return None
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
        tolerance = jnp.pad(
            jnp.broadcast_to(tolerance, counts.equalities), (counts.inequalities, 0)
        )
        return cls(jnp.where(equality, -tolerance, -jnp.inf), tolerance)

    def excess(self, values: Array) -> Array:
        """Give the amount by which each value lies outside its interval, or 0."""
        low, high = (jnp.broadcast_to(limit.astype(values.dtype), values.shape) for limit in self)
        return jnp.where(values < low, low - values, jnp.maximum(values - high, 0))

    def stand_in(self, violations: Array) -> Array:
        """Make up values for rows of which only the sum is known: the first constraint has it."""
        first = np.arange(len(self.high)) == 0
        broken = (violations > 0)[:, None] & first[None]
        return jnp.where(broken, violations[:, None] + self.high[None], 0)
