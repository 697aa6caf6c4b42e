"""Small dense factorisations in plain array operations.

Batched LAPACK calls can deadlock XLA's threads on a CPU, and accelerators lack some of them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.transforms import vary_like

_JACOBI_SWEEPS = 6


def dot(a: Array, b: Array) -> Array:
    """Multiply at full precision. At a GPU's or TPU's default, a narrow shape would drown."""
    return jnp.matmul(a, b, precision="highest")


def divide(a: Any, b: Array) -> Array:
    """Divide, giving 0 where `b` is 0."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def cholesky(matrix: Array) -> Array:
    """Factor a positive semidefinite matrix as L Lᵀ."""
    index = lax.iota(jnp.int32, len(matrix))
    # Rounding must not take away a direction, or the search could never move along it again.
    matrix += jnp.diag(4 * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = divide(jnp.where(index >= k, rest[k], 0), jnp.sqrt(jnp.maximum(rest[k, k], 0)))
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, matrix, index)[1].T


def ridge(features: Array, targets: Array, penalties: Array) -> Array:
    """Minimise |features w - targets|² + |penalties * w|², by modified Gram-Schmidt.

    The normal equations would square the condition number, which float32 cannot afford.
    """
    columns = jnp.concatenate([features.T, jnp.diag(penalties)], axis=1)
    columns = jnp.concatenate([columns, jnp.pad(targets, (0, len(penalties)))[None]])

    def project_out(columns: Array, k: Array) -> tuple[Array, None]:
        column = columns[k]
        return columns - jnp.outer(divide(dot(columns, column), dot(column, column)), column), None

    residual = lax.scan(project_out, columns, lax.iota(jnp.int32, len(penalties)))[0][-1]
    return -residual[len(targets) :] / penalties


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Give a symmetric matrix's eigenvalues and its eigenvectors as columns (Jacobi)."""
    n = len(matrix)
    index, eye = lax.iota(jnp.int32, n), jnp.eye(n, dtype=matrix.dtype)

    def rotate(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        matrix, vectors = carry
        # Each turn rotates disjoint pairs, and n turns meet every pair once.
        paired = (index[:, None] + index[None] - turn) % np.int32(n) == 0
        paired &= index[:, None] != index[None]
        symmetric, diagonal = (matrix + matrix.T) / 2, jnp.diag(matrix)
        gap = diagonal[None] - diagonal[:, None]
        side = jnp.where(gap == 0, (index[None] - index[:, None]).astype(gap.dtype), gap)
        angle = jnp.where(paired, jnp.sign(side) * jnp.arctan2(2 * symmetric, abs(gap)) / 2, 0)
        rotation = jnp.sin(angle) + eye * jnp.cos(jnp.sum(angle, axis=1))[None]
        return (dot(rotation.T, dot(symmetric, rotation)), dot(vectors, rotation)), None

    turns = lax.iota(jnp.int32, _JACOBI_SWEEPS * n)
    (matrix, vectors), _ = lax.scan(rotate, vary_like((matrix, eye)), turns)
    return jnp.diag(matrix), vectors
