"""Where a local search has finished at the best point, which is what `locally_optimal` asks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.points import Points
from ..._problem.space import Space
from .box import Box


class Finish(NamedTuple):
    x: Array
    value: Array
    tolerance: Array  # of the value

    @classmethod
    def blank(cls, space: Space) -> "Finish":
        return cls.at(space.lower, jnp.full((), jnp.nan, float), 0)

    @classmethod
    def at(cls, x: Array, value: Array, noise: Any) -> "Finish":
        """Noise that was measured in far too long a unit may be of any size, so it is capped."""
        share = jnp.finfo(x.dtype).eps ** 0.6
        tolerance = share * abs(value) + jnp.minimum(10 * noise, abs(value) / 1000)
        return cls(x, value.astype(float), tolerance.astype(float))

    def holds(self, best: Points, box: Box) -> Array:
        """Say whether the best point is this one, but for the last digits of its value or place."""
        value, x = best.feasible_value, box.decode(best.x)
        last_digits = jnp.finfo(box.dtype).eps ** 0.75 * plausible(box.lengths(x), x)
        near = jnp.all(abs(x - box.decode(self.x)) <= last_digits)
        level = abs(value - self.value) <= self.tolerance
        return (level | near) & jnp.isfinite(value + self.value)


def plausible(lengths: Array, x: Array) -> Array:
    """Shorten the sides of a box that may be far too wide to say what is near `x`."""
    return jnp.minimum(lengths, 100 * jnp.maximum(abs(x), 1))
