"""A model's weighted residuals, and their Jacobian by differences."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_DOUBLE = float(np.finfo(float).eps)
PROBES = np.geomspace(4 * _DOUBLE, 1e-3, 9)  # ever longer relative steps


@dataclasses.dataclass
class Misfit:
    model: Callable[..., Any]
    xdata: Any
    ydata: np.ndarray
    whitening: np.ndarray  # a weight for each point, or a matrix
    eps: float = _DOUBLE  # of the model's output

    @classmethod
    def checked(
        cls, model: Callable[..., Any], xdata: Any, ydata: Any, sigma: Any, nan_policy: str | None
    ) -> "Misfit":
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(f'nan_policy must be None, "raise" or "omit", got {nan_policy!r}')
        # As in SciPy, any other kind of xdata is for the model alone to read.
        is_array = isinstance(xdata, list | tuple | np.ndarray) or getattr(xdata, "ndim", 0) == 1
        xdata, ydata = _floats(xdata) if is_array else xdata, _floats(ydata)
        sigma = np.asarray(1.0 if sigma is None else sigma, float)
        if sigma.size == 1 or sigma.shape == ydata.shape:
            sigma = np.resize(sigma, ydata.size)
        elif sigma.shape not in ((ydata.size,), (ydata.size, ydata.size)):
            raise ValueError(f"sigma has shape {sigma.shape}, but ydata has {ydata.shape}")
        if nan_policy == "omit":
            if ydata.ndim != 1 or np.shape(xdata)[-1:] != ydata.shape:
                shapes = f"{np.shape(xdata)} and {ydata.shape}"
                raise ValueError(f"to omit NaN, xdata and ydata must be equally long, got {shapes}")
            xdata = _floats(xdata)
            kept = ~np.isnan(np.vstack([xdata.reshape(-1, len(ydata)), ydata])).any(axis=0)
            xdata, ydata, sigma = xdata[..., kept], ydata[kept], sigma[np.ix_(*[kept] * sigma.ndim)]
        for name, data in ("xdata", xdata if is_array else 0), ("ydata", ydata), ("sigma", sigma):
            if not np.isfinite(data).all():
                advice = '; nan_policy="omit" leaves out points with NaN' * (name != "sigma")
                raise ValueError(f"{name} must not contain infs or NaNs{advice}")
        return cls(model, xdata, ydata, _whitening(sigma))

    @property
    def size(self) -> int:
        return self.ydata.size

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        # A global search tries wild parameters, at which a model may overflow.
        with np.errstate(all="ignore"):
            try:
                output = np.asarray(self.model(self.xdata, *parameters))
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, ValueError) and "math domain" not in str(error):
                    raise
                return np.full(self.size, np.nan)
            if output.shape not in ((), self.ydata.shape):
                shapes = f"{output.shape} at xdata, but ydata has {self.ydata.shape}"
                raise ValueError(f"the model gives shape {shapes}")
            if output.dtype.kind == "c":
                raise TypeError("the model must give real numbers; join the two parts end to end")
            if output.dtype.kind == "f":
                self.eps = max(self.eps, float(np.finfo(output.dtype).eps))
            return self._whitened(output - self.ydata)

    def linearised(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Give the residuals, their Jacobian and its relative precision.

        This takes up to 3n + 1 calls, and one for each of the `PROBES`.
        """
        residuals, columns = self(x), []
        signal = np.linalg.norm(residuals) + np.linalg.norm(self._whitened(self.ydata))
        sizes, inward = np.maximum(abs(x), 1e-3 * lengths), np.where(upper - x > x - lower, 1, -1)
        # A model that prints a few digits stays as it is, until it jumps by its last one.
        for probe in PROBES if self.eps == _DOUBLE and signal > 0 else ():
            jump = np.max(abs(self(np.clip(x + inward * probe * sizes, lower, upper)) - residuals))
            if jump > 0:
                self.eps = float(np.clip(jump * np.sqrt(self.size / 12) / signal, _DOUBLE, 1e-3))
                break
        for index, size in enumerate(sizes):

            def at(offset: float, index: int = index) -> np.ndarray:
                return np.clip(x + offset * (np.arange(len(x)) == index), lower, upper)

            # A trial step shows which one changes the model by the cube root of its precision.
            trial = np.sqrt(self.eps) * size
            with np.errstate(all="ignore"):
                slope = np.linalg.norm(self(at(inward[index] * trial)) - residuals) / trial
                step = np.fmin(np.cbrt(self.eps) * signal / slope, 1e-2 * size) or trial
                high, low = at(step), at(-step)
                columns.append((self(high) - self(low)) / (high - low)[index])
        return residuals, np.column_stack(columns), np.sqrt(self.eps)

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        weights = self.whitening
        return weights * values.ravel() if weights.ndim == 1 else weights @ values.ravel()


def _floats(data: Any) -> np.ndarray:
    if np.iscomplexobj(data):
        raise TypeError("the data must be real numbers; join the two parts end to end")
    return np.ma.filled(np.ma.asarray(data, float), np.nan)


def _whitening(sigma: np.ndarray) -> np.ndarray:
    if sigma.ndim == 1:
        if not np.all(sigma > 0):
            raise ValueError("sigma must be positive")
        return 1 / sigma
    try:
        return np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise ValueError("as a matrix, sigma must be positive definite") from None
