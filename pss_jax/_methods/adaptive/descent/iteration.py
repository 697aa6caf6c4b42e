"""One descent: judge a trial point, learn from it, and choose the next.

A trial point is evaluated together with its neighbours, so an iteration can take just one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide
from ...._problem.points import select
from ..box import Box
from ..finish import plausible
from .given import Given
from .least_squares import LeastSquares
from .merit import Merit
from .model import Model, fits_residuals, room
from .move import Move, Opening
from .quasi_newton import QuasiNewton
from .sqp import constrained_step, wanted_changes
from .stencil import CENTRAL, FORWARD, PROBED, Stencil, Trial

_FIRST_SPACING = 1e-3
_REMEASURE = 4  # failures in a row, after which the slopes are in doubt; twice that ends a descent
Slopes = Stencil | Given


class Iterate(NamedTuple):
    x: Array
    model: Model  # at x; its values are infinite until the first slopes are known
    steps: QuasiNewton | LeastSquares
    merit: Merit | None  # None without constraints
    share: Array  # of the whole step that the trial takes; 0 if it only measures
    progress: Array  # the recent fall of the merit in one iteration
    failures: Array  # in a row
    stationary: Array | None  # whether given slopes promise nothing

    @classmethod
    def blank(cls, box: Box) -> "Iterate":
        model, zero = Model.blank(box), jnp.zeros((), box.dtype)
        steps = LeastSquares.blank(box) if fits_residuals(box) else QuasiNewton.blank(box)
        merit = Merit(model.noise[1:], model.noise[1:], zero == 0) if box.constrained else None
        return cls(
            box.lower, model, steps, merit, zero, zero, zero, (zero > 0) if box.gradient else None
        )

    @property
    def begun(self) -> Array:
        return self.model.values[..., 0] < jnp.inf

    def restarted(self, x: Array, probe: Array, box: Box) -> tuple["Iterate", Trial]:
        """Forget this descent. A fit keeps what it knows of the noise, unless told to `probe`."""
        model = self.model._replace(values=jnp.full_like(self.model.values, jnp.inf))
        merit, kind = self.merit and self.merit.forgotten(), jnp.int32(PROBED)
        if model.precision is not None:
            kind = jnp.where((model.precision > 0) & ~probe, FORWARD, kind)
        trial = Trial(box.snap(x), jnp.full_like(x, _FIRST_SPACING), kind)
        return self._replace(model=model, merit=merit, share=0 * self.share), trial

    def level(self, box: Box, values: Array | None = None) -> Array:
        """Give the merit of some values, by default its own."""
        values = self.model.values if values is None else values
        return values[0] if self.merit is None else self.merit(values, box)

    def gains(self, slopes: Slopes, box: Box) -> tuple[Array, Array]:
        """Give the promised fall in merit to the trial point, and the real one."""
        step, values = (slopes.centre - self.x) * box.per_unit, slopes.values
        if self.merit is None:
            return -jnp.sum(step * self.model.gradient), self.model.values[0] - values[0]
        return self.merit.gains(self.model, step, values, box)

    def judged(
        self, slopes: Slopes, gains: tuple[Array, Array], opening: Opening, box: Box
    ) -> "Iterate":
        """Move to the trial point if it is better, and adapt the steps."""
        found, step = slopes.model(self.model, box), (slopes.centre - self.x) * box.per_unit
        move = Move(self.model, found, step, self.share, *gains, slopes.left(box) <= 0, self.merit)
        model = select(move.accepted, found, self.model)
        untried = move.first | ((self.progress == 0) & (self.failures == 0))
        opening = opening._replace(careful=opening.careful & untried)
        progress = jnp.where(move.stepped, self.steps.progress(self.progress, move), self.progress)
        return self._replace(
            x=jnp.where(move.accepted, slopes.centre, self.x),
            model=model,
            steps=self.steps.after(move, model, opening, box),
            progress=jnp.where(move.first, 0, progress),
            failures=jnp.where(move.failed & ~move.first, self.failures + 1, 0),
        )

    def planned(self, box: Box) -> tuple["Iterate", Trial]:
        """Choose the next trial point, or to measure the slopes and the noise at `x` again."""
        x, model, merit, steps = self.x, self.model, self.merit, self.steps
        if merit is None:
            step = steps.step(model, room(x, box))
        else:
            assert steps.inverse is not None
            limits = room(x, box), wanted_changes(model, x, box)
            step, *solution = constrained_step(model, steps.inverse, *limits, merit.multipliers)
            merit = merit.following(*solution)
        again = self.failures == _REMEASURE
        share = jnp.where(again, 0, jnp.fmin(steps.radius / jnp.sqrt(jnp.sum(step**2)), 1))
        trial = box.snap(x + jnp.where(jnp.isfinite(step), share * step, 0) * box.units)
        spacing, coarse = steps.differences(model, step, box)
        kind = jnp.where(again, PROBED, jnp.where(coarse, CENTRAL, FORWARD))
        length = jnp.linalg.norm(divide(step * box.units, plausible(box.units, x)))
        stationary = steps.is_stationary(model, step, length) if box.gradient else None
        planned = self._replace(merit=merit, share=share, stationary=stationary)
        return planned, Trial(trial, spacing, kind)

    def has_finished(self, trial: Array, loose: Array, box: Box) -> Array:
        """Say whether it can go no further. `loose` marks the stepped variables that may move."""
        moved, patience = trial != self.x, jnp.asarray(2 * _REMEASURE)
        if box.step is not None:
            # Once rounding undoes the stepped variables' part of a step, the rest only crawls.
            moved &= loose | ~jnp.any(loose)
            patience = jnp.where(jnp.any(loose), 1, patience)
        level = self.level(box)
        spent = (self.progress > 0) & self.steps.is_negligible(self.progress, level, self.model)
        if self.merit is None and self.model.residuals is not None:  # which may fall to 0
            spent |= (level < self.model.noise[0]) & (self.failures > 0)
        if self.stationary is not None:
            spent |= self.stationary & (self.failures > 0)
        stuck = (self.failures > patience) | ~(jnp.any(moved) | (self.share == 0))
        return spent | stuck | ~jnp.isfinite(level)

    def is_hopeless(self, goal: Array, box: Box) -> Array:
        """Say whether it gains too slowly to reach a value, or promises too little."""
        behind = self.level(box) - goal.astype(box.dtype)
        patience = self.steps.patience * (3 if box.gradient else 1)  # whose iterations are cheap
        slow = (self.progress > 0) & (self.progress < behind / patience)
        return slow | (self.steps.most_gain(self.model) < behind)

    def is_feasible(self, box: Box) -> Array:
        """Say whether its constraints are met, but for what its last steps were still mending."""
        value = self.model.values[0]
        if self.merit is None:
            return jnp.isfinite(value)
        slight = jnp.sqrt(jnp.finfo(box.dtype).eps) * abs(value) + self.progress
        return (self.level(box) - value <= slight) & self.merit.consistent
