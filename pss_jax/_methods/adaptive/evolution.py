"""The global stage: an evolution strategy that adapts the prominent region, and restarts it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.transforms import when
from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import unevaluated
from .context import Generation, Proposal
from .region import Region, Sample
from .search import NOWHERE, Search, level
from .shape import Shape
from .tuning import Tuning


class Elite(NamedTuple):
    """The best that any search has found, with the shape of the region that found it."""

    record: Points
    shape: Shape
    logarithmic: Array


class Evolution(NamedTuple):
    search: Search
    sample: Sample  # the region's next draws
    elite: Elite
    resolution: Array  # the least size at which the region has searched round the best point
    searches: Array  # how many have begun

    @classmethod
    def blank(cls, population: int, space: Space) -> "Evolution":
        shape, no = Shape.round(space.size, space.dtype), jnp.zeros((), bool)
        nothing, region = unevaluated(space), Region.around(space.lower, 1, shape)
        rows = jnp.zeros((population, space.size), space.dtype)
        sample = Sample(rows, rows, jnp.zeros(population, bool))
        search = Search.begin(region, no, space.lower, nothing, space)
        elite = Elite(level(nothing), shape, no)
        return cls(search, sample, elite, region.size, jnp.zeros((), jnp.int32))

    def propose(self, scouting: Array) -> Proposal:
        x = self.search.region.centre[None] + self.sample.offsets
        return Proposal(x, self.search.logarithmic, ~scouting & (self.searches > 0))

    def learn(
        self, told: Generation, closing: Array, evaluations: int
    ) -> tuple["Evolution", Array]:
        """Adapt the region, and restart it if its search is over.

        Also give the value at which that search ended, or ∞.

        Args:
            closing: whether the rest of the budget is kept for polishing.
        """
        best, space, tuning = told.best, told.space, told.tuning
        pace = jnp.where(closing, 1, self.search.pace(evaluations, space, tuning))
        stage, top, spread = self._adapted(told, pace)
        search, region = stage.search, stage.search.region
        coarse = stage.resolution > tuning.polished_size

        # A search that settles at the best point polishes it, if the budget can spare that or if
        # it set out from there, so that restarts have no more to give.
        settled = region.has_settled(space, tuning)
        at_best = region.is_near(best.place(search.logarithmic), space, tuning)
        returned = region.is_near(search.origin, space, tuning)
        ample = evaluations > tuning.ample * space.size**2
        polishing = search.polishing | (settled & at_best & coarse & (returned | closing | ample))

        goal = select(search.far, level(best.point), stage.elite.record)
        over = (settled & ~polishing) | search.is_spent(top, spread, goal, space, tuning)
        elsewhere = best.point.beats(search.record)
        coarse &= ~(over & polishing & ~elsewhere)  # it has done what it can
        optimum = jnp.where(at_best & ~coarse, best.point.value, search.record.feasible_value)
        optimum = jnp.where(over & ~search.recalled, optimum, jnp.inf)

        recall = closing & coarse & best.point.informative & (over | (elsewhere & ~polishing))
        restart = over | recall | (self.searches == 0)
        search = search._replace(polishing=polishing)
        search = when(restart, lambda _: stage._successor(told, recall), search)
        polished = jnp.minimum(stage.resolution, tuning.polished_size)
        stage = stage._replace(
            search=search,
            sample=search.region.sample(told.normal(), space),
            resolution=jnp.where(coarse, stage.resolution, polished),
            searches=self.searches + restart.astype(jnp.int32),
        )
        return stage, optimum

    def _adapted(self, told: Generation, pace: Array) -> tuple["Evolution", Array, Array]:
        """Learn from a batch. Also give the best level among its draws, and their spread."""
        batch, best, drawn = told.batch, told.best, told.used
        space, tuning = told.space, told.tuning
        search, levels = self.search.ranked(told, pace)
        ranks = levels.ranks()
        first, middle = (_at_rank(levels, ranks, rank) for rank in (0, len(ranks) // 3))
        top, spread = first.value, middle.value - first.value
        if first.violation is not None and middle.violation is not None:
            spread = jnp.where(first.violation > 0, middle.violation - first.violation, spread)
        region = search.region.learn(self.sample, ranks, drawn, pace, space, tuning)
        own = select(drawn, level(batch), level(unevaluated(space, len(ranks))))
        leader = own.take(own.leader()) if space.constrained else Points(NOWHERE, top, None)
        search = search._replace(region=region).noting(leader, pace)

        # A scout may have done better than all of them.
        improved = best.point.beats(told.previous)
        scouted = improved & best.point.beats(leader)
        followed = search.following(best, best.point.x != told.previous.x, space)
        search = select(scouted & ~told.previous.beats(search.record), followed, search)

        found = Elite(search.record, region.shape, search.logarithmic)
        elite = select(search.record.beats(self.elite.record), found, self.elite)
        reached = region.reaches(best.place(search.logarithmic), space) & (self.searches > 0)
        resolution = jnp.where(reached, jnp.minimum(self.resolution, region.size), self.resolution)
        resolution = jnp.where(improved & ~scouted, region.size, resolution)
        return self._replace(search=search, elite=elite, resolution=resolution), top, spread

    def displaced(self, moved: Array, tuning: Tuning) -> "Evolution":
        """Note that a scout or the local stage has moved the best point."""
        least = jnp.where(moved, tuning.settled_size, 0).astype(self.resolution.dtype)
        return self._replace(resolution=jnp.maximum(self.resolution, least))

    def _successor(self, told: Generation, recall: Array) -> Search:
        """Begin again: at the best point to polish it if recalled, and else near it or anywhere.

        Near the best point, a wide region of the learnt shape searches the directions that matter
        little without undoing those that matter much. When that stops paying, try anywhere.
        """
        best, space, tuning, search = told.best, told.space, told.tuning, self.search
        u, first = told.uniform(space.size + 2), self.searches == 0
        gained = (
            best.point.beats(search.to_beat) & ~best.point.beats(search.record) & ~search.polishing
        )
        far = ((u[-1] < tuning.far_share) & ~gained & ~recall & ~first) | ~best.point.informative
        own_view = jnp.where(
            best.point.beats(self.elite.record), best.small, self.elite.logarithmic
        )
        logarithmic = jnp.where(first | recall, own_view, best.draw_view(u[-2], tuning))
        keep = ~far & (logarithmic == self.elite.logarithmic)
        shape = select(keep, self.elite.shape, Shape.round(space.size, space.dtype))

        # If polishing has already missed the best point, its basin may be far narrower.
        narrow = tuning.settled_size * jnp.where(search.polishing, 100 ** -u[0], 1)
        size = jnp.where(recall, narrow, jnp.where(far, tuning.far_size, tuning.near_size))
        size = jnp.where(first, tuning.first_size, size)
        origin = best.place(logarithmic)
        centre = jnp.where(far, space.lower + u[:-2] * space.width, origin)
        search = Search.begin(
            Region.around(centre, size, shape), logarithmic, origin, best.point, space
        )
        return search._replace(
            far=far & ~first, polishing=recall & ~first, recalled=recall & ~first
        )


def _at_rank(levels: Points, ranks: Array, rank: int) -> Points:
    return jax.tree.map(lambda leaf: jnp.max(jnp.where(ranks == rank, leaf, -jnp.inf)), levels)
