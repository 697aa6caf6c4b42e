"""The errors of a fit that JAX can differentiate, and the faults that make it no success."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.linalg import cholesky, finite
from .._backend.transforms import full_precision
from .._methods.state import State
from .._problem.constraints import constraint_values
from .._problem.problem import Problem, weighing_of
from .._problem.slopes import with_jacobian
from .._problem.space import Space
from .covariance import Linearised, active, estimate, norm
from .stopping import Status

_MOST_VARIABLES = 200  # the work grows with the cube of their number


def uncertainty(state: State, problem: Problem, reason: Array) -> tuple[Array, dict[str, Any]]:
    """Give the status so far, and `Result`'s fields for the errors where they can be had."""
    space = state.space
    x, fitted = space.ravel(state.x, "x")[0], _fitted(space)
    if problem.where is not None:
        needed = jnp.sum(fitted) - (space.counts.equalities if space.counts else 0)
        count = jnp.sum(weighing_of(problem).counted(space.residuals or 0, jnp))
        reason = jnp.where(count < jnp.maximum(needed, 1), Status.TOO_FEW_POINTS.value, reason)
    if problem.stochastic or space.size > _MOST_VARIABLES:
        return reason, {}
    # `with_jacobian` says by a TypeError that JAX cannot differentiate.
    with full_precision(), contextlib.suppress(TypeError):
        linearised = _of_likelihood if problem.likelihood else _of_residuals
        fit_with, fixed = linearised(problem, space, x), None
        fit = fit_with(jnp.sum(fitted))
        if space.constrained:
            fixed = _held_by_constraints(problem, space, fit)
            fit = fit_with(jnp.maximum(jnp.sum(fitted) - jnp.sum(jnp.any(fixed != 0, axis=1)), 0))
        lengths = space.lengths(x)
        found = estimate(fit, (space.least, space.most, lengths), fitted, fixed)
        if problem.least_squares:
            reason = jnp.where(_underflows(fit, fitted, lengths), Status.UNDERFLOW.value, reason)
        return reason, {"x_error": space.split(found.errors), "covariance": found.covariance}
    return reason, {}


def _fitted(space: Space) -> Array:
    return (space.least < space.most) & (True if space.step is None else space.step == 0)


def _of_residuals(problem: Problem, space: Space, x: Array) -> Callable[[Array], Linearised]:
    """Give the model as a function of the number of free parameters."""
    weighing, eps = weighing_of(problem), jnp.finfo(x.dtype).eps

    def misfits(x: Array) -> Array:
        return weighing.masked(problem._misfits(space.unravel(x)), jnp).astype(x.dtype)

    jacobian, residuals = with_jacobian(lambda x: (misfits(x),) * 2, x, len(x))
    # JAX gives NaN for 0 times infinity, as for a point at 0 under a root.
    steps = eps**0.5 * jnp.where(x == 0, space.lengths(x), abs(x))
    moved = x[None] + jnp.diag(jnp.where(x + steps <= space.most, steps, -steps))
    differences = (jax.vmap(misfits)(moved) - residuals[None]).T / (jnp.diag(moved) - x)[None]
    jacobian = jnp.where(jnp.isnan(jacobian), differences, jacobian)

    count = jnp.sum(weighing.counted(len(residuals), jnp), dtype=x.dtype)
    influence = jax.tree.map(lambda a: a.astype(x.dtype), weighing.influence(residuals, jnp))
    absolute = problem.absolute_sigma and problem.loss == "linear"
    return lambda free: Linearised.of_residuals(
        x, jacobian, influence, count, free.astype(x.dtype), eps ** (2 / 3), absolute
    )


def _of_likelihood(problem: Problem, space: Space, x: Array) -> Callable[[Array], Linearised]:
    def gradient(x: Array) -> tuple[Array, Array]:
        slopes = with_jacobian(lambda x: (problem(space.unravel(x)), ()), x, 1)[0].astype(x.dtype)
        return slopes, slopes

    (hessian, slopes), fitted = with_jacobian(gradient, x, len(x)), _fitted(space)
    columns = cholesky(jnp.where(fitted[:, None] & fitted[None], hessian, 0))
    precision = jnp.finfo(x.dtype).eps ** 0.4  # a square root halves the digits
    return lambda free: Linearised(x, columns, (finite(slopes), 1), precision, 1.0, 1)


def _held_by_constraints(problem: Problem, space: Space, fit: Linearised) -> Array:
    """Give each constraint's slopes if it is active, and otherwise zeros."""

    def values(x: Array) -> tuple[Array, Array]:
        return (jnp.concatenate(constraint_values(problem, space.unravel(x))).astype(x.dtype),) * 2

    (slopes, found), fitted = with_jacobian(values, fit.x, len(fit.x)), _fitted(space)
    is_equality = jnp.arange(len(found)) >= (space.counts.inequalities if space.counts else 0)
    holds = is_equality | active(fit, found, finite(slopes), fitted)
    return jnp.where(holds[:, None] & fitted[None], slopes, 0)


def _underflows(fit: Linearised, fitted: Array, lengths: Array) -> Array:
    """Say whether the residuals, and even the model's own size, are too small to square."""
    limits = jnp.finfo(fit.x.dtype)
    least = limits.tiny**0.5 / limits.eps**0.5
    effects = jnp.where(fitted, norm(finite(fit.columns)) * abs(fit.x), 0)
    # An exact fit at the origin is small too, and sound.
    at_origin = jnp.all(abs(fit.x) <= limits.eps * lengths, where=fitted)
    return (fit.size > 0) & (fit.size < least) & (jnp.max(effects) < 1e3 * least) & ~at_origin
