"""The list of distinct local optima, and where to look for more.

Two ends with different values are two optima. Two with the same value may lie in one flat valley,
and that may be curved. So a lane *walks* from the new end toward the nearest such optimum: it
descends from a point between them, again and again. They share a valley if it comes upon a stretch
with no hill (the hill-valley test; Ursem), or keeps getting nearer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._backend.linalg import finite
from ...._problem.points import select
from ...state import Optima
from ..box import Box
from .lane import End
from .starts import Dice, Start, Surroundings, anywhere, drawn

_STRIDE = 0.4  # of the way; not half, where symmetry may put a third optimum or a saddle
_LEAST_MOVE, _LEAST_LEFT = 0.01, 0.2  # shares of the distance, for a stride along a valley
_MOST_STRIDES, _MOST_TARGETS = 12, 4
_EQUAL = 1e-3  # of a descent's fall: values this close may be one
_BESIDE = 0.01  # in units: how far from an isolated optimum a descent may end
_STEERED = 0.7  # the share of starts that are not hops
_SHORTEST = 1 / 30  # of the usual units, for such a start
_PLACES = 8  # of which it takes the least repelled


class Walk(NamedTuple):
    active: Array
    x: Array  # the end that is in question
    value: Array
    tolerance: Array  # within which another value may be the same
    flat: Array  # whether there is a sign that it lies in a flat valley
    reach: Array  # of its valley, at most
    nearest: Array  # the distance of its first target
    targets: Array  # how many it has tried
    target: Array
    target_value: Array
    here: Array
    here_value: Array
    strides: Array

    @classmethod
    def blank(cls, box: Box) -> "Walk":
        x, value, no, zero = box.lower, jnp.zeros((), float), jnp.zeros((), bool), jnp.int32(0)
        return cls(no, x, value, value, no, x[0], x[0], zero, x, value, x, value, zero)

    def start(self, around: Surroundings, box: Box) -> Start:
        """Descend in units of the way that is left, so as not to leap over a hill."""
        units = around.units(self.x, False, box)
        share = jnp.minimum(_distance(self.here, self.target, units, box), 1)
        x = self.here + _STRIDE * (self.target - self.here)
        return Start.at(x, jnp.where(box.continuous, share * units, units), box).holding(box)


def blank(count: int, box: Box) -> Optima:
    x = jnp.broadcast_to(box.lower, (count, box.size))
    return Optima(x, jnp.full(count, jnp.inf, float), jnp.zeros(count, jnp.int32))


def after(
    optima: Optima, walks: Walk, ends: End, around: Surroundings, box: Box
) -> tuple[Optima, Walk]:
    """Take in each lane's end, one after another, since two may have found the same optimum."""
    # A descent that began at its end knows nothing of the values' scale, but the others do.
    own = jnp.maximum(walks.tolerance, _EQUAL * finite(ends.fall).astype(float))
    walks, usual = (
        walks._replace(tolerance=jnp.where(walks.active, walks.tolerance, own)),
        own.max(),
    )

    def take_in(optima: Optima, lane: tuple[Walk, End]) -> tuple[Optima, Walk]:
        walk, end = lane
        units = around.units(jnp.where(walk.active, walk.x, end.finish.x), False, box)
        strode, arrived, blocked = _after_stride(walk, end, units, box)
        new = end.over & ~walk.active & end.finished & (end.telling | end.at_best)
        gaps = _distance(walks.x, end.finish.x, units, box)
        new &= ~jnp.any(walks.active & (gaps < _BESIDE / 100))  # another lane is seeing to it
        walk = select(new, _from(end, usual, box), select(end.over & walk.active, strode, walk))
        return _placed(optima, walk, new, arrived, blocked, units, box)

    return lax.scan(take_in, optima, (walks, ends))


def steered(dice: Dice, optima: Optima, around: Surroundings, box: Box) -> Start:
    """Hop from a listed optimum, or of several points anywhere take the least repelled.

    An optimum repels in proportion to its hits. Short first steps keep a descent in a small basin.
    """
    no, listed = jnp.zeros((), bool), optima.fun < jnp.inf
    dice = dice._replace(nearness=jnp.ones_like(dice.nearness))
    places = jnp.stack([(dice.place + k * dice.chance) % 1 for k in range(_PLACES)])
    points = jax.vmap(lambda place: anywhere(dice._replace(place=place), around, no, box))(places)
    per_unit = box.in_units(around.units(around.best.x, False, box)).per_unit
    gaps = jnp.linalg.norm((points[:, None] - optima.x[None]) * per_unit[None, None], axis=2)
    gaps = jnp.where(listed[None], gaps, jnp.inf)
    repulsion = optima.hits[jnp.argmin(gaps, axis=1)].astype(box.dtype) / jnp.min(gaps, axis=1)
    x = points[jnp.argmin(repulsion)]
    far = Start.at(x, around.units(x, False, box), box)._replace(independent=~no)

    chosen = (dice.first * jnp.sum(listed, dtype=box.dtype)).astype(jnp.int32)
    centre = around.best._replace(x=jnp.where(listed[0], optima.x[chosen], around.best.x))
    near = drawn(
        dice._replace(independence=jnp.ones((), box.dtype)), around._replace(best=centre), box
    )
    start = select(dice.independence < _STEERED, far, near)
    return start._replace(
        units=jnp.where(box.continuous, _SHORTEST**dice.probing * start.units, start.units)
    )


def _from(end: End, usual: Array, box: Box) -> Walk:
    x, value, tolerance = end.finish
    tolerance += _EQUAL * abs(end.fall).astype(float) + jnp.finfo(box.dtype).eps ** 0.4 * abs(value)
    tolerance = jnp.maximum(tolerance, usual / 10)
    reach = jnp.where(end.isolated, _BESIDE, jnp.inf).astype(box.dtype)
    known = {"tolerance": tolerance, "flat": end.flat, "reach": reach}
    return Walk.blank(box)._replace(x=x, value=value, target=x, **known)


def _after_stride(walk: Walk, end: End, units: Array, box: Box) -> tuple[Walk, Array, Array]:
    """Also say whether the walk has reached its target's valley, and whether it never will."""
    (x, value, slight), between = end.finish, end.finish.value + end.fall.astype(float)
    values = jnp.stack([walk.here_value, walk.target_value])
    no_hill = (between <= values.max() + slight) & (between >= values.min() - walk.tolerance)
    before, left = (_distance(point, walk.target, units, box) for point in (walk.here, x))
    level = end.finished & (abs(value - walk.target_value) <= walk.tolerance)
    moved = level & (_distance(x, walk.here, units, box) > _LEAST_MOVE * before)
    nearer = moved & (_LEAST_LEFT * before < left) & (left < before)
    arrived = no_hill | (nearer & (walk.strides >= _MOST_STRIDES))
    walked = walk._replace(here=x, here_value=value, strides=walk.strides + 1)
    back = end.over & walk.active
    walked = walked._replace(active=nearer & ~arrived, flat=walk.flat | nearer)
    return walked, back & arrived, back & ~nearer & ~arrived


def _placed(
    optima: Optima, walk: Walk, new: Array, arrived: Array, blocked: Array, units: Array, box: Box
) -> tuple[Optima, Walk]:
    """Count a walk's end as a hit of a listed optimum, walk toward one, or list it."""
    equal = abs(optima.fun - walk.value) <= walk.tolerance
    distances = _distance(optima.x, walk.x, units, box)
    distances = jnp.where(optima.hits > 0, distances, jnp.inf)
    # In a box that is far too wide, the point's own size says more about what is near.
    size = jnp.minimum(100 * _distance(walk.x, jnp.where(box.continuous, 0, walk.x), units, box), 1)
    known = jnp.min(distances) <= min(jnp.finfo(box.dtype).eps ** (1 / 3), 1e-3) * size
    distances = jnp.where((equal & (distances <= walk.reach)) | known, distances, jnp.inf)
    # Another lane may have listed a nearer one since.
    new |= blocked & (jnp.min(distances) < 0.99 * walk.nearest)
    tried = jnp.where(new, -1, _distance(walk.target, walk.x, units, box))
    untried = jnp.where(distances > tried * (1 + 1e-3), distances, jnp.inf)
    trying = (new | (blocked & walk.flat & (walk.targets < _MOST_TARGETS))) & ~known
    trying &= jnp.min(untried) < jnp.inf

    hit = arrived | ((new | blocked) & known)
    gaps = _distance(optima.x, walk.target, units, box)
    row = jnp.argmin(jnp.where(arrived, jnp.where(equal, gaps, jnp.inf), distances))
    rows = jnp.arange(len(equal), dtype=row.dtype)
    listing = (new | blocked) & ~trying & ~known & (rows == len(rows) - 1)
    replaced = (listing | (hit & (rows == row))) & (walk.value < optima.fun)
    x, fun = select(replaced, (walk.x[None], walk.value), optima[:2])
    hits = jnp.where(listing & replaced, 1, optima.hits + (hit & (rows == row)).astype(jnp.int32))
    order = jnp.argsort(fun, stable=True)

    target = jnp.argmin(untried)
    begun = walk._replace(
        active=trying,
        nearest=jnp.min(distances),
        targets=walk.targets + 1,
        target=optima.x[target],
        target_value=optima.fun[target],
        here=walk.x,
        here_value=walk.value,
        strides=0 * walk.strides,
    )
    return Optima(x[order], fun[order], hits[order]), select(trying, begun, walk)


def _distance(a: Array, b: Array, units: Array, box: Box) -> Array:
    """Measure from a point or from rows. Those that differ in a stepped variable are never near."""
    if a.ndim > 1:
        return jax.vmap(_distance, (0, None, None, None))(a, b, units, box)
    distance = jnp.linalg.norm(jnp.where(box.continuous, (a - b) / units, 0))
    return jnp.where(jnp.any(box.free & ~box.continuous & (a != b)), jnp.inf, distance)
