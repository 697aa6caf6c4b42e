"""AdaptivePSS and the paper's PSS as Optuna samplers."""

import hashlib
import itertools
import math
import secrets
import threading
import zlib
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.checks import number, require, whole
from .._backend.compile import call
from .._backend.hardware import in_float64_on_cpu
from .._methods.adaptive.method import AdaptivePSS
from .._methods.pss import PSS, bandwidth
from .._problem.problem import Problem
from ._around import ask_around

require("optuna", "optuna")
from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution, CategoricalDistribution  # noqa: E402
from optuna.samplers import BaseSampler  # noqa: E402
from optuna.study import StudyDirection  # noqa: E402
from optuna.trial import FrozenTrial, TrialState  # noqa: E402

from ._optuna_search import TICKET, Plan, Search, constraints_of, tickets_of  # noqa: E402
from ._optuna_space import box, to_optuna  # noqa: E402

__all__ = ["AdaptivePSSSampler", "PSSSampler"]

_SHORTEST_SEARCH = 30  # trials
_TRIALS_FOR_A_CHANGE = 10  # a range that changes more often follows another parameter


class AdaptivePSSSampler(BaseSampler):
    """Search with `AdaptivePSS` over the parameters that all completed trials share.

    Conditional parameters are drawn as by `PSSSampler`. Pruned trials rank behind completed ones,
    failed ones last, and values from `trial.set_constraint` are respected. The search is kept in
    the study's trials, so a stored study may be shared or resumed. It goes on with the settings
    that it began with.

    Args:
        n_trials: the trials to plan for. After them a further search begins, which learns
            from the earlier trials, as the first does.
        batch: trials in a generation, at least 5. With parallel workers, choose a multiple of
            their number: a worker that finds a whole generation running only tries a spare point.
        seed: None takes a fresh one.
    """

    def __init__(self, n_trials: int = 100, *, batch: int | None = None, seed: int | None = None):
        self._n_trials = whole("n_trials", n_trials, 1)
        self._batch = AdaptivePSS(batch=batch).batch
        self._seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0, math.inf)
        self._independent = PSSSampler(n_trials, seed=self._seed)
        self._search: Search | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_search": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        trials = _whole_study(study).get_trials(deepcopy=False)
        # Trials from before this sampler may have had other ranges.
        first = next((index for index, ticket in enumerate(tickets_of(trials)) if ticket), 0)
        shared = _shared_space(trials[first:]) or _shared_space(trials)
        return {name: allowed for name, allowed in shared.items() if not allowed.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        study = _whole_study(study)
        if not search_space:
            return {}
        with self._lock, in_float64_on_cpu():
            ticket, point = self._current(study, trial, search_space).next_point(trial.number)
            stored: Any = [list(ticket.plan), ticket.generation, ticket.row]
            study._storage.set_trial_system_attr(trial._trial_id, TICKET, stored)
        pairs = zip(search_space.items(), point.tolist(), strict=True)
        return {name: to_optuna(allowed, value) for (name, allowed), value in pairs}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def _current(self, study: Study, trial: FrozenTrial, space: dict[str, Any]) -> Search:
        """Find the study's latest search of this space, or begin one."""
        trials = study.get_trials(deepcopy=False)
        tickets = tickets_of(trials)
        completed = [t for t in trials if t.state == TrialState.COMPLETE]
        constraints = sorted({name for t in completed for name in constraints_of(t)})
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        digest = hashlib.sha256(repr((space, constraints)).encode()).hexdigest()[:16]

        def caught_up(plan: Plan) -> Search:
            if self._search is None or self._search.plan != plan:
                self._search = Search(plan, space, constraints, sign, trials)
            self._search.catch_up(trials, tickets)
            return self._search

        # Workers that each began a search at the same moment all settle on the earliest.
        plans = {ticket.plan for ticket in tickets if ticket and ticket.plan.space == digest}
        latest = max(plans, key=lambda plan: (plan.round, -plan.first), default=None)
        if latest is not None and not (search := caught_up(latest)).spent:
            return search
        rounds = 0 if latest is None else latest.round + 1
        return caught_up(self._plan(digest, rounds, trial.number))

    def _plan(self, space: str, rounds: int, first: int) -> Plan:
        left = (
            self._n_trials - first + 1
        )  # the trial that showed the space counts as one of the search's
        budget = max(left if left > 1 else self._n_trials, _SHORTEST_SEARCH, self._batch or 0)
        seed = int(np.random.default_rng([self._seed, first]).integers(2**32))
        token = secrets.token_hex(4)
        return Plan(space, rounds, first, budget, self._batch, seed, token)


class PSSSampler(BaseSampler):
    """Draw each parameter near its value in the study's best trial, or from its whole range.

    The sampler keeps no state: the region follows from the best trial and its number. So trials
    may fail, be pruned or finish out of order, search spaces may be conditional, and a stored
    study may be shared or resumed.

    Args:
        n_trials: the horizon over which the region narrows. Later trials keep its last width.
        population: trials in a generation. The first generation covers the whole ranges.
        alpha: the chance of a draw near the best. A category is then the best trial's.
        seed: None takes a fresh one.
    """

    def __init__(
        self,
        n_trials: int = 100,
        *,
        population: int = 10,
        alpha: float = 0.7,
        seed: int | None = None,
    ):
        self._population = whole("population", population, 1)
        self._generations = math.ceil(whole("n_trials", n_trials, 1) / self._population)
        self._alpha = number("alpha", alpha, 0, 1)
        self._seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0, math.inf)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        # PSS draws each variable by itself. Optuna also takes such draws as they are, whereas it
        # silently replaces a relative one that rounding has put out of range.
        _whole_study(study)
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        return {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        allowed: Any = param_distribution
        best = self._best_with(_whole_study(study), trial, param_name)
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        if isinstance(allowed, CategoricalDistribution):
            if best is not None and best.params[param_name] in allowed.choices:
                keep = rng.random() < self._alpha
                return best.params[param_name] if keep else _any_of(allowed, rng)
            return _any_of(allowed, rng)

        with in_float64_on_cpu():
            centre, generation = allowed.low, -1
            if best is not None:
                centre = min(max(best.params[param_name], allowed.low), allowed.high)
                generation = min(best.number // self._population + 1, self._generations - 1)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            method, around = PSS(1, alpha=self._alpha), np.array([centre], float)
            value = call(_draw, key, box([allowed]), method, around, generation, self._generations)
        return to_optuna(allowed, value.item())

    def _best_with(self, study: Study, trial: FrozenTrial, name: str) -> FrozenTrial | None:
        if trial.number < self._population:
            return None
        try:
            best = study.best_trial
        except ValueError:  # no trial has completed
            return None
        return best if name in best.params and math.isfinite(best.values[0]) else None


def _shared_space(trials: list[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Give the latest range of each parameter that all completed trials have, if it is steady."""
    spaces = [trial.distributions for trial in trials if trial.state == TrialState.COMPLETE]
    shared = {}
    for name in sorted(spaces[-1] if spaces else ()):
        ranges = [allowed for allowed, _ in itertools.groupby(space.get(name) for space in spaces)]
        if None not in ranges and len(ranges) - 1 <= len(spaces) // _TRIALS_FOR_A_CHANGE:
            shared[name] = spaces[-1][name]
    return shared


def _whole_study(study: Study) -> Study:
    """Refuse several objectives, and undo Hyperband's view of only one bracket's trials."""
    if len(study.directions) > 1:
        raise ValueError("PSS is single-objective, but this study has several directions")
    return getattr(study, "_study", study)


def _any_of(allowed: CategoricalDistribution, rng: np.random.Generator) -> Any:
    return allowed.choices[rng.integers(len(allowed.choices))]


def _draw(
    key: Array, problem: Problem, method: PSS, best: Array, generation: Array, horizon: Array
) -> Array:
    eta = bandwidth(method.alpha, generation, horizon, best.dtype)
    return ask_around(key, problem, method, best, jax.numpy.where(generation < 0, 1, eta))
