"""The whole-box share: copies of the best point with one variable redrawn, as by Eq. 8.

The variables take turns, and each one's draws step through its range by the golden ratio, which
leaves no wide gap. While scouts succeed, more of the batch joins them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.random import unit
from ..._problem.space import Space
from ..method import State
from .context import Generation
from .tuning import Tuning

_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / φ


class Scouts(NamedTuple):
    sent: Array  # how many so far
    luck: Array  # from 0 to 1

    def rows(self, population: int, space: Space, tuning: Tuning) -> Array:
        """Mark the rows that scouts take from the global stage, which are the last."""
        share = tuning.lucky_share * self.luck + tuning.stepped_scouts * space.stepped_share
        count = tuning.scouts + jnp.floor(share * population + 0.5)
        return lax.iota(self.luck.dtype, population)[::-1] < count

    def points(self, state: State, population: int) -> tuple[Array, Array]:
        """Fill a batch from its last row up, and mark the entries in the logarithmic view."""
        space = state.space
        rounds, turn = jnp.divmod(self.sent + lax.iota(jnp.uint32, population)[::-1], space.size)
        variable = lax.iota(jnp.uint32, space.size)
        starts = state.key[0] + variable * state.key[1]
        u = unit(starts[None] + rounds[:, None] * _GOLDEN, space.dtype)
        redrawn = turn[:, None] == variable[None]
        x = jnp.where(redrawn, space.place(u), state.best.x[None])
        return x, redrawn & (rounds % 2 == 1)[:, None]

    def scan_is_unfinished(self, told: Generation, evaluations: int) -> Array:
        """Say whether a scan of every variable needs more scouts, and the budget allows them."""
        space, tuning = told.space, told.tuning
        wanted = jnp.minimum(tuning.scan_draws * space.size, tuning.scan_share * evaluations)
        spent = told.number.astype(space.dtype) * len(told.used)
        return (self.sent.astype(space.dtype) < wanted) & (spent < tuning.scan_end * evaluations)

    def after(self, rows: Array, succeeded: Array, variables: int) -> "Scouts":
        count = jnp.sum(rows, dtype=jnp.uint32)
        faded = self.luck * jnp.exp(-count.astype(self.luck.dtype) / (10 * variables))
        return Scouts(
            self.sent + count, jnp.where(succeeded, jnp.minimum(self.luck + 0.5, 1), faded)
        )
