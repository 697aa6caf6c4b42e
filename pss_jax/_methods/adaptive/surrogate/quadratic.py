"""A quadratic model of scattered values, and its least point in the unit ball."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._backend.linalg import divide, dot, eigh, ridge
from .smoothing import blend

# A value at distance r, which is v times the typical one, is taken to have the error
# _ERROR × (1/2 + r^_POWER + _HEIGHT × v).
_ERROR = 0.01
_POWER = 2.3
_HEIGHT = 3
_NOISE = 4  # in place of the last term, under noise
_SHIFTS = np.concatenate([[1e-7], np.geomspace(1e-3, 1.001, 40)])  # in slopes


def coefficients(n: int) -> int:
    return (n + 1) * (n + 2) // 2


def fit(
    z: Array, values: Array, curvatures: Array, noise: Array | None = None
) -> tuple[Array, Array]:
    """Give the gradient at 0 and the Hessian, from the values at rows of `z` less that at 0.

    Far and high points count less. Where the points leave the Hessian open, it stays as near as
    it can to the diagonal matrix of `curvatures` (Powell). With a share of `noise`, a low value
    may be luck, so it counts no more than others, and a high one is damped as an outlier.
    """
    n, sound = z.shape[1], jnp.isfinite(values)
    z, values = jnp.where(sound[:, None], z, 0), jnp.where(sound, values, 0).astype(z.dtype)
    i, j = np.triu_indices(n)
    # With these factors the coefficients' norm is the Hessian's Frobenius norm.
    factors = jnp.asarray(np.where(i == j, 0.5, math.sqrt(0.5)), z.dtype)
    features = jnp.concatenate([jnp.ones_like(z[:, :1]), z, z[:, i] * z[:, j] * factors[None]], 1)
    above = values > 0
    typical = jnp.exp(
        divide(jnp.sum(jnp.log(jnp.where(above, values, 1))), jnp.sum(above, dtype=z.dtype))
    )
    remoteness = 0.5 + jnp.linalg.norm(z, axis=1) ** _POWER
    if noise is not None:
        knee = typical / jnp.maximum(noise, jnp.finfo(z.dtype).eps)
        values = knee * jnp.arcsinh(values / knee)
    errors = _ERROR * (remoteness + blend(_HEIGHT * abs(values) / typical, _NOISE, noise))
    weights = jnp.where(sound, 1 / errors, 0)
    rest = values - dot(z**2, curvatures) / 2
    penalties = jnp.asarray([0.01] * (1 + n) + [1] * len(i), z.dtype)
    w = ridge(features * weights[:, None], rest * weights, penalties)
    upper = jnp.zeros((n, n), z.dtype).at[i, j].set(w[1 + n :] * factors)
    return w[1 : 1 + n], jnp.diag(curvatures) + upper + upper.T


def least_point(gradient: Array, hessian: Array, walls: Array) -> tuple[Array, Array, Array]:
    """Minimise the model in the unit ball, without moving along the rows of `walls`.

    Also give the Hessian's eigenvalues and eigenvectors.
    """
    slope, walls = jnp.linalg.norm(gradient), divide(walls, jnp.linalg.norm(walls, axis=1)[:, None])
    stiffness = jnp.finfo(slope.dtype).eps ** -0.4 * (jnp.linalg.norm(hessian) + slope)
    stiffened = hessian + stiffness * dot(walls.T, walls)
    curvatures, directions = jax.vmap(eigh)(jnp.stack([hessian, stiffened]))
    # Take the least shift of the eigenvalues that brings the Newton step inside.
    shifts = jnp.maximum(-jnp.min(curvatures[1]), 0) + slope * jnp.asarray(_SHIFTS, slope.dtype)
    steps = -divide(dot(gradient, directions[1])[None], curvatures[1][None] + shifts[:, None])
    lengths = jnp.linalg.norm(steps, axis=1)
    step = steps[jax.lax.argmax(jnp.where(lengths <= 1, lengths, -1), 0, jnp.int32)]
    return dot(directions[1], step), curvatures[0], directions[0]
