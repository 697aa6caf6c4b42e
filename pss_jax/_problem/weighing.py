"""Which residuals count, and how much. Worker processes get this module, so `xp` is NumPy or JAX's.

A robust loss is applied to the residuals themselves, so every search sees a plain sum of squares.
"""

from typing import Any, NamedTuple

import numpy as np

# With z = (residual / f_scale)², SciPy's loss is some rho(z). These give rho / z, rho' and rho''.
LOSSES: dict[str, Any] = {
    "linear": lambda z, xp: (1, 1, 0),
    "soft_l1": lambda z, xp: (2 / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, -((1 + z) ** -1.5) / 2),
    "huber": lambda z, xp: _huber(xp.maximum(z, 1), xp),
    "cauchy": lambda z, xp: (xp.log1p(z) / z, 1 / (1 + z), -((1 + z) ** -2)),
    "arctan": lambda z, xp: (xp.arctan(z) / z, 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    return (2 * xp.sqrt(z) - 1) / z, z**-0.5, xp.where(z > 1, -(z**-1.5) / 2, 0)


class Weighing(NamedTuple):
    where: Any = None  # flat
    loss: str = "linear"
    f_scale: Any = 1.0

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
        with np.errstate(all="ignore"):
            return residuals * xp.sqrt(self._terms(residuals, xp)[1])

    def weighed_jacobian(self, jacobian: Any, residuals: Any, xp: Any) -> Any:
        """Give the Jacobian of the `weighed` residuals from that of the plain ones."""
        jacobian = self.masked(jacobian.T, xp).T
        if self.loss == "linear":
            return jacobian
        with np.errstate(all="ignore"):
            _, ratio, slope, _ = self._terms(residuals, xp)
            return jacobian * xp.where(ratio > 0, slope / xp.sqrt(ratio), 0)[:, None]

    def influence(self, residuals: Any, xp: Any) -> tuple[Any, Any]:
        """Give the first and second derivative of half each residual's loss: Huber's psi, psi'."""
        residuals, counted = self.masked(residuals, xp), self.counted(len(residuals), xp)
        z, _, slope, bend = self._terms(residuals, xp)
        stiffness = 1.0 if self.loss == "linear" else slope + 2 * z * bend
        return residuals * slope, xp.where(counted, stiffness, 0)

    def _terms(self, residuals: Any, xp: Any) -> tuple[Any, ...]:
        z = xp.maximum((residuals / self.f_scale) ** 2, xp.finfo(residuals.dtype).eps)
        return z, *LOSSES[self.loss](z, xp)
