"""Quasi-Newton steps, within the box or subject to linearised constraints. Lengths are in boxes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.constraints import Limits
from .linalg import cholesky, divide, dot
from .projection import project


class Linear(NamedTuple):
    """The objective and then each constraint, to first order."""

    values: Array
    slopes: Array  # a column for each

    @property
    def gradient(self) -> Array:
        return self.slopes[:, 0]

    def lagrangian(self, multipliers: Array) -> tuple[Array, Array]:
        """Give its value and its gradient."""
        weights = jnp.concatenate([jnp.ones(1, multipliers.dtype), multipliers])
        value = jnp.sum(jnp.where(weights != 0, self.values * weights, 0))
        return value, jnp.sum(self.slopes * weights[None], axis=1)


def box_step(gradient: Array, inverse_hessian: Array, room: Limits, radius: Array) -> Array:
    """Take a projected Newton step (Bertsekas): a variable that presses on a wall goes to it."""
    wall = jnp.where(gradient > 0, room.low, room.high)
    pressing = (abs(wall) <= 1e-3 * radius) & (gradient != 0)
    newton = -jnp.sum(inverse_hessian * jnp.where(pressing, 0, gradient)[None], axis=1)
    return jnp.where(pressing, wall, newton)


def constrained_step(
    model: Linear, inverse_hessian: Array, room: Limits, limits: Limits, rounding: Array
) -> tuple[Array, Array, Array]:
    """Solve the quadratic programme of SQP.

    Give the step, the multipliers, and whether the linearised constraints could all be met. If
    not, the step removes as large a share of every violation as it can (Powell).

    Args:
        room: how far each variable may move.
        rounding: the error in each variable.
    """
    values, jacobian = model.values[1:], model.slopes[:, 1:].T
    eps = jnp.finfo(values.dtype).eps
    limits = Limits(*(limit.astype(values.dtype) for limit in limits))
    # Aim just inside, or the iterates would close in from outside and never be feasible.
    tiny = jnp.sqrt(eps) * jnp.linalg.norm(jacobian, axis=1)
    margin = dot(abs(jacobian), rounding) + jnp.minimum(limits.excess(values) / 2, tiny)
    margin = jnp.minimum(margin, (limits.high - limits.low) / 2)
    low, high = limits.low + margin - values, limits.high - margin - values

    # In the coordinates u, with step = factor u, the programme is a projection.
    factor = cholesky(inverse_hessian)
    rows, newton = dot(jacobian, factor), -dot(model.gradient, factor)
    lengths = jnp.linalg.norm(rows, axis=1)
    needed = jnp.where(lengths > 0, jnp.clip(0, low, high), 0)
    # One more coordinate, which is costly to use, forgives a share of each violation.
    cost = eps**-0.25 * (jnp.linalg.norm(newton) + jnp.max(divide(abs(needed), lengths), initial=0))
    rows = jnp.block(
        [[rows, divide(needed, cost)[:, None]], [factor, jnp.zeros_like(newton)[:, None]]]
    )
    u, multipliers = project(
        jnp.pad(newton, (0, 1)),
        rows,
        jnp.concatenate([low, room.low]),
        jnp.concatenate([high, room.high]),
    )
    return dot(factor, u[:-1]), multipliers[: len(values)], u[-1] <= 0.01 * cost


def bfgs(inverse_hessian: Array, step: Array, change: Array, expected: Array, most: float) -> Array:
    """Learn from the `change` in the gradient over a step, where the old matrix `expected` another.

    BFGS is slow to lengthen its steps, so the whole matrix first grows, by up to `most`, if the
    curvature was less than expected (Al-Baali). Powell's damping keeps it positive definite.
    """
    curvature, assumed = jnp.sum(step * change), jnp.sum(step * expected)
    growth = jnp.where(curvature > 0, jnp.clip(assumed / curvature, 1, most), 1)
    expected, assumed, grown = expected / growth, assumed / growth, inverse_hessian * growth
    trust = jnp.where(curvature < 0.2 * assumed, 0.8 * assumed / (assumed - curvature), 1)
    change = trust * change + (1 - trust) * expected
    curvature = trust * curvature + (1 - trust) * assumed

    mapped, scaled = jnp.sum(grown * change[None], axis=1), step / curvature
    half = (curvature + jnp.sum(change * mapped)) / 2 * scaled - mapped
    updated = grown + jnp.outer(scaled, half) + jnp.outer(half, scaled)
    return jnp.where(
        (curvature > 0) & jnp.isfinite(jnp.sum(half * scaled)), updated, inverse_hessian
    )
