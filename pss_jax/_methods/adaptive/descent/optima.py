"""The list of distinct local optima.

An end is listed only once it has passed two tests, each a further descent in the same lane.

1. A fresh descent from it must gain nothing, or it was no optimum.
2. If a listed optimum has the same value, the two may lie in one flat valley, and that may be
   curved. So the lane *walks* toward it: it descends from a point between them, again and again.
   They share a valley if it finds no hill there (Ursem's hill-valley test), or gets all the way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, finite
from ...._problem.points import select
from ...state import Optima
from ..box import Box, last_digits
from ..stage import Lesson
from .iteration import Descent, Outlook
from .model import is_fit
from .starts import Dice, Start

SEARCHING, CHECKING, WALKING = np.arange(3, dtype=np.int32)
_STRIDE = 0.4  # of the way; not half, where symmetry may put a third optimum or a saddle
_NEGLIGIBLE = 0.01  # a share of the way
_LEAST_MOVE = 3e-3  # likewise; across a ring, the first stride gains very little
_PLACED = 4e-10  # the stride that ends a descent, as further digits are not worth their time
_RETRIES = 5  # failed steps of a check that has given slopes
_MOST_TARGETS = 4
_SHORTEST = 1 / 30  # of the usual units, which keeps a descent in a small basin
_HOPPING = 0.7  # a factor on the die that chooses a hop
_PLACES = 8  # of which a start is the least repelled


class End(NamedTuple):
    """Where a lane's descent stands."""

    over: Array
    optimal: Array  # it can go no further, and is feasible
    certain: Array  # so that it needs no check
    x: Array
    value: Array
    first: Array  # the value at its start
    slack: Array  # by which the value may be too high
    known: Array  # the row of a listed optimum that it was heading for, or -1


class Candidate(NamedTuple):
    phase: Array
    x: Array
    value: Array
    slack: Array
    tolerance: Array  # within which another value may be the same
    tried: Array  # marks the rows that it has walked toward
    target: Array  # the row of the last
    here: Array  # how far it has come


class Listing(NamedTuple):
    rows: Optima  # in no order
    candidates: Candidate  # one for each lane
    firsts: Array  # the value at each lane's start
    fall: Array  # the largest of recent descents, which shows the scale of the values

    @classmethod
    def blank(cls, count: int, lanes: int, box: Box) -> "Listing":
        x = jnp.broadcast_to(box.lower, (count, box.size))
        rows = Optima(x, jnp.full(count, jnp.inf, float), jnp.zeros(count, jnp.int32))
        x, values = jnp.zeros((lanes, box.size), box.dtype), jnp.zeros(lanes, box.dtype)
        phase, tried = jnp.full(lanes, SEARCHING), jnp.zeros((lanes, count), bool)
        return cls(
            rows, Candidate(phase, x, values, values, values, tried, phase, x), values, values[0]
        )

    @property
    def optima(self) -> Optima:
        order = jnp.argsort(self.rows.fun, stable=True)
        return Optima(*(column[order] for column in self.rows))

    def finished(self, lanes: Descent, outlook: Outlook, strides: Array, box: Box) -> Array:
        """Mark the descents that need go no further for the list's sake."""
        phase, here, units = self.candidates.phase, self.candidates.here, lanes.start.units
        finished = outlook.finished
        if box.gradient:  # near a saddle the slopes promise little too, but steps go on gaining
            finished &= (phase != CHECKING) | ~outlook.stationary | (lanes.failures > _RETRIES)
        placed = strides <= max(_PLACED, 8 * jnp.finfo(box.dtype).eps)
        now, first = (jnp.linalg.norm((x - here) / units, axis=1) for x in (lanes.x, lanes.start.x))
        fallen_back = (phase == WALKING) & (now < _NEGLIGIBLE * first)
        return finished | placed | fallen_back

    def after(
        self,
        lanes: Descent,
        outlook: Outlook,
        begins: Array,
        ended: Array,
        returned: Array,
        box: Box,
    ) -> "Listing":
        """Take in one end after another, since two lanes may have found the same optimum."""
        values, firsts = lanes.model.values[:, 0], jnp.where(begins, outlook.level, self.firsts)
        slack = last_digits(values) + 10 * lanes.model.noise[:, 0]
        feasible = jax.vmap(lambda lane: lane.is_exactly_feasible(box))(lanes)
        optimal = outlook.finished & outlook.feasible & feasible
        # A start on a plateau is no optimum, unless it is a test of one.
        fell = outlook.telling & (abs(firsts - values) > slack)
        optimal &= fell | lanes.start.checks | (self.candidates.phase != SEARCHING)
        if box.gradient:
            optimal &= outlook.stationary
        known = jnp.where(jnp.any(returned, axis=1), lax.argmax(returned, 1, jnp.int32), -1)
        certain = outlook.stationary & outlook.telling & is_fit(box)
        ends = End(ended, optimal, certain, lanes.x, values, firsts, slack, known)
        fall = jnp.max(
            abs(firsts - values),
            where=ended & fell & (self.candidates.phase == SEARCHING),
            initial=0,
        )
        fall = jnp.where(fall > 0, jnp.maximum(self.fall / 2, fall), self.fall)

        def take_in(rows: Optima, lane: tuple[Candidate, End]) -> tuple[Optima, Candidate]:
            return select(lane[1].over, _placed(rows, *lane, fall, box), (rows, lane[0]))

        rows, candidates = lax.scan(take_in, self.rows, (self.candidates, ends))
        return Listing(rows, candidates, firsts, fall)

    def follow_ups(self, box: Box) -> tuple[Array, Start]:
        """Mark the lanes that have a candidate to test, and give their starts."""

        def start(candidate: Candidate) -> Start:
            here, target = candidate.here, self.rows.x[candidate.target]
            units, walking = box.units(candidate.x, False), candidate.phase == WALKING
            # In units of the way that is left, a descent does not leap over a hill.
            share = jnp.where(walking, _distance(here, target, box), _SHORTEST)
            units = jnp.where(box.continuous, jnp.minimum(share, 1) * units, units)
            x = jnp.where(walking, here + _STRIDE * (target - here), candidate.x)
            return Start.at(x, units, box).holding(box)._replace(newton=~walking)

        return self.candidates.phase != SEARCHING, jax.vmap(start)(self.candidates)

    def steering(self, dice: Dice, lane: Array, lesson: Lesson) -> tuple[Dice, Array, Array]:
        """Give dice for a start, a listed optimum to hop from, and a share of the units.

        Most starts are far from the optima, each of which repels in proportion to its hits.
        """
        rows, box = self.rows, lesson.box
        places = jnp.roll(lesson.anywhere, lane * _PLACES, axis=0)[:_PLACES]
        offsets = (places[:, None] - rows.x[None]) / box.units(lesson.best.x, False)[None, None]
        gaps = jnp.where((rows.hits > 0)[None], jnp.linalg.norm(offsets, axis=2), jnp.inf)
        repulsion = divide(rows.hits[jnp.argmin(gaps, axis=1)].astype(box.dtype), gaps.min(axis=1))
        chosen = (dice.special * jnp.sum(rows.hits > 0, dtype=box.dtype)).astype(jnp.int32)
        centre = jnp.where(rows.hits[0] > 0, rows.x[chosen], lesson.best.x)
        far, independence = places[jnp.argmin(repulsion)], _HOPPING * dice.independence
        dice = dice._replace(
            far=far, independence=independence, nearness=jnp.ones_like(dice.nearness)
        )
        return dice, centre, _SHORTEST**dice.holding


def _placed(
    rows: Optima, before: Candidate, end: End, fall: Array, box: Box
) -> tuple[Optima, Candidate]:
    """Count an end as a hit of a listed optimum, test it further, list it, or drop it."""
    walking = before.phase == WALKING
    found = ~walking & end.optimal & (end.known < 0)
    fresh, checked = _from_end(before, end, fall, box)
    arrived, goes_on, here = _after_stride(before, end, rows, box)
    candidate = select(walking, before._replace(here=here), fresh)
    # It has passed its last test, so it is listed unless another is called for.
    passed = jnp.where(walking, ~arrived & ~goes_on, found & checked)

    distances = jax.vmap(_distance, (0, None, None))(rows.x, candidate.x, box)
    distances = jnp.where(rows.hits > 0, distances, jnp.inf)
    nearest = lax.argmin(distances, 0, jnp.int32)
    is_near = (rows.hits[nearest] > 0) & _is_near(rows.x[nearest], candidate.x, box)
    target, is_worthwhile = _next_target(candidate, rows, distances, box)
    sets_out = passed & ~is_near & is_worthwhile

    hit = jnp.where((passed | found) & is_near, nearest, -1)
    hit = jnp.where(walking & arrived, before.target, hit)
    hit = jnp.where(~walking & (end.known >= 0), end.known, hit)
    rows = _entered(rows, candidate, passed & ~is_near & ~sets_out, hit)

    phase = jnp.where(found & ~passed & ~is_near, CHECKING, SEARCHING)
    phase = jnp.where(sets_out | (walking & goes_on), WALKING, phase)
    tried = candidate.tried.at[target].set(True)
    walk = candidate._replace(tried=tried, target=target, here=candidate.x)
    return rows, select(sets_out, walk, candidate)._replace(phase=phase)


def _from_end(before: Candidate, end: End, fall: Array, box: Box) -> tuple[Candidate, Array]:
    """Make a candidate of an end. Also say whether it needs no further check."""
    tolerance = jnp.where(
        before.phase == SEARCHING, end.slack + last_digits(fall), before.tolerance
    )
    # Near a value of 0 any gain is large, and only the place shows that a check has found nothing.
    unseen = end.slack + jnp.where(_is_near(end.x, before.x, box), tolerance, 0)
    checked = end.certain | ((before.phase == CHECKING) & (end.first - end.value <= unseen))
    fresh = before._replace(x=end.x, value=end.value, slack=end.slack, tolerance=tolerance)
    return fresh._replace(tried=jnp.zeros_like(before.tried), here=end.x), checked


def _next_target(walk: Candidate, rows: Optima, distances: Array, box: Box) -> tuple[Array, Array]:
    """Give the nearest untried row with the same value, and whether it is worth walking to."""
    equal = abs(rows.fun.astype(box.dtype) - walk.value) <= walk.tolerance
    untried = jnp.where(equal & ~walk.tried, distances, jnp.inf)
    target = lax.argmin(untried, 0, jnp.int32)
    is_nearest = untried[target] < jnp.min(distances, where=walk.tried, initial=jnp.inf)
    # A walk that has made some way shows a flat valley, in which a further optimum may lie.
    is_flat = jnp.any(walk.here != walk.x) & (jnp.sum(walk.tried) < _MOST_TARGETS)
    return target, is_nearest | (is_flat & (untried[target] < jnp.inf))


def _entered(rows: Optima, candidate: Candidate, is_new: Array, hit: Array) -> Optima:
    """Let a new candidate take the place of the worst row, or count a `hit` of a row."""
    places, value = lax.iota(jnp.int32, len(rows.fun)), candidate.value.astype(float)
    taken = is_new & (places == lax.argmax(rows.fun, 0, jnp.int32)) & (value < rows.fun)
    x, fun = select(taken, (candidate.x[None], value), rows[:2])
    return Optima(x, fun, jnp.where(taken, 1, rows.hits + (places == hit).astype(jnp.int32)))


def _after_stride(walk: Candidate, end: End, rows: Optima, box: Box) -> tuple[Array, Array, Array]:
    """Say whether a walk has reached its target's valley, whether it goes on, and from where."""
    target, other = rows.x[walk.target], finite(rows.fun[walk.target]).astype(box.dtype)
    no_hill = end.first <= jnp.maximum(walk.value, other) + walk.slack
    no_hill &= end.first >= walk.value - walk.tolerance
    whole, before, left = (_distance(point, target, box) for point in (walk.x, walk.here, end.x))
    level = end.optimal & (end.known < 0) & (abs(end.value - walk.value) <= walk.tolerance)
    moved = _distance(end.x, walk.here, box) > _LEAST_MOVE * before
    # A descent that ends right at the target has come down from a hill.
    nearer = level & moved & (_STRIDE / 4 * before < left) & (left < before)
    arrived = no_hill | (nearer & (left < _NEGLIGIBLE * whole))
    return arrived, nearer & ~arrived, jnp.where(nearer, end.x, walk.here)


def _distance(a: Array, b: Array, box: Box) -> Array:
    """Measure in units. Points that differ in a stepped variable are never near."""
    distance = jnp.linalg.norm(jnp.where(box.continuous, (a - b) / box.units(b, False), 0))
    return jnp.where(jnp.any(~box.continuous & (a != b)), jnp.inf, distance)


def _is_near(a: Array, b: Array, box: Box) -> Array:
    """Say whether two ends are as near as descents can place an optimum."""
    reach = min(jnp.finfo(box.dtype).eps ** 0.4, 1e-3) * box.units(b, True)
    return jnp.all(abs(a - b) <= jnp.where(box.continuous, reach, 0))
