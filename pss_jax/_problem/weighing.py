"""Which residuals count, and how much. Worker processes get this module, so `xp` is NumPy or JAX's.

A robust loss is applied to the residuals themselves, so every search sees a plain sum of squares.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

_DEVIATION = 1.4826  # of normal noise, over its median size


class _Loss(NamedTuple):
    """With z = (residual / f_scale)², SciPy's loss is some rho(z)."""

    terms: Callable[..., Any]  # rho / z, rho' and rho''
    # Far out, q times a residual adds this to the loss, in units of 2 z rho', and scales psi so.
    tail: Callable[..., Any]
    width: float  # the least f_scale, in standard deviations, at which many points hold the fit


def _soft_l1(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return 2 / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, -((1 + z) ** -1.5) / 2


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    z = xp.maximum(z, 1)
    return (2 * xp.sqrt(z) - 1) / z, z**-0.5, xp.where(z > 1, -(z**-1.5) / 2, 0)


def _cauchy(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return xp.log1p(z) / z, 1 / (1 + z), -((1 + z) ** -2)


def _arctan(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return xp.arctan(z) / z, 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


_ROBUST = {
    "soft_l1": _Loss(_soft_l1, lambda q, xp: (q - 1, 1), 1.3),
    "huber": _Loss(_huber, lambda q, xp: (q - 1, 1), 1.3),
    "cauchy": _Loss(_cauchy, lambda q, xp: (xp.log(q), 1 / q), 2),
    "arctan": _Loss(_arctan, lambda q, xp: (0, (1 / q) ** 3), 3),
}
LOSSES = "linear", *_ROBUST


class Weighing(NamedTuple):
    where: Any = None  # flat
    loss: str = "linear"
    f_scale: Any = 1.0

    @classmethod
    def of(cls, where: Any, loss: str | None, f_scale: Any) -> "Weighing":
        return cls(where, loss or "linear", 1.0 if f_scale is None else f_scale)

    def counted(self, size: int, xp: Any) -> Any:
        """Mark the residuals that count. Complex ones come as two halves."""
        if self.where is None:
            return xp.ones(size, bool)
        if size not in (len(self.where), 2 * len(self.where)):
            raise ValueError(f"where has {len(self.where)} entries, but there are {size} residuals")
        return xp.tile(self.where, size // len(self.where))

    def masked(self, residuals: Any, xp: Any) -> Any:
        if self.where is None:
            return residuals
        counted = self.counted(residuals.shape[-1], xp)
        return xp.where(xp.broadcast_to(counted, residuals.shape), residuals, 0)

    def weighed(self, residuals: Any, xp: Any) -> Any:
        """Give the residuals whose squares are the losses."""
        residuals = self.masked(residuals, xp)
        if self.loss == "linear":
            return residuals
        near, gain, _, _ = self._terms(residuals, xp)
        return xp.where(xp.isfinite(residuals), near * gain, residuals)

    def weighed_jacobian(self, jacobian: Any, residuals: Any, xp: Any) -> Any:
        """Give the Jacobian of the `weighed` residuals from that of the plain ones."""
        jacobian = self.masked(jacobian.T, xp).T
        if self.loss == "linear":
            return jacobian
        _, gain, slope, _ = self._terms(residuals, xp)
        return jacobian * (slope / gain)[:, None]

    def influence(self, residuals: Any, xp: Any) -> tuple[Any, Any]:
        """Give the first and second derivative of half each residual's loss: Huber's psi, psi'."""
        residuals, counted = self.masked(residuals, xp), self.counted(len(residuals), xp)
        if self.loss == "linear":
            return residuals, counted.astype(residuals.dtype)
        near, _, slope, stiffness = self._terms(residuals, xp)
        return near * slope, xp.where(counted, stiffness, 0)

    def widened(self, residuals: Any, xp: Any) -> "Weighing":
        """Raise `f_scale` to suit the noise in `residuals`, if it is below that."""
        if self.loss == "linear":
            return self
        counted = self.counted(len(residuals), xp)
        median = xp.sort(xp.where(counted, abs(residuals), xp.inf))[xp.sum(counted) // 2]
        least = _ROBUST[self.loss].width * _DEVIATION * xp.where(xp.any(counted), median, 0)
        return self._replace(f_scale=xp.maximum(xp.asarray(self.f_scale, least.dtype), least))

    def _terms(self, residuals: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Give clipped residuals, the factors from them to `weighed` and to psi, and psi'.

        Beyond the clip, the loss is its asymptote to the last digit, and no square can overflow.
        """
        (terms, tail, _), limits = _ROBUST[self.loss], xp.finfo(residuals.dtype)
        f_scale = xp.asarray(self.f_scale, residuals.dtype)
        limit = f_scale / float(limits.eps) ** 0.5
        near = xp.clip(residuals, -limit, limit)
        z = xp.maximum((near / f_scale) ** 2, limits.eps)
        ratio, slope, bend = terms(z, xp)
        largest = float(limits.max) / 4 * xp.minimum(limit, 1)
        added, share = tail(xp.clip(abs(residuals), limit, largest) / limit, xp)
        at_limit = terms(xp.asarray(1 / limits.eps, residuals.dtype), xp)[1]
        return near, xp.sqrt(ratio + 2 * at_limit * added), slope * share, slope + 2 * z * bend
