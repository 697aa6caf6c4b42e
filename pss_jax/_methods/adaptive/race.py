"""Choose the answer to a noisy problem, where the best value seen is mostly luck.

Now and then the search pauses. One generation evaluates three contenders several times each, and
the next evaluates only their winner. Nothing was chosen by those values, so their mean is unbiased.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import divide
from ..._backend.transforms import when
from ..._problem.points import Points, select
from ..._problem.space import Space
from ..estimate import Estimate, Sample, batches_for_estimate, least_gap
from ..state import State, unevaluated

SEARCHING, COMPARING, ESTIMATING = range(3)
_CENTRE, _WINNER = 0, 1  # among the contenders
_PAUSES = 20  # in a run, unless that leaves less than
_SHORTEST_PERIOD = 25  # generations from one to the next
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
    last = batches_for_estimate(total, population)
    period = jnp.maximum(total // _PAUSES, _SHORTEST_PERIOD)
    before = total - 1 - generation % total - last
    return jnp.where(before < 0, before, before % period), period


class Race(NamedTuple):
    luckiest: Points  # the best single evaluation, which is the best point that the stages know
    winner: Array
    chosen: Array  # whether there has been a comparison; until then the luckiest wins
    sample: Sample  # the last one, of this winner or the one before
    renews: Array  # whether the next draws begin another
    seen: Array  # the last range of one point's draws that was not 0
    gap: Array  # the least between a batch's two best values
    caught_up: Array  # the generation from which the centre is likely to be as good as the winner
    kind: Array  # of the next batch; a larger budget moves the pauses, but not what was asked

    @classmethod
    def blank(cls, space: Space) -> "Race":
        nothing, no = unevaluated(space), jnp.zeros((), bool)
        zero, at_once, kind = jnp.zeros((), float), jnp.int32(0), jnp.int32(SEARCHING)
        sample = Sample.of(zero[None], zero, no[None])
        return cls(nothing, nothing.x, no, sample, ~no, zero, nothing.value, at_once, kind)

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
        gap = jnp.minimum(self.gap, least_gap(jnp.where(arrived, batch.value, jnp.inf)))
        is_open = ~self.chosen & (self.kind == SEARCHING)
        winner = jnp.where(is_open, told.best.x, self.winner)
        race = self._replace(luckiest=told.best, gap=gap, winner=winner)
        return when(self.kind != SEARCHING, lambda r: r._paused(told, asked, batch, arrived), race)

    def _paused(self, told: State, asked: Array, batch: Points, arrived: Array) -> "Race":
        contenders, yes = Estimate.in_parts(batch.value, 3, arrived), jnp.ones((), bool)
        widest = jnp.max(contenders.most - contenders.least)
        race = self._replace(seen=jnp.where(widest > 0, widest, self.seen), chosen=yes)

        # The centre has had no luck to lose, so it is the favourite unless it is still catching up.
        favourite = jnp.where(told.generation < self.caught_up, _WINNER, _CENTRE)
        best = asked[_winning_row(contenders, batch, arrived, favourite)]

        new = Sample.of(batch.value, jnp.where(race.seen > 0, race.seen, race.gap), arrived)
        halves = select(self.renews, new.halves, self.sample.halves.joined(new.halves))
        comparing = self.kind == COMPARING
        return race._replace(
            winner=jnp.where(comparing, best, self.winner),
            sample=select(comparing, self.sample, new._replace(halves=halves)),
            renews=comparing,
        )

    def reported(self, before: State, told: State, batch: Points, arrived: Array) -> State:
        """Make the last estimate the state's best point. Until there is one, it is the luckiest."""
        sound = arrived & jnp.isfinite(batch.value)
        row = lax.argmax(sound, 0, jnp.int32)
        whole = self.sample.whole
        estimated = (
            batch.take(row)._replace(value=whole.mean),
            before.generation * len(arrived) + row,
            whole.standard_error(self.sample.jump),
        )
        last, lucky = ((s.best, s.best_evaluation, before.standard_error) for s in (before, told))
        earlier = select(jnp.isnan(before.standard_error), lucky, last)  # type: ignore[arg-type]
        is_new = (self.kind == ESTIMATING) & jnp.any(sound)
        best, evaluation, error = select(is_new, estimated, earlier)
        return told.replace(best=best, best_evaluation=evaluation, standard_error=error)


def _winning_row(contenders: Estimate, batch: Points, arrived: Array, favourite: Array) -> Array:
    """Another contender beats the favourite only by over two standard errors."""
    count, means, squares, failures, *_ = contenders
    rates = jnp.where(count > 0, divide(failures, count + failures), 1)
    variance = jnp.sum(squares) / jnp.maximum(jnp.sum(count) - 3, 1)
    error = jnp.sqrt(2 * variance / jnp.maximum(count[0], 1))
    reliable = (count > 0) & (rates <= jnp.min(rates) + _MORE_FAILURES)
    means = jnp.where(reliable, means.at[favourite].add(-2 * error), jnp.inf)
    violations = None
    if batch.violation is not None:
        violations = Estimate.in_parts(batch.violation, 3, arrived).least
    return Points(batch.x, means, violations).leader()
