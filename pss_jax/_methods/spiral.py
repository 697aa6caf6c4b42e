"""Intensification along a spiral, from the paper's Section 6."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.checks import number
from .._backend.pytree import pytree
from .._backend.random import Draws
from .pss import PSS, refinable
from .state import State


@pytree
class SpiralPSS(PSS):
    """PSS whose prominent draws slide along a logarithmic spiral toward the best.

    A draw x becomes best + (x - best) e^l cos 2πl, the spiral of Mirjalili & Lewis (2016), with
    one l for each candidate, uniform in [-turns, 0]. Candidates so try many scales at once.

    Args:
        population, iterations, alpha, sampler: as for `PSS`.
        turns: how far in the spiral goes. Each turn is a factor of e.
    """

    turns: Any = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(turns=number("turns", self.turns, 0))

    def _near(self, state: State, u: Array, draws: Draws) -> Array:
        x, best = super()._near(state, u, draws), state.best.x[None]
        turn = -jnp.asarray(self.turns, u.dtype) * draws.uniform(len(u), 1)
        spiralled = best + (x - best) * (jnp.exp(turn) * jnp.cos(2 * jnp.pi * turn))
        return jnp.where(refinable(state), spiralled, x)
