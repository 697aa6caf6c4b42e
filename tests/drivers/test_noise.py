"""Under every method and entry point, a noisy answer's value is a mean of fresh draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY
from pss_jax import PSS, AdaptivePSS, Islands, Problem, Record, Status, minimize, pss_step, sweep

BOX = [(-5, 5)] * 2


def mean(x):
    return ((x - 1) ** 2).sum(axis=-1)


def noisy(sigma=1.0, sign=1, **options):
    def objective(x, key):
        return sign * (mean(x) + sigma * jax.random.normal(key))

    return Problem(objective, [-5] * 2, [5] * 2, stochastic=True, maximize=sign < 0, **options)


def coverage(result, sign=1):
    return np.mean(abs(result.fun - sign * mean(result.x)) < 1.96 * result.standard_error)


@pytest.mark.parametrize(
    ("method", "sign", "options"),
    [
        (PSS(10, 40), 1, {}),
        (Islands([PSS(5, 40), PSS(5, 40, 0.7)]), -1, {"common_keys": True, "step": [0.5, 0]}),
        (AdaptivePSS(600), 1, {}),
    ],
    ids=["PSS", "hybrid", "default"],
)
def test_intervals_cover_for_each_run_and_for_the_best_of_many(method, sign, options):
    runs = sweep(KEY, noisy(1, sign, **options), method, over=np.zeros(300), runs=12)
    best = runs.best()
    assert 0.93 < coverage(runs, sign) < 0.98 and 0.92 < coverage(best, sign) < 0.99
    assert np.mean(mean(best.x)) < 0.8 * np.mean(mean(runs.x))
    np.testing.assert_array_equal(runs.history[..., -1], runs.fun)


def test_the_search_is_the_same_as_in_a_loop_and_the_extra_calls_are_counted():
    calls = []

    def objective(x, key):
        jax.debug.callback(calls.append, jax.random.key_data(key))
        return mean(x) + jax.random.normal(key)

    problem, method = Problem(objective, [-5] * 2, [5] * 2, stochastic=True), PSS(7, 4)
    result = sweep(KEY, problem, method, record=Record(populations=True)).best()
    jax.effects_barrier()
    assert result.nfev == len({key.tobytes() for key in calls}) == 35 + 63
    state, step = method.init(jax.random.fold_in(KEY, 0), problem), jax.jit(pss_step)
    for population in result.populations:
        np.testing.assert_allclose(method.ask(state), population, atol=1e-14)
        state = step(state, problem, method)
    np.testing.assert_allclose(result.x, state.x, atol=1e-14)


def test_a_lucky_draw_does_not_reach_a_target():
    def run(target):
        return sweep(KEY, noisy(0.3), PSS(20, 60), runs=100, target=target)

    below, above = run(-0.1), run(1.0)
    assert np.all(below.status == Status.FINISHED) and np.all(below.nfev > 20 * 61 + 60)
    reached = above.status == Status.TARGET_REACHED
    assert np.mean(reached & (above.nit < 30)) > 0.9 and np.all(mean(above.x[reached]) < 1)


def counted(rng, calls, sigma=1.0, offset=0.0):
    return lambda x: calls.append(x) or offset + mean(x) + sigma * rng.normal()


@pytest.mark.parametrize("options", [{}, {"max_evals": 300}, {"max_evals": 300, "target": -0.5}])
def test_minimize_takes_the_draws_out_of_max_evals(options):
    rng, errors = np.random.default_rng(0), []
    for seed in range(10):
        calls = []
        settings = {"method": PSS(10, 29), "seed": seed, "record_evaluations": True, **options}
        result = minimize(counted(rng, calls), BOX, noisy=True, **settings)
        assert result.nfev == len(calls) == (300 if options else 360)
        np.testing.assert_array_equal(result.evaluations.x, calls)
        assert result.status == Status.FINISHED
        errors.append((result.fun - mean(result.x)) / result.standard_error)
    assert abs(np.mean(errors)) < 1


@pytest.mark.parametrize(("sigma", "offset"), [(1, 0), (1, 1e9), (1e-3, 0)])
def test_noise_that_was_not_declared_is_treated_as_if_it_were(sigma, offset):
    rng, errors, excess = np.random.default_rng(0), [], []
    for seed in range(6):
        calls = []
        objective = counted(rng, calls, sigma, offset)
        result = minimize(objective, BOX, max_evals=800, seed=seed, target=offset - sigma)
        assert "noisy" in result.message and result.nfev == len(calls) == 800
        excess.append(mean(result.x))
        errors.append((result.fun - offset - mean(result.x)) / result.standard_error)
    assert abs(np.mean(errors)) < 1.3 and np.median(excess) < sigma / 2


def test_a_run_that_has_noticed_noise_resumes_with_it(tmp_path):
    objective = counted(np.random.default_rng(0), [])
    for budget in 800, 1000:
        result = minimize(objective, BOX, method=AdaptivePSS(budget, 10), checkpoint=tmp_path / "a")
        assert result.nfev == budget
        assert abs(result.fun - mean(result.x)) < 4 * result.standard_error < 1.5


def test_a_finished_or_stopped_run_has_its_estimate(tmp_path):
    objective = counted(np.random.default_rng(0), [])
    options = {"method": PSS(10, 9), "noisy": True, "checkpoint": tmp_path / "a"}
    first, again = (minimize(objective, BOX, **options) for _ in range(2))
    assert (first.fun, first.standard_error, 160) == (again.fun, again.standard_error, again.nfev)
    stopped = minimize(objective, BOX, method=PSS(10, 9), noisy=True, callback=lambda x: True)
    assert stopped.nfev == 70 and stopped.standard_error < 0.3


def test_any_method_that_repeats_a_point_notices_noise():
    objective = counted(np.random.default_rng(0), [])
    result = minimize(objective, BOX, integer=True, method=PSS(10, 50), max_evals=500)
    assert abs(result.fun - mean(result.x)) < 3 * result.standard_error and result.nfev == 500


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sum_in_another_order_is_not_noise(dtype):
    rng = np.random.default_rng(0)
    data = rng.normal(1, 1, (1000, 2))
    least = data.var(axis=0).sum()

    def shuffled(x):
        return np.mean(rng.permutation(((x - data) ** 2).sum(1)).astype(dtype)) - dtype(least)

    result = minimize(shuffled, BOX, max_evals=800)
    assert result.standard_error is None and result.fun < 1e-5


def test_a_result_counts_the_evaluations_that_gave_nan():
    def objective(x):
        return jnp.where(x[0] < -1, jnp.nan, mean(x))

    problem = Problem(objective, [-5] * 2, [5] * 2, constraints=lambda x: jnp.sqrt(x[1] + 2) - 9)
    method, everything = PSS(10, 9, 0.5), Record(populations=True)
    runs = sweep(KEY, problem, method, runs=8, record=everything, patience=2)
    failed = (runs.populations[..., 0] < -1) | (runs.populations[..., 1] < -2)
    np.testing.assert_array_equal(runs.nnan, failed.sum(axis=(1, 2)))
    assert "nnan" in repr(runs)

    called = minimize(problem, method=method, record_evaluations=True)
    x = called.evaluations.x
    assert called.nnan == np.sum((x[:, 0] < -1) | (x[:, 1] < -2)) > 0 == called.nfail
    assert f"{called.nnan} gave NaN" in called.message
    assert minimize(problem, method=method, jit=True).nnan == called.nnan
