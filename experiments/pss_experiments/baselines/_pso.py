"""Particle swarm optimisation (Kennedy & Eberhart 1995), in its global-best form."""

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
    pytree,
    select,
    static,
    unevaluated,
)


class Memory(NamedTuple):
    position: Array
    velocity: Array
    own_best: Points


@pytree
class PSO(Method):
    """v ← inertia·v + attraction·(r₁(own best - x) + r₂(best - x)), from rest.

    The defaults are the constriction coefficients of Clerc & Kennedy (2002). A particle that
    meets a wall loses its speed across that wall.

    Args:
        population: the number of particles.
        iterations: generations after the first.
        inertia: the share of its speed that a particle keeps.
        attraction: the weight of each of the two pulls.
    """

    population: int = static(default=30)
    iterations: int = static(default=500)
    inertia: Any = 0.7298
    attraction: Any = 1.49618

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            {n: check_number(n, getattr(self, n), 0) for n in ("inertia", "attraction")}
        )

    def start(self, space: Space) -> Any:
        nowhere = unevaluated(space, self.population)
        return Memory(nowhere.x, jnp.zeros_like(nowhere.x), nowhere)

    def propose(self, state: State, draws: Draws) -> Array:
        x, velocity, own_best = state.memory
        r1, r2 = draws.uniform(2, *x.shape)
        inertia, attraction = (jnp.asarray(c, x.dtype) for c in (self.inertia, self.attraction))
        pull = r1 * (own_best.x - x) + r2 * (state.best.x[None] - x)
        moved = x + inertia * velocity + attraction * pull
        return jnp.where(state.generation == 0, state.space.place(r1), moved)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        x, _, own_best = state.memory
        space, first = state.space, state.generation == 0
        at_wall = (batch.x <= space.lower[None]) | (batch.x >= space.upper[None])
        velocity = jnp.where(first | at_wall, 0, batch.x - x)
        return Memory(batch.x, velocity, select(first | batch.beats(own_best), batch, own_best))
