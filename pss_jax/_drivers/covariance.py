"""The covariance of a least-squares fit, from a linear model of the fit at its solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.linalg import divide, dot, finite, orthonormal
from .._backend.transforms import vary_like
from .._problem.space import Space
from .._problem.weighing import Weighing

MOST_VARIABLES = 200  # the work grows with the cube of their number
# In standard errors from its minimum: a fit that has not converged, and one that gets no errors.
SHORT, FAR = 0.3, 0.7
_ACTIVE = 0.03  # standard errors, within which an inequality holds the answer
_REFITS = 12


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


class Linearised(NamedTuple):
    x: Array
    columns: Array  # of the Jacobian, as a row for each variable
    residuals: Array  # before the loss
    precision: Any  # of the columns, relative to their lengths
    weighing: Weighing
    absolute_sigma: bool

    def deviation(self, residuals: Array, free: Array) -> Array:
        """Estimate the noise as Huber does for any loss (Robust Statistics, section 7.6)."""
        if self.absolute_sigma and self.weighing.loss == "linear":
            return jnp.ones((), self.x.dtype)
        psi, stiffness = self.weighing.widened(residuals, jnp).influence(residuals, jnp)
        count, free = self.points, free.astype(self.x.dtype)
        mean = divide(jnp.sum(stiffness), count)
        spread = divide(jnp.sum(stiffness**2), count * mean**2) - 1
        size = divide(norm(psi), jnp.sqrt(jnp.maximum(count - free, 1)) * mean)
        deviation = (1 + divide(free, count) * spread) * size
        if self.absolute_sigma:  # only outliers can add to it
            return jnp.maximum(deviation, 1).astype(self.x.dtype)
        return jnp.where((count > free) & (mean > 0), deviation, jnp.inf).astype(self.x.dtype)

    @property
    def points(self) -> Array:
        return jnp.sum(self.weighing.counted(len(self.residuals), jnp), dtype=self.x.dtype)


class Estimate(NamedTuple):
    covariance: Array
    errors: Array  # which may be sound where their squares underflow
    distance: Array  # to the minimum, in standard errors


def marked(root: Any, undetermined: Any, held: Any, distance: Any, xp: Any) -> Estimate:
    """Give rootᵀ root, with infinity where a variable is undetermined and NaN where it is held.

    The marks are chosen and not added, so that no arithmetic sees a NaN.
    """
    held = held | (distance > FAR)
    covariance = root.T @ root
    covariance = xp.where(undetermined[:, None] | undetermined[None], xp.inf, covariance)
    covariance = xp.where(held[:, None] | held[None], xp.nan, covariance)
    errors = xp.where(held, xp.nan, xp.where(undetermined, xp.inf, norm(root.T, xp)))
    return Estimate(covariance, errors, distance)


def norm(rows: Any, xp: Any = jnp) -> Any:
    """Give the length of each row, also where its squares would underflow or overflow."""
    largest = xp.max(abs(rows), axis=-1, keepdims=True)
    return largest[..., 0] * xp.linalg.norm(rows / xp.where(largest > 0, largest, 1), axis=-1)


def estimate(fit: Linearised, variables: Variables, constraints: Constraints | None) -> Estimate:
    """A variable is held if it is on a bound or not fitted."""
    x, (least, most, lengths, fitted) = fit.x, variables
    is_robust, free = fit.weighing.loss != "linear", jnp.sum(fitted)
    precision = jnp.broadcast_to(fit.precision, x.shape).astype(x.dtype)
    sound = jnp.all(jnp.isfinite(fit.columns), axis=1)
    columns = jnp.where(fitted[:, None], finite(fit.columns), 0)
    norms, deviation, forces = norm(columns), fit.deviation(fit.residuals, free), fit.residuals
    if is_robust:  # these pull as plain residuals would
        psi = fit.weighing.influence(fit.residuals, jnp)[0].astype(x.dtype)
        forces = divide(psi, norm(psi)) * jnp.sqrt(fit.points) * finite(deviation)
    acts = norms * lengths > precision**1.25 * norm(forces)
    per_norm = jnp.where(acts, divide(1, norms), 0)
    columns *= per_norm[:, None]
    pull = dot(columns, forces)
    newton = x - pull * per_norm
    is_pushed = (newton <= least) | (newton >= most)
    alone = abs(jnp.clip(newton, least, most) - x) * norms  # with the other variables fixed

    # The others' errors allow for a variable on a bound, unless their own place depends on it.
    stays, ties = is_pushed & is_robust & acts, []
    if constraints is not None:
        reach = jnp.where(fitted, _ACTIVE * finite(deviation) * per_norm + precision * abs(x), 0)
        slopes = _active_slopes(constraints, reach, fitted)
        is_tied, on_bound = jnp.any(slopes != 0, axis=0), jnp.minimum(x - least, most - x) <= reach
        is_pushed, alone = jnp.where(is_tied, on_bound, is_pushed), jnp.where(is_tied, 0, alone)
        stays = jnp.where(is_tied, on_bound, stays)
        free = jnp.maximum(free - jnp.sum(jnp.any(slopes != 0, axis=1)), 0)
        per_norm = jnp.where(acts, per_norm, jnp.where(fitted, lengths, 0))
        rows = slopes * jnp.where(stays, 0, per_norm)[None]
        # Each is like one more point, of far greater weight.
        ties = [divide(rows, norm(rows)[:, None] * jnp.sqrt(jnp.max(precision))).T]

    # With [J; δI] = QR, the lower block of Q is δR⁻¹. Its square has an eigenvalue near 1 for each
    # direction that J does not see, and small ones for the rest.
    columns = jnp.where(stays[:, None], 0, columns)
    basis = orthonormal(jnp.hstack([columns, *ties, jnp.diag(precision)]))
    seen, block = basis[:, : len(forces)], basis[:, -len(x) :]
    shares = dot(block.T, block)
    root = block / precision[None]  # of the inverse of the scaled information matrix
    distance = norm(dot(dot(root, jnp.where(is_pushed, 0, pull)), seen))
    distance = jnp.maximum(distance, jnp.max(alone))
    distance = jnp.where(distance > _rounding(x, norms, precision, lengths), distance, 0)

    if is_robust:
        offset, deviation = _refitted(fit, seen, free)
        offset, root = dot(offset, root), finite(deviation) * root
        # A 95% interval need only hold the other fit's, and would else never miss.
        errors = norm(root.T)
        widest = errors + abs(offset) / 1.96
        most_offset = widest * jnp.sqrt(jnp.maximum(1 - divide(errors, widest) ** 2, 0))
        root = jnp.vstack([root, jnp.clip(offset, -most_offset, most_offset)])
    else:
        deviation = deviation if constraints is None else fit.deviation(fit.residuals, free)
        root *= finite(deviation)
    undetermined = ~(jnp.sum(shares**2, axis=1) < jnp.diag(shares) / 10) | jnp.isinf(deviation)
    on_bound = is_pushed | (x <= least) | (x >= most)
    held = ~fitted | ~sound | stays | (on_bound & ~undetermined)
    return marked(root * per_norm[None], undetermined, held, divide(distance, deviation), jnp)


def _active_slopes(constraints: Constraints, reach: Array, fitted: Array) -> Array:
    """Give each constraint's slopes if the answer lies on it, and otherwise zeros."""
    values, slopes, inequalities = constraints
    reached = values + dot(abs(finite(slopes)), reach) >= 0
    holds = reached | (jnp.arange(len(values)) >= inequalities)
    return jnp.where(holds[:, None] & fitted[None], finite(slopes), 0)


def _rounding(x: Array, norms: Array, precision: Array, lengths: Array) -> Array:
    """Give a change of the residuals so small that an exact fit may be that far off."""
    eps = jnp.finfo(x.dtype).eps.item()
    coarse = precision**1.5 * jnp.minimum(abs(x), lengths)  # of a model that rounds its output
    at_origin = jnp.all((abs(x) <= eps * lengths) | (norms == 0))
    return jnp.where(at_origin, jnp.inf, norm(norms * jnp.maximum(eps**0.75 * abs(x), coarse)))


def _refitted(fit: Linearised, seen: Array, free: Array) -> tuple[Array, Array]:
    """Fit the linear model with a loss as wide as the noise. Give its offset and its deviation.

    A narrower loss has kinks or spikes at single points, and there Huber's formula fails. It holds
    for this fit, and the narrow one's mean squared error has the square of the offset too.
    """

    def step(_: Array, offset: Array) -> Array:
        residuals = fit.residuals - dot(offset, seen)
        psi = fit.weighing.widened(residuals, jnp).influence(residuals, jnp)[0]
        return offset + dot(seen, psi.astype(seen.dtype))

    offset = lax.fori_loop(0, _REFITS, step, vary_like(jnp.zeros_like(fit.x), seen, fit.residuals))
    return offset, fit.deviation(fit.residuals - dot(offset, seen), free)
