"""Check that a checkpoint's points still have the values that it holds for them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._methods.state import State
from .._problem.evaluations import Evaluations
from .log import Log
from .loop import best_of
from .workers.evaluator import Evaluator, OutOfTime

_RELATIVE = 1e-6  # another machine's libraries may round differently
_ROUNDING = 100  # units in the last place of a typical value, for a sum that cancels
_DRAWS = 3  # calls at each point before a difference is put down to a change, and not to noise
_SCATTERS = 100  # by which a noisy value has to miss, at every point
_OBJECTIVE, _NUMBER, _VIOLATION = "the objective", "the number of constraints", "the violation"


class Reference(NamedTuple):
    outcome: Evaluations
    from_program: bool = False  # which rounds otherwise than real calls do
    is_best: bool = False


class Comparison(NamedTuple):
    difference: str | None
    best: Evaluations | None = None  # what the best point gives now
    best_was_float64: bool = False


def compare(state: State, log: Log, evaluator: Evaluator, population: int) -> Comparison:
    """Evaluate the best point and some early ones again, and say what has changed."""
    references = _references(state, log)
    if not references:
        return Comparison(None)
    functions, rows = (
        evaluator.functions,
        np.array([reference.outcome.x for reference in references]),
    )
    draws: list[list[Evaluations]] = []
    for draw in range(_DRAWS):
        # A stochastic problem's keys follow these numbers.
        try:
            draws.append(evaluator.evaluate_all(rows, draw * population))
        except OutOfTime:
            raise TimeoutError("max_time ran out before the checkpoint could be checked") from None
        wrong = _mismatches(references, draws, log, functions.x64, state.space.noisy)
        if not wrong and not all(outcome.hung_or_crashed for outcome in draws[-1]):
            break
    if all(outcome.hung_or_crashed for outcomes in draws for outcome in outcomes):
        raise RuntimeError(
            "the checkpoint cannot be checked, as every point that it has a value for now fails"
            f" ({draws[0][0].failure})"
        )
    best = draws[-1][0] if references[0].is_best and not draws[-1][0].hung_or_crashed else None
    if wrong and functions.returned_jax and not functions.x64:
        # They may have been evaluated in float64, whatever the caller's setting.
        settings = functions.settings | {"enable_x64": True}
        in_float64 = dataclasses.replace(functions, settings=settings).evaluate(rows)
        if not wrong.keys() & _mismatches(references, [in_float64], log, True, False).keys():
            return Comparison(None, best, best_was_float64=best is not None and 0 in wrong)
    return Comparison(next(iter(wrong.values()), None), best)


def _references(state: State, log: Log) -> list[Reference]:
    references = [Reference(sample) for sample in log.samples.values()]
    best, number = best_of(state), int(state.best_evaluation)
    # Under noise the best value is a mean, or a lucky draw. An earlier one is the user's word.
    informative = math.isfinite(best.value) or 0 < best.violation < math.inf
    if state.space.noisy or number < 0 or not informative:
        return references
    real = log.real_value(number)
    value = best.value if real is None else real
    best = best._replace(value=value if math.isfinite(value) else math.nan)
    others = [other for other in references if not np.array_equal(other.outcome.x, best.x)]
    return [Reference(best, log.compiled or real is not None, is_best=True), *others]


def _mismatches(
    references: list[Reference], draws: list[list[Evaluations]], log: Log, x64: bool, noisy: bool
) -> dict[int, str]:
    """Word what differs at each point. Every quantity is measured by its own size."""
    stored = [_quantities(reference.outcome) for reference in references]
    fresh = [
        [_quantities(outcome) for outcome in outcomes if not outcome.hung_or_crashed]
        for outcomes in zip(*draws, strict=True)
    ]
    wrong: dict[int, str] = {}
    for name in dict.fromkeys(name for quantities in stored for name in quantities):
        was = {i: q[name] for i, q in enumerate(stored) if fresh[i] and not _absent(q, name)}
        now = {i: np.array([q.get(name, math.nan) for q in fresh[i]]) for i in was}
        sizes = [value for value in was.values() if math.isfinite(value)] or [0.0]
        typical = float(np.median(np.abs(sizes)))
        if not log.samples:  # as in a file of an earlier version
            first = log.history[0] if log.history and name == _OBJECTIVE else 1.0
            typical = max(typical, abs(first) if math.isfinite(first) else 1.0)
        scatter = max(map(_range, now.values()), default=0.0)
        missed = []
        for i, value in was.items():
            is_single = not x64 or bool(np.all(_is_float32(now[i])))
            from_program = references[i].from_program
            eps = float(np.finfo(np.float32 if from_program and is_single else np.float64).eps)
            # An offset that all the values share must not hide a change.
            size = min(abs(value), _range(np.array(sizes)) or math.inf)
            allowed = _RELATIVE * size + _ROUNDING * eps * max(typical, size) + _SCATTERS * scatter
            if not np.isclose(now[i], value, rtol=0, atol=min(allowed, 1e300)).any():
                missed.append(i)
        # One outlier says nothing against a noisy function, nor does noise that seldom shows.
        if (scatter and len(missed) < len(was)) or (noisy and name == _OBJECTIVE and not scatter):
            continue
        for i in missed:
            where = "its best point" if references[i].is_best else "one of its first points"
            change = f"{now[i][-1]:.12g}, not {was[i]:.12g}"
            wrong.setdefault(i, f"{name} now has another value at {where}: {change}")
    return wrong


def _quantities(outcome: Evaluations) -> dict[str, float]:
    quantities = {_OBJECTIVE: float(outcome.value)}
    rows = {"inequality": outcome.inequalities, "equality": outcome.equalities}
    for kind, values in rows.items():
        if values is not None:
            quantities |= {f"{kind} {i}": float(value) for i, value in enumerate(values)}
    quantities[_NUMBER] = len(quantities) - 1
    return quantities | {_VIOLATION: float(outcome.violation or 0)}


def _absent(stored: dict[str, float], name: str) -> bool:
    """Whether there is nothing to compare. Without each constraint's value their sum has to do."""
    is_itemised = any(not math.isnan(v) for key, v in stored.items() if "equality" in key)
    if name in (_NUMBER, _VIOLATION):
        return is_itemised == (name == _VIOLATION)
    return math.isnan(stored.get(name, math.nan))


def _range(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _is_float32(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values.astype(np.float32) == values)
