"""Put a run of `minimize` in SciPy's terms."""

import collections
from typing import Any

import numpy as np

from .._backend.compile import call
from .._drivers.stopping import Status, verdict
from .run_log import Failure
from .search import Search, best_of

_MESSAGES = {
    Status.FINISHED: "The budget of evaluations is spent.",
    Status.TARGET_REACHED: "The target value was reached.",
    Status.STALLED: "The search stalled.",
    Status.CONVERGED: "Restarts kept converging to the same value.",
    Status.INFEASIBLE: "No feasible point was found; x has the least violation.",
    Status.NOT_FINITE: "The best value found is not finite.",
    Status.UNBOUNDED: "The best point ran off toward an infinite bound; there may be no optimum.",
    Status.OUT_OF_TIME: "The time limit was reached.",
    Status.CALLBACK_STOPPED: "The callback stopped the search.",
}
_NOTHING_FINISHED = "The time limit was reached before any evaluation had finished."
_NOISE_WARNING = (
    " The objective gave two values at one point, so fun may be only a lucky draw."
    " Pass noisy=True to get the point with the best mean."
)


def so_far(search: Search) -> Any:
    from scipy.optimize import OptimizeResult  # slow to import

    log = search.log
    cut = [outcome for _, outcome in log.unfinished.values()]
    x, best = best_of(search.latest)
    number, real = log.checked
    error = search.latest.standard_error
    misses = [rows for rows in (best.inequalities, best.equalities) if rows is not None]
    if best.equalities is not None:
        misses.append(-best.equalities)
    maxcv = float(np.max(np.hstack([0.0, *misses]))) if misses else best.violation
    return OptimizeResult(
        x=search.functions.point(x),
        fun=real if number == int(search.latest.best_evaluation) else best.value,
        standard_error=None if error is None else float(error),
        violation=best.violation,
        maxcv=best.violation if np.isnan(maxcv) else maxcv,
        inequalities=best.inequalities,
        equalities=best.equalities,
        nfev=search.spent - log.skipped - sum(outcome.skipped for outcome in cut),
        nfail=log.failed + sum(outcome.failed for outcome in cut),
        nit=len(log.history) + bool(cut) - 1,
    )


def final(search: Search) -> Any:
    result, searched = so_far(search), best_of(search.latest)[1].value
    status, success = call(verdict, search.latest, np.int32(search.reason))
    status = Status(int(status))
    if status == Status.NOT_FINITE and 0 < result.violation < np.inf:
        status = Status.INFEASIBLE  # where the objective was never called, or failed
    history = np.array(search.log.history + [searched] * bool(search.log.unfinished))
    # A program's rounding must not show in the history either.
    low, high = sorted([searched, result.fun])
    history[(low <= history) & (history <= high)] = result.fun
    message = _MESSAGES[status] if search.spent else _NOTHING_FINISHED
    untold_noise = search.repeats.differed and not search.latest.space.noisy
    failures = search.log.all_failures(search.functions)
    result.update(
        success=bool(success),
        status=status,
        message=message + _NOISE_WARNING * untold_noise + _about(failures),
        failures=failures,
        maximize=search.latest.space.maximize,
        history=history,
        compiled=search.log.compiled,
        why_not_compiled=search.why_not_compiled,
        evaluations=search.log.evaluations(search.functions, search.latest.space.size),
    )
    return result


def _about(failures: list[Failure]) -> str:
    kinds = collections.Counter(failure.cause.partition(":")[0] for failure in failures)
    verbs = {"timeout": "timed out", "crash": "crashed"}
    counts = " and ".join(f"{kinds[kind]:,} {verb}" for kind, verb in verbs.items() if kinds[kind])
    return f" Of the evaluations, {counts}." if counts else ""
