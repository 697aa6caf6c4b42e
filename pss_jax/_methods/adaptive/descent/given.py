"""Slopes that come with the value, so that one row does the work of a `Stencil`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import finite
from ...._problem.points import select
from ..box import Box
from .model import Model, fits_residuals
from .scales import Effects
from .stencil import Told, Trial

_RECENT = 20  # steps of each lane
_LONGEST_UNIT = 100  # times the length over which the slope would use up the value


class Trust(NamedTuple):
    """Whether the slopes are right. A user's may be wrong, NaN, or 0 on a slope."""

    success: Array  # the recent share of steps that gained
    felt: Array  # marks the variables that have had a slope

    @classmethod
    def blank(cls, box: Box) -> "Trust":
        return cls(jnp.ones((), box.dtype), ~box.continuous)

    def after(self, slopes: Array, stepped: Array, failed: Array) -> "Trust":
        """Take in each lane's slopes and flags."""
        changes = jnp.where(stepped, jnp.where(failed, 0, 1) - self.success, 0)
        felt = self.felt | jnp.any(slopes != 0, axis=(0, 2))
        return Trust(self.success + jnp.mean(changes) / _RECENT, felt)


class Given(NamedTuple):
    centre: Array
    moving: Array
    done: Array
    told: Told  # of one row

    @classmethod
    def blank(cls, functions: int, box: Box) -> "Given":
        values, residuals, rows = jnp.full(functions, jnp.inf, box.dtype), None, functions
        if fits_residuals(box):
            residuals = jnp.zeros(box.residuals, box.dtype)
            rows += len(residuals) - 1
        told = Told(values, residuals, jnp.zeros((rows, box.size), box.dtype))
        return cls(box.lower, box.free, jnp.ones((), jnp.int32), told)

    @property
    def values(self) -> Array:
        return self.told.values

    def moved(self, trial: Trial, held: Any, box: Box) -> "Given":
        moving = box.free if held is None else box.free & ~held & ~box.unordered
        return Given(trial.x, moving, 0 * self.done, self.told)

    def left(self, box: Box) -> Array:
        return 1 - self.done

    def wanted(self, rows: int, box: Box) -> Array:
        return (self.done == 0)[None]

    def points(self, rows: int, box: Box) -> Array:
        return self.centre[None]

    def filled(self, told: Told, arrived: Array) -> "Given":
        row = jax.tree.map(lambda table: table[0], told)
        done = jnp.where(arrived[0], 1, self.done)
        return self._replace(done=done, told=select(arrived[0], row, self.told))

    def model(self, last: Model, box: Box) -> Model:
        slopes, noise = self._slopes(box), jnp.finfo(box.dtype).eps * finite(abs(self.values))
        columns = slopes[:, -len(self.values) :]
        model = last._replace(values=self.values, slopes=columns, noise=noise)
        if (residuals := self.told.residuals) is None:
            return model
        return model.of_squares(slopes[:, : len(residuals)], residuals, last, self.centre, box)

    def effects(self, box: Box) -> Effects:
        """No curvature is known, so take the least that is likely."""
        slopes, sizes = abs(self._slopes(box)), abs(self.values[:1])
        slope = slopes[:, :1]
        if (residuals := self.told.residuals) is not None:
            slope = jnp.linalg.norm(slopes[:, : len(residuals)], axis=1, keepdims=True)
            sizes = jnp.sqrt(sizes)
        return Effects(sizes, slope, finite(slope * (slope / sizes[None])) / _LONGEST_UNIT)

    def resolution(self, model: Model, box: Box) -> Array:
        return jnp.zeros((), box.dtype)

    def _slopes(self, box: Box) -> Array:
        assert self.told.slopes is not None
        return finite(self.told.slopes.T * jnp.where(self.moving, box.units, 0)[:, None])
