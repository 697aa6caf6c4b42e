"""A noisy answer stays honest whatever the budget, the noise and the constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, Status, minimize, sweep


def mean(x):
    return ((x - 1) ** 2).sum(axis=-1)


def test_slight_noise_does_not_slow_a_search_of_many_variables():
    """From 400 at the centre. Averaging from the start, as if for ripples, would end above 20."""
    problem = Problem(
        lambda x, key: mean(x) + 0.1 * jax.random.normal(key),
        [-3] * 400,
        [3] * 400,
        stochastic=True,
    )
    assert np.median(mean(sweep(KEY, problem, AdaptivePSS(10_000, 100), runs=3).x)) < 17


def test_going_on_for_a_few_generations_keeps_the_estimate_true(tmp_path):
    rng = np.random.default_rng(0)
    for budget in 1000, 1010, 1030, 1060:
        options = {"method": AdaptivePSS(budget, 10), "noisy": True, "checkpoint": tmp_path / "run"}
        result = minimize(lambda x: mean(x) + 0.1 * rng.normal(), [(-5, 5)] * 2, **options)
        assert mean(result.x) < 0.1 and abs(result.fun - mean(result.x)) < 0.15


@pytest.mark.slow
def test_going_on_with_other_stages_keeps_a_good_answer(tmp_path):
    """The larger budget outgrows the surrogate, and evolution has no time to catch up with it."""

    def excess(seed, budget):
        rng = np.random.default_rng([seed, budget])
        options = {"method": AdaptivePSS(budget, 6), "seed": seed, "noisy": True}
        options["checkpoint"] = tmp_path / str(seed)
        return mean(minimize(lambda x: mean(x) + 2 * rng.normal(), [(-5, 5)] * 2, **options).x)

    before, after = np.array([[excess(seed, 240), excess(seed, 312)] for seed in range(30)]).T
    assert np.mean(after > before) <= 0.1


def test_an_answer_says_how_often_it_fails():
    def risky(x, key):
        return jnp.where((x[0] > 0) & (jax.random.uniform(key) < 0.9), jnp.inf, mean(x))

    problem = Problem(risky, [-5] * 2, [5] * 2, stochastic=True)
    runs = sweep(KEY, problem, AdaptivePSS(1500), runs=50)
    unsafe = np.asarray(runs.x[:, 0] > 0)
    assert np.all(runs.failure_rate[unsafe] > 0.5) and np.mean(unsafe) < 0.5


NOISES = {
    "normal": jax.random.normal,
    "exponential": lambda key: jax.random.exponential(key) - 1,
    "log-normal": lambda key: jax.random.lognormal(key, 0.8) - np.exp(0.32),
    "counts": lambda key: jnp.floor(jax.random.exponential(key)) - 1 / (np.e - 1),
    "pass or fail": lambda key: (jax.random.uniform(key) < 0.3).astype(float) - 0.3,
}


@pytest.mark.parametrize("budget", [150, 600])
@pytest.mark.slow_but_for("150")
def test_intervals_cover_with_skewed_and_discrete_noise(budget):
    def problem(kind):
        def noisy(x, key):
            return mean(x) + jax.lax.switch(kind, list(NOISES.values()), key)

        return Problem(noisy, [-5], [5], stochastic=True)

    runs = sweep(KEY, problem, AdaptivePSS(budget), over=np.arange(len(NOISES)), runs=2000)
    covered = np.mean(abs(runs.fun - mean(runs.x)) <= 1.96 * runs.standard_error, axis=1)
    assert np.all((covered > 0.93) & (covered < 0.97)), covered


def test_equal_draws_are_no_evidence_that_a_target_is_reached():
    def fails(x, key):
        return (jax.random.uniform(key) < 0.15 + x[0] ** 2).astype(float)

    problem = Problem(fails, [-1], [1], stochastic=True)
    runs = sweep(KEY, problem, AdaptivePSS(2000, 6), runs=300, target=0.05)
    assert np.all(runs.standard_error > 0) and not np.any(runs.status == Status.TARGET_REACHED)


@pytest.mark.slow_but_for("float32")
def test_a_curved_equality_does_not_spoil_the_answer(precision):
    rules = {"constraints": lambda x: 2 - x[2], "equalities": lambda x: x[0] - x[1] ** 2}
    problem = Problem(
        lambda x, key: mean(x) + jax.random.normal(key), [-5] * 3, [5] * 3, stochastic=True, **rules
    )
    runs = sweep(KEY, problem, AdaptivePSS(5000), runs=40)
    assert np.all(runs.success) and np.quantile(mean(runs.x) - 1, 0.9) < 0.3


@pytest.mark.slow_but_for("float32")
def test_a_short_budget_sees_through_heavy_noise(precision):
    """Under either noise, the luckiest of 400 values lies about 1 or more above the optimum."""

    def problem(row):
        offset, unit, added, multiplied = row

        def noisy(x, key):
            a, b = jax.random.normal(key, (2,))
            return offset + unit * (mean(x) * jnp.exp(multiplied * a) + added * b)

        return Problem(noisy, [-5] * 3, [5] * 3, step=[1, 0, 0], stochastic=True)

    rows = np.array([[0, 1, 3, 0], [1e4, 1e3, 3, 0], [0, 1e-9, 3, 0], [0, 1, 1, 1]])
    runs = sweep(KEY, problem, AdaptivePSS(400), over=rows, runs=40)
    assert np.all(np.median(mean(runs.x), axis=1) < 0.6)
