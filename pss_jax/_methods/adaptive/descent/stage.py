"""Descents side by side, each in a *lane*, where another starts when it ends.

The lanes queue for the rows of a batch. A descent ends when it can go no further, when it cannot
hope to reach the best value, or when it is on its way back to an optimum that is known.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import rows_at, running_total
from ...._backend.transforms import computed_once, if_needed
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...moving import is_alike
from ..box import Box
from ..stage import Lesson
from . import starts, units
from .checks import Check, checking
from .given import Given, Trust
from .iteration import Descent, Outlook
from .model import Told, is_fit
from .optima import Listing
from .starts import Dice, Start
from .stencil import PROBED, Stencil, Trial, points

_RETURNED = 0.03  # of its first distance from a known optimum
_SETTLED = 2e-12  # the stride that ends a descent
_TEACHING = 1e-4  # in units; shorter steps are a new descent's, at an optimum that is already found
_LEAST_SHARE = 0.01  # of a step, by which the resolution is divided
_MOST_COMPARED = 1000  # pending points; beyond, a row's point is found by bisection


class Learnt(NamedTuple):
    """The curvature near the best point, which is kept for a search on a changed problem."""

    inverse: Any
    units: Array
    known: Array

    def after(self, lanes: Descent, teaches: Array) -> "Learnt":
        lane = lax.argmax(teaches, 0, jnp.int32)
        each = Learnt(lanes.steps.inverse, lanes.start.units, teaches)
        return select(jnp.any(teaches), jax.tree.map(lambda a: rows_at(a, lane), each), self)


class Descents(NamedTuple):
    lanes: Descent  # along a leading axis
    points: Array  # for the last rows of the next batch
    rows: Array  # which of those each pending point of each lane has
    waiting: Array  # how many points those are
    check: Check
    trust: Trust | None
    listing: Listing | None
    learnt: Learnt | None  # None in a fit, which measures its curvature

    @classmethod
    def blank(cls, rows: int, optima: int, box: Box) -> "Descents":
        (count, size), lane = sizes(rows, box), Descent.blank(box)
        lanes = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), lane)
        return cls(
            lanes,
            points=jnp.zeros((size, box.size), box.dtype),
            rows=jnp.full(lanes.stencil.pending.shape, size, jnp.int32),
            waiting=jnp.zeros((), jnp.int32),
            check=Check.blank(box),
            trust=Trust.blank(box) if box.gradient else None,
            listing=Listing.blank(optima, count, box) if optima else None,
            learnt=None
            if is_fit(box)
            else Learnt(lane.steps.inverse, box.span, jnp.zeros((), bool)),
        )

    def carried(self, old: "Descents", x: Array, box: Box) -> "Descents":
        """Begin a check at `x`, with the curvature that the `old` descents have learnt."""
        lane, yes = Descent.blank(box), jnp.ones((), bool)
        start = Start.at(x, box.units(x, box.started), box)._replace(checks=yes, users=yes)
        if box.started:
            start = start._replace(rounds=jnp.int32(units.ROUNDS))
        learnt = old.learnt if is_alike(old.learnt, self.learnt) else self.learnt
        if learnt is not None:
            informed = Start.at(x, learnt.units, box)._replace(checks=yes, users=yes)
            start = select(learnt.known, informed._replace(informed=yes, newton=~yes), start)
            lane = lane._replace(steps=lane.steps._replace(inverse=learnt.inverse))
        lane = lane.continued(Trial(x, x, PROBED), yes, start, box)
        lanes = jax.tree.map(lambda rows, row: rows.at[0].set(row), self.lanes, lane)
        return self._replace(lanes=lanes, learnt=learnt)._queued(box)

    def is_locally_optimal(self, best: Points, box: Box) -> Array:
        felt = True if self.trust is None else jnp.all(self.trust.felt)
        return self.check.holds(best, box) & felt

    def after(self, lesson: Lesson, own: Array) -> tuple["Descents", Array]:
        """Learn from the `own` rows. Also give the least value of an independent end, or ∞."""
        box, size = lesson.box, len(self.points)
        rows = slice(len(own) - size, len(own))
        told, own = Told.of(lesson.batch.take(rows), box), own[rows]
        stencils = self.lanes.stencil
        if isinstance(stencils, Given):
            stencils = jax.vmap(Given.filled)(stencils, told, own)
        else:
            arrived = stencils.pending & (self.rows < size) & rows_at(own, self.rows)
            stencils = jax.vmap(Stencil.filled, (0, None, 0, 0))(stencils, told, self.rows, arrived)
        lanes = self.lanes._replace(stencil=stencils)
        gains = _each(Descent.gains, box)(lanes)
        ready = _each(Descent.is_ready, box)(lanes, gains[2])

        def advance(outcome: tuple[Descents, Array]) -> tuple[Descents, Array]:
            return _advanced(outcome[0], gains, ready, lesson)

        outcome = self._replace(lanes=lanes), jnp.full((), jnp.inf, float)
        if size > box.size or box.gradient:
            descents, optimum = advance(outcome)
        else:  # an iteration takes several batches
            descents, optimum = if_needed(jnp.any(ready), advance, outcome)
        return descents._queued(box), optimum

    def _queued(self, box: Box) -> "Descents":
        """Give the next batch's rows to the pending points, from the most promising lane on."""
        lanes, stencils = self.lanes, self.lanes.stencil
        if isinstance(stencils, Given):
            return self._replace(points=stencils.centre, waiting=jnp.int32(len(self.points)))
        shape, ends = stencils.pending.shape, running_total(stencils.pending.ravel())
        values = jnp.where(lanes.begun, lanes.model.values[:, 0], jnp.inf)
        first = lax.argmin(jnp.where(lanes.start.checks, -jnp.inf, values), 0, jnp.int32)
        skipped = jnp.sum(
            stencils.pending & (np.arange(shape[0], dtype=np.int32) < first)[:, None],
            dtype=jnp.int32,
        )
        waiting = jnp.maximum(ends[-1], 1)
        rows = lax.rem(ends.reshape(shape) - 1 - skipped + waiting, waiting)

        turns = lax.rem(np.arange(len(self.points), dtype=np.int32) + skipped, waiting)
        search = "compare_all" if ends.size < _MOST_COMPARED else "scan"
        index = jnp.searchsorted(ends, turns, side="right", method=search).astype(jnp.int32)
        lane, place = lax.div(index, np.int32(shape[1])), lax.rem(index, np.int32(shape[1]))
        return self._replace(
            points=points(rows_at(stencils.vectors, lane), place), rows=rows, waiting=waiting
        )

    @property
    def wanted(self) -> Array:
        """Mark the points that are worth evaluating."""
        return lax.iota(jnp.int32, len(self.points)) < self.waiting

    @property
    def are_at_users_start(self) -> Array:
        return jnp.any(self.lanes.start.users)

    @property
    def noise(self) -> Array:
        """Give the change in the value that would mean nothing."""
        return jnp.min(self.lanes.model.noise[:, 0]).astype(float)

    @property
    def resolution(self) -> Array:
        """Give the change across a stencil. A gain below it is luck, as among straddled kinks."""
        change = self.lanes.across_stencil / jnp.maximum(self.lanes.share, _LEAST_SHARE)
        return jnp.min(self.lanes.model.noise[:, 0] + change).astype(float)

    def progress(self, box: Box) -> Array:
        """Give the recent gain of a descent from near the best point, for one evaluation."""
        progress = jnp.max(jnp.where(self.lanes.start.independent, 0, self.lanes.progress))
        return progress if box.gradient else progress / (box.n + 1)

    def suitability(self, box: Box) -> Array | float:
        """Say how far they alone suit the problem, from 0 to 1."""
        if self.trust is not None:
            return self.trust.share
        structured = box.constrained or box.residuals is not None or box.categories
        return float(bool(structured) or self.listing is not None)

    def is_plain_fit(self, box: Box) -> bool:
        return is_fit(box) and not box.constrained and self.listing is None


def sizes(rows: int, box: Space) -> tuple[int, int]:
    """Give the number of lanes, and of the rows that they may have.

    They leave the first row to hybrids and adapters, which overwrite it, unless a fit needs it.
    """
    free = max(rows - (box.residuals is None), 1)
    count = max(round(free / (box.size + 1)), 1)
    if not box.gradient:
        return count, free
    # A fit needs its redraws more than further descents.
    return (count, count) if is_fit(box) else (free, free)


def _each(function: Any, box: Box) -> Any:
    return jax.vmap(functools.partial(function, box=box))


def _advanced(
    descents: Descents, gains: Any, ready: Array, lesson: Lesson
) -> tuple[Descents, Array]:
    """Do an iteration in the lanes that are `ready`, and start anew in those that end."""
    box, before, listing = lesson.box, descents.lanes, descents.listing
    strides, doubt = _each(Descent.stride, box)(before, *gains[:2])
    lanes = _each(Descent.judged, box)(before, *gains, doubt)
    lanes, outlook = _each(Descent.planned, box)(lanes, ~before.begun)
    # Near a value of 0 every gain is large, and only the steps show that no digits are left.
    finished = outlook.finished | (strides <= _SETTLED)
    if listing is not None:
        finished = listing.finished(lanes, outlook, strides, box)
    outlook = outlook._replace(finished=finished)
    if (learnt := descents.learnt) is not None:
        is_long = jnp.max(abs(gains[0]), axis=1) > _TEACHING
        leads = outlook.level <= lesson.best.value.astype(box.dtype) + lanes.across_stencil
        teaches = ready & (before.share > 0) & (gains[2] > 0) & is_long & leads
        descents = descents._replace(learnt=learnt.after(lanes, teaches))
    ended, returned = _ends(descents, lanes, outlook, lesson)
    resumes, sequel = _each(_sequel, box)(before, lanes, ended)
    free = ended = ready & ended & ~resumes
    independent = ended & outlook.telling & lanes.start.independent
    optimum = jnp.min(jnp.where(independent, outlook.level, jnp.inf)).astype(float)

    if listing is not None:
        listing = listing.after(lanes, outlook, ready & ~before.begun, ended, returned, box)
        testing, follow_up = listing.follow_ups(box)
        resumes, sequel = resumes | (ended & testing), select(resumes, sequel, follow_up)
        free &= ~testing
    strides = jnp.where(ready, strides, jnp.inf)
    check, checks = descents.check.after(lanes, outlook, strides, ended, free, lesson)
    start = _new_starts(lanes, checks, listing, lesson)
    if listing is not None or box.started or box.step is not None:  # else nothing resumes
        start = select(resumes, sequel, start)
    lanes = _each(Descent.continued, box)(lanes, outlook.trial, ended | resumes, start)

    lanes, trust = select(ready, lanes, before), descents.trust
    # A new check takes the place of one that still runs.
    checks = jnp.where(jnp.any(checks), checks & lanes.start.checks, lanes.start.checks)
    lanes = lanes._replace(start=lanes.start._replace(checks=checks))
    if trust is not None:
        trust = trust.after(lanes.model, ready & (before.share > 0), gains[2])
    return descents._replace(lanes=lanes, check=check, trust=trust, listing=listing), optimum


def _ends(
    descents: Descents, lanes: Descent, outlook: Outlook, lesson: Lesson
) -> tuple[Array, Array]:
    """Mark the descents that end, and for each the known optima that it is returning to."""
    best, start, dtype = lesson.best, lanes.start, lesson.box.dtype
    if descents.listing is None:
        optima, values = best.x[None], best.feasible_value[None].astype(dtype)
        may_return = descents.check.passed & ~start.independent
    else:
        optima, values = descents.listing.rows.x, descents.listing.rows.fun.astype(dtype)
        may_return = ~start.checks

    def squared_distances(x: Array) -> Array:
        return jnp.sum(((x[:, None] - optima[None]) / start.units[:, None]) ** 2, axis=2)

    returned = squared_distances(lanes.x) < _RETURNED**2 * squared_distances(start.x)
    returned &= may_return[:, None] & (outlook.level[:, None] > values[None])
    hopeless = outlook.level > jnp.max(values) + outlook.hope
    given_up = jnp.column_stack([hopeless, returned]) & ~start.users[:, None]
    return jnp.any(jnp.column_stack([outlook.finished, given_up]), axis=1), returned


def _sequel(before: Descent, descent: Descent, ended: Array, box: Box) -> tuple[Array, Start]:
    """Say whether a descent begins again where it stands, and how."""
    start, resumes = descent.start._replace(x=descent.x), jnp.zeros((), bool)
    if start.loose is not None:  # once the stepped variables are placed, the others follow
        resumes = ended & jnp.any(start.loose) & jnp.any(box.continuous) & descent.is_sound(box)
        start = start.holding(box)
    if start.rounds is not None:
        found, again = units.measured(
            descent.model, descent.stencil, start.units, start.rounds, box
        )
        again &= ~before.begun & descent.is_sound(box)
        measuring = descent.start._replace(units=found, rounds=start.rounds - 1)
        start = select(again, measuring, start._replace(rounds=0 * start.rounds))
        resumes |= again
    return resumes, start


def _new_starts(lanes: Descent, checks: Array, listing: Listing | None, lesson: Lesson) -> Start:
    """Give each lane a start, which is at the best point where it `checks`."""
    box, count, at_best = lesson.box, len(checks), checking(lesson)
    plausible = box.units(jnp.maximum(abs(lesson.best.x), 1), True)

    def start(number: Array, dice: Dice, last: Descent, checks: Array) -> Start:
        centre, share = lesson.best.x, None
        if listing is not None:
            dice, centre, share = listing.steering(dice, number, lesson)
        start = starts.drawn(dice, centre, last.x, lesson)
        if is_fit(box) and listing is None:
            revives, x = starts.revived(dice, last.start, last.x, last.model, box)
            start = select(revives & last.is_sound(box), Start.at(x, box.span, box), start)
        start = select(checks, at_best, start)

        # With a user's start a check measures its units, from a guess by magnitude.
        by_magnitude = box.started | (dice.by_magnitude & ~lesson.first)
        x = computed_once(start.x)
        units = box.units(x, jnp.where(checks, by_magnitude, dice.by_magnitude))
        # In the units of far too wide a box, a check would find nothing wherever it stood.
        units = jnp.where(checks & ~lesson.first, jnp.minimum(units, plausible), units)
        if share is not None:
            units = jnp.where(box.continuous & ~checks, share * units, units)
        return start._replace(x=x, units=units)

    last_rows = (table[-count:] for table in (lesson.anywhere, lesson.by_magnitude, lesson.bits))
    return jax.vmap(start)(jnp.arange(count), _each(Dice.of, box)(*last_rows), lanes, checks)
