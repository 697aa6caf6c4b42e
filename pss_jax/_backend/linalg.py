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
_MOST_UNROLLED = 8
_LEAST_BLOCK = 24  # rows; a smaller one saves less than its own loop costs
_MOST_FOR_SUM = 2**13  # terms


@jax.jit(inline=True)  # so that it is traced once for each pair of shapes
def dot(a: Array, b: Array) -> Array:
    """Multiply vectors or matrices at full precision, without which a narrow shape would drown."""
    product = functools.partial(jnp.matmul, precision="highest")
    if a.size * math.prod(b.shape[1:]) > _MOST_FOR_SUM:
        return product(a, b)
    if min(a.ndim, b.ndim) == 1:
        return _summed_product(a, b)
    return lax.platform_dependent(a, b, cpu=product, default=_summed_product)


@jax.jit(inline=True)
def fused_dot(a: Array, b: Array) -> Array:
    """Multiply a matrix and a vector in a hot loop. Unlike `dot`, JAX cannot transpose this.

    On a CPU, XLA hands a plain sum to its kernel library, which is four times slower on short rows.
    """
    if a.size * math.prod(b.shape[1:]) > _MOST_FOR_SUM:
        return dot(a, b)
    plain = functools.partial(jnp.sum, axis=a.ndim - 1)

    @jax.custom_jvp
    def disguised(terms: Array) -> Array:
        return lax.reduce(terms, np.zeros((), terms.dtype), lambda x, y: x - (-y), [a.ndim - 1])

    disguised.defjvps(lambda change, *_: plain(change))
    return lax.platform_dependent(_terms(a, b), cpu=disguised, default=plain)


def _summed_product(a: Array, b: Array) -> Array:
    """This fuses with its neighbours, and a TPU fills its lanes with runs and not with zeros."""
    return jnp.sum(_terms(a, b), axis=a.ndim - 1)


def _terms(a: Array, b: Array) -> Array:
    return a.reshape(a.shape + (1,) * (b.ndim - 1)) * b.reshape((1,) * (a.ndim - 1) + b.shape)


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
    return jnp.sum(chosen, index.ndim, dtype=table.dtype)


def divide(a: Any, b: Array) -> Array:
    """Divide, giving 0 where `b` is 0."""
    return a / jnp.where(b != 0, b, jnp.inf)


def finite(values: Array) -> Array:
    """Put 0 in place of infinities and NaN."""
    return jnp.where(jnp.isfinite(values), values, 0)


def running_total(marked: Array) -> Array:
    """Count the marks up to each place. For a few, that is one kernel, and `cumsum` is four."""
    if len(marked) ** 2 > _MOST_FOR_SUM:
        return jnp.cumsum(marked, dtype=jnp.int32)
    earlier = np.tri(len(marked), dtype=np.float32).T
    return jnp.matmul(marked.astype(jnp.float32), earlier, precision="highest").astype(jnp.int32)


def spread_out(rows: Array) -> Array:
    """Turn rows into unit vectors that are as near orthogonal as can be (Newton & Schulz)."""
    rows = divide(rows, jnp.linalg.norm(rows))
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


def solve(matrix: Array, targets: Array) -> Array:
    """Solve a positive semidefinite system for columns of `targets`, by Gauss-Jordan elimination.

    An unknown whose pivot is not positive comes out as 0. A large system is done block by block,
    which leaves most of the work to matrix products.
    """
    size, table = len(matrix), jnp.hstack([matrix, targets])
    block = min(size, max(_LEAST_BLOCK, size // 3))
    index = lax.iota(jnp.int32, block)

    def eliminate(table: Array, k: Array) -> tuple[Array, Any]:
        row = lax.dynamic_index_in_dim(table, k, 0)
        column = lax.dynamic_index_in_dim(table, k, 1)
        scaled = row * divide(1, jnp.maximum(lax.dynamic_index_in_dim(column, k, 0), 0))
        table = jnp.where((index == k)[:, None], scaled, table - column * scaled)
        return table, (row[0, block:size], scaled[0, block:]) if block < size else None

    first, pivot_rows = lax.scan(eliminate, table[:block], index, unroll=size <= _MOST_UNROLLED)
    if block == size:
        return first[:, size:]
    complement = table[block:, block:] - dot(pivot_rows[0].T, pivot_rows[1])  # Schur's
    others = solve(complement[:, : size - block], complement[:, size - block :])
    return jnp.vstack([first[:, size:] - dot(first[:, block:size], others), others])


def orthonormal(rows: Array) -> Array:
    """Orthonormalise independent rows in their order, by Gram-Schmidt with a second pass."""

    def add(done: Array, k: Array) -> tuple[Array, None]:
        row = rows[k] - dot(dot(done, rows[k]), done)
        row -= dot(dot(done, row), done)
        return done.at[k].set(row / jnp.linalg.norm(row)), None

    return _repeated(add, vary_like(jnp.zeros_like(rows), rows), len(rows))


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


def eigh(matrix: Array, sweeps: int) -> tuple[Array, Array]:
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

    matrix, vectors = _repeated(rotate, vary_like((matrix, eye)), sweeps * n)
    return jnp.diag(matrix), vectors.T


def _repeated(step: Callable[[T, Array], tuple[T, None]], carry: T, count: int) -> T:
    """Run a loop of known length. Unrolled, it would take a TPU's compiler minutes."""
    return lax.scan(step, carry, lax.iota(jnp.int32, count))[0]
