"""An episode is one descent of the prominent region. Here is when it ends, and what comes next."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import unevaluated
from .region import Region
from .shape import Shape
from .tuning import Tuning


class Champion(NamedTuple):
    """The best point of the run, with the size and shape of the region that found it."""

    point: Points
    size: Array
    shape: Shape

    def succeeded(self, best: Points, finder: Region, scouted: Array, tuning: Tuning) -> "Champion":
        """Take the new best point, if there is one. A scout's find is unpolished."""
        nudged = Champion(best, jnp.maximum(self.size, tuning.settled_size), self.shape)
        found = select(scouted, nudged, Champion(best, finder.size, finder.shape))
        return select(best.beats(self.point), found, self)

    def rough(self, tuning: Tuning) -> Array:
        return self.size > tuning.settled_size / 30

    def leapt(self, best: Points, space: Space, tuning: Tuning) -> Array:
        """Say whether `best` is in another basin, after this one was well searched."""
        distant = jnp.any(abs(best.x - self.point.x) > 5 * tuning.settled_size * space.width)
        return distant & (self.size < 2 * tuning.settled_size)


class Episode(NamedTuple):
    region: Region
    record: Points  # its own best
    to_beat: Points  # the run's best when it began
    stalled: Array  # full steps since its record fell
    far: Array  # whether it began anywhere, instead of at the best point
    polishing: Array

    @classmethod
    def begin(cls, region: Region, to_beat: Points, space: Space) -> "Episode":
        zero, no = jnp.zeros((), space.dtype), jnp.array(False)
        return cls(region, unevaluated(space), to_beat, zero, no, no)

    def pace(self, evaluations: int, tuning: Tuning) -> Array:
        """Go as slowly as the budget allows, until the region is nearly inside one basin."""
        slow = tuning.pace * math.sqrt(1000 * len(self.region.centre) / evaluations)
        pace = jnp.maximum(slow, jnp.sqrt(tuning.settled_size / (3 * self.region.size)))
        return jnp.where(self.far | self.polishing, 1, jnp.minimum(pace, 1))

    def noting(self, leader: Points, pace: Array) -> "Episode":
        improved = leader.beats(self.record)
        return self._replace(
            record=select(improved, leader, self.record),
            stalled=jnp.where(improved, 0, self.stalled + pace),
        )

    def following(self, old: Points, new: Points, space: Space) -> "Episode":
        """Take a scout's gain on the record, and jump to it if it is out of the region's reach."""
        centre = self.region.centre
        beyond = (new.x != old.x) & (abs(new.x - centre) > 3 * self.region.deviations(space))
        region = self.region._replace(centre=jnp.where(beyond, new.x, centre))
        return self._replace(region=region, record=new)

    def settling(self, champion: Champion, space: Space, tuning: Tuning) -> tuple["Episode", Array]:
        """Say whether the region has settled in a basin.

        If that is the basin that it set out from, restarts have no more to give there, and it
        stays to polish.
        """
        region = self.region
        narrow = jnp.maximum(tuning.settled_size * space.width, region.least_deviations(space))
        free = jnp.sum(narrow > 0).astype(space.dtype)

        def squared(lengths: Array) -> Array:
            return jnp.sum((lengths / jnp.where(narrow > 0, narrow, 1)) ** 2)

        settled = squared(region.deviations(space)) < 1.01 * free  # steps stop it at exactly 1
        returned = squared(region.centre - self.to_beat.x) < tuning.same_place**2 * free
        rough = champion.rough(tuning)
        polishing = self.polishing | (settled & returned & rough & self.to_beat.informative)
        return self._replace(polishing=polishing), settled & ~polishing

    def spent(self, leader: Points, median: Points, best: Points, tuning: Tuning) -> Array:
        """Say whether there is no use in going on, given a batch's best and middle draws."""
        top, middle, goal = (_level(point, leader) for point in (leader, median, best))
        spread, size = abs(middle - top), self.region.size
        flat = ~leader.beats(median) | (spread <= 4 * jnp.finfo(top.dtype).eps * abs(top))
        hope = jnp.where(self.far, tuning.far_hope, tuning.near_hope).astype(top.dtype)
        behind = best.beats(self.record) & (top - goal > hope * spread)
        stuck = self.stalled > 20 + 1.5 * len(best.x)
        return flat | behind | stuck | ~(size > jnp.finfo(size.dtype).eps / 100)

    def successor(
        self, champion: Champion, u: Array, closing: Array, space: Space, tuning: Tuning
    ) -> "Episode":
        """Begin again, given n + 1 uniform numbers.

        Near the best point, a wide region of the learnt shape searches the directions that matter
        little without undoing those that matter much. When that stops paying, try anywhere.
        """
        best = champion.point
        gained = best.beats(self.to_beat) & ~self.polishing
        far = ((u[-1] < tuning.far_share) & ~gained & ~closing) | ~best.informative
        plain = Shape.round(space.size, space.dtype)
        anywhere = Region.around(space.place(u[None, :-1])[0], tuning.far_size, plain)
        shape = select(jnp.asarray(tuning.keep_shape, bool), champion.shape, plain)
        near = Region.around(best.x, tuning.near_size, shape)
        return Episode.begin(select(far, anywhere, near), best, space)._replace(far=far)


def _level(point: Points, leader: Points) -> Array:
    """Measure by violation until the batch's leader is feasible, and then by value."""
    if point.violation is None or leader.violation is None:
        return point.value
    return jnp.where(leader.violation > 0, point.violation, point.value)
