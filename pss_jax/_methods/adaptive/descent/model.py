"""The objective and the constraints near one point. Lengths are in the descent's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, dot, finite, triangular
from ...._problem.constraints import Limits
from ...._problem.space import Space
from ..box import Box

MOST_FOR_MATRIX = 200  # variables
_AT_WALL = 2e-4


class Model(NamedTuple):
    """The objective and then each constraint, a column each."""

    values: Array
    slopes: Array
    curvatures: Array  # along each variable
    noise: Array
    # Only in a fit:
    residuals: Array | None = None
    triangle: Array | None = None  # R, where QR is their Jacobian
    projected: Array | None = None  # Qᵀ times the residuals here, and times those before the step
    precision: Array | None = None  # the residuals' noise over their slopes; 0 until measured

    @classmethod
    def blank(cls, box: Box) -> "Model":
        n, columns = box.size, 1 if box.limits is None else 1 + len(box.limits.high)
        row, table = jnp.zeros(columns, box.dtype), jnp.zeros((n, columns), box.dtype)
        model = cls(row + jnp.inf, table, table, row)
        if not fits_residuals(box):
            return model
        zeros = (jnp.zeros(shape, box.dtype) for shape in (box.residuals, (n, n), (2, n), ()))
        return cls(*model[:4], *zeros)

    @property
    def gradient(self) -> Array:
        return self.slopes[:, 0]

    def steepness(self, box: Box) -> Array:
        """Give about each gradient's length, without squares that tiny units would underflow."""
        return jnp.sum(abs(self.slopes), axis=0) / jnp.sqrt(box.n)

    def lagrangian(self, multipliers: Array) -> tuple[Array, Array]:
        """Give its value and its gradient."""
        if not multipliers.size:
            return self.values[0], self.gradient
        weights = jnp.concatenate([jnp.ones(1, multipliers.dtype), multipliers])
        value = jnp.sum(jnp.where(weights != 0, self.values * weights, 0))
        return value, jnp.sum(self.slopes * weights[None], axis=1)

    def of_squares(
        self, jacobian: Array, residuals: Array, last: "Model", x: Array, box: Box
    ) -> "Model":
        """Take the objective's slopes and curvatures from its Jacobian, a row for each variable."""
        gradient, curvatures = 2 * dot(jacobian, residuals), 2 * jnp.sum(jacobian**2, axis=1)
        if not box.constrained:
            pressing = pressed_walls(gradient, room(x, box), at_wall(gradient, curvatures))[1]
            jacobian = jnp.where(pressing[:, None], 0, jacobian)
        assert last.residuals is not None
        factors = triangular(jnp.vstack([jacobian, residuals, finite(last.residuals)]), box.size)
        return self._replace(
            slopes=self.slopes.at[:, 0].set(gradient),
            curvatures=self.curvatures.at[:, 0].set(curvatures),
            residuals=residuals,
            triangle=factors[:, :-2],
            projected=factors[:, -2:].T,
        )


def fits_residuals(space: Space) -> bool:
    return space.residuals is not None and space.size <= MOST_FOR_MATRIX


def room(x: Array, box: Box) -> Limits:
    """Say how far each variable may move."""
    return Limits(*((box.encode(wall) - x) * box.per_unit for wall in (box.least, box.most)))


def at_wall(gradient: Array, curvatures: Array) -> Array:
    """Say how near a wall counts as at it in a fit, whose units may be far too long."""
    return jnp.minimum(_AT_WALL, divide(abs(gradient), curvatures))


def pressed_walls(gradient: Array, room: Limits, near: Array | float) -> tuple[Array, Array]:
    """Give the step to the wall that lies downhill, and whether each variable is at it."""
    wall = jnp.where(gradient > 0, room.low, room.high)
    return wall, (abs(wall) <= near) & (gradient != 0)
