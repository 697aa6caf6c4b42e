"""One descent after another, in one block of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._problem.points import Points, select
from ...state import Optima
from ..box import Box
from ..finish import Finish
from . import scales
from .checks import Check
from .given import Given
from .iteration import Iterate, Slopes
from .move import Opening
from .starts import Start
from .stencil import Stencil, Told, Trial

# A variable's curvature over the value: below the first it is idle, like a peak's off the data.
# Below the second, an end is no evidence of an optimum.
_IDLE, _INERT = 100, 0.01
_PLATEAU_MARGIN = 0.01  # of the value, by which a descent on a plateau must promise to win
_RETURNED = 0.03  # of its first distance from a known optimum


class Aims(NamedTuple):
    """What descents measure themselves against."""

    best: Points
    certain: Array  # whether a descent has finished at the best point
    goal: Array  # the value that one must be able to reach
    optima: Optima | None


class End(NamedTuple):
    """Where a descent stands. Most of it matters only once that is `over`."""

    over: Array
    finished: Array  # it can go no further, at a feasible point
    at_best: Array  # and that is the best point
    telling: Array  # it has gained, and all its variables act: this is no plateau
    finish: Finish  # its place, in the plain view, and its value
    fall: Array  # since its start
    idle: Array  # marks variables
    inert: Array  # those of them that have no effect to speak of
    flat: Array  # whether it may be level along some variable
    isolated: Array  # whether it is known to curve in every direction


class Next(NamedTuple):
    """How a lane is to go on: to a trial point, or if it `restarts` with a new descent."""

    trial: Trial
    restarts: Array
    start: Start
    check: Check | None


class Lane(NamedTuple):
    iterate: Iterate
    slopes: Slopes
    start: Start
    first_values: Array
    check: Check | None

    @classmethod
    def blank(cls, box: Box) -> "Lane":
        iterate = Iterate.blank(box)
        slopes = (Given if box.gradient else Stencil).blank(len(iterate.model.values), box)
        start = Start.at(box.lower, box.width, box)
        return cls(iterate, slopes, start, iterate.model.values, Check.blank(box))

    @property
    def is_users(self) -> Array:
        return jnp.zeros_like(self.start.independent) if self.check is None else self.check.users

    @property
    def is_checking(self) -> Array:
        return jnp.zeros_like(self.start.independent) if self.check is None else self.check.active

    def filled(self, told: Told, arrived: Array, polish: Array, box: Box) -> tuple["Lane", Array]:
        """Take in its rows. Also say whether it is ready to go on."""
        before, slopes = self.iterate, self.slopes.filled(told, arrived)
        # The rest of a stencil is not worth evaluating if its centre is rejected.
        gained = before.gains(slopes, box.in_units(self.start.units))[1] > 0
        promising = jnp.where(before.share > 0, gained, jnp.isfinite(slopes.values[0]))
        waiting = (slopes.left(box) > 0) & (promising | (slopes.done == 0))
        lane = self._replace(slopes=slopes)
        return lane, ~waiting | lane._is_outdated(polish)

    def stepped(self, polish: Array, aims: Aims, box: Box) -> tuple["Lane", Next, End]:
        """Do one iteration. A descent that has a sequel is not yet over."""
        before, start, box = self.iterate, self.start, box.in_units(self.start.units)
        careful = ~start.independent & (not (box.constrained or box.gradient))
        opening = Opening(self.slopes.moving, jnp.any(start.loose(box)), careful)
        gains = before.gains(self.slopes, box)
        iterate, trial = before.judged(self.slopes, gains, opening, box).planned(box)
        first_values = jnp.where(before.begun, self.first_values, iterate.model.values)
        lane, outdated = (
            self._replace(iterate=iterate, first_values=first_values),
            self._is_outdated(polish),
        )

        end, following = (
            lane._end(trial, outdated, aims, box),
            Next(trial, outdated & False, start, self.check),
        )
        if self.check is not None:
            following = following._replace(check=self.check.measured(start.units))
            following = lane._checked(following, end, aims, box)
        if start.held is not None:
            # A descent that moved stepped variables goes on from its end with them held.
            holding = opening.relaxed & jnp.any(box.continuous) & iterate.begun & ~outdated
            held = Next(trial, end.over, start._replace(x=iterate.x).holding(box), self.check)
            following = select(end.over & holding, held, following)
        if self.check is not None:
            check, effects = self.check, self.slopes.effects(box)
            units, again = scales.suited(effects, iterate.x, check.guess, check.rounds, box)
            measuring = Next(
                trial, again, start._replace(units=units), check._replace(rounds=check.rounds - 1)
            )
            following = select(again & ~before.begun, measuring, following)
        return lane, following, end._replace(over=end.over & ~following.restarts)

    def continued(self, following: Next, probe: Array, box: Box) -> "Lane":
        """A new fit measures the noise only if told to `probe`."""
        trial, restarts, start, check = following
        probe |= False if check is None else check.active
        restarted = self.iterate.restarted(start.x, probe, box)
        iterate, trial = select(restarts, restarted, (self.iterate, trial))
        slopes = self.slopes.moved(trial, start.held, box.in_units(start.units))
        return Lane(iterate, slopes, start, self.first_values, check)

    def _end(self, trial: Trial, outdated: Array, aims: Aims, box: Box) -> End:
        iterate, start, level = self.iterate, self.start, self.iterate.level(box)
        stopped = iterate.has_finished(trial.x, start.loose(box), box) & ~outdated
        idle, inert = (
            iterate.steps.idle(iterate.model, s) & box.continuous for s in (_IDLE, _INERT)
        )
        # On a plateau, it is not worth reaching the best value again.
        margin = jnp.where(aims.certain & jnp.any(inert), _PLATEAU_MARGIN * abs(level), 0)
        given_up = iterate.is_hopeless(aims.goal - margin, box)
        feasible = iterate.is_feasible(box)
        finished = stopped & feasible & (True if iterate.stationary is None else iterate.stationary)
        x = box.magnitudes.to_linear(iterate.x[None], start.logarithmic)[0]
        finish = Finish.at(x, level, iterate.model.noise[0] + iterate.progress)
        if aims.optima is None:
            hopped = aims.certain & ~start.independent
            given_up |= hopped & self._returns_to(aims.best.x, aims.goal, box)
        else:  # where it counts as a hit
            returns = jax.vmap(self._returns_to, (0, 0, None))(*aims.optima[:2], box)
            known, hit = jnp.argmax(returns), jnp.any(returns) & ~self.is_checking
            finish = select(hit, Finish.at(aims.optima.x[known], aims.optima.fun[known], 0), finish)
            stopped, finished, feasible = stopped | hit, finished | hit, feasible | hit
        bends = abs(iterate.model.curvatures[:, 0])
        return End(
            over=stopped | (given_up & ~self.is_users) | outdated,
            finished=finished,
            at_best=finished & finish.holds(aims.best, box),
            telling=feasible & (iterate.progress > 0) & ~jnp.any(inert),
            finish=finish,
            fall=iterate.level(box, self.first_values) - level,
            idle=idle,
            inert=inert,
            flat=jnp.any(box.continuous & (bends <= 1e-6 * jnp.max(bends))),
            isolated=iterate.steps.is_isolated(iterate.model),
        )

    def _returns_to(self, x: Array, value: Array, box: Box) -> Array:
        """Say whether it has come most of the way to a known optimum, and is still above it."""
        now, first = (
            jnp.linalg.norm((own - x) * box.per_unit) for own in (self.iterate.x, self.start.x)
        )
        above = self.iterate.level(box) > value.astype(box.dtype)
        return (now < _RETURNED * first) & above & ~self.start.logarithmic

    def _checked(self, following: Next, end: End, aims: Aims, box: Box) -> Next:
        """Begin a check at the end, or repeat one."""
        start, check, moved = self.start, following.check, self.iterate.x - self.start.x
        assert check is not None
        repeating = check.is_due_again(moved, end.fall, self.iterate.level(box))
        due = end.over & (repeating | (end.at_best & ~check.active & ~aims.certain))
        units = jnp.minimum(jnp.maximum(start.units, abs(moved)), box.width)
        again = (
            Start.at(end.finish.x, units, box).holding(box)._replace(independent=start.independent)
        )
        opened = Check.opened(due, check.users, units)._replace(least_move=check.least_move)
        return select(due, Next(following.trial, due, again, opened), following)

    def _is_outdated(self, polish: Array) -> Array:
        """A descent that has not yet had a turn moves to a new best point."""
        outdated = polish & (self.slopes.done == 0) & ~self.iterate.begun & ~self.is_users
        return outdated if self.start.held is None else outdated & ~jnp.any(self.start.held)
