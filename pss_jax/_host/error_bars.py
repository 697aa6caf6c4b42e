"""The part of a `minimize` run that measures a fit's errors."""

from typing import Any

import jax
import numpy as np

from .._drivers.covariance import MOST_VARIABLES
from .._drivers.job import Job
from .._methods.method import Method
from .._problem.problem import Problem, size_of, weighing_of
from .._problem.space import layout_of
from . import errors, steps
from .loop import Search, best_of
from .workers.deadline import Deadline
from .workers.evaluator import OutOfTime

_MOST_SHARE = 1 / 4  # of the budget
_MISSING = " The errors are NaN, since {}."


def plan_for(outline: Problem, method: Method) -> errors.Plan | None:
    size = size_of(outline)
    is_fit = outline.least_squares or outline.likelihood
    if not is_fit or outline.stochastic or size > MOST_VARIABLES:
        return None
    weighing = weighing_of(outline) if outline.least_squares else None
    return errors.Plan.within(method.evaluations, size, weighing, outline.absolute_sigma)


def leaving_room(job: Job, plan: errors.Plan | None) -> Job:
    """Shorten the search. The other methods' draws depend on their budgets, and must not change."""
    method, starts = job.method, 0 if job.x0 is None else len(jax.tree.leaves(job.x0)[0])
    spare = method.evaluations - starts
    if plan is None or plan.calls > _MOST_SHARE * spare or not method._reads_evaluations:
        return job
    shorter = method._preferring(method.population).with_budget(method.evaluations - plan.calls)
    return job._replace(method=shorter)


def measured(
    search: Search, plan: errors.Plan | None, budget: int, deadline: Deadline
) -> tuple[dict[str, Any], str]:
    """Give the result's fields, and what to add to its message."""
    if plan is None:
        return {"x_error": None, "covariance": None}, ""

    def evaluate(rows: np.ndarray) -> Any:
        if deadline.passed:
            raise OutOfTime
        return search.evaluate_apart(rows)

    best, found, why = best_of(search.latest), None, "the fit has failed"
    if search.spent + plan.calls > budget:
        why = f"the budget did not leave {plan.calls:,} evaluations for them"
    elif np.isfinite(best.value) and not best.violation:
        try:
            found = errors.measured(plan, evaluate, best.x, steps.variables(search.latest))
        except OutOfTime:
            why = "no time was left for them"
        except Exception as error:  # which must not cost the user the answer
            why = f"measuring them raised {error!r}"
    covariance = np.full((plan.size,) * 2, np.nan) if found is None else found.estimate.covariance
    flat = np.diag(covariance).copy() if found is None else found.estimate.errors
    layout = search.functions.layout or layout_of(search.job.problem)
    fields = {"x_error": layout.split(flat), "covariance": covariance}
    return fields, _MISSING.format(why) * (found is None)
