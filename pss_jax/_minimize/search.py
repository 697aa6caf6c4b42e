"""Advance one run of `minimize`: by real calls, or by a program while it agrees with them."""

import contextlib
import time
from collections.abc import Callable

import jax
import numpy as np

from .._drivers.job import Job
from .._methods.method import State
from . import steps
from .compiling.program import Program
from .compiling.verifier import CannotCompile, Verifier
from .outcome import Outcome
from .repeats import Repeats
from .run_log import SAMPLES, RunLog
from .workers.evaluator import Evaluator

_STRETCH_SECONDS = 0.1  # how long the clock, the progress bar and Ctrl-C wait for a program


class Search:
    """A run in progress.

    `state` describes whole generations, and with `log` it is what a checkpoint holds. `latest`
    also includes a generation that the time limit cut short.
    """

    def __init__(
        self,
        job: Job,
        evaluator: Evaluator,
        state: State,
        log: RunLog,
        save: Callable[[State, RunLog], None],
    ):
        self.functions, self.job, self._evaluator = evaluator.functions, job, evaluator
        self.state = self.latest = state
        self.log, self._save = log, save
        self.reason = int(job.stop.reason(state, job.method)) if log.history else 0
        self.why_not_compiled: str | None = None
        self._verifier: Verifier | None = None  # while compiling is in question, or needs watching
        self._program: Program | None = None
        self._stepping = self._compiled_job = steps.for_any_budget(job)
        self.repeats = Repeats()
        self._rows: np.ndarray | None = None  # the next candidates
        self._stretch = 1

    @property
    def spent(self) -> int:
        """How many candidates have had their turn."""
        return self._first + len(self.log.unfinished)

    @property
    def _first(self) -> int:
        """The number of the generation's first evaluation."""
        return len(self.log.history) * self.job.method.population

    @property
    def finished(self) -> bool:
        return bool(self.reason) or self._first >= self.job.method.evaluations

    def use_real_calls(self, why: str) -> None:
        self._verifier, self._program, self.why_not_compiled = None, None, why
        self.log.compiled = False

    def compile_if_verified(self) -> None:
        self._verifier = Verifier(self.functions, self.job.problem)
        self.why_not_compiled = None if self.log.compiled else "no whole generation has tested it"

    def compile(self) -> None:
        program = Verifier(self.functions, self.job.problem).forced_program(self._candidates())
        has_tables = self.functions.constraints or self.functions.least_squares
        self._use(program, program.evaluate(self._candidates()) if has_tables else [])

    def take_samples(self) -> None:
        """Make the real calls by which a checkpoint knows its problem, if no others will be."""
        if not self.log.samples:
            with contextlib.suppress(Exception):  # it may work only when traced
                for number, row in enumerate(self._candidates()[:SAMPLES], self._first):
                    self.log.offer_sample(number, row, self.functions.evaluate(row[None])[0])

    def advance(self, single: bool) -> bool:
        """Do one generation, or with a program several unless `single`. Say if any was done."""
        try:
            if self._program is None:
                self._by_real_calls()
            # If those calls have just confirmed a program, it does their generation again.
            if self._program is not None:
                self._by_program(self._program, single)
        except CannotCompile as obstacle:
            # What the program did last is dropped, and costs no budget.
            self.use_real_calls(str(obstacle))
            return False
        return True

    def _candidates(self) -> np.ndarray:
        if self._rows is None:
            self._rows = steps.ask(self.state, self._stepping.method)
        return self._rows

    def _by_real_calls(self) -> None:
        rows, first, log = self._candidates(), self._first, self.log
        numbers = range(first, first + len(rows))

        def receive(outcomes: dict[int, Outcome]) -> None:
            for number, outcome in outcomes.items():
                log.add(number, row := rows[number - first], outcome)
                log.offer_sample(number, row, outcome)
            self._save(self.state, log)

        # An interrupted run has some outcomes already, unless a new budget changed the candidates.
        known = log.unfinished.items()
        log.forget([n for n, (x, _) in known if not np.array_equal(x, rows[n - first])])
        if missing := [number for number in numbers if number not in log.unfinished]:
            self._evaluator.evaluate(rows[np.array(missing) - first], missing, receive)
        if len(log.unfinished) < len(rows):
            self._tell_unfinished(rows)
            return
        outcomes = [log.unfinished[number][1] for number in numbers]
        if not first and all(outcome.hung_or_crashed for outcome in outcomes):
            log.forget(list(numbers))  # so that a mended run tries them again
            raise RuntimeError(
                f"all {len(rows)} evaluations of the first generation failed, the first of them"
                f" at {self.functions.describe(rows[0])} ({outcomes[0].failure})"
            )
        if self._verifier is not None:
            self._decide(self._verifier, rows, outcomes)
        if self._program is None:
            self._accept(*self._tell(rows, outcomes))

    def _tell_unfinished(self, rows: np.ndarray) -> None:
        """Let the answer, but not the checkpoint's state, include a generation cut short."""
        outcomes = [Outcome(np.nan)] * len(rows)
        for number, (_, outcome) in self.log.unfinished.items():
            outcomes[number - self._first] = outcome
        if self.log.unfinished:
            self.latest, _, _, self.reason = self._tell(rows, outcomes)

    def _decide(self, verifier: Verifier, rows: np.ndarray, outcomes: list[Outcome]) -> None:
        try:
            verifier.require_no_effects()
            if not self.functions.returned_jax:  # plain Python is called faster than it compiles
                raise CannotCompile("it does not return a JAX array")
            self._use(verifier.program(rows, outcomes), outcomes)
        except CannotCompile as obstacle:
            self.use_real_calls(str(obstacle))

    def _use(self, program: Program, outcomes: list[Outcome]) -> None:
        self._program, self.why_not_compiled, self.log.compiled = program, None, True
        self._compiled_job = self._stepping._replace(
            problem=program.as_problem(self.job.problem), x0=None
        )
        self.state = self.latest = steps.counted(self.state, self._stepping.method, outcomes)

    def _tell(
        self, rows: np.ndarray, outcomes: list[Outcome]
    ) -> tuple[State, np.ndarray, float, int]:
        self.repeats.note(rows, outcomes)
        state = steps.counted(self.state, self._stepping.method, outcomes)
        return steps.tell(state, self._stepping, rows, outcomes)

    def _accept(self, state: State, rows: np.ndarray, best: float, reason: int) -> None:
        self.state, self.latest, self.reason, self._rows = state, state, reason, rows
        self.log.end_generation(best)

    def _by_program(self, program: Program, single: bool) -> None:
        if self._verifier is not None:
            self._verifier.require_no_effects()  # a callback may have changed what they read
        if self.log.record is not None:  # which needs every outcome on the host
            rows = self._candidates()
            outcomes = program.evaluate(rows)
            told = steps.tell(self.state, self._stepping, rows, outcomes)
            self._check(told[0])
            for number, (row, outcome) in enumerate(zip(rows, outcomes, strict=True), self._first):
                self.log.add(number, row, outcome)
            self._accept(*told)
            return
        began, done = time.monotonic(), len(self.log.history)
        until = min(done + self._stretch, self.job.method.iterations + 1)
        state, history, reason = steps.stretch(self.state, self._compiled_job, until)
        pace = _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        if not single:
            self._stretch = int(np.clip(self._stretch * min(pace, 8), 1, steps.LONGEST_STRETCH))
        self._check(state)
        self.state, self.latest, self.reason, self._rows = state, state, reason, None
        self.log.unfinished = {}
        self.log.history += history

    def _check(self, state: State) -> None:
        """Hold a program's new best point to a real call."""
        if self._verifier is None or int(state.best_evaluation) == self.log.checked[0]:
            return
        x, best = best_of(state)
        if (best.violation if state.space.constrained else abs(best.value)) < np.inf:
            self.log.checked = int(state.best_evaluation), self._verifier.real_value(x, best)


def best_of(state: State) -> tuple[np.ndarray, Outcome]:
    """Read the best point. On the host, `State`'s properties compile nothing."""
    state = jax.device_get(state.replace(memory=None, start=None))
    violation = 0.0 if state.best.violation is None else float(state.best.violation)
    rows = state.inequalities, state.equalities
    return np.array(state.x), Outcome(float(state.fun), violation, None, *rows)
