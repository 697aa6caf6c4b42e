"""Slopes and curvatures in x: JAX's, in whichever mode it can give them, or else differences."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import divide, dot
from ..._problem.space import Space

Function = Callable[[Array], Array]
_ULPS = 32  # of x itself, which rounding may blur


class Calculus(NamedTuple):
    space: Space
    eps: float  # of the coarsest numbers that the functions use
    order: int  # how often JAX can differentiate them
    reverse: bool = False  # a `custom_vjp` needs that mode, and a `while_loop` the other

    @classmethod
    def suited_to(
        cls,
        functions: Callable[[Array, list[Array]], Array],
        x: Array,
        values: list[Array],
        space: Space,
        eps: float,
    ) -> "Calculus":
        """Choose the most that can be traced, and warn of what that leaves out."""

        def shifted(x: Array, shift: Array) -> Array:
            return functions(x, [value + shift.astype(value.dtype) for value in values])

        found, cause = cls(space, eps, 0), None
        for order, reverse in (2, True), (2, False), (1, True), (1, False):
            jacobian = jax.jacrev if reverse else jax.jacfwd
            derivative = jacobian(jacobian(shifted), (0, 1)) if order == 2 else jacobian(shifted)
            try:
                jax.eval_shape(derivative, x, jnp.zeros(()))
            except Exception as error:  # each primitive refuses in its own way
                cause = str(error).strip().partition("\n")[0]
            else:
                found = cls(space, eps, order, reverse)
                break
        if found.order < 2:
            warnings.warn(
                "JAX cannot differentiate this problem's functions"
                f" {'twice' if found.order else 'in x'}, so the derivatives of x and of the"
                " constraints' values are NaN, unless bounds and constraints leave x no freedom."
                f" The first derivative of fun is whole. ({cause})",
                stacklevel=2,
            )
        return found

    @property
    def continuous(self) -> Array:
        step = self.space.step
        return jnp.ones(self.space.size, bool) if step is None else step == 0

    @property
    def box(self) -> tuple[Array, Array]:
        return self.space.least.astype(float), self.space.most.astype(float)

    @property
    def movable(self) -> Array:
        return self.continuous & (self.space.least < self.space.most)

    def lengths(self, x: Array) -> Array:
        return jnp.where(self.movable, self.space.lengths(x).astype(float), 0)

    def resolution(self, x: Array) -> Array:
        """Give the distances over which a change in the slopes stands out from their rounding."""
        return self._steps(x, 2 / 3) if self.order else 2 * self._steps(x, 1 / 2)

    def jacobian(self, function: Function) -> Function:
        if not self.order:
            return functools.partial(self._differences, function, 1 / 2)
        return (jax.jacrev if self.reverse else jax.jacfwd)(function)

    def hessian_product(self, gradient: Function, x: Array) -> Function:
        if self.order < 2:
            table = self._differences(gradient, 1 / 4, x)
            table = jnp.where(self.movable[:, None] & self.movable[None], table + table.T, 0)
            return functools.partial(dot, table / 2)
        if not self.reverse:
            return lambda vector: jax.jvp(gradient, [x], [vector])[1]
        transposed = jax.vjp(gradient, x)[1]  # which is the same, for a symmetric matrix
        return lambda vector: transposed(vector)[0]

    def _steps(self, x: Array, power: float) -> Array:
        steps = self.eps**power * self.lengths(x) + _ULPS * self.eps * abs(x)
        return jnp.where(self.movable, steps, 0)

    def _differences(self, function: Function, power: float, x: Array) -> Array:
        """Take central ones, within the box. A variable that cannot move has infinite slopes."""
        steps, index = self._steps(x, power), lax.iota(jnp.int32, len(x))
        ends = jnp.stack([jnp.clip(x + side * steps, *self.box) for side in (-1, 1)])

        def column(variable: Array) -> Any:
            low, high = lax.map(lambda end: function(jnp.where(index == variable, end, x)), ends)
            width = ends[1, variable] - ends[0, variable]
            return jnp.where(width > 0, divide(high - low, width), jnp.inf)

        return lax.map(column, index).T
