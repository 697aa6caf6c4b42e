"""Find the problem's own unit of length for each variable, whatever its bounds and origin.

A guess is kept unless the functions bend well within it, or hardly change across it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import finite
from ..box import Box

ROUNDS = 6  # of measuring, at most
_BLIND_ROUNDS = 3  # in which a variable with no effect at all is tried over longer distances
_BLIND_GROWTH = 1e3
_MOST_CHANGE = 1e6  # in one round
_LEAST_EFFECT = 1e-2  # of a unit, as a share of the value
_CLOSE = 10  # a factor that is not worth another round
_LEAST_STEPS = 100  # in a unit of a stepped variable
_WIDE = 1e3  # a box of so many units says nothing of the problem's scale


class Effects(NamedTuple):
    """Magnitudes in the present units: a row for each variable, and a column for each function."""

    sizes: Array
    slopes: Array  # 0 if lost in the noise, and not finite if a neighbour failed
    curvatures: Array


class Home(NamedTuple):
    """The user's start."""

    x: Array
    units: Array  # as measured there

    @classmethod
    def at(cls, x: Array, box: Box) -> "Home":
        """Guess each variable's unit from its size."""
        guess = jnp.where(x == 0, 1, abs(x))
        if box.log is not None:
            guess = jnp.where(box.log, 1, guess)
        if box.step is not None:
            guess = jnp.where(box.step > 0, jnp.maximum(guess, _LEAST_STEPS * box.reach(x)), guess)
        return cls(x, jnp.minimum(guess, box.width))

    def units_at(self, x: Array, box: Box) -> Array:
        """Give the units for a later descent: the box's, unless that is wide."""
        typical = jnp.maximum(self.units, jnp.minimum(Home.at(self.x, box).units, 1))
        own = jnp.minimum(_CLOSE * jnp.maximum(self.units, abs(x - self.x)), box.width)
        return jnp.where(box.width > _WIDE * typical, own, box.width)


def suited(
    effects: Effects, x: Array, guess: Array, rounds: Array, box: Box
) -> tuple[Array, Array]:
    """Give better units than the box has, and whether they differ enough to measure again.

    Args:
        guess: the units before the first round.
        rounds: how many are left.
    """
    sizes, slopes, curvatures = (
        effects.sizes[None],
        finite(effects.slopes),
        finite(effects.curvatures),
    )
    # A value may be 0 by chance, and a constraint's is so by design.
    reach = jnp.max(finite(slopes * (slopes / curvatures)), axis=0, keepdims=True)
    reach = reach.at[:, 1:].add(jnp.max(slopes[:, 1:], axis=0, keepdims=True))
    bending = jnp.where(curvatures > 0, jnp.sqrt((sizes + reach) / curvatures), jnp.inf)
    changing = _LEAST_EFFECT * jnp.fmin(sizes / slopes, jnp.sqrt(sizes / curvatures))
    acts = (slopes > 0) | (curvatures > 0)
    shortest = jnp.min(jnp.where(acts, changing, jnp.inf), axis=1)
    factor = jnp.minimum(jnp.maximum(shortest, 1), jnp.min(bending, axis=1))
    factor = jnp.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE)

    back = jnp.minimum(guess * box.per_unit, 1)
    blind = jnp.where(rounds > ROUNDS - _BLIND_ROUNDS, _BLIND_GROWTH, back)
    factor = jnp.where(jnp.any(acts, axis=1), factor, blind)
    failed = ~jnp.all(jnp.isfinite(effects.slopes + effects.curvatures), axis=1)
    factor = jnp.where(failed, 1 / _BLIND_GROWTH, factor)
    least = jnp.finfo(box.dtype).eps ** 0.7 * abs(x)
    units = jnp.minimum(jnp.maximum(factor * box.units, least), box.width)
    change = jnp.where(box.continuous, units * box.per_unit, 1)
    again = jnp.any((change > _CLOSE) | (change < 1 / _CLOSE)) & jnp.isfinite(effects.sizes[0])
    return change * box.units, again & (rounds > 0)
