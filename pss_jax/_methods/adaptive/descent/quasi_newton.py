"""BFGS steps, cut back to a trust radius (Nocedal & Wright, chapters 4 and 6).

The step is -H g, for an estimate H of the inverse Hessian. A variable that presses on a wall goes
to it instead, as in Bertsekas's projected Newton method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import Box
from .hessian import InverseHessian, from_diagonal
from .model import Model, pressed_walls
from .move import FIRST_RADIUS, Move, Opening
from .precision import spacings

_OVERSHOOT = 8  # the length of a first step, in radii: BFGS soon mends too long, but not too short


class QuasiNewton(NamedTuple):
    inverse: InverseHessian
    radius: Array  # the longest step, in units

    @property
    def patience(self) -> float:
        """A descent ends when it is behind the best by this many times its progress."""
        return 100

    @classmethod
    def blank(cls, box: Box) -> "QuasiNewton":
        return cls(from_diagonal(jnp.zeros_like(box.lower), box), jnp.zeros((), box.dtype))

    def after(self, move: Move, model: Model, opening: Opening, box: Box) -> "QuasiNewton":
        """`model` is the one that the descent goes on from."""
        parabola = move.promised / (2 * (move.promised - move.gained))
        radius = jnp.where(move.good, jnp.maximum(self.radius / 2, move.longer), move.length)
        radius = jnp.where(
            move.failed, jnp.fmin(jnp.fmax(parabola, 0.1), 0.5) * move.length, radius
        )
        radius = jnp.where(move.stepped, radius, 10 * self.radius)  # which poor slopes had shrunk

        # If the variables interact, Newton's step fails, and its scales would only mislead.
        newton = opening.careful & move.first
        refuted = opening.careful & move.stepped & ~move.good
        usual = jnp.where(opening.relaxed, 1.5 * FIRST_RADIUS * jnp.sqrt(box.n), FIRST_RADIUS)
        radius = jnp.where(refuted, jnp.minimum(radius, usual), radius)
        radius = jnp.where(move.first, jnp.where(newton, jnp.sqrt(box.n), usual), radius)
        guess = _guess(model, opening.moving, _OVERSHOOT * usual, newton, box)
        return QuasiNewton(select(move.first | refuted, guess, move.taught(self.inverse)), radius)

    def step(self, model: Model, room: Limits) -> Array:
        wall, pressing = pressed_walls(model.gradient, room, 1e-3 * self.radius)
        return jnp.where(
            pressing, wall, -self.inverse.times(jnp.where(pressing, 0, model.gradient))
        )

    def differences(self, model: Model, step: Array, box: Box) -> tuple[Array, Array]:
        """Give the spacing, and whether the error of forward differences would swamp the step."""
        spacing = spacings(model.noise, model.steepness(box), model.curvatures)
        error = jnp.where(step != 0, model.curvatures[:, 0] * spacing, 0)
        return spacing, jnp.sum(error * self.inverse.times(error)) > abs(
            jnp.sum(step * model.gradient)
        )

    def progress(self, earlier: Array, move: Move) -> Array:
        return jnp.fmax(move.gained, earlier / 2)

    def is_negligible(self, progress: Array, level: Array, model: Model) -> Array:
        return progress < 10 * jnp.finfo(level.dtype).eps * abs(level)

    def most_gain(self, model: Model) -> Array | float:
        return jnp.inf

    def is_stationary(self, model: Model, step: Array, length: Array) -> Array:
        """Say whether a whole step promises nothing, if the slopes are exact."""
        slight = jnp.finfo(step.dtype).eps ** 0.5
        promised = abs(jnp.sum(step * model.gradient))
        if len(model.values) == 1:  # an H that has all but lost a direction promises too little
            alone = jnp.sum(self.inverse.diagonal * model.gradient**2, where=step != 0)
            promised = jnp.maximum(promised, slight**0.5 * alone)
        return (promised <= slight * abs(model.values[0])) | (length <= slight)

    def is_isolated(self, model: Model) -> Array:
        """Say whether the function is known to curve in every direction."""
        return jnp.zeros((), bool)

    def idle(self, model: Model, share: float) -> Array:
        """Mark the variables that are known to have next to no effect."""
        return jnp.zeros(len(model.slopes), bool)


def _guess(model: Model, moving: Array, length: Array, newton: Array, box: Box) -> InverseHessian:
    """Take Newton's scales, or else those that give one step of this length."""
    steepness = model.steepness(box)[0]
    slight = jnp.where(steepness > 0, steepness, 1) / length
    measured = jnp.maximum(abs(model.curvatures[:, 0]), abs(model.gradient))
    curvatures = jnp.where(newton, jnp.maximum(measured, 1e-6 * slight), slight)
    return from_diagonal(jnp.where(moving, 1 / curvatures, 0), box)
