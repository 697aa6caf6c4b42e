"""The loop of `minimize`: ask, evaluate and tell, with what only Python can do in between."""

import functools
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._drivers.job import Job
from .._drivers.progress import progress_bar
from .._drivers.stopping import Status
from .._methods.state import State
from .._problem.evaluations import Evaluations
from . import steps
from .compiled import Compiled
from .constraints import right_hand_sides
from .evaluator import Evaluator
from .log import Log
from .noise import Noise

_STRETCH_SECONDS = 0.1  # how long the clock, the progress bar and Ctrl-C wait for a program


class Search:
    """A run in progress. `save` is called whenever the log has grown."""

    def __init__(
        self, job: Job, evaluator: Evaluator, log: Log, save: Callable[[], None], cap: int | None
    ):
        self.job, self.evaluator, self.calls, self.log = job, evaluator, evaluator.calls, log
        self.noise, self._save = Noise(job, evaluator, log, cap), save
        self.reason = 0
        if log.generations:
            self.reason = self.noise.on_resuming(int(job.stop.reason(log.state, job.method)))
        method = job.method._for_any_budget(log.state.space)
        self._stepping = job._replace(method=method, x0=None)
        self._rows: np.ndarray | None = None  # the next candidates
        self._stretch = 1  # generations in one compiled call
        self._earlier: dict[bytes, Evaluations] = {}  # which are not evaluated again
        self._unlearnt: Sequence[Evaluations] = ()

    @property
    def spent(self) -> int:
        """How many candidates have had their turn."""
        return self._first + len(self.log.unfinished)

    @property
    def _first(self) -> int:
        """The number of the generation's first evaluation."""
        return self.log.generations * self.job.method.population

    @property
    def _is_over(self) -> bool:
        is_spent = self._first >= self.job.method.evaluations or self.noise.needs_the_budget
        return bool(self.reason) or is_spent

    def recall(self, earlier: list[Evaluations], resumed: bool) -> None:
        """Take in evaluations from before the run, the best of which comes first."""
        log, space, method = self.log, self.log.state.space, self._stepping.method
        if not space.noisy:
            known = (
                one
                for one in earlier
                if space.residuals is None or one.residuals is not None or np.isnan(one.value)
            )
            self._earlier = {_key(one.x): one._replace(skipped=True) for one in known}
        if len(earlier) < method.population and not log.generations:
            self._unlearnt = earlier  # too few to take the place of the first generation
        if resumed:  # it has learnt from them, but they may now hold a better point
            earlier = earlier[: not space.noisy]
        if earlier:
            log.state = steps.recall(log.state, method, Evaluations.stacked(earlier))
            if not self._lacks_tolerances:
                self.reason = int(self.job.stop.reason(log.state, self.job.method))

    def run(self, stops: Callable[[], bool] | None, progress: bool | None) -> None:
        """Go on to the end. `stops` is asked after each generation."""
        with progress_bar(progress, self.job.method.evaluations, "eval", self.spent) as bar:
            while not self._is_over:
                before = self.spent
                needs_rows = self.log.is_recorded or self.log.unfinished
                if isinstance(self.evaluator, Compiled) and not needs_rows:
                    self._in_one_program(self.evaluator, 1 if stops else self._stretch)
                else:
                    self._one_generation()
                bar.update(self.spent - before)
                self._save()
                if stops is not None and not self.log.unfinished and stops():
                    self.reason = self.reason or Status.CALLBACK_STOPPED
                if (self.evaluator.is_late or self.noise.needs_the_time) and not self._is_over:
                    self.reason = Status.OUT_OF_TIME
        self.end, self.reason = self.noise.answer(self.end, self.reason, self.spent)

    def evaluate_apart(self, rows: np.ndarray) -> list[Evaluations]:
        """Evaluate further points after the search. They count, and are recorded."""
        found = self.evaluator.evaluate_all(rows, self.log.numbers_apart(len(rows)))
        self.log.add_apart(found, self.job.method.population)
        return found

    @functools.cached_property
    def end(self) -> State:
        """The last state. Unlike the log's, it includes a generation that was cut short."""
        if not (known := self.log.unfinished):
            return self.log.state
        rows = enumerate(self._candidates(), self._first)
        found = [known.get(number, Evaluations(x, np.nan)) for number, x in rows]
        return self._told(Evaluations.stacked(found), found)[0]

    def _candidates(self) -> np.ndarray:
        if self._rows is None:
            self._rows = steps.ask(self.log.state, self._stepping.method, self.log.compiled)
        return self._rows

    def _one_generation(self) -> None:
        log, rows = self.log, self._candidates()
        due = {n: x for n, x in enumerate(rows, self._first) if n not in log.unfinished}
        for number in [n for n, x in due.items() if self._earlier and _key(x) in self._earlier]:
            log.unfinished[number] = self._earlier[_key(due.pop(number))]
        if due:
            self.evaluator.evaluate(due, self._receive)
        if len(found := log.pending) < len(rows):
            return
        if not log.generations and all(one.hung_or_crashed for one in found):
            log.unfinished = {}  # so that a mended run tries them again
            raise RuntimeError(
                f"all {len(rows)} evaluations of the first generation failed, the first of them"
                f" at {self.calls.describe(rows[0])} ({found[0].failure})"
            )
        state, rows, best, reason = self._told(batch := log.batch(), found)
        self._rows = None
        log.advance(state, [best], batch)
        self._rows, self.reason = rows, reason
        if not self.log.compiled and self.noise.is_noticed(found, bool(reason)):
            self._allow_for_noise()
        self.reason = self.noise.after(batch, self.reason)

    def _allow_for_noise(self) -> None:
        state = steps.under_noise(self.log.state, self._stepping.method)
        self._rows, self._earlier = None, {}
        vars(self.log).update(state=state, noisy=True)
        if state.standard_error is not None:  # its stages begin anew
            self.reason = 0

    def _receive(self, found: dict[int, Evaluations]) -> None:
        for number, one in found.items():
            self.log.add(number, one)
        self._save()

    def _told(
        self, batch: Evaluations, found: list[Evaluations]
    ) -> tuple[State, np.ndarray, float, int]:
        if self._unlearnt and not self.log.generations:
            batch = Evaluations.stacked([*found, *self._unlearnt])
        # An interrupted run of another release or budget had other candidates.
        rows, asked = self._candidates(), np.zeros(len(batch.x), bool)
        asked[: len(rows)] = np.all(batch.x[: len(rows)] == rows, axis=1)
        batch = batch._replace(asked=None if asked.all() else asked)
        return steps.tell(self._with_tolerances(found), self._stepping, batch, self.log.compiled)

    @property
    def _lacks_tolerances(self) -> bool:
        is_due = self.log.state.space.relative and not self.log.generations
        return is_due and right_hand_sides(self.calls.constraints).size > 0

    def _with_tolerances(self, first: list[Evaluations]) -> State:
        """Give the state, with the equalities' sizes from the `first` generation."""
        state = self.log.state
        if not self._lacks_tolerances:
            return state
        earlier = list(self._earlier.values()) * (not self._unlearnt)
        if (values := Evaluations.stacked([*first, *earlier]).equalities) is None:
            return state
        sides = right_hand_sides(self.calls.constraints)
        crowded = bool(earlier) or state._starts > 1
        known = sides if sides.size in (1, values.shape[1]) else np.zeros(1)
        return steps.with_tolerances(state, values, known, crowded)

    def _in_one_program(self, compiled: Compiled, generations: int) -> None:
        began, log = time.monotonic(), self.log
        until = min(log.generations + generations, self.job.method.iterations + 1)
        first = compiled.evaluate_all(self._candidates()) if self._lacks_tolerances else []
        state = self._with_tolerances(first)
        with jax.default_device(compiled.device):
            state, history, reason, nans = steps.stretch(
                state, self._stepping, compiled.program, until
            )
        self._rows = None
        log.advance(state, history, nans)
        self.reason, pace = reason, _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        self._stretch = int(np.clip(generations * min(pace, 8), 1, steps.LONGEST_STRETCH))


def _key(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # which makes -0.0 equal 0.0
