"""Where a descent starts: anywhere, or near the best point as in basin hopping (Wales & Doye)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.random import unit
from ..box import WIDE, Box
from ..stage import Lesson, coins, low_byte
from .model import Model

_LONGEST_HOP = 0.15  # in units
_FEW = 10  # variables; with more, a start anywhere or a few redrawn achieve ever less
_REDRAWN = 3  # variables in a hop, on average
_MIXED = 0.4  # the share of hops that mix the best point with the last end
_CROSSED = 0.4  # and of those that come back in by the opposite wall, as an angle would
_APART = 0.01  # in units; a nearer end has nothing to add
_STEPPING, _HOLDING = 0.7, 0.3  # the chances to change one stepped variable, and to hold the others
_IDLE = 30  # a curvature, over the value, below which a variable is idle
INERT = 0.01  # and below which it has no effect to speak of
_REVIVING = 0.97  # the chance to go on from an end with idle variables, which may be so everywhere
_CROSSING = 0.8  # or with one at a wall, where it may belong
_ONLY_INERT = 0.8  # the chance to draw only the inert ones again


class Start(NamedTuple):
    x: Array
    units: Array
    loose: Array | None  # marks the stepped variables that may move, if there are any
    independent: Array  # whether it owes nothing to the best point
    checks: Array  # whether it is at an earlier end, to show that nothing more is to be gained
    newton: Array  # whether its first step is Newton's, and not down the gradient
    users: Array  # whether it is the user's own
    informed: Array  # whether it has the curvature that an earlier search has learnt
    rounds: Array | None  # that are left for measuring the units

    @classmethod
    def blank(cls, box: Box) -> "Start":
        return cls.at(box.lower, jnp.ones_like(box.lower), box)

    @classmethod
    def at(cls, x: Array, units: Array, box: Box) -> "Start":
        no, loose = jnp.zeros((), bool), None if box.step is None else box.stepped
        return cls(x, units, loose, no, no, ~no, no, no, jnp.int32(0) if box.started else None)

    def moving(self, box: Box) -> Array:
        return box.free if self.loose is None else box.continuous | self.loose

    def holding(self, box: Box) -> "Start":
        """Hold the stepped variables, if there are others to move."""
        if self.loose is None:
            return self
        return self._replace(loose=self.loose & ~jnp.any(box.continuous))


class Dice(NamedTuple):
    """The random numbers of one start."""

    far: Array  # a point anywhere
    by_magnitude: Array  # whether that is log-uniform
    place: Array  # uniform, for each variable
    chance: Array  # likewise
    independence: Array  # and for each choice
    kind: Array
    size: Array
    mixing: Array
    special: Array
    holding: Array
    nearness: Array

    @classmethod
    def of(cls, far: Array, by_magnitude: Array, bits: Array, box: Box) -> "Dice":
        place, chance = unit(bits[: box.size], box.dtype), low_byte(bits[: box.size], box)
        return cls(far, by_magnitude, place, chance, *coins(bits, box)[:7])


def drawn(dice: Dice, best: Array, end: Array, lesson: Lesson) -> Start:
    """Choose a start anywhere, or near `best`. The lane's last descent has stopped at `end`."""
    box, far = lesson.box, anywhere(dice, lesson.box)
    per_variable = box.per_root**2
    fewness = jnp.minimum(_FEW * per_variable, 1)
    independent = (2 * dice.independence < fewness) | lesson.first
    # Few variables may need a hop of any size. Among many, a short one leads back.
    size = _LONGEST_HOP * dice.size ** (2 * fewness)
    units = box.units(best, dice.by_magnitude)
    shaken = best + (2 * dice.place - 1) * size * units
    # Good optima tend to share parts.
    mixed = (dice.mixing < _MIXED) & jnp.any(abs(end - best) > _APART * units)
    rate = jnp.where(mixed, 0.5, jnp.minimum(_REDRAWN * per_variable, 0.5))
    redrawn = jnp.where(dice.chance < rate, jnp.where(mixed, end, far), best)
    near = jnp.where((dice.kind * (box.n + _FEW) < box.n) & ~mixed, shaken, redrawn)
    # A step to a wall may miss it by rounding. In a wider box, so small a value may be meant.
    rounding = jnp.finfo(box.dtype).eps * jnp.minimum(box.span, WIDE)
    crossed = is_walled(best, box, rounding) & (dice.chance < 0.5)
    crosses = jnp.any(crossed) & (dice.mixing > 1 - _CROSSED)
    near = jnp.where(crosses, jnp.where(crossed, box.lower + box.upper - best, best), near)

    loose = None
    if box.step is not None:
        # A change of one stepped variable may pay only once the others have followed.
        discrete = box.free & (box.step > 0)
        chosen = discrete & (dice.chance == jnp.min(jnp.where(discrete, dice.chance, 1)))
        next_to = best + jnp.sign(dice.place - 0.5) * box.reach(best)
        neighbour = jnp.where(chosen, jnp.where(box.unordered, far, next_to), best)
        stepping = jnp.any(chosen) & (dice.special < _STEPPING) & ~independent
        near = jnp.where(stepping, neighbour, near)
        loose = box.stepped & ~(stepping & (chosen | (dice.holding < _HOLDING)))
    x = jnp.where(independent, far, near)
    return Start.at(x, box.span, box)._replace(
        loose=loose, independent=independent, newton=~independent
    )


def anywhere(dice: Dice, box: Box) -> Array:
    x, share = dice.far, dice.nearness
    if box.residuals is not None:
        # Bounds that leave a parameter's sign open hardly know its size either.
        return jnp.where(box.continuous & (box.least < 0) & (box.most > 0), share * x, x)
    if box.gradient:
        # Among many variables, uniform points are all about equally far from the centre.
        return jnp.where(box.continuous & (box.n > _FEW), box.centre + share * (x - box.centre), x)
    return x


def revived(dice: Dice, last: Start, end: Array, model: Model, box: Box) -> tuple[Array, Array]:
    """Say whether to go on from the `end` of a fit, and where.

    Idle variables, like a peak's off the data, are drawn again. One that is pressed against a wall
    comes back in by the opposite wall, as an angle would. If most are idle, the end has nothing
    worth keeping. A peak whose height has gone to 0 leaves its place inert. To move only that is
    cheap, since the first slopes show whether it would grow there.
    """
    idle, inert = (is_idle(model, share, box) for share in (_IDLE, INERT))
    walled = is_walled(end, box)
    only_inert = jnp.any(inert) & (dice.kind < _ONLY_INERT)
    idle, walled = jnp.where(only_inert, inert, idle), walled & ~only_inert
    opposite = box.lower + box.upper - end
    came_back = jnp.any(walled & (last.x == opposite))  # so it belongs there
    chance = jnp.where(jnp.any(walled) & ~came_back, _CROSSING, 0)
    chance = jnp.where(jnp.any(idle & ~walled), _REVIVING, chance)
    reviving = (dice.size < chance) & (2 * jnp.sum(idle, dtype=box.dtype) <= box.n)
    return reviving, jnp.where(idle, anywhere(dice, box), jnp.where(walled, opposite, end))


def is_walled(x: Array, box: Box, near: Array | float = 0.0) -> Array:
    """Mark the variables that are at a wall with another opposite it."""
    walled = box.continuous & (jnp.minimum(x - box.lower, box.upper - x) <= near)
    return (
        walled
        if box.stretch is None
        else walled & ~(box.stretch.open_below | box.stretch.open_above)
    )


def is_idle(model: Model, share: float, box: Box) -> Array:
    """Mark the variables of a fit whose curvature is below this share of the value."""
    return box.continuous & (model.curvatures[:, 0] < share * model.values[0])
