"""Which rows of a batch each lane has."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._problem.space import Space

_MOST_LANES = 6  # with stencils


class Blocks(NamedTuple):
    """They end with the batch. Its first row is in none, as hybrids and adapters overwrite it."""

    rows: int
    lanes: int
    size: int  # of each; the last may be cut short, and then takes two generations for a stencil

    @classmethod
    def of(cls, rows: int, space: Space) -> "Blocks":
        free, stencil = max(rows - 1, 1), 1 if space.gradient else space.size + 1
        lanes = free if space.gradient else min(max(free // stencil, 1), _MOST_LANES)
        # A fit has little use for other stages, so it leaves them no rows that would do for a lane.
        if (
            space.residuals is not None
            and lanes < _MOST_LANES
            and 2 * (free - lanes * stencil) >= stencil
        ):
            return cls(rows, lanes + 1, stencil)
        return cls(rows, lanes, free // lanes)

    @property
    def _margins(self) -> tuple[int, int]:
        first = max(self.rows - self.lanes * self.size, min(self.rows - 1, 1))
        return first, self.rows - first - self.lanes * self.size

    def split(self, table: Array) -> Array:
        first, last = self._margins
        rows = jnp.pad(table[first : self.rows], [(0, -last)] + [(0, 0)] * (table.ndim - 1))
        return rows.reshape(self.lanes, self.size, *table.shape[1:])

    def joined(self, blocks: Array) -> Array:
        rows = blocks.reshape(self.lanes * self.size, *blocks.shape[2:])
        padding = [(*self._margins, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
        return lax.pad(rows, np.zeros((), rows.dtype), padding)
