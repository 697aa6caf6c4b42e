"""Problems that are not convex, and are set aside. Do not tune on them."""

import numpy as np
from scipy.spatial.distance import cdist

from ..black_boxes import BlackBox
from ._truth import problem, solved_by_enumeration
from .dispatch import fuel_cost


def spare_parts() -> BlackBox:
    """Put parallel units in seven stages, for the fewest failures in a million missions."""
    rng = np.random.default_rng(24)
    failure, prices, masses = (rng.uniform(*ends, 7) for ends in [(0.04, 0.3), (200, 900), (2, 12)])
    needs = np.column_stack([prices, masses])
    box = problem(
        lambda counts: 1e6 * (1 - (1 - failure**counts).prod(axis=-1)),
        1,
        np.full(7, 6),
        integer=True,
        inequalities=lambda counts: counts @ needs - 3.4 * needs.sum(axis=0),
    )
    return solved_by_enumeration(box)


def epidemic() -> BlackBox:
    """Fit an SEIR model, with a lockdown on an unknown day, to twenty weeks of cases."""

    def log_cases(parameters: np.ndarray) -> np.ndarray:
        contact, onset, recovery, seeds, lockdown, cut, reported = parameters.tolist()
        healthy, exposed, ill, weeks = 1e6, seeds, 0.0, []
        for week in range(20):
            cases = 0.0
            for day in range(7 * week, 7 * week + 7):
                force = contact * (1 - cut * min(max(day - lockdown, 0), 1)) * ill / 1e6
                infected, fallen = healthy * force / (1 + force), onset * exposed
                healthy, exposed = healthy - infected, exposed + infected - fallen
                ill, cases = ill + fallen - recovery * ill, cases + fallen
            weeks.append(reported * cases)
        return np.log1p(weeks)

    data = log_cases(np.array([0.52, 0.25, 0.16, 25, 47, 0.76, 0.3]))
    data += np.random.default_rng(25).normal(0, 0.08, 20)
    return problem(lambda x: ((log_cases(x) - data) ** 2).sum(), 0, [3, 1, 1, 10_000, 140, 1, 1])


def binding_curve() -> BlackBox:
    """Fit three binding sites, whose constants in mol/l span six decades, and a background."""
    doses = np.geomspace(1e-11, 1e-2, 45)

    def signal(p: np.ndarray) -> np.ndarray:
        return (doses[:, None] / (doses[:, None] + p[:3])) @ p[3:6] + p[6]

    data = signal(np.array([8e-10, 5e-7, 3e-4, 220, 1500, 9000, 35]))
    data *= np.random.default_rng(26).normal(1, 0.03, 45)
    return problem(lambda p: ((signal(p) / data - 1) ** 2).sum(), 0, [0.1] * 3 + [1e5] * 4)


def fire_stations() -> BlackBox:
    """Place ten stations for the least mean distance by streets to 100 districts, in metres."""
    rng = np.random.default_rng(27)
    districts = rng.beta(2, 2, (100, 2)) * [18_000, 11_000]
    people = rng.dirichlet(np.ones(100))
    return problem(
        lambda x: cdist(x.reshape(10, 2), districts, "cityblock").min(axis=0) @ people,
        0,
        np.tile([18_000, 11_000], 10),
    )


def pumping() -> BlackBox:
    """Set five pumps for 24 hours, in m³/h, each of which is efficient only at some flows."""
    rng = np.random.default_rng(28)
    most, lifts = np.array([120, 150, 200, 260, 400]), rng.uniform(0.2, 0.35, 5)
    hours = np.arange(24)
    tariff = 0.12 + 0.1 * ((hours > 6) & (hours < 22)) + 0.12 * ((hours > 16) & (hours < 20))
    demand = 520 - 260 * np.cos((hours - 2) * np.pi / 12) + rng.normal(0, 30, 24)

    def cost(x: np.ndarray) -> float:
        flows = x.reshape(24, 5)
        loads = flows / most
        efficiency = 0.5 + 0.2 * loads + 0.12 * np.cos(6 * np.pi * loads)
        tank = (flows.sum(axis=1) - demand).cumsum()
        spilt = np.maximum(abs(tank) - 1200, 0).sum() + abs(tank[-1])
        wear = abs(loads[1:] - loads[:-1]).sum()
        return tariff @ (flows / efficiency) @ lifts + 2 * spilt + 3 * wear

    return problem(cost, 0, np.tile(most, 24))


def two_regions() -> BlackBox:
    """Run nine units in two regions for twelve periods, joined by a line of limited capacity."""
    rng = np.random.default_rng(29)
    most = rng.uniform(100, 450, 9)
    least, first = 0.25 * most, np.arange(9) < 4
    fuel, regions = fuel_cost(rng, least, most), np.column_stack([first, ~first]).astype(float)
    shape = 0.68 - 0.14 * np.cos(np.arange(12)[:, None] * np.pi / 6 + [0, 1])
    demand = shape * (most @ regions)

    def cost(x: np.ndarray) -> float:
        power = x.reshape(12, 9)
        surplus = power @ regions - demand
        imbalance = surplus.sum(axis=1) - 4e-4 * surplus[:, 0] ** 2  # the line's losses
        overload = np.maximum(abs(surplus[:, 0]) - 80, 0)
        too_fast = np.maximum(abs(power[1:] - power[:-1]) - 0.2 * most, 0)
        return fuel(power) + 20 * (
            imbalance @ imbalance + overload @ overload + (too_fast**2).sum()
        )

    return problem(cost, np.tile(least, 12), np.tile(most, 12))
