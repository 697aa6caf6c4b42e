"""BFGS estimates of the inverse Hessian: a matrix, or for many variables the last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, fused_dot
from ...._problem.points import select
from ..box import Box
from .model import MOST_FOR_MATRIX
from .move import Move

_PAIRS = 30
# With given slopes every row of a batch is a descent, so each must be small.
_MOST_FOR_GIVEN, _PAIRS_FOR_GIVEN = 20, 10


class Dense(NamedTuple):
    matrix: Array

    @property
    def diagonal(self) -> Array:
        return jnp.diag(self.matrix)

    def times(self, vector: Array) -> Array:
        return fused_dot(self.matrix, vector)

    def updated(self, step: Array, change: Array, expected: Array, teaches: Array) -> "Dense":
        """Learn from the `change` in the gradient over a step, where it `expected` another.

        BFGS is slow to lengthen its steps, so the whole matrix first grows, by up to twice, if the
        curvature was less than expected (Al-Baali).
        """
        curvature, assumed = jnp.sum(step * change), jnp.sum(step * expected)
        growth = jnp.clip(divide(assumed, curvature), 1, 2)
        change, curvature = _damped(change, curvature, expected / growth, assumed / growth)
        mapped, scaled = growth * self.times(change), step * divide(1, curvature)
        half = (curvature + jnp.sum(change * mapped)) / 2 * scaled - mapped
        sound = teaches & (curvature > 0) & jnp.isfinite(jnp.sum(half * scaled))
        updated = growth * self.matrix + scaled[:, None] * half[None] + half[:, None] * scaled[None]
        return Dense(jnp.where(sound, updated, self.matrix))


class Limited(NamedTuple):
    """L-BFGS (Nocedal 1980). Each pair is scaled so that its product is 1. The newest is last."""

    diagonal: Array
    steps: Array
    changes: Array

    def times(self, vector: Array) -> Array:
        def backward(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            share = jnp.sum(pair[0] * rest)
            return rest - share * pair[1], share

        def forward(result: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            step, change, share = pair
            return result + (share - jnp.sum(change * result)) * step, None

        rest, shares = lax.scan(backward, vector, (self.steps, self.changes), reverse=True)
        return lax.scan(forward, self.diagonal * rest, (self.steps, self.changes, shares))[0]

    def updated(self, step: Array, change: Array, expected: Array, teaches: Array) -> "Limited":
        curvature = jnp.sum(step * change)
        # It rescales at every step, so any positive curvature will do.
        assumed = jnp.where(curvature > 0, 0, jnp.sum(step * expected))
        change, curvature = _damped(change, curvature, expected, assumed)
        scale = divide(curvature, jnp.sum(change**2 * self.diagonal))
        factor = divide(1, jnp.sqrt(abs(curvature)))
        steps, changes = (
            jnp.concatenate([old[1:], factor * new[None]])
            for old, new in ((self.steps, step), (self.changes, change))
        )
        sound = teaches & (scale > 0) & jnp.isfinite(scale)
        return select(sound, Limited(scale * self.diagonal, steps, changes), self)


InverseHessian = Dense | Limited


def from_diagonal(diagonal: Array, box: Box) -> InverseHessian:
    n, small = len(diagonal), box.gradient and not box.constrained
    if n <= (_MOST_FOR_GIVEN if small else MOST_FOR_MATRIX):
        return Dense(jnp.where(np.eye(n, dtype=bool), diagonal[None], 0))
    pairs = _PAIRS_FOR_GIVEN if box.gradient else _PAIRS
    return Limited(diagonal, *jnp.zeros((2, pairs, n), diagonal.dtype))


def taught(inverse: InverseHessian, move: Move) -> InverseHessian:
    """Give the inverse Hessian of the Lagrangian after a step."""
    old, old_slope = move.before.lagrangian(move.multipliers)
    new, new_slope = move.after.lagrangian(move.multipliers)
    step, moved = move.step, move.step != 0
    change = jnp.where(moved, new_slope - old_slope, 0)
    # A rejected step teaches too, unless the slope grew ever faster along it, which would
    # overstate the curvature. One across a kink is how BFGS learns to follow it (Lewis & Overton).
    steepening = jnp.sum(step * (old_slope + new_slope)) / 2 - (new - old)
    is_kink = move.complete & (steepening < jnp.sum(step * change) / 10)
    teaches = move.stepped & (move.accepted | is_kink) & move.consistent
    return inverse.updated(step, change, jnp.where(moved, -move.share * old_slope, 0), teaches)


def _damped(
    change: Array, curvature: Array, expected: Array, assumed: Array
) -> tuple[Array, Array]:
    """Blend in the expected change as far as is needed to stay positive definite (Powell)."""
    weight = jnp.where(curvature < 0.2 * assumed, divide(0.8 * assumed, assumed - curvature), 1)
    return weight * change + (1 - weight) * expected, weight * curvature + (1 - weight) * assumed
