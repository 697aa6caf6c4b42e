"""Where a descent starts: at the best point, near it (basin hopping), or anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.points import Points
from ..box import Box

_LONGEST_HOP = 0.15  # in boxes
_GENEROUS = 10  # how many times too large a fit's bounds may be
# The chances that a fit goes on from an end,
_REVIVING = 0.97  # with an idle variable, which may be idle everywhere
_CROSSING = 0.5  # or only with one at a wall, where it may belong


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
    u: Array, best: Points, polish: Array, opening: Array, box: Box
) -> tuple[Array, Start]:
    """Choose from 2n + 4 uniform numbers.

    Args:
        polish: take the best point itself.
        opening: the best point is only that of a first batch, and not worth hopping from.
    """
    place, chance, (origin, kind, size, view) = u[: box.size], u[box.size : -4], u[-4:]
    logarithmic = box.magnitudes.draw_view(box.magnitudes.suit(best.x), view) & ~(polish & opening)
    independent = ~polish & ((origin < 0.5) | opening)
    x, anywhere = box.magnitudes.view(best.x, logarithmic), _anywhere(u, logarithmic, box)

    shaken = x + (2 * place - 1) * _LONGEST_HOP * size**2 * box.width
    # Residuals lead far, so a fit takes larger hops.
    shaking, redrawing = (0.5, 2) if box.residuals is None else (0.2, 3)
    redrawn = jnp.where(chance * jnp.maximum(box.n, 4) < redrawing, anywhere, x)
    near, held = jnp.where(kind < shaking, shaken, redrawn), None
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


def revival(
    u: Array, end: Array, last: Start, idle: Array, box: Box
) -> tuple[Array, tuple[Array, Start]]:
    """Say whether a fit is to go on from a descent's `end`, and where.

    Its `idle` variables are drawn again. One that is pressed against a wall comes back in by the
    opposite wall, as a phase would. If most are idle, the end has nothing worth keeping.
    """
    walled = box.continuous & ((end <= box.lower) | (end >= box.upper))
    x = jnp.where(walled, box.lower + box.upper - end, end)
    x = jnp.where(idle, _anywhere(u, last.logarithmic, box), x)
    chance = jnp.where(jnp.any(idle), _REVIVING, jnp.where(jnp.any(walled), _CROSSING, 0))
    mostly_idle = 2 * jnp.sum(idle, dtype=box.dtype) > box.n
    # It may well return to the same end, which must not count as a second opinion.
    start = last._replace(independent=jnp.zeros_like(last.independent))
    return (u[-4] < chance) & ~mostly_idle, (x, start)


def _anywhere(u: Array, logarithmic: Array, box: Box) -> Array:
    """Draw evenly from the box, or for a fit nearer to 0: most models are flat or vast far out."""
    x = box.lower + u[: box.size] * box.width
    if box.residuals is None:
        return x
    zero, shrinking = jnp.clip(0, box.lower, box.upper), _GENEROUS ** -u[-2]
    linear = box.continuous & ~logarithmic & (True if box.log is None else ~box.log)
    return jnp.where(linear, zero + shrinking * (x - zero), x)
