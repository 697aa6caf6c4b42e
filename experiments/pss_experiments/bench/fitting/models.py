"""Fits with known truths, on which the search was tuned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_NOISE = 0.01  # of the data's standard deviation


class Fit(NamedTuple):
    model: Callable[..., Any]  # of NumPy or `jax.numpy`, the abscissae and the parameters
    t: np.ndarray
    truth: tuple[float, ...]
    ranges: Sequence[tuple[float, float]] = ()  # by default ten times each size, on both sides of 0

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.transpose(
            self.ranges or [(-10 * abs(p), 10 * abs(p)) for p in self.truth]
        )
        return lower, upper

    @property
    def scales(self) -> np.ndarray:
        return np.ptp(self.box, axis=0) / 2

    def residuals(self, xp: Any) -> Callable[[Any], Any]:
        clean = self.model(np, self.t, *self.truth)
        data = clean + np.random.default_rng(0).normal(0, _NOISE * clean.std(), len(clean))
        return lambda p: self.model(xp, self.t, *p) - data


def _decays(xp: Any, t: Any, *p: Any) -> Any:
    return sum(a * xp.exp(-k * t) for a, k in zip(p[::2], p[1::2], strict=True))


def _gaussians(xp: Any, t: Any, *p: Any) -> Any:
    peaks = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(a * xp.exp(-(((t - centre) / width) ** 2) / 2) for a, centre, width in peaks)


def _gaussians_on_a_slope(xp: Any, t: Any, level: Any, slope: Any, *p: Any) -> Any:
    return level + slope * t + _gaussians(xp, t, *p)


def _lorentzians(xp: Any, t: Any, level: Any, *p: Any) -> Any:
    peaks = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level + sum(a / (1 + ((t - centre) / width) ** 2) for a, centre, width in peaks)


def _rational(xp: Any, t: Any, *p: Any) -> Any:
    terms = len(p) // 2 + 1
    above = sum(c * t**k for k, c in enumerate(p[:terms]))
    return above / (1 + sum(c * t**k for k, c in enumerate(p[terms:], 1)))


def _ringing(xp: Any, t: Any, a: Any, decay: Any, pace: Any, phase: Any, level: Any) -> Any:
    return a * xp.exp(-decay * t) * xp.cos(pace * t + phase) + level


def _tones(xp: Any, t: Any, *p: Any) -> Any:
    tones = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(a * xp.sin(pace * t + phase) for a, pace, phase in tones)


def _viscosity(xp: Any, t: Any, a: Any, energy: Any, onset: Any) -> Any:
    return a * xp.exp(energy / (t - onset))


def _diode(xp: Any, t: Any, leak: Any, voltage: Any, shunt: Any) -> Any:
    return leak * (xp.exp(t / voltage) - 1) + t / shunt


def _two_sigmoids(xp: Any, t: Any, *p: Any) -> Any:
    steps = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(a / (1 + xp.exp(-rate * (t - middle))) for a, rate, middle in steps)


def _grid(low: float, high: float) -> np.ndarray:
    return np.linspace(low, high, 100)


FITS = {
    "two decays": Fit(_decays, _grid(0, 6), (3, 2.2, 1.5, 0.35)),
    "three decays": Fit(_decays, _grid(0, 5), (4, 7, 2, 1.6, 1, 0.3)),
    "two Gaussians": Fit(_gaussians, _grid(0, 10), (3, 4.2, 0.7, 2, 5.9, 0.9)),
    "two Gaussians on a slope": Fit(
        _gaussians_on_a_slope, _grid(0, 200), (20, -0.05, 90, 80, 14, 60, 115, 16)
    ),
    "three Lorentzians": Fit(
        _lorentzians, _grid(-4, 6), (0.4, 2, -1.2, 0.5, 3, 0.8, 0.6, 1.5, 2.1, 0.4)
    ),
    "quadratic ratio": Fit(_rational, _grid(0, 8), (1.5, -0.9, 0.3, -0.5, 0.12)),
    "cubic ratio": Fit(_rational, _grid(-3, 2), (900, 1100, 450, 60, 0.9, 0.4, 0.05)),
    "ringing": Fit(_ringing, _grid(0, 4), (1.4, 0.5, 7, 0.8, 0.3)),
    "two tones": Fit(_tones, _grid(0, 6), (1, 3.1, 0.7, 0.6, 4.9, -1.1)),
    "viscosity": Fit(_viscosity, _grid(280, 360), (2e-5, 600, 140)),
    "diode": Fit(_diode, _grid(0, 0.6), (3e-9, 0.045, 2e3)),
    "two sigmoids": Fit(_two_sigmoids, _grid(0, 2e3), (4e4, 0.012, 500, 2.5e4, 0.02, 1300)),
}
