"""Small factorisations and solvers in plain array operations.

Batched LAPACK calls can deadlock XLA's threads on a CPU, and accelerators lack some of them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .transforms import vary_like

T = TypeVar("T")
_JACOBI_SWEEPS = 6
_MOST_UNROLLED = 8
_MOST_FOR_SUM = 2**13  # terms


@jax.jit(inline=True)  # so that it is traced once for each pair of shapes
def dot(a: Array, b: Array) -> Array:
    """Multiply vectors or matrices at full precision, without which a narrow shape would drown."""
    product = functools.partial(jnp.matmul, precision="highest")
    if a.size * math.prod(b.shape[1:]) > _MOST_FOR_SUM:
        return product(a, b)
    return lax.platform_dependent(a, b, cpu=product, default=_summed_product)


def _summed_product(a: Array, b: Array) -> Array:
    """This fuses with its neighbours, and a TPU fills its lanes with runs and not with zeros."""
    left = a.reshape(a.shape + (1,) * (b.ndim - 1))
    return jnp.sum(left * b.reshape((1,) * (a.ndim - 1) + b.shape), axis=a.ndim - 1)


@jax.jit(inline=True)
def rows_at(table: Array, index: Array) -> Array:
    """Give `table[index]`, with the index clipped to the table."""
    gathered = functools.partial(jnp.take, axis=0, mode="clip")
    if table.size * index.size > _MOST_FOR_SUM:
        return gathered(table, index)
    return lax.platform_dependent(table, index, tpu=_summed_rows, default=gathered)


def _summed_rows(table: Array, index: Array) -> Array:
    """A gather would make a TPU lay out the table, and all that comes from it, along its rows."""
    places = lax.broadcasted_iota(index.dtype, index.shape + table.shape, index.ndim)
    wanted = jnp.clip(index, 0, len(table) - 1).reshape(index.shape + (1,) * table.ndim)
    tables = jnp.broadcast_to(table, places.shape)
    chosen = jnp.where(places == wanted, tables, jnp.zeros_like(tables))
    return jnp.any(chosen, index.ndim) if table.dtype == bool else jnp.sum(chosen, index.ndim)


def divide(a: Any, b: Array) -> Array:
    """Divide, giving 0 where `b` is 0."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def finite(values: Array) -> Array:
    """Put 0 in place of infinities and NaN."""
    return jnp.where(jnp.isfinite(values), values, 0)


def spread_out(rows: Array) -> Array:
    """Turn rows into unit vectors that are as near orthogonal as can be (Newton & Schulz)."""
    rows /= jnp.linalg.norm(rows)
    for _ in range(8):
        rows = 1.5 * rows - 0.5 * dot(rows, dot(rows.T, rows))
    return divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))


def cholesky(matrix: Array) -> Array:
    """Factor a positive semidefinite matrix as L Lᵀ."""
    index = lax.iota(jnp.int32, len(matrix))
    # Rounding must not take away a direction, or the search could never move along it again.
    matrix += jnp.diag(4 * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = divide(jnp.where(index >= k, rest[k], 0), jnp.sqrt(jnp.maximum(rest[k, k], 0)))
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, matrix, index)[1].T


def inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by Gauss-Jordan elimination."""
    index = lax.iota(jnp.int32, len(matrix))

    def sweep(matrix: Array, k: Array) -> tuple[Array, None]:
        pivot, is_k = divide(1, matrix[k, k]), index == k
        row = jnp.where(is_k, -1, matrix[k])
        rest = jnp.where(is_k[:, None] | is_k[None], 0, matrix)
        return rest - jnp.outer(row, row * pivot), None

    return -_repeated(sweep, matrix, len(matrix))


def orthonormal(rows: Array) -> Array:
    """Orthonormalise independent rows in their order, by Gram-Schmidt with a second pass."""

    def add(done: Array, k: Array) -> tuple[Array, None]:
        row = rows[k] - dot(dot(done, rows[k]), done)
        row -= dot(dot(done, row), done)
        return done.at[k].set(row / jnp.linalg.norm(row)), None

    return _repeated(add, vary_like(jnp.zeros_like(rows), rows), len(rows))


def triangular(columns: Array, count: int) -> Array:
    """Factor the first `count` columns as QR. Give Qᵀ times all of them, which begins with R."""
    index = lax.iota(jnp.int32, len(columns))

    def project_out(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        columns, triangle = carry
        products = jnp.sum(columns * columns[k][None], axis=1)
        row = jnp.where(index >= k, divide(products, jnp.sqrt(products[k])), 0)
        columns -= jnp.outer(divide(products, products[k]), columns[k])
        return (columns, jnp.where((index[:count] == k)[:, None], row[None], triangle)), None

    blank = vary_like(jnp.zeros((count, len(columns)), columns.dtype), columns)
    # In a loop, a CPU spends half its time copying the long columns.
    unroll = count <= _MOST_UNROLLED
    (_, triangle), _ = lax.scan(project_out, (columns, blank), index[:count], unroll=unroll)
    return triangle


def ridge(features: Array, targets: Array, penalties: Array) -> Array:
    """Minimise |features w - targets|² + |penalties * w|², by modified Gram-Schmidt.

    The normal equations would square the condition number, which float32 cannot afford.
    `targets` may be rows of several.
    """
    columns = jnp.concatenate([features.T, jnp.diag(penalties)], axis=1)
    rows = jnp.pad(jnp.atleast_2d(targets), ((0, 0), (0, len(penalties))))
    columns = jnp.concatenate([columns, rows])

    def project_out(columns: Array, k: Array) -> tuple[Array, None]:
        column = columns[k]
        products = jnp.sum(columns * column[None], axis=1)
        return columns - jnp.outer(divide(products, products[k]), column), None

    residual = _repeated(project_out, columns, len(penalties))[len(penalties) :]
    solutions = -residual[:, len(features) :] / penalties[None]
    return solutions.reshape(*targets.shape[:-1], len(penalties))


def solve_symmetric(times: Callable[[Array], Array], target: Array) -> Array:
    """Solve times(y) = target by conjugate residuals, for a matrix with entries of about 1.

    Where the matrix is singular, y is a finite least-squares solution. It can be differentiated.
    """
    eps = jnp.finfo(target.dtype).eps

    def solve(times: Callable[[Array], Array], target: Array) -> Array:
        size = jnp.max(abs(target), initial=0)

        def going(loop: tuple[Array, ...]) -> Array:
            _, rest, mapped_rest, _, _, count = loop
            left = jnp.linalg.norm(rest)
            flat = jnp.linalg.norm(mapped_rest) <= 10 * eps * left
            return (left > 4 * eps) & ~flat & (count < 50 + 10 * len(rest))

        def step(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            y, rest, mapped_rest, direction, mapped, count = loop
            length = divide(dot(rest, mapped), dot(mapped, mapped))
            y, rest = y + length * direction, rest - length * mapped
            mapped_rest = times(rest)
            overlap = divide(dot(mapped_rest, mapped), dot(mapped, mapped))
            direction, mapped = rest - overlap * direction, mapped_rest - overlap * mapped
            return y, rest, mapped_rest, direction, mapped, count + 1

        rest = divide(target, size)
        mapped = times(rest)
        start: tuple[Array, ...] = jnp.zeros_like(rest), rest, mapped, rest, mapped, jnp.int32(0)
        return finite(size * lax.while_loop(going, step, vary_like(start))[0])

    return lax.custom_linear_solve(times, target, solve, symmetric=True)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Give a symmetric matrix's eigenvalues and its eigenvectors as columns (Jacobi)."""
    n = len(matrix)
    index, eye = lax.iota(jnp.int32, n), jnp.eye(n, dtype=matrix.dtype)

    def rotate(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        matrix, vectors = carry
        # Each turn rotates disjoint pairs, and n turns meet every pair once.
        partner = (turn - index) % np.int32(n)
        diagonal = jnp.sum(eye * matrix, axis=1)
        coupling = jnp.sum(eye[partner] * (matrix + matrix.T), axis=1)
        gap = diagonal[partner] - diagonal
        side = jnp.sign(jnp.where(gap == 0, (partner - index).astype(gap.dtype), gap))
        tangent = side * divide(coupling, abs(gap) + jnp.hypot(gap, coupling))
        cosine = lax.rsqrt(1 + tangent**2)

        def turned(rows: Array) -> Array:
            return cosine[:, None] * (rows - tangent[:, None] * rows[partner])

        return (turned(turned(matrix).T), turned(vectors)), None

    matrix, vectors = _repeated(rotate, vary_like((matrix, eye)), _JACOBI_SWEEPS * n)
    return jnp.diag(matrix), vectors.T


def _repeated(step: Callable[[T, Array], tuple[T, None]], carry: T, count: int) -> T:
    """Run a loop of known length. Unrolled, it would take a TPU's compiler minutes."""
    return lax.scan(step, carry, lax.iota(jnp.int32, count))[0]
