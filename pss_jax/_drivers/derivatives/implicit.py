"""The implicit function theorem, applied to the Karush-Kuhn-Tucker conditions.

As the parameters move, active bounds and constraints stay active, and the Lagrangian stays
stationary along them. The value's derivative is the Lagrangian's (the envelope theorem).
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.linalg import divide, dot, finite, solve_symmetric
from ..._problem.constraints import constraint_values
from ..._problem.flattening import FUNCTIONS
from ..._problem.problem import Problem
from ..._problem.space import Space
from ..evaluate import scalar_objective
from .active_set import ActiveSet, active_set
from .calculus import Calculus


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

    def unknown(self, tangent: Array) -> "Solution":
        """Give tangents of NaN. They come from another, since reverse mode needs them linear."""

        def nan(zero: Any) -> Any:
            return (
                zero
                if zero.dtype == jax.dtypes.float0
                else jnp.full_like(zero, jnp.nan) * tangent.astype(zero.dtype)
            )

        return jax.tree.map(nan, self.at_rest())


class Parameters:
    """A problem as a function of those of its leaves that have a change, and of a flat x."""

    def __init__(self, problem: Problem, changes: list[Any], x: Any, noise: Array | None):
        self._leaves, self._structure = jax.tree.flatten(problem)
        self._moving = [index for index, change in enumerate(changes) if change is not None]
        self._noise = noise
        traces = filter(None, (getattr(problem, name) for name in FUNCTIONS))
        names = (equation.primitive.name for trace in traces for equation in trace.equations())
        self._has_custom_vjp = "custom_vjp_call" in names
        self.values = [self._leaves[index] for index in self._moving]
        self._changes = [changes[index] for index in self._moving]
        self.space = Space.of(*lax.stop_gradient((problem, x)))

    def problem(self, values: list[Array]) -> Problem:
        given = dict(enumerate(self._leaves)) | dict(zip(self._moving, values, strict=True))
        return jax.tree.unflatten(self._structure, given.values())

    def change(self, function: Callable[[list[Array]], Any]) -> Any:
        """Give the tangent of a function of the parameters."""
        if self._has_custom_vjp:
            # Its rule would be traced in the user's backward pass, out of reach of our precision.
            with contextlib.suppress(Exception):  # unless it cannot be transposed
                output, pullback = jax.vjp(function, self.values)
                return jax.linear_transpose(pullback, output)((self._changes,))[0]
        return jax.jvp(function, [self.values], [self._changes])[1]

    def objective(self, x: Array, values: list[Array]) -> Array:
        objective, point = scalar_objective(self.problem(values)), self._point(x)
        if self._noise is None:
            value = objective(point, None)
        else:
            keys = jax.random.wrap_key_data(self._noise, impl="threefry2x32")
            value = jnp.mean(jax.vmap(objective, (None, 0))(point, keys))
        return -value if self.space.maximize else value

    def functions(self, x: Array, values: list[Array]) -> Array:
        """Give the value to be minimised, and then each constraint's."""
        constraints = constraint_values(self.problem(values), self._point(x))
        return jnp.concatenate([self.objective(x, values)[None], *constraints])

    def _point(self, x: Array) -> Any:
        return self.space.unravel(x.astype(self.space.dtype))


def tangents(parameters: Parameters, found: Solution) -> Solution:
    space, values, at_rest = parameters.space, parameters.values, found.at_rest()
    x, sign = space.ravel(found.x, "x")[0].astype(float), -1 if space.maximize else 1
    calculus = Calculus.suited_to(parameters.functions, x, values)
    if calculus is None:
        direct = parameters.change(functools.partial(parameters.objective, x))
        return found.unknown(direct)._replace(fun=sign * direct)

    fixed = functools.partial(parameters.functions, values=lax.stop_gradient(values))
    active = active_set(fixed, lax.stop_gradient(x), space, calculus)
    x += active.nudge
    raw = calculus.jacobian(parameters.functions)(x, values)
    slopes, free = finite(raw), active.scales > 0
    faces = _Faces.of(slopes[1:], active)
    multipliers = -dot(faces.duals, active.scales * slopes[0]) * faces.per_length
    weights = jnp.concatenate([jnp.ones(1), multipliers])

    def limits(values: list[Array]) -> tuple[Array, Array]:
        return active.limits(parameters.problem(values), lax.stop_gradient(multipliers))

    # How each function would change if only the variables at a bound moved, with that bound.
    walls, levels = parameters.change(limits)
    direct = parameters.change(functools.partial(parameters.functions, x)) + dot(slopes, walls)
    missed = jnp.where(active.constraints, direct[1:] - levels, 0)
    fun = sign * (direct[0] + dot(multipliers, missed))
    if not calculus.twice:
        return found.unknown(fun)._replace(fun=fun)

    def lagrangian(x: Array, values: list[Array]) -> Array:
        return jnp.sum(jnp.where(weights != 0, weights * parameters.functions(x, values), 0))

    gradient = calculus.jacobian(lagrangian)
    lagrangian_hessian = calculus.hessian_product(lambda x: gradient(x, values), x)
    across = walls - active.scales * dot(missed * faces.per_length, faces.duals)
    force = parameters.change(functools.partial(gradient, x)) + lagrangian_hessian(across)
    move = across + _along_faces(lagrangian_hessian, force, faces, active.scales)
    used = jnp.concatenate([jnp.ones(1, bool), active.constraints])[:, None] & free[None]
    bends = lax.stop_gradient(lagrangian_hessian(active.scales))
    sound = jnp.all(jnp.isfinite(raw) | ~used) & jnp.all(jnp.isfinite(bends) | ~free)
    move *= jnp.where(sound | ~free, 1, jnp.nan)
    constraints = direct[1:] + dot(slopes[1:], move - walls)
    split = 0 if found.inequalities is None else len(found.inequalities)
    x_move = space.split(move.astype(space.dtype))
    moves = Solution(x_move, fun, constraints[:split], constraints[split:])
    return jax.tree.map(_unless_held, at_rest, moves, is_leaf=lambda leaf: leaf is None)


def _unless_held(at_rest: Any, move: Array) -> Any:
    return at_rest if at_rest is None or at_rest.dtype == jax.dtypes.float0 else move


class _Faces(NamedTuple):
    """The active constraints' unit normals, in the scaled free variables. The others' are zero."""

    normals: Array
    duals: Array  # their pseudo-inverse, a row for each
    per_length: Array  # of each gradient

    @classmethod
    def of(cls, slopes: Array, active: ActiveSet) -> "_Faces":
        rows = jnp.where(active.constraints[:, None], slopes * active.scales[None], 0)
        per_length = divide(1, jnp.linalg.norm(lax.stop_gradient(rows), axis=1))
        normals = rows * per_length[:, None]
        if not len(rows):
            return cls(normals, normals, per_length)
        gram = dot(normals, normals.T) + jnp.diag((per_length == 0).astype(rows.dtype))
        solve = functools.partial(solve_symmetric, functools.partial(dot, gram))
        return cls(normals, dot(jax.vmap(solve)(jnp.eye(len(rows))), normals), per_length)

    def along(self, vector: Array) -> Array:
        return vector - dot(dot(self.duals, vector), self.normals)


def _along_faces(
    hessian: Callable[[Array], Array], force: Array, faces: _Faces, scales: Array
) -> Array:
    """Find the move along the faces that balances a change in the Lagrangian's gradient."""

    def scaled(vector: Array) -> Array:
        return jnp.where(scales > 0, scales * vector, 0)

    def reduced_hessian(vector: Array) -> Array:
        along = faces.along(vector)
        return faces.along(scaled(hessian(scaled(along)))) + vector - along

    return scaled(solve_symmetric(reduced_hessian, -faces.along(scaled(force))))
