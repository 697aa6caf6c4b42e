"""A normal distribution that learns its mean, size and shape from ranked draws.

This is matrix adaptation (Beyer & Sendhoff 2017), a form of CMA-ES that needs no factorisation.
Worse draws teach too (Jastrebski & Arnold), and variances learn faster than correlations (Ros &
Hansen). The learning rates are those of Hansen's tutorial, but for the two factors below.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._backend.linalg import divide, dot, finite, solve
from ..box import Box

LARGEST_SIZE = 0.3  # in units
LEAST_DEVIATION = 0.35  # of a stepped variable, in its reach
_SHAPE_RATE = 2.4
_PATH_RATE = 0.6
_MOST_FOR_MATRIX = 100  # variables; more would take too long to learn their correlations


class Sample(NamedTuple):
    x: Array
    z: Array
    whole: Array  # marks the rows that no wall has cut short


def weights(count: int) -> np.ndarray:
    """Give each rank's weight. Those of the better half sum to 1, and the others to -1."""
    raw = np.log((max(count, 2) + 1) / 2) - np.log(np.arange(1, max(count, 2) + 1))
    return raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())


def mass(count: int) -> float:
    """Say how many equal weights those of the better half are worth."""
    return float(1 / np.sum(np.maximum(weights(count), 0) ** 2))


class Gaussian(NamedTuple):
    """A draw is mean + units × (factor z), for a standard normal z."""

    mean: Array
    units: Array
    factor: Array  # with many variables, only its diagonal
    path: Array  # recent moves of the mean, in z

    @classmethod
    def around(cls, mean: Array, units: Array, size: Array | float, box: Box) -> "Gaussian":
        diagonal = box.free
        if box.size <= _MOST_FOR_MATRIX:
            diagonal = box.free[None] & np.eye(box.size, dtype=bool)
        factor = jnp.where(diagonal, size, 0).astype(box.dtype)
        return cls(mean, units, factor, jnp.zeros_like(mean))

    @property
    def variances(self) -> Array:
        return self.factor**2 if self.factor.ndim == 1 else jnp.sum(self.factor**2, axis=1)

    def size(self, box: Box) -> Array:
        """Give the root mean square of the standard deviations."""
        return jnp.sqrt(jnp.sum(self.factor**2)) * box.per_root

    def lengths(self, box: Box) -> Array:
        """Give the units, stretched to keep a stepped variable's neighbours in play."""
        if box.step is None:
            return self.units
        least = LEAST_DEVIATION * box.reach(self.mean)
        return jnp.maximum(self.units, divide(least, jnp.sqrt(self.variances)))

    def sample(self, z: Array, box: Box) -> Sample:
        """Bring the draws that leave the box back to its walls, by about the least change in z."""
        lengths = self.lengths(box)[None]
        x = self.mean[None] + _times(z, self.factor.T) * lengths
        inside = jnp.minimum(jnp.maximum(x, box.lower[None]), box.upper[None])
        back = (inside - x) / lengths
        pull = back * divide(1, self.variances)[None]
        change, excess = _times(pull, self.factor), jnp.sum(pull * back, axis=1)
        z += change * divide(excess, jnp.sum(change**2, axis=1))[:, None]
        return Sample(self.mean[None] + _times(z, self.factor.T) * lengths, z, excess == 0)

    def injected(self, x: Array, box: Box) -> Sample:
        """Find the z of any points, shortened to what a draw could have been (Hansen 2011)."""
        size = self.size(box)
        offsets = divide(x - self.mean[None], size * self.lengths(box)[None])
        shape = divide(self.factor, size)
        if shape.ndim == 1:
            z = divide(offsets, shape[None])
        else:
            ridge = jnp.finfo(box.dtype).eps * np.eye(box.size, dtype=box.dtype)
            z = solve(dot(shape.T, shape) + box.size * ridge, dot(offsets, shape).T).T
        longest = jnp.sqrt(box.n) + 2 * box.n / (box.n + 2)
        shortening = longest / jnp.maximum(jnp.linalg.norm(finite(z), axis=1), longest)
        return Sample(x, finite(z) * shortening[:, None], jnp.zeros(len(x), bool))

    def learnt(
        self, sample: Sample, ranked: Array, stride: Array, size: Array, box: Box
    ) -> "Gaussian":
        """Move toward the better half of the draws.

        Args:
            ranked: the weight of each draw.
            stride: the whole steps to take. With less than one the mean averages over several
                batches, and sees past ripples and noise as a larger population would.
        """
        n, mu, move = box.size, mass(len(ranked)), dot(jnp.maximum(ranked, 0), sample.z)
        # A step is short beside the region if the variables far outnumber the parents.
        stride = jnp.minimum(stride, float(np.clip(np.sqrt(n / mu) / 2, 1, 2)))
        rate = jnp.minimum(stride, 1)
        # Cumulative step-size adaptation: the path is longer than chance if the steps are short.
        path_rate = _PATH_RATE * (mu + 2 * rate) / (n + mu / rate + 5)
        path = (1 - path_rate) * self.path + jnp.sqrt(path_rate * (2 - path_rate) * mu) * move
        length = jnp.sqrt(jnp.sum(path**2) / (box.n - 0.45))
        growth = jnp.exp(jnp.minimum(path_rate / (1 + path_rate) * (length - 1), 1))
        growth = jnp.minimum(growth, divide(LARGEST_SIZE, size))

        factor = self._reshaped(sample, ranked, path, rate, box)
        step = self.factor * move if self.factor.ndim == 1 else dot(self.factor, move)
        mean = self.mean + stride * step * self.lengths(box)
        return Gaussian(jnp.clip(mean, box.lower, box.upper), self.units, growth * factor, path)

    def _reshaped(self, sample: Sample, ranked: Array, path: Array, rate: Array, box: Box) -> Array:
        """Change the covariance by a weighted sum of z zᵀ - I, in the coordinates z."""
        z, n, mu = sample.z, box.size, mass(len(ranked))
        rank_one = 2 * rate / ((n + 1.3) ** 2 + mu)
        rank_mu = _SHAPE_RATE * 2 * (mu + 1 / mu - 1.75) * jnp.sqrt(rate) / ((n + 2) ** 2 + mu)
        rank_mu = jnp.minimum(rank_mu, 0.5)
        # The worse draws count as if of typical length, and less where they could flatten it.
        caution = jnp.minimum(3 * (1 - rank_mu) / (n * rank_mu), 1)
        worse = jnp.where(sample.whole, caution * jnp.minimum(ranked, 0), 0)
        rates = rank_mu * (jnp.maximum(ranked, 0) + worse * divide(box.n, jnp.sum(z**2, axis=1)))
        total = rank_one + rank_mu * jnp.sum(jnp.maximum(ranked, 0) + worse)
        faster = jnp.clip((n + 2) / 3 / _SHAPE_RATE, 1, 0.5 / rank_mu)
        diagonal = jnp.exp(faster * (dot(rates, z**2) + rank_one * path**2 - total) / 2)
        if self.factor.ndim == 1:
            return self.factor * diagonal
        change = (dot(z.T, rates[:, None] * z) + rank_one * path[:, None] * path[None]) / 2
        return dot(self.factor, jnp.where(np.eye(n, dtype=bool), diagonal[None], change))


def _times(rows: Array, matrix: Array) -> Array:
    return rows * matrix[None] if matrix.ndim == 1 else dot(rows, matrix)
