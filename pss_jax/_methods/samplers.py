"""Designs of experiment: the matrix u of Eq. 3, one row per candidate."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._backend.checks import unknown
from .._backend.random import Draws, unit
from .._backend.transforms import own_kernel

Sampler = str | Callable[[Array, tuple[int, int], DTypeLike], Array]
_SHUFFLE_ROUNDS = 12  # two candidates keep their distance, as if unshuffled, 1 time in 2**12
_VECTOR = 16  # 32-bit words in a CPU's widest register


def _monte_carlo(draws: Draws, rows: int, columns: int, dtype: DTypeLike) -> Array:
    return draws.uniform(rows, columns)


def _latin_hypercube(draws: Draws, rows: int, columns: int, dtype: DTypeLike) -> Array:
    """Put one point in each of `rows` strata, paired at random across the columns.

    The strata are permuted by swap-or-not (Hoang, Morris & Rogaway 2012), which is elementwise;
    sorting random keys is many times slower.
    """
    if rows == 1:  # nothing to shuffle, and XLA fails to compile the attempt
        return draws.uniform(rows, columns)

    def shuffle(pivots: Array, coins: Array) -> Array:
        stratum = jnp.indices((rows, pivots.shape[1]), jnp.int32)[0]
        for index in range(_SHUFFLE_ROUNDS):
            partner = pivots[index, None] - stratum
            partner = jnp.where(partner < 0, partner + rows, partner)
            pair = jnp.maximum(stratum, partner).astype(jnp.uint32) + 1
            stratum = jnp.where(pair * coins[index, None] >= np.uint32(2**31), partner, stratum)
        return stratum

    # Columns that do not fill a whole vector would be shuffled one by one, and take far longer.
    words, coins = draws.bits(2, _SHUFFLE_ROUNDS, columns + -columns % _VECTOR)
    pivots = own_kernel(lambda words: (words % rows).astype(jnp.int32), words)
    strata = own_kernel(shuffle, pivots, coins)[:, :columns]
    return (strata.astype(dtype) + draws.uniform(rows, columns)) / rows


def _sobol(draws: Draws, rows: int, columns: int, dtype: DTypeLike) -> Array:
    """Take the first Sobol' points under a fresh nested scramble (after Laine & Karras 2011)."""
    from scipy.stats import qmc  # slow to import, and needed by this sampler alone

    points = qmc.Sobol(columns, scramble=False).random_base2((rows - 1).bit_length())[:rows]
    # Reversed, each digit depends only on lower ones, which sums and products leave alone.
    digits = _reverse_bits(jnp.asarray((points * 2**32).astype(np.uint32)))
    words = draws.bits(3, columns)
    digits = digits + words[0, None]
    digits = (digits ^ (digits * np.uint32(0x9E3779B6))) * (words[1, None] | 1) + words[2, None]
    digits = digits ^ (digits * np.uint32(0x6A09E666))
    return unit(_reverse_bits(digits), dtype)


def _reverse_bits(word: Array) -> Array:
    for width, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        word = ((word >> width) & mask) | ((word & mask) << width)
    return (word >> 16) | (word << 16)


_SAMPLERS = {"mc": _monte_carlo, "lhs": _latin_hypercube, "sobol": _sobol}


def check_sampler(sampler: Sampler) -> None:
    if not callable(sampler) and sampler not in list(_SAMPLERS):
        raise ValueError(unknown("sampler", sampler, _SAMPLERS))


def design(sampler: Sampler, draws: Draws, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Fill the unit cube with a named sampler or the user's `sampler(key, shape, dtype)`."""
    if isinstance(sampler, str):
        return _SAMPLERS[sampler](draws, *shape, dtype)
    u = jnp.asarray(sampler(draws.key(), shape, dtype), dtype)
    if u.shape != shape:
        raise ValueError(f"the sampler must return shape {shape}, got {u.shape}")
    return u
