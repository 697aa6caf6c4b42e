"""Rugged schedules of power stations, in MW, with their limits written as penalties."""

from collections.abc import Callable

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem

_HOURS = np.arange(24)
_DAY = 0.8 - 0.15 * np.cos((_HOURS - 3) * np.pi / 12) - 0.07 * np.cos((_HOURS - 2) * np.pi / 6)


def fuel_cost(
    rng: np.random.Generator, least: np.ndarray, most: np.ndarray
) -> Callable[[np.ndarray], float]:
    """Draw each unit's quadratic cost, with a ripple for each steam valve that opens."""
    count = len(least)
    linear, quadratic = rng.uniform(16, 26, count), rng.uniform(1, 4, count) / most
    ripple, pitch = rng.uniform(0.6, 1.2, count) * most, rng.uniform(10, 20, count) / (most - least)

    def cost(power: np.ndarray) -> float:
        valves = ripple * abs(np.sin(pitch * (power - least)))
        return ((linear + quadratic * power) * power + valves).sum()

    return cost


def daily_dispatch() -> BlackBox:
    """Run five units for 24 hours, within their ramp rates."""
    least, most = np.array([10, 20, 30, 40, 50]), np.array([80, 130, 180, 240, 320])
    fuel, demand = fuel_cost(np.random.default_rng(14), least, most), 760 * _DAY
    ramps = np.array([30, 30, 40, 50, 50])

    def cost(x: np.ndarray) -> float:
        power = x.reshape(24, 5)
        imbalance = abs(power.sum(axis=1) - demand).sum()
        too_fast = np.maximum(abs(power[1:] - power[:-1]) - ramps, 0).sum()
        return fuel(power) + 200 * imbalance + 500 * too_fast

    return problem(cost, np.tile(least, 24), np.tile(most, 24))


def national_dispatch() -> BlackBox:
    """Share one hour's demand among 140 units, each with a band in which it must not run."""
    rng = np.random.default_rng(15)
    most = rng.choice([60, 120, 250, 500, 900], 140) * rng.uniform(0.8, 1.2, 140)
    least = most * rng.uniform(0.2, 0.4, 140)
    fuel, demand = fuel_cost(rng, least, most), 0.75 * most.sum()
    bands, half_widths = most * rng.uniform(0.5, 0.9, 140), 0.04 * most

    def cost(power: np.ndarray) -> float:
        intrusion = np.maximum(half_widths - abs(power - bands), 0).sum()
        return fuel(power) + 1000 * abs(power.sum() - demand) + 100 * intrusion

    return problem(cost, least, most)


def hydro_cascade() -> BlackBox:
    """Release water from five dams on one river for 24 hours. A steam plant makes up the rest."""
    rng = np.random.default_rng(16)
    fuel = fuel_cost(rng, np.array([300.0]), np.array([1500.0]))
    inflows = rng.uniform(0.8, 1.2, (24, 5)) * [9, 2, 2, 1, 1]  # in 10,000 m³ an hour
    volumes, heads, demand = np.array([100, 80, 150, 120, 90]), rng.uniform(5, 9, 5), 1700 * _DAY

    def cost(x: np.ndarray) -> float:
        releases = x.reshape(24, 5)
        net = inflows - releases
        net[:, 1:] += releases[_HOURS - 2, :-1]  # two hours from one dam to the next
        fill = net.cumsum(axis=0) / volumes
        power = (releases * (1 - 0.008 * releases) * (1 + 0.3 * fill)) @ heads
        beyond = np.maximum(abs(fill) - 0.3, 0).ravel()
        return fuel(demand - power) + 1e6 * (beyond @ beyond + fill[-1] @ fill[-1])

    return problem(cost, 0, np.tile([18, 20, 25, 28, 30], 24))
