"""The answer to a noisy problem, where the best value seen is mostly luck.

Now and then the search pauses. One generation evaluates three contenders several times each, and
the next evaluates only their winner. Nothing was chosen by those values, so their mean is unbiased.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.linalg import divide, finite
from .._problem.points import Points, select
from .._problem.space import Space
from .state import State, unevaluated

SEARCHING, COMPARING, ESTIMATING = range(3)
_CENTRE, _WINNER = 0, 1  # among the contenders
_PAUSES = 20  # in a run, unless that leaves less than
_SHORTEST_PERIOD = 25  # generations from one to the next
_LAST_PART = 50  # of the generations, for the last estimate
_AMPLE_DRAWS = 60  # for it, if those are at most a tenth of the budget,
_FEWEST_DRAWS = 30  # or a fifth: with fewer, its error is too small for skewed noise
_CATCHING_UP = 3  # stages that begin anew need so many times as long as the run has lasted
_MORE_FAILURES = 0.3  # a share of its draws, by which a contender loses whatever its mean


def phase(generation: Array, total: Array, population: int) -> Array:
    """Say what a generation is for."""
    wait, period = until_comparing(generation, total, population)
    estimating = (wait < 0) | (wait == period - 1)
    kind = jnp.where(estimating, ESTIMATING, jnp.where(wait == 0, COMPARING, SEARCHING))
    return jnp.where(generation == 0, SEARCHING, kind).astype(jnp.int32)


def until_comparing(generation: Array, total: Array, population: int) -> tuple[Array, Array]:
    """Count the generations, below 0 after the last comparison. Also give their period."""
    ample = jnp.minimum(math.ceil(_AMPLE_DRAWS / population), total // 10)
    fewest = jnp.clip(total // 5, 1, math.ceil(_FEWEST_DRAWS / population))
    last = jnp.maximum(total // _LAST_PART, jnp.maximum(ample, fewest))
    period = jnp.maximum(total // _PAUSES, _SHORTEST_PERIOD)
    before = total - 1 - generation % total - last
    return jnp.where(before < 0, before, before % period), period


class Estimate(NamedTuple):
    """A running mean, with Chan's update of the sum of squared deviations."""

    samples: Array
    mean: Array
    squares: Array
    failures: Array
    least: Array
    most: Array

    @classmethod
    def blank(cls) -> "Estimate":
        return cls(*jnp.array([0, 0, 0, 0, jnp.inf, -jnp.inf], float))

    @classmethod
    def of(cls, values: Array, marked: Array) -> "Estimate":
        """Average along the last axis, leaving out failed evaluations."""
        failures = jnp.sum(marked & ~jnp.isfinite(values), axis=-1, dtype=values.dtype)
        marked &= jnp.isfinite(values)
        count = jnp.sum(marked, axis=-1, dtype=values.dtype)
        mean = jnp.sum(jnp.where(marked, values, 0), axis=-1) / jnp.maximum(count, 1)
        deviations = jnp.where(marked, values - mean[..., None], 0)
        least = jnp.min(values, axis=-1, where=marked, initial=jnp.inf)
        most = jnp.max(values, axis=-1, where=marked, initial=-jnp.inf)
        return cls(count, mean, jnp.sum(deviations**2, axis=-1), failures, least, most)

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


class Jump(NamedTuple):
    """By how much a draw may differ, though those at the winner have all been equal."""

    seen: Array  # the last range of one point's draws that was not 0
    grain: Array  # the least gap between values, as between a pass and a failure

    @property
    def size(self) -> Array:
        return jnp.where(self.seen > 0, self.seen, finite(self.grain))

    def after(self, values: Array, arrived: Array, kind: Array) -> "Jump":
        estimates = _of_contenders(values, arrived)
        widest = jnp.max(estimates.most - estimates.least)
        rises = values - finite(jnp.min(estimates.least))
        grain = jnp.min(rises, where=arrived & (rises > 0), initial=jnp.inf)
        seen = jnp.where((kind != SEARCHING) & (widest > 0), widest, self.seen)
        return Jump(seen, jnp.minimum(self.grain, grain))


class Race(NamedTuple):
    luckiest: Points  # the best single evaluation, which is the best point that the stages know
    winner: Array
    chosen: Array  # whether there has been a comparison; until then the luckiest wins
    estimate: Estimate  # at the winner
    jump: Jump
    caught_up: Array  # the generation from which the centre is likely to be as good as the winner
    kind: Array  # of the next batch; a larger budget moves the pauses, but not what was asked

    @classmethod
    def blank(cls, space: Space) -> "Race":
        nothing, no = unevaluated(space), jnp.zeros((), bool)
        jump = Jump(*jnp.array([0, jnp.inf], float))
        at_once, kind = jnp.int32(0), jnp.int32(SEARCHING)
        return cls(nothing, nothing.x, no, Estimate.blank(), jump, at_once, kind)

    def inheriting(self, state: State) -> "Race":
        """Begin from the state's best point, which is already an answer if the run has resumed."""
        assert state.standard_error is not None
        chosen = ~jnp.isnan(state.standard_error)
        caught_up = jnp.where(chosen, (1 + _CATCHING_UP) * state.generation, 0).astype(jnp.int32)
        best = state.best
        return self._replace(luckiest=best, winner=best.x, chosen=chosen, caught_up=caught_up)

    def candidates(self, centre: Array, rows: int) -> Array:
        """Fill a batch of either pause. `centre` is where the search has settled on average."""
        contenders = jnp.stack([centre, self.winner, self.luckiest.x])
        return contenders[jnp.where(self.kind == COMPARING, lax.iota(jnp.int32, rows) % 3, _WINNER)]

    def after(self, told: State, asked: Array, batch: Points, arrived: Array) -> "Race":
        """Take in a batch of any phase, whose rows are in the order asked."""
        yes, joined = jnp.ones((), bool), self.estimate.joined(Estimate.of(batch.value, arrived))
        luckiest = told.best
        winner, kind = jnp.where(self.chosen, self.winner, luckiest.x), self.kind
        race = self._replace(luckiest=luckiest, jump=self.jump.after(batch.value, arrived, kind))
        searched = race._replace(winner=winner)
        # The centre has had no luck to lose, so it is the favourite unless it is still catching up.
        favourite = jnp.where(told.generation < self.caught_up, _WINNER, _CENTRE)
        best = asked[_winning_row(batch, arrived, favourite)]
        compared = race._replace(winner=best, chosen=yes, estimate=Estimate.blank())
        estimated = race._replace(chosen=yes, estimate=joined)
        return select(kind == SEARCHING, searched, select(kind == COMPARING, compared, estimated))

    def reported(self, before: State, told: State, batch: Points, arrived: Array) -> State:
        """Make the last estimate the state's best point. Until there is one, it is the luckiest."""
        sound = arrived & jnp.isfinite(batch.value)
        row = lax.argmax(sound, 0, jnp.int32)
        estimated = (
            batch.take(row)._replace(value=self.estimate.mean),
            before.generation * len(arrived) + row,
            self.estimate.standard_error(self.jump.size),
        )
        last, lucky = ((s.best, s.best_evaluation, before.standard_error) for s in (before, told))
        earlier = select(jnp.isnan(before.standard_error), lucky, last)  # type: ignore[arg-type]
        is_new = (self.kind == ESTIMATING) & jnp.any(sound)
        best, evaluation, error = select(is_new, estimated, earlier)
        return told.replace(best=best, best_evaluation=evaluation, standard_error=error)


def _winning_row(batch: Points, arrived: Array, favourite: Array) -> Array:
    """Another contender beats the favourite only by over two standard errors."""
    own, estimates = _rows_of_contenders(arrived), _of_contenders(batch.value, arrived)
    count, means, squares, failures, *_ = estimates
    rates = jnp.where(count > 0, divide(failures, count + failures), 1)
    variance = jnp.sum(squares) / jnp.maximum(jnp.sum(count) - 3, 1)
    error = jnp.sqrt(2 * variance / jnp.maximum(count[0], 1))
    reliable = (count > 0) & (rates <= jnp.min(rates) + _MORE_FAILURES)
    means = jnp.where(reliable, means.at[favourite].add(-2 * error), jnp.inf)
    violations = None
    if batch.violation is not None:
        violations = jnp.min(jnp.where(own, batch.violation[None], jnp.inf), axis=1)
    return Points(batch.x, means, violations).leader()


def _rows_of_contenders(arrived: Array) -> Array:
    turns = lax.iota(jnp.int32, len(arrived)) % 3
    return (turns[None] == lax.iota(jnp.int32, 3)[:, None]) & arrived[None]


def _of_contenders(values: Array, arrived: Array) -> Estimate:
    own = _rows_of_contenders(arrived)
    return Estimate.of(jnp.broadcast_to(values, own.shape), own)
