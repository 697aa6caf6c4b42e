"""Modified parameter-setting-free harmony search (Shaqfa & Orbán 2019)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pss_jax import State
from pss_jax.extend import (
    Draws,
    Method,
    Points,
    Space,
    check_number,
    check_whole,
    pytree,
    select,
    static,
    unevaluated,
)

_FRESH, _MEMORY, _PITCH = 0, 1, 2
_RATES = "h_0", "h_max", "p_0", "p_min"


class Memory(NamedTuple):
    rows: Points
    labels: Array  # how each coordinate of each row was made
    counts: Array  # of "memory" and "pitch" in each column, kept so as not to recount


@pytree
class MPSFHS(Method):
    """One candidate a step, put together from a memory of good points.

    The first `memory_size` steps fill the memory. After `rehearsal` times as many more, each
    variable's rates become the shares of its column that were copied and that were pitched.
    The defaults are those of the PSS paper's Section 4.3.

    Args:
        population: candidates in a step; the published method has 1.
        iterations: steps after the first.
        memory_size: how many points the memory holds.
        rehearsal: the steps before the rates adapt, in multiples of `memory_size`.
        h_0, h_max: the first and the highest rate of taking a coordinate from memory.
        p_0, p_min: the first and the lowest rate of then moving it.
    """

    population: int = static(default=1)
    iterations: int = static(default=15_029)
    memory_size: int = static(default=30)
    rehearsal: float = static(default=2.0)
    h_0: Any = 0.75
    h_max: Any = 0.99
    p_0: Any = 0.15
    p_min: Any = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population != 1:
            raise ValueError("MPSFHS makes one candidate a step; set memory_size, not population")
        vars(self).update(
            {name: check_number(name, getattr(self, name), 0, 1) for name in _RATES},
            memory_size=check_whole("memory_size", self.memory_size, 1),
            rehearsal=check_number("rehearsal", self.rehearsal, 0),
        )

    def start(self, space: Space) -> Any:
        labels = jnp.full((self.memory_size, space.size), _FRESH, jnp.int8)
        counts = jnp.zeros((2, space.size), jnp.int32)
        return Memory(unevaluated(space, self.memory_size), labels, counts)

    def propose(self, state: State, draws: Draws) -> Array:
        space, label = state.space, self._labels(state)
        pick, u = draws.uniform(2, space.size)
        row = (pick * self.memory_size).astype(jnp.int32)
        copied = jnp.take_along_axis(state.memory.rows.x, row[None], 0, mode="promise_in_bounds")[0]
        x = jnp.where(label == _PITCH, copied + (2 * u - 1) * space.width, copied)
        return jnp.where(label == _FRESH, space.lower + u * space.width, x)[None]

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        rows, labels, counts = state.memory
        filling = state.generation < self.memory_size
        reverse = Points(rows.x, -rows.value, None if rows.violation is None else -rows.violation)
        worst = jnp.where(filling, state.generation, reverse.leader())
        old, new = (rows.take(worst), labels[worst]), (batch.take(0), self._labels(state))
        point, label = select(filling | new[0].beats(old[0]), new, old)
        counts = counts + _tally(label) - _tally(old[1])
        return Memory(rows.put(worst, point), labels.at[worst].set(label), counts)

    def _labels(self, state: State) -> Array:
        """Decide how each coordinate is made, from counters that `propose` and `update` share."""
        space = state.space
        r = Draws(state.key, state.generation, space.dtype, first=2**30).uniform(space.size)
        h_0, h_max, p_0, p_min = (jnp.asarray(getattr(self, name), r.dtype) for name in _RATES)
        copied, pitched = state.memory.counts.astype(r.dtype) / self.memory_size
        tuned = state.generation >= self.memory_size + math.ceil(self.rehearsal * self.memory_size)
        h = jnp.where(tuned, jnp.clip(copied, h_0, h_max), h_0)
        p = jnp.where(tuned, jnp.clip(pitched, p_min, p_0), p_0)
        label = jnp.where(r < h * p, _PITCH, jnp.where(r < h, _MEMORY, _FRESH))
        return jnp.where(state.generation < self.memory_size, _FRESH, label).astype(jnp.int8)


def _tally(label: Array) -> Array:
    return jnp.stack([label == _MEMORY, label == _PITCH]).astype(jnp.int32)
