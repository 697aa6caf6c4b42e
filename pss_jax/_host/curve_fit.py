"""SciPy's `curve_fit`, with a global search in place of a good start."""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backend.arrays import copied
from .._backend.checks import whole
from .._drivers.covariance import FAR, SHORT, Estimate, Variables
from .._methods.method import Method
from .._methods.pss import PSS
from .._problem.problem import flag
from .._problem.weighing import Weighing
from .errors import ErrorBars, padded
from .log import best_of
from .loop import Search
from .minimize import minimize
from .misfit import Misfit, jacobian, residuals

_NOT_FOR_A_CURVE = {"integer", "integrality", "step", "categories", "constraints"}
_NOT_FOR_A_CURVE |= {"args", "vectorized", "least_squares", "likelihood", "errors"}
_NOT_FOR_A_CURVE |= {"keep_feasible", "equality_tolerance"}
# In standard errors: how much worse a rival may fit, and how much the linear model must expect.
_RIVAL, _DISTINCT = 2, 10
_EQUAL = 1e-3  # of a standard error, or of a parameter's range: a difference that means nothing


class _Refused(TypeError, ValueError):
    """SciPy's users catch one of these, and our own the other."""


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    *,
    max_evals: int = 10_000,
    seed: Any = 0,
    nan_policy: str | None = None,
    where: Any = None,
    loss: str | None = None,
    f_scale: float | None = None,
    jac: Any = None,
    full_output: bool = False,
    check_finite: bool | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata` by global least squares.

    It does best with finite `bounds`. Without those or a `p0`, it starts from ones as SciPy does.

    Args:
        f: the model, as any Python function.
        xdata, ydata: the data. The model's output must have the shape of `ydata`.
        p0: a guess, which is tried first. Where a bound is infinite, it sets the scale.
        sigma: the standard deviation of `ydata`, as one number or one for each point, or its
            covariance matrix.
        absolute_sigma: trust the size of `sigma`. Otherwise it is scaled to match the residuals.
        bounds: `(lows, highs)`, each one number or one for each parameter, or a SciPy `Bounds`.
        max_evals: the calls of `f` to spend, those for the covariance included. SciPy's `maxfev`
            and `max_nfev` are a cap on them.
        seed: as for `minimize`.
        nan_policy: "omit" leaves out the points with NaN. By default they are an error.
        where: marks the points that count. A masked `ydata` or an infinite `sigma` does so too.
        loss, f_scale, jac, full_output, check_finite: as in SciPy.
        options: for `minimize`, such as `log`, `workers` or `max_time`.

    Returns:
        The best parameters and their covariance. A parameter's row and column are infinite if the
        data do not determine it, and NaN if it is on a bound. Either comes with a warning. So
        does a fit that has a rival which is about as good, or that has not converged. Far from its
        minimum, its covariance is NaN.

    >>> t = np.linspace(0, 4, 50)
    >>> curve_fit(lambda t, w: np.cos(w * t), t, np.cos(17 * t), bounds=(1, 30))[0].round(6)
    array([17.])
    """
    p0 = None if p0 is None else np.atleast_1d(copied(p0, "p0").astype(float))
    for name in options.keys() & _NOT_FOR_A_CURVE:
        raise _Refused(f"curve_fit has no {name}; use minimize(..., least_squares=True)")
    if not (callable(jac) or jac in (None, "2-point", "3-point", "cs")):
        raise _Refused(f"jac must be a function, or the name of a difference scheme, got {jac!r}")
    absolute_sigma, full_output = (
        flag("absolute_sigma", absolute_sigma),
        flag("full_output", full_output),
    )
    checks = check_finite is None or flag("check_finite", check_finite) or nan_policy == "raise"
    lower, upper = _limits(f, bounds, p0)
    if options.get("method") == "lm" and np.isfinite([lower, upper]).any():
        raise ValueError("as in SciPy, the method 'lm' takes no bounds; leave out method")
    if options.get("method") in ("lm", "trf", "dogbox"):  # which all seek the same answer
        del options["method"]
    fewest = 4 * len(lower) + 2
    caps = {name: options.pop(name, None) for name in ("maxfev", "max_nfev")}
    caps = {name: whole(name, cap, fewest, math.inf) for name, cap in caps.items() if cap}
    most = min([whole("max_evals", max_evals, fewest), *caps.values()])
    start = _scipys_start(lower, upper) if p0 is None else p0
    if np.ndim(ydata) == 0:  # it stands for every point, and only the model knows their number
        points = np.asarray(xdata, float) if isinstance(xdata, list | tuple) else xdata
        ydata, most = np.broadcast_to(ydata, np.shape(f(points, *start))), most - 1
    misfit = Misfit.checked(f, (xdata, ydata, sigma, where), nan_policy, checks)
    if misfit.size < max(count := int(np.sum(lower < upper)), 1):
        cause = f"{misfit.size} data points cannot determine {len(lower)} parameters"
        raise _Refused(f"The number of func parameters={count} is too large: {cause}")

    p0 = start if np.isinf(upper - lower).any() else p0
    misfit.pads = options.get("checkpoint") is None  # which has its number of residuals to keep to
    counted = padded(np.ones(misfit.size, bool)) if misfit.pads else None
    weighing, bounds = Weighing.of(counted, loss, f_scale), np.column_stack([lower, upper])
    errors = _Covariance(len(lower), most, weighing, absolute_sigma, misfit, bounds, p0)
    settings = {"x0": p0, "max_evals": most, "seed": seed, "errors": errors}
    settings |= {
        "least_squares": True,
        "loss": loss,
        "f_scale": f_scale,
        "record_evaluations": True,
    }
    settings |= {"jac": functools.partial(jacobian, jac) if callable(jac) else None}
    result = minimize(residuals, bounds, (misfit,), **settings | options)
    if not np.isfinite(result.fun):  # so let the model's own error through, if it has one
        strict: Any = {"args": (dataclasses.replace(misfit, forgives=False),), "method": PSS(1, 0)}
        strict |= {name: options.get(name) for name in ("workers", "timeout")}
        minimize(residuals, bounds, x0=start, least_squares=True, errors=False, **strict)
    if not result.success or result.measured is None:
        cause = f"the model failed at {result.x}" if result.success else result.message
        error = RuntimeError(f"Optimal parameters not found: {cause}")
        vars(error)["result"] = result
        raise error
    from scipy.optimize import OptimizeWarning  # slow to import

    found, _, slopes = result.measured
    for doubt in _doubts(result, found, slopes, errors.noise(result.fun), lower < upper):
        warnings.warn(doubt, OptimizeWarning, stacklevel=2)
    if not full_output:
        return result.x, found.covariance
    return result.x, found.covariance, _details(result, misfit.size), result.message, 1


@dataclasses.dataclass
class _Covariance(ErrorBars):
    """A curve's errors are measured under any method, and also once `max_time` is over."""

    misfit: Misfit
    bounds: np.ndarray
    p0: np.ndarray | None

    def leaving_room(self, method: Method, starts: int) -> Method:
        return method.with_budget(max(method.evaluations - self.calls, 1))

    def after(self, search: Search) -> tuple[dict[str, Any], str]:
        best, (lower, upper), p0 = best_of(search.end), self.bounds.T, self.p0
        if not np.isfinite(best.value):
            return {"measured": None}, ""
        typical = np.maximum(abs(best.x), 1 if p0 is None else np.where(p0 == 0, 1, abs(p0)))
        lengths, x = np.where(np.isfinite(upper - lower), upper - lower, typical), best.x
        # Of fits that are the same but for a symmetry, such as swapped peaks, `p0` says which.
        if p0 is not None and (rows := search.log.record()) is not None:
            distances, present = (np.linalg.norm((a - p0) / lengths, axis=-1) for a in (rows.x, x))
            nearer = rows.value <= best.value + (_EQUAL * self.noise(best.value)) ** 2
            nearer &= distances < present / 2 - _EQUAL
            x = rows.x[nearer][np.argmin(rows.value[nearer])] if nearer.any() else x
        search.evaluator.deadline = math.inf
        variables = Variables(lower, upper, lengths, lower < upper)
        return {"x": x, "measured": self.measured(search, x, variables)}, ""

    def noise(self, squares: float) -> float:
        return max(np.sqrt(squares / max(self.misfit.size - self.size, 1)), self.misfit.least_noise)


def _details(result: Any, points: int) -> dict[str, Any]:
    """Give the Jacobian's QR factors in MINPACK's layout."""
    from scipy.linalg import qr

    fvec, slopes = (table[:points] for table in result.measured[1:])
    q, r, order = qr(np.nan_to_num(slopes), mode="economic", pivoting=True)
    factors = {"fjac": np.pad(r.T, [(0, 0), (0, len(q) - len(r))]), "qtf": q.T @ fvec}
    return {"nfev": result.nfev, "fvec": fvec, "ipvt": order} | factors


def _doubts(
    result: Any, found: Estimate, slopes: np.ndarray, noise: float, free: np.ndarray
) -> Iterator[str]:
    if found.distance > FAR:
        yield "The fit has not converged, so its covariance is NaN. Allow more calls."
        return
    marks = {
        "the data do not determine them, so their covariance is infinite": np.isinf(found.errors),
        "they are on a bound, so their covariance is NaN": np.isnan(found.errors) & free,
    }
    for meaning, marked in marks.items():
        if marked.any():
            yield f"Parameters {np.flatnonzero(marked).tolist()}: {meaning}."
    if found.distance > SHORT:
        yield "The fit has not converged, since a small step would improve it. Allow more calls."
    elif result.evaluations is not None and not np.isinf(found.errors).any():
        x, values = result.evaluations[:2]
        good = np.flatnonzero(values <= result.fun + (_RIVAL * noise) ** 2)
        triangle = np.linalg.qr(np.nan_to_num(slopes)).R
        rivals = good[np.linalg.norm((x[good] - result.x) @ triangle.T, axis=1) > _DISTINCT * noise]
        if len(rivals):
            rival = x[rivals[np.argmin(values[rivals])]]
            yield f"The parameters {rival} fit about as well as {result.x}; the errors ignore that."


def _scipys_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0), np.where(above, upper, 0)
    return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)


def _limits(f: Callable[..., Any], bounds: Any, p0: np.ndarray | None) -> list[np.ndarray]:
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(bounds) != 2:
        raise ValueError("bounds must be (lows, highs), and not a pair for each parameter")
    limits = [np.atleast_1d(copied(limit, "bounds").astype(float)) for limit in bounds]
    count = max(map(len, limits)) if p0 is None else len(p0)
    count = _count_parameters(f) if p0 is None and count == 1 else count
    if any(limit.shape not in ((1,), (count,)) for limit in limits):
        shapes = " and ".join(str(limit.shape) for limit in limits)
        raise ValueError(f"there are {count} parameters, but the bounds have the shapes {shapes}")
    if p0 is not None and np.any((p0 < limits[0]) | (p0 > limits[1])):
        raise ValueError(f"Initial guess is outside of provided bounds: x0 = p0 = {p0}")
    return [np.broadcast_to(limit, count) for limit in limits]


def _count_parameters(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(parameter.kind < parameter.VAR_POSITIONAL for parameter in parameters) - 1
    if count < 1:
        raise ValueError("f does not say how many parameters it has; give p0, or a bound for each")
    return count
