"""Every keyword of every entry point is obeyed or refused, and never dropped."""

import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import get_ident

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from helpers import KEY
from pss_jax import PSS, Problem, Record, Status, curve_fit, minimize, pss_run, sweep

REFUSED = "refused"
METHOD, BOUNDS = PSS(10, 9), {"a": (0.1, 5), "b": (0.1, 5)}
LOWER, UPPER = ({name: pair[end] for name, pair in BOUNDS.items()} for end in (0, 1))


def cost(p, shift=0.0):
    return (p["a"] - 1.3 - shift) ** 2 + (p["b"] - 2.6) ** 2 + jnp.sin(9 * p["a"]) ** 2


def tie(p, *args):
    return p["a"] - p["b"]


def solve(as_problem, **options):
    rules = [{"type": "eq", "fun": tie}, NonlinearConstraint(lambda p: p["a"], -np.inf, 4)]
    plain = {"fun": cost, "bounds": BOUNDS, "constraints": rules}
    if as_problem:
        rules = {"equalities": tie, "constraints": lambda p: p["a"] - 4}
        plain = {"fun": Problem(cost, LOWER, UPPER, **rules)}
    return minimize(**plain | {"method": METHOD, "jit": False} | options)


def differs(result, plain):
    return not np.array_equal(result.history, plain.history)


# A value for each keyword, what must then hold, and whether a `Problem` refuses it.
MINIMIZE = {
    "fun": (lambda p: 7.0, lambda r, plain: r.fun == 7, None),
    "bounds": ({"a": (2, 3), "b": (2, 3)}, lambda r, plain: 2 <= r.x["a"] <= 3, REFUSED),
    "args": (1.0, differs, REFUSED),
    "x0": ({"a": 2, "b": 2}, lambda r, plain: r.history[0] == cost({"a": 2, "b": 2})),
    "method": (PSS(10, 4), lambda r, plain: r.nfev == 50),
    "max_evals": (30, lambda r, plain: r.nfev == 30),
    "seed": (1, differs),
    "rng": (1, differs),
    "integrality": ([True, False], lambda r, plain: r.x["a"] % 1 == 0, REFUSED),
    "integer": ("b", lambda r, plain: r.x["b"] % 1 == 0, REFUSED),
    "log": (["a"], differs, REFUSED),
    "step": ({"a": 4.9}, lambda r, plain: r.x["a"] in (0.1, 5), REFUSED),
    "categories": ({"c": ["u", "v"]}, lambda r, plain: r.x["c"] in "uv", REFUSED),
    "constraints": (Bounds(4.5, 5), lambda r, plain: r.x["a"] >= 4.5, REFUSED),
    "vectorized": (True, lambda r, plain: not differs(r, plain), REFUSED),
    "workers": (
        lambda f, jobs: [["crash"], *map(f, jobs[1:])],
        lambda r, p: r.nfail == 10,
    ),
    "callback": (lambda x: True, lambda r, plain: r.status != plain.status or r.nfev == 10),
    "least_squares": (True, lambda r, plain: r.fun == cost(r.x) ** 2, REFUSED),
    "maximize": (True, lambda r, plain: r.maximize, REFUSED),
    "keep_feasible": (True, lambda r, plain: 0 < r.nfev < plain.nfev),
    "equality_tolerance": (9, lambda r, plain: r.success and abs(r.equalities[0]) > 0.1),
    "patience": (1, lambda r, plain: r.nfev < plain.nfev),
    "max_time": (0, lambda r, plain: r.nfev == 1),
    "jit": (True, lambda r, plain: r.compiled),
    "evaluated": (({"a": [3], "b": [3]}, [-1]), lambda r, plain: r.fun == -1),
    "record_evaluations": (True, lambda r, plain: len(r.evaluations.fun) == 100),
}
TESTED_BELOW = {"target", "tol", "fast_math", "checkpoint", "checkpoint_interval", "progress"}
TESTED_BELOW |= {"jac", "noisy", "timeout"}
FOR_FITS = {"where", "loss", "f_scale"}  # see tests/drivers/test_error_bars.py
FOR_FITS |= {"absolute_sigma", "likelihood", "errors"}
both_forms = pytest.mark.parametrize("as_problem", [False, True], ids=["bounds", "Problem"])


def test_no_keyword_of_minimize_is_left_out():
    known = {*MINIMIZE, *TESTED_BELOW, *FOR_FITS, "others"}
    assert {*inspect.signature(minimize).parameters} == known


@both_forms
@pytest.mark.parametrize("name", MINIMIZE)
def test_minimize(name, as_problem):
    value, holds, *with_problem = MINIMIZE[name]
    if as_problem and with_problem:
        with pytest.raises(ValueError, match=r"Problem|bounds are required"):
            solve(as_problem, **{name: value})
    else:
        assert holds(solve(as_problem, **{name: value}), solve(as_problem))


@both_forms
def test_minimize_where_the_result_does_not_show_it(as_problem, tmp_path, capsys, monkeypatch):
    assert solve(as_problem, target=99, equality_tolerance=9).status == Status.TARGET_REACHED
    with pytest.warns(UserWarning, match="PSS has no restarts"):
        solve(as_problem, tol=1)
    with pytest.warns(UserWarning, match="seed is ignored"):
        solve(as_problem, seed=1, rng=2)
    with pytest.warns(RuntimeWarning, match="PSS does not use jac"):
        solve(as_problem, jac=dict)
    with pytest.raises(ValueError, match="noisy"):
        solve(as_problem, noisy=True, jit=True)
    with pytest.raises(RuntimeError, match="no result within"):
        solve(as_problem, timeout=1e-9, method=PSS(1, 0))
    solve(as_problem, progress=True)
    assert "100/100" in capsys.readouterr().err

    writes, savez = [], np.savez
    monkeypatch.setattr(np, "savez", lambda *a, **k: writes.append(savez(*a, **k)))
    for name, interval, count in ("seldom", 1e9, 2), ("often", 0, 110):
        writes.clear()
        solve(as_problem, checkpoint=tmp_path / name, checkpoint_interval=interval)
        assert len(writes) == count

    rewritten = []
    monkeypatch.setattr("pss_jax._backend.tracing.rewrite", lambda j, on: rewritten.append(on) or j)
    for fast_math in True, False:
        solve(as_problem, jit=True, fast_math=fast_math)
        assert rewritten.pop() == fast_math


@pytest.mark.parametrize("options", [{"step": ["a"]}, {"step": "a"}, {"log": ["c"]}])
def test_a_scale_that_means_nothing_is_refused(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        solve(False, **options)


def test_a_problems_devices_are_not_dropped_in_silence():
    with pytest.warns(RuntimeWarning, match="devices"):
        minimize(Problem(abs, -1, 1, devices=jax.devices()), method=METHOD)


@pytest.mark.parametrize("jit", [False, True])
def test_keep_feasible_holds_for_each_component_and_never_for_an_equality(jit):
    def solved(keep):
        rule = LinearConstraint(np.eye(3), [0, 0, 1], [9, 9, 1], keep_feasible=keep)
        options = {"constraints": rule, "record_evaluations": True, "jit": jit}
        x, fun = minimize(lambda x: x @ x, [(-5, 5)] * 3, method=METHOD, **options).evaluations[:2]
        return x[np.isfinite(fun)]

    np.testing.assert_array_equal(solved([False, False, True]), solved(False))
    assert np.all(solved([True, False, True]).min(axis=0) >= [0, -5, -5])
    assert solved([True, False, True])[:, 1].min() < 0


def test_real_calls_multiply_at_the_precision_of_traced_ones():
    seen = set()

    def objective(x):
        seen.add((get_ident(), jax.config.jax_default_matmul_precision))
        return x[0]

    with ThreadPoolExecutor(1) as pool:
        for workers in None, pool:
            minimize(objective, [(0, 1)], method=METHOD, workers=workers)
        with jax.default_matmul_precision("bfloat16"):
            minimize(objective, [(0, 1)], method=METHOD, workers=pool)
    assert sorted(precision for _, precision in seen) == ["bfloat16", "highest", "highest"]


@pytest.mark.parametrize("xp", [np, jnp])
def test_one_residual_is_enough(xp):
    result = minimize(
        lambda x: xp.cos(x) - x, [(0, 2)], least_squares=True, max_evals=300, jit=xp is jnp
    )
    assert result.x[0] == pytest.approx(0.7390851332) and result.compiled == (xp is jnp)


COMPILED = {
    "key": (jax.random.key(1), differs),
    "problem": (Problem(lambda p: 7.0, LOWER, UPPER), lambda r, plain: np.all(r.fun == 7)),
    "method": (PSS(10, 4), lambda r, plain: np.all(r.nfev == 50)),
    "x0": ({"a": 1.4, "b": 2.6}, lambda r, plain: np.all(r.history[..., 0] < 0.02)),
    "target": (99, lambda r, plain: np.all(r.nfev == 10)),
    "patience": (1, lambda r, plain: np.all(r.status == Status.STALLED)),
    "record": (Record(history=False), lambda r, plain: r.history is None),
}
ONLY_IN_A_SWEEP = {"runs", "over", "only", "chunk", "devices", "progress", "checkpoint"}


@pytest.mark.parametrize("driver", [pss_run, sweep])
def test_the_compiled_drivers(driver):
    assert {*inspect.signature(driver).parameters} - ONLY_IN_A_SWEEP == {*COMPILED, "tol"}
    plain = {"key": KEY, "problem": Problem(cost, LOWER, UPPER), "method": METHOD}
    for name, (value, holds) in COMPILED.items():
        assert holds(driver(**plain | {name: value}), driver(**plain)), name
    with pytest.warns(UserWarning, match="PSS has no restarts"):
        driver(**plain, tol=1)


@pytest.mark.parametrize("name", ["args", "vectorized", "least_squares", "integer", "maximize"])
def test_curve_fit_refuses_what_it_cannot_pass_on(name):
    with warnings.catch_warnings(), pytest.raises((TypeError, ValueError), match=name):
        curve_fit(lambda t, a: a * t, [1, 2], [1, 2], [1], **{name: True})
