"""Advance one run of `minimize`: by real calls, or by a program for as long as it is trusted."""

import time
from collections.abc import Iterator

import jax
import numpy as np

from .._drivers.job import Job
from .._methods.method import State
from . import steps
from .run_log import RunLog
from .compiling.program import Program
from .repeats import Repeats
from .functions import Outcome, Functions
from .compiling.verifier import CannotCompile, Verifier
from .workers.choose import Evaluate

_STRETCH_SECONDS = 0.1  # how long the clock, the progress bar and Ctrl-C wait for a program


class Search:
    """A run in progress.

    `state` and `run_log` describe whole generations, and are what a checkpoint holds. `latest` and
    `cut` also include a generation that the time limit cut short.
    """

    def __init__(self, functions: Functions, job: Job, evaluate: Evaluate, state: State, run_log: RunLog):
        self.functions, self.job, self._evaluate = functions, job, evaluate
        self.state = self.latest = state
        self.run_log = run_log
        self.cut: list[Outcome] = []
        self.reason = int(job.stop.reason(state, job.method)) if run_log.history else 0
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
        return len(self.run_log.history) * self.job.method.population + len(self.cut)

    @property
    def finished(self) -> bool:
        return bool(self.reason) or self.spent >= self.job.method.evaluations

    def use_real_calls(self, why: str) -> None:
        self._verifier, self._program, self.why_not_compiled = None, None, why
        self.run_log.compiled = False

    def compile_if_verified(self) -> None:
        self._verifier = Verifier(self.functions, self.job.problem)
        self.why_not_compiled = (
            None if self.run_log.compiled else "no whole generation has tested it"
        )

    def compile(self) -> None:
        program = Verifier(self.functions, self.job.problem).forced_program(self._candidates())
        self._use(program, program.evaluate(self._candidates()) if self.functions.constraints else [])

    def advance(self, deadline: float, single: bool) -> bool:
        """Do one generation, or with a program several unless `single`. Say if any was done."""
        try:
            if self._program is None:
                self._by_real_calls(deadline)
            # If those calls have just earned a program its verifier, it does their generation again.
            if self._program is not None:
                self._by_program(self._program, single)
        except CannotCompile as obstacle:  # what the program did last is dropped, and costs no budget
            self.use_real_calls(str(obstacle))
            return False
        return True

    def _candidates(self) -> np.ndarray:
        if self._rows is None:
            self._rows = steps.ask(self.state, self._stepping.method)
        return self._rows

    def _by_real_calls(self, deadline: float) -> None:
        rows = self._candidates()
        outcomes: list[Outcome] = []
        with self.functions.precision():
            for group in self._outcomes(rows):
                self._record(rows, len(outcomes), group)
                outcomes += group
                if time.monotonic() > deadline:
                    break
        if self._verifier is not None and len(outcomes) == len(rows):
            self._decide(self._verifier, rows, outcomes)
        if self._program is None:
            self._tell(rows, outcomes)

    def _outcomes(self, rows: np.ndarray) -> Iterator[list[Outcome]]:
        """Evaluate the rows, but for those that an interrupted run has on record."""
        record, known = self.run_log.record or {}, 0
        for number, row in enumerate(rows, self.spent):
            if number not in record or not np.array_equal(record[number][0], row):
                break
            known += 1
        if known:
            yield [record[self.spent + i][1] for i in range(known)]
        if known < len(rows):
            yield from self._evaluate(rows[known:], self.spent + known)

    def _record(self, rows: np.ndarray, start: int, outcomes: list[Outcome]) -> None:
        if self.run_log.record is not None:
            for index, outcome in enumerate(outcomes, start):
                self.run_log.record[self.spent + index] = rows[index], outcome

    def _decide(self, verifier: Verifier, rows: np.ndarray, outcomes: list[Outcome]) -> None:
        try:
            verifier.require_no_effects()
            if not self.functions.returned_jax:  # plain Python is called faster than it compiles
                raise CannotCompile("it does not return a JAX array")
            self._use(verifier.program(rows, outcomes), outcomes)
        except CannotCompile as obstacle:
            self.use_real_calls(str(obstacle))

    def _use(self, program: Program, outcomes: list[Outcome]) -> None:
        self._program, self.why_not_compiled, self.run_log.compiled = program, None, True
        self._compiled_job = self._stepping._replace(
            problem=program.as_problem(self.job.problem), x0=None
        )
        self.state = self.latest = steps.counted(self.state, self._stepping.method, outcomes)

    def _tell(self, rows: np.ndarray, outcomes: list[Outcome]) -> None:
        self.repeats.note(rows, outcomes)
        state = steps.counted(self.state, self._stepping.method, outcomes)
        self._accept(*steps.tell(state, self._stepping, rows, outcomes), outcomes)

    def _accept(
        self, state: State, rows: np.ndarray, best: float, reason: int, outcomes: list[Outcome]
    ) -> None:
        self.latest, self.reason = state, reason
        if len(outcomes) < len(rows):
            self.cut = outcomes
            return
        self.state, self._rows = state, rows
        self.run_log.history.append(best)
        self.run_log.skipped += sum(outcome.skipped for outcome in outcomes)
        self.run_log.failed += sum(outcome.failed for outcome in outcomes)

    def _by_program(self, program: Program, single: bool) -> None:
        if self._verifier is not None:
            self._verifier.require_no_effects()  # a callback may have changed what the functions read
        if self.run_log.record is not None:  # which needs every outcome on the host
            rows = self._candidates()
            outcomes = program.evaluate(rows)
            told = steps.tell(self.state, self._stepping, rows, outcomes)
            self._check(told[0])
            self._record(rows, 0, outcomes)
            self._accept(*told, outcomes)
            return
        began, done = time.monotonic(), len(self.run_log.history)
        until = min(done + self._stretch, self.job.method.iterations + 1)
        state, history, reason = steps.stretch(self.state, self._compiled_job, until)
        pace = _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        if not single:
            self._stretch = int(np.clip(self._stretch * min(pace, 8), 1, steps.LONGEST_STRETCH))
        self._check(state)
        self.state, self.latest, self.reason, self._rows = state, state, reason, None
        self.run_log.history += history

    def _check(self, state: State) -> None:
        """Hold a program's new best point to a real call."""
        if self._verifier is None or int(state.best_evaluation) == self.run_log.checked[0]:
            return
        x, best = best_of(state)
        if (best.violation if state.space.constrained else abs(best.value)) < np.inf:
            self.run_log.checked = int(state.best_evaluation), self._verifier.real_value(x, best)


def best_of(state: State) -> tuple[np.ndarray, Outcome]:
    """Read the best point. On the host, `State`'s properties compile nothing."""
    state = jax.device_get(state.replace(memory=None, start=None))
    violation = 0.0 if state.best.violation is None else float(state.best.violation)
    rows = state.inequalities, state.equalities
    return np.array(state.x), Outcome(float(state.fun), violation, None, *rows)
