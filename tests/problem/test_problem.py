"""Bounds, variables, constraints, starts and stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from helpers import EVERYTHING, KEY, sphere
from pss_jax import PSS, Problem, Record, Status, pss_run, sweep

SHORT = PSS(10, 40)
SQUARE = Problem(sphere, [-1, -1], [1, 1])


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([0, 0], [1, -np.inf], {}, r"x\[1\]: bounds must be numbers"),
        ([None], [1], {"log": True}, r"x\[0\]: a log-scaled"),
        ([np.nan], [1], {}, r"x\[0\]: bounds must be numbers"),
        ({"a": [0, 2]}, {"a": [1, 1]}, {}, r"x\['a'\]\[1\]: lower must not exceed upper"),
        ([0, 0], [1, 1, 1], {}, r"shape \(2,\) but upper has \(3,\)"),
        ({"a": 0}, {"b": 1}, {}, "upper must have the structure of lower"),
        ([], [], {}, "no variable"),
        ([-1e308], [1e308], {}, "overflows"),
        ([0.2], [0.8], {"integer": True}, "needs a whole number between its bounds"),
        ([0.2], [0.8], {"step": 1}, "step must fit"),
        ([0], [1], {"step": -1}, "step must be 0 or positive"),
        ([0], [1], {"log": True}, "needs a positive lower bound"),
        (np.float32([0]), np.float32([1e9]), {"integer": True}, "cannot tell"),
    ],
)
def test_bad_bounds_name_the_variable_and_the_rule(lower, upper, options, message):
    with pytest.raises(ValueError, match=message):
        Problem(sphere, lower, upper, **options)


def test_bad_traced_bounds_fail_their_own_run_only():
    uppers = np.array([1, -1, np.inf, np.nan])
    result = jax.vmap(lambda upper: pss_run(KEY, Problem(sphere, 0, upper), SHORT))(uppers)
    assert result.success.tolist() == [True, False, False, False]
    assert np.all(result.status[1:] == Status.BAD_BOUNDS.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PSS(iterations=-1), "iterations must be at least 0"),
        (lambda: PSS(population=2.5), "population must be a whole number"),
        (lambda: PSS(alpha=1.5), r"alpha must lie in \[0, 1\]"),
        (lambda: PSS(sampler="sobel"), "did you mean 'sobol'"),
        (lambda: PSS(iterations=10**9), "limited to"),
        (lambda: pss_run(0, SQUARE), "key must be a JAX key"),
        (lambda: pss_run(jax.random.split(KEY, 3), SQUARE), "use sweep or jax.vmap"),
        (lambda: pss_run(KEY, sphere), "expected Problem"),
        (lambda: pss_run(KEY, SQUARE, PSS), "an instance"),
        (lambda: pss_run(KEY, Problem(abs, [0, 0], [1, 1])), r"a scalar, got shape \(2,\)"),
        (lambda: pss_run(KEY, Problem(lambda x: None, 0, 1)), "a scalar, got None"),
        (lambda: pss_run(KEY, Problem(abs, 0, 1, constraints=lambda x: x > 0)), "not booleans"),
        (lambda: pss_run(KEY, SQUARE, x0=[0, 1.5]), r"x0\[1\]: must lie within"),
        (lambda: pss_run(KEY, SQUARE, x0=[[0, 0], [np.nan, 0]]), r"x0\[1, 0\]"),
        (lambda: pss_run(KEY, SQUARE, x0=[0, 0, 0]), r"shape \(2,\).* got \(3,\)"),
        (lambda: sweep(KEY, SQUARE, runs=0), "runs must be at least 1"),
        (lambda: sweep(KEY, SQUARE, runs=10**11), r"need [\d,.]+ GB.*history=False"),
        (lambda: sweep(KEY, SQUARE, runs=10**8, record=EVERYTHING), "populations=True"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_tell_checks_its_counts():
    state = SHORT.init(KEY, SQUARE)
    with pytest.raises(ValueError, match=r"shape \(10,\), got \(9,\)"):
        SHORT.tell(state, np.zeros((10, 2)), np.zeros(9))


@pytest.mark.parametrize("iterations", [0, 1])
def test_the_shortest_horizons(iterations):
    result = pss_run(KEY, SQUARE, PSS(5, iterations), record=EVERYTHING)
    assert (result.nit, result.nfev) == (iterations, 5 * (iterations + 1))
    assert result.fun == result.values.min()


def test_precision_follows_jax_with_integer_bounds_and_values(precision):
    result = pss_run(KEY, Problem(lambda x: jnp.sum(x > 0.5), [0, 0], [1, 1]), SHORT)
    assert result.x.dtype == result.fun.dtype == precision
    assert result.fun == 0 and np.all(result.x % 1 > 0)


def test_float32_bounds_do_not_narrow_float64_values():
    problem = Problem(lambda x: 1 + 1e-10 * x.astype(float), np.float32(1), np.float32(2))
    result = pss_run(KEY, problem, SHORT)
    assert (result.x.dtype, result.fun.dtype) == (np.float32, np.float64)
    assert result.x < 1.01


@pytest.mark.parametrize(
    ("low", "high", "options", "values"),
    [
        (0, 1, {"integer": True}, [0, 1]),
        (-1.5, 2.5, {"integer": True}, [-1, 0, 1, 2]),
        (0.1, 0.3, {"step": 0.1}, [0.1, 0.2, 0.3]),
        (0, 1, {"step": 0.4}, [0, 0.4, 0.8]),
    ],
)
def test_end_values_are_as_likely_as_inner_ones(low, high, options, values, precision):
    problem = Problem(abs, low, high, **options)
    seen = np.asarray(pss_run(KEY, problem, PSS(4000, 0), record=EVERYTHING).populations, float)
    found, counts = np.unique(seen, return_counts=True)
    np.testing.assert_allclose(found, values, rtol=1e-6)
    assert low <= found[0] and found[-1] <= high
    assert stats.chisquare(counts).pvalue > 1e-3


def test_integer_neighbours_stay_in_reach_of_a_region_of_no_width():
    problem = Problem(lambda x: (3 * x - 2) ** 2, -100, 100, integer=True)
    assert np.all(sweep(KEY, problem, PSS(10, 150, alpha=1), runs=20).x == 1)


def test_log_scale_makes_decades_equally_likely():
    seen = pss_run(KEY, Problem(abs, 1e-8, 1, log=True), PSS(4000, 0), record=EVERYTHING)
    assert stats.kstest(np.log10(seen.populations[0]), "uniform", (-8, 8)).pvalue > 1e-3


def test_three_constraints_with_population_three_keep_their_axes():
    floors = np.array([0.1, 0.2, 0.3])
    problem = Problem(jnp.sum, np.zeros(3), np.ones(3), constraints=lambda x: floors - x)
    result = pss_run(KEY, problem, PSS(3, 1000))
    assert np.all(result.x >= floors)
    np.testing.assert_allclose(result.x, floors, atol=0.02)


def test_an_equality_is_met_within_its_tolerance():
    line = {"equalities": lambda x: x.sum() - 1, "equality_tolerance": 0.01}
    result = pss_run(KEY, Problem(sphere, [-1, -1], [1, 1], **line))
    assert result.violation == 0
    assert result.fun == pytest.approx(0.99**2 / 2, abs=1e-3)


def test_every_stochastic_evaluation_has_its_own_key():
    problem = Problem(lambda x, key: jax.random.uniform(key), 0, 1, stochastic=True)
    values = np.ravel(sweep(KEY, problem, SHORT, runs=5, record=EVERYTHING).values)
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values, "uniform").pvalue > 1e-3


def test_more_starts_than_a_population_are_all_evaluated():
    starts = np.linspace([1, -1], [0, 0], 13)
    result = pss_run(KEY, SQUARE, SHORT, x0=starts, record=EVERYTHING)
    np.testing.assert_array_equal(result.populations.reshape(-1, 2)[:13], starts)
    assert result.fun == 0


def test_stopping_saves_the_evaluations():
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return sphere(x)

    result = jax.device_get(pss_run(KEY, Problem(counted, [-1, -1], [1, 1]), PSS(5), target=1e-3))
    jax.effects_barrier()
    assert result.status == Status.TARGET_REACHED
    assert len(calls) == result.nfev < 500
    assert result.history[result.nit - 1] > 1e-3 >= result.fun == result.history[-1]


def test_each_run_of_a_sweep_stops_as_it_would_alone():
    full = np.asarray(sweep(KEY, SQUARE, SHORT, runs=6).history)
    stopped = sweep(KEY, SQUARE, SHORT, runs=6, patience=4)
    expected = np.argmax(full[:, 4:] == full[:, :-4], axis=1) + 4
    np.testing.assert_array_equal(stopped.nit, expected)
    np.testing.assert_allclose(stopped.fun, full[range(6), expected])
    assert np.all(stopped.status == Status.STALLED.value)
    assert len(set(expected)) > 1


def test_a_search_that_has_seen_only_infinity_does_not_stall():
    problem = Problem(lambda x: jnp.where(sphere(x) < 0.005, sphere(x), jnp.inf), [-1, -1], [1, 1])
    result = sweep(KEY, problem, PSS(10), runs=10, patience=3, record=Record())
    assert np.isinf(result.history[:, 4]).any()
    assert result.success.all() and not np.isnan(result.history).any()
