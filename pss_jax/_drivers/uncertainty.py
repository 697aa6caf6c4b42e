"""The standard errors of a least-squares fit, from its Jacobian at the solution."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.linalg import divide, dot, finite, orthonormal
from .._methods.state import State
from .._problem.problem import Problem

_MOST_VARIABLES = 200  # the work grows with the cube of their number


def standard_errors(state: State, problem: Problem) -> Any:
    """Give them in the shape of x, or None where they cannot be had."""
    space = state.space
    if problem.stochastic or space.size > _MOST_VARIABLES:
        return None
    x = space.ravel(state.x, "x")[0]

    def residuals(x: Array) -> Array:
        return problem.residuals(space.unravel(x)).astype(space.dtype)

    for differentiate in jax.jacfwd, jax.jacrev:
        with contextlib.suppress(Exception):  # each primitive refuses in its own way
            jacobian = differentiate(residuals)(x)
            break
    else:
        return None
    fitted = space.least < space.most
    fitted &= True if space.step is None else space.step == 0
    precision = jnp.finfo(x.dtype).eps ** (2 / 3)
    box = space.least, space.most, space.lengths(x)
    matrix = covariance(jacobian, residuals(x), x, box, fitted, precision)
    return space.split(jnp.sqrt(jnp.diag(matrix)))


def covariance(
    jacobian: Array,
    residuals: Array,
    x: Array,
    box: tuple[Array, Array, Array],
    fitted: Array,
    precision: Any,
    absolute: bool = False,
) -> Array:
    """Estimate the variables' covariance.

    A variable's row and column are infinite if the data do not determine it, and NaN if it is on a
    bound or not `fitted`.

    Args:
        box: the lower and upper bounds, and a typical length for each variable.
        precision: the relative one of the Jacobian.
        absolute: the residuals have a variance of 1. Otherwise it is estimated from their size.
    """
    least, most, lengths = box
    sound = jnp.all(jnp.isfinite(jacobian), axis=0)
    columns = jnp.where(fitted[:, None], finite(jacobian.T), 0)
    norms = jnp.linalg.norm(columns, axis=1)
    effects = norms * lengths
    per_norm = jnp.where(effects > precision**1.25 * jnp.max(effects), divide(1, norms), 0)

    # With [J; δI] = QR, the lower block of Q is δR⁻¹. Its square has an eigenvalue near 1 for each
    # direction that J does not see, and small ones for the rest.
    stacked = jnp.hstack([columns * per_norm[:, None], precision * jnp.eye(len(x), dtype=x.dtype)])
    block = orthonormal(stacked)[:, len(residuals) :]
    shares = dot(block.T, block)
    undetermined = ~(jnp.sum(shares**2, axis=1) < jnp.diag(shares) / 10)

    spare = len(residuals) - jnp.sum(fitted, dtype=x.dtype)
    variance = 1 if absolute else jnp.sum(residuals**2) / spare
    undetermined |= (spare <= 0) & (not absolute)
    matrix = variance * (shares / precision**2) * jnp.outer(per_norm, per_norm)

    newton = x - dot(columns, residuals) * per_norm**2
    held = ~fitted | ~sound | (jnp.minimum(x, newton) <= least) | (jnp.maximum(x, newton) >= most)
    matrix = jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, matrix)
    held &= ~(fitted & sound & undetermined)
    return jnp.where(held[:, None] | held[None], jnp.nan, matrix)
