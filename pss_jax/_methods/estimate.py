"""The mean of a noisy objective at one point, from draws by which nothing was chosen."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.linalg import divide, finite

AMPLE_DRAWS = 60  # for a run's last estimate, if those are at most a tenth of the budget,
_FEWEST_DRAWS = 30  # or a fifth: with fewer, its error is too small for skewed noise
_LAST_PART = 50  # of a long run


def batches_for_estimate(total: Any, rows: int, xp: Any = jnp) -> Any:
    """Say how many of a run's `total` batches go to its last estimate."""
    ample = xp.minimum(math.ceil(AMPLE_DRAWS / rows), total // 10)
    fewest = xp.clip(total // 5, 1, math.ceil(_FEWEST_DRAWS / rows))
    return xp.maximum(total // _LAST_PART, xp.maximum(ample, fewest))


def least_gap(values: Array) -> Array:
    """Give the gap from the least value to the next, as between a pass and a failure; or ∞."""
    sound = jnp.isfinite(values)
    rises = finite(values) - finite(jnp.min(values, where=sound, initial=jnp.inf))
    return jnp.min(rises, where=sound & (rises > 0), initial=jnp.inf)


class Estimate(NamedTuple):
    """A running mean, with Chan's update of the sum of squared deviations."""

    samples: Array
    mean: Array
    squares: Array
    failures: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, values: Array, marked: Array) -> "Estimate":
        """Average the draws that each row of `marked` picks, leaving out those that failed."""
        values = jnp.broadcast_to(values, marked.shape)
        failures = jnp.sum(marked & ~jnp.isfinite(values), axis=-1, dtype=values.dtype)
        marked, values = marked & jnp.isfinite(values), finite(values)
        count = jnp.sum(marked, axis=-1, dtype=values.dtype)
        mean = jnp.sum(jnp.where(marked, values, 0), axis=-1) / jnp.maximum(count, 1)
        deviations = jnp.where(marked, values - mean[..., None], 0)
        least = jnp.min(values, axis=-1, where=marked, initial=jnp.inf)
        most = jnp.max(values, axis=-1, where=marked, initial=-jnp.inf)
        return cls(count, mean, jnp.sum(deviations**2, axis=-1), failures, least, most)

    @classmethod
    def in_parts(cls, values: Array, parts: int, marked: Array | None = None) -> "Estimate":
        """Deal the draws out in turn, and average each part."""
        turns = lax.iota(jnp.int32, len(values)) % parts
        own = turns[None] == lax.iota(jnp.int32, parts)[:, None]
        return cls.of(values, own if marked is None else own & marked[None])

    def joined(self, other: "Estimate") -> "Estimate":
        count, gap = self.samples + other.samples, other.mean - self.mean
        share = other.samples / jnp.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * share * self.samples
        ends = jnp.minimum(self.least, other.least), jnp.maximum(self.most, other.most)
        failures = self.failures + other.failures
        return Estimate(count, self.mean + share * gap, squares, failures, *ends)

    @property
    def failure_rate(self) -> Array:
        draws = self.samples + self.failures
        return jnp.where(draws > 0, divide(self.failures, draws), jnp.nan)

    def standard_error(self, jump: Array) -> Array:
        """Widen the usual one, so that 1.96 of them cover 95% also for few or lopsided draws.

        A sample that has missed a long tail has both too low a mean and too small a variance. So
        imagined draws are added at its extremes, as Agresti and Coull do for proportions. The
        factors come from simulating normal, exponential, log-normal, Poisson and binary draws.
        """
        above, below = finite(self.most - self.mean), finite(self.mean - self.least)
        imagined = jnp.maximum(above, below) ** 2 / 2 + 2 * (above - below) ** 2
        imagined = jnp.where(self.most > self.least, imagined, 2 * jump**2)
        count = jnp.maximum(self.samples, 2)
        squares = self.squares * (1 + 1.5 / count) + imagined
        return jnp.where(self.samples > 1, jnp.sqrt(squares / (count - 1) / count), jnp.nan)


class Sample(NamedTuple):
    """The draws at an answer. Of several runs, one half can choose and the other report."""

    halves: Estimate
    jump: Array  # by how much a draw may differ, though these have all been equal

    @classmethod
    def of(cls, values: Array, jump: Array, marked: Array | None = None) -> "Sample":
        return cls(Estimate.in_parts(values, 2, marked), finite(jump))

    @property
    def whole(self) -> Estimate:
        first, second = (jax.tree.map(lambda a, i=i: a[i], self.halves) for i in (0, 1))
        return first.joined(second)  # type: ignore[no-any-return]

    @property
    def mean(self) -> Array:
        """It is infinite, as a failed evaluation is, if every draw has failed."""
        return jnp.where(self.whole.samples > 0, self.whole.mean, jnp.inf)

    @property
    def standard_error(self) -> Array:
        return self.whole.standard_error(self.jump)
