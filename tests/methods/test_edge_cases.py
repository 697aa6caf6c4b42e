"""Inputs that trip optimisers, for every method. One program serves many cases, by its `args`."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import EVERYTHING, KEY, METHODS, every_method, row
from pss_jax import Problem, Status, load_state, pss_run, pss_step, save_state

CASES = ["bowl", "half NaN", "all NaN", "small disc", "uphill", "downhill", "flat", "scale"]
TINY_AND_HUGE = np.array([1e-15, 1e15, 1.0])


def landscape(x, case):
    bowl = jnp.sum((x - 0.5) ** 2)
    return jnp.stack(
        [
            bowl,
            jnp.where(x[0] < 0, jnp.nan, bowl),
            jnp.nan * bowl,
            jnp.where(bowl < 0.2, bowl, jnp.inf),
            jnp.sum(x),
            -jnp.sum(x),
            0 * bowl,
            jnp.sum((x / jnp.asarray(TINY_AND_HUGE, x.dtype) - 0.5) ** 2),
        ]
    )[case]


def run(method, case, lower=(-1, -1, -1), upper=(1, 1, 1)):
    problem = Problem(landscape, lower, upper, args=(CASES.index(case),))
    result = jax.device_get(pss_run(KEY, problem, method, record=EVERYTHING))
    points = result.populations.astype(float)
    assert np.all((lower <= points) & (points <= upper))
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert result.nfev == result.values.size == 1200
    assert not np.isnan(result.history).any()
    return result


@every_method
def test_awkward_landscapes_and_boxes(method):
    """In float32, where rounding is at its worst."""
    with jax.enable_x64(False):
        for case in "bowl", "half NaN", "small disc":
            result = run(method, case)
            assert result.success
            assert result.fun == np.nanmin(result.values) < 0.05

        result = run(method, "all NaN")
        assert (result.success, result.status) == (False, Status.NOT_FINITE)
        assert run(method, "flat").fun == 0
        assert run(method, "uphill", [0.1] * 3, [0.3] * 3).fun < 0.35
        assert run(method, "downhill", [0.1] * 3, [0.3] * 3).fun < -0.85
        assert run(method, "scale", -TINY_AND_HUGE, TINY_AND_HUGE).fun < 0.3
        fixed = run(method, "bowl", [1, 0, 0], [1, 2, 2])
        assert np.all(fixed.populations[..., 0] == 1)
        assert fixed.fun < 0.3


def profit(x, sign, floor):
    loss = (3 * x["n"] - 2) ** 2 + jnp.log10(x["rate"] / 1e-3) ** 2 + jnp.sum(x["w"] ** 2)
    return jnp.where(x["w"][1] < -0.5, jnp.nan, sign * loss)


def limits(x, sign, floor):
    return jnp.stack([floor - x["w"][0], jnp.where(x["w"][0] > 0.9, jnp.nan, -1), x["n"] - 50])


def mixed(floor, maximize=True):
    return Problem(
        profit,
        {"n": -100, "rate": 1e-6, "w": [-1, -1]},
        {"n": 100, "rate": 1, "w": [1, 1]},
        args=(-1.0 if maximize else 1.0, floor),
        integer={"n": True, "rate": False, "w": False},
        log={"n": False, "rate": True, "w": False},
        step={"n": 0, "rate": 0, "w": [0, 0.25]},
        constraints=limits,
        maximize=maximize,
    )


@every_method
def test_every_kind_of_variable_with_constraints_and_one_bad_run(method):
    start = {"n": 100, "rate": 1.0, "w": [0.75, 1.0]}  # on the bounds

    def solve(floor):
        return pss_run(KEY, mixed(floor), method, x0=start, target=0.0, record=EVERYTHING)

    results = jax.device_get(jax.vmap(solve)(np.array([0.5, 2.0, np.nan])))
    solved, impossible, broken = (row(results, i) for i in range(3))
    seen = results.populations
    assert np.all(seen["n"] % 1 == 0) and np.all(seen["w"][..., 1] % 0.25 == 0)
    assert np.all((seen["rate"] >= 1e-6) & (seen["rate"] <= 1))
    chex.assert_trees_all_equal(row(solved.populations, (0, 0)), start | {"w": np.array([0.75, 1])})

    w, n = solved.populations["w"][..., 0], solved.populations["n"]
    feasible = (w >= 0.5) & (w <= 0.9) & (n <= 50)
    assert (solved.success, solved.violation) == (True, 0)
    assert solved.fun == np.nanmax(solved.values[feasible]) == solved.history[-1]
    assert solved.fun == pytest.approx(profit(solved.x, -1, 0))
    if method is not METHODS["MPSFHS"]:  # whose steps never narrow, so that it would take luck
        assert abs(solved.x["n"] - 1) <= 1
    assert impossible.status == Status.INFEASIBLE
    assert 1.1 <= impossible.violation < 1.2
    assert not broken.success


@every_method
def test_recovery_from_nan_resuming_and_stepping_past_the_end(method, tmp_path):
    problem = Problem(landscape, -np.ones(3), np.ones(3), args=(0,))

    @jax.jit
    def steps(state, count, problem):
        return jax.lax.fori_loop(0, count, lambda _, state: pss_step(state, problem, method), state)

    fresh = method.init(KEY, problem)
    blind = steps(fresh, 1, dataclasses.replace(problem, args=(CASES.index("all NaN"),)))
    assert blind.fun == np.inf
    chex.assert_trees_all_equal_shapes_and_dtypes(fresh, blind)

    halfway = steps(blind, method.iterations // 2, problem)
    save_state(tmp_path / "state.npz", halfway, method)
    end = steps(halfway, method.iterations, problem)
    resumed = steps(load_state(tmp_path / "state.npz", problem, method), method.iterations, problem)
    chex.assert_trees_all_equal(resumed, end)
    assert end.fun < 0.05
    low, high = method.region(end)
    assert np.all(low <= high)


@every_method
@pytest.mark.parametrize("budget", [1, 7, 100, 1001])
def test_a_budget_is_never_overshot(method, budget):
    assert budget / 2 <= method.with_budget(budget).evaluations <= budget


@pytest.mark.parametrize("name", ["PSS", "AdaptivePSS"])
def test_maximising_the_negative_is_minimising(name):
    most = pss_run(KEY, mixed(0.5), METHODS[name], target=-1.5)
    least = pss_run(KEY, mixed(0.5, maximize=False), METHODS[name], target=1.5)
    chex.assert_trees_all_close((most.x, -most.history), (least.x, least.history))
    assert most.status == least.status == Status.TARGET_REACHED
    assert most.x["n"] == 1
