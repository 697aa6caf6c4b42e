"""One descent: judge a trial point, learn from it, and choose the next.

A trial point is evaluated together with its neighbours, so an iteration can take just one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, finite
from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import RESOLUTION, Box
from .given import Given
from .least_squares import LeastSquares
from .model import Model, failure, is_fit
from .move import Move
from .quasi_newton import QuasiNewton
from .sqp import Merit, constrained_step, excess, wanted_changes
from .starts import INERT, Start, is_idle
from .stencil import CENTRAL, FORWARD, PROBED, Stencil, Trial

_FIRST_RADIUS = 0.2  # in units
_FIRST_SPACING = 2e-3  # likewise
_REMEASURE = 4  # failures in a row, after which the slopes are in doubt; twice that ends a descent
_PATIENCE = 75  # it gives up when behind by this many times its progress
_FIT_PATIENCE = 33  # whose steps are so good that little follows a small gain
_HOPE = 2  # times the gain that Gauss-Newton promises
_FIT_TOLERANCE = 1e-10  # of the value; a robust fit converges slowly, and stops just within it


class Outlook(NamedTuple):
    """How a descent stands after an iteration."""

    trial: Trial
    level: Array  # of its merit
    finished: Array  # it can go no further
    stationary: Array  # its model, which is not merely a guess, promises nothing
    feasible: Array
    telling: Array  # it has gained, and all its variables act: this is no plateau
    hope: Array  # the most that it may still gain


class Descent(NamedTuple):
    start: Start
    x: Array
    model: Model  # at x
    stencil: Stencil | Given  # at the trial point
    steps: QuasiNewton | LeastSquares
    merit: Merit | None  # None without constraints
    share: Array  # of the whole step that the trial takes; 0 if it only measures
    progress: Array  # the recent fall of the merit in one iteration
    failures: Array  # in a row; -1 until the slopes at the start are known

    @classmethod
    def blank(cls, box: Box) -> "Descent":
        """Make one that is ready to end, as its start has failed."""
        stencil = (Given if box.gradient else Stencil).blank(box)
        steps = (LeastSquares if is_fit(box) else QuasiNewton).blank(box)
        zero, start = jnp.zeros((), box.dtype), Start.blank(box)
        model, merit = Model.blank(box), Merit.blank(box)
        return cls(start, box.lower, model, stencil, steps, merit, zero, zero, jnp.int32(-1))

    @property
    def begun(self) -> Array:
        return self.failures >= 0

    @property
    def across_stencil(self) -> Array:
        """Give the change in the value from the centre to the neighbours, in each lane."""
        if isinstance(self.stencil, Given):
            return jnp.zeros_like(self.share)
        offsets = self.stencil.vectors[..., 1, :] / self.start.units
        return jnp.sum(abs(self.model.slopes[..., 0] * offsets), axis=-1)

    def gains(self, box: Box) -> tuple[Array, Array, Array]:
        """Give the step to the trial point, the promised fall in merit, and the real one."""
        step, values = (self.stencil.centre - self.x) / self.start.units, self.stencil.values
        if self.merit is None:
            return step, -jnp.sum(step * self.model.gradient), self.model.values[0] - values[0]
        return step, *self.merit.gains(self.model, step, values, box)

    def is_ready(self, gained: Array, box: Box) -> Array:
        """The rest of a stencil is not worth evaluating if its centre is rejected."""
        promising = jnp.where(self.share > 0, gained > 0, self.stencil.values[0] < failure(box))
        return ~jnp.any(self.stencil.pending) | ~(promising | self.stencil.pending[0])

    def judged(
        self, step: Array, promised: Array, gained: Array, doubt: Array, box: Box
    ) -> "Descent":
        """Move to the trial point if it is better, and adapt the steps."""
        start, stencil, merit, first = self.start, self.stencil, self.merit, ~self.begun
        found = stencil.model(self.model, start.units, box)
        move = Move.of(
            *(self.model, found, step, self.share, promised, gained),
            complete=~jnp.any(stencil.pending),
            first=first,
            multipliers=merit and merit.multipliers,
            consistent=True if merit is None else merit.consistent,
        )
        reach = jnp.asarray(_FIRST_RADIUS, box.dtype)
        if start.loose is not None:  # stepped variables need long steps
            reach = jnp.where(jnp.any(start.loose), 1.5 * reach / box.per_root, reach)
        untried = first | ((self.progress == 0) & (self.failures == 0))
        newton = untried & start.newton & (not (box.constrained or box.gradient))
        progress = jnp.maximum(gained, self.progress / 2)
        if is_fit(box):
            progress = jnp.where(gained > 0, gained, progress)
        failures = jnp.maximum(self.failures + 1, jnp.where(doubt, _REMEASURE, 0).astype(jnp.int32))
        steps = self.steps.after(move, start.moving(box), reach, newton, box)
        if isinstance(steps, QuasiNewton):
            kept = select(first & start.informed, self.steps.inverse, steps.inverse)
            steps = steps._replace(inverse=kept)  # type: ignore[arg-type]
            # Once what was learnt has failed twice, the other stages get their turns.
            refuted = start.informed & move.failed & (failures > 1)
            start = start._replace(users=start.users & ~refuted)
        return self._replace(
            x=jnp.where(move.accepted, stencil.centre, self.x),
            model=move.model,
            start=start,
            steps=steps,
            progress=jnp.where(move.stepped, progress, self.progress),
            failures=jnp.where(move.failed, failures, 0),
        )

    def planned(self, first: Array, box: Box) -> tuple["Descent", Outlook]:
        """Choose the next trial point, or to measure the slopes and the noise at `x` again."""
        x, model, merit, steps, units = self.x, self.model, self.merit, self.steps, self.start.units
        room = box.room(x, units)
        left: Array | float  # the gain that a fit's undamped step promises
        if merit is None:
            step, left = steps.step(model, room)
        else:
            (step, merit), left = self._constrained(merit, room, first, box), jnp.inf
        step, again = finite(step), self.failures == _REMEASURE
        length = jnp.sqrt(jnp.sum(step**2))
        share = jnp.where(again, 0, divide(steps.radius, jnp.maximum(length, steps.radius)))
        spacing, coarse = steps.differences(model, step, box)
        kind = jnp.where(again, PROBED, jnp.where(coarse, CENTRAL, FORWARD))
        trial = Trial(box.snap(x + share * step * units), spacing, kind)
        planned = self._replace(merit=merit, share=share)
        return planned, planned._outlook(trial, step, left, box)

    def _constrained(
        self, merit: Merit, room: Limits, first: Array, box: Box
    ) -> tuple[Array, Merit]:
        model, inverse, moving = self.model, self.steps.inverse, self.start.moving(box)
        assert inverse is not None
        room = Limits(*(jnp.where(moving, side, 0) for side in room))
        rounding = jnp.finfo(box.dtype).eps * abs(self.x) / self.start.units
        wanted = wanted_changes(model, rounding, box)
        step, multipliers, met = constrained_step(model, inverse, room, wanted, merit.multipliers)
        return step, merit.following(multipliers, met, first)

    def _outlook(self, trial: Trial, step: Array, left: Array | float, box: Box) -> Outlook:
        model, progress, eps = self.model, self.progress, jnp.finfo(box.dtype).eps
        value = model.values[0]
        level, feasible = value, self.is_sound(box)
        failed = ~feasible
        if self.merit is not None:
            level = self.merit(model.values, box)
            # Its last steps may still have been mending the constraints.
            feasible &= (level - value <= eps**0.5 * abs(value) + progress) & self.merit.consistent

        stationary, patience = jnp.zeros((), bool), _PATIENCE
        spent = (progress > 0) & (progress < 10 * eps * abs(level))
        # On the floor of a narrow valley, a check's first gains are that small too.
        spent &= ~self.start.checks | (self.failures > 1)
        if isinstance(self.steps, LeastSquares) and self.merit is None:
            floor = jnp.where(self.failures > 0, self.steps.floor(model), 0)
            tolerance = max(10 * eps, _FIT_TOLERANCE) * value + floor
            stationary, patience = left <= tolerance, _FIT_PATIENCE
            spent |= stationary
        elif box.gradient:
            stationary = self._is_stationary(step, box)
            spent |= stationary & (self.failures > 0)
            patience *= 3  # as its iterations are cheap
        hope = jnp.minimum(jnp.where(progress > 0, patience * progress, jnp.inf), _HOPE * left)
        telling = feasible & (progress > 0)
        if is_fit(box):
            telling &= ~jnp.any(is_idle(model, INERT, box))
        finished = spent | failed | self._is_stuck(trial.x)
        return Outlook(trial, level, finished, stationary, feasible, telling, hope)

    def _is_stuck(self, trial: Array) -> Array:
        moved, tries = trial != self.x, jnp.int32(2 * _REMEASURE)
        if (loose := self.start.loose) is not None:
            # Once rounding undoes the stepped variables' part of a step, the rest only crawls.
            moved &= loose | ~jnp.any(loose)
            tries = jnp.where(jnp.any(loose), 1, tries)
        return (self.failures > tries) | ~(jnp.any(moved) | (self.share == 0))

    def _is_stationary(self, step: Array, box: Box) -> Array:
        """Say whether a whole step promises nothing, if the slopes are exact."""
        gradient, slight = self.model.gradient, jnp.finfo(box.dtype).eps ** 0.5
        promised = abs(jnp.sum(step * gradient))
        if isinstance(self.steps, QuasiNewton) and self.merit is None:
            # An H that has all but lost a direction promises too little.
            alone = jnp.sum(self.steps.inverse.diagonal * gradient**2, where=step != 0)
            promised = jnp.maximum(promised, slight**0.5 * alone)
        short = abs(step) * self.start.units <= slight * box.units(self.x, True)
        return (promised <= slight * abs(self.model.values[0])) | jnp.all(short)

    def stride(self, step: Array, promised: Array, box: Box) -> tuple[Array, Array]:
        """Give the trial's largest move of a variable over its unit or size, and if it is in doubt.

        The move counts as 0 if the value could not show its gain, and ∞ if the trial only measures.
        One that poor slopes may have cut short counts whole, and puts those slopes in doubt.
        """
        units = jnp.minimum(box.units(self.x, True) / self.start.units, 1)
        stride, eps = jnp.max(abs(step) / units), jnp.finfo(box.dtype).eps
        least = eps * abs(self.model.values[0]) if self.merit is None else 0
        share = jnp.where(self.failures > _REMEASURE + 1, 1, self.share)
        whole = jnp.where(abs(promised) < least * share, 0, divide(stride, share))
        futile = (self.share > 0) & ((abs(promised) < least) | (stride <= RESOLUTION))
        # The first stencil is too wide to show that a slope is 0.
        opens = (self.progress == 0) & (self.failures == 0) & (not box.gradient)
        return jnp.where((self.share > 0) & ~opens, whole, jnp.inf), futile

    def is_sound(self, box: Box) -> Array:
        return jnp.all(self.model.values < failure(box))

    def is_exactly_feasible(self, box: Box) -> Array:
        sound = self.is_sound(box)
        return sound if self.merit is None else sound & jnp.all(excess(self.model.values, box) == 0)

    def continued(self, trial: Trial, over: Array, start: Start, box: Box) -> "Descent":
        """Go on to the trial point, or if the descent is `over` begin another."""
        opening = Trial(box.snap(start.x), jnp.full_like(start.x, _FIRST_SPACING), PROBED)
        if isinstance(self.steps, LeastSquares) and not box.constrained:
            # Fits are many and short, so most inherit what is known of the noise.
            spacing = jnp.full_like(start.x, self.steps.first_spacing)
            inherited = Trial(opening.x, spacing, FORWARD)
            opening = select(start.checks | start.users, opening, inherited)
        start, trial = select(over, (start, opening), (self.start, trial))
        curvatures = jnp.where(over, 0, self.model.curvatures)
        return self._replace(
            start=start,
            model=self.model._replace(curvatures=curvatures),
            stencil=self.stencil.moved(trial, start.moving(box), start.units, box),
            share=jnp.where(over, 0, self.share),
            progress=jnp.where(over, 0, self.progress),
            failures=jnp.where(over, -1, self.failures),
        )
