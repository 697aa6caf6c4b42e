"""What `minimize` does about noise, declared or noticed. `_drivers/noise.py` has the reasons."""

import time

import numpy as np

from .._drivers.job import Job
from .._drivers.noise import extra_batches
from .._drivers.stopping import Status
from .._methods.estimate import Sample, batches_for_estimate
from .._methods.state import State
from .._problem.evaluations import Evaluations
from . import steps
from .evaluator import Evaluator
from .log import Log, best_of
from .repeats import Repeats

_SEARCHING_TIME = 0.9  # of `max_time`; the rest is for the estimate


class Noise:
    """`cap` is the user's `max_evals`, if any, which the fresh draws share with the search."""

    def __init__(self, job: Job, evaluator: Evaluator, log: Log, cap: int | None):
        self._job, self._evaluator, self._log, self._cap = job, evaluator, log, cap
        self._repeats, now = Repeats(job.problem.maximize), time.monotonic()
        self._deadline = now + _SEARCHING_TIME * (evaluator.deadline - now)
        self.sample: Sample | None = None  # at the answer, unless the method has taken its own

    @property
    def is_present(self) -> bool:
        return self._job.problem.stochastic or self._log.noisy

    @property
    def needs_draws(self) -> bool:
        """Whether the method would report its luckiest value."""
        return self.is_present and self._log.state.standard_error is None

    @property
    def needs_the_time(self) -> bool:
        return self.needs_draws and time.monotonic() > self._deadline

    @property
    def needs_the_budget(self) -> bool:
        """Whether one more generation would leave too little for the estimate."""
        if self._cap is None or not self._log.generations or not self.needs_draws:
            return False
        after_next = (self._log.generations + 1) * self._job.method.population + self._log.apart
        return after_next + self._wanted > self._cap

    @property
    def _wanted(self) -> int:
        if self._cap is None:
            return extra_batches(self._job.method) * self._job.method.population
        return int(batches_for_estimate(self._cap, 1, np))

    def is_noticed(self, found: list[Evaluations], would_stop: bool) -> bool:
        """Take in a generation, and say whether the search is to allow for noise from now on."""
        if self.is_present:
            return False
        method, log = self._job.method, self._log
        self._repeats.note(found)
        if not self._repeats.noise or would_stop or not method._reads_evaluations:
            return bool(self._repeats.noise)
        sizes = method.iterations + 1, method.population, log.state.space.size
        return self._repeats.matters(log.history, *sizes)

    def on_resuming(self, reason: int) -> int:
        """Give the stop rule that holds, by the draws that were stored."""
        state = self._log.state
        return self._judged(state, self._draws_at(state), reason) if self.needs_draws else reason

    def after(self, batch: Evaluations, reason: int) -> int:
        """A new best value that meets the target may be luck, so a batch of fresh draws decides."""
        if not self.needs_draws:
            return reason
        state, stop, draws = self._log.state, self._job.stop, list[Evaluations]()
        gaps = np.diff(np.unique(batch.value[np.isfinite(batch.value)]))
        self._log.jump = min([self._log.jump, *gaps[:1]])
        may_test = stop.target is not None and not self.needs_the_budget
        if may_test and state.stalled == 0 and stop.meets_target(state):
            self._draw(state, self._job.method.population, draws)
        return self._judged(state, draws, reason)

    def answer(self, end: State, reason: int, spent: int) -> tuple[State, int]:
        """Put the mean of fresh draws in place of a lucky value, as far as the budget goes."""
        error = end.standard_error
        if not self.is_present or not (error is None or np.isnan(error)):
            return end, reason
        cap = self._cap if error is None else self._job.method.evaluations
        left = self._wanted if cap is None else cap - spent - self._log.apart
        draws = self._log.draws = self._draws_at(end)
        self._draw(end, min(self._wanted - len(draws), left), draws)
        if not draws:
            return end.replace(standard_error=np.array(np.nan)), reason
        end, self.sample = steps.estimated(end, draws, self._log.jump)
        if reason == Status.CALLBACK_STOPPED:
            return end, reason
        return end, int(self._job.stop.with_target(end, reason))

    def _judged(self, state: State, draws: list[Evaluations], reason: int) -> int:
        """Only fresh draws reach a target. A method that was not told of noise trusts any value."""
        reason = 0 if reason == Status.TARGET_REACHED else reason
        if not draws:
            return reason
        estimated, _ = steps.estimated(state, draws, self._log.jump)
        return int(self._job.stop.with_target(estimated, reason))

    def _draws_at(self, state: State) -> list[Evaluations]:
        x = best_of(state).x
        return [one for one in self._log.draws if np.array_equal(one.x, x)]

    def _draw(self, state: State, count: int, draws: list[Evaluations]) -> None:
        """Add evaluations of the best point to `draws`, as many as there is time for."""
        best, found = best_of(state), dict[int, Evaluations]()
        if count < 1 or not np.isfinite(best.value) or self._evaluator.is_late:
            return
        points = dict.fromkeys(self._log.numbers_apart(count), best.x)
        try:
            self._evaluator.evaluate(points, found.update)
        finally:
            rows = [found[number] for number in sorted(found)]
            draws += rows
            self._log.add_apart(rows, self._job.method.population)
