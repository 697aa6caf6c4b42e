"""Counter-based random numbers: Threefry-2x32 with 13 rounds.

Salmon, Moraes, Dror & Shaw (2011) publish this as the fewest rounds that pass BigCrush. It is
written out in 32-bit elementwise operations, which vectorise on every platform, because
`jax.random` inside the loop would be most of a run's time on a CPU.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .transforms import own_kernel

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_DERIVED = np.uint32(2**32 - 1)  # in a generation's place: no run gets this far


@jax.jit(static_argnames="rounds", inline=True)
def threefry(key: Array, left: ArrayLike, right: ArrayLike, rounds: int = 13) -> list[Array]:
    """Encrypt the counter (left, right), elementwise, under a key of two 32-bit words."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a = jnp.add(left, schedule[0])
    # Or XLA gives what all counters share a GPU kernel of its own. LLVM cancels the two xors.
    b = (a ^ right ^ a) + schedule[1]
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        a = a + b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
        if index % 4 == 3:
            count = index // 4 + 1
            a, b = a + schedule[count % 3], b + (schedule[(count + 1) % 3] + count)
    return [a, b]


def check_key(key: Array) -> None:
    kind = getattr(key, "dtype", None)
    if kind is None or not (kind == np.uint32 or jnp.issubdtype(kind, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if batch := jax.random.key_data(key).shape[:-1]:
        raise ValueError(f"expected one key, got {batch}; use sweep or jax.vmap")


def stream_key(key: Array) -> Array:
    """Absorb every word of a JAX key. Distinct two-word keys give distinct results."""
    check_key(key)
    words = jax.random.key_data(key)
    absorbed = jnp.zeros(2, jnp.uint32)
    for left, right in jnp.pad(words, (0, words.size % 2)).reshape(-1, 2):
        absorbed = jnp.stack(threefry(absorbed, left, right))
    return absorbed


def derive(key: Array, label: int) -> Array:
    """Key a separate stream, for a hybrid's member or the objective's noise."""
    return jnp.stack(threefry(key, np.uint32(label), _DERIVED))


class Draws:
    """One generation's random numbers. Each call takes the next unused counters.

    Args:
        key: the run's stream key.
        generation: the counter's second word.
        dtype: the float type of the draws.
        first: where the counter's first word starts.
    """

    def __init__(self, key: Array, generation: ArrayLike, dtype: DTypeLike, first: int = 0):
        self._key = key
        self._generation = jnp.asarray(generation).astype(jnp.uint32)
        self._dtype = dtype
        self._next = first

    def bits(self, *shape: int) -> Array:
        """Draw uniform 32-bit words."""
        size = math.prod(shape)
        pairs, first = (size + 1) // 2, np.uint32(self._next)
        self._next += pairs

        def words(key: Array, generation: Array) -> Array:
            counter, side = jnp.indices((pairs, 2), jnp.uint32)
            left, right = threefry(key, counter + first, generation)
            return jnp.where(side == 0, left, right)

        # Fused into its consumer, the cipher would run twice for each pair, in short loops.
        return own_kernel(words, self._key, self._generation).ravel()[:size].reshape(shape)

    def uniform(self, *shape: int) -> Array:
        """Draw from (0, 1), with 23 bits in float32 and 32 in float64."""
        return unit(self.bits(*shape), self._dtype)

    def normal(self, *shape: int) -> Array:
        """Draw standard normals, to float32 resolution."""
        return gaussian(self.bits(*shape), self._dtype)

    def key(self) -> Array:
        """Draw a key for `jax.random`."""
        return jax.random.wrap_key_data(self.bits(2), impl="threefry2x32")


def unit(bits: Array, dtype: DTypeLike) -> Array:
    """Map words to the midpoints of equal cells of (0, 1)."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def gaussian(bits: Array, dtype: DTypeLike) -> Array:
    """Map words to standard normals. A float64 inverse would cost several times as much."""
    return (math.sqrt(2) * lax.erf_inv(2 * unit(bits, jnp.float32) - 1)).astype(dtype)
