"""Slopes by finite differences, spaced by the measured noise (Moré & Wild 2012).

A stencil's points may take several generations to evaluate. In order, they are the centre and a
neighbour for each variable that can move. A central stencil adds a second neighbour for each, which
gives its curvature. A probed one adds ever longer steps along one line, which show the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.linalg import divide, finite, rows_at
from ..box import Box
from .model import Model, Told, failure, is_fit

FORWARD, CENTRAL, PROBED = np.arange(3, dtype=np.int32)
_PROBES = 8
_WIDEST = 0.03  # of spacings and probes, in units
_LEAST_ULPS = 16  # between neighbours
_MARGIN = 4  # the spacing, relative to the one at which noise and curvature weigh the same


class Trial(NamedTuple):
    """Where to evaluate next."""

    x: Array
    spacing: Array  # in units
    kind: Array | np.int32  # of the stencil


class Stencil(NamedTuple):
    vectors: Array  # the centre; from there to each variable's two neighbours; the probes' line
    table: Array  # the values at the centre, the first and second neighbours, and the probes
    residuals: Array | None  # likewise, as far as they are needed
    pending: Array  # marks the rows of the table that are yet to be evaluated

    @classmethod
    def blank(cls, box: Box) -> "Stencil":
        """Make one that is complete, and has found nothing."""
        rows, residuals = 1 + 2 * box.size + _PROBES, None
        table = jnp.full((rows, len(Model.blank(box).values)), failure(box), box.dtype)
        if is_fit(box):  # whose second neighbours serve only to measure the units
            residuals = jnp.zeros((1 + (1 + box.started) * box.size, box.residuals), box.dtype)
        return cls(jnp.zeros((4, box.size), box.dtype), table, residuals, jnp.zeros(rows, bool))

    @property
    def centre(self) -> Array:
        return self.vectors[0]

    @property
    def offsets(self) -> Array:
        return self.vectors[1:3]

    @property
    def values(self) -> Array:
        return self.table[0]

    def moved(self, trial: Trial, moving: Array, units: Array, box: Box) -> "Stencil":
        """Put the neighbours on both sides of the trial point, or at a wall both on one side."""
        x, eps = trial.x, jnp.finfo(box.dtype).eps
        length = jnp.maximum(
            jnp.maximum(trial.spacing, eps**1.25) * units, _LEAST_ULPS * eps * abs(x)
        )
        if box.step is not None:
            length = jnp.where(box.step > 0, box.encode(box.decode(x) + box.step) - x, length)
        above, below = x + length <= box.upper, x - length >= box.lower
        first = jnp.where(moving, jnp.where(above, length, -length), 0)
        second = jnp.where(above & below, -first, 2 * first)
        offsets = box.snap(x[None] + jnp.stack([first, second])) - x[None]
        # The probes point into the box, with unequal parts so that no sum of variables is level.
        parts = (0.5 + np.arange(box.size) * np.sqrt(0.5) % 0.5).astype(box.dtype)
        line = jnp.where(box.continuous, jnp.where(x < box.centre, parts, -parts) * units, 0)

        needed = jnp.concatenate([np.ones(1, bool), moving, moving, np.ones(_PROBES, bool)])
        kinds = np.repeat([FORWARD, CENTRAL, PROBED], [1 + box.size, box.size, _PROBES])
        unknown = jnp.full_like(self.table, failure(box))
        vectors = jnp.concatenate([x[None], offsets, line[None]])
        return Stencil(vectors, unknown, self.residuals, needed & (kinds <= trial.kind))

    def filled(self, told: Told, rows: Array, arrived: Array) -> "Stencil":
        """Take in the points that have `arrived`, from their `rows` in a batch."""
        table = jnp.where(arrived[:, None], rows_at(told.values, rows), self.table)
        residuals = self.residuals
        if residuals is not None:
            kept = len(residuals)
            residuals = jnp.where(
                arrived[:kept, None], rows_at(told.residuals, rows[:kept]), residuals
            )
        return Stencil(self.vectors, table, residuals, self.pending & ~arrived)

    def model(self, last: Model, units: Array, box: Box) -> Model:
        """Fit a parabola along each variable. A forward stencil takes the `last` curvatures."""
        n, values = box.size, self.values
        sound = jnp.maximum(self.table[1:], values[None]) < failure(box)
        changes = jnp.where(sound, self.table[1:] - values[None], 0)
        lengths = (self.offsets / units[None]).reshape(-1, 1)
        near, far = jnp.split(lengths, 2)
        first, second = jnp.split(divide(changes[: 2 * n], lengths), 2)
        measured = finite(divide(2 * (second - first), far - near))
        curvatures = jnp.where(sound[:n] & sound[n : 2 * n], measured, last.curvatures)
        slopes = finite(jnp.where(sound[:n], first - curvatures * near / 2, second))
        # Rounding shrinks with the value. Other noise does not, and the next probes will say so.
        shrunk = last.noise * jnp.minimum(abs(divide(values, last.values)), 1)
        noise = noise_level(changes[2 * n :])
        model = Model(values, slopes, curvatures, jnp.where(noise > 0, noise, shrunk))
        if self.residuals is None:
            return model
        model = model._replace(noise=model.noise.at[0].set(noise[0]))  # which a fit keeps otherwise
        rises = self.residuals[1 : n + 1] - self.residuals[:1]
        per_unit = jnp.where(sound[:n, :1], divide(1, near), 0)
        return model.of_squares(rises * per_unit, self.residuals[0], last)

    def failed(self, box: Box) -> Array:
        """Mark the variables of a central stencil with a neighbour that failed."""
        neighbours = self.table[1:-_PROBES].reshape(2, box.size, -1)
        return jnp.any(neighbours >= failure(box), axis=(0, 2))

    def residual_curvatures(self, units: Array, box: Box) -> Array:
        """Give the norm of the residuals' second derivative along each variable."""
        assert self.residuals is not None
        near, far = (self.offsets / units[None])[..., None]
        first, second = jnp.split(self.residuals[1:] - self.residuals[:1], 2)
        bends = (second * divide(1, far) - first * divide(1, near)) * divide(2, far - near)
        return jnp.linalg.norm(bends, axis=1)


def points(vectors: Array, places: Array) -> Array:
    """Give the points at these places in their stencils' tables, from a row of `vectors` each."""
    n, dtype = vectors.shape[2], vectors.dtype
    centre, first, second, line = jnp.unstack(vectors, axis=1)
    number, variable = places[:, None] - 1, np.arange(n, dtype=np.int32)[None]
    offset = jnp.where(number == variable, first, jnp.where(number == n + variable, second, 0))
    lengths = np.r_[0, probe_lengths(dtype)]
    return centre + offset + rows_at(jnp.asarray(lengths, dtype), number - 2 * n + 1) * line


def probe_lengths(dtype: np.dtype) -> np.ndarray:
    """Give ever longer steps, in units, from about the least that moves a point."""
    return np.geomspace(4 * float(jnp.finfo(dtype).eps), _WIDEST, _PROBES)


def noise_level(changes: Array) -> Array:
    """Give each column's change at the shortest probe that changed it at all.

    A noisy value changes by its noise however short the step. A rounded one stays as it is, until
    it jumps by its last digit. An exact one changes by next to nothing.
    """
    rows = lax.broadcasted_iota(jnp.int32, changes.shape, 0)
    shortest = jnp.min(jnp.where(changes != 0, rows, _PROBES), axis=0)
    return jnp.sum(jnp.where(rows == shortest[None], abs(changes), 0), axis=0)


def spacings(noise: Array, bends: Array) -> Array:
    """Give each variable's spacing in units, as wide as the least precise function needs.

    Args:
        noise: of each function.
        bends: the size of its curvature along each variable, (variables, functions).
    """
    squares = jnp.max(divide(noise[None], bends), axis=1)
    return jnp.minimum(_MARGIN * jnp.sqrt(squares), _WIDEST)
