"""The curvature of a sum of squares: Gauss-Newton's 2 JᵀJ, damped as by Levenberg."""

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, inverse
from .hessian import Dense
from .stencil import Model

FIRST_DAMPING = (
    30.0  # relative to the value: a step across the box would cost half as many times it
)


def damped_inverse(model: Model, damping: Array, held: Array) -> Dense:
    """Invert the damped Hessian, with no coupling to the `held` variables."""
    assert model.gauss_newton is not None
    diagonal, value = jnp.diag(model.gauss_newton), model.values[0]
    hessian = jnp.where(held[:, None] | held[None], 0, model.gauss_newton)
    rounding = 4 * jnp.finfo(value.dtype).eps * diagonal
    return Dense(inverse(hessian + jnp.diag(damping * value + rounding)))


def next_damping(
    damping: Array, value: Array, length: Array, promised: Array, gained: Array
) -> Array:
    """Damp less after a step that went as promised, and after a failure enough to shorten it."""
    along_step = divide(abs(promised), length**2 * value)
    failed = jnp.maximum(4 * damping, jnp.minimum(along_step, 1e3 * damping))
    return jnp.where(gained > promised / 4, damping / 5, jnp.where(gained > 0, damping, failed))
