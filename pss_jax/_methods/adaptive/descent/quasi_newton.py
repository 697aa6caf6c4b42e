"""BFGS steps, cut back to a trust radius (Nocedal & Wright, chapters 4 and 6).

The step is -H g, for an estimate H of the inverse Hessian. A variable that presses on a wall goes
to it instead, as in Bertsekas's projected Newton method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide
from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import Box
from .hessian import InverseHessian, from_diagonal, taught
from .model import Model
from .move import Move, pressed_walls
from .stencil import spacings

_OVERSHOOT = 8  # the length of a first step, in radii: BFGS soon mends too long, but not too short
_AT_WALL = 1e-3  # in radii


class QuasiNewton(NamedTuple):
    inverse: InverseHessian
    radius: Array  # the longest step, in units

    @classmethod
    def blank(cls, box: Box) -> "QuasiNewton":
        return cls(from_diagonal(jnp.zeros_like(box.lower), box), jnp.zeros((), box.dtype))

    def after(
        self, move: Move, moving: Array, reach: Array, newton: Array, box: Box
    ) -> "QuasiNewton":
        """Learn from a trial. A first step is `reach` long, or if so marked is Newton's."""
        parabola = divide(move.promised, 2 * (move.promised - move.gained))
        radius = jnp.where(move.good, jnp.maximum(self.radius / 2, move.longer), move.length)
        radius = jnp.where(move.failed, jnp.clip(parabola, 0.1, 0.5) * move.length, radius)
        radius = jnp.where(move.stepped, radius, 10 * self.radius)  # which poor slopes had shrunk

        # If the variables interact, Newton's step fails, and its scales would only mislead.
        refuted = newton & move.stepped & ~move.good
        newton &= move.first
        radius = jnp.where(move.first, jnp.where(newton, box.n * box.per_root, reach), radius)
        radius = jnp.where(refuted, jnp.minimum(radius, reach), radius)
        model = move.model
        steepness = model.steepness(box)[0]
        slight = jnp.where(steepness > 0, steepness, 1) / (_OVERSHOOT * reach)
        measured = jnp.maximum(abs(model.curvatures[:, 0]), abs(model.gradient))
        curvatures = jnp.where(newton, jnp.maximum(measured, 1e-6 * slight), slight)
        scales = jnp.where(moving, divide(1, curvatures), 0)
        # Over a shorter step, as on a narrow valley's floor, rounding would hide the curvature.
        shortest = jnp.finfo(box.dtype).eps ** 0.5
        scales *= jnp.maximum(divide(shortest, jnp.max(abs(scales * model.gradient))), 1)
        guess = from_diagonal(scales, box)
        return QuasiNewton(select(move.first | refuted, guess, taught(self.inverse, move)), radius)

    def step(self, model: Model, room: Limits) -> tuple[Array, Array]:
        """Also give the most that the descent can hope to gain."""
        wall, pressing = pressed_walls(model.gradient, room, _AT_WALL * self.radius)
        free = -self.inverse.times(jnp.where(pressing, 0, model.gradient))
        return jnp.where(pressing, wall, free), jnp.full_like(self.radius, jnp.inf)

    def differences(self, model: Model, step: Array, box: Box) -> tuple[Array, Array]:
        """Give the spacing, and whether the error of forward differences would swamp the step."""
        # A function that looks straight here is taken to bend over one unit.
        spacing = spacings(model.noise, abs(model.curvatures) + model.steepness(box)[None])
        error = jnp.where(step != 0, model.curvatures[:, 0] * spacing, 0)
        promised = abs(jnp.sum(step * model.gradient))
        return spacing, jnp.sum(error * self.inverse.times(error)) > promised
