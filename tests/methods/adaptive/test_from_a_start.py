"""From a start we end as low as a local solver, and say whether we have arrived."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from helpers import KEY
from pss_jax import PSS, AdaptivePSS, Problem, Status, minimize, pss_run, sweep

T = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-((T - 1.7) ** 2) / 0.3) + 0.4 + np.random.default_rng(0).normal(0, 0.02, 30)
START = np.array([1.5, 1.5, 0.5, 0.3])


def misfits(p, xp=jnp):
    return p[0] * xp.exp(-((T - p[1]) ** 2) / p[2]) + p[3] - DATA


def budget_limit(p):
    return p[0] + 4 * p[3] - 3


def spellings(count, widest):
    """Give units and origins for the variables."""
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-widest, widest, (count, 4))
    origins = units * rng.choice([0, -1.5, 10 ** (widest / 2)], (count, 4))
    return units, origins


@pytest.mark.parametrize("kind", ["sum", "residuals", "constraints", "gradient"])
@pytest.mark.parametrize("edge", [np.inf, 1e9])
@pytest.mark.slow_but_for(
    "float32-inf-sum",
    "float32-1000000000.0-constraints",
    "float64-inf-residuals",
    "float64-1000000000.0-gradient",
)
def test_in_any_units_and_with_the_origin_anywhere(kind, edge, precision):
    rules = {"type": "ineq", "fun": lambda p: -budget_limit(p)} if kind == "constraints" else ()
    least = optimize.minimize(lambda p: np.sum(misfits(p, np) ** 2), START, constraints=rules).fun

    def problem(spelling):
        def plain(x):
            return (x - spelling[1]) / spelling[0]

        options = {"least_squares": kind == "residuals", "gradient": kind == "gradient"}
        options["constraints"] = (lambda x: budget_limit(plain(x))) if rules else None
        objective = misfits if kind == "residuals" else lambda p: jnp.sum(misfits(p) ** 2)
        return Problem(lambda x: objective(plain(x)), [-edge] * 4, [edge] * 4, **options)

    over = spellings(24, 6 if precision == "float64" else 3)
    runs = sweep(KEY, problem, AdaptivePSS(2000), over=over, x0=lambda s: s[1] + s[0] * START)
    assert np.mean(runs.fun < least * (1 + (1e-5 if precision == "float64" else 1e-2))) > 0.9


def test_a_line_against_unix_time():
    t = 1.75e9 + 100 * T
    y = 0.25 + 2e-5 * (t - t[0]) + DATA / 1e4
    least = np.polyfit(t - t.mean(), y, 1, full=True)[1][0]
    problem = Problem(lambda p: p[0] * t + p[1] - y, [None] * 2, [None] * 2, least_squares=True)
    assert np.max(sweep(KEY, problem, AdaptivePSS(1000), runs=10, x0=[0, 0]).fun) < 1.001 * least


def test_a_short_budget_descends_from_the_start_though_other_points_are_better():
    def needle(x):
        return 1e-3 * x @ x if x @ x > 1 else 1e4 * x @ x - 1

    result = minimize(needle, [(-1e3, 1e3)] * 3, x0=[0.5, 0.3, -0.4], max_evals=400)
    assert result.fun == pytest.approx(-1) and result.locally_optimal


def test_it_says_when_the_budget_ran_out_in_mid_descent():
    cut, whole = (minimize(optimize.rosen, [(-5, 5)] * 15, max_evals=n) for n in (400, 20_000))
    assert cut.success and not cut.locally_optimal and "ran out before" in cut.message
    assert whole.locally_optimal and "ran out" not in whole.message
    assert not minimize(optimize.rosen, [(-5, 5)] * 2, method=PSS(10, 9)).locally_optimal


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow_but_for("float32")
def test_an_answer_that_is_called_locally_optimal_is_so(wide, precision):
    # Further out, the valley is narrower than float32 can resolve.
    edge = {"float32": 1e3, "float64": 1e9}[precision] if wide else 3.0

    def rosenbrock(x):
        return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    problem = Problem(rosenbrock, [-edge] * 3, [edge] * 3)  # which has one minimum
    runs = sweep(KEY, problem, AdaptivePSS(1500), runs=100)
    assert np.all(runs.fun[runs.locally_optimal] < 1.001)
    assert wide or np.mean(runs.locally_optimal) > 0.9


@pytest.mark.slow
def test_unbounded_is_for_a_value_that_is_still_falling():
    far = minimize(lambda x: (x[0] - 7e5) ** 2, [(0, None)], x0=[1], integer=True, max_evals=1500)
    assert (far.x[0], far.success) == (7e5, True)
    waves = Problem(
        lambda x: jnp.sum(1 - jnp.cos(x - 1) + jnp.sin(3 * x - 3) ** 2), [None] * 3, [None] * 3
    )
    runs = sweep(KEY, waves, AdaptivePSS(3000), runs=20, x0=[2, 2, 2])
    assert runs.success.all() and runs.fun.max() < 1e-9 and abs(runs.x).max() < 1e5
    falling = pss_run(KEY, Problem(lambda x: -jnp.log(x), 1, np.inf), AdaptivePSS(3000), x0=2)
    assert falling.status == Status.UNBOUNDED


def test_a_constraints_units_do_not_matter_in_float32():
    def scaled(unit):
        disc = {"constraints": lambda x: unit * (x @ x - 2)}
        return Problem(lambda x: jnp.sum((x - 3) ** 2), [-2] * 4, [3] * 4, **disc)

    with jax.enable_x64(False):
        runs = sweep(KEY, scaled, AdaptivePSS(1000), over=np.array([1, 1e-25, 1e25]), runs=4)
    np.testing.assert_allclose(runs.fun, 4 * (3 - 0.5**0.5) ** 2, rtol=1e-5)


def test_a_fit_on_a_bound_meets_tol():
    problem = Problem(
        lambda p: p[0] * T + p[1] - (2 * T - DATA), [0, 0], [5, 5], least_squares=True
    )
    runs = sweep(KEY, problem, AdaptivePSS(3000), runs=30, tol=1e-3)
    assert np.mean(runs.status == Status.CONVERGED) > 0.8 and np.all(runs.x[:, 1] < 1e-9)


def test_a_valley_that_is_solved_to_the_last_digits_is_called_locally_optimal():
    turn = np.linalg.qr(np.random.default_rng(2).normal(size=(6, 6)))[0]

    def rosenbrock(x):
        y = turn @ (x - 0.7) + 1
        return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)

    runs = sweep(KEY, Problem(rosenbrock, [-5] * 6, [5] * 6), AdaptivePSS(3000), runs=30)
    solved = np.asarray(runs.fun < 1e-12)
    assert solved.sum() >= 15 and np.mean(runs.locally_optimal[solved]) >= 0.8


@pytest.mark.slow
def test_a_controller_that_plans_from_its_last_plan_swings_a_pendulum_up():
    def move(state, push):
        speed = state[1] + 0.1 * (10 * jnp.sin(state[0]) + 6 * push)
        angle = state[0] + 0.1 * speed
        return jnp.array([angle, speed]), 2 - 2 * jnp.cos(angle) + 0.05 * speed**2

    def tick(carry, key):
        plan, state = carry
        problem = Problem(lambda x: jax.lax.scan(move, state, x)[1].sum(), [-1] * 30, [1] * 30)
        plan = pss_run(key, problem, AdaptivePSS(256, 32), x0=plan).x
        state, cost = move(state, plan[0])
        return (jnp.append(plan[1:], 0.0), state), cost

    def costs(key):
        return jax.lax.scan(tick, (jnp.zeros(30), jnp.array([3.0, 0])), jax.random.split(key, 60))

    late = jax.jit(jax.vmap(costs))(jax.random.split(KEY, 8))[1][:, 40:]
    assert np.median(late.mean(axis=1)) < 0.4  # a tenth of the cost of hanging


@pytest.mark.parametrize("jac", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_fit_follows_a_narrow_curved_valley(jac):
    """Straight Levenberg-Marquardt steps would take several times the budget."""
    t = np.linspace(40, 130, 20)

    def resistance(p):
        return p[0] * np.exp(np.minimum(p[1] / (t + p[2]), 50))

    def slopes(p):
        return (
            resistance(p)[:, None]
            * np.c_[1 / p[0] + 0 * t, 1 / (t + p[2]), -p[1] / (t + p[2]) ** 2]
        )

    truth = np.array([0.005, 6000, 340])
    options = {"x0": [0.02, 4000, 250], "least_squares": True, "jac": slopes if jac else None}
    data, bounds = resistance(truth), [(-np.inf, np.inf)] * 3
    result = minimize(lambda p: resistance(p) - data, bounds, max_evals=1500, **options)
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)
