"""The errors of a fit that JAX traces, and the faults that make it no success."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.linalg import eigh, finite
from .._backend.transforms import bounded_while, full_precision, vary_like
from .._methods.state import Findings, State
from .._problem.constraints import constraint_values
from .._problem.outputs import read_value
from .._problem.problem import Problem, weighing_of
from .._problem.slopes import NotDifferentiable, differences, with_jacobian
from .._problem.space import Space
from . import covariance
from .covariance import Constraints, Estimate, Linearised, Variables, norm
from .likelihood import estimate_likelihood
from .lines import Tools
from .stopping import Status

_SWEEPS = 6  # of Jacobi's method


def uncertainty(
    state: State, problem: Problem, reason: Array, findings: Findings
) -> tuple[Array, Findings, dict[str, Any]]:
    """Revise the status and the findings, and give `Result`'s fields for the errors, if any."""
    space, x = state.space, state._flat_x
    variables, reason = Variables.of(space, x), with_points_counted(state, problem, reason)
    if problem.stochastic or space.size > covariance.MOST_VARIABLES:
        return reason, findings, {}
    with full_precision():
        if problem.likelihood:
            found = _of_likelihood(problem, space, x, variables)
        else:
            try:
                fit = _linearised(problem, space, x)
                constraints = _constraints(problem, space, x) if space.constrained else None
            except NotDifferentiable:
                return reason, findings, {}
            found = covariance.estimate(fit, variables, constraints)
            reason = jnp.where(_underflows(fit, variables), Status.UNDERFLOW.value, reason)
    is_sound = jnp.isfinite(state.fun) & (state.violation == 0)
    matrix, errors = (jnp.where(is_sound, table, jnp.nan) for table in found[:2])
    is_optimal = findings.locally_optimal & ~(found.distance > covariance.SHORT)
    fields = {"x_error": space.split(errors), "covariance": matrix}
    return reason, findings._replace(locally_optimal=is_optimal), fields


def with_points_counted(state: State, problem: Problem, reason: Array) -> Array:
    """Give the status, which is a failure if `where` leaves fewer points than free variables."""
    if problem.where is None:
        return reason
    space = state.space
    fitted = Variables.of(space, state._flat_x).fitted
    needed = jnp.sum(fitted) - (space.counts.equalities if space.counts else 0)
    count = jnp.sum(weighing_of(problem).counted(space.residuals or problem.where.size, jnp))
    return jnp.where(count < jnp.maximum(needed, 1), Status.TOO_FEW_POINTS.value, reason)


def _linearised(problem: Problem, space: Space, x: Array) -> Linearised:
    weighing, eps = weighing_of(problem), jnp.finfo(x.dtype).eps

    def misfits(x: Array) -> Array:
        return weighing.masked(problem._misfits(space.unravel(x)), jnp).astype(x.dtype)

    jacobian, residuals = with_jacobian(lambda x: (misfits(x),) * 2, x, len(x))
    # JAX gives NaN for 0 times infinity, as for a point at 0 under a root.
    steps = eps**0.5 * jnp.where(x == 0, space.lengths(x), abs(x))
    measured = differences(jax.vmap(misfits), x, steps, space.most, jnp)
    jacobian = jnp.where(jnp.isnan(jacobian), measured, jacobian)
    return Linearised(x, jacobian.T, residuals, eps ** (2 / 3), weighing, problem.absolute_sigma)


def _of_likelihood(problem: Problem, space: Space, x: Array, variables: Variables) -> Estimate:
    @jax.jit
    def outputs(x: Array) -> Array:
        point = space.unravel(jnp.clip(x, space.least, space.most))
        return jnp.hstack([read_value(problem(point), jnp), *constraint_values(problem, point)])

    def repeat(going: Any, step: Any, value: Any, most: int) -> Any:
        return bounded_while(going, step, vary_like(value, centre), most)

    evaluate = functools.partial(lax.map, outputs, batch_size=2 * len(x))
    centre, inequalities = finite(outputs(x)), space.counts.inequalities if space.counts else 0
    tools = Tools(jnp, repeat, functools.partial(eigh, sweeps=_SWEEPS))
    return estimate_likelihood(evaluate, x, centre, inequalities, variables, tools)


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
    size = norm(fit.weighing.weighed(fit.residuals, jnp))
    return (size > 0) & (size < least) & (jnp.max(effects) < 1e3 * least) & ~at_origin
