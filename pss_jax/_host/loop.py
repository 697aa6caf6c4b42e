"""Advance one run on the host: by real calls, or by a program while it agrees with them."""

import contextlib
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._drivers.job import Job
from .._methods.state import State
from .._problem.evaluations import Evaluations
from . import steps
from .compiling.program import Program
from .compiling.verifier import CannotCompile, Verifier
from .log import SAMPLES, Log, brief, in_order
from .repeats import Repeats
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
        log: Log,
        save: Callable[[State, Log], None],
    ):
        self.functions, self.job, self._evaluator = evaluator.functions, job, evaluator
        self.state = self.latest = state
        self.log, self._save = log, save
        self.reason = int(job.stop.reason(state, job.method)) if log.history else 0
        self.why_not_compiled: str | None = None
        self._verifier: Verifier | None = None  # while compiling is in question, or needs watching
        self._program: Program | None = None
        self._stepping = job._replace(method=job.method._for_any_budget(state.space), x0=None)
        self.repeats = Repeats()
        self._rows: np.ndarray | None = None  # the next candidates
        self._stretch = 1
        self._earlier: dict[bytes, Evaluations] = {}  # which are not evaluated again
        self._unlearnt: Sequence[Evaluations] = ()
        self.apart: list[Evaluations] = []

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

    def recall(self, earlier: list[Evaluations], resumed: bool) -> None:
        """Take in evaluations from before the run, the best of which comes first."""
        space, method = self.state.space, self._stepping.method
        if not space.noisy:
            whole = (e for e in earlier if space.residuals is None or e.residuals is not None)
            failed = (e for e in earlier if np.isnan(e.value))
            self._earlier = {_key(e.x): e._replace(skipped=True) for e in (*whole, *failed)}
        if len(earlier) < method.population and not self.log.history:
            self._unlearnt = earlier  # too few to take the place of the first generation
        if resumed:  # it has learnt from them, but they may now hold a better point
            earlier = earlier[: not space.noisy]
        if earlier:
            self.state = self.latest = steps.recall(
                self.state, method, Evaluations.stacked(earlier)
            )
            self.reason = int(self.job.stop.reason(self.state, self.job.method))

    def use_real_calls(self, why: str) -> None:
        self._verifier, self._program, self.why_not_compiled = None, None, why
        self.log.compiled = False

    def compile_if_verified(self) -> None:
        self._verifier = Verifier(self.functions, self.job.problem)
        self.why_not_compiled = None if self.log.compiled else "no whole generation has tested it"

    def compile(self) -> None:
        self._use(Verifier(self.functions, self.job.problem).forced_program(self._candidates()))

    def take_samples(self) -> None:
        """Make the real calls by which a checkpoint knows its problem, if no others will be."""
        if not self.log.samples:
            with contextlib.suppress(Exception):  # it may work only when traced
                for number, row in enumerate(self._candidates()[:SAMPLES], self._first):
                    self.log.offer_sample(number, self.functions.evaluate(row[None])[0])

    def evaluate_apart(self, rows: np.ndarray) -> list[Evaluations]:
        """Evaluate further points after the search. They count, and are recorded."""
        first = self.spent + len(self.apart)
        if self._program is not None:  # one at a time, since each new number of rows compiles
            with jax.default_device(self.functions.device):
                found = [self._program.evaluate(row[None])[0] for row in rows]
        else:
            found = self._evaluator.evaluate_all(rows, first)
        self.apart += map(brief, found)
        return found

    def advance(self, single: bool) -> bool:
        """Do one generation, or with a program several unless `single`. Say if any was done."""
        try:
            if self._program is None:
                self._by_real_calls()
            # If those calls have just confirmed a program, it does their generation again.
            if self._program is not None:
                with jax.default_device(self.functions.device):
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

        def receive(found: dict[int, Evaluations]) -> None:
            for number, evaluation in found.items():
                log.add(number, evaluation)
                log.offer_sample(number, evaluation)
            self._save(self.state, log)

        for number, row in enumerate(rows, first) if self._earlier else ():
            if number not in log.unfinished and _key(row) in self._earlier:
                log.add(number, self._earlier[_key(row)])
        if missing := [n for n in range(first, first + len(rows)) if n not in log.unfinished]:
            self._evaluator.evaluate(rows[np.array(missing) - first], missing, receive)
        if len(log.unfinished) < len(rows):
            self._tell_unfinished(rows)
            return
        found = in_order(log.unfinished)
        if not first and all(evaluation.hung_or_crashed for evaluation in found):
            log.forget_unfinished()  # so that a mended run tries them again
            raise RuntimeError(
                f"all {len(rows)} evaluations of the first generation failed, the first of them"
                f" at {self.functions.describe(rows[0])} ({found[0].failure})"
            )
        if self._verifier is not None and self._asked(found) is None:
            self._decide(self._verifier, rows, found)
        if self._program is None:
            self._accept(*self._tell(found))

    def _tell_unfinished(self, rows: np.ndarray) -> None:
        """Let the answer, but not the checkpoint's state, include a generation cut short."""
        if known := self.log.unfinished:
            found = [known.get(n, Evaluations(x, np.nan)) for n, x in enumerate(rows, self._first)]
            self.latest, _, _, self.reason = self._tell(found)

    def _asked(self, found: list[Evaluations]) -> np.ndarray | None:
        """Mark the candidates. An interrupted run of another release or budget had others."""
        rows = self._candidates()
        asked = np.all(
            np.array([evaluation.x for evaluation in found[: len(rows)]]) == rows, axis=1
        )
        asked = np.concatenate([asked, np.zeros(len(found) - len(rows), bool)])
        return None if asked.all() else asked

    def _decide(self, verifier: Verifier, rows: np.ndarray, found: list[Evaluations]) -> None:
        try:
            verifier.require_no_effects()
            if not self.functions.returned_jax:  # plain Python is called faster than it compiles
                raise CannotCompile("it does not return a JAX array")
            self._use(verifier.program(rows, found))
        except CannotCompile as obstacle:
            self.use_real_calls(str(obstacle))

    def _use(self, program: Program) -> None:
        self._program, self.why_not_compiled, self.log.compiled = program, None, True
        shapes = jax.eval_shape(Program.__call__, program, self._candidates())
        self.state = self.latest = steps.sized(self.state, self._stepping.method, shapes)

    def _tell(self, found: list[Evaluations]) -> tuple[State, np.ndarray, float, int]:
        self.repeats.note(found)
        found = found if self.log.history else [*found, *self._unlearnt]
        batch = Evaluations.stacked(found)._replace(asked=self._asked(found))
        return steps.tell(self.state, self._stepping, batch)

    def _accept(self, state: State, rows: np.ndarray, best: float, reason: int) -> None:
        self.state, self.latest, self.reason, self._rows = state, state, reason, rows
        self.log.end_generation(best)

    def _by_program(self, program: Program, single: bool) -> None:
        if self._verifier is not None:
            self._verifier.require_no_effects()  # a callback may have changed what they read
        if self.log.record is not None:  # which needs every evaluation on the host
            found = program.evaluate(self._candidates())
            told = self._tell(found)
            self._check(told[0])
            for number, evaluation in enumerate(found, self._first):
                self.log.add(number, evaluation)
            self._accept(*told)
            return
        began, done = time.monotonic(), len(self.log.history)
        until = min(done + self._stretch, self.job.method.iterations + 1)
        state, history, reason = steps.stretch(self.state, self._stepping, program, until)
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
        best = best_of(state)
        if (best.violation if state.space.constrained else abs(best.value)) < np.inf:
            self.log.checked = int(state.best_evaluation), self._verifier.real_value(best)


def best_of(state: State) -> Evaluations:
    """Read the best point. On the host, `State`'s properties compile nothing."""
    state = jax.device_get(state.replace(memory=None, start=None))
    violation = 0.0 if state.best.violation is None else float(state.best.violation)
    x = np.array(state._flat_x)
    return Evaluations(x, float(state.fun), violation, state.inequalities, state.equalities)


def _key(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # which makes -0.0 equal 0.0
