"""Fits of models that are not linear in their parameters. The data are noisy."""

import math

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem


def predator_prey() -> BlackBox:
    """Fit the rates and first counts of a Lotka–Volterra model to thirty years of counts."""

    def log_counts(parameters: np.ndarray) -> np.ndarray:
        birth, predation, death, growth, prey, predators = parameters.tolist()
        u, v = math.log(prey), math.log(predators)
        rows: list[float] = []
        for _ in range(30):
            for _ in range(4):  # symplectic Euler steps, which keep the cycles closed
                u += 0.25 * (birth - predation * math.exp(min(v, 12)))
                v += 0.25 * (growth * math.exp(min(u, 12)) - death)
            rows += u, v
        return np.array(rows)

    data = log_counts(np.array([0.55, 0.028, 0.8, 0.024, 33, 6]))
    data += np.random.default_rng(9).normal(0, 0.15, 60)

    def misfit(parameters: np.ndarray) -> float:
        residuals = log_counts(parameters) - data
        return residuals @ residuals

    return problem(misfit, [0, 0, 0, 0, 1, 1], [3, 0.2, 3, 0.2, 100, 100])


def failing_reactor() -> BlackBox:
    """Fit five rate constants, with an explicit solver that fails where they are large."""

    def amounts(rates: np.ndarray) -> np.ndarray:
        forward, back, onward, pairing, loss = (0.1 * rates).tolist()
        a, b, c = 2.0, 0.0, 0.05
        rows: list[float] = []
        for _ in range(20):
            for _ in range(6):
                first, second, third = forward * a - back * b, onward * b * c, pairing * b * b
                a, b, c = a - first, b + first - second - 2 * third, c + second - loss * c
            if not abs(a) + abs(b) + abs(c) < 100:
                return np.full(40, np.nan)
            rows += a, c
        return np.array(rows)

    data = amounts(np.array([0.6, 0.25, 2.2, 0.15, 0.35]))
    data += np.random.default_rng(10).normal(0, 0.02, 40)

    def misfit(rates: np.ndarray) -> float:
        residuals = amounts(rates) - data
        return residuals @ residuals

    return problem(misfit, 0, np.full(5, 20))


def impedance() -> BlackBox:
    """Fit a circuit's ohms, farads and diffusion, which span nine decades, to its spectrum."""
    rng = np.random.default_rng(11)
    s = 2j * np.pi * np.geomspace(0.01, 1e6, 40)
    diffusion = s**-0.5

    def spectrum(parameters: np.ndarray) -> np.ndarray:
        series, film, film_farads, transfer, layer_farads, warburg = parameters.tolist()
        faradaic = transfer + warburg * diffusion
        return (
            series
            + film / (1 + s * (film * film_farads))
            + faradaic / (1 + s * layer_farads * faradaic)
        )

    data = spectrum(np.array([12, 340, 4e-8, 8200, 2e-5, 900]))
    data *= 1 + rng.normal(0, 0.02, (40, 2)) @ [1, 1j]

    def misfit(parameters: np.ndarray) -> float:
        residuals = spectrum(parameters) / data - 1
        return np.vdot(residuals, residuals).real

    return problem(misfit, 0, [1e4, 1e6, 1e-2, 1e6, 1e-2, 1e5])
