"""The runs behind the checkpoints in tests/stored, which have every optional part filled.

To add a release's samples, unpack it with `git archive`, name that folder in PYTHONPATH, and run
this file with the release's format version. It never replaces a sample.
"""

import contextlib
import itertools
import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pss_jax import PSS, AdaptivePSS, Islands, Problem, Sequential, minimize, pss_step, save_state

# The folder for each version of the format. The newest takes its commit's name once it is released.
RELEASES = {1: "6363586", 2: "1249341", 5: "b489727", 6: "ddbd349", 7: "newest"}
CALLS = 137  # after which a run is interrupted, which is in the middle of a generation
TIMES = np.linspace(0, 3, 12)


def sample(version, name):
    return Path(__file__).parents[1] / "stored" / RELEASES[version] / f"{name}.npz"


def mixed(x):
    """It raises where the first constraint is broken. Its least value is 0.5, at (1.5, 2.5, 3)."""
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2 + 0 * math.sqrt(x[0] + 2)


def named(p):
    return mixed([p["z"], p["rate"], p["count"]])


def decay(p):
    return {"slow": 1, "fast": 2}[p["kind"]] * np.exp(-p["rate"] * TIMES) - 2 * np.exp(-TIMES)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def noisy(x, key):
    return bowl(x) + 0.01 * jax.random.normal(key)


def runs(version):
    """Give the arguments of `minimize` that a version has, and each run's least value."""
    rules = [
        NonlinearConstraint(lambda x: x[0], -1, 4),
        NonlinearConstraint(lambda x: x[0] + x[1], 4, 4),
    ]
    plain = {"fun": mixed, "bounds": [(-5 if version > 1 else -2, 5), (0.1, 5), (0, 9)]}
    plain |= {"constraints": rules, "integrality": [0, 0, 1], "x0": [[0, 1, 2], [2, 2, 2]]}
    if version > 1:
        rules.append(LinearConstraint([[0, 0, 1]], 0, 7, keep_feasible=True))
        plain |= {"record_evaluations": True}
    hybrid = Sequential([PSS(10, 4), Islands([PSS(4, 299), AdaptivePSS(1800, 6)], interval=5)])
    found = {
        "AdaptivePSS": (plain | {"method": AdaptivePSS(3000, 20)}, 0.5),
        "hybrid": (plain | {"method": hybrid}, 0.5),
        "PSS": (plain | {"method": PSS(10, 29)}, None),
    }
    if version > 1:
        bounds = {"z": (-2, 5), "rate": (0.1, 5), "count": (0, 9)}
        scales = {"log": ["rate"], "step": {"count": 0.5}, "x0": {"z": 0, "rate": 1, "count": 2}}
        options = {"fun": named, "bounds": bounds, "record_evaluations": True, **scales}
        found["named"] = options | {"method": PSS(10, 29)}, None
        negative = {"fun": lambda x: -bowl(x), "bounds": [(-5, 5)] * 2, "maximize": True}
        stop = {"callback": lambda intermediate_result: intermediate_result.nit == 9}
        found["compiled"] = negative | stop | {"max_evals": 600}, 0
    if version > 2:
        bounds, kinds = {"rate": (0, np.inf)}, {"kind": ["slow", "fast"]}
        fit = {"fun": decay, "bounds": bounds, "categories": kinds, "least_squares": True}
        fit |= {"x0": {"rate": 3, "kind": "slow"}, "record_evaluations": True}
        found["fit"] = fit | {"max_evals": 1000}, 0
    if version > 5:
        sloped = {"fun": lambda x: (x[0] ** 2 - 1) ** 2, "jac": lambda x: 4 * x * (x**2 - 1)}
        method = AdaptivePSS(500, 5, optima=3)
        found["optima"] = sloped | {"bounds": [(-3, 3)], "method": method}, 0
    return found


def loop():
    """Give the problem and the method of a state from `save_state`."""
    problem = Problem(
        lambda p, key: noisy(jnp.stack([p["a"], p["b"]]), key),
        {"a": 0.01, "b": -5.0},
        {"a": 5.0, "b": 5.0},
        log={"a": True, "b": False},
        step={"a": 0, "b": 0.5},
        constraints=lambda p: p["a"] - 3,
        stochastic=True,
    )
    return problem, AdaptivePSS(1000, 10)


def noticed():
    """Give the arguments of a run that notices noise, and is stored with its fresh draws."""
    rng = np.random.default_rng(0)
    options = {"bounds": [(-3, 3)] * 2, "integer": True, "method": PSS(10, 19)}
    return options | {"fun": lambda x: x @ x + rng.normal() if x[0] > -3 else np.nan}


def _interrupted(function):
    calls = itertools.count()

    def interrupted(x):
        if next(calls) == CALLS:
            raise KeyboardInterrupt
        return function(x)

    return interrupted


def _write(version):
    jax.config.update("jax_enable_x64", True)
    for name, (options, _) in runs(version).items():
        if not (path := sample(version, name)).exists():
            function = options["fun"] if name == "compiled" else _interrupted(options["fun"])
            with contextlib.suppress(KeyboardInterrupt):
                minimize(**options | {"fun": function}, checkpoint=path, checkpoint_interval=0)
            assert np.load(path)["version"] == version
    if version > 6 and not (path := sample(version, "noticed")).exists():
        minimize(**noticed(), checkpoint=path)
    if not (path := sample(version, "loop")).exists():
        problem, method = loop()
        state, step = method.init(jax.random.key(0), problem), jax.jit(pss_step)
        for _ in range(30):
            state = step(state, problem, method)
        save_state(path, state, method)


if __name__ == "__main__":
    _write(int(sys.argv[1]))
