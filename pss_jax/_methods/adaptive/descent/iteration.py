"""One quasi-Newton descent, which with constraints is SQP, and with residuals Levenberg-Marquardt.

A trial point is evaluated together with its neighbours, so an iteration can take just one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.constraints import Limits
from ...._problem.points import select
from ..box import Box
from .hessian import InverseHessian, from_diagonal
from .levenberg import FIRST_DAMPING, LONGEST_STEP, damped_inverse, next_damping
from .merit import Merit
from .precision import spacings
from .stencil import CENTRAL, FORWARD, PROBED, Model, Stencil, fits_residuals
from .steps import box_step, constrained_step, pressed_walls, wanted_changes

_FIRST_SPACING = 1e-3
_FIRST_RADIUS = 0.2
_OVERSHOOT = 8  # the length of a first quasi-Newton step, in radii
_REMEASURE = 4  # failures in a row, after which the slopes are in doubt; twice that ends a descent
_HOPELESS = 100.0  # it also ends when behind the best by this many times its progress


class Trial(NamedTuple):
    """Where to evaluate next."""

    x: Array
    spacing: Array
    kind: Array  # of the stencil


class Iterate(NamedTuple):
    x: Array
    model: Model  # at x; its values are infinite until the first stencil is complete
    inverse_hessian: InverseHessian
    merit: Merit | None  # None without constraints
    radius: Array  # the longest step, in boxes
    share: Array  # of the quasi-Newton step that the trial takes; 0 if it only measures
    progress: Array  # the recent fall of the merit in one iteration
    failures: Array  # in a row
    damping: Array | None = None  # with residuals; it adapts in place of the radius

    @classmethod
    def blank(cls, box: Box) -> "Iterate":
        n, m = box.size, 0 if box.limits is None else len(box.limits.high)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, box.dtype)

        model = Model(zeros(1 + m) + jnp.inf, zeros(n, 1 + m), zeros(n, 1 + m), zeros(1 + m))
        merit = Merit(zeros(m), zeros(m), jnp.ones((), bool)) if box.constrained else None
        zero, inverse = zeros(), from_diagonal(zeros(n))
        iterate = cls(box.lower, model, inverse, merit, zero, zero, zero, zero)
        if not fits_residuals(box):
            return iterate
        return iterate._replace(
            model=model._replace(gauss_newton=zeros(n, n), noise_share=zero), damping=zero
        )

    @property
    def begun(self) -> Array:
        return self.model.values[0] < jnp.inf

    def restarted(self, x: Array, u: Array, box: Box) -> tuple["Iterate", Trial]:
        """Forget this descent. Its first stencil will overwrite all else.

        A fit measures the noise again only now and then, by the uniform number `u`.
        """
        model = self.model._replace(values=jnp.full_like(self.model.values, jnp.inf))
        merit = self.merit and self.merit.forgotten()
        kind = jnp.int32(PROBED)
        if model.noise_share is not None:
            kind = jnp.where((model.noise_share > 0) & (u > 0.1), FORWARD, kind)
        trial = Trial(box.snap(x), jnp.full_like(x, _FIRST_SPACING), kind)
        return self._replace(model=model, merit=merit, share=0 * self.share), trial

    def level(self, box: Box) -> Array:
        return self.model.values[0] if self.merit is None else self.merit(self.model.values, box)

    def gains(self, stencil: Stencil, box: Box) -> tuple[Array, Array]:
        """Give the promised fall in merit to a stencil's centre, and the real one."""
        step, values = (stencil.centre - self.x) * box.per_width, stencil.table[0]
        if self.merit is None:
            return -jnp.sum(step * self.model.gradient), self.model.values[0] - values[0]
        return self.merit.gains(self.model, step, values, box)

    def judged(
        self, stencil: Stencil, gains: tuple[Array, Array], relaxed: Array, careful: Array, box: Box
    ) -> "Iterate":
        """Move to a stencil's centre if it is better, and adapt the radius and the curvature.

        Args:
            relaxed: whether stepped variables move, which takes long steps.
            careful: begin with Newton's step for the curvatures along the variables.
        """
        found, step = stencil.model(self.model, box), (stencil.centre - self.x) * box.per_width
        (promised, gained), first, stepped = gains, ~self.begun, self.share > 0
        accepted = ~stepped | (gained > 0)
        good, failed = gained > promised / 4, ~(stepped & (gained > jnp.maximum(promised / 100, 0)))
        model = select(accepted, found, self.model)
        progress = jnp.where(stepped, jnp.fmax(gained, self.progress / 2), self.progress)
        moved = self._replace(
            x=jnp.where(accepted, stencil.centre, self.x),
            model=model,
            progress=jnp.where(first, 0, progress),
            failures=jnp.where(failed & ~first, self.failures + 1, 0),
        )
        if self.damping is not None:
            return self._fitted(moved, found, step, gains, box)

        length = jnp.sqrt(jnp.sum(step**2))
        parabola = jnp.fmin(jnp.fmax(promised / (2 * (promised - gained)), 0.1), 0.5)
        radius = jnp.where(good, jnp.maximum(self.radius / 2, 2 * length), length)
        radius = jnp.where(failed, parabola * length, radius)
        radius = jnp.where(stepped, radius, 10 * self.radius)  # which poor slopes had shrunk
        # If the variables interact, Newton's step fails, and its scales would only mislead.
        refuted = careful & stepped & (self.progress == 0) & (self.failures == 0) & ~good
        opening = jnp.where(relaxed, 1.5 * _FIRST_RADIUS * jnp.sqrt(box.n), _FIRST_RADIUS)
        radius = jnp.where(refuted, jnp.minimum(radius, opening), radius)
        radius = jnp.where(first, jnp.where(careful, jnp.sqrt(box.n), opening), radius)

        guess = _guess(model, stencil.first != 0, _OVERSHOOT * opening, first & careful, box)
        # A step that overshot has its slopes measured too, unless its stencil was cut short.
        learnt = self._learnt(step, found, stepped & accepted, stepped & (stencil.left(box) <= 0))
        return moved._replace(inverse_hessian=select(first | refuted, guess, learnt), radius=radius)

    def _fitted(
        self, moved: "Iterate", found: Model, step: Array, gains: tuple[Array, Array], box: Box
    ) -> "Iterate":
        """Adapt the damping, and take the curvature from the residuals."""
        assert self.damping is not None
        model, stepped = moved.model, self.share > 0
        damping = jnp.where(
            stepped, next_damping(self.damping, self.model, step, gains), self.damping
        )
        damping = jnp.where(self.begun, damping, FIRST_DAMPING)
        pressing = pressed_walls(model.gradient, _room(moved.x, box), _FIRST_RADIUS)[1]
        inverse = damped_inverse(model, damping, pressing & (self.merit is None))
        if self.merit is not None:
            # Residuals do not show how a constraint bends. BFGS learns it, once progress is slow.
            slow = stepped & (gains[1] > 0) & (gains[1] < model.values[0] / 5)
            bending = slow & jnp.any(self.merit.multipliers != 0)
            inverse = select(bending, self._learnt(step, found, slow, slow), inverse)  # type: ignore[assignment]
        radius = jnp.full_like(damping, LONGEST_STEP)
        progress = jnp.where(stepped & (gains[1] > 0), gains[1], moved.progress)
        return moved._replace(
            inverse_hessian=inverse, damping=damping, radius=radius, progress=progress
        )

    def _learnt(
        self, step: Array, found: Model, accepted: Array, measured: Array
    ) -> InverseHessian:
        """Give the inverse Hessian of the Lagrangian after a step."""
        multipliers = step[:0] if self.merit is None else self.merit.multipliers
        old, old_slope = self.model.lagrangian(multipliers)
        new, new_slope = found.lagrangian(multipliers)
        change = jnp.where(step != 0, new_slope - old_slope, 0)
        # A rejected step teaches too, unless the slope grew ever faster along it, which would
        # overstate the curvature. One across a kink is how BFGS learns to follow the kink.
        steepening = jnp.sum(step * (old_slope + new_slope)) / 2 - (new - old)
        teaches = accepted | (measured & (steepening < jnp.sum(step * change) / 10))
        if self.merit is not None:
            teaches &= self.merit.consistent
        expected = jnp.where(step != 0, -self.share * old_slope, 0)
        return self.inverse_hessian.updated(step, change, expected, teaches)

    def planned(self, box: Box) -> tuple["Iterate", Trial]:
        """Choose the next trial point, or to measure the slopes and the noise at `x` again."""
        x, model, merit, inverse = self.x, self.model, self.merit, self.inverse_hessian
        room = _room(x, box)
        if merit is None:
            step = box_step(model.gradient, inverse, room, self.radius)
        else:
            wanted = wanted_changes(model, x, box)
            step, *solution = constrained_step(model, inverse, room, wanted, merit.multipliers)
            merit = merit.following(*solution)
        again = self.failures == _REMEASURE
        share = jnp.where(again, 0, jnp.fmin(self.radius / jnp.sqrt(jnp.sum(step**2)), 1))
        trial = box.snap(x + jnp.where(jnp.isfinite(step), share * step, 0) * box.width)

        spacing = spacings(model.noise, model.steepness(box), model.curvatures)
        # Forward differences will not do if their error alone would cause as large a step.
        error = jnp.where(step != 0, model.curvatures[:, 0] * spacing, 0)
        coarse = jnp.sum(error * inverse.times(error)) > abs(jnp.sum(step * model.gradient))
        coarse &= self.damping is None
        kind = jnp.where(again, PROBED, jnp.where(coarse, CENTRAL, FORWARD))
        return self._replace(merit=merit, share=share), Trial(trial, spacing, kind)

    def is_over(self, trial: Array, loose: Array, best: Array, box: Box) -> Array:
        """Say whether there is no use in going on.

        Args:
            loose: marks the stepped variables that may move.
            best: the run's best feasible value.
        """
        level, eps = self.level(box), jnp.finfo(box.dtype).eps
        moved, patience = trial != self.x, jnp.asarray(2 * _REMEASURE)
        if box.step is not None:
            # Once rounding undoes the stepped variables' part of a step, the rest only crawls.
            moved &= loose | ~jnp.any(loose)
            patience = jnp.where(jnp.any(loose), 1, patience)
        hopeless, last_digits = _HOPELESS, 10 * eps
        if self.damping is not None:  # whose steps are so good that little follows a small gain
            hopeless, last_digits = _HOPELESS / 3, max(last_digits, 1e-8)
        behind = level - best.astype(box.dtype)
        negligible = jnp.maximum(behind / hopeless, last_digits * abs(level))
        going = (self.progress == 0) | (self.progress >= negligible)
        going &= (self.failures <= patience) & jnp.isfinite(level)
        return ~jnp.any(going & (moved | (self.share == 0)))

    def optimum(self, box: Box) -> Array:
        """Give the value at which it has ended, or ∞ if that is no feasible optimum."""
        level, value, found = self.level(box), self.model.values[0], self.progress > 0
        if self.merit is not None:
            slight = jnp.sqrt(jnp.finfo(box.dtype).eps) * abs(value) + self.progress
            found &= (level - value <= slight) & self.merit.consistent
        return jnp.where(found, level, jnp.inf)


def _room(x: Array, box: Box) -> Limits:
    return Limits(*((box.encode(wall) - x) * box.per_width for wall in (box.least, box.most)))


def _guess(model: Model, moving: Array, length: Array, newton: Array, box: Box) -> InverseHessian:
    """Take Newton's scales, or else one long step: BFGS soon mends too long, but not too short."""
    steepness = model.steepness(box)[0]
    slight = jnp.where(steepness > 0, steepness, 1) / length
    measured = jnp.maximum(abs(model.curvatures[:, 0]), abs(model.gradient))
    curvatures = jnp.where(newton, jnp.maximum(measured, 1e-6 * slight), slight)
    return from_diagonal(jnp.where(moving, 1 / curvatures, 0))
