"""An evolution strategy that adapts the prominent region, with restarts as in BIPOP-CMA-ES.

The first search is wide, and as slow as the budget allows. A later one is either quick and
anywhere, or slow and at the best point (Hansen 2009). It learns only from the order of the values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, dot, finite
from ...._backend.transforms import when
from ...._problem.points import Points, select
from ...state import unevaluated
from ...told import constraint_table
from ..box import Box
from ..stage import Lesson, coins, normals, widening
from .gaussian import LARGEST_SIZE, Gaussian, Sample, mass, weights
from .lagrangian import Lagrangian

_CONVERGING = 450  # evaluations for each variable, which a search needs at full speed
_PARENTS = 0.95  # times the root of those that are left beyond them
_PARENTS_FOR_SIZE = 166  # times the root of its size: a small region has few ripples left in it
_VARIABLES_FOR_PARENT = 25  # at most, however short the budget
_LONGEST_DRAW = 3  # in units, so that with many variables each moves less
_HOPELESS = 10  # a search ends when behind the best by this many spreads of value,
_PATIENCE = 20, 1.5  # or after so many steps without a gain, and so many more for each variable
_SETTLED = 1e-3  # a size at which it lies in one basin, and noise has left nothing to average
_EARLIER = 8  # the best earlier points from which the first search begins, for each variable


class Search(NamedTuple):
    """From one restart to the next."""

    gaussian: Gaussian
    lagrangian: Lagrangian | None
    parents: Array  # over how many of the better draws the mean averages
    record: Points  # its own best, without x
    stalled: Array  # whole steps since its record fell
    independent: Array  # whether it began far from the best point, or wide enough to forget it
    slowing: Array | None  # under noise, a factor on `parents`

    @classmethod
    def of(cls, gaussian: Gaussian, parents: Array, independent: Array, box: Box) -> "Search":
        lagrangian = None if box.limits is None else Lagrangian.blank(box.limits)
        nothing, zero = unevaluated(box).without_x(), jnp.zeros_like(parents)
        slowing = zero + 2 if box.noisy else None
        return cls(gaussian, lagrangian, parents, nothing, zero, independent, slowing)


class Evolution(NamedTuple):
    search: Search
    sample: Sample  # the next draws
    searches: Array  # how many have begun
    polished: Array  # the best value, when a search last ended right at the best point

    @classmethod
    def blank(cls, rows: int, box: Box) -> "Evolution":
        cloud = Gaussian.around(box.centre, box.units(box.centre, False), LARGEST_SIZE, box)
        search = Search.of(cloud, jnp.ones((), box.dtype), jnp.zeros((), bool), box)
        z = jnp.zeros((max(rows - 1, 1), box.size), box.dtype)
        sample = Sample(z, z, jnp.ones(len(z), bool))
        return cls(search, sample, jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, float))

    @property
    def points(self) -> Array:
        return self.sample.x

    @property
    def centre(self) -> Array:
        return self.search.gaussian.mean

    def region(self, box: Box) -> tuple[Array, Array]:
        """Give the box that reaches two standard deviations from the mean."""
        cloud = self.search.gaussian
        reach = 2 * jnp.sqrt(cloud.variances) * cloud.lengths(box)
        return jnp.maximum(cloud.mean - reach, box.lower), jnp.minimum(
            cloud.mean + reach, box.upper
        )

    def is_locally_optimal(self, best: Points, box: Box) -> Array:
        return jnp.zeros((), bool)

    def carried(self, old: "Evolution", x: Array, z: Array, box: Box) -> "Evolution":
        cloud = old.search.gaussian
        factor = cloud.factor * widening(cloud.size(box) / box.per_root, box)
        cloud = Gaussian(x, cloud.units, factor, jnp.zeros_like(x))
        search = Search.of(cloud, old.search.parents, jnp.zeros((), bool), box)
        sample = cloud.sample(z[: len(self.points)], box)
        return Evolution(search, sample, self.searches + 1, self.polished)

    def after(self, lesson: Lesson, own: Array) -> tuple["Evolution", Array]:
        box, best, size = lesson.box, lesson.best, self.search.gaussian.size(lesson.box)
        rows = slice(1, 1 + len(self.points)) if len(own) > 1 else slice(1)
        own, batch, drawn = own[rows], lesson.batch.take(rows), self.sample
        if batch.asked is not None:  # points that nobody asked for count as draws
            others = ~batch.asked & (batch.value < jnp.inf)
            injected = when(
                jnp.any(others), lambda _: self.search.gaussian.injected(batch.x, box), drawn
            )
            own, drawn = own | others, select(others, injected, drawn)
        learns = 2 * jnp.sum(own, dtype=jnp.int32) >= len(own)
        search, spent = _adapted(self.search, drawn, size, own, lesson._replace(batch=batch))
        # What one search has polished, the next need only come back to.
        cloud = self.search.gaussian
        arrived = jnp.all(abs(best.x - cloud.mean) < _SETTLED * cloud.units) & (size < _SETTLED)
        returned = arrived & (best.value == self.polished)
        ended = learns & jnp.any(jnp.stack([spent, returned]))
        optimum = jnp.where(returned, best.feasible_value, search.record.feasible_value)
        optimum = jnp.where(ended & search.independent, optimum, jnp.inf)

        restarts = ended | lesson.first
        search = select(
            restarts, _successor(self.search, size, lesson), select(learns, search, self.search)
        )
        z = normals(lesson, len(self.points))
        sample = search.gaussian.sample(z, box)
        sample = select(jnp.any(own) | restarts, sample, self.sample)
        polished = jnp.where(ended & arrived, best.value, self.polished)
        return Evolution(
            search, sample, self.searches + restarts.astype(jnp.int32), polished
        ), optimum


def _adapted(
    search: Search, sample: Sample, size: Array, own: Array, lesson: Lesson
) -> tuple[Search, Array]:
    """Learn from a batch. Also say whether there is no use in going on."""
    box, batch, count = lesson.box, lesson.batch, len(own)
    drawn = levels = select(own, Points.of(batch).without_x(), unevaluated(box).without_x())
    parents = jnp.minimum(search.parents, _PARENTS_FOR_SIZE * jnp.sqrt(size))
    parents = parents if search.slowing is None else parents * search.slowing
    stride, lagrangian = mass(count) / jnp.maximum(parents, 0.5), search.lagrangian
    if lagrangian is not None:
        constraints, rate = constraint_table(batch, box), jnp.minimum(stride, 1)
        assert constraints is not None and box.limits is not None and drawn.violation is not None
        lagrangian, values = lagrangian.ranking(drawn.value, constraints, rate, box.limits)
        # Where the objective fails, the constraints still show the way out.
        levels = Points(drawn.x, values, jnp.where(values < jnp.inf, 0, drawn.violation))
    ranks = levels.ranks()
    ranked = jnp.where(own, jnp.asarray(weights(count), box.dtype)[ranks], 0)

    leader = drawn._replace(value=jnp.min(drawn.value))
    if box.constrained:
        leader = drawn.take(drawn.leader())
    improved = leader.beats(search.record)
    search = search._replace(
        gaussian=search.gaussian.learnt(sample, ranked, stride, size, box),
        lagrangian=lagrangian,
        record=select(improved, leader, search.record),
        stalled=jnp.where(improved, 0, search.stalled + jnp.minimum(stride, 1)),
    )
    patience = _PATIENCE[0] + _PATIENCE[1] * box.n
    spent = _is_spent(search, levels, ranks, lesson.best, size) | (search.stalled > patience)
    if search.slowing is None:
        return search, spent
    # Under noise the best values are lucky ones, and a stall calls for more averaging.
    stalls = (search.stalled > patience / 3) & (size > _SETTLED)
    slower = search._replace(slowing=2 * search.slowing, stalled=0 * search.stalled)
    return select(stalls, slower, search), spent & ~((size > _SETTLED) & search.record.informative)


def _is_spent(search: Search, levels: Points, ranks: Array, best: Points, size: Array) -> Array:
    """Say whether its values have become level, or are too far behind to catch up."""
    top = jnp.min(levels.value)
    middle = jnp.max(jnp.where(ranks <= len(ranks) // 2, levels.value, -jnp.inf))
    spread, eps = middle - finite(top), jnp.finfo(size.dtype).eps
    flat = (spread <= 4 * jnp.finfo(top.dtype).eps * abs(finite(top))) | (size < eps / 100)
    blind = ~search.record.informative
    behind = (finite(top) - _HOPELESS * spread > best.feasible_value) & best.beats(search.record)
    return ((flat | blind) & (search.stalled > 2)) | behind


def _successor(last: Search, last_size: Array, lesson: Lesson) -> Search:
    box, best, first = lesson.box, lesson.best, lesson.first
    kind, width = coins(lesson.bits[0], box)[:2]
    by_magnitude = lesson.by_magnitude[-1] & ~first
    far = ((kind < 0.5) | ~best.informative) & ~first
    # The best of a first, random batch says less than the box does.
    mean = jnp.where(far, lesson.anywhere[-1], jnp.where(first & lesson.cold, box.centre, best.x))
    units = box.units(mean, by_magnitude)
    widest = jnp.minimum(LARGEST_SIZE, _LONGEST_DRAW * box.per_root)
    size = widest * jnp.where(first, 1, 10**-width)
    if lesson.batch.asked is not None:
        informed = first & ~jnp.any(lesson.batch.asked) & best.informative
        mean, size = select(informed, _among(lesson, units, size), (mean, size))

    spare = jnp.maximum(lesson.left * box.per_root**2 - _CONVERGING, 0)
    # Under noise a search slows down by itself, once it stalls.
    fewest = 1 if box.noisy else jnp.maximum(box.n / _VARIABLES_FOR_PARENT, 1)
    parents = jnp.where(far, 1, jnp.maximum(_PARENTS * jnp.sqrt(spare), fewest))
    cloud = Gaussian.around(mean, units, size, box)
    # A shape takes long to learn, and neighbouring basins tend to share it. The widest restarts
    # are round, since they are to give a second opinion.
    independent = far | (size > widest / 2)
    scaling = divide(size, last_size)
    kept = ~independent & ~first & (scaling > 0) & jnp.all(units == last.gaussian.units)
    cloud = cloud._replace(factor=jnp.where(kept, scaling * last.gaussian.factor, cloud.factor))
    return Search.of(cloud, parents, independent, box)


def _among(lesson: Lesson, units: Array, widest: Array) -> tuple[Array, Array]:
    """Give the mean and the spread of the better points of a first batch that nobody asked for."""
    box, earlier = lesson.box, Points.of(lesson.batch)
    count = min(len(earlier.x), _EARLIER * box.size)
    better = jnp.asarray(weights(count).clip(min=0), box.dtype)
    shares = better.at[earlier.ranks()].get(mode="fill", fill_value=0)
    mean = dot(shares, earlier.x)
    variance = jnp.sum(dot(shares, ((earlier.x - mean[None]) / units[None]) ** 2)) / box.n
    return mean, jnp.minimum(jnp.sqrt(variance), widest)
