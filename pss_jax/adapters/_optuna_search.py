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
from .._methods.method import State
from .._problem.problem import Problem
from ._optuna_space import box

TICKET = "pss_jax:ticket:1"  # a trial's system attribute; the number is the format's version
_SPARE_SHIFT = 0.25  # of the distance between two other candidates


class Plan(NamedTuple):
    """What one search is. A study has a new one when its space changes or its budget is spent."""

    space: str  # a digest of the distributions and the constraints' names
    round: int  # how many searches of this space went before
    first: int  # the number of the trial that began it
    head_start: int  # the number of the best trial before that
    max_evals: int
    batch: int | None
    seed: int
    token: str  # tells it from the plans of other studies


class Ticket(NamedTuple):
    plan: Plan
    generation: int
    row: int

    @classmethod
    def of(cls, trial: FrozenTrial) -> "Ticket | None":
        stored = trial.system_attrs.get(TICKET)
        return cls(Plan(*stored[0]), *stored[1:]) if stored else None


class Search:
    """One plan's state, kept only so that a trial need not replay all the earlier ones."""

    def __init__(self, plan: Plan, space: dict[str, Any], constraints: list[str], sign: int):
        self.plan, self.generation = plan, 0
        self._space, self._constraints, self._sign = space, constraints, sign
        self._method = AdaptivePSS(plan.max_evals, plan.batch)
        self._box = box(space.values(), len(constraints))
        self._state, candidates = call(_begin, np.uint32(plan.seed), self._box, self._method)
        self._candidates = np.asarray(candidates)
        self._worst = 0.0  # among the completed trials of the last generation that had any
        self._taken: dict[int, list[FrozenTrial]] = {}  # this generation's trials, by row

    @property
    def spent(self) -> bool:
        return self.generation > self._method.iterations

    def catch_up(self, trials: Sequence[FrozenTrial], tickets: Sequence[Ticket | None]) -> None:
        """Tell each generation in which every row has a finished trial."""
        rows = range(self._method.population)
        taken: dict[tuple[int, int], list[FrozenTrial]] = collections.defaultdict(list)
        taken[0, rows[-1]] += (t for t in trials if t.number == self.plan.head_start)
        for trial, ticket in zip(trials, tickets, strict=True):
            if ticket and ticket.generation >= self.generation and ticket.plan == self.plan:
                taken[ticket.generation, ticket.row].append(trial)
        while not self.spent:
            self._taken = {row: taken[self.generation, row] for row in rows}
            ends = [_first_end(trials) for trials in self._taken.values()]
            if datetime.max in ends:
                return
            # A spare counts only if the candidate itself had not finished when the generation did.
            in_time = ([t for t in self._taken[row] if _end(t) <= max(ends)] for row in rows)
            self._tell([earliest for earliest, *_ in in_time])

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

    def _tell(self, trials: list[FrozenTrial]) -> None:
        x = self._inside(np.array([*map(self._point, trials, self._candidates)]))
        table = np.array([*map(self._constraint_values, trials)]) if self._constraints else None
        told = self._method, self._state, x, self._values(trials), table
        self._state, candidates = call(_advance, *told, tuning=QUICK_TO_COMPILE)
        self._candidates = np.asarray(candidates)
        self.generation += 1

    def _point(self, trial: FrozenTrial, candidate: np.ndarray) -> list[float]:
        """Give what a trial tried. It may have had fixed parameters, or stopped before some."""
        return [
            allowed.to_internal_repr(trial.params[name])
            if trial.distributions.get(name) == allowed
            else proposed
            for (name, allowed), proposed in zip(self._space.items(), candidate, strict=True)
        ]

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
