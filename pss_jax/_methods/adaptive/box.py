"""The search space, with what the stages keep asking of it worked out once."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import divide
from ..._backend.pytree import pytree
from ..._problem.space import Space
from .magnitudes import Magnitudes


@pytree
class Box(Space):
    """The stages measure lengths in boxes, and count only the free variables.

    So neither a variable's units nor a fixed variable makes any difference to them.
    """

    _: dataclasses.KW_ONLY
    units: Array  # of length: the box's width, unless a descent has measured the problem's own
    per_unit: Array  # 0 for a fixed variable
    free: Array  # marks the variables that equal bounds do not fix
    numbers: Array  # counts them, from 1
    n: Array  # how many they are, as a float, and at least 1
    magnitudes: Magnitudes

    @classmethod
    def around(cls, space: Space) -> "Box":
        free = space.least < space.most
        numbers = jnp.cumsum(free, dtype=jnp.int32)
        return cls(
            **{field.name: getattr(space, field.name) for field in dataclasses.fields(Space)},
            units=space.width,
            per_unit=jnp.where(free, divide(1, space.width), 0),
            free=free,
            numbers=numbers,
            n=jnp.maximum(numbers[-1], 1).astype(space.dtype),
            magnitudes=Magnitudes.of(space),
        )

    def in_units(self, units: Array) -> "Box":
        return dataclasses.replace(self, units=units, per_unit=jnp.where(self.free, 1 / units, 0))

    @property
    def stepped(self) -> Array:
        """Mark the free variables on a grid, along which slopes mean something."""
        if self.step is None:
            return jnp.zeros_like(self.free)
        return self.free & (self.step > 0) & ~self.unordered

    @property
    def continuous(self) -> Array:
        return self.free if self.step is None else self.free & (self.step == 0)

    def snap(self, z: Array) -> Array:
        """Move one search point, or each row, into the box and onto the grid."""
        if z.ndim > 1:
            return jax.vmap(self.snap)(z)
        z = jnp.minimum(jnp.maximum(z, self.lower), self.upper)
        return z if self.step is None else jnp.where(self.step > 0, self.encode(self.decode(z)), z)


def is_structured(space: Space) -> bool:
    """Say whether it has constraints, residuals or categories, which the descents handle best."""
    return space.constrained or space.residuals is not None or bool(space.categories)
