"""The shape and orientation of a region: a linear map that learns from ranked draws.

It needs matrix products alone. Batched LAPACK calls can deadlock XLA's threads on a CPU.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._problem.points import select
from .linalg import dot

_MOST_FOR_ORIENTATION = 100  # more variables get a diagonal shape, which is far quicker to learn


class Lesson(NamedTuple):
    """What one batch says about the shape, in the coordinates z that make the region round."""

    z: Array
    better: Array  # the weights of the better rows, which sum to 1
    worse: Array  # and of the worse, which sum to -1 or more
    mass: float  # how many equal weights `better` is worth
    path: Array  # recent moves of the centre


class Shape(NamedTuple):
    """Two matrices, or just their diagonals. The rows of `forward` have a mean square of 1."""

    forward: Array
    inverse: Array

    @classmethod
    def round(cls, n: int, dtype: DTypeLike) -> "Shape":
        same = jnp.eye(n, dtype=dtype) if n <= _MOST_FOR_ORIENTATION else jnp.ones(n, dtype)
        return cls(same, same)

    @property
    def extents(self) -> Array:
        """Each variable's standard deviation, for standard normal z."""
        return jnp.linalg.norm(self.forward.reshape(len(self.forward), -1), axis=1)

    def stretch(self, z: Array) -> Array:
        """Map one vector, or each row."""
        return _times(z, self.forward.T)

    def unstretch(self, steps: Array) -> Array:
        return _times(steps, self.inverse.T)

    def learn(self, lesson: Lesson, pace: Array, haste: float) -> tuple["Shape", Array]:
        """Lengthen along the path and the better draws, and shorten along the worse.

        Also return the factor by which the shape grew, which is taken out of it again.
        """
        n, mass = len(self.forward), lesson.mass
        # CMA-ES's rates. At a slow pace the same path is seen many times over.
        path_rate = 0.75 * pace * 2 / ((n + 1.3) ** 2 + mass)
        draw_rate = haste * jnp.sqrt(pace) * 2 * (mass + 1 / mass - 1.75) / ((n + 2) ** 2 + mass)
        change = self._rescaled if self.forward.ndim == 1 else self._turned
        forward, inverse = change(lesson, path_rate, draw_rate)
        growth = jnp.sqrt(jnp.sum(forward**2) / n)
        resolvable = jnp.max(abs(inverse)) * jnp.finfo(inverse.dtype).eps < 0.1
        shape = select(resolvable, Shape(forward / growth, inverse * growth), self)
        return shape, jnp.where(resolvable, growth, 1)

    def _rescaled(self, lesson: Lesson, path_rate: Array, draw_rate: Array) -> tuple[Array, Array]:
        z, better, worse, _, path = lesson
        change = draw_rate * jnp.sum((better + worse)[:, None] * (z**2 - 1), axis=0)
        change += path_rate * (path**2 - 1)
        # As in separable CMA-ES, there are n numbers to learn instead of n²/2.
        forward = self.forward * jnp.exp((len(path) + 2) / 3 * change / 2)
        return forward, 1 / forward

    def _turned(self, lesson: Lesson, path_rate: Array, draw_rate: Array) -> tuple[Array, Array]:
        z, better, worse, _, path = lesson
        n, draw_rate, tiny = len(path), jnp.minimum(draw_rate, 0.5), jnp.finfo(z.dtype).eps
        # The worse draws count as if of typical length, and less where they could flatten it.
        worse *= jnp.clip(3 * (1 - path_rate - draw_rate) / (n * draw_rate + tiny), 0, 1.1)
        typical = n / (jnp.sum(z**2, axis=1) + tiny)
        eye = jnp.eye(n, dtype=z.dtype)
        change = _times(z.T, draw_rate * (better + worse * typical)[:, None] * z)
        change += path_rate * jnp.outer(path, path)
        change -= (path_rate + draw_rate * jnp.sum(better + worse)) * eye
        # Half the covariance's change, and small enough for one Newton step to follow its inverse.
        change /= jnp.maximum(2, jnp.linalg.norm(change) / 0.7)
        forward = _times(self.forward, eye + change)
        return forward, _times(2 * eye - _times(self.inverse, forward), self.inverse)


def _times(rows: Array, matrix: Array) -> Array:
    if matrix.ndim == 1:
        return rows * jnp.broadcast_to(matrix, rows.shape)
    return dot(rows, matrix)
