"""Slopes that come with the value, so that one row does the work of a stencil."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import finite
from ...._problem.points import select
from ..box import Box
from .model import Model, Told, failure, is_fit
from .stencil import Trial

_RECENT = 20  # steps of each lane


class Given(NamedTuple):
    centre: Array
    moving: Array
    told: Told
    pending: Array  # (1,)

    @classmethod
    def blank(cls, box: Box) -> "Given":
        values, residuals = Model.blank(box).values + failure(box), None
        rows = len(values)
        if is_fit(box):
            residuals = jnp.zeros(box.residuals, box.dtype)
            rows += len(residuals) - 1
        told = Told(values, residuals, jnp.zeros((rows, box.size), box.dtype))
        return cls(box.lower, box.free, told, jnp.zeros(1, bool))

    @property
    def values(self) -> Array:
        return self.told.values

    def moved(self, trial: Trial, moving: Array, units: Array, box: Box) -> "Given":
        return Given(trial.x, moving, self.told, jnp.ones_like(self.pending))

    def filled(self, told: Told, arrived: Array) -> "Given":
        return self._replace(told=select(arrived, told, self.told), pending=self.pending & ~arrived)

    def model(self, last: Model, units: Array, box: Box) -> Model:
        values, residuals, slopes = self.told
        assert slopes is not None
        slopes = finite(slopes.T * jnp.where(self.moving, units, 0)[:, None])
        noise = jnp.finfo(box.dtype).eps * abs(values)
        model = Model(values, slopes[:, -len(values) :], last.curvatures, noise)
        if residuals is None:
            return model
        return model.of_squares(slopes[:, : len(residuals)], residuals, last)


class Trust(NamedTuple):
    """Whether the slopes are right. A user's may be wrong, NaN, or 0 on a slope."""

    success: Array  # the recent share of steps that gained
    felt: Array  # marks the variables that have had a slope

    @classmethod
    def blank(cls, box: Box) -> "Trust":
        return cls(jnp.ones((), box.dtype), ~box.continuous)

    @property
    def share(self) -> Array:
        """Give it from 0 to 1. The power allows for wrong slopes that gain by chance."""
        return self.success**4 * jnp.mean(self.felt, dtype=self.success.dtype)

    def after(self, models: Model, stepped: Array, gained: Array) -> "Trust":
        """Take in each lane's model and step."""
        changes = jnp.where(stepped, jnp.where(gained > 0, 1, 0) - self.success, 0)
        felt = jnp.any((models.slopes != 0) | (models.curvatures != 0), axis=(0, 2))
        return Trust(self.success + jnp.mean(changes) / _RECENT, self.felt | felt)
