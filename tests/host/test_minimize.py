"""The front door: SciPy's conventions, and any Python callable."""

import functools
import pickle
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from pss_jax import PSS, AdaptivePSS, Islands, LocalBestPSS, Problem, Status, minimize, pss_run

BOX = [(-5, 5), (0, 10)]
SMALL = PSS(10, 19)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def test_the_default_is_adaptive_pss_in_float64_whatever_the_global_setting():
    seen = []

    def recorded(x):
        seen.append(x)
        return optimize.rosen(x)

    with jax.enable_x64(False):
        result = minimize(recorded, BOX)
        assert not jax.config.jax_enable_x64
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.compiled, result.nfev, len(seen)) == (
        True,
        False,
        30_000,
        30_000,
    )
    assert {(type(x), x.dtype.name) for x in seen} == {(np.ndarray, "float64")}
    np.testing.assert_allclose(result.x, 1, atol=1e-9)
    explicit = minimize(optimize.rosen, BOX, method=AdaptivePSS())
    np.testing.assert_array_equal(result.history, explicit.history)


def test_host_and_compiled_runs_equal_pss_run():
    def objective(x, centre):
        return jnp.sum((x - centre) ** 2)

    problem = Problem(objective, *np.transpose(BOX), args=(2.0,))
    expected = pss_run(jax.random.key(3), problem, SMALL)
    for jit, compiled in (None, False), (True, True):
        result = minimize(objective, BOX, args=(2.0,), method=SMALL, seed=3, jit=jit)
        assert result.compiled == compiled
        np.testing.assert_allclose(result.history, expected.history, rtol=1e-9)
        np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)


def test_compiled_calls_share_a_program_but_never_a_stale_one(caplog):
    offset = 0.0

    def objective(x, centre, power):
        return jnp.sum((x - centre) ** power) + offset

    solve = functools.partial(minimize, objective, method=SMALL, jit=True)
    solve(BOX, args=(np.ones(2), 2))
    with jax.log_compiles():
        result = solve([(0, 4)] * 2, args=(np.full(2, 3.0), 2), seed=1)
        assert "_generations" not in caplog.text
        np.testing.assert_allclose(result.x, 3, atol=0.1)
        offset = 7.0
        assert solve(BOX, args=(np.ones(2), 2)).fun > 7
        assert "_generations" not in caplog.text
        assert solve(BOX, args=(np.ones(2), 4)).compiled
        assert "_generations" in caplog.text


def test_functions_that_differ_only_in_the_argument_they_use_do_not_share_a_program():
    for objective in (lambda x, a, b: bowl(x, a), lambda x, a, b: bowl(x, b)):
        compiled = minimize(objective, BOX, (1.0, 3.0), method=SMALL, jit=True)
        on_host = minimize(objective, BOX, (1.0, 3.0), method=SMALL, jit=False)
        np.testing.assert_allclose(compiled.x, on_host.x, rtol=1e-9)


class Counter:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return jnp.sum(x**2)


def test_side_effects_happen_for_every_evaluation(tmp_path):
    counter, log = Counter(), tmp_path / "log"

    def logging(x):
        with open(log, "a") as file:
            file.write(".")
        return jnp.sum(x**2)

    assert not minimize(counter, BOX, method=SMALL).compiled
    assert not minimize(logging, BOX, method=SMALL).compiled
    assert counter.calls == len(log.read_text()) == 200


def test_a_subprocess_can_be_the_objective():
    def simulate(x):
        return float(subprocess.check_output([sys.executable, "-S", "-c", f"print({x[0]} * 2)"]))

    result = minimize(simulate, [(1, 2)], method=PSS(3, 1))
    assert result.fun == 2 * result.x[0]


def test_the_users_own_exception_comes_through():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, BOX, method=SMALL)


def test_vectorized_hands_over_a_row_for_each_candidate():
    shapes = set()

    def rows(x):
        shapes.add(x.shape)
        return ((x - 1) ** 2).sum(axis=1)

    result = minimize(rows, BOX, method=SMALL, vectorized=True)
    assert shapes == {(10, 2)}
    assert result.fun == minimize(bowl, BOX, method=SMALL).fun


def test_an_objective_may_overwrite_its_input_and_return_a_size_one_array():
    def careless(x):
        x -= 1
        return np.array([x @ x])

    result = minimize(careless, optimize.Bounds([-5, 0], [5, 10]), method=SMALL)
    np.testing.assert_allclose(result.x, minimize(bowl, BOX, method=SMALL).x)


@pytest.mark.parametrize("budget", [1, 7, 205])
def test_nfev_is_the_real_count(budget):
    counter = Counter()
    result = minimize(counter, BOX, method=SMALL, max_evals=budget)
    assert budget - 10 < result.nfev == counter.calls <= budget


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, total: x[0] + x[1] - total, "args": (4,)},
        [{"type": "eq", "fun": lambda x: x[0] + x[1] - 4}],
        optimize.LinearConstraint([[1, 1]], 4, np.inf),
        (optimize.NonlinearConstraint(lambda x: [x[0] * x[1], x[0]], [4, 0], np.inf),),
        optimize.Bounds(2, 9),
    ],
    ids=["ineq", "eq", "linear", "nonlinear", "bounds"],
)
def test_scipys_constraints(constraints):
    result = minimize(bowl, BOX, constraints=constraints, max_evals=6000)
    assert (result.success, result.violation) == (True, 0)
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


def test_constraints_and_integers_compile_too():
    above = {"type": "ineq", "fun": lambda x: x[0] - 2.5}
    result = minimize(
        lambda x: jnp.sum((x - 1.3) ** 2),
        BOX,
        method=SMALL,
        integrality=[1, 0],
        constraints=above,
        jit=True,
    )
    assert result.compiled
    assert result.x[0] == 3
    assert result.x[1] == pytest.approx(1.3, abs=0.1)


def test_failures_are_flagged():
    impossible = optimize.NonlinearConstraint(lambda x: x[0], 6, 7)
    result = minimize(bowl, BOX, method=SMALL, constraints=impossible)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.violation == pytest.approx(6 - result.x[0])
    for nothing in np.nan, np.ma.masked:
        result = minimize(lambda x, value: value, BOX, (nothing,), method=SMALL)
        assert (result.success, result.status) == (False, Status.NOT_FINITE)


def test_a_start_is_evaluated_and_stop_rules_save_the_work():
    counter = Counter()
    result = minimize(counter, BOX, x0=[0, 0], method=SMALL, target=0)
    assert (result.fun, result.status, counter.calls) == (0, Status.TARGET_REACHED, 10)
    result = minimize(lambda x: 1.0, BOX, method=SMALL, patience=3)
    assert (result.status, result.nfev) == (Status.STALLED, 40)


@pytest.mark.parametrize("jit", [False, True])
def test_callbacks_in_scipys_forms_can_stop_the_run(jit):
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 3:
            raise StopIteration

    result = minimize(bowl, BOX, method=SMALL, callback=modern, jit=jit)
    assert (result.status, result.nfev) == (Status.CALLBACK_STOPPED, 30)
    assert seen == result.history.tolist()
    for callback in (lambda x: x.shape == (2,), lambda x, convergence: convergence > 0):
        assert minimize(bowl, BOX, method=SMALL, callback=callback, jit=jit).nfev == 10


def test_a_time_limit_cuts_even_a_generation_short(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: len(calls))  # a second for each evaluation
    result = minimize(
        lambda x: calls.append(bowl(x)) or calls[-1], BOX, method=SMALL, max_time=24.5
    )
    assert (result.status, result.nfev, len(calls)) == (Status.OUT_OF_TIME, 25, 25)
    assert result.fun == min(calls)


@pytest.mark.parametrize("jit", [False, True])
def test_the_progress_bar_counts_evaluations(jit, capsys):
    minimize(bowl, BOX, method=SMALL, jit=jit, progress=True)
    assert "200/200" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1), (None, 1)]}, "add x0"),
        ({"bounds": [(2, 1)]}, r"x\[0\]: lower must not exceed upper"),
        ({"bounds": [0, 1]}, "one .low, high. pair for each variable"),
        ({"x0": [0, 11]}, r"x0\[1\]: must lie within the bounds"),
        ({"fun": lambda x: x}, r"a scalar, got shape \(2,\)"),
        ({"fun": lambda x: None}, "a scalar, got None"),
        ({"vectorized": True}, r"each of 10 rows, got shape \(\)"),
        ({"max_evals": 0}, "max_evals must be at least 1"),
        ({"fun": Problem(bowl, 0, 1)}, "leave out bounds"),
        ({"method": PSS}, r"an instance such as PSS\(\)"),
        ({"timeout": 0}, "timeout must be a positive number"),
        ({"timeout": 1, "jit": True}, "cannot go with jit=True"),
        ({"timeout": 1, "workers": map}, "cannot keep a timeout"),
        ({"workers": 0}, "workers must be a positive number"),
        ({"constraints": {"type": "inequ", "fun": bowl}}, "did you mean 'ineq'"),
        ({"fun": lambda x: (1.0, {"rmse": 1.0})}, "a scalar, got a tuple of 2"),
        ({"maxiter": 5}, "give the budget as max_evals"),
        ({"popsize": 5}, r"AdaptivePSS\(batch"),
        ({"max_eval": 5}, "did you mean 'max_evals'"),
        ({"vectorized": "cols"}, 'True, "rows" or "columns"'),
        ({"bounds": {"rate": (1, 0)}}, r"x\['rate'\]: lower must not exceed upper"),
        ({"bounds": {"rate": (0, 1)}, "log": ["rat"]}, "log names 'rat', but the variables"),
        ({"bounds": {"a": (0, 1), "b": (0, 1)}, "x0": {"a": 0}}, "x0 lacks 'b'"),
        ({"constraints": bowl}, "a constraint must be a NonlinearConstraint"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": bowl, "bounds": BOX, "method": SMALL} | arguments)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("patience", lambda: {"patience": 10**30}),
        ("max_evals", lambda: {"max_evals": 10**400}),
        ("max_evals", lambda: {"max_evals": np.inf}),
        ("target", lambda: {"target": -(10**400)}),
        ("timeout", lambda: {"timeout": 10**400}),
        ("workers", lambda: {"workers": 10**30}),
        ("elite", lambda: {"method": LocalBestPSS(elite=10**12)}),
        ("elite", lambda: {"method": LocalBestPSS(elite=2 * 10**9), "bounds": BOX * 500}),
        ("interval", lambda: {"method": Islands([SMALL], interval=10**20)}),
    ],
)
def test_an_absurd_setting_is_named(name, options):
    with pytest.raises(ValueError, match=name):
        minimize(bowl, **{"bounds": BOX, "method": SMALL} | options())


def test_a_result_prints_and_pickles_whatever_its_variables_are_called():
    result = minimize(lambda p: sum(p.values()), {(0, 1): (0, 1), 2: (0, 1)}, method=PSS(4, 1))
    assert "(0, 1): 0." in str(result)
    assert pickle.loads(pickle.dumps(result)).x == result.x


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, ZeroDivisionError])
@pytest.mark.parametrize("finished", [3, 20, 27])
def test_an_exception_holds_the_result_until_then(error, finished):
    values = []

    def fragile(x):
        if len(values) == finished:
            raise error
        values.append(bowl(x))
        return values[-1]

    with pytest.raises(error) as raised:
        minimize(fragile, BOX, method=SMALL, record_evaluations=True)
    result = raised.value.result
    assert (result.nfev, result.success, result.status) == (finished, False, Status.INTERRUPTED)
    assert result.fun == min(values) == bowl(result.x)
    assert result.evaluations.fun.tolist() == values


def test_so_does_one_from_a_callback_or_from_an_output_of_another_size():
    with pytest.raises(ZeroDivisionError) as raised:
        minimize(bowl, BOX, method=SMALL, callback=lambda x: 1 / 0, jit=True)
    assert raised.value.result.nfev == 10
    sizes = iter([2] * 14 + [3])
    with pytest.raises(ValueError, match="same number of values") as raised:
        minimize(lambda x: np.resize(x, next(sizes)), BOX, method=SMALL, least_squares=True)
    assert raised.value.result.nfev == 14


@pytest.mark.parametrize(
    "jac",
    [np.ones((2, 3)), np.ones(6), {"a": np.ones((3, 2))}],
    ids=["transposed", "flat", "misnamed"],
)
def test_a_jac_of_the_wrong_shape_is_refused(jac):
    def residuals(p):
        return np.append(p["w"], 1)

    with pytest.raises(ValueError, match="jac"):
        minimize(residuals, {"w": ([0, 0], 1)}, least_squares=True, jac=lambda p: jac)
