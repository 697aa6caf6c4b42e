"""A custom method for `scipy.optimize.minimize`."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeWarning

from .._backend.checks import unknown, whole
from .._host.minimize import minimize
from .._methods.by_name import as_method

__all__ = ["pss"]

_SCIPY_NAMES = {"disp": "progress", "rng": "seed"}
# SciPy's `tol` is that of a local method, far from what ours means.
_UNUSED = "hess", "hessp", "tol"


def pss(fun: Callable[..., Any], x0: Any, bounds: Any = None, **options: Any) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, which calls it.

    Args:
        fun: the objective.
        x0: a point to evaluate first.
        bounds: these are required, but may be infinite.
        options: the keywords of `pss_jax.minimize`, and SciPy's `disp` and `maxfev`, which is a
            cap on the budget.

    >>> import scipy.optimize
    >>> result = scipy.optimize.minimize(
    ...     lambda x: (x[0] - 2) ** 2, [0], method=pss, bounds=[(-5, 5)], options={"maxfev": 1000}
    ... )
    >>> result.x.round(3)
    array([2.])
    """
    known = inspect.signature(minimize).parameters
    for name in (name for name in _UNUSED if options.get(name) is not None):
        warnings.warn(f"this method does not use {name}", RuntimeWarning, stacklevel=3)
    options = {_SCIPY_NAMES.get(k, k): value for k, value in options.items() if k not in _UNUSED}
    if (cap := options.pop("maxfev", None)) is not None:
        method = as_method(options.get("method") or "AdaptivePSS")
        budget = options.get("max_evals") or method.evaluations
        options["max_evals"] = min(whole("maxfev", cap, 1, math.inf), budget)
    # For jac=True, SciPy wraps the function in a cache of its last call, which no thread can share.
    is_scipys = type(fun).__module__.startswith("scipy.")
    if is_scipys and getattr(options.get("jac"), "__self__", None) is fun:
        fun, options["jac"] = fun.fun, True  # type: ignore[attr-defined]
    # SciPy may pass more arguments in later releases, and its own methods only warn.
    for name in options.keys() - known.keys():
        if options.pop(name) is not None:
            warnings.warn(unknown("option", name, known), OptimizeWarning, stacklevel=3)
    if options.get("callback") is not None:
        options["callback"] = _stopping_only_on_true(options["callback"])
    return minimize(fun, bounds, x0=x0, **options)


def _stopping_only_on_true(callback: Callable[..., Any]) -> Callable[..., bool]:
    """SciPy's own methods ignore what a callback returns, such as the count from `file.write`."""

    @functools.wraps(callback)
    def wrapped(*args: Any, **kwargs: Any) -> bool:
        answer = callback(*args, **kwargs)
        return (isinstance(answer, bool) or getattr(answer, "dtype", None) == "bool") and answer

    return wrapped
