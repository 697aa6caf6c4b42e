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
        tolerance = jnp.finfo(x.dtype).eps ** 0.6 * abs(value) + 10 * noise
        return cls(x, value.astype(float), tolerance.astype(float))

    def holds(self, best: Points, box: Box) -> Array:
        """Say whether the best point is this one, but for the last digits of its value or place."""
        value, lengths = best.feasible_value, box.lengths(box.decode(best.x))
        moved = abs(box.decode(best.x) - box.decode(self.x))
        near = jnp.all(moved <= jnp.finfo(box.dtype).eps ** 0.75 * lengths)
        return ((abs(value - self.value) <= self.tolerance) | near) & jnp.isfinite(
            value + self.value
        )
