"""Steps subject to linearised constraints, as in sequential quadratic programming (SQP)."""

import jax
import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import cholesky, divide, dot
from ...._problem.constraints import Limits
from ..box import Box
from .hessian import Dense, InverseHessian
from .model import Model, pressed_walls
from .projection import project


def constrained_step(
    model: Model, inverse: InverseHessian, room: Limits, wanted: Limits, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Solve the quadratic programme of SQP.

    Give the step, the new multipliers, and whether the linearised constraints could all be met.

    Args:
        room: how far each variable may move.
        wanted: by how much each constraint is to change.
    """
    if isinstance(inverse, Dense):
        # In the coordinates u, with step = factor u, the programme is a projection.
        factor = cholesky(inverse.matrix)
        u, multipliers, met = _nearest(dot(model.slopes.T, factor), wanted, factor, room)
        return dot(factor, u), multipliers, met

    # With the pressed walls held and the others left out, the step lies in the gradients' span.
    _, pressing = pressed_walls(model.lagrangian(multipliers)[1], room, 0)
    slopes = jnp.where(pressing[None], 0, model.slopes.T)
    directions = jnp.where(pressing[None], 0, jax.vmap(inverse.times)(slopes))
    factor = cholesky(dot(directions, slopes.T))
    no_walls = Limits(room.low[:0], room.high[:0])
    _, multipliers, met = _nearest(factor, wanted, factor[:0], no_walls)
    return -directions[0] - dot(multipliers, directions[1:]), multipliers, met


def _nearest(
    gradients: Array, wanted: Limits, walls: Array, room: Limits
) -> tuple[Array, Array, Array]:
    """Solve the programme where the Hessian is the identity, with a gradient in each row.

    If the constraints conflict, remove as large a share of every violation as can be (Powell).
    """
    newton, rows = -gradients[0], gradients[1:]
    lengths = jnp.linalg.norm(rows, axis=1)
    needed = jnp.where(lengths > 0, jnp.clip(0, *wanted), 0)
    # One more coordinate, which is costly to use, forgives a share of each violation.
    size = jnp.linalg.norm(newton) + jnp.max(divide(abs(needed), lengths), initial=0)
    cost = jnp.finfo(size.dtype).eps ** -0.25 * size
    faces = jnp.block([[rows, divide(needed, cost)[:, None]], [jnp.pad(walls, ((0, 0), (0, 1)))]])
    low, high = (jnp.concatenate(limits) for limits in zip(wanted, room, strict=True))
    u, multipliers = project(jnp.pad(newton, (0, 1)), faces, low, high)
    return u[:-1], multipliers[: len(rows)], u[-1] <= 0.01 * cost


def wanted_changes(model: Model, x: Array, box: Box) -> Limits:
    """Aim just inside, or the iterates would close in from outside and never be feasible."""
    assert box.limits is not None
    values, jacobian = model.values[1:], model.slopes[:, 1:].T
    limits = Limits(*(limit.astype(values.dtype) for limit in box.limits))
    rounding = jnp.finfo(x.dtype).eps * abs(x) * box.per_unit
    error = jnp.maximum(2 * dot(abs(jacobian), rounding), model.noise[1:] / 4)
    tiny = jnp.sqrt(jnp.finfo(values.dtype).eps) * jnp.linalg.norm(jacobian, axis=1)
    margin = error + jnp.minimum(limits.excess(values) / 2, tiny)
    margin = jnp.minimum(margin, (limits.high - limits.low) / 2)
    return Limits(limits.low + margin - values, limits.high - margin - values)
