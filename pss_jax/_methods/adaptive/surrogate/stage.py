"""Trust-region steps on a quadratic model.

The model is fitted to the nearest points evaluated so far, so none of them is spent on a gradient
alone, and their errors average out. Its curvature gives the trust region its shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._backend.linalg import dot, spread_out
from ...._backend.pytree import pytree
from ...._backend.random import gaussian, unit
from ...._problem.evaluations import Evaluations
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...state import Findings, State
from ..box import Box
from ..evolution.gaussian import LEAST_DEVIATION
from ..finish import Finish
from ..stage import Proposal, Report, Stage
from .ellipsoid import Ellipsoid
from .quadratic import coefficients, fit, least_point
from .smoothing import Smoothing, blend

_RADIUS = 0.5  # of the first search; later ones have half of it
_SHRINKAGE = 0.7  # after no gain,
_NOISY_SHRINKAGE = 0.9  # which under any noise says little
_SHAPE_RATE = 0.16
_SLOW_RATE = 0.1  # of size and shape where all is noise, for as many points as coefficients
_POINTS, _NOISY_POINTS = 2, 6  # that a model is fitted to, for each of its coefficients
_DIAMETER, _NOISY_DIAMETER = 0.2, 2.0  # of a batch, at least, in radii
_SAME = 1e-3  # a distance in radii, at which a point counts as evaluated again
_MEMORY = 0.8  # the share of the last curvature that the next fit starts from
_HOPELESS = 10  # a search ends when behind the best by this many spreads of value,
_PATIENCE = 20  # or after this many generations without a gain


class Memory(NamedTuple):
    archive: Points  # an infinite value marks a free row
    region: Ellipsoid
    logarithmic: Array  # whether it sees the box through `Magnitudes`
    rows: Array  # the next candidates; the first is the model's least point
    lengths: Array  # their distances from the centre, in radii
    stalled: Array  # generations since it last improved
    searches: Array  # how many have begun
    noisy: Array  # whether the problem says so, or one point has given two values
    smoothing: Smoothing | None  # None unless the problem is declared noisy
    finish: Finish


@pytree
class Surrogate(Stage):
    """It needs whole batches, and has no use for constraints."""

    has_region = True

    def start(self, space: Space) -> Memory:
        points = _NOISY_POINTS if space.noisy else _POINTS
        size = points * max(coefficients(space.size), self.population)
        x, zero = jnp.zeros((size, space.size), space.dtype), jnp.zeros((), jnp.int32)
        archive, rows = Points(x, jnp.full(size, jnp.inf, float), None), x[: self.population]
        region, noisy = Ellipsoid.ball(_RADIUS, space), jnp.asarray(space.noisy)
        smoothing, finish = Smoothing.blank(space), Finish.blank(space)
        return Memory(
            archive, region, zero > 0, rows, rows[:, 0], zero, zero, noisy, smoothing, finish
        )

    def proposal(self, state: State, box: Box) -> Proposal:
        memory, rows = state.memory, self.population
        return Proposal(memory.rows, jnp.full((rows, 1), memory.logarithmic), jnp.ones(rows, bool))

    def centre(self, state: State, box: Box) -> Array:
        memory = state.memory
        centre = memory.rows[0] if memory.smoothing is None else memory.smoothing.centre
        return box.magnitudes.to_linear(centre[None], memory.logarithmic)[0]

    def _findings(self, state: State) -> Findings:
        return Findings(state.memory.finish.holds(state.best, Box.around(state.space)))

    def region(self, state: State) -> tuple[Array, Array]:
        """Give the box round the next candidates."""
        box, memory = Box.around(state.space), state.memory
        rows = box.snap(box.magnitudes.to_linear(memory.rows, memory.logarithmic))
        corners = jnp.min(rows, axis=0), jnp.max(rows, axis=0)
        return select(memory.searches > 0, corners, (box.lower, box.upper))

    def learn(
        self, state: State, box: Box, told: Evaluations, own: Array, bits: Array
    ) -> tuple[Memory, Report]:
        """Refit the model and step on it, or start again if there is no more to gain."""
        best, before, first = state.best, state.memory, state.memory.searches == 0
        batch = Points.of(told)
        z = gaussian(bits[: before.rows.size], box.dtype).reshape(before.rows.shape)
        z = spread_out(jnp.where(box.free[None], z, 0).at[0].set(0))
        viewed = jax.vmap(box.magnitudes.view, (0, None))(batch.x, before.logarithmic)
        # Any point tells the model something, and so does a best point from before the first batch.
        usable = batch._replace(x=viewed)
        earlier = first & (best.value < jnp.min(batch.value))
        usable = usable.put(-1, select(earlier, best, usable.take(-1)))
        memory = _stepped(before, usable, z, box)
        # The best point is evaluated once more, which shows any noise.
        again = first & best.informative & (state.generation >= 0)
        rows = memory.rows.at[-1].set(jnp.where(again, best.x, memory.rows[-1]))
        memory = memory._replace(rows=rows, searches=jnp.maximum(before.searches, 1))

        record, eps = jnp.min(memory.archive.value), float(jnp.finfo(box.dtype).eps)
        spread = jnp.min(jnp.where(batch.value > record, batch.value - record, jnp.inf))
        tiny = ~(jnp.linalg.norm(memory.region.axes) > eps)
        converged = (spread <= 10 * eps * abs(record)) | tiny
        small = jnp.linalg.norm(memory.region.axes) < 100 * eps**0.5
        settled = (converged | small) & (record == best.value)
        memory = memory._replace(
            finish=select(settled, Finish.at(best.x, record, 0), memory.finish)
        )
        hopeless = _HOPELESS * (jnp.max(batch.value) - record) < record - best.value
        stalled = (memory.stalled >= _PATIENCE) & ~memory.noisy
        fresh = self._successor(memory, best, z, unit(bits[-box.size - 1 :], box.dtype), box)
        memory = select(converged | hopeless | stalled, fresh, memory)
        # It waits while a race repeats points, or another stage has the batch.
        others = jnp.zeros((), bool) if told.asked is None else jnp.any(~told.asked)
        learning = jnp.all(own[1 : self.population]) | first | (others & (not box.noisy))
        memory, optimum = select(learning, memory, before), jnp.where(converged, record, jnp.inf)
        return memory, Report(jnp.where(learning, optimum, jnp.inf), memory.searches > 1)

    def _successor(self, memory: Memory, best: Points, z: Array, u: Array, box: Box) -> Memory:
        """Begin anywhere, or in the other view at the best point, from n + 1 uniform numbers."""
        suited = box.magnitudes.suit(best.x)
        logarithmic = suited & box.magnitudes.draw_view(suited, u[-1])
        anywhere, at_best = box.lower + u[:-1] * box.width, box.magnitudes.view(best.x, logarithmic)
        centre = jnp.where(logarithmic == memory.logarithmic, anywhere, at_best)
        return self.start(box)._replace(
            region=Ellipsoid.ball(_RADIUS / 2, box),
            logarithmic=logarithmic,
            rows=centre[None] + _RADIUS / 2 * z * box.width[None],
            searches=memory.searches + 1,
            noisy=memory.noisy,
            finish=memory.finish,
        )


def _stepped(memory: Memory, batch: Points, z: Array, box: Box) -> Memory:
    """Propose the model's least point, and points near it along the other rows of `z`."""
    memory, centre = _recentred(memory, batch, box)
    archive, region, smoothing = memory.archive, memory.region, memory.smoothing
    noise = None if smoothing is None else smoothing.share
    rises = archive.value - jnp.min(archive.value)
    if noise is not None:
        used = len(rises) * blend(_POINTS / _NOISY_POINTS, 1, noise)
        rises = jnp.where(lax.iota(box.dtype, len(rises)) < used, rises, jnp.inf)
    offsets = region.offsets(archive.x, centre, box)
    gradient, hessian = fit(offsets, rises, _MEMORY * region.curvatures, noise)

    downhill = -dot(gradient, region.inverse)
    pressing = jnp.where(downhill < 0, centre <= box.lower, centre >= box.upper)
    walls = jnp.where((pressing & box.free)[:, None], region.axes, 0)
    step, curvatures, directions = least_point(gradient, hessian, walls)
    # The others lie on the sphere that has the step as its diameter.
    diameter = jnp.maximum(jnp.linalg.norm(step), blend(_DIAMETER, _NOISY_DIAMETER, noise))
    steps = ((step[None] + diameter * z) / 2).at[0].set(step)
    rows = centre[None] + dot(steps, region.axes.T) * box.width[None]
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
        region=select(informed, reshaped, region),
        rows=rows,
        smoothing=smoothing,
        lengths=jnp.linalg.norm(steps, axis=1),
    )


def _recentred(memory: Memory, batch: Points, box: Box) -> tuple[Memory, Array]:
    """Move and resize the region after a batch, and keep the points nearest its new centre."""
    pool, old = memory.archive.join(batch), memory.archive.take(memory.archive.leader())
    leader, begun = pool.take(pool.leader()), old.value < jnp.inf
    improved = leader.value < old.value
    differs = jnp.isfinite(batch.value - old.value) & (batch.value != old.value)
    noisy = memory.noisy | jnp.any(differs & jnp.all(batch.x == old.x[None], axis=1))
    shrinkage = jnp.where(noisy, _NOISY_SHRINKAGE, _SHRINKAGE).astype(box.dtype)
    growth = jnp.clip(2 * memory.lengths[batch.leader()], shrinkage**3, 3)
    growth = jnp.where(improved, jnp.where(begun, growth, 1), shrinkage)

    centre, smoothing = leader.x, memory.smoothing
    if smoothing is not None:
        repeats = jnp.linalg.norm(memory.region.offsets(batch.x, old.x, box), axis=1) < _SAME
        smoothing = smoothing.measured(batch.value, repeats & begun, old.value)
        centre = jnp.where(begun, blend(centre, smoothing.centre, smoothing.share), centre)
        growth = jnp.exp(blend(jnp.log(growth), -_slow_rate(memory), smoothing.share))

    region = memory.region.stretched(growth)
    distances = jnp.linalg.norm(region.offsets(pool.x, centre, box), axis=1)
    distances = jnp.where(jnp.isfinite(pool.value), distances, jnp.inf)
    nearest = Points(pool.x, distances, None).order()[: len(memory.archive.value)]
    memory = memory._replace(
        archive=pool.take(nearest),
        region=region,
        noisy=noisy,
        smoothing=smoothing,
        stalled=jnp.where(improved, 0, memory.stalled + 1),
    )
    return memory, centre


def _slow_rate(memory: Memory) -> float:
    rows, size = memory.rows.shape
    return _SLOW_RATE * min(rows / coefficients(size), 1)
