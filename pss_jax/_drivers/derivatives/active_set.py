"""Which bounds and constraints hold a point in place.

A search may end a little way from them, and a free optimum may lie as near. So distance does not
decide: they are active if a damped Newton step, taken variable by variable, would run into them.
One that is touched, but holds with no force to speak of, is not active.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import divide, dot, finite
from ..._backend.projection import project
from ..._backend.transforms import vary_like
from .calculus import Calculus, Function

_LONGEST_STEP = 0.05  # in boxes
_PRODUCTS_AT_ONCE = 32  # which keeps the memory linear in the variables
LEAST_FORCE = 0.2  # as a share of that which moves a variable by its resolution


class ActiveSet(NamedTuple):
    at_lower: Array
    at_upper: Array
    constraints: Array
    scales: Array  # the lengths in which the curvatures are about 1; 0 for a variable that is held
    is_straight: Array  # marks the variables along which the objective has no curvature

    @property
    def free(self) -> Array:
        return self.scales > 0


def equalities(calculus: Calculus) -> np.ndarray:
    """Mark them among all constraints."""
    counts = calculus.space.counts or (0, 0)
    return np.arange(sum(counts)) >= counts[0]


def active_set(
    functions: Function, x: Array, values: Array, slopes: Array, calculus: Calculus
) -> ActiveSet:
    """`functions` gives these `values`: the one to be minimised, and then each constraint's."""
    (least, most), lengths, resolution = calculus.box, calculus.lengths(x), calculus.resolution(x)
    curvatures = finite(_curvatures(functions, x, calculus))
    stiffness = abs(curvatures) * lengths**2 + abs(slopes[0]) * lengths / _LONGEST_STEP
    typical = jnp.where(jnp.any(stiffness > 0), jnp.max(stiffness), 1)
    scales = lengths * lax.rsqrt(jnp.where(stiffness > 0, stiffness, typical))
    low, high = divide(least - x, scales), divide(most - x, scales)

    rows, equality = slopes * scales[None], equalities(calculus)
    multipliers = values = values[1:]
    if len(values):
        room = jnp.where(equality, 0, jnp.maximum(-values, 0))
        lows = jnp.concatenate([jnp.where(equality, 0, -jnp.inf), low])
        faces = jnp.concatenate([rows[1:], jnp.eye(len(x))])
        multipliers = project(-rows[0], faces, lows, jnp.concatenate([room, high]))[1]
        multipliers = multipliers[: len(values)]
    pull = -slopes[0] - dot(multipliers, slopes[1:])
    least_force = LEAST_FORCE * resolution * jnp.maximum(curvatures, 0)
    fixed = calculus.continuous & (least == most)
    at_lower = ((pull + least_force) * scales < low) | (fixed & (pull <= 0))
    at_upper = ((pull - least_force) * scales > high) | (fixed & (pull > 0))
    holds = jnp.any(abs(multipliers[:, None] * slopes[1:]) > least_force[None], axis=1)
    is_broken = values > dot(abs(slopes[1:]), resolution)
    scales = jnp.where(at_lower | at_upper, 0, scales)
    active = holds | is_broken | equality
    return ActiveSet(at_lower, at_upper, active, scales, curvatures == 0)


def _curvatures(functions: Function, x: Array, calculus: Calculus) -> Array:
    """Give the objective's along each variable."""
    index = lax.iota(jnp.int32, len(x))
    hessian = calculus.hessian_product(calculus.jacobian(lambda x: functions(x)[0]), x)

    def curvature(variable: Array) -> Array:
        return hessian(vary_like((index == variable).astype(x.dtype), x))[variable]

    return lax.map(curvature, index, batch_size=_PRODUCTS_AT_ONCE)
