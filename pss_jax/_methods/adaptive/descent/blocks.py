"""Which rows of a batch each lane has."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._problem.space import Space

_MOST_LANES = 6  # with stencils


class Blocks(NamedTuple):
    """They end with the batch, and leave its first row to hybrids and adapters, which overwrite it.

    A fit has little use for other stages, so it takes that row too, and any that make half a lane.
    """

    rows: int
    lanes: int
    size: int  # of each; the last may be cut short, and then takes two generations for a stencil

    @classmethod
    def of(cls, rows: int, space: Space) -> "Blocks":
        is_fit = space.residuals is not None
        free, stencil = max(rows - (not is_fit), 1), 1 if space.gradient else space.size + 1
        lanes = free if space.gradient else min(max(free // stencil, 1), _MOST_LANES)
        if is_fit and lanes < _MOST_LANES and 2 * (free - lanes * stencil) >= stencil:
            return cls(rows, lanes + 1, stencil)
        return cls(rows, lanes, free // lanes)

    @property
    def _margins(self) -> tuple[int, int]:
        spare = self.rows - self.lanes * self.size
        return max(spare, 0), min(spare, 0)

    def split(self, table: Array) -> Array:
        first, last = self._margins
        rows = jnp.pad(table[first : self.rows], [(0, -last)] + [(0, 0)] * (table.ndim - 1))
        return rows.reshape(self.lanes, self.size, *table.shape[1:])

    def joined(self, blocks: Array) -> Array:
        rows = blocks.reshape(self.lanes * self.size, *blocks.shape[2:])
        padding = [(*self._margins, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
        return lax.pad(rows, np.zeros((), rows.dtype), padding)
