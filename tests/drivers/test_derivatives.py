"""Derivatives of a solution, against closed forms, problems solved again, and Optimistix."""

import chex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.optimize

from helpers import KEY, sphere
from pss_jax import PSS, AdaptivePSS, Problem, pss_run, pss_step, sweep

ROUGH = PSS(10, 40)
both_modes = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])


def at(problem, x):
    """Give the result of a search that was handed its answer, which is quick to compile."""
    return pss_run(KEY, problem, PSS(1, 0), x0=jax.lax.stop_gradient(x))


def x_and_fun(result):
    return result.x, result.fun


def assert_close(found, expected, tolerance=1e-9):
    expected = jax.tree.map(lambda a, b: jnp.full_like(a, b), found, expected)
    chex.assert_trees_all_close(found, expected, rtol=tolerance, atol=tolerance)


def tilted(x, c):
    return (x - c) ** 2 + c * x  # least at c/2, where it is 3c²/4


@both_modes
def test_first_and_second_derivatives_of_a_rough_search(jacobian):
    def solved(c):
        return x_and_fun(pss_run(KEY, Problem(tilted, -2, 2, args=(c,)), ROUGH, patience=30))

    assert_close(jax.jit(jacobian(solved))(0.8), (0.5, 1.2), 1e-2)
    assert_close(jax.jit(jacobian(jax.jacrev(solved)))(0.8), (0, 1.5))


def test_the_second_derivative_of_x_on_a_log_scale_when_maximising(precision):
    def root(c):
        problem = Problem(lambda x: c * x - x**3 / 3, 1e-3, 1e3, log=True, maximize=True)
        return x_and_fun(at(problem, jnp.sqrt(c)))  # √c, and 2c^1.5/3

    assert_close(jax.jacfwd(root)(4.0), (1 / 4, 2), 1e-5)
    assert_close(jax.hessian(root)(4.0), (-1 / 32, 1 / 4), 1e-5)


@both_modes
def test_an_active_bound_carries_the_solution_and_an_idle_one_does_not(jacobian):
    def solved(bounds):
        return x_and_fun(pss_run(KEY, Problem(lambda x: (x - 3) ** 2, *bounds), ROUGH))

    assert_close(jacobian(solved)((0.0, 1.0)), ((0, 1), (0, -4)), 1e-2)
    assert_close(jacobian(solved)((0.0, 3.01)), ((0, 0), (0, 0)), 1e-2)


@both_modes
@pytest.mark.slow_but_for("jacrev")
def test_a_curved_constraint_moves_the_solution(jacobian):
    centre = np.array([3.0, 4.0])

    def nearest(radius, centre):
        rules = {"constraints": lambda x: jnp.stack([x @ x - radius**2, x[0] - 9])}
        problem = Problem(lambda x: sphere(x, centre), [-5, -5], [5, 5], **rules)
        result = pss_run(KEY, problem, AdaptivePSS(1200))
        return result.x, result.fun, result.inequalities

    def exact(radius, centre):
        distance = jnp.linalg.norm(centre)
        x = radius * centre / distance
        return x, (distance - radius) ** 2, jnp.stack([0 * radius, x[0] - 9])

    assert_close(jacobian(nearest, (0, 1))(2.0, centre), jacobian(exact, (0, 1))(2.0, centre), 1e-5)


@pytest.mark.slow
def test_equalities_with_a_pytree_an_integer_and_a_fixed_variable():
    def solved(total, fixed):
        problem = Problem(
            lambda p: p["a"] @ p["a"] + (p["n"] - total) ** 2 + p["fixed"] ** 2,
            lower={"a": [-5, -5], "n": 0, "fixed": fixed},
            upper={"a": [5, 5], "n": 5, "fixed": fixed},
            integer={"a": False, "n": True, "fixed": False},
            equalities=lambda p: p["a"].sum() + p["fixed"] - total,
            equality_tolerance=0,
        )
        return x_and_fun(at(problem, {"a": [0.625, 0.625], "n": 2, "fixed": 1.0}))

    def exact(total, fixed):
        a = jnp.full(2, (total - fixed) / 2)
        return {"a": a, "n": 2.0, "fixed": fixed}, a @ a + (2 - total) ** 2 + fixed**2

    for derivative in jax.jacrev, jax.hessian:
        assert_close(derivative(solved, (0, 1))(2.25, 1.0), derivative(exact, (0, 1))(2.25, 1.0))


@pytest.mark.parametrize("seed", range(4))
def test_random_programmes_agree_with_differences_of_scipys_solutions(seed):
    rng, n = np.random.default_rng(seed), 6
    factor, rows, pull = rng.normal(size=(n, n)), rng.normal(size=(4, n)), 6 * rng.normal(size=n)
    units = 10.0 ** rng.integers(-3, 4, n)

    def functions(x, t, xp, data=(factor, rows, pull)):
        factor, rows, pull = data
        value = xp.sum((factor @ x) ** 2) + xp.sum(x**4) - (1 + t) * pull @ x
        return value, rows @ x + x @ x / 4 - 1 - t

    def by_scipy(t):
        found = scipy.optimize.minimize(
            lambda x: functions(x, t, np)[0],
            np.zeros(n),
            method="SLSQP",
            jac="cs",
            bounds=[(-0.6 - t, 0.8)] * n,
            constraints={"type": "ineq", "fun": lambda x: -functions(x, t, np)[1]},
            options={"ftol": 1e-15, "maxiter": 500},
        )
        return np.append(found.x, found.fun)

    def ours(t):
        problem = Problem(
            lambda x, t, units, data: functions(x / units, t, jnp, data)[0],
            (-0.6 - t) * units,
            0.8 * units,
            args=(t, units, (factor, rows, pull)),
            constraints=lambda x, t, units, data: functions(x / units, t, jnp, data)[1],
        )
        result = pss_run(KEY, problem, AdaptivePSS(4000))
        return jnp.append(result.x / units, result.fun)

    assert_close(jax.jacfwd(ours)(0.0), (by_scipy(1e-3) - by_scipy(-1e-3)) / 2e-3, 2e-3)


def test_a_smooth_problem_agrees_with_optimistix():
    def valley(x, theta):
        return (theta[0] - x[0]) ** 2 + 10 * (x[1] - theta[1] * x[0] ** 2) ** 2 + jnp.exp(x[1])

    def theirs(theta):
        return optimistix.minimise(valley, optimistix.BFGS(1e-12, 1e-12), jnp.ones(2), theta).value

    def ours(theta):
        return pss_run(KEY, Problem(valley, [-3, -3], [3, 3], args=(theta,)), AdaptivePSS(400)).x

    theta = jnp.array([1.5, 0.7])
    with jax.numpy_dtype_promotion("standard"):
        expected = jax.jacrev(theirs)(theta)
    assert_close(jax.jacrev(ours)(theta), expected, 1e-5)


def test_sweeps_and_vmap_differentiate_each_item():
    def problem(c):
        return Problem(lambda x: tilted(x, c), -2, 0.5)  # past c = 1 the bound holds it

    def swept(items):
        return sweep(KEY, problem, ROUGH, over=items, runs=3, chunk=2).best().x.sum()

    items, expected = np.array([-1.0, 0.5, 2.0]), np.array([0.5, 0.5, 0])
    assert_close(jax.jit(jax.grad(swept))(items), expected)
    assert_close(jax.vmap(jax.grad(lambda c: pss_run(KEY, problem(c), ROUGH).x))(items), expected)
    assert_close(jax.grad(lambda c: sweep(KEY, problem(c), ROUGH, runs=3).x.mean())(0.5), 0.5)


def test_a_loop_of_steps_has_the_derivative_of_its_best_point():
    def stepped(c):
        problem, method = Problem(tilted, -2 - c, 2, args=(c,)), AdaptivePSS(120)
        state = method.init(KEY, problem)
        state, _ = jax.lax.scan(lambda s, _: (pss_step(s, problem, method), None), state, length=20)
        return x_and_fun(state)

    assert_close(jax.jacrev(stepped)(0.8), (0.5, 1.2), 1e-5)


DEGENERATE = {  # an objective on [0, 2]², its solution at c = 1, and the derivative of its value
    "unused variable": (lambda x, c: (x[0] - c) ** 2 + c, [1, 0.3], 1),
    "valley": (lambda x, c: (x[0] + x[1] - c) ** 2 + c, [0.5, 0.5], 1),
    "quartic": (lambda x, c: jnp.sum((x - c) ** 4) + c, [1, 1], 1),
    "root at a bound": (lambda x, c: c * jnp.sqrt(x[0]) + (x[1] - c) ** 2 + c, [0, 1], 1),
    "constant": (lambda x, c: c, [1, 1], 1),
}


@pytest.mark.parametrize(("objective", "x", "slope"), DEGENERATE.values(), ids=DEGENERATE)
def test_a_flat_or_singular_direction_gives_a_finite_derivative(objective, x, slope):
    problem = lambda c: Problem(objective, [0, 0], [2, 2], args=(c,))  # noqa: E731
    moves, change = jax.jacrev(lambda c: x_and_fun(at(problem(c), np.array(x, float))))(1.0)
    assert np.all(abs(moves) <= 1 + 1e-9)
    assert change == pytest.approx(slope, abs=1e-6)


def test_a_constraint_stated_twice_counts_once():
    def solved(c):
        problem = Problem(lambda x: x**2, -5, 5, constraints=lambda x: [c - x, 2 * (c - x)])
        return x_and_fun(at(problem, c))

    assert_close(jax.jacrev(solved)(1.0), (1, 2))


def slopes_at(problem, x, c, jacobian=jax.jacfwd):
    """Give the derivatives of x[0] and of fun, for each row of x with its c and its number."""

    def each(number, x, c):
        moves, change = jacobian(lambda c: x_and_fun(at(problem(number, c), x)))(c)
        return jnp.stack([moves[0], change])

    return jax.jit(jax.vmap(each))(np.arange(len(x)), np.array(x, float), np.array(c, float))


NAN, DATA = np.nan, [-1.0, -0.5, 0, 0.25, 1]
AT_ONE = [  # an objective on [-4, 4]², an answer at c = 1, and the derivatives of x[0] and fun
    (lambda x, c: jnp.sum(jnp.cosh(x - c)) + 9 * c, [1.2, 0.9], [1, 9]),
    (lambda x, c: (c - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [0.9, 0.8], [1, 0]),
    (lambda x, c: -c * jnp.exp(-9 * jnp.sum((x - c) ** 2)), [1.4, 1], [1, -1]),  # curved down
    (lambda x, c: jnp.sum((x - 2 * c) ** 2 + abs(x)), [1.49, 1.5], [2, 4]),  # beside a kink
    (lambda x, c: jnp.sum(abs(x[0] - c - np.array(DATA))), [1, 0], [NAN, NAN]),
    (
        lambda x, c: jnp.sum(abs(x[0] - c - np.array(DATA[1:]))) + c,
        [1.1, 0],
        [NAN, 1],
    ),  # on a plateau
    (lambda x, c: jnp.maximum(x[0] ** 2, (x[0] - c) ** 2), [0.5, 0], [NAN, NAN]),
    (lambda x, c: jnp.sum((x - c / 5) ** 2 + abs(x)), [0.01, -0.01], [NAN, NAN]),
    (lambda x, c: jnp.linalg.norm(x - c), [1 + 2e-7, 1 - 2e-7], [NAN, NAN]),
    (lambda x, c: abs(x[0] - 3.9 * c), [3.899, 0], [NAN, NAN]),  # whose slope leads to a bound
    (lambda x, c: jnp.where(x[0] < 3.9 * c, 0, 9) - x[0], [3.899, 0], [NAN, NAN]),
    (lambda x, c: (x[0] - c) * (x[1] - c) + c, [1, 1], [NAN, NAN]),  # a saddle
    (lambda x, c: jnp.sum((x - c) ** 2), [-3, 1], [NAN, NAN]),  # far from the optimum
    (lambda x, c: jnp.sum((x - 4 * c) ** 2) + c, [4, 4], [NAN, 1]),  # on a bound that is idle
]


def test_a_derivative_is_true_or_nan(precision):
    objectives, answers, expected = zip(*AT_ONE, strict=True)

    def problem(number, c):
        def objective(x):
            with jax.numpy_dtype_promotion("standard"):
                return jax.lax.switch(number, objectives, x, c)

        return Problem(objective, [-4, -4], [4, 4])

    found = slopes_at(problem, answers, np.ones(len(answers)))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_constraints_with_a_kink_or_too_many_at_once_give_nan():
    def problem(_, c):
        def constraints(x):
            return jnp.stack([jnp.sum(abs(x)) - c, x[0] - 3, x[1] - 1.5])

        return Problem(
            lambda x: sphere(x, np.array([6.0, 5])), [-9, -9], [9, 9], constraints=constraints
        )

    cases = {  # as c grows: at a corner, on a face, at a vertex, at one of three faces, and beyond
        0.5: ([0.49, 0], [NAN, NAN]),
        2: ([1.45, 0.5], [0.5, -9]),
        4.25: ([2.75, 1.5], [1, -6.5]),
        4.5: ([3, 1.5], [NAN, NAN]),
        6: ([2.9, 1.4], [0, 0]),
    }
    answers, expected = zip(*cases.values(), strict=True)
    found = slopes_at(problem, answers, list(cases), jax.jacrev)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_vertex_stays_where_it_is_as_the_objective_changes():
    def problem(_, c):
        def constraints(x):
            return jnp.stack([x[0] + 0.3 * x[1] - 1.3, 0.7 * x[0] + x[1] - 1.7])

        return Problem(lambda x: sphere(x, c), [-9, -9], [9, 9], constraints=constraints)

    c = np.linspace(2, 8, 20)
    with jax.enable_x64(False):
        found = slopes_at(problem, np.full((20, 2), 0.99), c)
    np.testing.assert_allclose(found, np.c_[0 * c, 4 * (c - 1)], atol=1e-4)


def test_a_run_that_is_not_read_spoils_no_gradient():
    def best(c):
        problem = Problem(tilted, -2, 2, args=(c,))
        return jax.vmap(lambda x: at(problem, x))(jnp.array([-2, 0.41])).best().x

    assert jax.jit(jax.grad(best))(0.8) == pytest.approx(0.5)


def test_a_search_in_a_scan_has_second_derivatives():
    def exact(level, rate):
        return (jnp.sqrt(1 + 4 * rate * level) - 1) / (2 * rate)

    def searched(level, rate):
        return at(Problem(lambda u: (u + rate * u**2 - level) ** 2, 0, 5), exact(level, rate)).x

    def second(step):
        def end(start, rate):
            return jax.lax.scan(lambda level, _: (step(level, rate), None), start, length=3)[0]

        return jax.jit(jax.grad(jax.grad(end), (0, 1)))(2.0, 0.5)

    assert_close(second(searched), second(exact))


def test_padding_that_where_leaves_out_changes_no_derivative():
    counted, t, y = np.arange(5) < 3, np.array([0, 1, 2, NAN, NAN]), np.array([2, 1, 0.4, NAN, 0])

    def exact(rate, y):
        curve = jnp.exp(-rate * t[:3])
        return curve @ y[:3] / (curve @ curve)

    def fitted(rate, y):
        residuals = lambda size: (size * jnp.exp(-rate * t) - y) / (1.0 * counted)  # noqa: E731
        return at(Problem(residuals, 0, 9, least_squares=True, where=counted), exact(rate, y)).x

    assert_close(jax.jit(jax.grad(fitted, (0, 1)))(0.7, y), jax.grad(exact, (0, 1))(0.7, y))


def test_a_thousand_variables_need_no_matrix():
    def smoothed(data):
        def roughness(x):
            return sphere(x, data) + jnp.sum(jnp.diff(x) ** 2)

        return at(Problem(roughness, -9 + 0 * best, 9 + 0 * best), best).x @ weights

    data, weights = np.random.default_rng(0).normal(size=(2, 1000))
    differences = np.diff(np.eye(1000), axis=0)
    best, expected = np.linalg.solve(
        np.eye(1000) + differences.T @ differences, np.stack([data, weights], 1)
    ).T
    assert_close(jax.grad(smoothed)(data), expected)


def test_a_noisy_problem_is_differentiated_in_the_mean():
    def solved(c):
        def noisy(x, key):
            return tilted(x, c) + 0.05 * c * jax.random.normal(key)

        return x_and_fun(pss_run(KEY, Problem(noisy, -2, 2, stochastic=True), AdaptivePSS(3000)))

    assert_close(jax.jacfwd(solved)(0.8), (0.5, 1.2), 0.05)


def test_a_while_loop_is_differentiated_in_forward_mode():
    def solved(c):
        def objective(x):
            def add(carry):
                return carry[0] + 1, carry[1] + tilted(x, c) / 4

            return jax.lax.while_loop(lambda carry: carry[0] < 4, add, (0, 0.0))[1]

        return x_and_fun(at(Problem(objective, -2, 2), c / 2))

    assert_close(jax.jacfwd(solved)(0.8), (0.5, 1.2))


def test_a_custom_vjp_is_differentiated_in_reverse_mode():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))

    def solved(c):
        return x_and_fun(at(Problem(lambda x: square(x - c) + c * x, -2, 2), c / 2))

    assert_close(jax.jacrev(solved)(0.8), (0.5, 1.2))


@pytest.mark.slow
def test_what_cannot_be_differentiated_twice_warns_and_keeps_its_first_derivative():
    def least(c):
        def objective(rate):
            term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
            end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1, 1.0, rate).ys[0]
            return tilted(1 - end, c)  # one Euler step leaves 1 - rate

        return at(Problem(objective, -2, 2), c / 2).fun

    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        pytest.warns(UserWarning, match="twice, so the derivatives of x .* are NaN"),
    ):
        assert jax.grad(least)(0.8) == pytest.approx(1.2)


def test_a_black_box_in_x_warns_only_if_a_derivative_passes_through_it():
    def black_box(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: abs(x - 0.5), shape, x, vmap_method="expand_dims")

    def least(objective):
        return pss_run(KEY, Problem(objective, 1, 2), ROUGH).fun

    assert jax.grad(lambda c: c * least(black_box))(3.0) == pytest.approx(0.5, abs=1e-2)

    def problem(_, c):
        return Problem(lambda x: c * black_box(x[0]), jnp.stack([c]), [4])

    with pytest.warns(UserWarning, match="in x, so"):
        found = slopes_at(problem, [[3.01], [0.5]], [3, 0.25])  # at the bound, and at the kink
    np.testing.assert_allclose(found, [[1, 5.5], [NAN, NAN]], atol=1e-5)


def test_no_derivative_is_traced_unless_one_is_asked_for():
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda *_: pytest.fail("it was differentiated"))

    def least(c):
        return pss_run(KEY, Problem(lambda x: square(x - c), -2, 2), ROUGH).x

    assert jax.jit(least)(0.8) == pytest.approx(0.8, abs=1e-2)


def test_no_tracer_is_kept():
    def least(c):
        return pss_run(KEY, Problem(lambda x: tilted(x, c) + 0.5, -2, 2), ROUGH).fun

    with jax.checking_leaks():
        assert least(0.8) == pytest.approx(0.98, abs=1e-3)
        assert jax.jit(jax.grad(least))(0.8) == pytest.approx(1.2, abs=1e-2)


def test_a_custom_vjps_rule_runs_at_full_precision():
    matrix, seen = np.array([[2.0, 1.0], [0.0, 1.0]]), set()

    @jax.custom_vjp
    def mapped(x):
        return matrix @ x

    def backward(_, cotangent):
        seen.add(jax.config.jax_default_matmul_precision)
        return (cotangent @ matrix,)

    mapped.defvjp(lambda x: (mapped(x), None), backward)

    def answer(shift):
        problem = Problem(lambda x: jnp.sum((mapped(x - shift) - 1) ** 2), [-3, -3], [3, 3])
        return pss_run(KEY, problem, AdaptivePSS(600)).x

    np.testing.assert_allclose(jax.jacrev(answer)(jnp.zeros(2)), np.eye(2), atol=1e-6)
    assert seen == {"highest"}
