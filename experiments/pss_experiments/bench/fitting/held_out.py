"""Fits that were held out of the tuning. Their ranges are a user's, and none surrounds 0."""

from typing import Any

import numpy as np

from .models import Fit

_TURN = 2 * np.pi
_PHASE = 0, _TURN


def _lines(xp: Any, t: Any, level: Any, *p: Any) -> Any:
    peaks = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level + sum(a * xp.exp(-(((t - at) / width) ** 2) / 2) for a, at, width in peaks)


def _dips(xp: Any, t: Any, level: Any, *p: Any) -> Any:
    dips = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level * xp.exp(-sum(a / (1 + ((t - at) / width) ** 2) for a, at, width in dips))


def _pseudo_voigts(xp: Any, t: Any, level: Any, share: Any, *p: Any) -> Any:
    def profile(z: Any) -> Any:
        return share / (1 + z**2) + (1 - share) * 2 ** -(z**2)

    peaks = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level + sum(a * profile((t - at) / width) for a, at, width in peaks)


def _peak_on_a_power(xp: Any, t: Any, size: Any, power: Any, *p: Any) -> Any:
    return _lines(xp, t, size * t**-power, *p)


def _periods(xp: Any, t: Any, level: Any, *p: Any) -> Any:
    waves = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level + sum(a * xp.cos(_TURN * t / period - phase) for a, period, phase in waves)


def _damped_modes(xp: Any, t: Any, *p: Any) -> Any:
    modes = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(a * xp.exp(-t / life) * xp.sin(_TURN * pitch * t) for a, life, pitch in modes)


def _chirp(xp: Any, t: Any, a: Any, pitch: Any, rise: Any, phase: Any) -> Any:
    return a * xp.sin(_TURN * (pitch + rise * t) * t + phase)


def _two_doses(xp: Any, t: Any, floor: Any, *p: Any) -> Any:
    sites = zip(p[::3], p[1::3], p[2::3], strict=True)
    return floor + sum(a / (1 + (half / t) ** steepness) for a, half, steepness in sites)


def _flares(xp: Any, t: Any, level: Any, rise: Any, *p: Any) -> Any:
    flares = zip(p[::3], p[1::3], p[2::3], strict=True)
    return level + sum(
        a * xp.exp(-xp.logaddexp((at - t) / rise, (t - at) / fall)) for a, at, fall in flares
    )


def _fringes(xp: Any, t: Any, a: Any, centre: Any, slit: Any, gap: Any, level: Any) -> Any:
    return level + a * (xp.sinc(slit * (t - centre)) * xp.cos(np.pi * gap * (t - centre))) ** 2


_NIGHTS = np.sort(np.random.default_rng(1).uniform(0, 60, 100))
_PER_PEAK = [(0.1, 50), (400, 700), (2, 40)]

HELD_OUT = {
    "two lines": Fit(
        _lines, np.linspace(400, 700, 100), (3, 12, 470, 9, 5, 610, 14), [(0, 20), *_PER_PEAK * 2]
    ),
    "three lines": Fit(
        _lines,
        np.linspace(400, 700, 100),
        (2, 9, 455, 12, 15, 540, 8, 4, 575, 15),
        [(0, 20), *_PER_PEAK * 3],
    ),
    "two absorption dips": Fit(
        _dips,
        np.linspace(1000, 1100, 100),
        (80, 0.9, 1032, 2.5, 0.3, 1071, 4),
        [(10, 200), *[(0.01, 5), (1000, 1100), (0.5, 15)] * 2],
    ),
    "two pseudo-Voigt peaks": Fit(
        _pseudo_voigts,
        np.linspace(20, 30, 100),
        (40, 0.4, 900, 24.1, 0.25, 350, 25.0, 0.3),
        [(0, 200), (0, 1), *[(10, 3000), (20, 30), (0.05, 2)] * 2],
    ),
    "a line on a power law": Fit(
        _peak_on_a_power,
        np.linspace(1, 10, 100),
        (50, 1.7, 4, 6.4, 0.2),
        [(1, 500), (0.5, 4), (0.1, 30), (1, 10), (0.05, 1)],
    ),
    "one period, uneven nights": Fit(
        _periods, _NIGHTS, (14, 0.4, 3.7, 2.2), [(10, 20), (0.01, 2), (1, 30), _PHASE]
    ),
    "two periods, uneven nights": Fit(
        _periods,
        _NIGHTS,
        (14, 0.5, 11.3, 1.0, 0.25, 4.6, 4.4),
        [(10, 20), *[(0.01, 2), (2, 30), _PHASE] * 2],
    ),
    "two damped modes": Fit(
        _damped_modes,
        np.linspace(0, 1, 100),
        (2, 0.5, 7.3, 1.2, 0.3, 18.6),
        [(0.1, 10), (0.05, 3), (1, 30)] * 2,
    ),
    "a chirp": Fit(
        _chirp, np.linspace(0, 2, 100), (1.5, 2.6, 1.4, 3.9), [(0.1, 5), (0.5, 8), (0, 3), _PHASE]
    ),
    "two binding sites": Fit(
        _two_doses,
        np.geomspace(0.01, 1000, 100),
        (5, 40, 0.3, 1.5, 55, 80, 2.2),
        [(0, 50), *[(1, 200), (0.01, 1000), (0.3, 5)] * 2],
    ),
    "two flares": Fit(
        _flares,
        np.linspace(0, 100, 100),
        (1, 1.2, 6, 22, 7, 3.5, 64, 4),
        [(0, 5), (0.2, 5), *[(0.1, 30), (0, 100), (1, 30)] * 2],
    ),
    "double-slit fringes": Fit(
        _fringes,
        np.linspace(0, 10, 100),
        (7, 5.6, 0.22, 1.1, 0.4),
        [(0.5, 30), (2, 8), (0.02, 1), (0.2, 3), (0, 3)],
    ),
}
