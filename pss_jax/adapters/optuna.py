"""PSS as an Optuna sampler."""

import math
import secrets
import zlib
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.checks import number, require, whole
from .._backend.compile import call
from .._methods.pss import PSS, bandwidth
from .._problem.problem import Problem
from ._around import ask_around

require("optuna", "optuna")
from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution, CategoricalDistribution  # noqa: E402
from optuna.samplers import BaseSampler  # noqa: E402
from optuna.trial import FrozenTrial  # noqa: E402

__all__ = ["PSSSampler"]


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
        self._seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        # PSS draws each variable by itself. Optuna also takes such draws as they are, whereas it
        # silently replaces a relative one that rounding has put out of range.
        if len(study.directions) > 1:
            raise ValueError("PSS is single-objective, but this study has several directions")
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
        best = self._best_with(study, trial, param_name)
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        if isinstance(allowed, CategoricalDistribution):
            if best is not None and best.params[param_name] in allowed.choices:
                keep = rng.random() < self._alpha
                return best.params[param_name] if keep else _any_of(allowed, rng)
            return _any_of(allowed, rng)

        with jax.enable_x64(True):
            box = Problem(
                None, [allowed.low], [allowed.high], step=allowed.step or 0, log=allowed.log
            )
            centre, generation = allowed.low, -1
            if best is not None:
                centre = min(max(best.params[param_name], allowed.low), allowed.high)
                generation = min(best.number // self._population + 1, self._generations - 1)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            method, around = PSS(1, alpha=self._alpha), np.array([centre], float)
            value = call(_draw, key, box, method, around, generation, self._generations).item()
        return allowed.to_external_repr(value)

    def _best_with(self, study: Study, trial: FrozenTrial, name: str) -> FrozenTrial | None:
        if trial.number < self._population:
            return None
        try:
            best = study.best_trial
        except ValueError:  # no trial has completed
            return None
        return best if name in best.params and math.isfinite(best.values[0]) else None


def _any_of(allowed: CategoricalDistribution, rng: np.random.Generator) -> Any:
    return allowed.choices[rng.integers(len(allowed.choices))]


def _draw(
    key: Array, box: Problem, method: PSS, best: Array, generation: Array, horizon: Array
) -> Array:
    eta = bandwidth(method.alpha, generation, horizon, best.dtype)
    return ask_around(key, box, method, best, jax.numpy.where(generation < 0, 1, eta))
