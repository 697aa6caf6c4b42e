"""A problem as a function of a flat x, and of those of its leaves that have a change."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ..._backend.linalg import finite
from ..._problem.constraints import constraint_values, count_constraints
from ..._problem.flattening import FUNCTIONS
from ..._problem.problem import Problem, changed, weighing_of
from ..._problem.space import Space, flat
from ..evaluate import scalar_objective


def equations_of(problem: Problem) -> list[JaxprEqn]:
    traces = filter(None, (getattr(problem, name) for name in FUNCTIONS))
    return [equation for trace in traces for equation in trace.equations()]


class Parameters:
    def __init__(self, problem: Problem, changes: list[Any], x: Any, noise: Array | None):
        space, self._noise = Space.of(*lax.stop_gradient((problem, x))), noise
        # Under `shard_map`, the constraints can be traced only at a point of the type of x.
        self.space = dataclasses.replace(space, counts=count_constraints(problem, x))
        self.x = self.space.ravel(x, "x")[0].astype(float)
        if problem.where is not None:
            problem = self._without_padding(problem)
        self._leaves, self._structure = jax.tree.flatten(problem)
        self._moving = [index for index, change in enumerate(changes) if change is not None]
        self.values = [self._leaves[index] for index in self._moving]
        self.changes = [changes[index] for index in self._moving]
        equations = equations_of(problem)
        self._has_custom_vjp = any(e.primitive.name == "custom_vjp_call" for e in equations)
        types = {getattr(result.aval, "dtype", None) for e in equations for result in e.outvars}
        is_single = "float32" in map(str, {*types, self.space.dtype})
        self.eps = float(np.finfo(np.float32 if is_single else np.float64).eps)

    def change(self, function: Callable[[list[Array]], Any], changes: list[Array]) -> Any:
        """Give the tangent of a function of the parameters."""
        if self._has_custom_vjp:
            # Its rule would be traced in the user's backward pass, out of reach of our precision.
            with contextlib.suppress(Exception):  # unless it cannot be transposed
                output, pullback = jax.vjp(function, self.values)
                return jax.linear_transpose(pullback, output)((changes,))[0]
        return jax.jvp(function, [self.values], [changes])[1]

    def functions(self, x: Array, values: list[Array]) -> Array:
        """Give the value to be minimised, and then each constraint's."""
        return self._functions(x, self._problem(values))

    def limits(self, values: list[Array]) -> tuple[Array, Array, Array]:
        """Give the flat bounds, and the equalities' tolerance."""
        problem = self._problem(values)
        tolerance = 0 if problem.equality_tolerance is None else problem.equality_tolerance
        lower, upper = (flat(bound).astype(float) for bound in (problem.lower, problem.upper))
        return lower, upper, jnp.asarray(tolerance, float)

    def _problem(self, values: list[Array]) -> Problem:
        given = dict(enumerate(self._leaves)) | dict(zip(self._moving, values, strict=True))
        return jax.tree.unflatten(self._structure, given.values())

    def _functions(self, x: Array, problem: Problem) -> Array:
        objective, point = scalar_objective(problem), self.space.unravel(x.astype(self.space.dtype))
        if self._noise is None:
            value = objective(point, None)
        else:
            keys = jax.random.wrap_key_data(self._noise, impl="threefry2x32")
            value = jnp.mean(jax.vmap(objective, (None, 0))(point, keys))
        value = -value if self.space.maximize else value
        return jnp.concatenate([value[None], *constraint_values(problem, point)])

    def _without_padding(self, problem: Problem) -> Problem:
        """Fill in the data that `where` leaves out, as reverse mode makes NaN of 0 times NaN.

        They may be NaN, or give it, as a sigma of 0 does. The values show whether they were unused.
        """
        counted = weighing_of(problem).where

        def left_out(data: Array) -> Array:
            is_alike = data.size == counted.size
            return ~counted.reshape(data.shape) if is_alike else jnp.zeros(data.shape, bool)

        def values(problem: Problem) -> Array:
            return self._functions(*lax.stop_gradient((self.x, problem)))

        expected = values(problem)
        for is_padding in jnp.isnan, left_out:
            fill = functools.partial(_filled, is_padding)
            old = {"objective": problem.objective, "args": problem.args}
            new = jax.tree.map(fill, old)
            found = values(changed(problem, **new))
            choose = functools.partial(jnp.where, jnp.allclose(found, expected, 1e-5, 0))
            kept = jax.tree.map(lambda a, b: a if a is b else choose(a, b), new, old)  # noqa: B023
            problem = changed(problem, **kept)
        return problem


def _filled(is_padding: Callable[[Array], Array], data: Any) -> Any:
    """Put the first other entry in place of the padding, which keeps its tangents."""
    if jnp.size(data) < 2 or not jnp.issubdtype(data.dtype, jnp.floating):
        return data
    padding = is_padding(data)
    other = lax.stop_gradient(data).ravel()[jnp.argmin(padding)]
    return jnp.where(padding, other + (finite(data) - lax.stop_gradient(finite(data))), data)
