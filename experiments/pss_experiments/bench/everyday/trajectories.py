"""A tour whose cost is rugged in its dates."""

import math

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem


def inspection_tour() -> BlackBox:
    """Visit five satellites that circle a station, for the least change of speed in m/s.

    Each leg has a wait and a flight, in seconds, and follows the Clohessy–Wiltshire equations.
    """
    rate = 0.00113  # of the station's orbit, in radians a second
    # Each satellite's radial, along-track and cross-track offset in metres, and two phases.
    low, high = [500, -20_000, 500, 0, 0], [5000, 20_000, 5000, 6.28, 6.28]
    satellites = [[0.0] * 5, *np.random.default_rng(13).uniform(low, high, (5, 5)).tolist()]

    def state(index: int, angle: float) -> tuple[float, ...]:
        """Give the position, and the velocity in metres a radian."""
        radial, along, across, phase, tilt = satellites[index]
        s, c = radial * math.sin(angle + phase), radial * math.cos(angle + phase)
        z, w = across * math.sin(angle + tilt), across * math.cos(angle + tilt)
        return s, along + 2 * c, z, c, -2 * s, w

    def burns(index: int, start: float, angle: float) -> float:
        """Give the two burns of the leg from one satellite to the next."""
        x, y, z, *leaving = state(index, start)
        x1, y1, z1, *arriving = state(index + 1, start + angle)
        s, c = math.sin(angle), math.cos(angle)
        dx, dy = x1 - (4 - 3 * c) * x, y1 - y - 6 * (s - angle) * x
        determinant = 8 * (1 - c) - 3 * angle * s
        u = ((4 * s - 3 * angle) * dx - 2 * (1 - c) * dy) / determinant
        v = (2 * (1 - c) * dx + s * dy) / determinant
        w = (z1 - c * z) / s
        end = (
            3 * s * x + c * u + 2 * s * v,
            6 * (c - 1) * x - 2 * s * u + (4 * c - 3) * v,
            c * w - s * z,
        )
        return rate * (math.dist((u, v, w), leaving) + math.dist(end, arriving))

    def cost(times: np.ndarray) -> float:
        clock = total = 0.0
        for index, (wait, flight) in enumerate(times.reshape(5, 2).tolist()):
            total += burns(index, rate * (clock + wait), rate * flight)
            clock += wait + flight
        return total + 0.002 * max(clock - 43_200, 0)  # for running over twelve hours

    return problem(cost, np.tile([0, 300], 5), np.tile([10_000, 20_000], 5))
