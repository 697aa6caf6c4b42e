"""The answer to a noisy problem, where the best value seen is mostly luck.

Now and then the search pauses. One generation evaluates three contenders several times each, and
the next evaluates only their winner. Nothing was chosen by those values, so their mean is unbiased.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._problem.points import Points, select
from ..._problem.space import Space
from ..state import State, unevaluated

SEARCHING, COMPARING, ESTIMATING = range(3)
_PAUSES = 20  # in a run, unless that leaves less than
_SHORTEST_PERIOD = 25  # generations from one to the next
_LAST_SHARE = 0.02  # of the generations, for the last estimate
_MORE_FAILURES = 0.3  # a share of its draws, by which a contender loses whatever its mean


def phase(generation: Array, total: Array) -> Array:
    """Say what a generation is for. The pauses are counted back from the end of the run."""
    last = jnp.maximum(_LAST_SHARE * total.astype(float), 1).astype(jnp.int32)
    period = jnp.maximum(total // _PAUSES, _SHORTEST_PERIOD)
    before = total - 1 - generation % total - last
    estimating = (before < 0) | (before % period == period - 1)
    kind = jnp.where(estimating, ESTIMATING, jnp.where(before % period == 0, COMPARING, SEARCHING))
    return jnp.where(generation == 0, SEARCHING, kind).astype(jnp.int32)


class Estimate(NamedTuple):
    """A running mean, with Chan's update of the sum of squared deviations."""

    samples: Array
    mean: Array
    squares: Array
    failures: Array

    @classmethod
    def blank(cls) -> "Estimate":
        return cls(*jnp.zeros(4, float))

    @classmethod
    def of(cls, values: Array, marked: Array) -> "Estimate":
        """Average along the last axis, leaving out failed evaluations."""
        failures = jnp.sum(marked & ~jnp.isfinite(values), axis=-1, dtype=values.dtype)
        marked &= jnp.isfinite(values)
        count = jnp.sum(marked, axis=-1, dtype=values.dtype)
        mean = jnp.sum(jnp.where(marked, values, 0), axis=-1) / jnp.maximum(count, 1)
        deviations = jnp.where(marked, values - mean[..., None], 0)
        return cls(count, mean, jnp.sum(deviations**2, axis=-1), failures)

    def joined(self, other: "Estimate") -> "Estimate":
        count, gap = self.samples + other.samples, other.mean - self.mean
        share = other.samples / jnp.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * share * self.samples
        return Estimate(count, self.mean + share * gap, squares, self.failures + other.failures)

    @property
    def failure_rate(self) -> Array:
        return self.failures / (self.samples + self.failures)

    @property
    def standard_error(self) -> Array:
        variance = jnp.where(self.samples > 1, self.squares / (self.samples - 1), jnp.nan)
        return jnp.sqrt(variance / self.samples)


class Race(NamedTuple):
    luckiest: Points  # the best single evaluation, which is the best point that the stages know
    winner: Array
    chosen: Array  # whether there has been a comparison; until then the luckiest wins
    estimate: Estimate  # at the winner
    kind: Array  # of the next batch; a larger budget moves the pauses, but not what was asked

    @classmethod
    def blank(cls, space: Space) -> "Race":
        nothing = unevaluated(space)
        return cls(nothing, nothing.x, jnp.zeros((), bool), Estimate.blank(), jnp.int32(SEARCHING))

    def candidates(self, kind: Array, centre: Array, rows: int) -> Array:
        """Fill a batch of either pause. `centre` is where the search has settled on average."""
        contenders = jnp.stack([centre, self.winner, self.luckiest.x])
        return contenders[jnp.where(kind == COMPARING, lax.iota(jnp.int32, rows) % 3, 1)]

    def after(self, luckiest: Points, asked: Array, batch: Points, arrived: Array) -> "Race":
        """Take in a batch of any phase, whose rows are in the order asked."""
        yes, joined = jnp.ones((), bool), self.estimate.joined(Estimate.of(batch.value, arrived))
        winner, kind = jnp.where(self.chosen, self.winner, luckiest.x), self.kind
        searched = Race(luckiest, winner, self.chosen, self.estimate, kind)
        compared = Race(luckiest, asked[_winning_row(batch, arrived)], yes, Estimate.blank(), kind)
        estimated = Race(luckiest, self.winner, yes, joined, kind)
        return select(kind == SEARCHING, searched, select(kind == COMPARING, compared, estimated))

    def reported(self, before: State, told: State, batch: Points, arrived: Array) -> State:
        """Make the last estimate the state's best point. Until there is one, it is the luckiest."""
        sound = arrived & jnp.isfinite(batch.value)
        row = lax.argmax(sound, 0, jnp.int32)
        estimated = (
            batch.take(row)._replace(value=self.estimate.mean),
            before.generation * len(arrived) + row,
            self.estimate.standard_error,
        )
        last, lucky = ((s.best, s.best_evaluation, before.standard_error) for s in (before, told))
        earlier = select(jnp.isnan(before.standard_error), lucky, last)  # type: ignore[arg-type]
        is_new = (self.kind == ESTIMATING) & jnp.any(sound)
        best, evaluation, error = select(is_new, estimated, earlier)
        return told.replace(best=best, best_evaluation=evaluation, standard_error=error)


def _winning_row(batch: Points, arrived: Array) -> Array:
    """The centre has had no luck to lose, so another wins only by over two standard errors."""
    rows = len(arrived)
    own = (lax.iota(jnp.int32, rows)[None] % 3 == lax.iota(jnp.int32, 3)[:, None]) & arrived[None]
    estimates = Estimate.of(jnp.broadcast_to(batch.value, own.shape), own)
    (count, means, squares, _), rates = estimates, estimates.failure_rate
    variance = jnp.sum(squares) / jnp.maximum(jnp.sum(count) - 3, 1)
    error = jnp.sqrt(2 * variance / jnp.maximum(count[0], 1))
    reliable = (count > 0) & (rates <= jnp.nanmin(rates) + _MORE_FAILURES)
    means = jnp.where(reliable, means.at[0].add(-2 * error), jnp.inf)
    violations = None
    if batch.violation is not None:
        violations = jnp.min(jnp.where(own, batch.violation[None], jnp.inf), axis=1)
    return Points(batch.x, means, violations).leader()
