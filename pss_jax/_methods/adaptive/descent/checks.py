"""Descents in measured units: from the user's start, and to check an end at the best point.

Such a descent is repeated from its end, in the units there, until it gains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..box import Box
from .model import fits_residuals
from .scales import ROUNDS


class Check(NamedTuple):
    active: Array
    users: Array  # whether it began at the user's start
    rounds: Array  # that are left for measuring
    guess: Array  # the units before the first round
    least_move: Array  # that is a reason to repeat; the first descent's units set it

    @classmethod
    def blank(cls, box: Box) -> "Check | None":
        """The box's units will do for a fit or for given slopes, which suit their own spacing."""
        if not box.started and (box.gradient or fits_residuals(box)):
            return None
        no = jnp.zeros((), bool)
        return cls.opened(no, no, box.width)

    @classmethod
    def opened(cls, active: Array, users: Array, guess: Array) -> "Check":
        rounds = jnp.where(active, ROUNDS, 0).astype(jnp.int32)
        return cls(active, users, rounds, guess, jnp.full_like(guess, jnp.inf))

    def measured(self, units: Array) -> "Check":
        unset = self.active & jnp.isinf(self.least_move)
        least = jnp.where(unset, jnp.finfo(units.dtype).eps ** 0.5 * units, self.least_move)
        return self._replace(rounds=0 * self.rounds, least_move=least)

    def is_due_again(self, moved: Array, fall: Array, value: Array) -> Array:
        gained = fall > jnp.finfo(value.dtype).eps ** 0.4 * abs(value)
        return self.active & gained & jnp.any(abs(moved) > self.least_move)
