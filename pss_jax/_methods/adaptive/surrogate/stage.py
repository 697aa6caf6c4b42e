"""Trust-region steps on a quadratic model (Conn, Scheinberg & Vicente 2009).

The model is fitted to the nearest points evaluated so far, so none of them is spent on a gradient
alone, and their errors average out. Its curvature gives the trust region its shape. It needs whole
batches, and has no use for constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import dot, finite, spread_out
from ...._problem.points import Points, select
from ...state import unevaluated
from ..box import Box
from ..evolution.gaussian import LEAST_DEVIATION
from ..stage import Lesson, normals, widening
from .ellipsoid import Ellipsoid
from .quadratic import coefficients, fit, least_point
from .smoothing import Smoothing, blend

_RADIUS = 0.5  # of the first search, in units; later ones have half of it
_SHRINKAGE = 0.7  # after no gain,
_NOISY_SHRINKAGE = 0.9  # which under noise says little
_SHAPE_RATE = 0.16
_SLOW_RATE = 0.1  # of size and shape where all is noise, for as many points as coefficients
_POINTS, _NOISY_POINTS = 2, 6  # that a model is fitted to, for each of its coefficients
_DIAMETER, _NOISY_DIAMETER = 0.2, 2.0  # of a batch, at least, in radii
_SAME = 1e-3  # a distance in radii, at which a point counts as evaluated again
_MEMORY = 0.8  # the share of the last curvature that the next fit starts from
_HOPELESS = 10  # a search ends when behind the best by this many spreads of value,
_PATIENCE = 20  # or after this many generations without a gain


class Surrogate(NamedTuple):
    archive: Points  # an infinite value marks a free row
    ellipsoid: Ellipsoid
    points: Array  # the next candidates; the first is the model's least point
    lengths: Array  # their distances from the centre, in radii
    stalled: Array  # generations since it last improved
    searches: Array  # how many have begun
    settled: Points  # the best point, when a search last shrank to nothing there
    noisy: Array  # whether the problem says so, or one point has given two values
    smoothing: Smoothing | None  # None without noise

    @classmethod
    def blank(cls, rows: int, box: Box) -> "Surrogate":
        size = (_NOISY_POINTS if box.noisy else _POINTS) * max(coefficients(box.size), rows)
        archive, zero = unevaluated(box, size), jnp.zeros((), jnp.int32)
        ball, points = Ellipsoid.ball(_RADIUS, box.units(archive.x[0], False)), archive.x[:rows]
        lengths = jnp.zeros(rows, box.dtype)
        return cls(
            archive,
            ball,
            points,
            lengths,
            zero,
            zero,
            unevaluated(box),
            jnp.asarray(box.noisy),
            Smoothing.blank(box),
        )

    @property
    def centre(self) -> Array:
        return self.points[0] if self.smoothing is None else self.smoothing.centre

    def region(self, box: Box) -> tuple[Array, Array]:
        """Give the box round the next candidates."""
        rows = box.snap(self.points)
        corners = jnp.min(rows, axis=0), jnp.max(rows, axis=0)
        return select(self.searches > 0, corners, (box.lower, box.upper))

    def is_locally_optimal(self, best: Points, box: Box) -> Array:
        return self.settled.informative & ~box.has_advanced(best, self.settled)

    def carried(self, old: "Surrogate", x: Array, z: Array, box: Box) -> "Surrogate":
        region, z = old.ellipsoid, _directions(z)
        region = region.stretched(widening(jnp.linalg.norm(region.axes), box))
        return self._replace(
            ellipsoid=region,
            points=x[None] + dot(z, region.axes.T) * region.units[None],
            searches=self.searches + 1,
        )

    def after(self, lesson: Lesson, own: Array) -> tuple["Surrogate", Array]:
        """Refit the model and step on it, or start again if there is no more to gain."""
        box, best, batch, first = lesson.box, lesson.best, Points.of(lesson.batch), lesson.first
        z = _directions(normals(lesson, len(own)))
        # Any point tells the model something, and so does a best point from before the first batch.
        earlier = first & (best.value < jnp.min(batch.value))
        learnt = _stepped(
            self, select(earlier & (jnp.arange(len(batch.x)) == 0), best.take(None), batch), z, box
        )
        # The best point is evaluated once more, which shows any noise that was not declared.
        again = first & best.informative & (lesson.generation >= 0)
        points = select(again & (jnp.arange(len(z)) == len(z) - 1), best.x[None], learnt.points)

        record, eps = jnp.min(learnt.archive.value), float(jnp.finfo(box.dtype).eps)
        rises, size = batch.value - finite(record), jnp.linalg.norm(learnt.ellipsoid.axes)
        spread = jnp.min(jnp.where(rises > 0, rises, jnp.inf))
        converged = (spread <= 10 * eps * abs(record)) | ~(size > eps)
        settled = (converged | (size < 100 * eps**0.5)) & (record == best.value)
        learnt = learnt._replace(
            points=points,
            searches=jnp.maximum(self.searches, 1),
            settled=select(settled, best, self.settled),
        )
        hopeless = _HOPELESS * jnp.max(rises) < finite(record) - best.value
        stalled = (learnt.stalled >= _PATIENCE) & ~learnt.noisy
        learnt = select(converged | hopeless | stalled, learnt._successor(z, lesson), learnt)
        # It waits while points are repeated to average them, or another stage has the batch.
        learning = jnp.all(own[1:]) | first
        if lesson.batch.asked is not None and not box.noisy:
            learning |= ~jnp.all(lesson.batch.asked)
        return select(learning, learnt, self), jnp.where(learning & converged, record, jnp.inf)

    def _successor(self, z: Array, lesson: Lesson) -> "Surrogate":
        """Begin anywhere, or at the best point in units of its own size if that is new."""
        box, by_magnitude = lesson.box, lesson.by_magnitude[-1]
        local = box.units(lesson.best.x, True)
        at_best = by_magnitude & jnp.any(local < self.ellipsoid.units / 10)
        centre = jnp.where(at_best, lesson.best.x, lesson.anywhere[-1])
        units = box.units(centre, by_magnitude)
        return self._replace(
            archive=self.archive._replace(value=jnp.full_like(self.archive.value, jnp.inf)),
            ellipsoid=Ellipsoid.ball(_RADIUS / 2, units),
            points=centre[None] + _RADIUS / 2 * z * units[None],
            stalled=jnp.zeros_like(self.stalled),
            searches=self.searches + 1,
            smoothing=Smoothing.blank(box),
        )


def _directions(z: Array) -> Array:
    """Turn normal draws into unit vectors, but for the first, which is 0."""
    return spread_out(jnp.where(np.arange(len(z))[:, None] > 0, z, 0))


def _stepped(memory: Surrogate, batch: Points, z: Array, box: Box) -> Surrogate:
    """Propose the model's least point, and points near it along the other rows of `z`."""
    memory, centre, offsets = _recentred(memory, batch, box)
    archive, region, smoothing = memory.archive, memory.ellipsoid, memory.smoothing
    noise = None if smoothing is None else smoothing.share
    rises = archive.value - finite(jnp.min(archive.value))
    if noise is not None:
        used = len(rises) * blend(_POINTS / _NOISY_POINTS, 1, noise)
        rises = jnp.where(lax.iota(box.dtype, len(rises)) < used, rises, jnp.inf)
    gradient, hessian = fit(offsets, rises, _MEMORY * region.curvatures, noise)

    downhill = -dot(gradient, region.inverse)
    pressing = jnp.where(downhill < 0, centre <= box.lower, centre >= box.upper)
    walls = jnp.where((pressing & box.free)[:, None], region.axes, 0)
    step, curvatures, directions = least_point(gradient, hessian, walls)
    # The others lie on the sphere that has the step as its diameter.
    diameter = jnp.maximum(jnp.linalg.norm(step), blend(_DIAMETER, _NOISY_DIAMETER, noise))
    steps = jnp.where(
        (jnp.arange(len(z)) == 0)[:, None], step[None], (step[None] + diameter * z) / 2
    )
    rows = centre[None] + dot(steps, region.axes.T) * region.units[None]
    if box.step is not None:
        rows += LEAST_DEVIATION * z * box.reach(centre)[None] * jnp.sqrt(box.n)
    if smoothing is not None:
        smoothing = smoothing.stepped(centre, jnp.clip(rows[0], box.lower, box.upper))
        # A stall may be the leader's luck, so every other one measures the noise there.
        again = (memory.stalled > 0) & (memory.stalled % 2 == 0)
        rows = rows.at[-1].set(jnp.where(again, archive.x[archive.leader()], rows[-1]))

    rate = blend(_SHAPE_RATE, _slow_rate(memory), noise)
    reshaped = region.reshaped(curvatures, directions, jnp.linalg.norm(gradient), rate, box)
    informed = jnp.sum(archive.value < jnp.inf, dtype=box.dtype) > 2 * box.n
    return memory._replace(
        ellipsoid=select(informed, reshaped, region),
        points=rows,
        smoothing=smoothing,
        lengths=jnp.linalg.norm(steps, axis=1),
    )


def _recentred(memory: Surrogate, batch: Points, box: Box) -> tuple[Surrogate, Array, Array]:
    """Move and resize the region after a batch, and keep the points nearest its new centre.

    Also give that centre, and their offsets from it.
    """
    pool, record = memory.archive.join(batch), jnp.min(memory.archive.value)
    row, begun = pool.leader(), record < jnp.inf
    centre, improved = pool.x[row], pool.value[row] < record
    old = memory.archive.x[memory.archive.leader()]
    differs = begun & jnp.isfinite(batch.value) & (batch.value != record)
    noisy = memory.noisy | jnp.any(differs & jnp.all(batch.x == old[None], axis=1))
    shrinkage = jnp.where(noisy, _NOISY_SHRINKAGE, _SHRINKAGE).astype(box.dtype)
    length = memory.lengths.at[row - len(memory.archive.x)].get(mode="clip")
    growth = jnp.clip(2 * length, shrinkage**3, 3)
    growth = jnp.where(improved, jnp.where(begun, growth, 1), shrinkage)

    if (smoothing := memory.smoothing) is not None:
        repeats = jnp.linalg.norm(memory.ellipsoid.offsets(batch.x, old), axis=1) < _SAME
        smoothing = smoothing.measured(batch.value, repeats & begun, record)
        centre = jnp.where(begun, blend(centre, smoothing.centre, smoothing.share), centre)
        growth = jnp.exp(blend(jnp.log(growth), -_slow_rate(memory), smoothing.share))

    region = memory.ellipsoid.stretched(growth)
    offsets = region.offsets(pool.x, centre)
    distances = jnp.where(jnp.isfinite(pool.value), jnp.sum(offsets**2, axis=1), jnp.inf)
    nearest = Points(pool.x, distances, None).order()[: len(memory.archive.value)]
    memory = memory._replace(
        archive=pool.take(nearest),
        ellipsoid=region,
        noisy=noisy,
        smoothing=smoothing,
        stalled=jnp.where(improved, 0, memory.stalled + 1),
    )
    return memory, centre, offsets[nearest]


def _slow_rate(memory: Surrogate) -> float:
    rows, size = memory.points.shape
    return _SLOW_RATE * min(rows / coefficients(size), 1)
