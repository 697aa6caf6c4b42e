"""The points that give the slopes at one place. They may take several generations to evaluate.

In order, they are the centre and a neighbour for each variable that can move. A central stencil
adds a second neighbour for each, which gives its curvature. A probed one also measures the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, dot, finite
from ...._problem.space import Space
from ..box import Box
from .hessian import MOST_FOR_MATRIX
from .precision import PROBES, noise_level, probe_lengths

FORWARD, CENTRAL, PROBED = np.arange(3, dtype=np.int32)


class Model(NamedTuple):
    """The objective and then each constraint, a column each. Lengths are in boxes."""

    values: Array
    slopes: Array
    curvatures: Array  # along each variable
    noise: Array
    gauss_newton: Array | None = None  # the Hessian of a sum of squares, but for the residuals' own
    noise_share: Array | None = None  # likewise only in a fit; 0 until it has been measured

    @property
    def gradient(self) -> Array:
        return self.slopes[:, 0]

    def steepness(self, box: Box) -> Array:
        """Give about each gradient's length, without squares that tiny units would underflow."""
        return jnp.sum(abs(self.slopes), axis=0) / jnp.sqrt(box.n)

    def lagrangian(self, multipliers: Array) -> tuple[Array, Array]:
        """Give its value and its gradient."""
        if not multipliers.size:
            return self.values[0], self.gradient
        weights = jnp.concatenate([jnp.ones(1, multipliers.dtype), multipliers])
        value = jnp.sum(jnp.where(weights != 0, self.values * weights, 0))
        return value, jnp.sum(self.slopes * weights[None], axis=1)


class Stencil(NamedTuple):
    centre: Array
    first: Array  # from there to each variable's first neighbour; 0 if it does not move
    second: Array
    kind: Array
    done: Array  # how many of the points have been evaluated, up to the first that has not
    table: Array  # their values, a row for each; NaN until then
    residuals: Array | None = None  # likewise, but only at the centre and the first neighbours

    @classmethod
    def blank(cls, functions: int, box: Box) -> "Stencil":
        """Make one that is complete, and has found nothing."""
        table = jnp.full((1 + 2 * box.size + PROBES, functions), jnp.inf, box.dtype)
        zero = jnp.zeros_like(box.lower)
        residuals = None
        if fits_residuals(box):
            residuals = jnp.zeros((1 + box.size, box.residuals), box.dtype)
        done = jnp.int32(len(table))
        return cls(box.lower, zero, zero, jnp.int32(FORWARD), done, table, residuals)

    def moved(self, x: Array, spacing: Array, held: Any, kind: Array, box: Box) -> "Stencil":
        """Put the neighbours on both sides of `x`, or at a wall both on one side."""
        least = jnp.finfo(x.dtype).eps ** 0.75 * jnp.maximum(abs(x), 1e-6 * box.width)
        length = jnp.minimum(jnp.maximum(spacing * box.width, least), box.width / 4)
        if box.step is not None:
            cell = box.encode(box.decode(x) + box.step) - x
            length = jnp.where(box.step > 0, jnp.where(held | box.unordered, 0, cell), length)
        first = jnp.where(x + length <= box.upper, length, -length)
        second = jnp.where((x - first >= box.lower) & (x - first <= box.upper), -first, 2 * first)
        first, second = (box.snap(x + offset) - x for offset in (first, second))
        blank = {"done": 0 * self.done, "table": jnp.full_like(self.table, jnp.nan)}
        return self._replace(centre=x, first=first, second=second, kind=kind, **blank)

    def _numbers(self, box: Box) -> Array:
        """Count the variables that move, from 1."""
        return box.numbers if box.step is None else jnp.cumsum(self.first != 0, dtype=jnp.int32)

    def left(self, box: Box) -> Array:
        """Say how many points are yet to be evaluated."""
        count = self._numbers(box)[-1]
        second = jnp.where(self.kind == PROBED, count + PROBES, self.kind * count)
        return 1 + count + second - self.done

    def wanted(self, rows: int, box: Box) -> Array:
        """Mark those of the next points that are yet to be evaluated."""
        row = lax.iota(jnp.int32, rows)
        return (row < self.left(box)) & jnp.isnan(_rows(self.table[:, 0], self.done + row))

    def points(self, rows: int, box: Box) -> Array:
        """Give the next points."""
        numbers = self._numbers(box)
        count, place = numbers[-1], (self.done + lax.iota(jnp.int32, rows))[:, None]
        offset = jnp.where(place == count + numbers[None], self.second[None], 0)
        offset = jnp.where(place == numbers[None], self.first[None], offset)
        lengths = jnp.asarray(probe_lengths(box.dtype)).at[place - 2 * count - 1].get(mode="clip")
        probe = lengths * self._probe_direction(box)[None]
        return self.centre[None] + jnp.where(place > 2 * count, probe, offset)

    def _probe_direction(self, box: Box) -> Array:
        """Point into the box, with unequal parts so that no sum of variables stays the same."""
        parts = (0.5 + np.arange(box.size) * np.sqrt(0.5) % 0.5).astype(box.dtype)
        lengths = jnp.where(box.continuous, parts * box.width, 0)
        return jnp.where(self.centre < box.lower + box.width / 2, lengths, -lengths)

    def filled(self, rows: Array, residuals: Array | None, arrived: Array) -> "Stencil":
        """Take in the values of those of the next points that have `arrived`."""

        def continued(table: Array, rows: Array) -> Array:
            row = lax.iota(jnp.int32, len(table)) - self.done
            new = (row >= 0) & (row < len(rows)) & _rows(arrived, row)
            return jnp.where(new[:, None], _rows(rows, row), table)

        table, residuals = jax.tree.map(continued, (self.table, self.residuals), (rows, residuals))
        places = lax.iota(jnp.int32, len(table))
        done = jnp.min(jnp.where(jnp.isnan(table[:, 0]), places, len(table)))
        return self._replace(done=done, table=table, residuals=residuals)

    def model(self, last: Model, box: Box) -> Model:
        """Fit a parabola along each variable. A forward stencil takes the `last` curvatures."""
        numbers, values, central = self._numbers(box), self.table[0], self.kind != FORWARD
        count = numbers[-1]
        near, far = ((offset * box.per_width)[:, None] for offset in (self.first, self.second))
        first = (_rows(self.table, numbers) - values[None]) / near
        second = (_rows(self.table, count + numbers) - values[None]) / far
        curvatures = jnp.where(
            central, finite(2 * divide(second - first, far - near)), last.curvatures
        )
        # Where the first neighbour fails, the second may not.
        slopes = jnp.where(central & ~jnp.isfinite(first), second, first - curvatures * near / 2)

        probes = _rows(self.table, 1 + 2 * count + lax.iota(jnp.int32, PROBES))
        # Rounding shrinks with the value. Other noise does not, and the next probes will say so.
        shrunk = last.noise * jnp.fmin(abs(values / last.values), 1)
        noise = jnp.where(self.kind == PROBED, noise_level(probes - values[None]), shrunk)
        model = Model(values, finite(slopes), curvatures, noise)
        if self.residuals is None:
            return model
        return _of_squares(model, last, self.residuals, numbers, near, self.kind == PROBED)


def fits_residuals(space: Space) -> bool:
    return space.residuals is not None and space.size <= MOST_FOR_MATRIX


def _of_squares(
    model: Model, last: Model, residuals: Array, numbers: Array, near: Array, probed: Array
) -> Model:
    """Take the objective's slopes and curvatures from the Jacobian of its residuals."""
    jacobian = finite((_rows(residuals, numbers) - residuals[:1]) / near)
    hessian, value = 2 * dot(jacobian, jacobian.T), model.values[0]
    # Descents are many and short, so each inherits the noise, as a share of the curvature.
    size, rounding = jnp.trace(hessian) + value, jnp.finfo(near.dtype).eps * value
    measured = finite(model.noise[0] / size)
    assert last.noise_share is not None
    share = jnp.where(probed & (measured > 0), measured, last.noise_share)
    return model._replace(
        slopes=model.slopes.at[:, 0].set(2 * dot(jacobian, residuals[0])),
        curvatures=model.curvatures.at[:, 0].set(jnp.diag(hessian)),
        noise=model.noise.at[0].set(jnp.fmax(share * size, rounding)),
        gauss_newton=hessian,
        noise_share=share,
    )


def _rows(table: Array, index: Array) -> Array:
    return jnp.take(table, index, axis=0, mode="clip")
