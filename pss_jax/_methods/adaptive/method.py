"""AdaptivePSS: the paper's future work."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.checks import whole
from ..._backend.pytree import pytree, static
from ..._backend.random import Draws
from ..._backend.transforms import vary_like
from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import Method, State, unevaluated
from .episode import Champion, Episode
from .region import Region, Sample
from .scouts import Scouts
from .shape import Shape
from .tuning import Tuning


class Memory(NamedTuple):
    episode: Episode
    sample: Sample  # the region's next draws
    scouts: Scouts
    champion: Champion


@pytree
class AdaptivePSS(Method):
    """PSS whose prominent region learns its size, shape and orientation, and starts again.

    Generation 0 fills the box. After that most candidates come from the region, and a steady few
    redraw one variable of the best point from its whole range. The end of the budget goes to
    polishing the best point, so results do not improve evenly over a run.

    Args:
        max_evals: the budget. Any part of it that does not fill a generation is left unspent.
        batch: candidates in a generation, at least 5. By default it grows with the budget to
            about 30. Set it to keep more workers than that busy.

    >>> method = AdaptivePSS(max_evals=30_000)
    >>> method.population, method.iterations
    (30, 999)
    """

    max_evals: int = static(default=30_000)
    batch: int | None = static(default=None)
    _tuning = Tuning()

    def __post_init__(self) -> None:
        vars(self).update(
            max_evals=whole("max_evals", self.max_evals, 1),
            batch=None if self.batch is None else whole("batch", self.batch, 5),
        )
        super().__post_init__()

    @property
    def population(self) -> int:  # type: ignore[override]
        if self.batch is not None:
            return min(self.batch, self.max_evals)
        ideal = min(max(round(math.sqrt(self.max_evals) / 3), 6), 30, self.max_evals)
        # A near size that divides the budget leaves none of it unspent.
        near = range(ideal - ideal // 5, ideal + ideal // 5 + 1)
        return min(near, key=lambda size: (self.max_evals % size > 0, abs(size - ideal)))

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return self.max_evals // self.population - 1

    def with_budget(self, max_evals: int) -> Self:
        return dataclasses.replace(self, max_evals=max_evals)

    def _preferring(self, population: int) -> Self:
        return self if self.batch else dataclasses.replace(self, batch=max(population, 5))

    def start(self, space: Space) -> Any:
        episode, champion = self._opening(unevaluated(space), space)
        none = jnp.zeros((self.population, space.size), space.dtype)
        sample = Sample(none, none, jnp.zeros(self.population, bool))
        scouts = Scouts(jnp.zeros((), jnp.uint32), jnp.zeros((), space.dtype))
        return Memory(episode, sample, scouts, champion)

    def region(self, state: State) -> tuple[Array, Array]:
        """Give the box that reaches two standard deviations from the centre."""
        space, region = state.space, state.memory.episode.region
        reach = jnp.where(state.generation == 0, space.width, 2 * region.deviations(space))
        low, high = region.centre - reach, region.centre + reach
        return jnp.maximum(low, space.lower), jnp.minimum(high, space.upper)

    def propose(self, state: State, draws: Draws) -> Array:
        episode, sample, scouts, _ = state.memory
        scouting = scouts.rows(self.population, self._tuning)
        drawn = episode.region.centre[None] + sample.offsets
        x = vary_like(select(scouting, scouts.points(state, self.population), drawn), state)

        def fill_the_box() -> Array:
            return vary_like(state.space.place(draws.uniform(*x.shape)), x)

        return lax.cond(state.generation == 0, fill_the_box, lambda: x)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        space, best, tuning = state.space, state.best, self._tuning
        episode, sample, scouts, champion = state.memory
        until_closing = self._closing_generation(space) - state.generation
        closing = until_closing <= 0

        # The region learns from its own draws.
        scouting = scouts.rows(self.population, tuning)
        own = select(scouting, unevaluated(space, self.population), batch)
        ranks = own.ranks()
        leader, median = (own.take(jnp.argmin(abs(ranks - r))) for r in (0, self.population // 2))
        pace = jnp.where(closing, 1, episode.pace(self.evaluations, tuning))
        region = episode.region.learn(sample, ranks, ~scouting, pace, space, tuning)
        episode = episode._replace(region=region).noting(leader, pace)

        # A scout may have done better than all of them.
        scouted = best.beats(champion.point) & best.beats(leader)
        follow = scouted & ~champion.point.beats(episode.record)
        episode = select(follow, episode.following(champion.point, best, space), episode)
        scouts = scouts.after(scouting, scouted & champion.leapt(best, space, tuning), space.size)
        champion = champion.succeeded(best, region, scouted, tuning)

        # The episode may be over. When closing time comes, go back to polish the best point.
        episode, settled = episode.settling(champion, space, tuning)
        over = (settled & ~closing) | episode.spent(leader, median, best, tuning)
        u, elsewhere = draws.uniform(space.size + 1), best.beats(episode.record)
        recall = (until_closing == 0) & (over | elsewhere)
        missed = (until_closing < 0) & over & elsewhere & champion.rough(tuning)
        size = tuning.settled_size * jnp.where(missed, 100 ** -u[0], 1)  # its basin may be narrow
        last = Episode.begin(Region.around(best.x, size, champion.shape), best, space)
        episode = select(over, episode.successor(champion, u, closing, space, tuning), episode)
        episode = select((recall | missed) & best.informative, last, episode)

        first = self._opening(best, space)
        episode, champion = select(state.generation == 0, first, (episode, champion))
        sample = episode.region.sample(draws.normal(self.population, space.size), space)
        return Memory(episode, sample, scouts, champion)

    def _opening(self, best: Points, space: Space) -> tuple[Episode, Champion]:
        shape = Shape.round(space.size, space.dtype)
        region = Region.around(best.x, self._tuning.first_size, shape)
        return Episode.begin(region, unevaluated(space), space), Champion(best, region.size, shape)

    def _closing_generation(self, space: Space) -> Array:
        """Find when restarts end. Polishing takes some hundreds of evaluations per variable."""
        share, n = self._tuning.closing_share * self.evaluations, space.size
        kept = jnp.clip(share, 200.0 * n, 1000.0 * (n + 2)) / self.population
        return self.iterations - kept.astype(jnp.int32)
