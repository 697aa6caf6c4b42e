"""Levenberg-Marquardt steps (Moré 1978).

The step p minimises |J p + r|² + λ |D p|². It comes from the QR factors of J, as JᵀJ would square
the condition number. D holds the lengths of J's columns, which makes the step free of units.

A correction of second order bends the step along a curved valley (geodesic acceleration; Transtrum
& Sethna). It costs no evaluation, since the residuals before the last step show how that one bent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, dot, inverse, ridge
from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import Box
from .hessian import Dense
from .model import Model, at_wall, pressed_walls
from .move import Move, Opening
from .precision import spacings

_FIRST_DAMPING = 0.01
_HOPE = 2  # times the gain that Gauss-Newton promises
_LEAST_RADIUS = 0.5  # in units, and also the most in boxes
_EVEN = 3  # times the value, added to D², so that a variable with no effect stays where it is
# Of the squared lengths of a step: the share along the last step from which its bend applies,
# and the most that its correction may add.
_PARALLEL, _MOST_CORRECTION = 0.8, 0.25


class LeastSquares(NamedTuple):
    damping: Array  # λ
    radius: Array  # the longest step
    last_step: Array  # the one that led here
    inverse: Dense | None  # of the Hessian, which only constraints need

    @property
    def patience(self) -> float:
        return 33  # its steps are so good that little follows a small gain

    @classmethod
    def blank(cls, box: Box) -> "LeastSquares":
        zero, matrix = jnp.zeros((), box.dtype), jnp.zeros((box.size, box.size), box.dtype)
        return cls(zero, zero, matrix[0], Dense(matrix) if box.constrained else None)

    def after(self, move: Move, model: Model, opening: Opening, box: Box) -> "LeastSquares":
        """Damp less after a step that went as promised, and after a failure more."""
        assert move.before.triangle is not None and model.triangle is not None
        expected = move.promised - jnp.sum(dot(move.before.triangle, move.step) ** 2)
        as_expected = abs(move.gained - expected) < expected / 10
        along_step = divide(abs(move.promised), jnp.sum(move.step**2 * _scales(move.before)))
        more = jnp.clip(along_step, 4 * self.damping, 1e3 * self.damping)
        poor = ~(move.gained > move.promised / 8)  # as when it overshoots from side to side
        less = self.damping / jnp.where(as_expected, 16, 4)
        damping = jnp.where(move.good, less, jnp.where(poor, more, self.damping))
        damping = jnp.where(move.stepped, damping, self.damping)
        damping = jnp.where(move.first, _FIRST_DAMPING, damping)
        damping = jnp.maximum(damping, jnp.finfo(box.dtype).eps ** 2)
        radius = jnp.where(move.good, move.longer, move.length / 2)
        radius = jnp.where(move.stepped, jnp.fmax(radius, _LEAST_RADIUS), _LEAST_RADIUS)
        radius = jnp.minimum(radius, _LEAST_RADIUS * jnp.max(box.width * box.per_unit))
        last_step = jnp.where(move.accepted, jnp.where(move.stepped, move.step, 0), self.last_step)
        if self.inverse is None or move.merit is None:
            return LeastSquares(damping, radius, last_step, None)

        # Residuals do not show how a constraint bends. BFGS learns it, once progress is slow.
        triangle = model.triangle
        diagonal = jnp.maximum(damping, 4 * jnp.finfo(box.dtype).eps) * _scales(model)
        damped = Dense(inverse(2 * dot(triangle.T, triangle) + jnp.diag(diagonal)))
        slow = move.stepped & move.accepted & (move.gained < model.values[0] / 5)
        bending = slow & jnp.any(move.merit.multipliers != 0)
        learnt: Any = move.taught(self.inverse)
        return LeastSquares(damping, radius, last_step, select(bending, learnt, damped))

    def step(self, model: Model, room: Limits) -> Array:
        assert model.triangle is not None and model.projected is not None
        near = at_wall(model.gradient, model.curvatures[:, 0])
        wall, pressing = pressed_walls(model.gradient, room, near)
        penalties = jnp.sqrt(self.damping / 2) * jnp.sqrt(_scales(model))
        here, before = model.projected
        bend = before - here + dot(model.triangle, self.last_step)
        step, correction = ridge(model.triangle, -jnp.stack([here, bend]), penalties)

        def product(a: Array, b: Array) -> Array:
            return jnp.sum(a * b * _scales(model))

        along = divide(product(step, self.last_step), product(self.last_step, self.last_step))
        correction *= along**2
        parallel = along * product(step, self.last_step) > _PARALLEL * product(step, step)
        small = product(correction, correction) < _MOST_CORRECTION * product(step, step)
        step += jnp.where(parallel & small, correction, 0)
        return jnp.where(pressing, wall, step)

    def differences(self, model: Model, step: Array, box: Box) -> tuple[Array, Array]:
        """Give the spacing for the residuals and the constraints. Forward differences will do."""
        assert model.precision is not None
        slopes = jnp.sqrt(model.curvatures[:, 0] / 2)
        size = jnp.sqrt(jnp.sum(slopes**2) + model.values[0])
        noise = model.noise.at[0].set(model.precision * size)
        steepness = model.steepness(box).at[0].set(1e-4 * size)
        curvatures = model.curvatures.at[:, 0].set(slopes)
        return spacings(noise, steepness, curvatures), jnp.zeros((), bool)

    def progress(self, earlier: Array, move: Move) -> Array:
        return jnp.where(move.gained > 0, move.gained, earlier / 2)

    def is_negligible(self, progress: Array, level: Array, model: Model) -> Array:
        """A damped step gains little along a narrow valley, so ask what an undamped one would."""
        slight = max(10 * jnp.finfo(level.dtype).eps, 1e-8) * abs(level)
        return (progress < slight) & (self.inverse is not None or _left(model) < 100 * slight)

    def most_gain(self, model: Model) -> Array | float:
        """Say what it can hope to gain. Constraints can make the residuals grow first."""
        return _HOPE * _left(model) if self.inverse is None else jnp.inf

    def is_stationary(self, model: Model, step: Array, length: Array) -> Array:
        eps, value = jnp.finfo(step.dtype).eps, model.values[0]
        if self.inverse is not None:
            return length <= eps**0.25
        return (_left(model) <= eps**0.4 * value) | (value <= eps * jnp.sum(model.curvatures[:, 0]))

    def is_isolated(self, model: Model) -> Array:
        assert model.triangle is not None
        return jnp.min(jnp.diag(model.triangle) ** 2) > 1e-4 * jnp.max(model.curvatures[:, 0])

    def idle(self, model: Model, share: float) -> Array:
        """Mark the variables whose curvature is below this share of the value."""
        return model.curvatures[:, 0] < share * model.values[0]


def _scales(model: Model) -> Array:
    return model.curvatures[:, 0] + _EVEN * model.values[0]


def _left(model: Model) -> Array:
    """Give the gain that Gauss-Newton's step promises."""
    assert model.projected is not None
    return jnp.sum(model.projected[0] ** 2)
