"""A logarithmic view of the variables whose bounds span orders of magnitude.

It maps the box onto itself, so a stage searches it like any other. Each restart picks a view.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.transforms import when
from ..._problem.points import Points
from ..._problem.space import Space
from .linalg import divide
from .tuning import Tuning

_WIDE = 1e3


class Magnitudes(NamedTuple):
    wide: Array  # marks the variables to which the view applies
    knee: Array  # below this magnitude the view is linear, so that it can cross 0
    low: Array  # the logarithm at the lower bound
    slope: Array  # its growth for each unit of the box

    @classmethod
    def of(cls, space: Space, tuning: Tuning) -> "Magnitudes":
        ends = abs(space.lower), abs(space.upper)
        nearest, furthest = jnp.minimum(*ends), jnp.maximum(*ends)
        crosses = (space.lower < 0) & (space.upper > 0)
        # In a modest box round 0, trying small magnitudes would be a mere pull to the centre.
        wide = (
            jnp.where(crosses, furthest >= _WIDE, furthest >= _WIDE * nearest)
            & (furthest > 0)
            & (tuning.logarithmic > 0)
        )
        if space.step is not None:
            wide &= space.step == 0
        if space.log is not None:
            wide &= ~space.log
        knee = jnp.where(crosses | (nearest == 0), jnp.minimum(1e-6 * furthest, 1e-2), nearest)
        knee = jnp.where(wide, jnp.maximum(knee, 1e-30 * furthest), 1)
        low, high = _logarithm(space.lower, knee), _logarithm(space.upper, knee)
        return cls(wide, knee, low, jnp.where(wide, (high - low) / space.width, 1))

    def to_linear(self, rows: Array, logarithmic: Array, space: Space) -> Array:
        """Convert the entries that `logarithmic` marks."""

        def convert(rows: Array) -> Array:
            logarithm = self.low[None] + (rows - space.lower[None]) * self.slope[None]
            x = jnp.sign(logarithm) * self.knee[None] * (jnp.exp(abs(logarithm)) - 1)
            inside = (rows > space.lower[None]) & (rows < space.upper[None])  # walls stay exact
            return jnp.where(logarithmic & self.wide[None] & inside, x, rows)

        return when(jnp.any(self.wide), convert, rows)

    def to_logarithmic(self, x: Array, space: Space) -> Array:
        viewed = space.lower + (_logarithm(x, self.knee) - self.low) / self.slope
        return jnp.where(self.wide, jnp.clip(viewed, space.lower, space.upper), x)

    def suit(self, x: Array, space: Space) -> Array:
        """Say whether a point's wide variables are mostly far smaller than their bounds."""
        telling = self.wide & (abs(x) > self.knee)  # one that is simply 0 says nothing
        share = divide(abs(x), jnp.maximum(abs(space.lower), abs(space.upper)))
        return jnp.sum(jnp.where(telling, jnp.log(share / 0.05), 0)) < 0


class Incumbent(NamedTuple):
    """The run's best point in both views, from which the stages start again."""

    point: Points
    viewed: Array  # its place in the logarithmic view
    small: Array  # whether that view suits it
    any_wide: Array

    @classmethod
    def of(cls, best: Points, magnitudes: Magnitudes, space: Space) -> "Incumbent":
        viewed, small = magnitudes.to_logarithmic(best.x, space), magnitudes.suit(best.x, space)
        return cls(best, viewed, small, jnp.any(magnitudes.wide))

    def place(self, logarithmic: Array) -> Array:
        return jnp.where(logarithmic, self.viewed, self.point.x)

    def draw_view(self, u: Array, tuning: Tuning) -> Array:
        """Choose mostly the view that suits the best point, given a uniform number."""
        return self.any_wide & (self.small ^ (u < tuning.other_view))


def _logarithm(x: Array, knee: Array) -> Array:
    return jnp.sign(x) * jnp.log(1 + abs(x) / knee)
