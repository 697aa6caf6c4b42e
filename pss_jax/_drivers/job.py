"""A run's arguments, checked and traced."""

import warnings
from typing import Any, NamedTuple

import jax

from .._backend.compile import QUICK_TO_COMPILE, Tuning
from .._backend.partition import detached
from .._methods.adaptive.method import AdaptivePSS
from .._methods.behaviour import as_it_is_now
from .._methods.by_name import as_method
from .._methods.method import Method
from .._methods.pss import PSS
from .._methods.sequential import Hybrid
from .._problem.freeze import freeze
from .._problem.problem import Problem
from .._problem.space import check_start
from .result import Record
from .stopping import StopRules


class Job(NamedTuple):
    """Everything about a run but its key."""

    problem: Problem
    method: Method
    x0: Any
    stop: StopRules
    record: Record

    @classmethod
    def checked(
        cls, problem: Problem, method: Any, x0: Any, stop: StopRules, record: Record
    ) -> "Job":
        """Refuse bad input while its values can still be seen."""
        if not isinstance(problem, Problem):
            raise TypeError(f"expected Problem(objective, lower, upper), got {problem!r}")
        if not isinstance(record, Record):
            example = "Record(populations=True)"
            raise TypeError(f"record must be a Record such as {example}, got {record!r}")
        method = default_method(problem) if method is None else as_method(method)
        if stop.tol is not None and not _has_restarts(method):
            message = f"{type(method).__name__} has no restarts, so tol cannot end its run"
            warnings.warn(f"{message}; use target or patience", stacklevel=3)
        x0 = check_start(problem, x0)
        return cls(problem, as_it_is_now(method, problem, x0), x0, stop, record)

    @property
    def tuning(self) -> Tuning:
        """Favour compile time for `AdaptivePSS`, whose many small kernels run no slower for it."""
        parts = jax.tree.leaves(self.method, lambda node: isinstance(node, AdaptivePSS))
        is_adaptive = any(isinstance(part, AdaptivePSS) for part in parts)
        return QUICK_TO_COMPILE if is_adaptive else Tuning()

    def frozen(self) -> "Job":
        """Give the job as it is now, whatever its owner changes later."""
        return Job(freeze(self.problem), *detached(self[1:]))


def default_method(problem: Problem) -> Method:
    """Give what `pss_run` and `sweep` use for a `problem`: `PSS` if the paper treats its kind."""
    is_fit = problem.least_squares or problem.likelihood
    has_more = problem.equalities is not None or problem.gradient or problem.unbounded
    return AdaptivePSS(PSS().evaluations) if is_fit or problem.stochastic or has_more else PSS()


def _has_restarts(method: Method) -> bool:
    if isinstance(method, Hybrid):
        return any(map(_has_restarts, method.methods))
    return type(method).converged is not Method.converged
