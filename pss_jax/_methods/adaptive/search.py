"""One search of the global stage: its pace, its ranking, and when it is spent."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import unevaluated
from .context import Generation
from .lagrangian import Lagrangian
from .magnitudes import Incumbent
from .region import Region
from .tuning import Tuning

NOWHERE: Any = None  # the x of points that serve only to be ranked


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

    def pace(self, evaluations: int, space: Space, tuning: Tuning) -> Array:
        """Go as slowly as the budget allows, until the region is nearly inside one basin."""
        slow = tuning.pace * math.sqrt(1000 * space.size / evaluations)
        slowed = slow * (1 - tuning.stepped_slowing * space.stepped_share)
        pace = jnp.maximum(slowed, jnp.sqrt(tuning.settled_size / (3 * self.region.size)))
        return jnp.where(self.far | self.polishing, 1, jnp.minimum(pace, 1))

    def ranked(self, told: Generation, pace: Array) -> tuple["Search", Points]:
        """Give the levels by which to rank a batch. Rows that the region did not draw come last."""
        _, values, violations = told.batch
        constraints, limits = told.constraints, told.space.limits
        if self.lagrangian is None or constraints is None or limits is None or violations is None:
            return self, Points(NOWHERE, jnp.where(told.used, values, jnp.inf), None)
        lagrangian = self.lagrangian.adapted(
            values, constraints, told.used, pace, limits, told.tuning
        )
        levels = lagrangian(values, constraints, limits)
        # Where the objective fails, the constraints still show the way out.
        violations = jnp.where((levels < jnp.inf) & (told.tuning.penalty > 0), 0, violations)
        levels, violations = (jnp.where(told.used, key, jnp.inf) for key in (levels, violations))
        return self._replace(lagrangian=lagrangian), Points(NOWHERE, levels, violations)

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


def level(points: Points) -> Points:
    """Keep only what ranks the points."""
    return points._replace(x=NOWHERE)
