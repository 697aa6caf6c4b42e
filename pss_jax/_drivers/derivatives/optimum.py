"""Find the smooth optimum that a search's answer stands for, or learn that there is none.

Newton's method takes the answer the rest of the way. At a kink it never arrives, as the slope jumps
over zero; and a kink that it lands on shows in the slopes on either side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import divide, dot, finite
from ..._backend.transforms import vary_like
from ..._problem.points import select
from .active_set import LEAST_FORCE, ActiveSet, active_set, equalities
from .calculus import Calculus, Function
from .conditions import Conditions, Move

# Where the curvature vanishes too, as for x⁴, each step only takes the slope down by a factor e.
_MOST_STEPS, _SLOPE_LEFT = 20, 1e-4
_LONGEST_STEP, _FARTHEST = 0.1, 0.2  # in boxes; the second is a mean over the variables
_DESCENTS, _LEAST_CURVATURE = 16, -0.01  # in search of a saddle; scaled curvatures are about 1


class Optimum(NamedTuple):
    x: Array
    values: Array  # of the objective and the constraints
    active: ActiveSet
    loose: Array  # marks the variables that neither a curvature nor a bound or constraint holds
    is_smooth: Array  # whether it is a smooth minimum, near the answer and no worse


class _Trial(NamedTuple):
    optimum: Optimum
    following: Array
    first_slope: Array
    steps: Array
    has_arrived: Array


def optimum_near(functions: Function, answer: Array, calculus: Calculus) -> Optimum:
    """`functions` gives the value to be minimised, and then each constraint's."""
    functions = jax.jit(functions)
    at_answer, limits = functions(answer), calculus.space.limits
    # An equality stays where it is within its tolerance.
    levels = at_answer[1:] if limits is None else jnp.clip(at_answer[1:], *limits)
    levels = jnp.where(equalities(calculus), levels, 0)

    def tried(trial: _Trial) -> _Trial:
        x = trial.following
        values, slopes = functions(x), finite(calculus.jacobian(functions)(x))
        misses = values[1:] - levels
        active = active_set(functions, x, values, slopes, calculus)
        conditions = Conditions(functions, x, slopes, active, calculus)
        slope = dot(conditions.weights, slopes)
        least, most = calculus.box
        walls = jnp.where(active.at_lower, least - x, jnp.where(active.at_upper, most - x, 0))
        first_slope = jnp.where(trial.steps == 0, slope, trial.first_slope)

        resolution = calculus.resolution(x)
        is_met = ~active.constraints | (abs(misses) <= dot(abs(slopes[1:]), resolution))
        is_smooth = jnp.all(abs(walls) <= resolution) & jnp.all(is_met)
        # No search can see a slope that gains less than the value's rounding.
        allowed = jnp.sqrt(calculus.eps * abs(values[0]))
        allowed += _SLOPE_LEFT * jnp.max(abs(conditions.scaled(first_slope)))
        is_smooth &= _is_stationary(conditions, x, allowed, calculus) & _curves_up(conditions)
        is_smooth &= _is_no_worse(conditions, x, values, at_answer, levels, calculus)

        loose = active.is_straight & (conditions.freedom > 1 - calculus.eps**0.5)
        following = _inside(
            x + _step(conditions.move(slope, misses, walls), x, active, calculus), calculus
        )
        has_arrived = is_smooth & jnp.all(abs(following - x) <= resolution)
        optimum = Optimum(jnp.where(has_arrived, following, x), values, active, loose, is_smooth)
        # Along a flat valley, rounding may keep the steps going.
        optimum = select(is_smooth | ~trial.optimum.is_smooth, optimum, trial.optimum)
        after = _Trial(optimum, following, first_slope, trial.steps + 1, has_arrived)
        return vary_like(after, answer, levels)

    def going(trial: _Trial) -> Array:
        return ~trial.has_arrived & (trial.steps < _MOST_STEPS)

    x = _inside(answer + _rounding(answer, calculus), calculus)  # off a point such as the 0 of x⁴
    none, zeros = jnp.zeros(len(x), bool), jnp.zeros_like(x)
    unknown = ActiveSet(none, none, jnp.zeros(len(levels), bool), zeros, none)
    start = _Trial(Optimum(x, at_answer, unknown, none, none[0]), x, zeros, jnp.int32(0), none[0])
    optimum = lax.while_loop(going, tried, vary_like(start)).optimum
    way = divide(abs(optimum.x - answer), calculus.lengths(answer))
    is_near = jnp.sum(way) <= _FARTHEST * jnp.sum(calculus.movable, dtype=float)
    is_smooth = optimum.is_smooth & is_near & jnp.isfinite(optimum.values[0])
    return optimum._replace(x=jnp.where(is_smooth, optimum.x, x), is_smooth=is_smooth)


def irregular(size: int, first: int = 0) -> np.ndarray:
    """Give numbers of size 0.5 to 1, with no relation among them that a problem would share."""
    numbers = np.random.default_rng(first).uniform(-0.5, 0.5, size)
    return numbers + np.copysign(0.5, numbers)


def _rounding(x: Array, calculus: Calculus) -> Array:
    return jnp.where(calculus.movable, calculus.eps * (calculus.lengths(x) + abs(x)), 0)


def _inside(x: Array, calculus: Calculus) -> Array:
    """Keep just off the bounds, where slopes are one-sided and finite, as they are not for √0."""
    least, most = calculus.box
    x = jnp.clip(x, least, most)
    return jnp.clip(x, least + _rounding(x, calculus), most - _rounding(x, calculus))


def _step(move: Move, x: Array, active: ActiveSet, calculus: Calculus) -> Array:
    """Take Newton's step, shortened, or the steepest where that would not lead down."""
    along = finite(move.whole - move.across)
    descends = dot(divide(along, active.scales), divide(move.downhill, active.scales)) > 0
    along = jnp.where(descends & move.is_balanced, along, finite(move.downhill))
    length = jnp.max(divide(abs(along), calculus.lengths(x)))
    return finite(move.across) + along / jnp.maximum(length / _LONGEST_STEP, 1)


def _is_no_worse(
    conditions: Conditions,
    x: Array,
    values: Array,
    at_answer: Array,
    levels: Array,
    calculus: Calculus,
) -> Array:
    """A step may have crossed a ridge or a cliff, to a lesser optimum than the search found."""
    rise = dot(conditions.weights, finite(values - at_answer))
    rise -= 2 * dot(abs(conditions.multipliers), abs(finite(at_answer[1:] - levels)))
    # A value may be the small difference of terms as large as the curvature times x².
    resolution = calculus.resolution(x)
    blur = divide(4 * (resolution + calculus.eps**0.5 * abs(x)), conditions.active.scales)
    rounding = calculus.eps ** (2 / 3) * abs(values[0]) + dot(blur, blur)
    return rise <= rounding + dot(abs(conditions.slopes[0]), resolution)


def _is_stationary(conditions: Conditions, x: Array, allowed: Array, calculus: Calculus) -> Array:
    """Say whether the curvature explains the slope, at x and on either side."""
    active, resolution = conditions.active, calculus.resolution(x)
    aside = jnp.where(active.free, resolution * irregular(len(x)), 0)
    reach = divide(resolution, active.scales)
    allowed += 1.25 * LEAST_FORCE * reach

    def probed(side: Array) -> tuple[Array, Array]:
        probe, hessian = _inside(x + side * aside, calculus), conditions.hessian
        if calculus.order == 2:
            hessian = calculus.hessian_product(conditions.gradient, probe)
        slope, bend = (
            abs(conditions.scaled(v)) for v in (conditions.gradient(probe), hessian(aside))
        )
        return jnp.all(slope <= allowed + 2 * abs(side) * bend), jnp.max(bend)

    is_small, (bend, *bends_aside) = lax.map(probed, jnp.array([0.0, -1.0, 1.0]))
    # Near the tip of a cone, the curvature alone is large enough to explain any slope.
    return jnp.all(is_small) & (
        bend <= 4 * jnp.maximum(*bends_aside) + calculus.eps**0.5 * jnp.max(reach)
    )


def _curves_up(conditions: Conditions) -> Array:
    """Follow a direction down toward the least curvature, which is negative at a saddle."""

    def lowered(direction: Array, _: None) -> tuple[Array, Array]:
        direction = divide(direction, jnp.linalg.norm(direction))
        bent = conditions.reduced_hessian(direction)
        return direction - bent / jnp.maximum(2 * jnp.linalg.norm(bent), 1), dot(direction, bent)

    free = conditions.active.free
    start = vary_like(jnp.where(free, irregular(len(free)), 0), conditions.slopes)
    return jnp.min(lax.scan(lowered, start, length=_DESCENTS)[1]) >= _LEAST_CURVATURE


def is_isolated(optimum: Optimum, functions: Function, calculus: Calculus) -> Array:
    """A variable that nothing holds must have no effect, as it has beyond a median's plateau."""
    loose, value = optimum.loose, optimum.values[0]
    ends = jnp.stack([jnp.where(loose, end, optimum.x) for end in calculus.box])
    rises = lax.map(functions, ends)[:, 0] - value
    return ~jnp.any(loose) | jnp.all(abs(rises) <= calculus.eps**0.5 * abs(value))
