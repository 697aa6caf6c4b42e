"""The one test of whether the best point is a local optimum: a fresh descent from it gains nothing.

A descent can end early, as its picture of the function may be stale. So whenever the best point has
advanced, and no descent is at it, the next free lane begins a *check* there. That also polishes
whatever the other stages find.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._problem.points import Points, select
from ...state import unevaluated
from ..box import RESOLUTION, Box, last_digits
from ..stage import Lesson
from .iteration import Descent, Outlook
from .model import is_fit
from .starts import Start
from .units import ROUNDS


class Check(NamedTuple):
    point: Points  # the best, when the last check began
    passed: Array  # whether that has arrived
    units: Array | None  # which it has measured, if the user gave a start

    @classmethod
    def blank(cls, box: Box) -> "Check":
        return cls(unevaluated(box), jnp.zeros((), bool), box.span if box.started else None)

    def holds(self, best: Points, box: Box) -> Array:
        return self.passed & ~box.has_advanced(best, self.point, self.units)

    def after(
        self,
        lanes: Descent,
        outlook: Outlook,
        strides: Array,
        ended: Array,
        free: Array,
        lesson: Lesson,
    ) -> tuple["Check", Array]:
        """Take in each lane's iteration. Also mark the `free` lane that is to begin a check."""
        box, best, checks, units = lesson.box, lesson.best, lanes.start.checks, self.units
        slack = last_digits(outlook.level) + lanes.across_stencil  # as a neighbour may be best
        leads = outlook.feasible & (outlook.level <= best.value.astype(box.dtype) + slack)
        # A descent may go on for the last digits when it has long arrived.
        resting = (ended & outlook.finished) | (strides <= RESOLUTION)
        arrived = resting & outlook.feasible
        if box.gradient:  # a wrong one also stops a descent
            arrived &= outlook.stationary
        point, passed = self.point, self.passed | jnp.any(arrived & checks)
        if box.gradient or is_fit(box):  # whose models need no second opinion
            certain = jnp.any(arrived & outlook.stationary & outlook.telling & leads)
            certain &= best.feasible_value < jnp.inf
            point, passed = select(certain, best, point), passed | certain
        if units is not None:
            measured = (checks | lanes.start.users) & lanes.begun & (strides < jnp.inf)
            units = jnp.where(jnp.any(measured), lanes.start.units[jnp.argmax(measured)], units)

        numbers = np.arange(len(free), dtype=np.int32)
        busy = jnp.any(~ended & ~resting & (checks | (leads & lanes.begun)))
        lane = jnp.min(jnp.where(free, numbers, len(free)))
        due = box.has_advanced(best, point, units) & ~busy & (lane < len(free))
        check = Check(select(due, best, point), passed & ~due, units)
        return check, (due | lesson.first) & (numbers == lane)


def checking(lesson: Lesson) -> Start:
    """Give a start at the best point. The first of a run is the user's, if there is one."""
    box, best, first = lesson.box, lesson.best.x, lesson.first
    start = Start.at(best, box.span, box)._replace(checks=jnp.ones((), bool))
    if box.started:
        x = jnp.where(first, lesson.start, best)
        start = start._replace(
            x=x, checks=jnp.all(x == best), users=first, rounds=jnp.int32(ROUNDS)
        )
    elif box.size > len(lesson.bits):  # a first batch says little about more variables than rows
        doubt = jnp.where(first & lesson.cold, jnp.maximum(1 - len(lesson.bits) / box.n, 0), 0)
        start = start._replace(x=best + doubt * (box.centre - best), checks=doubt == 0)
    return start if box.step is None else select(first, start, start.holding(box))
