"""The errors of a fit that JAX can differentiate, and the faults that make it no success."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.linalg import finite
from .._backend.transforms import full_precision
from .._methods.state import State
from .._problem.constraints import constraint_values
from .._problem.problem import Problem, weighing_of
from .._problem.slopes import NotDifferentiable, differences, with_jacobian
from .._problem.space import Space
from .covariance import MOST_VARIABLES, Constraints, Linearised, Variables, estimate, norm
from .stopping import Status


def uncertainty(state: State, problem: Problem, reason: Array) -> tuple[Array, dict[str, Any]]:
    """Give the status so far, and `Result`'s fields for the errors where they can be had."""
    space, x = state.space, state._flat_x
    variables, reason = Variables.of(space, x), with_points_counted(state, problem, reason)
    if problem.stochastic or space.size > MOST_VARIABLES:
        return reason, {}
    with full_precision():
        try:
            fit = (_of_likelihood if problem.likelihood else _of_residuals)(problem, space, x)
            constraints = _constraints(problem, space, x) if space.constrained else None
        except NotDifferentiable:
            return reason, {}
        found = estimate(fit, variables, constraints)
    if problem.least_squares:
        reason = jnp.where(_underflows(fit, variables), Status.UNDERFLOW.value, reason)
    return reason, {"x_error": space.split(found.errors), "covariance": found.covariance}


def with_points_counted(state: State, problem: Problem, reason: Array) -> Array:
    """Give the status, which is a failure if `where` leaves fewer points than free variables."""
    if problem.where is None:
        return reason
    space = state.space
    fitted = Variables.of(space, state._flat_x).fitted
    needed = jnp.sum(fitted) - (space.counts.equalities if space.counts else 0)
    count = jnp.sum(weighing_of(problem).counted(space.residuals or problem.where.size, jnp))
    return jnp.where(count < jnp.maximum(needed, 1), Status.TOO_FEW_POINTS.value, reason)


def _of_residuals(problem: Problem, space: Space, x: Array) -> Linearised:
    weighing, eps = weighing_of(problem), jnp.finfo(x.dtype).eps

    def misfits(x: Array) -> Array:
        return weighing.masked(problem._misfits(space.unravel(x)), jnp).astype(x.dtype)

    jacobian, residuals = with_jacobian(lambda x: (misfits(x),) * 2, x, len(x))
    # JAX gives NaN for 0 times infinity, as for a point at 0 under a root.
    steps = eps**0.5 * jnp.where(x == 0, space.lengths(x), abs(x))
    measured = differences(jax.vmap(misfits), x, steps, space.most, jnp)
    jacobian = jnp.where(jnp.isnan(jacobian), measured, jacobian)
    options = eps ** (2 / 3), weighing, problem.absolute_sigma
    return Linearised.of_residuals(x, jacobian, residuals, *options)


def _of_likelihood(problem: Problem, space: Space, x: Array) -> Linearised:
    def gradient(x: Array) -> tuple[Array, Array]:
        slopes = with_jacobian(lambda x: (problem(space.unravel(x)), ()), x, 1)[0].astype(x.dtype)
        return slopes, slopes

    hessian, slopes = with_jacobian(gradient, x, len(x))
    precision, fitted = jnp.finfo(x.dtype).eps ** 0.8, Variables.of(space, x).fitted
    return Linearised.of_likelihood(x, hessian, slopes, precision, fitted)


def _constraints(problem: Problem, space: Space, x: Array) -> Constraints:
    def values(x: Array) -> tuple[Array, Array]:
        return (jnp.concatenate(constraint_values(problem, space.unravel(x))).astype(x.dtype),) * 2

    slopes, found = with_jacobian(values, x, len(x))
    return Constraints(found, slopes, space.counts.inequalities if space.counts else 0)


def _underflows(fit: Linearised, variables: Variables) -> Array:
    """Say whether the residuals, and even the model's own size, are too small to square."""
    limits, (_, _, lengths, fitted) = jnp.finfo(fit.x.dtype), variables
    least = limits.tiny**0.5 / limits.eps**0.5
    effects = jnp.where(fitted, norm(finite(fit.columns)) * abs(fit.x), 0)
    # An exact fit at the origin is small too, and sound.
    at_origin = jnp.all(abs(fit.x) <= limits.eps * lengths, where=fitted)
    return (fit.size > 0) & (fit.size < least) & (jnp.max(effects) < 1e3 * least) & ~at_origin
