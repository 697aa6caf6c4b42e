"""One quasi-Newton descent on finite differences, which with constraints is SQP.

An iteration evaluates a trial point together with its n neighbours, so it needs only one batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.constraints import Limits
from ..._problem.points import Points, select
from ..._problem.space import Space
from .linalg import divide
from .steps import Linear, bfgs, box_step, constrained_step
from .tuning import Tuning


class Merit(NamedTuple):
    """The exact penalty function by which steps are judged. Without constraints it is the value."""

    multipliers: Array
    weights: Array
    consistent: Array  # if not, the multipliers are vast, and say only how to become feasible

    def __call__(self, values: Array, limits: Limits | None) -> Array:
        if limits is None:
            return values[0]
        return values[0] + jnp.sum(self.weights * limits.excess(values[1:]))

    def following(self, multipliers: Array, consistent: Array, tuning: Tuning) -> "Merit":
        faded = jnp.where(self.consistent, tuning.weight_memory * self.weights, 0)
        return Merit(multipliers, jnp.maximum(2 * abs(multipliers), faded), consistent)


class Descent(NamedTuple):
    x: Array
    model: Linear  # at x; its values are infinite until the first trial
    inverse_hessian: Array
    merit: Merit
    radius: Array  # the longest step, in boxes
    trial: Array
    spacing: Array  # from the trial point to each neighbour
    share: Array  # of the quasi-Newton step that the trial takes
    progress: Array  # the recent fall of the merit in one iteration
    failures: Array  # in a row
    smooth: Array  # whether any step has done as its slopes promised
    relaxed: Array  # whether stepped variables move too

    @classmethod
    def at(cls, x: Array, radius: Array, relaxed: Array, space: Space) -> "Descent":
        n, m = space.size, 0 if space.limits is None else len(space.limits.high)
        zero, no = jnp.zeros((), x.dtype), jnp.zeros((), bool)
        model = Linear(jnp.full(1 + m, jnp.inf, x.dtype), jnp.zeros((n, 1 + m), x.dtype))
        merit = Merit(jnp.zeros(m, x.dtype), jnp.zeros(m, x.dtype), no)
        x, matrix = _snapped(x, space), jnp.zeros((n, n), x.dtype)
        spacing = _spacing(x, jnp.inf, relaxed, space)
        return cls(
            x, model, matrix, merit, zero + radius, x, spacing, zero, zero, zero, no, relaxed
        )

    def advance(
        self, table: Array, best: Points, space: Space, tuning: Tuning
    ) -> tuple["Descent", Array]:
        """Take in the values at the trial point and its neighbours. Say if this is the end."""
        slopes = (table[1:] - table[:1]) * divide(space.width, self.spacing)[:, None]
        found = Linear(table[0], jnp.where(jnp.isfinite(slopes), slopes, 0))
        first = self.model.values[0] == jnp.inf
        descent = select(first, self._begun(found, tuning), self._judged(found, space, tuning))
        descent = descent._planned(space, tuning)
        return descent, descent._is_over(best, space, tuning)

    def optimum(self, space: Space) -> Array:
        """Give the value at which it has ended, or ∞ if that is no feasible optimum."""
        level, value = self.merit(self.model.values, space.limits), self.model.values[0]
        slight = level - value <= jnp.sqrt(jnp.finfo(value.dtype).eps) * (1 + abs(value))
        feasible = space.limits is None or slight & self.merit.consistent
        return jnp.where(self.smooth & feasible, level, jnp.inf)

    def _begun(self, found: Linear, tuning: Tuning) -> "Descent":
        """Assume little curvature: BFGS soon mends steps that are too long, but not too short."""
        steepness = jnp.linalg.norm(found.gradient)
        boldness = tuning.constrained_boldness if self.merit.weights.size else tuning.boldness
        scale = boldness * self.radius / jnp.where(steepness > 0, steepness, 1)
        matrix = jnp.diag(jnp.where(self.spacing != 0, scale, 0).astype(self.x.dtype))
        return self._replace(model=found, inverse_hessian=matrix)

    def _judged(self, found: Linear, space: Space, tuning: Tuning) -> "Descent":
        """Move to the trial point if it is better, and adapt the radius and the curvature."""
        step = divide(self.trial - self.x, space.width)
        promised, gained = self._gains(step, found, space.limits, tuning)
        accepted = gained > 0
        succeeded = accepted & (gained > 0.01 * promised)

        length = jnp.linalg.norm(step)
        wider = jnp.maximum(self.radius / 2, tuning.expansion * length)
        parabola = jnp.nan_to_num(promised / (2 * (promised - gained)))  # its lowest point
        radius = jnp.where(gained > 0.25 * promised, wider, length)
        radius = jnp.where(succeeded, radius, length * jnp.clip(parabola, 0.1, 0.5))
        progress = jnp.maximum(gained, tuning.progress_memory * self.progress)
        return self._replace(
            x=jnp.where(accepted, self.trial, self.x),
            model=select(accepted, found, self.model),
            inverse_hessian=self._curvature(step, found, accepted, space, tuning),
            radius=radius,
            progress=jnp.where(accepted, progress, self.progress),
            failures=jnp.where(succeeded, 0, self.failures + 1),
            smooth=self.smooth | succeeded,
        )

    def _gains(
        self, step: Array, found: Linear, limits: Limits | None, tuning: Tuning
    ) -> tuple[Array, Array]:
        """Give the fall in merit that the slopes promised for a step, and the fall that came."""
        model, merit = self.model, self.merit
        level = merit(model.values, limits)
        promised = level - merit(model.values + jnp.sum(step[:, None] * model.slopes, 0), limits)
        gained = level - merit(found.values, limits)
        if limits is None:
            return promised, gained
        # A good step along a curved constraint leaves it a little, which the merit overrates (the
        # Maratos effect). The Lagrangian does not.
        reach = (
            tuning.maratos * jnp.linalg.norm(step) * jnp.linalg.norm(found.slopes[:, 1:], axis=0)
        )
        near = jnp.all(limits.excess(found.values[1:]) <= reach) & merit.consistent
        fall = model.lagrangian(merit.multipliers)[0] - found.lagrangian(merit.multipliers)[0]
        curved = near & (promised > 0) & (fall > 0.1 * promised)
        return promised, jnp.where(curved, jnp.maximum(gained, fall), gained)

    def _curvature(
        self, step: Array, found: Linear, accepted: Array, space: Space, tuning: Tuning
    ) -> Array:
        """Give the inverse Hessian of the Lagrangian after a step."""
        old, old_slope = self.model.lagrangian(self.merit.multipliers)
        new, new_slope = found.lagrangian(self.merit.multipliers)
        change = jnp.where(step != 0, new_slope - old_slope, 0)
        expected = jnp.where(step != 0, -self.share * old_slope, 0)
        # A step that overshot teaches the curvature only if the function was nearly quadratic.
        cubic = abs(new - old - jnp.sum(step * (old_slope + new_slope)) / 2)
        teaches = accepted | (cubic < tuning.quadratic * jnp.sum(step * change))
        teaches &= self.merit.consistent | (space.limits is None)
        learnt = bfgs(self.inverse_hessian, step, change, expected, tuning.self_scaling)
        return jnp.where(teaches, learnt, self.inverse_hessian)

    def _planned(self, space: Space, tuning: Tuning) -> "Descent":
        """Choose the next trial point."""
        x, merit, eps = self.x, self.merit, jnp.finfo(self.x.dtype).eps
        room = Limits(*(divide(wall - x, space.width) for wall in _walls(space)))
        if space.limits is None:
            step = box_step(self.model.gradient, self.inverse_hessian, room, self.radius)
            # The spacing at which rounding and curvature spoil a difference equally.
            natural = jnp.sqrt(abs(self.model.values[0] * jnp.diag(self.inverse_hessian)))
        else:
            rounding = tuning.margin * eps * divide(abs(x), space.width)
            step, multipliers, consistent = constrained_step(
                self.model, self.inverse_hessian, room, space.limits, rounding
            )
            merit = merit.following(multipliers, consistent, tuning)
            natural = jnp.full_like(x, jnp.inf)
        share = jnp.minimum(self.radius / jnp.linalg.norm(step), 1)
        trial = _snapped(x + share * step * space.width, space)
        spacing = _spacing(trial, natural, self.relaxed, space)
        return self._replace(merit=merit, trial=trial, spacing=spacing, share=share)

    def _is_over(self, best: Points, space: Space, tuning: Tuning) -> Array:
        level, eps = self.merit(self.model.values, space.limits), jnp.finfo(self.x.dtype).eps
        moved = abs(self.trial - self.x) > 0
        if space.step is not None:
            # Once rounding undoes the stepped variables' part of a step, the rest only crawls.
            moved &= ~self.relaxed | (space.step > 0)
        moving = jnp.any(moved) & jnp.isfinite(level)
        behind = level - best.feasible_value.astype(level.dtype)
        hopeless = behind > tuning.descent_hope * self.progress
        converged = self.progress < tuning.converged * eps * abs(level)
        patience = jnp.where(self.relaxed, tuning.relaxed_patience, tuning.patience)
        return ~moving | (self.smooth & (hopeless | converged)) | (self.failures >= patience)


def _walls(space: Space) -> tuple[Array, Array]:
    """Give the box without the half steps that it adds to stepped variables."""
    if space.step is None:
        return space.lower, space.upper
    return space.encode(space.least), space.encode(space.most)


def _snapped(x: Array, space: Space) -> Array:
    x = jnp.clip(x, space.lower, space.upper)
    return x if space.step is None else jnp.where(space.step > 0, space.encode(space.decode(x)), x)


def _spacing(x: Array, natural: Array | float, relaxed: Array, space: Space) -> Array:
    """Give the signed distance to each neighbour, as it will be after rounding."""
    eps = jnp.finfo(x.dtype).eps
    usual = jnp.clip(abs(x), 0.01 * space.width, space.width)
    least = eps**0.75 * jnp.maximum(abs(x), 1e-6 * space.width)
    spacing = jnp.maximum(jnp.sqrt(eps) * jnp.fmin(natural * space.width, usual), least)
    up, down = x + spacing, x - spacing
    if space.step is not None:
        cell, stepped = jnp.where(relaxed, space.step, 0), space.step > 0
        above, below = (
            space.encode(jnp.clip(space.decode(x) + s, space.least, space.most))
            for s in (cell, -cell)
        )
        up = jnp.where(stepped, jnp.where(above > x, above, jnp.inf), up)
        down = jnp.where(stepped, below, down)
    return jnp.where(up <= space.upper, up, jnp.maximum(down, space.lower)) - x
