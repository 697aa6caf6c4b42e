"""The whole-box share: copies of the best point with one variable redrawn, as by Eq. 8.

The variables take turns, and each one's draws step through its range by the golden ratio, which
leaves no wide gap. While scouts succeed, more of the batch joins them. With stepped variables,
some scouts change several of those at once instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.random import Draws, unit
from ..._problem.space import Space
from ..method import State
from .tuning import Tuning

_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / φ


class Scouts(NamedTuple):
    sent: Array  # how many so far
    luck: Array  # from 0 to 1

    def rows(self, population: int, space: Space, tuning: Tuning) -> Array:
        """Mark the rows that scouts take from the global stage, which are the last."""
        share = tuning.lucky_share * self.luck + (0 if space.step is None else tuning.lattice_share)
        count = tuning.scouts + jnp.floor(share * population + 0.5)
        return lax.iota(self.luck.dtype, population)[::-1] < count

    def points(
        self, state: State, population: int, draws: Draws, tuning: Tuning
    ) -> tuple[Array, Array]:
        """Fill a batch from its last row up, and mark the entries in the logarithmic view."""
        space = state.space
        rounds, turn = jnp.divmod(self.sent + lax.iota(jnp.uint32, population)[::-1], space.size)
        variable = lax.iota(jnp.uint32, space.size)
        starts = state.key[0] + variable * state.key[1]
        u = unit(starts[None] + rounds[:, None] * _GOLDEN, space.dtype)
        redrawn = turn[:, None] == variable[None]
        x = jnp.where(redrawn, space.place(u), state.best.x[None])
        logarithmic = redrawn & (rounds % 2 == 1)[:, None]
        if space.step is None:
            return x, logarithmic
        u = draws.uniform(population, 2 * space.size + 2)
        lattice = u[:, :1] < tuning.lattice_moves
        return jnp.where(
            lattice, lattice_moves(state.best.x, u[:, 1:], space), x
        ), logarithmic & ~lattice

    def after(self, rows: Array, succeeded: Array, variables: int) -> "Scouts":
        count = jnp.sum(rows, dtype=jnp.uint32)
        faded = self.luck * jnp.exp(-count.astype(self.luck.dtype) / (10 * variables))
        return Scouts(
            self.sent + count, jnp.where(succeeded, jnp.minimum(self.luck + 0.5, 1), faded)
        )


def lattice_moves(x: Array, u: Array, space: Space) -> Array:
    """Move two to four stepped variables by one step each, given rows of 2n + 1 uniform numbers.

    Half of the rows move them up and down in turn, which keeps a sum.
    """
    assert space.step is not None
    n, value = space.size, space.decode(x)
    keys, coins, kind = u[:, :n], u[:, n:-1] < 0.5, u[:, -1:]
    can_rise, can_fall = (
        (space.step > 0) & able for able in (value < space.most, value > space.least)
    )
    count, balanced = 2 + (6 * kind).astype(jnp.int32) % 3, kind < 0.5
    moves = jnp.zeros_like(keys)
    for turn in range(4):
        rising = jnp.where(balanced, coins[:, :1] ^ (turn % 2 == 0), coins[:, turn % n, None])
        open_keys = jnp.where(
            jnp.where(rising, can_rise[None], can_fall[None]) & (moves == 0), keys, 0
        )
        chosen = (open_keys == jnp.max(open_keys, axis=1, keepdims=True)) & (open_keys > 0)
        moves = jnp.where(chosen & (turn < count), jnp.where(rising, 1, -1), moves)
    moved = jax.vmap(space.encode)(value[None] + moves * space.step[None])
    return jnp.where(moves != 0, moved, x[None])
