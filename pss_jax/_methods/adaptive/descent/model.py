"""The objective and the constraints near one point. Lengths are in the descent's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import dot, finite
from ...._problem.evaluations import Evaluations
from ...._problem.space import Space
from ...told import constraint_table
from ..box import Box

MOST_FOR_MATRIX = 200  # variables


class Model(NamedTuple):
    """The objective and then each constraint, a column each."""

    values: Array
    slopes: Array
    curvatures: Array  # along each variable
    noise: Array  # the change in a value that would mean nothing
    # In a fit:
    hessian: Array | None = None  # Gauss-Newton's: 2 JᵀJ
    residuals: Array | None = None
    former_gradient: Array | None = None  # 2 Jᵀr, for the residuals r before the last step

    @classmethod
    def blank(cls, box: Box) -> "Model":
        n, columns = box.size, 1 if box.limits is None else 1 + len(box.limits.high)
        row, table = jnp.zeros(columns, box.dtype), jnp.zeros((n, columns), box.dtype)
        shapes = [(n, n), box.residuals, n] if is_fit(box) else []
        return cls(row, table, table, row, *(jnp.zeros(shape, box.dtype) for shape in shapes))

    @property
    def gradient(self) -> Array:
        return self.slopes[:, 0]

    def steepness(self, box: Box) -> Array:
        """Give about each gradient's length, without squares that tiny units would underflow."""
        return jnp.sum(abs(self.slopes), axis=0) * box.per_root

    def lagrangian(self, multipliers: Array | None) -> tuple[Array, Array]:
        """Give its value and its gradient."""
        if multipliers is None:
            return self.values[0], self.gradient
        weights = jnp.pad(multipliers, (1, 0), constant_values=1)
        values = jnp.where(self.values < failure(self.values), self.values, 0)
        return dot(values, weights), dot(self.slopes, weights)

    def of_squares(self, jacobian: Array, residuals: Array, last: "Model") -> "Model":
        """Take the objective's slopes and curvatures from its Jacobian, a row for each variable."""
        assert last.residuals is not None
        products = 2 * finite(dot(jacobian, jnp.vstack([jacobian, residuals, last.residuals]).T))
        hessian, gradient = products[:, :-2], products[:, -2:-1]
        return self._replace(
            slopes=jnp.hstack([gradient, self.slopes[:, 1:]]),
            curvatures=jnp.hstack([jnp.diag(hessian)[:, None], self.curvatures[:, 1:]]),
            hessian=hessian,
            residuals=residuals,
            former_gradient=products[:, -1],
        )


class Told(NamedTuple):
    """Evaluations as the descents read them. All numbers are finite."""

    values: Array  # the objective's and then each constraint's
    residuals: Array | None
    slopes: Array | None  # a row for the value or for each residual, and then for each constraint

    @classmethod
    def of(cls, batch: Evaluations, box: Box) -> "Told":
        values, residuals, slopes = batch.value[:, None], batch.residuals, batch.slopes
        if (constraints := constraint_table(batch, box)) is not None:
            values = jnp.hstack([values, constraints])
        values, limit = values.astype(box.dtype), failure(box)
        values = jnp.where(values < limit, jnp.maximum(values, -limit), limit)
        # Evaluations from before the run may have only their values.
        outputs = 1 if box.residuals is None else box.residuals
        if box.residuals is not None:
            shape = len(values), outputs
            residuals = jnp.zeros(shape) if residuals is None else finite(residuals)
            residuals = residuals.astype(box.dtype)
        if box.gradient:
            rows = len(values), outputs + values.shape[1] - 1, box.size
            slopes = (jnp.zeros(rows) if slopes is None else finite(slopes)).astype(box.dtype)
        if residuals is None or is_fit(box):
            return cls(values, residuals, slopes)
        if slopes is not None:
            gradient = 2 * jnp.sum(residuals[..., None] * slopes[:, :outputs], 1, keepdims=True)
            slopes = jnp.concatenate([gradient, slopes[:, outputs:]], axis=1)
        return cls(values, None, slopes)


def failure(like: Array | Box) -> float:
    """Give the value that stands for a failed evaluation. Unlike ∞, it makes no NaN in a sum."""
    return float(jnp.finfo(like.dtype).max) / 8


def is_fit(space: Space) -> bool:
    return space.residuals is not None and space.size <= MOST_FOR_MATRIX
