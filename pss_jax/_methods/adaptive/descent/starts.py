"""Where a descent starts: at the best point, near it (basin hopping), or anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.points import Points, select
from ..box import Box
from .pool import Pool
from .scales import Home

_LONGEST_HOP = 0.15  # in units
_FEW = 10  # variables; with more, a start anywhere or a few redrawn achieve ever less
_REDRAWN = 3  # variables in a hop, on average
_REVIVING = 0.97  # the chance to go on from an end with idle variables, which may be so everywhere
_CROSSING = 0.8  # or with one at a wall, where it may belong
_SCOUTING = 0.8  # the chance to draw only the inert ones again
_STEPPING, _HOLDING = 0.7, 0.3  # the chances to change one stepped variable, and to hold the others


class Dice(NamedTuple):
    """Uniform numbers, each for one choice."""

    place: Array  # for each variable
    chance: Array  # likewise
    independence: Array
    kind: Array
    size: Array
    view: Array
    region: Array
    nearness: Array
    stepping: Array
    holding: Array
    reviving: Array
    probing: Array
    pooling: Array
    first: Array  # member of the pool
    second: Array

    @classmethod
    def count(cls, n: int) -> int:
        return 2 * n + len(cls._fields) - 2

    @classmethod
    def of(cls, u: Array, n: int) -> "Dice":
        return cls(u[:n], u[n : 2 * n], *u[2 * n :])


class Start(NamedTuple):
    x: Array
    units: Array
    held: Array | None  # marks the stepped variables that stay as they are, if there are any
    logarithmic: Array  # whether the descent sees the box through `Magnitudes`
    independent: Array  # whether it owes nothing to the best point

    @classmethod
    def at(cls, x: Array, units: Array, box: Box) -> "Start":
        no = jnp.zeros((), bool)
        return cls(x, units, None if box.step is None else jnp.zeros(box.size, bool), no, no)

    def loose(self, box: Box) -> Array:
        """Mark the stepped variables that may move."""
        return box.stepped if self.held is None else box.stepped & ~self.held

    def holding(self, box: Box) -> "Start":
        """Hold the stepped variables, if there are others to move."""
        held = box.stepped & jnp.any(box.continuous)
        return self if self.held is None else self._replace(held=held)


class Surroundings(NamedTuple):
    """What all lanes know."""

    best: Points
    opening: Array  # the best point is only that of a first batch, and not worth hopping from
    home: Home | None
    pool: Pool | None

    def units(self, x: Array, logarithmic: Array | bool, box: Box) -> Array:
        if self.home is None:
            return box.width
        return jnp.where(logarithmic & box.magnitudes.wide, box.width, self.home.units_at(x, box))


def polishing(dice: Dice, around: Surroundings, box: Box) -> Start:
    logarithmic = _draw_view(dice, around, box) & ~around.opening
    x = box.magnitudes.view(around.best.x, logarithmic)
    start = Start.at(x, around.units(x, logarithmic, box), box)._replace(logarithmic=logarithmic)
    return select(around.opening, start, start.holding(box))


def drawn(dice: Dice, around: Surroundings, box: Box) -> Start:
    logarithmic = _draw_view(dice, around, box)
    fewness = jnp.minimum(_FEW / box.n, 1)
    independent = (2 * dice.independence < fewness) | around.opening
    best = box.magnitudes.view(around.best.x, logarithmic)
    far = anywhere(dice, around, logarithmic, box)

    # Few variables may need a hop of any size. Among many, a short one leads back.
    size = _LONGEST_HOP * dice.size ** (2 * fewness)
    shaken = best + (2 * dice.place - 1) * size * around.units(best, logarithmic, box)
    redrawn = jnp.where(dice.chance < jnp.minimum(_REDRAWN / box.n, 0.5), far, best)
    near, held = jnp.where(dice.kind < box.n / (box.n + _FEW), shaken, redrawn), None
    if around.pool is not None:
        one, other = (
            box.magnitudes.view(around.pool.member(u), logarithmic)
            for u in (dice.first, dice.second)
        )
        moved = best + (one - other) * jnp.minimum(2 * dice.size, 1)
        mixed = jnp.where(dice.kind < 0.5, moved, jnp.where(dice.chance < 0.5, best, other))
        near = jnp.where((dice.pooling < 0.5) & jnp.any(one != other), mixed, near)
    if box.step is not None:
        # A change of one stepped variable may pay only once the others have followed.
        discrete = box.free & (box.step > 0)
        chosen = discrete & (dice.chance == jnp.min(jnp.where(discrete, dice.chance, 1)))
        next_to = best + jnp.sign(dice.place - 0.5) * box.reach(best)
        neighbour = jnp.where(chosen, jnp.where(box.unordered, far, next_to), best)
        stepping = jnp.any(chosen) & (dice.stepping < _STEPPING) & ~independent
        near = jnp.where(stepping, neighbour, near)
        held = stepping & jnp.where(dice.holding < _HOLDING, box.stepped, chosen)
    x = jnp.where(independent, far, near)
    return Start(x, around.units(x, logarithmic, box), held, logarithmic, independent)


def revived(
    dice: Dice, around: Surroundings, last: Start, end: Array, idle: Array, inert: Array, box: Box
) -> tuple[Array, Start]:
    """Say whether to go on from a descent's `end`, and where.

    Its `idle` variables are drawn again. One that is pressed against a wall comes back in by the
    opposite wall, as an angle would. If most are idle, the end has nothing worth keeping.

    A peak whose height has gone to 0 leaves its place `inert`. To move only that is cheap, since
    the first slopes show whether it would grow there.
    """
    walled = box.continuous & ((end <= box.lower) | (end >= box.upper))
    if box.stretch is not None:
        walled &= ~(box.stretch.open_below | box.stretch.open_above)
    scouting = jnp.any(inert) & (dice.kind < _SCOUTING)
    idle, walled = jnp.where(scouting, inert, idle), walled & ~scouting
    x = jnp.where(walled, box.lower + box.upper - end, end)
    x = jnp.where(idle, anywhere(dice, around, last.logarithmic, box), x)
    came_back = jnp.any(walled & (last.x == box.lower + box.upper - end))  # so it belongs there
    chance = jnp.where(jnp.any(walled) & ~came_back, _CROSSING, 0)
    chance = jnp.where(jnp.any(idle & ~walled), _REVIVING, chance)
    mostly_idle = 2 * jnp.sum(idle, dtype=box.dtype) > box.n
    # It may well return to the same end, which must not count as a second opinion.
    units, no = around.units(x, last.logarithmic, box), jnp.zeros((), bool)
    return (dice.reviving < chance) & ~mostly_idle, last._replace(x=x, units=units, independent=no)


def anywhere(dice: Dice, around: Surroundings, logarithmic: Array, box: Box) -> Array:
    """Draw from the box, or half the time round the user's start."""
    sampled = box.stretched_around(around.best.x)
    x = sampled.lower + dice.place * sampled.width
    x = x if box.stretch is None else box.stretch.decode(x)
    linear = box.continuous & ~(logarithmic & box.magnitudes.wide)
    if box.residuals is not None:
        # Bounds that leave a parameter's sign open hardly know its size either.
        signed = (box.least < 0) & (box.most > 0)
        x = jnp.where(linear & signed, dice.nearness * x, x)
    elif box.gradient:
        # Among many variables, uniform points are all about equally far from the centre.
        centre, share = box.lower + box.width / 2, jnp.where(box.n > _FEW, dice.nearness, 1)
        x = jnp.where(linear, centre + share * (x - centre), x)
    if around.home is None:
        return x
    reach = 10 ** (1 - 2 * dice.size) * around.home.units
    near = around.home.x + (2 * dice.place - 1) * reach
    return jnp.where((dice.region < 0.5) & linear, near, x)


def _draw_view(dice: Dice, around: Surroundings, box: Box) -> Array:
    return box.magnitudes.draw_view(box.magnitudes.suit(around.best.x), dice.view)
