"""The covariance of a fit's parameters, from a linear model of the fit at its solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.linalg import cholesky, divide, dot, finite, orthonormal
from .._problem.space import Space
from .._problem.weighing import Weighing

MOST_VARIABLES = 200  # the work grows with the cube of their number
_ACTIVE = 0.03  # standard errors, within which an inequality holds the answer


class Variables(NamedTuple):
    least: Any
    most: Any
    lengths: Any  # a typical one for each
    fitted: Any  # marks those that are neither fixed nor stepped

    @classmethod
    def of(cls, space: Space, x: Array) -> "Variables":
        fitted = (space.least < space.most) & (True if space.step is None else space.step == 0)
        return cls(space.least, space.most, space.lengths(x), fitted)


class Constraints(NamedTuple):
    """The inequalities and then the equalities, at the solution."""

    values: Any
    slopes: Any
    inequalities: Any  # their number


class Scatter(NamedTuple):
    """What the residuals say of their noise."""

    points: Array
    stiffness: Array  # the mean second derivative of the loss
    spread: Array  # that derivative's variance, over its squared mean


class Linearised(NamedTuple):
    x: Array
    columns: Array  # a row for each variable; with its transpose it makes the information matrix
    gradient: tuple[Array, Any]  # of the function whose Hessian that is, as two factors
    precision: Any  # of the columns, relative to their lengths
    size: Any  # that a variable must be able to change a tiny share of, to count as determined
    scatter: Scatter | None  # None if the noise is known to be 1

    @classmethod
    def of_residuals(
        cls,
        x: Array,
        jacobian: Array,
        residuals: Array,
        precision: Any,
        weighing: Weighing,
        absolute_sigma: bool,
    ) -> "Linearised":
        """A robust loss allows for outliers, whose size only the data can tell."""
        psi, stiffness = (a.astype(x.dtype) for a in weighing.influence(residuals, jnp))
        count = jnp.sum(weighing.counted(len(residuals), jnp), dtype=x.dtype)
        mean = jnp.sum(stiffness) / count
        scatter = Scatter(count, mean, jnp.sum(stiffness**2) / count / mean**2 - 1)
        largest = jnp.max(abs(psi))  # by which tiny numbers keep from underflowing
        gradient = dot(divide(psi, largest), finite(jacobian)) / mean, largest
        known = absolute_sigma and weighing.loss == "linear"
        return cls(x, jacobian.T, gradient, precision, norm(psi), None if known else scatter)

    @classmethod
    def of_likelihood(
        cls, x: Array, hessian: Array, gradient: Array, precision: Any, fitted: Array
    ) -> "Linearised":
        columns = cholesky(jnp.where(fitted[:, None] & fitted[None], hessian, 0))
        return cls(x, columns, (finite(gradient), 1), precision**0.5, 1, None)

    def deviation(self, free: Array) -> Array:
        """Estimate the noise as Huber does for any loss (Robust Statistics, section 7.6)."""
        if self.scatter is None:
            return jnp.ones((), self.x.dtype)
        (count, stiffness, spread), free = self.scatter, free.astype(self.x.dtype)
        deviation = (1 + free / count * spread) * self.size / jnp.sqrt(count - free) / stiffness
        return jnp.where((count > free) & (stiffness > 0), deviation, jnp.inf)


class Estimate(NamedTuple):
    covariance: Array
    errors: Array  # which may be sound where their squares underflow
    distance: Array  # to the linear model's optimum, in the residuals' units


def norm(rows: Array) -> Array:
    """Give the length of each row, also where its squares would underflow or overflow."""
    largest = jnp.max(abs(rows), axis=-1, keepdims=True)
    return largest[..., 0] * jnp.linalg.norm(divide(rows, largest), axis=-1)


def estimate(fit: Linearised, variables: Variables, constraints: Constraints | None) -> Estimate:
    """Give the covariance.

    A variable's row and column are infinite if the data do not determine it, and NaN if it is on a
    bound or not fitted.
    """
    x, (least, most, lengths, fitted) = fit.x, variables
    free, fixed = jnp.sum(fitted), None
    if constraints is not None:
        fixed = _active_slopes(fit, constraints, fitted)
        free = jnp.maximum(free - jnp.sum(jnp.any(fixed != 0, axis=1)), 0)
    deviation = fit.deviation(free)
    precision = jnp.broadcast_to(fit.precision, x.shape).astype(x.dtype)
    sound = jnp.all(jnp.isfinite(fit.columns), axis=1)
    columns = jnp.where(fitted[:, None], finite(fit.columns), 0)
    norms = norm(columns)
    acts = norms * lengths > precision**1.25 * fit.size
    per_norm = jnp.where(acts, divide(1, norms), 0)
    blocks = [columns * per_norm[:, None]]
    if fixed is not None:  # each is like one more point, of far greater weight
        per_norm = jnp.where(acts, per_norm, jnp.where(fitted, lengths, 0))
        rows = finite(fixed) * per_norm[None]
        blocks.append(divide(rows, norm(rows)[:, None] * jnp.sqrt(jnp.max(precision))).T)

    # With [J; δI] = QR, the lower block of Q is δR⁻¹. Its square has an eigenvalue near 1 for each
    # direction that J does not see, and small ones for the rest.
    block = orthonormal(jnp.hstack([*blocks, jnp.diag(precision)]))[:, -len(x) :]
    shares = dot(block.T, block)
    undetermined = ~(jnp.sum(shares**2, axis=1) < jnp.diag(shares) / 10) | jnp.isinf(deviation)
    root = block / precision[None]  # of the inverse of the scaled information matrix

    gradient, unit = fit.gradient
    pull = gradient * per_norm * unit
    newton = x - pull * per_norm
    held = ~fitted | ~sound | (jnp.minimum(x, newton) <= least) | (jnp.maximum(x, newton) >= most)
    if fixed is not None:  # the pull is then against the constraints
        on_bound = jnp.minimum(x - least, most - x) <= precision * abs(x)
        held = jnp.where(jnp.any(fixed != 0, axis=0) & fitted & sound, on_bound, held)
    distance = norm(dot(root, jnp.where(undetermined, 0, pull)))
    # Beside a bound, the variables can only be judged one at a time.
    alone = jnp.max(jnp.where(held, 0, abs(pull)))
    distance = jnp.where(jnp.any(fitted & (held | undetermined)), alone, distance)
    held &= ~(fitted & sound & undetermined)

    root *= (finite(deviation) * per_norm)[None]
    # The marks are chosen and not added, so that no arithmetic sees a NaN.
    covariance = jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, dot(root.T, root))
    covariance = jnp.where(held[:, None] | held[None], jnp.nan, covariance)
    errors = jnp.where(held, jnp.nan, jnp.where(undetermined, jnp.inf, norm(root.T)))
    return Estimate(covariance, errors, distance)


def _active_slopes(fit: Linearised, constraints: Constraints, fitted: Array) -> Array:
    """Give each constraint's slopes if the answer lies on it, and otherwise zeros."""
    values, slopes, inequalities = constraints
    errors = divide(finite(fit.deviation(jnp.sum(fitted))), norm(finite(fit.columns)))
    reach = jnp.where(fitted, _ACTIVE * errors + fit.precision * abs(fit.x), 0)
    reached = values + dot(abs(finite(slopes)), reach) >= 0
    holds = reached | (jnp.arange(len(values)) >= inequalities)
    return jnp.where(holds[:, None] & fitted[None], slopes, 0)
