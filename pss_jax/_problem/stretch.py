"""Sample a variable with an infinite bound as x = x0 + scale × sinh(sinh(z)), for z in a box."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FURTHEST = math.sinh(math.sinh(4.5))  # from x0, in scales
FAR = 1e-10  # of that; a search that is still moving out there is taken to have no end
# Samples reach so many scales, or so many times as far as the best point. Further out a periodic
# function has only rounding to offer.
_SAMPLED, _BEYOND_BEST = 1e3, 10
_MOST_STEPS = 2**20  # from x0, so that float32 can tell them apart


class Stretch(NamedTuple):
    origin: Array
    scale: Array  # 0 for a variable that is not stretched
    open_below: Array
    open_above: Array

    @classmethod
    def around(
        cls, x0: Array, least: Array, most: Array, step: Array | None, log: Array | None
    ) -> tuple["Stretch", Array, Array]:
        """Also give the bounds, with far ones in place of the infinite."""
        below, above = least == -jnp.inf, most == jnp.inf
        scale = jnp.where(x0 == 0, 1, abs(x0))
        reach = jnp.minimum(scale * _FURTHEST, jnp.finfo(x0.dtype).max / 4)
        if step is not None:
            # With no lower bound to count from, the grid passes through 0.
            x0 = jnp.where(step > 0, jnp.round(x0 / jnp.where(step > 0, step, 1)) * step, x0)
            reach, scale = jnp.where(step > 0, _MOST_STEPS * step, reach), jnp.maximum(scale, step)
        stretched = below | above if log is None else (below | above) & ~log
        stretch = cls(x0, jnp.where(stretched, scale, 0), below, above)
        return stretch, jnp.where(below, x0 - reach, least), jnp.where(above, x0 + reach, most)

    @property
    def applies(self) -> Array:
        return self.scale > 0

    def sampled(self, best: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Give the box of z."""
        reach = jnp.maximum(_SAMPLED * self.scale, _BEYOND_BEST * abs(best - self.origin))
        reach = jnp.where(self.applies, reach, jnp.inf)
        lower, upper = (
            jnp.maximum(lower, self.origin - reach),
            jnp.minimum(upper, self.origin + reach),
        )
        return self.encode(lower), self.encode(upper)

    def encode(self, x: Array) -> Array:
        distance = (x - self.origin) / jnp.where(self.applies, self.scale, 1)
        return jnp.where(self.applies, jnp.arcsinh(jnp.arcsinh(distance)), x)

    def decode(self, z: Array) -> Array:
        return jnp.where(self.applies, self.origin + self.scale * jnp.sinh(jnp.sinh(z)), z)

    def slope(self, z: Array) -> Array:
        """Give the change in x for a unit of z."""
        return jnp.where(self.applies, self.scale * jnp.cosh(jnp.sinh(z)) * jnp.cosh(z), 1)
