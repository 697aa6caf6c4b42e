"""A normal distribution that learns its mean, size and shape from ranked draws.

This is matrix adaptation (Beyer & Sendhoff), a form of CMA-ES that needs no factorisation. Worse
draws teach too (Jastrebski & Arnold), and variances learn faster than correlations (Ros & Hansen).
The learning rates are those of Hansen's tutorial, but for the two factors below.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._backend.linalg import divide, dot, ridge, rows_at
from ...._backend.transforms import computed_once
from ..box import Box

LARGEST_SIZE = 0.3
LEAST_DEVIATION = 0.35  # of a stepped variable, in its reach
_SHAPE_RATE = 3
_PATH_RATE = 0.6
_MOST_FOR_MATRIX = 100  # variables; more would take too long to learn their correlations


class Sample(NamedTuple):
    z: Array
    whole: Array  # marks the rows that no wall has cut short


class Weights(NamedTuple):
    """Of the ranked rows of a batch, in which only some are draws."""

    better: Array  # of the better half; they sum to 1
    worse: Array  # to -1
    mass: Array  # how many equal weights `better` is worth

    @classmethod
    def of(cls, ranks: Array, count: Array, dtype: np.dtype) -> "Weights":
        # The sums for each number of draws are constants, which saves three kernels.
        places = np.arange(1, len(ranks) + 1)
        logarithms, halves = np.log(places), (places + 1) // 2
        sums, squares = np.cumsum(logarithms), np.cumsum(logarithms**2)
        middle = np.log((places + 1) / 2)
        above = np.maximum(halves * middle - sums[halves - 1], 1e-9)
        below = np.maximum(sums - places * middle + above, 1e-9)
        squared = halves * middle**2 - 2 * middle * sums[halves - 1] + squares[halves - 1]
        table = np.stack([middle, 1 / above, 1 / below, above**2 / np.maximum(squared, 1e-18)], 1)
        centre, per_better, per_worse, mass = rows_at(jnp.asarray(table, dtype), count - 1)
        weights = jnp.where(ranks < count, centre - jnp.log(ranks.astype(dtype) + 1), 0)
        return cls(jnp.maximum(weights, 0) * per_better, jnp.minimum(weights, 0) * per_worse, mass)


class Gaussian(NamedTuple):
    """A draw is mean + factor z, for a standard normal z."""

    mean: Array
    factor: Array  # in boxes; with many variables, only its diagonal
    path: Array  # recent moves of the mean, in z

    @classmethod
    def around(cls, mean: Array, size: Array | float, box: Box) -> "Gaussian":
        diagonal = box.free
        if box.size <= _MOST_FOR_MATRIX:
            diagonal = box.free[None] & np.eye(box.size, dtype=bool)
        return cls(mean, jnp.where(diagonal, size, 0).astype(box.dtype), jnp.zeros_like(mean))

    @property
    def variances(self) -> Array:
        return self.factor**2 if self.factor.ndim == 1 else jnp.sum(self.factor**2, axis=1)

    def size(self, box: Box) -> Array:
        """Give the root mean square of the standard deviations."""
        return jnp.sqrt(jnp.sum(self.factor**2) / box.n)

    def units(self, box: Box) -> Array:
        """Give the length of a box, stretched to keep a stepped variable's neighbours in play."""
        if box.step is None:
            return box.width
        least = LEAST_DEVIATION * box.reach(self.mean)
        return jnp.maximum(box.width, divide(least, jnp.sqrt(self.variances)))

    def points(self, z: Array, box: Box) -> Array:
        return self.mean[None] + _times(z, self.factor.T) * self.units(box)[None]

    def sample(self, z: Array, box: Box) -> Sample:
        """Bring the draws that leave the box back to its walls, by about the least change in z."""
        x = self.points(z, box)
        inside = jnp.minimum(jnp.maximum(x, box.lower[None]), box.upper[None])
        back = (inside - x) * divide(1, self.units(box))[None]
        back, pull = computed_once((back, back * divide(1, self.variances)[None]))
        change, excess = _times(pull, self.factor), jnp.sum(pull * back, axis=1)
        return Sample(z + change * divide(excess, jnp.sum(change**2, axis=1))[:, None], excess == 0)

    def injected(self, x: Array, box: Box) -> Sample:
        """Find the z of any points, shortened to what a draw could have been (Hansen 2011)."""
        offsets = (x - self.mean[None]) * divide(1, self.units(box))[None]
        if self.factor.ndim == 1:
            z = divide(offsets, self.factor[None])
        else:
            slight = jnp.sqrt(jnp.finfo(box.dtype).eps)
            size = self.size(box)
            z = ridge(self.factor / size, offsets / size, jnp.full(box.size, slight, box.dtype))
        longest = jnp.sqrt(box.n) + 2 * box.n / (box.n + 2)
        shortened = z * jnp.fmin(longest / jnp.linalg.norm(z, axis=1, keepdims=True), 1)
        return Sample(jnp.nan_to_num(shortened), jnp.zeros(len(x), bool))

    def learnt(self, sample: Sample, weights: Weights, stride: Array, box: Box) -> "Gaussian":
        """Move toward the better half of the draws.

        Args:
            stride: the whole steps to take. With less than one the mean averages over several
                batches, and sees past ripples and noise as a larger population would.
        """
        n, mass, move = box.n, weights.mass, dot(weights.better, sample.z)
        # A step is short beside the region if the variables far outnumber the parents.
        stride = jnp.minimum(stride, jnp.clip(jnp.sqrt(n / mass) / 2, 1, 2))
        rate = jnp.minimum(stride, 1)
        # Cumulative step-size adaptation: the path is longer than chance if the steps are short.
        path_rate = _PATH_RATE * (mass + 2 * rate) / (n + mass / rate + 5)
        path = (1 - path_rate) * self.path + jnp.sqrt(path_rate * (2 - path_rate) * mass) * move
        length = jnp.sqrt(jnp.sum(path**2) / (n - 0.5 + 1 / (8 * n)))
        growth = jnp.exp(jnp.minimum(path_rate / (1 + path_rate) * (length - 1), 1))
        growth = jnp.minimum(growth, LARGEST_SIZE / self.size(box))

        rank_one = 2 * rate / ((n + 1.3) ** 2 + mass)
        factor = self._reshaped(sample, weights, jnp.sqrt(rank_one) * path, rank_one, rate, box)
        step = self.factor * move if self.factor.ndim == 1 else dot(self.factor, move)
        mean = jnp.clip(self.mean + stride * step * self.units(box), box.lower, box.upper)
        return Gaussian(mean, growth * factor, path)

    def _reshaped(
        self, sample: Sample, weights: Weights, path: Array, rank_one: Array, rate: Array, box: Box
    ) -> Array:
        """Change the covariance by a weighted sum of z zᵀ - I, in the coordinates z."""
        z, n, mass = sample.z, box.n, weights.mass
        rank_mu = (
            _SHAPE_RATE * jnp.sqrt(rate) * 2 * (mass + 1 / mass - 1.75) / ((n + 2) ** 2 + mass)
        )
        rank_mu = jnp.minimum(rank_mu, 0.5)
        # The worse draws count as if of typical length, and less where they could flatten it.
        caution = jnp.minimum(3 * (1 - rank_mu) / (n * rank_mu), 1)
        worse = jnp.where(sample.whole, caution * weights.worse, 0)
        rates = rank_mu * (weights.better + worse * divide(n, jnp.sum(z**2, axis=1)))
        total = rank_one + rank_mu * (1 + jnp.sum(worse))
        faster = jnp.clip((n + 2) / 3 / _SHAPE_RATE, 1, 0.5 / rank_mu)
        if self.factor.ndim == 1:
            return self.factor * jnp.exp(faster * (dot(rates, z**2) + path**2 - total) / 2)
        change = dot(z.T, rates[:, None] * z) + path[:, None] * path[None]
        diagonal = jnp.exp(faster * (change - total) / 2)
        return dot(self.factor, jnp.where(np.eye(box.size, dtype=bool), diagonal, change / 2))


def _times(rows: Array, matrix: Array) -> Array:
    return rows * matrix[None] if matrix.ndim == 1 else dot(rows, matrix)
