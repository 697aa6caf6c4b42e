"""The curvature of a sum of squares: Gauss-Newton's 2 JᵀJ, damped as by Marquardt."""

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, inverse
from .hessian import Dense
from .stencil import Model

FIRST_DAMPING = 0.01
LONGEST_STEP = 0.5  # in boxes
# Curvatures in boxes, as multiples of the value:
_EVEN = 3  # damps all variables alike, so that one with no effect stays where it is
_IDLE = 100


def damped_inverse(model: Model, damping: Array, held: Array) -> Dense:
    """Invert the damped Hessian, with no coupling to the `held` variables."""
    assert model.gauss_newton is not None
    hessian = jnp.where(held[:, None] | held[None], 0, model.gauss_newton)
    damping = jnp.maximum(damping, 4 * jnp.finfo(damping.dtype).eps)
    return Dense(inverse(hessian + jnp.diag(damping * _scales(model))))


def next_damping(damping: Array, model: Model, step: Array, gains: tuple[Array, Array]) -> Array:
    """Damp less after a step that went as promised, and after a failure enough to shorten it."""
    promised, gained = gains
    along_step = divide(abs(promised), jnp.sum(step**2 * _scales(model)))
    failed = jnp.clip(along_step, 4 * damping, 1e3 * damping)
    return jnp.where(gained > promised / 4, damping / 4, jnp.where(gained > 0, damping, failed))


def idle(model: Model) -> Array:
    """Mark the variables that barely act on the residuals, like a peak's far from the data."""
    return model.curvatures[:, 0] < _IDLE * model.values[0]


def _scales(model: Model) -> Array:
    return model.curvatures[:, 0] + _EVEN * model.values[0]
