"""Whether the function is a sum with a term for each variable, as in differential grouping.

A batch ends in some mixtures of two points, and then in those points. Each mixture has one group of
variables from the second point and the rest from the first. For such a sum, the mixtures' changes
in value add up to the change between the two points.
"""

import jax.numpy as jnp
from jax import Array, lax


def with_mixtures(x: Array) -> Array:
    population, n = x.shape
    groups = _groups(population, n)
    group = lax.iota(jnp.int32, population)[:, None] - (population - 2 - groups)
    mixtures = jnp.where((lax.iota(jnp.int32, n) % groups)[None] == group, x[-1:], x[-2:-1])
    return jnp.where((group >= 0) & (group < groups), mixtures, x)


def is_separable(values: Array, variables: int) -> Array:
    """Say whether the changes add up to within rounding, and are far larger than that."""
    values = values[-2 - _groups(len(values), variables) :]
    changes, whole_change = values[:-2] - values[-2], values[-1] - values[-2]
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.sum(abs(values))
    adds_up = abs(jnp.sum(changes) - whole_change) <= rounding
    return adds_up & (jnp.sum(abs(changes)) > 100 * rounding)


def _groups(population: int, variables: int) -> int:
    """Take no more than a quarter of a large batch from the filling of the box."""
    return min(variables, max(population // 4, 2))
