"""Any of evosax's strategies, on the same driver as our methods."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pss_jax import State
from pss_jax.extend import (
    Draws,
    Method,
    Points,
    Space,
    check_number,
    pytree,
    require,
    select,
    static,
    unknown,
)

from ._fitness import fitness


class Memory(NamedTuple):
    strategy: Any  # its own state
    asked: Array  # from the box's centre, in units of `spread`


@pytree
class Evosax(Method):
    """It begins from a first generation that fills the box. Points outside are moved onto it.

    Args:
        strategy: a name in `evosax.algorithms`.
        population, iterations: as for `PSS`.
        spread: the first standard deviation, as a share of the box.
        learning_rate: of Adam, in place of the strategy's own optimiser, if it takes one.
    """

    strategy: str = static(default="CMA_ES")
    population: int = static(default=30)
    iterations: int = static(default=500)
    spread: float = static(default=0.25)
    learning_rate: float | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("spread", self.spread, 1e-7)
        takes = inspect.signature(_kind(self.strategy)).parameters
        if self.learning_rate is not None and "optimizer" not in takes:
            raise ValueError(f"{self.strategy} has no learning_rate")

    def start(self, space: Space) -> Memory:
        zeros = jnp.zeros((self.population, space.size), space.dtype)

        def stepped() -> Memory:
            key = jax.random.key(0)
            return self._asking(self._begun(key, zeros, zeros[:, 0], space), key, space)

        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(stepped))  # type: ignore[no-any-return]

    def propose(self, state: State, draws: Draws) -> Array:
        asked = state.memory.asked
        u = jnp.where(state.generation == 0, draws.uniform(*asked.shape), 0.5 + self.spread * asked)
        return state.space.place(u)

    def update(self, state: State, batch: Points, draws: Draws) -> Memory:
        space, (own, asked), first = state.space, state.memory, state.generation == 0
        values = fitness(batch.value, batch.violation, jnp).astype(space.dtype)
        shares = (batch.x - space.lower[None]) / jnp.where(space.width > 0, space.width, 1)[None]
        begun = self._begun(draws.key(), (shares - 0.5) / self.spread, values, space)
        strategy, params = self._strategy(space)
        told = strategy.tell(draws.key(), asked, values, own, params)[0]
        after = self._asking(select(first, begun, told), draws.key(), space)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state.memory)  # type: ignore[no-any-return]

    def _begun(self, key: Array, points: Array, values: Array, space: Space) -> Any:
        strategy, params = self._strategy(space)
        takes, best = inspect.signature(strategy.init).parameters, points[jnp.argmin(values)]
        given = (
            (points, values) if "fitness" in takes else (best[None] if "means" in takes else best,)
        )
        return strategy.init(key, *given, params)

    def _asking(self, own: Any, key: Array, space: Space) -> Memory:
        (strategy, params), edge = self._strategy(space), 0.5 / self.spread
        asked, own = strategy.ask(key, own, params)
        return Memory(own, jnp.clip(asked, -edge, edge).astype(space.dtype))

    def _strategy(self, space: Space) -> Any:
        sizes = self.population, space.size, np.dtype(space.dtype)
        return _strategy(self.strategy, *sizes, self.spread, self.learning_rate)


def _kind(name: str) -> Any:
    kinds = require("evosax.algorithms", "evosax").algorithms
    spelling = {known.lower(): known for known in kinds}
    if (plain := name.lower().replace("-", "_")) not in spelling:
        raise ValueError(unknown("evosax strategy", name, kinds))
    return kinds[spelling[plain]]


@functools.lru_cache(16)  # since evosax compiles for each object anew
def _strategy(name: str, population: int, size: int, dtype: Any, spread: float, rate: Any) -> Any:
    edge, kind = 0.5 / spread, _kind(name)
    offered = {
        "num_populations": 1,
        "sampling_fn": lambda key: jax.random.uniform(key, (size,), dtype, -edge, edge),
    }
    if rate is not None:
        offered["optimizer"] = require("optax", "evosax").adam(rate)
    options = {key: offered[key] for key in offered.keys() & inspect.signature(kind).parameters}
    with jax.core.eval_context():  # it keeps arrays, which must not be those of one trace
        strategy = kind(population_size=population, solution=np.zeros(size, dtype), **options)
        return strategy, strategy.default_params
