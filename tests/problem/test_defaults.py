"""What a user gets without naming a method or a tolerance, and what never passes for an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from helpers import KEY, sphere
from pss_jax import PSS, AdaptivePSS, LevyPSS, Problem, Status, minimize, pss_run, sweep
from pss_jax.extend import Space


def test_the_default_is_the_papers_method_only_where_that_suits():
    def program(problem, *method):
        return str(jax.make_jaxpr(lambda key: pss_run(key, problem, *method, x0=[1, 1]).x)(KEY))

    box = [-5, -5], [5, 5]
    plain = Problem(sphere, *box, integer=[True, False], constraints=jnp.sum)
    assert program(plain) == program(plain, PSS())
    for problem in (
        Problem(lambda x: x - 1, *box, least_squares=True),
        Problem(lambda x, key: sphere(x), *box, stochastic=True),
        Problem(sphere, *box, gradient=True),
        Problem(sphere, [0, 0], [np.inf] * 2),
    ):
        assert program(problem) == program(problem, AdaptivePSS(PSS().evaluations))


def test_an_equality_binds_in_any_units_and_any_box(precision):
    """Two layers must total 50. The least cost is at 40 and 10."""

    def layers(row):
        unit, upper = row
        return Problem(
            lambda x: (x[0] / unit) ** 2 + 4 * (x[1] / unit) ** 2,
            jnp.zeros(2),
            jnp.full(2, upper * unit),
            equalities=lambda x: jnp.sum(x) - 50 * unit,
        )

    rows = np.array([[1, 100], [1e-6, 100], [1e-12, 100], [1e-6, 1e4]])
    runs = sweep(KEY, layers, over=rows, runs=3)
    assert np.all(runs.success) and np.all(runs.nfev == PSS().evaluations)
    np.testing.assert_allclose(runs.x / rows[:, :1, None], np.tile([40, 10], (4, 3, 1)), rtol=5e-3)
    problem = layers(rows[1])
    assert problem.violation(runs.x[1, 0]) == 0 < problem.violation(jnp.zeros(2))


def test_each_equality_has_its_own_tolerance_and_a_given_one_is_absolute():
    def tolerance(**given):
        sizes = jnp.array([1e6, 1, 1e-6, 0])
        problem = Problem(sphere, [-2, -2], [2, 2], equalities=lambda x: sizes * x[0], **given)
        return Space.of(problem).tolerance

    np.testing.assert_allclose(tolerance(), [1e-4, 1e-4, 1e-10, 1e-4])
    assert tolerance(equality_tolerance=1e-3) == 1e-3


@pytest.mark.parametrize(
    ("total", "upper", "options"),
    [
        ({"type": "eq", "fun": lambda x: x.sum() - 50e-6}, 100e-6, {"record_evaluations": True}),
        (NonlinearConstraint(np.sum, 50e-6, 50e-6), 1e-2, {"evaluated": ([[0, 0]], [0])}),
        (LinearConstraint([[1, 1]], 50e-6, 50e-6), 100e-6, {"jit": True}),
    ],
    ids=["dict", "wide", "compiled"],
)
def test_minimize_sizes_an_equality_by_its_first_generation(total, upper, options, tmp_path):
    def cost(x):
        return (x[0] * 1e6) ** 2 + 4 * (x[1] * 1e6) ** 2

    options = options | {"constraints": total, "checkpoint": tmp_path / "run", "target": 1900}
    for budget in 1000, 1200:
        result = minimize(cost, [(0, upper)] * 2, method=AdaptivePSS(budget, 10), **options)
        assert result.status == Status.FINISHED
        np.testing.assert_allclose(result.x, [40e-6, 10e-6], rtol=2e-3)
    if record := result.evaluations:
        assert np.all(abs(record.constraints[record.violation == 0]) < 1e-7)


def test_ask_and_tell_size_an_equality_by_the_first_batch():
    problem, method = Problem(None, [0], [1e-6], equalities=lambda x: float(x[0])), PSS(20, 1)
    state = method.init(KEY, problem)
    x = method.ask(state)
    state = method.tell(state, x, x[:, 0], equalities=x - 5e-7)
    assert state.violation > 0 and state.x == x[np.argmin(abs(x - 5e-7))]


def test_a_told_point_outside_the_bounds_or_off_its_grid_is_never_the_answer():
    start = 1.75e9
    problem = Problem(None, [start, -1, 0], [start + 10, 1, 0.3], step=[0, 0.1, 0])
    rounded = [start + 5, np.float32(0.3), np.float32(0.3)]  # which float32 has put above 0.3
    points = [rounded, [start + 150, 0, 0], [start, 0.25, 0], [start, 0, np.nan], [start, 1.1, 0]]
    method = PSS(5, 5)
    state = method.tell(method.init(KEY, problem), np.array(points), np.array([1.0, 0, 0, 0, 0]))
    np.testing.assert_allclose(state.x, [start + 5, 0.3, 0.3], rtol=1e-15)
    assert state.fun == 1 and state.x[2] <= 0.3


def test_a_traced_setting_out_of_its_range_is_no_success():
    def status(alpha, index, patience, tolerance):
        problem = Problem(sphere, [-1], [1], equalities=jnp.sum, equality_tolerance=tolerance)
        return pss_run(KEY, problem, LevyPSS(5, 3, alpha, index=index), patience=patience).status

    sound = np.array([0.9, 1.5, 9, 9])
    rows = [sound] + [
        np.where(np.arange(4) == place, wrong, sound)
        for place, wrong in [(0, -0.5), (0, 1.5), (0, np.nan), (1, 3), (2, 0), (3, -1)]
    ]
    assert jax.vmap(status)(*np.transpose(rows)).tolist() == [0] + [Status.BAD_SETTING] * 6
