"""A logarithmic view of the variables whose bounds span orders of magnitude.

It maps the box onto itself, so a stage searches it like any other. That magnitudes matter is a
guess. It gets most of the searches only while the best point bears it out, and never all of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.transforms import if_needed
from ..._problem.space import Space

_WIDE = 1e3  # the ratio of the bounds
_KNEE = 1e-8  # of the larger bound, in a box that has 0 in it
_SMALL = 0.01  # likewise
_OTHER_VIEW = 0.3  # the share of searches in the view that does not suit the best point


class Magnitudes(NamedTuple):
    wide: Array  # marks the variables to which the view applies
    lower: Array
    upper: Array
    knee: Array  # below this magnitude the view is linear, so that it can reach 0
    low: Array  # the logarithm at the lower bound
    slope: Array  # its growth for each unit of the box

    @classmethod
    def of(cls, space: Space) -> "Magnitudes":
        ends = abs(space.lower), abs(space.upper)
        nearest, furthest = jnp.minimum(*ends), jnp.maximum(*ends)
        # In a modest box round 0, trying small magnitudes would be a mere pull to the centre.
        crosses = (space.lower < 0) & (space.upper > 0)
        wide = (furthest >= _WIDE * jnp.where(crosses, 1, nearest)) & (furthest > 0)
        if space.step is not None:
            wide &= space.step == 0
        if space.log is not None:
            wide &= ~space.log
        if space.stretch is not None:
            wide &= ~space.stretch.applies
        knee = jnp.where(crosses | (nearest == 0), _KNEE * furthest, nearest)
        knee = jnp.where(wide, jnp.maximum(knee, 1e-30 * furthest), 1)
        low, high = _logarithm(space.lower, knee), _logarithm(space.upper, knee)
        slope = jnp.where(wide, (high - low) / space.width, 1)
        return cls(wide, space.lower, space.upper, knee, low, slope)

    def to_linear(self, rows: Array, logarithmic: Array) -> Array:
        """Convert the entries that `logarithmic` marks."""

        def convert(rows: Array) -> Array:
            logarithm = self.low[None] + (rows - self.lower[None]) * self.slope[None]
            x = jnp.sign(logarithm) * self.knee[None] * (jnp.exp(abs(logarithm)) - 1)
            inside = (rows > self.lower[None]) & (rows < self.upper[None])  # walls stay exact
            return jnp.where(logarithmic & self.wide[None] & inside, x, rows)

        return if_needed(jnp.any(self.wide), convert, rows)

    def view(self, x: Array, logarithmic: Array) -> Array:
        """Give a point's place in one view or the other."""

        def convert(x: Array) -> Array:
            viewed = self.lower + (_logarithm(x, self.knee) - self.low) / self.slope
            return jnp.where(logarithmic & self.wide, jnp.clip(viewed, self.lower, self.upper), x)

        return if_needed(jnp.any(self.wide), convert, x)

    def suit(self, best: Array) -> Array:
        """Say whether a point's wide variables are on the whole far smaller than their bounds."""
        telling = self.wide & (abs(best) > self.knee)  # one that is simply 0 says nothing
        small = _SMALL * jnp.maximum(abs(self.lower), abs(self.upper))
        return jnp.sum(jnp.where(telling, jnp.log(abs(best) / small), 0)) < 0

    def draw_view(self, suited: Array, u: Array) -> Array:
        """Say whether a new search is to be logarithmic, given a uniform number."""
        return jnp.any(self.wide) & (suited ^ (u < _OTHER_VIEW))


def _logarithm(x: Array, knee: Array) -> Array:
    return jnp.sign(x) * jnp.log(1 + abs(x) / knee)
