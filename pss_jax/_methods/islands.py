"""Parallel hybrids, from the paper's Sections 5 and 6."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._backend.checks import whole
from .._backend.pytree import pytree, static
from .._backend.random import Draws, derive
from .._problem.points import Points, select
from .._problem.space import Space
from .method import Method
from .sequential import Hybrid, agreeing, members
from .state import State, central


class Island(NamedTuple):
    best: Points
    stalled: Array
    memory: Any


@pytree
class Islands(Hybrid):
    """Run methods side by side, each with a best point of its own.

    Every `interval` generations, the best of all takes the place of one candidate on each island
    that is behind.

    Args:
        methods: one for each island. They must have the same `iterations`.
        interval: the generations between two exchanges.

    >>> from pss_jax import PSS
    >>> Islands([PSS(15, alpha=0.95), PSS(15, alpha=0.7)], interval=25).population
    30
    """

    methods: Sequence[Method]
    interval: int = static(default=50)

    def __post_init__(self) -> None:
        methods = tuple(m._preferring(m.population) for m in members(self.methods))
        vars(self).update(
            methods=agreeing(methods, "iterations"),
            interval=whole("interval", self.interval, 1),
        )
        super().__post_init__()

    @property
    def population(self) -> int:  # type: ignore[override]
        return sum(method.population for method in self.methods)

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return self.methods[0].iterations

    def with_budget(self, max_evals: int) -> Self:
        generations = whole("max_evals", max_evals, 1) // self.population
        methods = [m.with_budget(m.population * generations) for m in self.methods if generations]
        return dataclasses.replace(
            self, methods=methods or [self.methods[0].with_budget(max_evals)]
        )

    def start(self, space: Space) -> Any:
        zero = jnp.zeros((), jnp.int32)
        return tuple(Island(central(space), zero, m.start(space)) for m in self.methods)

    def region(self, state: State) -> tuple[Array, Array]:
        lows, highs = zip(*(method.region(own) for method, own in self._views(state)), strict=True)
        return jnp.stack(lows).min(axis=0), jnp.stack(highs).max(axis=0)

    def converged(self, state: State, tol: Any) -> Array:
        # Each is asked about the best of all, so an island that is behind cannot end the run.
        views = [(method, own.replace(best=state.best)) for method, own in self._views(state)]
        return jnp.stack([method.converged(own, tol) for method, own in views]).any()

    def propose(self, state: State, draws: Draws) -> Array:
        due, parts = state.generation % self.interval == 0, []
        for method, own in self._views(state):
            x = method._sample(own)
            parts.append(x.at[0].set(select(due & state.best.beats(own.best), state.best.x, x[0])))
        return jnp.concatenate(parts)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        islands, first = [], 0
        for method, own in self._views(state):
            # The last island also gets the points that nobody asked for.
            end = first + method.population
            own = method._absorb(
                own, batch.take(slice(first, None if end == self.population else end))
            )
            islands.append(Island(own.best, own.stalled, own.memory))
            first = end
        return tuple(islands)

    def _memories(self, state: State) -> Sequence[Any]:
        return [island.memory for island in state.memory]

    def _with_memories(self, state: State, memories: Sequence[Any]) -> Any:
        pairs = zip(state.memory, memories, strict=True)
        return tuple(island._replace(memory=memory) for island, memory in pairs)

    def _views(self, state: State) -> list[tuple[Method, State]]:
        return [
            (method, state.replace(key=derive(state.key, index), **island._asdict()))
            for index, (method, island) in enumerate(zip(self.methods, state.memory, strict=True))
        ]
