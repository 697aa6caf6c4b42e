"""The sweeps behind the checkpoints in tests/stored, which between them fill every part.

Run this file to write those that the newest folder lacks.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import PSS, AdaptivePSS, Problem, Record, sweep

FOLDERS = {1: "newest"}  # for each version of the format
TIMES, SLOPES = np.linspace(0, 1, 6), np.array([1.0, 2.0, 3.0])


def line(slope):
    return Problem(
        lambda p: p["slope"] * TIMES + p["level"][0] - slope * TIMES + 0.01 * (-1) ** np.arange(6),
        {"level": [-1, -1], "slope": 0},
        {"level": [1, 1], "slope": 5},
        constraints=lambda p: p["slope"] - 4,
        equalities=lambda p: p["level"][1] - p["level"][0],
        equality_tolerance=1e-6,
        least_squares=True,
    )


def noisy(x, key):
    return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)


def options(name):
    if name == "noisy":
        problem = Problem(noisy, [-2, -2], [2, 2], stochastic=True, equality_tolerance=1e-6)
        return {"problem": problem, "method": PSS(10, 30), "runs": 6}
    return {
        "problem": line,
        "method": AdaptivePSS(300, 20, optima=2),
        "over": SLOPES,
        "x0": {"level": [0, 0], "slope": 1},
        "target": -1,
        "patience": 99,
        "record": Record(populations=True, regions=True),
    }


def sample(version, name):
    return Path(__file__).parents[1] / "stored" / FOLDERS[version] / f"{name}.sweep"


def run(name, checkpoint):
    return sweep(jax.random.key(0), **options(name), chunk=2, checkpoint=checkpoint)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in "fit", "noisy":
        run(name, checkpoint=sample(max(FOLDERS), name))
