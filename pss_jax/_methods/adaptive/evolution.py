"""The global stage: an evolution strategy that adapts the prominent region, and restarts it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import unevaluated
from .context import Generation, Proposal
from .lagrangian import Lagrangian
from .magnitudes import Incumbent
from .region import Region, Sample
from .shape import Shape
from .tuning import Tuning

_NOWHERE: Any = None  # the x of points that serve only to be ranked


class Search(NamedTuple):
    """The region's course from one restart to the next."""

    region: Region
    lagrangian: Lagrangian | None
    logarithmic: Array
    origin: Array  # where the best point was when it began
    record: Points  # its own best, without x
    to_beat: Points  # the run's best when it began, without x
    stalled: Array  # full steps since its record fell
    far: Array  # whether it began anywhere, instead of at the best point
    polishing: Array  # whether it is to go on to full precision
    recalled: Array  # whether it began for that purpose

    @classmethod
    def begin(
        cls, region: Region, logarithmic: Array, origin: Array, to_beat: Points, space: Space
    ) -> "Search":
        lagrangian = None if space.limits is None else Lagrangian.blank(space.limits)
        zero, no = jnp.zeros((), space.dtype), jnp.zeros((), bool)
        return cls(
            region,
            lagrangian,
            logarithmic,
            origin,
            level(unevaluated(space)),
            level(to_beat),
            zero,
            no,
            no,
            no,
        )

    def pace(self, evaluations: int, tuning: Tuning) -> Array:
        """Go as slowly as the budget allows, until the region is nearly inside one basin."""
        slow = tuning.pace * math.sqrt(1000 * len(self.region.centre) / evaluations)
        pace = jnp.maximum(slow, jnp.sqrt(tuning.settled_size / (3 * self.region.size)))
        return jnp.where(self.far | self.polishing, 1, jnp.minimum(pace, 1))

    def ranked(self, told: Generation, pace: Array) -> tuple["Search", Points]:
        """Give the levels by which to rank a batch. Rows that the region did not draw come last."""
        (_, values, violations), constraints, limits = (
            told.batch,
            told.constraints,
            told.space.limits,
        )
        if self.lagrangian is None or constraints is None or limits is None or violations is None:
            return self, Points(_NOWHERE, jnp.where(told.used, values, jnp.inf), None)
        lagrangian = self.lagrangian.adapted(
            values, constraints, told.used, pace, limits, told.tuning
        )
        levels = lagrangian(values, constraints, limits)
        # Where the objective fails, the constraints still show the way out.
        violations = jnp.where((levels < jnp.inf) & (told.tuning.penalty > 0), 0, violations)
        levels, violations = (jnp.where(told.used, key, jnp.inf) for key in (levels, violations))
        return self._replace(lagrangian=lagrangian), Points(_NOWHERE, levels, violations)

    def noting(self, leader: Points, pace: Array) -> "Search":
        improved = leader.beats(self.record)
        return self._replace(
            record=select(improved, leader, self.record),
            stalled=jnp.where(improved, 0, self.stalled + pace),
        )

    def following(self, best: Incumbent, changed: Array, space: Space) -> "Search":
        """Take a scout's gain on the record, and jump to it if it is out of the region's reach."""
        centre, x = self.region.centre, best.place(self.logarithmic)
        beyond = changed & (abs(x - centre) > 3 * self.region.deviations(space))
        region = self.region._replace(centre=jnp.where(beyond, x, centre))
        return self._replace(region=region, record=level(best.point))

    def is_spent(
        self, top: Array, spread: Array, goal: Points, space: Space, tuning: Tuning
    ) -> Array:
        """Say whether there is no use in going on, given a batch's best level and its spread."""
        size, defined = self.region.size, top < jnp.inf
        flat = ~(spread > jnp.where(defined, 4 * jnp.finfo(top.dtype).eps * abs(top), 0))
        hope = jnp.where(self.far, tuning.far_hope, tuning.near_hope).astype(top.dtype)
        behind = defined & goal.beats(self.record) & (top - goal.value > hope * spread)
        if goal.violation is not None:
            behind &= goal.violation == 0
        stuck = self.stalled > 20 + 1.5 * space.size
        return flat | behind | stuck | ~(size > jnp.finfo(size.dtype).eps / 100)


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
        """
        best, space, tuning = told.best, told.space, told.tuning
        pace = jnp.where(closing, 1, self.search.pace(evaluations, tuning))
        evolution, top, spread = self._adapted(told, pace)
        search, coarse = evolution.search, evolution.resolution > tuning.polished_size

        # A search that settles where it set out from has no more to gain from restarts.
        region, place = search.region, best.place(search.logarithmic)
        settled, at_best = region.has_settled(space, tuning), region.is_near(place, space, tuning)
        returned = region.is_near(search.origin, space, tuning) | (
            evaluations > tuning.ample * space.size
        )
        polishing = search.polishing | (settled & at_best & coarse & (returned | closing))
        goal = select(search.far, level(best.point), evolution.elite.record)
        over = (settled & ~polishing) | search.is_spent(top, spread, goal, space, tuning)
        elsewhere = best.point.beats(search.record)
        coarse &= ~(over & polishing & ~elsewhere)  # it has done what it can
        recall = closing & coarse & (over | (elsewhere & ~polishing)) & best.point.informative

        successor = evolution._successor(told, recall)
        restart = over | recall | (self.searches == 0)
        search = select(restart, successor, search._replace(polishing=polishing))
        sample = search.region.sample(told.normal(), space)
        resolution = jnp.where(
            coarse, evolution.resolution, jnp.minimum(evolution.resolution, tuning.polished_size)
        )
        optimum = jnp.where(
            at_best & ~coarse, best.point.value, evolution.search.record.feasible_value
        )
        optimum = jnp.where(over & ~self.search.recalled, optimum, jnp.inf)
        return Evolution(
            search, sample, evolution.elite, resolution, self.searches + restart.astype(jnp.int32)
        ), optimum

    def _adapted(self, told: Generation, pace: Array) -> tuple["Evolution", Array, Array]:
        """Learn from a batch. Also give the best level among its draws, and their spread."""
        batch, best, drawn, space, tuning = (
            told.batch,
            told.best,
            told.used,
            told.space,
            told.tuning,
        )
        search, levels = self.search.ranked(told, pace)
        ranks = levels.ranks()
        first, middle = (_at_rank(levels, ranks, rank) for rank in (0, len(ranks) // 3))
        top, spread = first.value, middle.value - first.value
        if first.violation is not None and middle.violation is not None:
            spread = jnp.where(first.violation > 0, middle.violation - first.violation, spread)
        region = search.region.learn(self.sample, ranks, drawn, pace, space, tuning)
        own = select(drawn, level(batch), level(unevaluated(space, len(ranks))))
        leader = own.take(own.leader()) if space.constrained else Points(_NOWHERE, top, None)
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
        keep = ~far & (logarithmic == self.elite.logarithmic) & (tuning.keep_shape > 0)
        shape = select(keep, self.elite.shape, Shape.round(space.size, space.dtype))

        narrow = tuning.settled_size * jnp.where(
            search.polishing, 100 ** -u[0], 1
        )  # its basin may be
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


def level(points: Points) -> Points:
    """Keep only what ranks the points."""
    return points._replace(x=_NOWHERE)
