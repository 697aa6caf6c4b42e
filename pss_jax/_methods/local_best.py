"""The local-best topology of the paper's Section 6."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.checks import whole
from .._backend.hardware import require_bytes
from .._backend.pytree import pytree, static
from .._backend.random import Draws
from .._problem.points import Points
from .._problem.space import Space
from .pss import PSS, around, bandwidth
from .state import State, unevaluated


class Memory(NamedTuple):
    elite: Points
    eta: Array


@pytree
class LocalBestPSS(PSS):
    """PSS whose prominent region comes from the best few candidates so far.

    In each variable, η follows the mean distance of the elite from the best, up to Eq. 6's
    value. The region so narrows as fast as the elite agree.

    Args:
        population, iterations, alpha, sampler: as for `PSS`.
        elite: how many points to keep. The paper suggests (1 - α)β, which at its defaults is too
            few to give a spread.
    """

    elite: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(elite=whole("elite", self.elite, 2))

    def start(self, space: Space) -> Any:
        require_bytes(
            {"use a smaller elite": 2 * self.elite * (space.size + 2) * space.dtype.itemsize}
        )
        return Memory(unevaluated(space, self.elite), jnp.ones(space.size, space.dtype))

    def region(self, state: State) -> tuple[Array, Array]:
        return around(state.best.x, state.memory.eta * state.space.width, state.space)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        space, pool = state.space, batch.join(state.memory.elite)
        elite = pool.take(pool.order()[: self.elite])
        distance = jnp.mean(abs(elite.x[1:] - elite.x[:1]), axis=0) / jnp.where(
            space.width > 0, space.width, 1
        )
        # Pooling with the other variables keeps one from collapsing by chance.
        spread = distance + jnp.mean(distance) / 2
        widest = bandwidth(self.alpha, state.generation + 1, self.iterations, space.dtype)
        return Memory(elite, jnp.where(state.best.informative, jnp.minimum(spread, widest), 1))
