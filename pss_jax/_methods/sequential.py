"""Sequential hybrids, from the paper's Sections 5 and 6."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.checks import whole
from .._backend.pytree import pytree
from .._backend.random import Draws, derive
from .._backend.transforms import vary_like
from .._problem.points import Points
from .._problem.space import Space
from .method import Method
from .state import Findings, State


class Hybrid(Method):
    """It hands each of its `methods` whatever that reads of a batch."""

    methods: Sequence[Method]

    @property
    def _reads_evaluations(self) -> bool:  # type: ignore[override]
        return any(method._reads_evaluations for method in self.methods)

    @abc.abstractmethod
    def _memories(self, state: State) -> Sequence[Any]: ...

    @abc.abstractmethod
    def _with_memories(self, state: State, memories: Sequence[Any]) -> Any: ...

    def _carried(self, state: State, old: Any) -> Any:
        kept = state.replace(memory=super()._carried(state, old))
        parts = zip(self.methods, self._memories(state), self._memories(kept), strict=True)
        memories = [m._carried(state.replace(memory=fresh), own) for m, fresh, own in parts]
        return self._with_memories(kept, memories)

    def _moved(self, state: State) -> Any:
        pairs = zip(self.methods, self._memories(state), strict=True)
        return self._with_memories(state, [m._moved(state.replace(memory=own)) for m, own in pairs])

    def _findings(self, state: State) -> Findings:
        pairs = zip(self.methods, self._memories(state), strict=True)
        found = [method._findings(state.replace(memory=memory)) for method, memory in pairs]
        listed = [own.optima for own in found if own.optima is not None]
        arrived = jnp.stack([own.locally_optimal for own in found]).any()
        return Findings(arrived, listed[-1] if listed else None)


@pytree
class Sequential(Hybrid):
    """Run methods one after another, each handing its best point to the next.

    That point is the next method's first candidate, so that one with a population of its own
    takes it in.

    Args:
        methods: in their order. They must have the same `population`.

    >>> from pss_jax import PSS, SpiralPSS
    >>> Sequential([PSS(iterations=99), SpiralPSS(iterations=199)]).evaluations
    9000
    """

    methods: Sequence[Method]

    def __post_init__(self) -> None:
        methods = members(self.methods)
        fixed = [m for m in methods if m._preferring(m.population) is m] or methods
        methods = tuple(method._preferring(fixed[0].population) for method in methods)
        vars(self).update(methods=agreeing(methods, "population"))
        super().__post_init__()

    @property
    def population(self) -> int:  # type: ignore[override]
        return self.methods[0].population

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return sum(method.iterations + 1 for method in self.methods) - 1

    def with_budget(self, max_evals: int) -> Self:
        total = whole("max_evals", max_evals, 1)
        shares = [(m, m.evaluations * total // self.evaluations) for m in self.methods]
        methods = [m.with_budget(share) for m, share in shares if share >= self.population]
        return dataclasses.replace(self, methods=methods or [self.methods[0].with_budget(total)])

    def start(self, space: Space) -> Any:
        return tuple(method.start(space) for method in self.methods)

    def region(self, state: State) -> tuple[Array, Array]:
        return self._current(state, lambda index, own: self.methods[index].region(own))

    def converged(self, state: State, tol: Any) -> Array:
        return self._current(state, lambda index, own: self.methods[index].converged(own, tol))

    def propose(self, state: State, draws: Draws) -> Array:
        def sample(index: int, own: State) -> Array:
            x = self.methods[index]._sample(own)
            handed_over = (own.generation == 0) & own.best.informative
            return x.at[0].set(jnp.where(handed_over, own.best.x, x[0]))

        return self._current(state, sample)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        def learn(index: int, own: State) -> Any:
            memory = self.methods[index]._learn(own, batch)
            return (*state.memory[:index], memory, *state.memory[index + 1 :])

        return self._current(state, learn)

    def _memories(self, state: State) -> Sequence[Any]:
        return state.memory

    def _with_memories(self, state: State, memories: Sequence[Any]) -> Any:
        return tuple(memories)

    def _current(self, state: State, action: Callable[[int, State], Any]) -> Any:
        """Apply `action` to the method whose turn it is, and to its view of the state."""
        starts = np.cumsum([0, *(m.iterations + 1 for m in self.methods[:-1])], dtype=np.int32)

        def turn(index: int) -> Any:
            own = state.replace(
                key=derive(state.key, index),
                generation=state.generation - starts[index],
                memory=state.memory[index],
            )
            return vary_like(action(index, own), state)

        turns = [functools.partial(turn, index) for index in range(len(self.methods))]
        return lax.switch(jnp.sum(state.generation >= starts) - 1, turns)


def members(methods: Sequence[Method]) -> tuple[Method, ...]:
    listed = isinstance(methods, list | tuple) and methods
    if not listed or not all(isinstance(method, Method) for method in methods):
        raise TypeError(f"a hybrid takes a list of methods such as [PSS(), PSS()], got {methods!r}")
    return tuple(methods)


def agreeing(methods: tuple[Method, ...], shared: str) -> tuple[Method, ...]:
    """Check that the methods of a hybrid agree in one size."""
    sizes = [getattr(method, shared) for method in methods]
    if len(set(sizes)) > 1:
        raise ValueError(f"this hybrid's methods must have the same {shared}, got {sizes}")
    return methods
