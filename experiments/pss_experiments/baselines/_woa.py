"""The whale optimisation algorithm (Mirjalili & Lewis 2016)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pss_jax import State
from pss_jax.extend import Draws, Method, Points, Space, pytree, static, unevaluated


@pytree
class WOA(Method):
    """Each agent circles the best or a random agent, or spirals round the best.

    Its moves scale with the distance from the origin, so it is drawn there.

    Args:
        population: the number of agents.
        iterations: generations after the first.
    """

    population: int = static(default=30)
    iterations: int = static(default=500)

    def start(self, space: Space) -> Any:
        return unevaluated(space, self.population).x

    def propose(self, state: State, draws: Draws) -> Array:
        x, best = state.memory, state.best.x[None]
        fresh = state.space.place(draws.uniform(*x.shape))
        r1, r2, p, turn, pick = draws.uniform(5, self.population, 1)
        elapsed = (state.generation - 1).astype(x.dtype) / max(self.iterations, 1)
        pull = 2 * jnp.maximum(1 - elapsed, 0) * (2 * r1 - 1)
        other = x[(pick[:, 0] * self.population).astype(jnp.int32)]
        prey = jnp.where(abs(pull) < 1, best, other)
        circling = prey - pull * abs(2 * r2 * prey - x)
        turn = 2 * turn - 1
        spiral = best + abs(best - x) * (jnp.exp(turn) * jnp.cos(2 * jnp.pi * turn))
        return jnp.where(state.generation == 0, fresh, jnp.where(p < 0.5, circling, spiral))

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        return batch.x
