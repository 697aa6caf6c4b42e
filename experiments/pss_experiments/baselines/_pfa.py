"""The pathfinder algorithm (Yapici & Cetinkaya 2019), as secondary sources describe it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pss_jax import State
from pss_jax.extend import Draws, Method, Points, Space, pytree, select, static, unevaluated


class Memory(NamedTuple):
    members: Points
    previous_leader: Array


@pytree
class PFA(Method):
    """The best member presses on, and the others follow it and a neighbour.

    A move is kept only if it improves that member. The leader's own random step is in the
    variables' units, as published.

    Args:
        population: the number of members.
        iterations: generations after the first.
    """

    population: int = static(default=30)
    iterations: int = static(default=500)

    def start(self, space: Space) -> Any:
        return Memory(unevaluated(space, self.population), space.lower)

    def propose(self, state: State, draws: Draws) -> Array:
        members, previous = state.memory
        x, lead = members.x, members.leader()
        r1, r2, u = draws.uniform(3, *x.shape)
        a, b = 1 + draws.uniform(2, self.population, 1)
        elapsed = jnp.minimum(state.generation.astype(x.dtype) / max(self.iterations, 1), 1)
        leader, to_neighbour = x[lead][None], jnp.roll(x, 1, axis=0) - x
        jitter = (1 - elapsed) * (2 * u - 1) * jnp.linalg.norm(to_neighbour, axis=1, keepdims=True)
        following = x + a * r1 * to_neighbour + b * r2 * (leader - x) + jitter
        leading = x + 2 * r1 * (x - previous[None]) + (2 * u - 1) * jnp.exp(-2 * elapsed)
        moved = select(jnp.arange(self.population, dtype=lead.dtype) == lead, leading, following)
        return jnp.where(state.generation == 0, state.space.place(u), moved)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        members, first = state.memory.members, state.generation == 0
        previous = jnp.where(first, batch.x[batch.leader()], members.x[members.leader()])
        return Memory(select(first | batch.beats(members), batch, members), previous)
