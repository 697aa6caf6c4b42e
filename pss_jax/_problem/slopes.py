"""The derivatives of a problem's functions: JAX's, in whichever mode they allow, or differences."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


class NotDifferentiable(TypeError):
    pass


def with_jacobian(
    function: Callable[[Array], tuple[Array, Any]], x: Array, outputs: int
) -> tuple[Array, Any]:
    """Give the Jacobian of a function's first output, and its second output as it is.

    A `custom_vjp` needs reverse mode and a `while_loop` the other, so the cheaper is tried first.
    """
    modes = [jax.jacfwd, jax.jacrev]
    if outputs < x.size:
        modes.reverse()
    for mode in modes:
        try:
            return mode(function, has_aux=True)(x)  # type: ignore[no-any-return]
        except Exception as error:  # each primitive refuses in its own way
            cause = error
    message = "JAX cannot differentiate this problem, so leave out gradient"
    raise NotDifferentiable(message) from cause


def differences(evaluate: Callable[[Any], Any], x: Any, steps: Any, most: Any, xp: Any) -> Any:
    """Give a Jacobian by one step in each variable, backward where `most` is in the way.

    `evaluate` takes rows of points.
    """
    moved = x[None] + xp.diag(xp.where(x + steps <= most, steps, -steps))
    values = evaluate(xp.vstack([x, moved]))
    return (values[1:] - values[:1]).T / (xp.diag(moved) - x)[None]
