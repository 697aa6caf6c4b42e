"""Intensification by Lévy flights, from the paper's Sections 5 and 6."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from .._backend.checks import number
from .._backend.pytree import pytree
from .._backend.random import Draws
from .pss import PSS, refinable
from .state import State


@pytree
class LevyPSS(PSS):
    """PSS whose prominent draws are Lévy steps from the best, cut off at the region's edge.

    Most steps are far shorter than η and a few reach it, so a candidate moves in few variables.

    Args:
        population, iterations, alpha, sampler: as for `PSS`.
        index: the exponent of the steps' tail, between 0.3 and 1.99.
        scale: a typical step, as a share of the region's half-width.
    """

    index: Any = 1.0
    scale: Any = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            index=number("index", self.index, 0.3, 1.99), scale=number("scale", self.scale, 0)
        )

    def _near(self, state: State, u: Array, draws: Draws) -> Array:
        low, high = (corner[None] for corner in self.region(state))
        index, scale = (jnp.asarray(value, u.dtype) for value in (self.index, self.scale))
        a, b = draws.normal(2, *u.shape)
        step = scale * (high - low) / 2 * mantegna(a, b, index)
        flight = jnp.clip(state.best.x[None] + step, low, high)
        return jnp.where(refinable(state), flight, super()._near(state, u, draws))


def mantegna(a: Array, b: Array, index: Array) -> Array:
    """Turn two standard normals into a Lévy-like step (Mantegna 1994)."""
    gammas = jnp.exp(gammaln(1 + index) - gammaln((1 + index) / 2))
    spread = gammas * jnp.sin(jnp.pi * index / 2) / (index * 2 ** ((index - 1) / 2))
    return a * (spread / abs(b)) ** (1 / index)
