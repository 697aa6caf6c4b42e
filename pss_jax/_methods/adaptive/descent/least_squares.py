"""Levenberg-Marquardt steps (Moré 1978).

The step p minimises |J p + r|² + λ |D p|². D holds the lengths of J's columns, which makes the step
free of units. It is solved from JᵀJ. That squares the condition number, but slopes by differences
have only half the digits to lose.

A correction of second order bends the step along a curved valley (geodesic acceleration; Transtrum
& Sethna 2012). It costs no evaluation, as the residuals before the last step show how that bent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, dot, finite, solve
from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import Box
from .hessian import Dense, taught
from .model import Model
from .move import Move, pressed_walls
from .stencil import spacings

_FIRST_DAMPING = 0.01
_RADIUS = 0.5  # the least, in units
_EVEN = 3  # times the value, added to D², so that a variable with no effect stays where it is
_AT_WALL = 2e-4  # in units
# Of a step's squared length: the share along the last step from which that one's bend applies, and
# the most that its correction may add.
_PARALLEL, _MOST_CORRECTION = 0.8, 0.25


class LeastSquares(NamedTuple):
    damping: Array  # λ
    radius: Array  # the longest step
    precision: Array  # the residuals' noise over their slopes, which later descents inherit
    last_step: Array  # the one that led here
    inverse: Dense | None  # of the Hessian, which only constraints need

    @classmethod
    def blank(cls, box: Box) -> "LeastSquares":
        zero, matrix = jnp.zeros((), box.dtype), jnp.zeros((box.size, box.size), box.dtype)
        precision = zero + jnp.finfo(box.dtype).eps
        return cls(zero, zero, precision, matrix[0], Dense(matrix) if box.constrained else None)

    @property
    def first_spacing(self) -> Array:
        return spacings(self.precision[None], jnp.ones((1, 1), self.precision.dtype))[0]

    def floor(self, model: Model) -> Array:
        """Give the sum of squares that the residuals' noise alone would have."""
        return (10 * self.precision * _size(model)) ** 2

    def after(
        self, move: Move, moving: Array, reach: Array, newton: Array, box: Box
    ) -> "LeastSquares":
        """Damp less after a step that went as promised, and after a failure more."""
        before, step = move.before, move.step
        expected = move.promised - jnp.sum(step * dot(before.hessian, step)) / 2
        as_expected = abs(move.gained - expected) < expected / 10
        along_step = divide(abs(move.promised), jnp.sum(step**2 * _scales(before)))
        more = jnp.clip(along_step, 4 * self.damping, 1e3 * self.damping)
        poor = ~(move.gained > move.promised / 8)  # as when it overshoots from side to side
        less = self.damping / jnp.where(as_expected, 16, 4)
        damping = jnp.where(move.good, less, jnp.where(poor, more, self.damping))
        damping = jnp.where(move.stepped, damping, self.damping)
        damping = jnp.where(move.first, _FIRST_DAMPING, damping)
        damping = jnp.maximum(damping, jnp.finfo(box.dtype).eps)
        radius = jnp.where(move.good, move.longer, move.length / 2)
        radius = jnp.where(move.stepped, jnp.maximum(radius, _RADIUS), _RADIUS)

        noise, value = move.after.noise[0], move.after.values[0]
        error = divide(noise, 2 * jnp.sqrt(value) + jnp.sqrt(noise))
        probed = noise > 0
        precision = jnp.where(probed, finite(divide(error, _size(move.after))), self.precision)
        last_step = jnp.where(move.accepted, jnp.where(move.stepped, step, 0), self.last_step)
        adapted = LeastSquares(damping, radius, precision, last_step, None)
        if self.inverse is None:
            return adapted

        # Residuals do not show how a constraint bends. BFGS learns it, once progress is slow.
        model = move.model
        damped = Dense(solve(_damped(model, 4 * damping), jnp.eye(box.size, dtype=box.dtype)))
        slow = move.stepped & move.accepted & (move.gained < model.values[0] / 5)
        bending = slow & jnp.any(move.multipliers != 0)
        learnt: Any = taught(self.inverse, move)
        return adapted._replace(inverse=select(bending, learnt, damped))

    def step(self, model: Model, room: Limits) -> tuple[Array, Array]:
        """Also give the gain that an undamped step promises."""
        near = jnp.minimum(_AT_WALL, divide(abs(model.gradient), model.curvatures[:, 0]))
        wall, pressing = pressed_walls(model.gradient, room, near)
        assert model.hessian is not None and model.former_gradient is not None
        bend = model.former_gradient - model.gradient + dot(model.hessian, self.last_step)
        targets = jnp.where(pressing[:, None], 0, jnp.column_stack([model.gradient, bend]))
        held = pressing[:, None] | pressing[None]

        def newton(damping: Array) -> Array:
            return -solve(jnp.where(held, 0, _damped(model, damping)), targets).T

        least = jnp.full_like(self.damping, jnp.finfo(targets.dtype).eps)
        (step, correction), (undamped, _) = jax.vmap(newton)(jnp.stack([self.damping, least]))
        step = self._bent(step, correction, _scales(model))
        return jnp.where(pressing, wall, step), abs(jnp.sum(undamped * targets[:, 0])) / 2

    def _bent(self, step: Array, correction: Array, scales: Array) -> Array:
        """Add the last step's `correction`, scaled to this one, if that goes the same way."""

        def product(a: Array, b: Array) -> Array:
            return jnp.sum(a * b * scales)

        shared, own = product(step, self.last_step), product(step, step)
        along = divide(shared, product(self.last_step, self.last_step))
        correction *= along**2
        is_parallel = along * shared > _PARALLEL * own
        is_small = product(correction, correction) < _MOST_CORRECTION * own
        return step + jnp.where(is_parallel & is_small, correction, 0)

    def differences(self, model: Model, step: Array, box: Box) -> tuple[Array, Array]:
        """Give the spacing for the residuals and the constraints. Forward differences will do."""
        size = _size(model)
        noise = model.noise.at[0].set(self.precision * size)
        bends = abs(model.curvatures) + model.steepness(box)[None]
        own = jnp.sqrt(model.curvatures[:, :1] / 2) + 1e-4 * size
        return spacings(noise, jnp.hstack([own, bends[:, 1:]])), jnp.zeros((), bool)


def _scales(model: Model) -> Array:
    return model.curvatures[:, 0] + _EVEN * model.values[0]


def _damped(model: Model, damping: Array) -> Array:
    assert model.hessian is not None
    return model.hessian + jnp.diag(damping * _scales(model))


def _size(model: Model) -> Array:
    """Give the norm of the residuals and their slopes together."""
    return jnp.sqrt(jnp.sum(model.curvatures[:, 0]) / 2 + model.values[0])
