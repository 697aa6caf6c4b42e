"""Pareto-like Sequential Sampling: Eqs. 2-8 of Shaqfa & Beyer (2021)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._backend.checks import number
from .._backend.pytree import pytree, static
from .._backend.random import Draws
from .._backend.transforms import stored_on_accelerator
from .._problem.points import Points
from .._problem.space import Space
from .method import Method
from .samplers import Sampler, check_sampler, design
from .state import State


@pytree
class PSS(Method):
    """The paper's method.

    Generation 0 fills the box. After that each coordinate comes, with probability α, from the
    prominent region `best ± η`, and otherwise from the whole box. The half-width
    η = (1 - α)(1 - i/γ)(upper - lower)/2 is set for generation i = 1, and again only after a
    generation that improves the best.

    Args:
        population: β, candidates per generation.
        iterations: γ, generations after the first.
        alpha: α, the acceptance probability.
        sampler: "mc", "lhs", "sobol", or a function `(key, shape, dtype)` that gives points of
            the unit cube, as `jax.random.uniform` does.

    >>> PSS(population=30, iterations=500).evaluations
    15030
    """

    population: int = static(default=30)
    iterations: int = static(default=500)
    alpha: Any = 0.95
    sampler: Sampler = static(default="mc")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sampler(self.sampler)
        vars(self).update(alpha=number("alpha", self.alpha, 0, 1))

    def start(self, space: Space) -> Any:
        # The memory is η as a share of the box. At 1 the region is the whole box (Eq. 2).
        return jnp.ones((), space.dtype)

    def region(self, state: State) -> tuple[Array, Array]:
        return around(state.best.x, state.memory * state.space.width, state.space)

    def propose(self, state: State, draws: Draws) -> Array:
        far, u = choose(self.sampler, draws, self.alpha, self.population, state.space)
        return jnp.where(far, state.space.place(u), self._near(state, u, draws))  # Eq. 8, or 7

    def _near(self, state: State, u: Array, draws: Draws) -> Array:
        low, high = self.region(state)
        low, width = stored_on_accelerator((low, high - low))
        return low[None] + u * width[None]  # Eq. 7

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        eta = bandwidth(self.alpha, state.generation + 1, self.iterations, state.space.dtype)
        return jnp.where(moved(state), eta, state.memory)


def moved(state: State) -> Array:
    """Whether to recompute η. Until some evaluation succeeds, the whole box stays prominent."""
    return ((state.stalled == 0) | (state.generation == 0)) & state.best.informative


def bandwidth(alpha: Any, i: Array, iterations: Any, dtype: DTypeLike) -> Array:
    """Eq. 6, as a share of the box. It stays 0 past the last generation."""
    left, horizon = jnp.maximum(iterations - i, 0), jnp.maximum(iterations, 1)
    return jnp.asarray(1 - alpha, dtype) * (left.astype(dtype) / horizon.astype(dtype)) / 2


def around(best: Array, eta: Array, space: Space) -> tuple[Array, Array]:
    """Eqs. 4 and 5."""
    if space.step is not None:
        eta = jnp.maximum(eta, space.reach(best))
    return jnp.maximum(best - eta, space.lower), jnp.minimum(best + eta, space.upper)


def refinable(state: State) -> Array:
    """Mark the variables in which a variant may draw closer to the best than Eq. 7 does.

    That is none until there is a best, and never a stepped one, which could not then move.
    """
    step = jnp.zeros_like(state.best.x) if state.space.step is None else state.space.step
    return ((step == 0) & (state.generation > 0) & state.best.informative)[None]


def choose(
    sampler: Sampler, draws: Draws, alpha: Any, rows: int, space: Space
) -> tuple[Array, Array]:
    """Decide which coordinates come from the whole box, and draw their positions u (Eq. 3)."""
    shape, share = (rows, space.size), jnp.asarray(1 - alpha, space.dtype)
    if sampler != "mc":
        return draws.uniform(*shape) < share, design(sampler, draws, shape, space.dtype)
    # One draw r makes the choice, and rescaled it is uniform again. The rare far draws take the
    # low end, where floats are dense, so they keep 32 + log2(1 - α) bits, up to the float's own.
    r = draws.bits(*shape).astype(space.dtype) * 2.0**-32
    far = r < share
    tiny = jnp.finfo(space.dtype).eps
    u = jnp.where(
        far, r * (1 / jnp.maximum(share, tiny)), (r - share) * (1 / jnp.maximum(1 - share, tiny))
    )
    return far, u
