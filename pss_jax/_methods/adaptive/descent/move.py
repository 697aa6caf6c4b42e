"""What one trial step has shown, from which either kind of step learns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .hessian import InverseHessian
from .merit import Merit
from .model import Model

FIRST_RADIUS = 0.2  # the longest first step, in units


class Move(NamedTuple):
    before: Model
    after: Model  # at the trial point
    step: Array  # in units
    share: Array  # of the whole step that was taken; 0 if the trial only measured again
    promised: Array  # the fall in merit, by the slopes alone
    gained: Array
    complete: Array  # whether its slopes were measured, which is skipped after a rejection
    merit: Merit | None

    @property
    def first(self) -> Array:
        return ~(self.before.values[0] < jnp.inf)

    @property
    def stepped(self) -> Array:
        return self.share > 0

    @property
    def accepted(self) -> Array:
        return ~self.stepped | (self.gained > 0)

    @property
    def good(self) -> Array:
        return self.gained > self.promised / 4

    @property
    def failed(self) -> Array:
        return ~(self.stepped & (self.gained > jnp.maximum(self.promised / 100, 0)))

    @property
    def length(self) -> Array:
        return jnp.sqrt(jnp.sum(self.step**2))

    @property
    def longer(self) -> Array:
        """The length to allow after a good step: more if the function has hardly bent."""
        return jnp.where(self.gained > 0.9 * self.promised, 4, 2) * self.length

    def taught(self, inverse: InverseHessian) -> InverseHessian:
        """Give the inverse Hessian of the Lagrangian after the step, by BFGS."""
        step, multipliers = (
            self.step,
            self.step[:0] if self.merit is None else self.merit.multipliers,
        )
        old, old_slope = self.before.lagrangian(multipliers)
        new, new_slope = self.after.lagrangian(multipliers)
        change = jnp.where(step != 0, new_slope - old_slope, 0)
        # A rejected step teaches too, unless the slope grew ever faster along it, which would
        # overstate the curvature. One across a kink is how BFGS learns to follow the kink.
        steepening = jnp.sum(step * (old_slope + new_slope)) / 2 - (new - old)
        is_kink = self.complete & (steepening < jnp.sum(step * change) / 10)
        teaches = self.stepped & (self.accepted | is_kink)
        if self.merit is not None:
            teaches &= self.merit.consistent
        expected = jnp.where(step != 0, -self.share * old_slope, 0)
        return inverse.updated(step, change, expected, teaches)


class Opening(NamedTuple):
    """How a descent is to begin."""

    moving: Array  # marks the variables that can move
    relaxed: Array  # whether stepped variables move, which takes long steps
    careful: Array  # to try Newton's step for the curvatures along the variables
