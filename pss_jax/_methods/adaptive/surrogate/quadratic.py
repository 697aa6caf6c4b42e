"""A quadratic model of scattered values, and its least point in the unit ball."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, dot, eigh, solve
from .smoothing import blend

# A value at distance r, which is v times the typical one, is taken to have the error
# _ERROR × (1/2 + r^_POWER + _HEIGHT × v).
_ERROR = 0.01
_POWER = 2.3
_HEIGHT = 3
_NOISE = 4  # in place of the last term, under noise
_SWEEPS = 3  # of Jacobi's method, as the region's axes are nearly the eigenvectors already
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
    n, sound, eps = z.shape[1], values < jnp.inf, jnp.finfo(z.dtype).eps
    z, values = jnp.where(sound[:, None], z, 0), jnp.where(sound, values, 0).astype(z.dtype)
    above = values > 0
    logarithms = jnp.log(jnp.where(above, values, 1))
    typical = jnp.exp(divide(jnp.sum(logarithms), jnp.sum(above, dtype=z.dtype)))
    if noise is not None:
        knee = typical / jnp.maximum(noise, eps)
        values = knee * jnp.arcsinh(values / knee)
    remoteness = 0.5 + jnp.sum(z**2, axis=1) ** (_POWER / 2)
    errors = _ERROR * (remoteness + blend(_HEIGHT * values / typical, _NOISE, noise))

    i, j = np.triu_indices(n)
    # With these factors the coefficients' norm is the Hessian's Frobenius norm.
    factors = np.where(i == j, 0.5, math.sqrt(0.5)).astype(z.dtype)
    rest = (values - dot(z**2, curvatures) / 2) / typical
    parts = [jnp.ones_like(z.T[:1]), z.T, z.T[i] * z.T[j] * factors[:, None], rest[None]]
    columns = jnp.concatenate(parts) * jnp.where(sound, 1 / errors, 0)[None]
    gram = dot(columns, columns.T)
    # The second factor keeps the matrix positive definite in spite of rounding.
    penalties = np.diag([1e-4] * (1 + n) + [1] * len(i)).astype(z.dtype)
    matrix = (gram[:-1, :-1] + penalties) * (1 + 10 * eps * np.eye(len(penalties), dtype=z.dtype))
    w = typical * solve(matrix, gram[:-1, -1:])[:, 0]

    places = np.zeros((n, n), np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    second = (w[1 + n :] * factors)[places] * (1 + np.eye(n, dtype=z.dtype))
    return w[1 : 1 + n], jnp.diag(curvatures) + second


def least_point(gradient: Array, hessian: Array, walls: Array) -> tuple[Array, Array, Array]:
    """Minimise the model in the unit ball, without moving along the rows of `walls`.

    Also give the principal directions, as columns, after the curvatures along them.
    """
    slope, walls = jnp.linalg.norm(gradient), divide(walls, jnp.linalg.norm(walls, axis=1)[:, None])
    stiffness = jnp.finfo(slope.dtype).eps ** -0.4 * (jnp.linalg.norm(hessian) + slope)
    curvatures, directions = eigh(hessian + stiffness * dot(walls.T, walls), _SWEEPS)
    # Take the least shift of the eigenvalues that brings the Newton step inside.
    shifts = jnp.maximum(-jnp.min(curvatures), 0) + slope * jnp.asarray(_SHIFTS, slope.dtype)
    steps = -divide(dot(gradient, directions)[None], curvatures[None] + shifts[:, None])
    lengths = jnp.sum(steps**2, axis=1)
    step = steps[lax.argmax(jnp.where(lengths <= 1, lengths, -1), 0, jnp.int32)]
    return dot(directions, step), jnp.sum(directions * dot(hessian, directions), axis=0), directions
