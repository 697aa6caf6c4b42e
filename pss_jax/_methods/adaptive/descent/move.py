"""What one trial step has shown, and how the next may be bounded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.constraints import Limits
from ...._problem.points import select
from .model import Model


class Move(NamedTuple):
    before: Model
    after: Model  # at the trial point
    step: Array  # in units
    share: Array  # of the whole step that was taken; 0 if the trial only measured
    promised: Array  # the fall in merit, by the slopes alone
    gained: Array
    complete: Array  # whether its slopes were measured, which is skipped after a rejection
    first: Array  # whether it is the descent's start
    multipliers: Array | None  # of the constraints
    consistent: Array | bool  # whether the step could meet them all
    # These follow from the others.
    length: Array
    stepped: Array
    accepted: Array
    good: Array
    failed: Array
    model: Model  # that the descent goes on from

    @classmethod
    def of(
        cls,
        before: Model,
        after: Model,
        step: Array,
        share: Array,
        promised: Array,
        gained: Array,
        **flags: Any,
    ) -> "Move":
        stepped = share > 0
        accepted = ~stepped | (gained > 0)
        return cls(
            *(before, after, step, share, promised, gained),
            **flags,
            length=jnp.sqrt(jnp.sum(step**2)),
            stepped=stepped,
            accepted=accepted,
            good=gained > promised / 4,
            failed=~(stepped & (gained > jnp.maximum(promised / 100, 0))),
            model=select(accepted, after, before),
        )

    @property
    def longer(self) -> Array:
        """The length to allow after a good step: more if the function has hardly bent."""
        return jnp.where(self.gained > 0.9 * self.promised, 4, 2) * self.length


def pressed_walls(gradient: Array, room: Limits, near: Array | float) -> tuple[Array, Array]:
    """Give the step to the wall that lies downhill, and whether each variable is at it."""
    wall = jnp.where(gradient > 0, room.low, room.high)
    return wall, (abs(wall) <= near) & (gradient != 0)
