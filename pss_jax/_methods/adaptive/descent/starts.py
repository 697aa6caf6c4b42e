"""Where a descent starts: at the best point, near it (basin hopping), or anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.points import Points
from ..box import Box

_LONGEST_HOP = 0.15  # in boxes
_SHRINKING = 40  # toward 0; the most is this to the power 0.7


class Idle(NamedTuple):
    """Marks of the variables that barely act on the residuals."""

    at_best: Array
    at_end: Array
    end: Array  # of the last descent, in the linear view


class Start(NamedTuple):
    held: Array | None  # marks the stepped variables that stay as they are, if there are any
    logarithmic: Array  # whether the descent sees the box through `Magnitudes`
    independent: Array  # whether it owes nothing to the best point

    @classmethod
    def plain(cls, box: Box) -> "Start":
        no = jnp.zeros((), bool)
        return cls(None if box.step is None else jnp.zeros(box.size, bool), no, no)

    def loose(self, box: Box) -> Array:
        """Mark the stepped variables that may move."""
        return box.stepped if self.held is None else box.stepped & ~self.held


def draw_start(
    u: Array, best: Points, polish: Array, opening: Array, idle: Idle | None, box: Box
) -> tuple[Array, Start]:
    """Choose from 2n + 4 uniform numbers.

    Args:
        polish: take the best point itself.
        opening: the best point is only that of a first batch, and not worth hopping from.
        idle: None unless it is a fit.
    """
    place, chance, (origin, kind, size, view) = u[: box.size], u[box.size : -4], u[-4:]
    logarithmic = box.magnitudes.draw_view(box.magnitudes.suit(best.x), view) & ~(polish & opening)
    independent = ~polish & ((origin < 0.5) | opening)
    x, anywhere = box.magnitudes.view(best.x, logarithmic), box.lower + place * box.width

    if idle is not None:
        # The bounds of a fit are generous as a rule, and most models are flat or vast far out.
        zero, shrinking = (
            jnp.clip(0, box.lower, box.upper),
            _SHRINKING ** jnp.minimum(0.3 - size, 0),
        )
        linear = box.continuous & ~logarithmic & (True if box.log is None else ~box.log)
        anywhere = jnp.where(linear, zero + shrinking * (anywhere - zero), anywhere)
    shaken = x + (2 * place - 1) * _LONGEST_HOP * size**2 * box.width
    redrawn = jnp.where(chance * jnp.maximum(box.n, 4) < 2, anywhere, x)
    near, held = jnp.where(kind < 0.5, shaken, redrawn), None
    if idle is not None:
        # Every part of a model should be of use, so idle ones are tried elsewhere.
        at_best = jnp.any(idle.at_best) & (origin > 0.3) & ~opening
        end = box.magnitudes.view(idle.end, logarithmic)
        at_end = jnp.any(idle.at_end) & (origin > 0.05) & ~at_best & ~polish
        near = jnp.where(at_best, jnp.where(idle.at_best, anywhere, x), near)
        near = jnp.where(at_end, jnp.where(idle.at_end, anywhere, end), near)
        independent &= ~at_best & ~at_end
    if box.step is not None:
        # A change of one stepped variable may pay only once the others have followed.
        discrete = box.free & (box.step > 0)
        chosen = discrete & (chance == jnp.min(jnp.where(discrete, chance, 1)))
        neighbour = jnp.where(box.unordered, anywhere, x + jnp.sign(place - 0.5) * box.reach(x))
        neighbour = jnp.where(chosen, neighbour, x)
        stepping = jnp.any(chosen) & (size < 0.7) & ~polish & ~independent
        near = jnp.where(stepping, neighbour, near)
        held = stepping & jnp.where(kind < 0.3, box.stepped, chosen)
        # Polishing a mixed point is for its continuous part.
        held |= box.stepped & polish & ~opening & jnp.any(box.continuous)
    x = jnp.where(polish, x, jnp.where(independent, anywhere, near))
    return x, Start(held, logarithmic, independent)
