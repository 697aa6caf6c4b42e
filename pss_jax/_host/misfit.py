"""A model's weighted residuals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend.arrays import copied
from .._problem.outputs import read_jacobian, require_shape
from .._problem.problem import read_where
from .errors import padded


@dataclasses.dataclass
class Misfit:
    model: Callable[..., Any]
    xdata: Any
    ydata: np.ndarray
    kept: np.ndarray  # marks the flat points that count
    whitening: np.ndarray  # a weight for each of those, or a matrix
    pads: bool = False  # what the search sees, with zeros
    forgives: bool = True  # an error of the model's, as a point where that is not defined

    @classmethod
    def checked(
        cls,
        model: Callable[..., Any],
        data: tuple[Any, Any, Any, Any],
        nan_policy: str | None,
        check_finite: bool,
    ) -> "Misfit":
        """`data` holds xdata, ydata, sigma and where."""
        xdata, ydata, sigma, where = data
        # Programs match SciPy's messages, so these begin as its own do.
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}: {nan_policy!r}")
        masked, ydata = np.ma.getmaskarray(ydata).ravel(), _floats(ydata)
        if not ydata.size:
            raise ValueError("`ydata` must not be empty!")
        # As in SciPy, any other kind of xdata is for the model alone to read.
        is_array = isinstance(xdata, list | tuple | np.ndarray)
        is_array = is_array and np.asarray(xdata).dtype.kind not in "mM"
        xdata, sigma = _floats(xdata) if is_array else xdata, _sigma(sigma, ydata.shape)
        kept = ~masked & ~np.isposinf(sigma if sigma.ndim == 1 else np.diag(sigma))
        if where is not None:
            require_shape(np.shape(where), ydata, np)
            kept &= read_where(where).ravel()
        if nan_policy == "omit":
            kept &= ~np.isnan(ydata).ravel() & ~_at_points(np.isnan, xdata, ydata.shape)
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
        unsound = {
            "xdata": _at_points(lambda a: ~np.isfinite(a), xdata, ydata.shape)[kept].any(),
            "ydata": not np.isfinite(ydata.ravel()[kept]).all(),
        }
        for name in (name for name, holds in unsound.items() if holds and check_finite):
            advice = 'nan_policy="omit" leaves out points with NaN'
            found = "The input contains nan values: " * (nan_policy == "raise")
            raise ValueError(f"{found}{name} must not contain infs or NaNs; {advice}")
        if nan_policy == "omit" and ydata.ndim == 1 and np.shape(xdata)[-1:] == ydata.shape:
            # As in SciPy, the model does not see those points.
            xdata = xdata[..., kept] if is_array else xdata.T[kept].T
            ydata, kept = ydata[kept], kept[kept]
        return cls(model, xdata, ydata, kept, _whitening(sigma))

    @property
    def size(self) -> int:
        return len(self.whitening)

    @property
    def least_noise(self) -> float:
        """What to judge a fit by, if the data are exact."""
        data = self.whitened(self.ydata.ravel())
        return float(1e-6 * np.ptp(data) + 1e-10 * np.max(abs(data))) or 1e-10

    def whitened(self, values: np.ndarray) -> np.ndarray:
        values, weights = values[self.kept], self.whitening
        return (weights * values.T).T if weights.ndim == 1 else weights @ values


def residuals(parameters: np.ndarray, misfit: Misfit) -> Any:
    # A global search tries wild parameters, at which a model may overflow or be undefined.
    with np.errstate(all="ignore"):
        try:
            output = misfit.model(misfit.xdata, *parameters)
        except (ArithmeticError, ValueError):
            if not misfit.forgives:
                raise
            return np.nan
        output = np.asarray(output)
        if output.shape not in ((), misfit.ydata.shape):
            shapes = f"{output.shape} at xdata, but ydata has {misfit.ydata.shape}"
            raise ValueError(f"the model gives shape {shapes}")
        if output.dtype.kind == "c":
            raise TypeError("the model must give real numbers; join the two parts end to end")
        rows = misfit.whitened((output - misfit.ydata).ravel())
    return padded(rows) if misfit.pads else rows


def jacobian(jac: Callable[..., Any], parameters: np.ndarray, misfit: Misfit) -> np.ndarray:
    """Weight the user's Jacobian of the model."""
    with np.errstate(all="ignore"):
        given = jac(misfit.xdata, *parameters)
        rows = misfit.whitened(read_jacobian(given, misfit.ydata.size, parameters, np))
    return padded(rows) if misfit.pads else rows


def _floats(data: Any) -> np.ndarray:
    if np.iscomplexobj(data):
        raise TypeError("the data must be real numbers; join the two parts end to end")
    return np.asarray(copied(data, "data", masked_as=np.nan), float)


def _at_points(test: Callable[[Any], Any], xdata: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the flat points at which a test holds for any number of `xdata`."""
    is_numeric = isinstance(xdata, np.ndarray) or hasattr(xdata, "to_numpy")
    if not (is_numeric and np.asarray(xdata).dtype.kind == "f"):
        return np.zeros(shape, bool).ravel()
    marks = test(np.asarray(xdata))
    if marks.shape[-len(shape) :] != shape:
        return np.full(shape, marks.any()).ravel()
    return marks.reshape(-1, *shape).any(axis=0).ravel()


def _sigma(sigma: Any, shape: tuple[int, ...]) -> np.ndarray:
    sigma = copied(1.0 if sigma is None else sigma, "sigma", masked_as=np.inf).astype(float)
    size = int(np.prod(shape))
    if sigma.size == 1 or sigma.shape in (shape, (size,)):
        return np.resize(sigma, size)
    if sigma.shape != (size, size):
        raise ValueError(f"sigma has shape {sigma.shape}, but ydata has {shape}")
    return sigma


def _whitening(sigma: np.ndarray) -> np.ndarray:
    if not np.isfinite(sigma).all():
        raise ValueError("sigma must not contain infs or NaNs, but for a point to leave out")
    if sigma.ndim == 1:
        if not np.all(sigma > 0):
            raise ValueError("sigma must be positive")
        return 1 / sigma
    try:
        return np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise ValueError("as a matrix, sigma must be positive definite") from None
