"""The implicit function theorem, applied to the Karush-Kuhn-Tucker conditions.

As the parameters move, active bounds and constraints stay active, and the Lagrangian stays
stationary along them. The value's derivative is the Lagrangian's (the envelope theorem). Where the
conditions behind these formulas fail, the derivative is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import divide, dot, finite
from ..._backend.transforms import vary_like, without_gradient
from .active_set import equalities
from .calculus import Calculus
from .conditions import Conditions, Move
from .optimum import Optimum, irregular, is_isolated, optimum_near
from .parameters import Parameters

_NEGLIGIBLE = 1e-3  # as a share of a move, or of a variable's freedom


class Solution(NamedTuple):
    x: Any
    fun: Array
    inequalities: Array | None
    equalities: Array | None

    def at_rest(self) -> "Solution":
        """Give tangents of zero."""

        def zero(leaf: Array) -> Any:
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

        return jax.tree.map(zero, self)


class _Rates(NamedTuple):
    """How things change with the parameters."""

    move: Move
    value: Array
    constraints: Array
    levels: Array  # at which the constraints are active
    bounds: tuple[Array, Array]


def tangents(parameters: Parameters, found: Solution) -> Solution:
    space, values, answer = parameters.space, parameters.values, lax.stop_gradient(parameters.x)
    calculus = Calculus.suited_to(parameters.functions, answer, values, space, parameters.eps)
    functions = functools.partial(parameters.functions, values=values)
    optimum = without_gradient(lambda: optimum_near(functions, answer, calculus))

    x = optimum.x + (parameters.x - answer)  # which moves with the answer, for higher derivatives
    slopes = calculus.jacobian(functions)(x)
    conditions = Conditions(functions, x, finite(slopes), optimum.active, calculus)
    rates_of = jax.jit(functools.partial(_rates, parameters, x, conditions, calculus))

    # What holds for an arbitrary change of the parameters holds for all.
    sizes = [jnp.where(finite(value) == 0, 1, finite(value)) for value in values]
    arbitrary = [
        size * irregular(size.size, index).reshape(size.shape).astype(size.dtype)
        for index, size in enumerate(sizes)
    ]
    trial = without_gradient(lambda: rates_of(arbitrary))
    has_value, has_x = _is_differentiable(optimum, conditions, trial, slopes, calculus)
    has_x &= without_gradient(lambda: is_isolated(optimum, functions, calculus))

    rates, nan_unless = rates_of(parameters.changes), functools.partial(_nan_unless, parameters)
    move = rates.move.whole + jnp.where(calculus.movable, nan_unless(has_x), 0)
    constraints = rates.constraints + nan_unless(has_x)
    split = 0 if found.inequalities is None else len(found.inequalities)
    moves = Solution(
        space.split(move.astype(space.dtype)),
        (-rates.value if space.maximize else rates.value) + nan_unless(has_value),
        constraints[:split],
        constraints[split:],
    )
    return jax.tree.map(_unless_held, found.at_rest(), moves, is_leaf=lambda leaf: leaf is None)


def _rates(
    parameters: Parameters, x: Array, conditions: Conditions, calculus: Calculus, changes: list[Any]
) -> _Rates:
    def gradient(values: list[Array]) -> Array:
        return conditions.gradient_of(functools.partial(parameters.functions, values=values))(x)

    active, slopes, multipliers = conditions.active, conditions.slopes, conditions.multipliers
    lower, upper, tolerance = parameters.change(parameters.limits, changes)
    walls = jnp.where(active.at_lower, lower, jnp.where(active.at_upper, upper, 0))
    sides = jnp.where(equalities(calculus), jnp.sign(lax.stop_gradient(multipliers)), 0)
    levels = sides * tolerance
    direct = parameters.change(functools.partial(parameters.functions, x), changes)
    force = parameters.change(gradient, changes) if calculus.order == 2 else jnp.zeros_like(x)
    move = conditions.move(force, direct[1:] - levels, walls)

    at_walls = direct + dot(slopes, walls)  # if only the variables at a bound moved
    value = at_walls[0] + dot(multipliers, jnp.where(active.constraints, at_walls[1:] - levels, 0))
    return _Rates(move, value, direct[1:] + dot(slopes[1:], move.whole), levels, (lower, upper))


def _is_differentiable(
    optimum: Optimum, conditions: Conditions, rates: _Rates, slopes: Array, calculus: Calculus
) -> tuple[Array, Array]:
    """Say whether the value is, and whether x is.

    All that the optimum touches must go with it. Otherwise a change one way is blocked, and the
    other way is not. The value feels that only if the optimum has no freedom to give way.
    """
    x, active, move = optimum.x, optimum.active, rates.move.whole
    resolution, normals = calculus.resolution(x), conditions.slopes[1:]
    # Where nothing moves, the rounding of the force is all that there is.
    reach = jnp.max(abs(divide(move, active.scales))) + calculus.eps**0.25 * rates.move.force
    extent = abs(move) + active.scales * reach
    has_freedom = conditions.freedom > _NEGLIGIBLE

    left = [
        calculus.movable & (abs(x - wall) <= resolution) & (abs(move - rate) > _NEGLIGIBLE * extent)
        for wall, rate in zip(calculus.box, rates.bounds, strict=True)
    ]
    touched = active.constraints | (optimum.values[1:] >= -dot(abs(normals), resolution))
    drift = abs(rates.constraints - rates.levels)
    leaves = touched & (drift > _NEGLIGIBLE * dot(abs(normals), extent))
    rows = jax.vmap(conditions.scaled)(normals)
    can_give = jnp.sum(jax.vmap(conditions.along)(rows) ** 2, 1) > _NEGLIGIBLE * jnp.sum(rows**2, 1)
    left_walls = left[0] | left[1]
    is_blocked = jnp.any(left_walls & ~has_freedom) | jnp.any(leaves & ~can_give)

    needed = jnp.append(True, active.constraints)[:, None] & (active.free | (move != 0))[None]
    has_value = optimum.is_smooth & ~is_blocked & jnp.all(jnp.isfinite(slopes) | ~needed)
    is_known = rates.move.is_balanced if calculus.order == 2 else ~jnp.any(has_freedom)
    return has_value, has_value & is_known & ~jnp.any(left_walls) & ~jnp.any(leaves)


def _nan_unless(parameters: Parameters, is_true: Array) -> Array:
    """Give a tangent of 0 or NaN, for every parameter and of every order.

    In reverse mode, it is NaN only if something reads it: a sweep's lesser runs spoil no gradient.
    """

    def forward(_: Any, tangent: Array) -> Array:
        return jnp.where(is_true, jnp.zeros_like(tangent), jnp.nan)

    def backward(_: Any, weight: Array) -> Array:
        return jnp.where(is_true | (weight == 0), jnp.zeros_like(weight), jnp.nan)

    ones = [1 + (finite(value) - lax.stop_gradient(finite(value))) for value in parameters.values]
    pairs = zip(ones, parameters.changes, strict=True)
    total = sum(jnp.sum(one * change).real.astype(float) for one, change in pairs)
    return lax.custom_linear_solve(lambda t: t, vary_like(total, is_true), forward, backward)


def _unless_held(at_rest: Any, move: Array) -> Any:
    return at_rest if at_rest is None or at_rest.dtype == jax.dtypes.float0 else move
