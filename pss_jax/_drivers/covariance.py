"""The covariance of a fit's parameters, from a linear model of the fit at its solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.linalg import divide, dot, finite, orthonormal

_ACTIVE = 0.03  # standard errors, within which an inequality holds the answer


class Linearised(NamedTuple):
    x: Array
    columns: Array  # a row for each variable; with its transpose it makes the information matrix
    gradient: tuple[Array, Any]  # of the function whose Hessian that is, as two factors
    precision: Any  # of the columns, relative to their lengths
    deviation: Any  # of the noise; infinite if it cannot be estimated
    size: Any  # that a variable must be able to change a tiny share of, to count as determined

    @classmethod
    def of_residuals(
        cls,
        x: Array,
        jacobian: Array,
        influence: tuple[Array, Array],
        count: Any,
        free: Any,
        precision: Any,
        absolute: bool,
    ) -> "Linearised":
        """Estimate the noise as Huber does for any loss (Robust Statistics, section 7.6).

        Args:
            influence: see `Weighing`.
            count, free: the numbers of points that count, and of free parameters.
        """
        (psi, stiffness), spare = influence, count - free
        mean = jnp.sum(stiffness) / count
        spread = jnp.sum(stiffness**2) / count / mean**2 - 1
        small_sample = 1 + free / count * spread
        deviation = small_sample * norm(psi) / jnp.sqrt(spare) / mean
        deviation = 1 if absolute else jnp.where((spare > 0) & (mean > 0), deviation, jnp.inf)
        largest = jnp.max(abs(psi))  # by which tiny numbers keep from underflowing
        gradient = dot(divide(psi, largest), finite(jacobian)) / mean
        return cls(x, jacobian.T, (gradient, largest), precision, deviation, norm(psi))


class Estimate(NamedTuple):
    covariance: Array
    errors: Array  # which may be sound where their squares underflow
    distance: Array  # to the linear model's optimum, in the residuals' units


def norm(rows: Array) -> Array:
    """Give the length of each row, also where its squares would underflow or overflow."""
    largest = jnp.max(abs(rows), axis=-1, keepdims=True)
    return largest[..., 0] * jnp.linalg.norm(divide(rows, largest), axis=-1)


def active(fit: Linearised, values: Array, slopes: Array, fitted: Array) -> Array:
    """Mark the inequalities that the answer lies on."""
    errors = divide(finite(jnp.asarray(fit.deviation)), norm(finite(fit.columns)))
    reach = jnp.where(fitted, _ACTIVE * errors + fit.precision * abs(fit.x), 0)
    return values + dot(abs(slopes), reach) >= 0


def estimate(
    fit: Linearised, box: tuple[Array, Array, Array], fitted: Array, fixed: Array | None = None
) -> Estimate:
    """Give the covariance.

    A variable's row and column are infinite if the data do not determine it, and NaN if it is on a
    bound or not `fitted`.

    Args:
        box: the lower and upper bounds, and a typical length for each variable.
        fixed: a row of slopes for each combination of the variables that a constraint holds.
    """
    x, (least, most, lengths) = fit.x, box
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
    undetermined = ~(jnp.sum(shares**2, axis=1) < jnp.diag(shares) / 10) | jnp.isinf(fit.deviation)
    root = block / precision[None]  # of the inverse of the scaled information matrix

    gradient, unit = fit.gradient
    pull = gradient * per_norm * unit
    newton = x - pull * per_norm
    held = ~fitted | ~sound | (jnp.minimum(x, newton) <= least) | (jnp.maximum(x, newton) >= most)
    if fixed is not None:  # the pull is then against the constraints
        held = jnp.where(jnp.any(fixed != 0, axis=0) & fitted & sound, _on(x, box, precision), held)
    distance = norm(dot(root, jnp.where(undetermined, 0, pull)))
    # Beside a bound, the variables can only be judged one at a time.
    alone = jnp.max(jnp.where(held, 0, abs(pull)))
    distance = jnp.where(jnp.any(fitted & (held | undetermined)), alone, distance)
    held &= ~(fitted & sound & undetermined)

    root *= (finite(jnp.asarray(fit.deviation)) * per_norm)[None]
    marks = jnp.where(held, jnp.nan, jnp.where(undetermined, jnp.inf, 0))
    covariance = dot(root.T, root) + marks[:, None] + marks[None]
    return Estimate(covariance, norm(root.T) + marks, distance)


def _on(x: Array, box: tuple[Array, Array, Array], precision: Array) -> Array:
    return jnp.minimum(x - box[0], box[1] - x) <= precision * abs(x)
