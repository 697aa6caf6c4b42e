"""Find out how far, and in which mode, JAX can differentiate a problem's functions."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_LEFT_OUT = {
    "twice": "the derivatives of x and of the constraints' values are NaN. The"
    " first derivative of fun is whole, but higher ones lack the movement of x",
    "in x": "the derivatives of x and of the constraints' values are NaN."
    " That of fun is the objective's own at x, and leaves out bounds and constraints",
}


class Calculus(NamedTuple):
    reverse: bool  # a `custom_vjp` needs that mode, and a `while_loop` the other
    twice: bool

    @classmethod
    def suited_to(
        cls, functions: Callable[[Array, list[Array]], Array], x: Array, values: list[Array]
    ) -> "Calculus | None":
        """Choose the most that can be traced, and warn of what that leaves out."""

        def shifted(x: Array, shift: Array) -> Array:
            return functions(x, [value + shift.astype(value.dtype) for value in values])

        for twice in True, False:
            for reverse in True, False:
                jacobian = cls(reverse, twice).jacobian
                derivative = jacobian(jacobian(shifted), (0, 1)) if twice else jacobian(shifted)
                try:
                    jax.eval_shape(derivative, x, jnp.zeros(()))
                except Exception as error:  # each primitive refuses in its own way
                    cause = str(error).strip().partition("\n")[0]
                    continue
                if not twice:
                    _warn("twice", cause)
                return cls(reverse, twice)
        _warn("in x", cause)
        return None

    def jacobian(self, function: Callable[..., Any], *argnums: Any) -> Callable[..., Any]:
        return (jax.jacrev if self.reverse else jax.jacfwd)(function, *argnums)

    def hessian_product(
        self, gradient: Callable[[Array], Array], x: Array
    ) -> Callable[[Array], Array]:
        if not self.reverse:
            return lambda vector: jax.jvp(gradient, [x], [vector])[1]
        transposed = jax.vjp(gradient, x)[1]  # which is the same, for a symmetric matrix
        return lambda vector: transposed(vector)[0]


def _warn(how: str, cause: str) -> None:
    warnings.warn(
        f"JAX cannot differentiate this problem's functions {how}, so {_LEFT_OUT[how]}. ({cause})",
        stacklevel=2,
    )
