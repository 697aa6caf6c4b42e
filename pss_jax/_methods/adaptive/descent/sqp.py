"""Steps subject to linearised constraints: sequential quadratic programming (SQP).

Each step solves a quadratic programme, and is judged by an exact penalty function, the merit
(Nocedal & Wright, chapter 18).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import cholesky, divide, dot, finite
from ...._backend.projection import project
from ...._problem.constraints import Limits
from ..box import Box
from .hessian import Dense, InverseHessian
from .model import Model
from .move import pressed_walls

_WEIGHT_DECAY = 0.3  # the most by which a penalty's weight falls in a step
_NEAR = 0.2  # how far a good step may leave a constraint, in its lengths


class Merit(NamedTuple):
    multipliers: Array
    weights: Array
    consistent: Array  # if not, the multipliers are vast, and say only how to become feasible

    @classmethod
    def blank(cls, box: Box) -> "Merit | None":
        if box.limits is None:
            return None
        zeros = jnp.zeros_like(box.limits.high, box.dtype)
        return cls(zeros, zeros, jnp.zeros((), bool))

    def __call__(self, values: Array, box: Box) -> Array:
        return values[0] + jnp.sum(self.weights * excess(values, box))

    def following(self, multipliers: Array, consistent: Array, first: Array) -> "Merit":
        faded = jnp.where(self.consistent & ~first, _WEIGHT_DECAY * self.weights, 0)
        return Merit(multipliers, jnp.maximum(2 * abs(multipliers), faded), consistent)

    def gains(self, model: Model, step: Array, values: Array, box: Box) -> tuple[Array, Array]:
        """Give the fall that the model promised for a step, and the fall to the `values` there."""
        level = finite(self(model.values, box))
        promised = level - self(model.values + dot(step, model.slopes), box)
        gained = level - self(values, box)
        # A good step along a curved constraint leaves it a little, which the merit overrates (the
        # Maratos effect). The Lagrangian does not.
        reach = _NEAR * jnp.linalg.norm(step) * model.steepness(box)[1:]
        near = jnp.all(excess(values, box) <= reach) & self.consistent
        falls = jnp.where(near, model.values - values, 0)
        fall = falls[0] + dot(falls[1:], self.multipliers)
        curved = near & (promised > 0) & (fall > 0.1 * promised)
        return finite(promised), jnp.where(curved, jnp.maximum(gained, fall), gained)


def excess(values: Array, box: Box) -> Array:
    assert box.limits is not None
    return box.limits.excess(values[1:])


def constrained_step(
    model: Model, inverse: InverseHessian, room: Limits, wanted: Limits, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Give the step, the new multipliers, and whether the linearised constraints could all be met.

    Args:
        room: how far each variable may move.
        wanted: by how much each constraint is to change.
    """
    # In the constraints' own units, squares might not fit in float32.
    scales = divide(1, jnp.max(abs(model.slopes[:, 1:]), axis=0))
    slopes = model.slopes.T * jnp.pad(scales, (1, 0), constant_values=1)[:, None]
    wanted = Limits(*(limit * jnp.where(scales > 0, scales, 1) for limit in wanted))
    if isinstance(inverse, Dense):
        # In the coordinates u, with step = factor u, the programme is a projection.
        factor = cholesky(inverse.matrix)
        u, found, met = _nearest(dot(slopes, factor), wanted, factor, room)
        return dot(factor, u), finite(found * scales), met

    # With the pressed walls held and the others left out, the step lies in the gradients' span.
    _, pressing = pressed_walls(model.lagrangian(multipliers)[1], room, 0)
    slopes = jnp.where(pressing[None], 0, slopes)
    directions = jnp.where(pressing[None], 0, jax.vmap(inverse.times)(slopes))
    factor = cholesky(dot(directions, slopes.T))
    _, found, met = _nearest(factor, wanted, factor[:0], Limits(room.low[:0], room.high[:0]))
    return -directions[0] - dot(found, directions[1:]), finite(found * scales), met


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


def wanted_changes(model: Model, rounding: Array, box: Box) -> Limits:
    """Aim just inside, or the iterates would close in from outside and never be feasible.

    Args:
        rounding: of each variable, in units.
    """
    assert box.limits is not None
    values = model.values[1:]
    limits = Limits(*(limit.astype(values.dtype) for limit in box.limits))
    error = jnp.maximum(2 * dot(rounding, abs(model.slopes[:, 1:])), model.noise[1:] / 4)
    tiny = jnp.sqrt(jnp.finfo(values.dtype).eps) * model.steepness(box)[1:]
    margin = error + jnp.minimum(limits.excess(values) / 2, tiny)
    margin = jnp.minimum(margin, (limits.high - limits.low) / 2)
    return Limits(limits.low + margin - values, limits.high - margin - values)
