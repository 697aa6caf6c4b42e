"""AdaptivePSS over a study's trials, which are its only lasting state.

Each trial carries a `Ticket` that says which candidate it is. Any process can replay the finished
trials through `tell`, and so arrive at the same generation as any other.
"""

import collections
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from optuna.trial import FrozenTrial, TrialState

from .._backend.compile import QUICK_TO_COMPILE, call
from .._methods.adaptive.method import AdaptivePSS
from .._methods.state import State
from .._methods.told import checked
from .._problem.problem import Problem
from ._optuna_space import box

# A trial's system attribute. The number is the format's version; to this release, a trial with a
# ticket of version 1 is an earlier trial like any other.
TICKET = "pss_jax:ticket:2"
_SPARE_SHIFT = 0.25  # of the distance between two other candidates
Point = tuple[float, ...]


class Plan(NamedTuple):
    """What one search is. A study has a new one when its space changes or its budget is spent."""

    space: str  # a digest of the distributions and the constraints' names
    round: int  # how many searches of this space went before
    first: int  # the number of the trial that began it
    max_evals: int
    batch: int | None
    seed: int
    token: str  # tells it from the plans of other studies


class Ticket(NamedTuple):
    plan: Plan
    generation: int
    row: int


def tickets_of(trials: Sequence[FrozenTrial]) -> list[Ticket | None]:
    """Read each trial's. That of a trial copied from another study lacks its search's beginning."""
    stored = (trial.system_attrs.get(TICKET) for trial in trials)
    tickets = [Ticket(Plan(*ticket[0]), *ticket[1:]) if ticket else None for ticket in stored]
    begun = {
        ticket.plan
        for trial, ticket in zip(trials, tickets, strict=True)
        if ticket and (ticket.plan.first, ticket.generation, ticket.row) == (trial.number, 0, 0)
    }
    return [ticket if ticket and ticket.plan in begun else None for ticket in tickets]


class Search:
    """One plan's state, kept only so that a trial need not replay all the earlier ones."""

    def __init__(
        self,
        plan: Plan,
        space: dict[str, Any],
        constraints: list[str],
        sign: int,
        trials: Sequence[FrozenTrial],
    ):
        self.plan, self.generation = plan, 0
        self._space, self._constraints, self._sign = space, constraints, sign
        self._method = AdaptivePSS(plan.max_evals, plan.batch)
        self._box = box(space.values(), len(constraints))
        self._state, candidates = call(_begin, np.uint32(plan.seed), self._box, self._method)
        self._candidates = np.asarray(candidates)
        self._worst = 0.0  # among the completed trials of the last generation that had any
        self._taken: dict[int, list[FrozenTrial]] = {}  # this generation's trials, by row
        self._earlier = self._earlier_trials(trials)
        if len(self._earlier) >= self._method.population:
            self._step(_recall, list(self._earlier.values()), np.array(list(self._earlier)))

    @property
    def spent(self) -> bool:
        return self.generation > self._method.iterations

    def catch_up(self, trials: Sequence[FrozenTrial], tickets: Sequence[Ticket | None]) -> None:
        """Tell each generation in which every row has a finished trial."""
        rows = range(self._method.population)
        taken: dict[tuple[int, int], list[FrozenTrial]] = collections.defaultdict(list)
        if len(self._earlier) < len(rows):  # too few to take the first generation's place
            for row, trial in zip(reversed(rows), self._earlier.values(), strict=False):
                taken[0, row].append(trial)
        for trial, ticket in zip(trials, tickets, strict=True):
            if ticket and ticket.generation >= self.generation and ticket.plan == self.plan:
                taken[ticket.generation, ticket.row].append(trial)
        while not self.spent:
            self._taken = {row: taken[self.generation, row] for row in rows}
            # No earlier trial is repeated, but in the first row, so that the study moves on.
            for row in rows[1:]:
                if (known := self._earlier.get(tuple(self._candidates[row]))) is not None:
                    self._taken[row].insert(0, known)
            ends = [_first_end(trials) for trials in self._taken.values()]
            if datetime.max in ends:
                return
            # A spare counts only if the candidate itself had not finished when the generation did.
            in_time = ([t for t in self._taken[row] if _end(t) <= max(ends)] for row in rows)
            self._step(_advance, [earliest for earliest, *_ in in_time], self._candidates)
            self.generation += 1

    def next_point(self, number: int) -> tuple[Ticket, np.ndarray]:
        """Hand out a candidate, or if all are running, a spare near one that may never finish."""
        waiting = [row for row, trials in self._taken.items() if _first_end(trials) == datetime.max]
        # Processes cannot see each other's choices at once, so each trial prefers its own row.
        preferred = number - self.plan.first + (self.generation > 0)
        row = min(waiting, key=lambda r: (len(self._taken[r]), (r - preferred) % len(self._taken)))
        point = self._candidates[row]
        if self._taken[row]:
            rng = np.random.default_rng([self.plan.seed, number])
            one, other = rng.choice(self._candidates, 2, replace=False)
            point = point + rng.normal(0, _SPARE_SHIFT) * (one - other)
        return Ticket(self.plan, self.generation, row), self._inside(point)

    def _earlier_trials(self, trials: Sequence[FrozenTrial]) -> dict[Point, FrozenTrial]:
        """Find those within the space that had finished when the search began, by their points."""
        began = next(t.datetime_start for t in trials if t.number == self.plan.first)
        finished = (
            t for t in trials if t.number < self.plan.first and _end(t) <= (began or _end(t))
        )
        earlier = {}
        for trial in sorted(finished, key=_completed):  # of repeats, a completed one counts
            point = tuple(_value(trial, *variable) for variable in self._space.items())
            if not np.isnan(point).any():
                earlier[point] = trial
        return earlier

    def _step(self, step: Any, trials: list[FrozenTrial], proposed: np.ndarray) -> None:
        # A trial may have had fixed parameters, or have stopped before some.
        tried = np.array(
            [[_value(t, *variable) for variable in self._space.items()] for t in trials]
        )
        x = self._inside(np.where(np.isnan(tried), proposed, tried))
        table = np.array([*map(self._constraint_values, trials)]) if self._constraints else None
        told = self._method, self._state, x, self._values(trials), table
        self._state, candidates = call(step, *told, tuning=QUICK_TO_COMPILE)
        self._candidates = np.asarray(candidates)

    def _values(self, trials: list[FrozenTrial]) -> np.ndarray:
        """Rank the completed first; then the pruned, by how far they came; then the failed."""
        values = np.array([self._sign * t.values[0] if _completed(t) else np.nan for t in trials])
        self._worst = max(values[np.isfinite(values)], default=self._worst)
        pruned = {}
        for row, trial in enumerate(trials):
            if trial.state == TrialState.PRUNED and (step := trial.last_step) is not None:
                last = self._sign * trial.intermediate_values[step]
                pruned[row] = -step, math.inf if math.isnan(last) else last
        for place, row in enumerate(sorted(pruned, key=pruned.__getitem__), 1):
            values[row] = self._worst + place * 1e-3 * (abs(self._worst) or 1)
        return values

    def _constraint_values(self, trial: FrozenTrial) -> list[float]:
        unset = 0.0 if _completed(trial) else np.nan
        return [constraints_of(trial).get(name, unset) for name in self._constraints]

    def _inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self._box.lower, self._box.upper)


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # Optuna 4 has none


def _value(trial: FrozenTrial, name: str, allowed: Any) -> float:
    """Give the variable that stands for a trial's parameter, or NaN if it is not allowed today."""
    try:
        value = allowed.to_internal_repr(trial.params[name])
    except (KeyError, TypeError, ValueError):
        return math.nan
    return float(value) if allowed._contains(value) else math.nan


def _completed(trial: FrozenTrial) -> bool:
    return trial.state == TrialState.COMPLETE


def _end(trial: FrozenTrial) -> datetime:
    return trial.datetime_complete or datetime.max


def _first_end(trials: list[FrozenTrial]) -> datetime:
    return min(map(_end, trials), default=datetime.max)


def _begin(seed: Array, problem: Problem, method: AdaptivePSS) -> tuple[State, Array]:
    state = method.init(jax.random.key(seed), problem)
    return state, method.ask(state)


def _advance(
    method: AdaptivePSS, state: State, x: Array, values: Array, inequalities: Array | None
) -> tuple[State, Array]:
    state = method.tell(state, x, values, inequalities=inequalities)
    return state, method.ask(state)


def _recall(
    method: AdaptivePSS, state: State, x: Array, values: Array, inequalities: Array | None
) -> tuple[State, Array]:
    state = method._recall(state, checked(state.space, x, values, None, inequalities, None))
    return state, method.ask(state)
