"""Values that are rounded or noisy, wide batches, and many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from helpers import EVERYTHING, KEY, rounded
from pss_jax import PSS, AdaptivePSS, Islands, Problem, Status, minimize, pss_run, sweep

RNG = np.random.default_rng(0)
MIXING, CENTRE = RNG.normal(size=(4, 4)) + 2 * np.eye(4), RNG.uniform(-3, 3, 4)
PEAKS = np.exp(-((np.arange(40)[:, None] - np.linspace(2, 38, 14)) ** 2) / 12)
COUNTS = PEAKS @ RNG.uniform(-20, 90, 14).clip(0) + RNG.normal(size=40)


@pytest.mark.parametrize("bits", [53.0, 24.0, 14.0], ids=["exact", "float32", "four digits"])
def test_a_constrained_fit_is_solved_whatever_the_precision_of_its_values(bits):
    def misfit(heights):
        return ((PEAKS @ heights - COUNTS) ** 2).sum()

    total = optimize.LinearConstraint(np.ones(14), ub=400)
    truth = optimize.minimize(misfit, np.ones(14), bounds=[(0, 500)] * 14, constraints=total)
    problem = Problem(
        lambda x, bits: rounded(misfit(x), bits),
        np.zeros(14),
        np.full(14, 500),
        args=(bits,),
        constraints=lambda x, bits: rounded(x.sum(), bits + 4) - 400,
    )
    runs = sweep(KEY, problem, AdaptivePSS(3000), runs=10)
    np.testing.assert_allclose(runs.fun, truth.fun, rtol=0.01)


def test_a_float32_model_is_solved_through_minimize():
    def rosenbrock(x):
        return optimize.rosen(np.asarray(x, np.float32))

    values = [minimize(rosenbrock, [(-5, 5)] * 10, max_evals=3000, seed=s).fun for s in range(5)]
    assert np.median(values) < 1e-4


def bowl(x):
    return ((MIXING @ (x - CENTRE)) ** 2).sum()


def noisy_bowl(x, sign, key):
    return sign * (bowl(x) + jax.random.normal(key))


def noisy_problem(maximize=False, **options):
    options |= {"args": (-1.0 if maximize else 1.0,), "maximize": maximize}
    return Problem(noisy_bowl, [-5] * 4, [5] * 4, stochastic=True, **options)


@pytest.mark.parametrize(
    ("budget", "options", "error"),
    [(600, {"maximize": True}, 1), (6000, {}, 0.1), (6000, {"common_keys": True}, 0.01)],
    ids=["surrogate", "own keys", "common keys"],
)
@pytest.mark.slow_but_for("own keys")
def test_a_noisy_answer_is_good_and_its_value_is_unbiased(budget, options, error):
    runs = jax.device_get(sweep(KEY, noisy_problem(**options), AdaptivePSS(budget), runs=100))
    truths = np.array([bowl(x) for x in runs.x])
    assert np.median(truths) < error  # of a noise of 1
    assert np.all(runs.nfev == budget)
    scores = ((-runs.fun if runs.maximize else runs.fun) - truths) / runs.standard_error
    assert abs(scores.mean()) < 3 * stats.sem(scores)
    assert 0.75 < scores.std() < 1.5


def test_one_lucky_draw_neither_reaches_the_target_nor_converges():
    def solved(target):
        return sweep(KEY, noisy_problem(), AdaptivePSS(6000), runs=30, target=target, tol=1e-3)

    assert np.all(solved(-0.2).status == Status.FINISHED)
    runs = solved(2.0)
    assert np.all(runs.status == Status.TARGET_REACHED)
    assert max(map(bowl, runs.x)) < 2


def test_a_hybrid_searches_a_noisy_problem_and_estimates_its_answer():
    result = pss_run(KEY, noisy_problem(), Islands([PSS(5, 49), AdaptivePSS(500, 10)]))
    assert abs(result.fun - bowl(result.x)) < 4 * result.standard_error
    assert bowl(result.x) < 3


def test_common_keys_give_a_generation_one_key_and_pss_stays_as_it_is():
    def values(**options):
        noise = Problem(lambda x, key: jax.random.normal(key), 0, 1, stochastic=True, **options)
        result = pss_run(KEY, noise, PSS(5, 9), record=EVERYTHING)
        assert result.history[-2] == result.values[:-1].min()
        seen = minimize(noise, method=PSS(5, 9), record_evaluations=True).evaluations.fun
        assert len(np.unique(seen[50:])) == 60  # the fresh draws
        return np.stack([result.values, seen[:50].reshape(10, 5)])

    assert len(np.unique(values())) == 100
    common = values(common_keys=True)
    assert np.all(common == common[..., :1])
    assert len(np.unique(common)) == 20
    with pytest.raises(ValueError, match="set stochastic=True"):
        Problem(None, 0, 1, common_keys=True)


@pytest.mark.parametrize("budget", [600, 3000])
@pytest.mark.slow_but_for("600")
def test_minimize_averages_declared_noise_and_points_out_undeclared_noise(budget):
    rng, calls = np.random.default_rng(0), []

    def simulator(x):
        calls.append(x)
        return bowl(x) + 0.1 * rng.normal()

    told = minimize(simulator, [(-5, 5)] * 4, max_evals=budget, noisy=True)
    assert len(calls) == told.nfev == budget
    assert abs(told.fun - bowl(told.x)) < 4 * told.standard_error < 0.3
    untold = minimize(simulator, [(-5, 5)] * 4, max_evals=budget)
    assert max(bowl(told.x), bowl(untold.x)) < 0.3
    assert "noisy=True" in untold.message
    exact = minimize(bowl, [(-5, 5)] * 4, max_evals=budget)
    assert "noisy" not in told.message + exact.message
    assert exact.standard_error is None


@pytest.mark.slow
def test_a_wider_batch_does_better_in_the_same_generations():
    turn = stats.ortho_group.rvs(10, random_state=0)

    def rastrigin(x):
        y = turn @ (x - 1.3)
        return jnp.sum(y**2 + 20 * jnp.sin(np.pi * y) ** 2)

    problem = Problem(rastrigin, [-5] * 10, [5] * 10)
    narrow, wide = (
        np.median(sweep(KEY, problem, AdaptivePSS(100 * batch, batch), runs=5).fun)
        for batch in (30, 600)
    )
    assert wide < narrow / 2


def test_a_constrained_problem_of_many_variables_is_solved_without_a_matrix():
    weights = np.geomspace(1, 30, 300)
    problem = Problem(
        lambda x: weights @ x**2, np.full(300, -1), np.ones(300), equalities=lambda x: x.sum() - 30
    )
    state = jax.eval_shape(AdaptivePSS().init, KEY, problem)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 30 * 300
    result = pss_run(KEY, problem, AdaptivePSS())
    assert result.success
    assert result.fun == pytest.approx(30**2 / np.sum(1 / weights), rel=1e-3)
