"""Infeasible points, failures, layouts, named variables and the record of evaluations."""

import io
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from pss_jax import PSS, Problem, Status, minimize, pss_run
from pss_jax.adapters.scipy import pss

BOX, SMALL = [(-5, 5)] * 2, PSS(10, 19)


def barrier(x):
    """Defined only where x₀ > x₁."""
    return x[0] - math.log(x[0] - x[1]) + x[1] ** 2


def ordered(**options):
    return optimize.LinearConstraint([[1, -1]], 0.01, np.inf, **options)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("own", [False, True])
def test_keep_feasible_hides_infeasible_points(own, vectorized):
    seen = []

    def objective(x):
        seen.extend(np.atleast_2d(x))
        return np.apply_along_axis(barrier, -1, x)

    options = {"constraints": ordered(keep_feasible=own), "keep_feasible": not own}
    result = minimize(objective, BOX, method=PSS(10, 99), vectorized=vectorized, **options)
    assert all(x[0] - x[1] >= 0.01 for x in seen)
    assert (result.nfail, result.nfev) == (0, len(seen))
    assert result.fun == pytest.approx(0.75, abs=1e-2)


def test_keep_feasible_still_finds_a_small_feasible_region():
    disc = optimize.NonlinearConstraint(lambda x: np.hypot(*(x - 3)), 0, 0.05, keep_feasible=True)
    for jit in False, True:
        objective = (lambda x: jnp.sqrt(0.06 - abs(x[0] - 3))) if jit else (lambda x: x[0])
        rule = optimize.Bounds(2.95, 3.05, keep_feasible=True) if jit else disc
        assert minimize(objective, BOX, method=PSS(10, 99), constraints=rule, jit=jit).success
    never = minimize(barrier, BOX, method=SMALL, constraints=optimize.Bounds(6, 7, True))
    assert (never.status, never.nfev) == (Status.INFEASIBLE, 0)


def test_an_exception_at_an_infeasible_point_is_a_failed_evaluation():
    result = minimize(barrier, BOX, method=SMALL, constraints=ordered(), record_evaluations=True)
    x, fun = result.evaluations.x, result.evaluations.fun
    assert result.success
    assert 0 < result.nfail == np.sum(x[:, 0] <= x[:, 1]) == np.isnan(fun).sum()
    np.testing.assert_array_equal([failure.x for failure in result.failures], x[np.isnan(fun)])
    assert result.failures[0].cause.startswith("exception: ValueError")


def test_any_other_exception_arrives_with_its_point():
    wrong_side = optimize.LinearConstraint([[1, 0]], -9, 9)
    with pytest.raises(ValueError, match=r"domain error|positive input") as raised:
        minimize(barrier, BOX, x0=[0.1, 0.25], method=SMALL, constraints=wrong_side)
    assert raised.value.__notes__ == ["This came from the objective, at x = array([0.1 , 0.25])"]


def test_a_constraint_may_read_what_the_objective_stored():
    last = {}

    def simulate(x):
        last["stress"] = 3 - x[0]
        return x @ x

    stress = optimize.NonlinearConstraint(lambda x: last["stress"], -np.inf, 1)
    result = minimize(simulate, BOX, method=PSS(10, 99), constraints=stress)
    np.testing.assert_allclose(result.x, [2, 0], atol=0.1)
    np.testing.assert_allclose(result.inequalities, 2 - result.x[0], atol=1e-12)


def test_maxcv_is_the_largest_violation():
    rules = [optimize.Bounds([6, 8], 9), {"type": "eq", "fun": lambda x: x[0] - 6.5}]
    result = minimize(np.sum, BOX, x0=[5, 5], method=SMALL, constraints=rules)
    assert (result.maxcv, result.equalities.tolist()) == (3, [-1.5])
    assert result.violation == pytest.approx(5.5 - 1e-4)


@pytest.mark.parametrize("size", [2, 10])
def test_a_square_batch_cannot_hide_swapped_axes(size):
    box, method = [(-2, 2)] * size, PSS(size, 5)
    with pytest.raises(ValueError, match='vectorized="columns"'):
        minimize(optimize.rosen, box, method=method, vectorized=True)
    by_columns = minimize(optimize.rosen, box, method=method, vectorized="columns")
    assert by_columns.fun == pytest.approx(minimize(optimize.rosen, box, method=method).fun)


def test_differential_evolutions_habits():
    frame = pd.DataFrame({"low": [-5, -5], "high": [5, 5]}, index=["a", "b"])
    result = minimize(
        lambda x, c: abs(x - c).sum(), frame, [1.2, 2.9], integrality=[True], rng=3, method=SMALL
    )
    assert result.x.tolist() == [1, 3]
    runs = (minimize(np.sum, BOX, method=SMALL, **{name: 3}).fun for name in ("rng", "seed"))
    assert len({*runs, minimize(np.sum, BOX, method=SMALL).fun}) == 2


@pytest.mark.parametrize(("callback", "nfev"), [(io.StringIO().write, 200), (bool, 10)])
def test_under_scipy_only_true_stops_the_run(callback, nfev):
    options = {"method": pss, "bounds": BOX, "options": {"method": SMALL}}
    result = optimize.minimize(np.sum, [0, 0], callback=lambda x: callback(str(x)), **options)
    assert result.nfev == nfev


@pytest.mark.parametrize("xp", [np, jnp])
def test_named_scaled_and_stepped_variables_are_maximised(xp):
    def score(p):
        misses = xp.log10(p["rate"] / 1e-3), p["layers"] - 3.2, *(p["drop"] - 0.3)
        return -xp.sum(xp.asarray(misses) ** 2)

    bounds = {"rate": (1e-6, 1), "layers": (1, 8), "drop": ([0, 0], 0.5)}
    scales = {"log": ["rate"], "integrality": {"layers": True}, "step": {"drop": 0.125}}
    few = {"type": "ineq", "fun": lambda p: 2.5 - p["layers"]}
    result = minimize(
        score, bounds, method=PSS(10, 199), maximize=True, constraints=few, jit=xp is jnp, **scales
    )
    assert list(result.x) == list(bounds)
    assert (result.x["layers"], result.x["drop"].tolist()) == (2, [0.25, 0.25])
    assert result.x["rate"] == pytest.approx(1e-3, rel=0.1)
    assert (result.compiled, result.fun) == (xp is jnp, score(result.x))


@pytest.mark.parametrize("jit", [True, False])
def test_a_problem_gives_the_run_of_pss_run(jit):
    problem = Problem(
        lambda p, c: -jnp.sum((p["b"] - c) ** 2) - p["a"],
        {"b": -np.ones(2), "a": 0},
        {"b": np.ones(2), "a": 5},
        args=(0.5,),
        integer={"b": False, "a": True},
        constraints=lambda p, c: [1.5 - p["a"], p["b"] - 0.25],
        maximize=True,
    )
    result, expected = (
        minimize(problem, method=SMALL, jit=jit),
        pss_run(jax.random.key(0), problem, SMALL),
    )
    assert result.x["a"] == 2
    np.testing.assert_allclose(result.history, expected.history, rtol=1e-9)
    np.testing.assert_allclose(result.inequalities, expected.inequalities, rtol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_record_holds_every_evaluation(xp):
    rule = optimize.NonlinearConstraint(lambda x: x * 2, 1, np.inf)
    options = {"method": SMALL, "constraints": rule, "record_evaluations": True}
    result = minimize(lambda x: xp.sum(x**2), BOX, jit=xp is jnp, **options)
    x, fun, constraints, violation = result.evaluations
    assert (len(x), result.compiled) == (200, xp is jnp)
    np.testing.assert_allclose(fun, (x**2).sum(axis=1))
    np.testing.assert_allclose(constraints, 2 * x)
    assert fun[violation == 0].min() == pytest.approx(result.fun, rel=1e-12)


def test_the_record_survives_a_crash_and_spares_its_evaluations(tmp_path):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) in (4, 36):
            raise KeyboardInterrupt
        return barrier(x)

    options = {"method": SMALL, "constraints": ordered()}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            minimize(fragile, BOX, checkpoint=tmp_path / "run", record_evaluations=True, **options)
    resumed = minimize(fragile, BOX, checkpoint=tmp_path / "run", **options)
    whole = minimize(barrier, BOX, record_evaluations=True, **options)
    assert len(calls) == 200 + 2 + 1 + 3  # the two interrupted, and the checks of two resumes
    assert resumed.nfail == whole.nfail
    for found, expected in zip(resumed.evaluations, whole.evaluations, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_finished_checkpoint_goes_on_with_a_larger_budget(tmp_path):
    with jax.enable_x64(False):
        options = {"method": SMALL, "checkpoint": tmp_path / "run", "jit": True}
        first, again, longer = (
            minimize(lambda x: jnp.sum(jnp.cos(x)), BOX, max_evals=budget, **options)
            for budget in (200, 200, 400)
        )
    assert (again.fun, again.compiled) == (first.fun, True)
    assert (longer.nfev, longer.compiled) == (400, True)
    np.testing.assert_allclose(longer.history[:20], first.history, rtol=1e-6)
