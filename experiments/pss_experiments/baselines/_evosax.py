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

from ._fitness import fitness, unit_of

_USUAL_SPREAD = 0.25
# These move by the differences within their population, or draw from the whole box.
_WITHOUT_A_STEP = "DifferentialEvolution", "DiffusionEvolution", "PSO", "RandomSearch"
_MEASURED_DRAWS = 4000


class Memory(NamedTuple):
    strategy: Any  # its own state
    asked: Array  # from the box's centre, in the strategy's own units
    unit: Array  # of the values


@pytree
class Evosax(Method):
    """It begins from a first generation that fills the box. Points outside are moved onto it.

    Args:
        strategy: a name in `evosax.algorithms`.
        population, iterations: as for `PSS`.
        spread: the standard deviation of the first samples or mutations, as a share of the box.
        learning_rate: of Adam, in place of the strategy's own optimiser, if it takes one.
    """

    strategy: str = static(default="CMA_ES")
    population: int = static(default=30)
    iterations: int = static(default=500)
    spread: float = static(default=_USUAL_SPREAD)
    learning_rate: float | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("spread", self.spread, 1e-7)
        takes = inspect.signature(_kind(self.strategy)).parameters
        if self.learning_rate is not None and "optimizer" not in takes:
            raise ValueError(f"{self.strategy} has no learning_rate")

    def start(self, space: Space) -> Memory:
        if self.spread != _USUAL_SPREAD and _kind(self.strategy).__name__ in _WITHOUT_A_STEP:
            raise ValueError(f"{self.strategy} has no step size to set, so leave out spread")
        zeros = jnp.zeros((self.population, space.size), space.dtype)

        def stepped() -> Memory:
            key, (strategy, params, _) = jax.random.key(0), self._strategy(space)
            own = _begun(strategy, params, key, zeros, zeros[:, 0])
            return self._asking(own, key, space, jnp.ones(()))

        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(stepped))  # type: ignore[no-any-return]

    def propose(self, state: State, draws: Draws) -> Array:
        asked = state.memory.asked
        shares = 0.5 + self._length(state.space) * asked
        return state.space.place(
            jnp.where(state.generation == 0, draws.uniform(*asked.shape), shares)
        )

    def update(self, state: State, batch: Points, draws: Draws) -> Memory:
        space, (own, asked, unit), first = state.space, state.memory, state.generation == 0
        unit = jnp.where(first, unit_of(batch.value, jnp), unit)
        values = fitness(batch.value, batch.violation, unit, jnp).astype(space.dtype)
        shares = (batch.x - space.lower[None]) / jnp.where(space.width > 0, space.width, 1)[None]
        strategy, params, _ = self._strategy(space)
        begun = _begun(strategy, params, draws.key(), (shares - 0.5) / self._length(space), values)
        told = strategy.tell(draws.key(), asked, values, own, params)[0]
        after = self._asking(select(first, begun, told), draws.key(), space, unit)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state.memory)  # type: ignore[no-any-return]

    def _asking(self, own: Any, key: Array, space: Space, unit: Array) -> Memory:
        (strategy, params, _), edge = self._strategy(space), 0.5 / self._length(space)
        asked, own = strategy.ask(key, own, params)
        return Memory(own, jnp.clip(asked, -edge, edge).astype(space.dtype), unit)

    def _length(self, space: Space) -> float:
        """Give the share of the box for which the strategy's unit of length stands."""
        return self.spread / self._strategy(space)[2]  # type: ignore[no-any-return]

    def _strategy(self, space: Space) -> Any:
        sizes = self.population, space.size, np.dtype(space.dtype)
        return _strategy(self.strategy, *sizes, self.learning_rate)


def _begun(strategy: Any, params: Any, key: Array, points: Array, values: Array) -> Any:
    takes, best = inspect.signature(strategy.init).parameters, points[jnp.argmin(values)]
    given = (points, values) if "fitness" in takes else (best[None] if "means" in takes else best,)
    return strategy.init(key, *given, params)


def _first_step(strategy: Any, params: Any, zeros: Array) -> float:
    """Measure how far its first samples lie from their centre. Each has its own idea of that."""
    if type(strategy).__name__ in _WITHOUT_A_STEP:
        return 1.0

    def asked(key: Array) -> Array:
        own = _begun(strategy, params, key, zeros, zeros[:, 0])
        return strategy.ask(key, own, params)[0]  # type: ignore[no-any-return]

    keys = jax.random.split(jax.random.key(0), 1 + _MEASURED_DRAWS // zeros.size)
    step = float(np.sqrt(np.mean(np.square(jax.lax.map(asked, keys)))))
    if not step > 0:
        raise ValueError(f"{type(strategy).__name__} takes no first step with this population")
    return 1.0 if abs(step - 1) < 0.05 else step  # most mean it to be 1


def _kind(name: str) -> Any:
    kinds = require("evosax.algorithms", "evosax").algorithms
    spelling = {known.lower(): known for known in kinds}
    if (plain := name.lower().replace("-", "_")) not in spelling:
        raise ValueError(unknown("evosax strategy", name, kinds))
    return kinds[spelling[plain]]


@functools.lru_cache(16)  # since evosax compiles for each object anew
def _strategy(name: str, population: int, size: int, dtype: Any, rate: Any) -> Any:
    edge, kind = 0.5 / _USUAL_SPREAD, _kind(name)
    offered = {
        "num_populations": 1,
        "sampling_fn": lambda key: jax.random.uniform(key, (size,), dtype, -edge, edge),
    }
    if rate is not None:
        offered["optimizer"] = require("optax", "evosax").adam(rate)
    options = {key: offered[key] for key in offered.keys() & inspect.signature(kind).parameters}
    with jax.core.eval_context():  # it keeps arrays, which must not be those of one trace
        strategy = kind(population_size=population, solution=np.zeros(size, dtype), **options)
        params, zeros = strategy.default_params, jnp.zeros((population, size), dtype)
        return strategy, params, _first_step(strategy, params, zeros)
