"""Slopes by finite differences, whose points may take several generations to evaluate.

In order, they are the centre and a neighbour for each variable that can move. A central stencil
adds a second neighbour for each, which gives its curvature. A probed one also measures the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, finite, rows_at
from ..box import Box
from .model import Model, fits_residuals
from .precision import PROBES, noise_level, probe_lengths
from .scales import Effects

_LEAST_ULPS = 16  # between neighbours
FORWARD, CENTRAL, PROBED = np.arange(3, dtype=np.int32)


class Trial(NamedTuple):
    """Where to evaluate next."""

    x: Array
    spacing: Array  # in units
    kind: Array  # of the stencil


class Told(NamedTuple):
    """A lane's rows of a batch."""

    values: Array  # the objective's and then each constraint's
    residuals: Array | None
    slopes: Array | None


class Stencil(NamedTuple):
    centre: Array
    first: Array  # from there to each variable's first neighbour; 0 if it does not move
    second: Array
    kind: Array
    done: Array  # how many of the points have been evaluated, up to the first that has not
    table: Array  # their values, a row for each; NaN until then
    residuals: Array | None  # likewise, as far as they are needed

    @classmethod
    def blank(cls, functions: int, box: Box) -> "Stencil":
        """Make one that is complete, and has found nothing."""
        table = jnp.full((1 + 2 * box.size + PROBES, functions), jnp.inf, box.dtype)
        zero, residuals = jnp.zeros_like(box.lower), None
        if fits_residuals(box):  # whose second neighbours serve only to measure the units
            residuals = jnp.zeros((1 + (1 + box.started) * box.size, box.residuals), box.dtype)
        done = jnp.int32(len(table))
        return cls(box.lower, zero, zero, jnp.int32(FORWARD), done, table, residuals)

    @property
    def values(self) -> Array:
        return self.table[0]

    @property
    def moving(self) -> Array:
        return self.first != 0

    def moved(self, trial: Trial, held: Any, box: Box) -> "Stencil":
        """Put the neighbours on both sides of the trial point, or at a wall both on one side."""
        x, eps = trial.x, jnp.finfo(box.dtype).eps
        least = jnp.maximum(_LEAST_ULPS * eps * abs(x), 1e-6 * eps**0.75 * box.units)
        length = jnp.minimum(jnp.maximum(trial.spacing * box.units, least), box.width / 4)
        if box.step is not None:
            cell = box.encode(box.decode(x) + box.step) - x
            length = jnp.where(box.step > 0, jnp.where(held | box.unordered, 0, cell), length)
        first = jnp.where(x + length <= box.upper, length, -length)
        second = jnp.where((x - first >= box.lower) & (x - first <= box.upper), -first, 2 * first)
        first, second = (box.snap(x + offset) - x for offset in (first, second))
        unknown = jnp.full_like(self.table, jnp.nan)
        return Stencil(x, first, second, trial.kind, 0 * self.done, unknown, self.residuals)

    def _numbers(self, box: Box) -> Array:
        """Count the variables that move, from 1."""
        return box.numbers if box.step is None else jnp.cumsum(self.moving, dtype=jnp.int32)

    def left(self, box: Box) -> Array:
        """Say how many points are yet to be evaluated."""
        count = self._numbers(box)[-1]
        second = jnp.where(self.kind == PROBED, count + PROBES, self.kind * count)
        return 1 + count + second - self.done

    def wanted(self, rows: int, box: Box) -> Array:
        """Mark those of the next points that are yet to be evaluated."""
        row = lax.iota(jnp.int32, rows)
        return (row < self.left(box)) & jnp.isnan(rows_at(self.table[:, 0], self.done + row))

    def points(self, rows: int, box: Box) -> Array:
        """Give the next points."""
        numbers = self._numbers(box)
        count, place = numbers[-1], (self.done + lax.iota(jnp.int32, rows))[:, None]
        offset = jnp.where(place == count + numbers[None], self.second[None], 0)
        offset = jnp.where(place == numbers[None], self.first[None], offset)
        lengths = rows_at(jnp.asarray(probe_lengths(box.dtype)), place - 2 * count - 1)
        probe = lengths * self._probe_direction(box)[None]
        return self.centre[None] + jnp.where(place > 2 * count, probe, offset)

    def _probe_direction(self, box: Box) -> Array:
        """Point into the box, with unequal parts so that no sum of variables stays the same."""
        parts = (0.5 + np.arange(box.size) * np.sqrt(0.5) % 0.5).astype(box.dtype)
        lengths = jnp.where(box.continuous, jnp.minimum(parts * box.units, box.width), 0)
        return jnp.where(self.centre < box.lower + box.width / 2, lengths, -lengths)

    def filled(self, told: Told, arrived: Array) -> "Stencil":
        """Take in the values of those of the next points that have `arrived`."""

        def continued(table: Array, rows: Array) -> Array:
            row = lax.iota(jnp.int32, len(table)) - self.done
            new = (row >= 0) & (row < len(rows)) & rows_at(arrived, row)
            return jnp.where(new[:, None], rows_at(rows, row), table)

        table, residuals = jax.tree.map(continued, (self.table, self.residuals), told[:2])
        places = lax.iota(jnp.int32, len(table))
        done = jnp.min(jnp.where(jnp.isnan(table[:, 0]), places, len(table)))
        return self._replace(done=done, table=table, residuals=residuals)

    def model(self, last: Model, box: Box) -> Model:
        """Fit a parabola along each variable. A forward stencil takes the `last` curvatures."""
        central, near = self.kind != FORWARD, (self.first * box.per_unit)[:, None]
        first, second, curvatures = self._differences(self.table, box)
        curvatures = jnp.where(central, finite(curvatures), last.curvatures)
        # Where the first neighbour fails, the second may not.
        slopes = jnp.where(central & ~jnp.isfinite(first), second, first - curvatures * near / 2)
        # Rounding shrinks with the value. Other noise does not, and the next probes will say so.
        shrunk = last.noise * jnp.fmin(abs(self.values / last.values), 1)
        noise = jnp.where(self.kind == PROBED, self._noise(box), shrunk)
        model = Model(self.values, finite(slopes), curvatures, noise)
        if self.residuals is None or last.precision is None:
            return model
        residuals = self.residuals[0]
        jacobian = finite((rows_at(self.residuals, self._numbers(box)) - residuals[None]) / near)
        model = model.of_squares(jacobian, residuals, last, self.centre, box)
        # Fits are many and short, so each inherits the noise, as a share of the residuals' slopes.
        size = jnp.sqrt(jnp.sum(model.curvatures[:, 0]) / 2 + self.values[0])
        measured = finite(_residuals_noise(noise[0], self.values[0]) / size)
        measured = jnp.maximum(measured, jnp.finfo(box.dtype).eps / 100)
        precision = jnp.where(self.kind == PROBED, measured, last.precision)
        error = precision * size
        noise = noise.at[0].set(error * (error + 2 * jnp.sqrt(self.values[0])))
        return model._replace(noise=noise, precision=precision)

    def effects(self, box: Box) -> Effects:
        """Say how strongly each variable acts on each function. The stencil must be probed."""
        near, noise = (self.first * box.per_unit)[:, None], self._noise(box)

        def derivatives(table: Array) -> tuple[Array, Array]:
            first, _, curvatures = self._differences(table, box)
            return abs(first - curvatures * near / 2), abs(curvatures)

        sizes, (slopes, curvatures) = abs(self.values), derivatives(self.table)
        if self.residuals is not None:  # which count as one function, by their norm
            slope, curvature = (jnp.linalg.norm(d, axis=1) for d in derivatives(self.residuals))
            slopes, curvatures = slopes.at[:, 0].set(slope), curvatures.at[:, 0].set(curvature)
            count = jnp.sum(jnp.any(self.residuals != 0, axis=0), dtype=box.dtype)  # not masked
            error = _residuals_noise(noise[0], sizes[0]) * jnp.sqrt(count)
            sizes, noise = sizes.at[0].set(jnp.sqrt(sizes[0])), noise.at[0].set(error)
        slopes = jnp.where(slopes * abs(near) <= noise[None], 0, slopes)
        curvatures = jnp.where(curvatures * near**2 <= 10 * noise[None], 0, curvatures)
        return Effects(sizes, slopes, curvatures)

    def resolution(self, model: Model, box: Box) -> Array:
        """Give the objective's change across the stencil."""
        inside = (self.centre > box.lower) & (self.centre < box.upper) & box.continuous
        return jnp.linalg.norm(jnp.where(inside, model.gradient * self.first * box.per_unit, 0))

    def _differences(self, table: Array, box: Box) -> tuple[Array, Array, Array]:
        """Give the slopes toward the first and the second neighbours, and the curvatures."""
        numbers = self._numbers(box)
        near, far = ((offset * box.per_unit)[:, None] for offset in (self.first, self.second))
        first = (rows_at(table, numbers) - table[:1]) / near
        second = (rows_at(table, numbers[-1] + numbers) - table[:1]) / far
        return first, second, 2 * divide(second - first, far - near)

    def _noise(self, box: Box) -> Array:
        rows = 1 + 2 * self._numbers(box)[-1] + lax.iota(jnp.int32, PROBES)
        return noise_level(rows_at(self.table, rows) - self.table[:1])


def _residuals_noise(noise: Array, value: Array) -> Array:
    """Give the error of residuals that would cause this much in their sum of squares."""
    return divide(noise, 2 * jnp.sqrt(value) + jnp.sqrt(noise))
