"""The whole-box share: copies of the best point with one variable redrawn, as by Eq. 8."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pytree import pytree
from ..._backend.random import unit
from ..._backend.transforms import computed_once
from ..._problem.evaluations import Evaluations
from ..._problem.space import Space
from ..state import State
from .box import Box
from .stage import Proposal, Report, Stage

_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / φ


@pytree
class Coordinates(Stage):
    """The variables take turns, and each steps through its range by the golden ratio.

    That leaves no wide gap. The memory is the number of points so far.
    """

    def start(self, space: Space) -> Array:
        return jnp.zeros((), jnp.uint32)

    def proposal(self, state: State, box: Box) -> Proposal:
        draws, numbers = state.memory + lax.iota(jnp.uint32, self.population), box.numbers
        count = box.n.astype(jnp.uint32)
        rounds, turn = lax.div(draws, count), lax.rem(draws, count).astype(jnp.int32)
        rounds, turn = computed_once((rounds, turn))
        starts = state.key[0] + numbers.astype(jnp.uint32) * state.key[1]
        u = unit(starts[None] + rounds[:, None] * _GOLDEN, box.dtype)
        redrawn = turn[:, None] + 1 == numbers[None]
        x = jnp.where(redrawn, box.place(u), state.best.x[None])
        every_fourth = (rounds & 3 == 1)[:, None]
        return Proposal(x, redrawn & every_fourth, jnp.ones(self.population, bool))

    def learn(
        self, state: State, box: Box, batch: Evaluations, own: Array, bits: Array
    ) -> tuple[Array, Report]:
        return state.memory + jnp.sum(own, dtype=jnp.uint32), Report()
