"""A noisy answer stays honest when the budget grows, and when draws fail."""

import jax
import jax.numpy as jnp
import numpy as np

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, minimize, sweep


def mean(x):
    return ((x - 1) ** 2).sum(axis=-1)


def test_going_on_for_a_few_generations_keeps_the_estimate_true(tmp_path):
    rng = np.random.default_rng(0)
    for budget in 1000, 1010, 1030, 1060:
        options = {"method": AdaptivePSS(budget, 10), "noisy": True, "checkpoint": tmp_path / "run"}
        result = minimize(lambda x: mean(x) + 0.1 * rng.normal(), [(-5, 5)] * 2, **options)
        assert mean(result.x) < 0.1 and abs(result.fun - mean(result.x)) < 0.15


def test_an_answer_says_how_often_it_fails():
    def risky(x, key):
        return jnp.where((x[0] > 0) & (jax.random.uniform(key) < 0.9), jnp.inf, mean(x))

    problem = Problem(risky, [-5] * 2, [5] * 2, stochastic=True)
    runs = sweep(KEY, problem, AdaptivePSS(1500), runs=50)
    unsafe = np.asarray(runs.x[:, 0] > 0)
    assert np.all(runs.failure_rate[unsafe] > 0.5) and np.mean(unsafe) < 0.5
