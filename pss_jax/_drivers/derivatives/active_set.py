"""Which bounds and constraints hold a solution in place.

A search may end a little way from them, and a free optimum may lie as near. So distance does not
decide: they are active if a damped Newton step, taken variable by variable, would run into them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import divide, dot, finite
from ..._backend.projection import project
from ..._backend.transforms import vary_like
from ..._problem.problem import Problem
from ..._problem.space import Space, flat
from .calculus import Calculus

_LONGEST_STEP = 0.05  # in boxes
_PRODUCTS_AT_ONCE = 32  # which keeps the memory linear in the variables


class ActiveSet(NamedTuple):
    at_lower: Array
    at_upper: Array
    constraints: Array
    equality: Array  # marks those among all constraints
    scales: Array  # the lengths in which the curvatures are about 1; 0 for a variable that is held
    nudge: Array  # to a point beside x at which the slopes are finite, as they are not for √0

    def limits(self, problem: Problem, multipliers: Array) -> tuple[Array, Array]:
        """Give the active bounds and each constraint's active limit, or 0 where there is none."""
        lower, upper = (flat(bound).astype(float) for bound in (problem.lower, problem.upper))
        walls = jnp.where(self.at_lower, lower, jnp.where(self.at_upper, upper, 0))
        tolerance = jnp.asarray(
            0 if problem.equality_tolerance is None else problem.equality_tolerance, float
        )
        return walls, jnp.where(self.equality, jnp.sign(multipliers) * tolerance, 0)


def active_set(
    functions: Callable[[Array], Array], x: Array, space: Space, calculus: Calculus
) -> ActiveSet:
    """`functions` gives the value to be minimised, and then each constraint's."""
    least, most, lengths = (a.astype(float) for a in (space.least, space.most, space.lengths(x)))
    continuous = jnp.ones(len(x), bool) if space.step is None else space.step == 0
    slopes, curvatures = _local_model(functions, x, calculus)
    singular = ~jnp.isfinite(curvatures + jnp.sum(slopes, axis=0))
    inward = jnp.where(x - least < most - x, 1.0, -1.0)
    nudge = jnp.where(singular, inward * jnp.finfo(space.dtype).eps * (lengths + abs(x)), 0)
    slopes, curvatures = map(finite, _local_model(functions, x + nudge, calculus))

    stiffness = abs(curvatures) * lengths**2 + abs(slopes[0]) * lengths / _LONGEST_STEP
    typical = jnp.where(jnp.any(stiffness > 0), jnp.max(stiffness), 1)
    stiffness = jnp.where(stiffness > 0, stiffness, typical)
    scales = jnp.where(continuous & (least < most), lengths * lax.rsqrt(stiffness), 0)
    low, high = divide(least - x, scales), divide(most - x, scales)

    values, rows = functions(x)[1:], slopes * scales[None]
    equality = np.arange(len(values)) >= (space.counts.inequalities if space.counts else 0)
    multipliers = values
    if len(values):
        room = jnp.where(equality, 0, jnp.maximum(-values, 0))
        lows = jnp.concatenate([jnp.where(equality, 0, -jnp.inf), low])
        faces = jnp.concatenate([rows[1:], jnp.eye(len(x))])
        multipliers = project(-rows[0], faces, lows, jnp.concatenate([room, high]))[1]
        multipliers = multipliers[: len(values)]
    pull = -slopes[0] - dot(multipliers, slopes[1:])
    fixed = continuous & (least == most)
    at_lower = (pull * scales < low) | (fixed & (pull <= 0))
    at_upper = (pull * scales > high) | (fixed & (pull > 0))
    scales = jnp.where(at_lower | at_upper, 0, scales)
    active = (multipliers != 0) | equality
    return ActiveSet(at_lower, at_upper, active, jnp.asarray(equality), scales, nudge)


def _local_model(
    functions: Callable[[Array], Array], x: Array, calculus: Calculus
) -> tuple[Array, Array]:
    """Give each function's slopes, and the objective's curvature along each variable."""
    slopes, index = calculus.jacobian(functions)(x), lax.iota(jnp.int32, len(x))
    if not calculus.twice:
        return slopes, jnp.zeros_like(x)
    hessian = calculus.hessian_product(calculus.jacobian(lambda x: functions(x)[0]), x)

    def curvature(variable: Array) -> Array:
        return hessian(vary_like((index == variable).astype(x.dtype), x))[variable]

    return slopes, lax.map(curvature, index, batch_size=_PRODUCTS_AT_ONCE)
