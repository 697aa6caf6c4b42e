"""The surrogate's trust region, which takes on the shape of its models' level sets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import dot
from ..box import Box


class Ellipsoid(NamedTuple):
    """In `units`, it is the image of the unit ball under `axes`."""

    units: Array
    axes: Array
    inverse: Array
    curvatures: Array  # the last model's, along the axes

    @classmethod
    def ball(cls, radius: float, units: Array) -> "Ellipsoid":
        eye = jnp.eye(len(units), dtype=units.dtype)
        return cls(units, eye * radius, eye / radius, jnp.zeros_like(units))

    def offsets(self, x: Array, centre: Array) -> Array:
        """Give the way from `centre` to each row of `x`, in radii."""
        return dot((x - centre[None]) / self.units[None], self.inverse.T)

    def stretched(self, factors: Array) -> "Ellipsoid":
        """Scale the axes, but to no more than about the box's diagonal."""
        factors = jnp.minimum(factors, 3 / jnp.linalg.norm(self.axes, axis=0))
        factors = factors.astype(self.axes.dtype)
        axes, inverse = self.axes * factors[None], self.inverse / factors[:, None]
        return Ellipsoid(self.units, axes, inverse, self.curvatures * factors**2)

    def reshaped(
        self, curvatures: Array, directions: Array, slope: Array, rate: Array | float, box: Box
    ) -> "Ellipsoid":
        """Go part of the way to a model's shape, keeping the volume.

        A curvature that is small beside the slope says little, and so does one tenfold the others.
        """

        def centred(logarithms: Array) -> Array:  # the axes of fixed variables never turn
            mean = jnp.sum(jnp.where(box.free, logarithms, 0)) / box.n
            return jnp.where(box.free, logarithms - mean, 0)

        stiffness = centred(jnp.log10(abs(curvatures) + slope + jnp.finfo(slope.dtype).tiny))
        axes, inverse = dot(self.axes, directions), dot(directions.T, self.inverse)
        turned = Ellipsoid(self.units, axes, inverse, curvatures)
        return turned.stretched(10 ** (-rate * centred(jnp.clip(stiffness, -1, 1))))
