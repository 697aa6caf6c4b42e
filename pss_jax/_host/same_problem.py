"""The check that a checkpoint is this problem's.

What can be compared is stored and compared. The best point and the first few are evaluated again,
and must give what they gave, to within rounding or their noise.
"""

import argparse
import dataclasses
import os
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._methods.state import State
from .._problem.evaluations import Evaluations
from .._problem.problem import Problem
from .calls import Calls
from .checkpoint import described
from .digests import digest
from .evaluator import Evaluator
from .log import SAMPLES, Log, best_of

_RELATIVE = 1e-6  # another machine's libraries may round differently
_CANCELLING = 100  # units in the last place of a typical value, for a sum whose terms cancel
_MOST_CANCELLING = 1e-5  # or large values elsewhere would hide a change at the best point
_DRAWS = 12  # that measure the noise
# In standard deviations, how far their mean may be from a stored mean; from a single draw, which
# may have been the luckiest of a run; and from such a draw if an early point still agrees.
_FROM_MEAN, _FROM_DRAW, _FROM_OUTLIER = 2, 10, 50


def facts(calls: Calls, problem: Problem) -> dict[str, str]:
    """Describe what a state does not hold of its problem."""
    data = {f"args[{index}]": arg for index, arg in enumerate(calls.args)}
    data |= {"the number of args": len(calls.args), "where, loss or f_scale": calls.weighing}
    data["its constraints' args"] = [c.args for c in calls.constraints if c.args is not calls.args]
    found = {name: digest(item, _data_in) for name, item in data.items()}
    if problem.stochastic:  # where values say little, so that a changed attribute has to count
        found |= {f"the attributes of {n}": digest(a, _attributes_of) for n, a in data.items()}
    return found | {"its choices": described(list((problem.categories or {}).values()))}


def _data_in(item: Any) -> Iterable[Any]:
    """A path may differ for the same data, and other objects may hold anything, such as a date."""
    if isinstance(item, str):
        return [] if os.sep in item else [item.encode(errors="replace")]
    if dataclasses.is_dataclass(type(item)):
        return [getattr(item, field.name, None) for field in dataclasses.fields(item)]
    is_namespace = isinstance(item, types.SimpleNamespace | argparse.Namespace)
    return sorted(vars(item).items()) if is_namespace else []


def _attributes_of(item: Any) -> Iterable[Any]:
    is_standard = type(item).__module__.partition(".")[0] in sys.stdlib_module_names
    return _data_in(item) or ([] if is_standard else list(getattr(item, "__dict__", {}).items()))


def change(log: Log, evaluator: Evaluator, population: int, is_mixed: bool) -> str | None:
    """Evaluate stored points again, and word what has changed.

    `is_mixed` says that a program's values meet those of real calls, which round otherwise.
    """
    if not (references := _references(log)):
        return None
    state, calls, x = log.state, evaluator.calls, np.array([one.x for one in references])
    again = evaluator.evaluate_all(x, range(len(x)))
    if all(lost := [one.hung_or_crashed for one in again]):
        raise RuntimeError(
            "the checkpoint cannot be checked, as every point that it has a value for now fails"
            f" ({again[0].failure})"
        )
    counts = {(len(e.inequalities), len(e.equalities)) for e in again if e.constraints is not None}
    if state.space.counts and counts - {state.space.counts}:
        return "the number of constraints has changed"

    names = list(_columns(references[0]))
    was, now = _table(references, names), _table(again, names)
    is_single = is_mixed or (calls.returned_jax and not calls.settings["enable_x64"])
    slack = rounding(was, np.float32 if is_single else np.float64, is_mixed)
    wrong = np.isfinite(was) & ~np.isclose(now, was, rtol=0, atol=slack) & ~np.c_[lost]
    if wrong.any():
        # A stochastic problem's keys follow these numbers, and may be one for each generation.
        numbers = range(population, _DRAWS * population, population)
        draws = [again[0], *evaluator.evaluate_all(x[[0] * len(numbers)], numbers)]
        mean, deviation = _noise(_table(draws, names))
        if (
            state.space.noisy or log.noisy
        ):  # and if that seldom shows, only a change at every point counts
            wrong[:, 0] = np.all(wrong[:, 0] & np.isfinite(now[:, 0]))
        is_noisy, now[0] = deviation > 0, mean
        misses = abs(now - was) - slack
        wrong[:, is_noisy] = False
        wrong[0] |= is_noisy & (misses[0] > _allowed(deviation, misses[1:], state))
    elif is_mixed:  # from now on, like is compared with like
        log.samples = [*again[1:], again[0]]
    for row, column in np.argwhere(wrong):
        where = "one of its first points" if row else "its best point"
        values = f"{now[row, column]:.12g}, not {was[row, column]:.12g}"
        return f"{names[column]} now has another value at {where}: {values}"
    return None


def _references(log: Log) -> list[Evaluations]:
    """Give the best point, unless it is only the user's word or has no value, and the samples."""
    best, samples = best_of(log.state), {one.x.tobytes(): one for one in log.samples}
    if log.state.best_evaluation < 0 or not log.state.best.informative:
        return list(samples.values())[:SAMPLES]
    sampled = samples.pop(best.x.tobytes(), best)
    return [best if _has_mean(log.state) else sampled, *list(samples.values())[:SAMPLES]]


def _has_mean(state: State) -> bool:
    error = state.standard_error
    return error is not None and bool(np.isfinite(error) and state.best_evaluation >= 0)


def _columns(found: Evaluations) -> dict[str, float]:
    """Name an evaluation's values. Without each constraint's own, their sum has to do."""
    rows = {"inequality": found.inequalities, "equality": found.equalities}
    own = {
        f"{kind} {index}": value
        for kind, values in rows.items()
        for index, value in enumerate(() if values is None else values)
        if not np.isnan(value)
    }
    return {"the objective": found.value} | (own or {"the violation": found.violation or 0})


def _table(rows: list[Evaluations], names: list[str]) -> np.ndarray:
    known = [{"the violation": one.violation or 0} | _columns(one) for one in rows]
    return np.array([[row.get(name, np.nan) for name in names] for row in known], float)


def rounding(values: np.ndarray, dtype: type, is_mixed: bool = False) -> np.ndarray:
    """Say by how much rounding may change each value. Each column has its own size."""
    eps, known = np.finfo(dtype).eps.item(), np.ma.masked_invalid(values)
    sizes, spread = np.ma.filled(abs(known), 0), np.ma.ptp(known, axis=0).filled(0)
    typical = np.ma.median(abs(known), axis=0).filled(0) if len(values) > 1 else 1
    cancelling = np.minimum(_CANCELLING * eps * typical, np.inf if is_mixed else _MOST_CANCELLING)
    # An offset that all the values share must not hide a change.
    relative = _RELATIVE * np.minimum(sizes, np.where(spread > 0, spread, np.inf))
    return relative + cancelling + 8 * eps * sizes


def _noise(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each column's mean, and its standard deviation, which is 0 if it does not vary."""
    known = np.ma.masked_invalid(draws)
    deviations = (known - known.min(axis=0)).std(axis=0, ddof=1)
    return known.mean(axis=0).filled(np.nan), deviations.filled(0)


def _allowed(deviations: np.ndarray, early_misses: np.ndarray, state: State) -> np.ndarray:
    all_miss = np.all(early_misses > _FROM_MEAN * deviations, axis=0)
    allowed = np.where(all_miss, _FROM_DRAW, _FROM_OUTLIER) * deviations
    if _has_mean(state):
        allowed[0] = _FROM_MEAN * (deviations[0] + 2 * np.asarray(state.standard_error))
    return allowed
