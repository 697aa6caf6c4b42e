"""SciPy's `curve_fit`, with a global search in place of a good start."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.checks import whole
from .._backend.compile import QUICK_TO_COMPILE, call
from .._drivers.uncertainty import covariance
from .minimize import minimize
from .misfit import PROBES, Misfit

_NOT_FOR_A_CURVE = {"integer", "integrality", "step", "categories", "constraints"}
_NOT_FOR_A_CURVE |= {"args", "vectorized", "least_squares"}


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
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit `f(xdata, *parameters)` to `ydata` by global least squares.

    It needs finite `bounds` or a `p0`, and does best with bounds.

    Args:
        f: the model, as any Python function.
        xdata, ydata: the data. The model's output must have the shape of `ydata`.
        p0: a guess, which is tried first. Where a bound is infinite, it sets the scale.
        sigma: the standard deviation of `ydata`, as one number or one for each point, or its
            covariance matrix.
        absolute_sigma: trust the size of `sigma`. Otherwise it is scaled to match the residuals.
        bounds: `(lows, highs)`, each one number or one for each parameter, or a SciPy `Bounds`.
        max_evals: the most calls of `f`, those for the covariance included.
        seed: as for `minimize`.
        nan_policy: "omit" leaves out the points with NaN. By default they are an error.
        options: for `minimize`, such as `log`, `workers` or `max_time`.

    Returns:
        The best parameters and their covariance. A parameter's row and column are infinite if the
        data do not determine it, and NaN if it is on a bound. Either comes with a warning.

    >>> t = np.linspace(0, 4, 50)
    >>> curve_fit(lambda t, w: np.cos(w * t), t, np.cos(17 * t), bounds=(1, 30))[0].round(6)
    array([17.])
    """
    misfit = Misfit.checked(f, xdata, ydata, sigma, nan_policy)
    p0 = None if p0 is None else np.atleast_1d(np.asarray(p0, float))
    lower, upper = _limits(f, bounds, p0)
    if misfit.size < np.sum(lower < upper):
        raise ValueError(f"{misfit.size} data points cannot determine {len(lower)} parameters")
    for name in options.keys() & _NOT_FOR_A_CURVE:
        raise TypeError(f"curve_fit has no {name}; use minimize(..., least_squares=True)")
    reserved = 3 * len(lower) + 1 + len(PROBES)
    budget = whole("max_evals", options.pop("maxfev", max_evals), reserved + 1) - reserved
    settings = {"x0": p0, "max_evals": budget, "seed": seed, "least_squares": True, "jit": False}
    result = minimize(misfit, np.column_stack([lower, upper]), **settings | options)
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")

    typical = np.maximum(abs(result.x), 1 if p0 is None else np.where(p0 == 0, 1, abs(p0)))
    box = lower, upper, np.where(np.isfinite(upper - lower), upper - lower, typical)
    residuals, jacobian, precision = misfit.linearised(result.x, *box)
    arguments = jacobian, residuals, result.x, box, lower < upper, precision
    with jax.enable_x64(True):
        absolute = bool(absolute_sigma)
        pcov = np.array(call(covariance, *arguments, tuning=QUICK_TO_COMPILE, absolute=absolute))
    _warn_of_marked(np.diag(pcov), lower < upper)
    return result.x, pcov


def _limits(f: Callable[..., Any], bounds: Any, p0: np.ndarray | None) -> list[np.ndarray]:
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(bounds) != 2:
        raise ValueError("bounds must be (lows, highs), and not a pair for each parameter")
    limits = [np.atleast_1d(np.asarray(limit, float)) for limit in bounds]
    count = max(map(len, limits)) if p0 is None else len(p0)
    count = _count_parameters(f) if p0 is None and count == 1 else count
    if any(limit.shape not in ((1,), (count,)) for limit in limits):
        shapes = " and ".join(str(limit.shape) for limit in limits)
        raise ValueError(f"there are {count} parameters, but the bounds have the shapes {shapes}")
    if p0 is None and np.isinf(np.concatenate(limits)).any():
        raise ValueError("give a p0, or finite bounds=(lows, highs) for every parameter")
    return [np.broadcast_to(limit, count) for limit in limits]


def _count_parameters(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(parameter.kind < parameter.VAR_POSITIONAL for parameter in parameters) - 1
    if count < 1:
        raise ValueError("f does not say how many parameters it has; give p0, or a bound for each")
    return count


def _warn_of_marked(variances: np.ndarray, free: np.ndarray) -> None:
    from scipy.optimize import OptimizeWarning  # slow to import

    marks = {
        "the data do not determine them, so their covariance is infinite": np.isinf(variances),
        "they are on a bound, so their covariance is NaN": np.isnan(variances) & free,
    }
    for meaning, marked in marks.items():
        if marked.any():
            message = f"Parameters {np.flatnonzero(marked).tolist()}: {meaning}."
            warnings.warn(message, OptimizeWarning, stacklevel=3)
