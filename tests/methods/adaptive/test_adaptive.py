"""AdaptivePSS: the whole method, on problems without constraints."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pss_functions
from helpers import EVERYTHING, KEY, row
from pss_jax import PSS, AdaptivePSS, Problem, minimize, pss_run, sweep

METHOD = AdaptivePSS(30_030)
ROTATION = stats.ortho_group.rvs(6, random_state=0)
ELLIPSE = ROTATION * np.geomspace(1, 1e3, 6)[:, None]


def ellipsoid(x, centre):
    return jnp.sum((jnp.asarray(ELLIPSE, x.dtype) @ (x - centre)) ** 2)


def final_values(problem, method=METHOD, runs=10):
    results = sweep(KEY, problem, method, runs=runs)
    return np.where(results.success, results.fun, np.inf)


def test_redraws_cover_each_variables_whole_range():
    problem = Problem(ellipsoid, [-1] * 6, [1] * 6, args=(0.3,))
    run = jax.device_get(pss_run(KEY, problem, METHOD, record=EVERYTHING))
    best, redrawn = run.populations[0, run.values[0].argmin()], []
    for generation in range(1, 1001):
        redraw = run.populations[generation, 0]
        (changed,) = np.flatnonzero(redraw != best)
        redrawn.append(redraw[changed])
        if run.history[generation] < run.history[generation - 1]:
            best = run.populations[generation, run.values[generation].argmin()]
    assert stats.kstest(redrawn, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    low, high = run.regions
    assert np.all((low >= -1) & (low <= high) & (high <= 1))
    assert np.any(np.all((low <= 0.3) & (high >= 0.3) & (high - low < 0.1), axis=1))


def test_it_knows_nothing_of_units():
    def moved(x, shift, scale):
        return ellipsoid((x - shift) / scale, 0.3)

    def history(shift, scale):
        problem = Problem(moved, shift - scale, shift + scale, args=(shift, scale))
        return pss_run(KEY, problem, METHOD).history[:5]

    scale = np.geomspace(1e-9, 1e9, 6)
    np.testing.assert_allclose(
        history(np.full(6, 7.0), np.ones(6)), history(7 * scale, scale), 1e-3
    )


@pytest.mark.slow
def test_an_optimum_near_a_corner_is_found_as_well_as_one_at_the_centre():
    def errors(share):
        centre = -5.12 * share * np.resize([1, -1], 6)
        return final_values(Problem(rastrigin, centre - 5.12, centre + 5.12), runs=20).round(6)

    def rastrigin(x):
        return pss_functions.get("rastrigin", 6)(ROTATION @ x)

    central = errors(0)
    for share in 0.5, 0.9, 1:
        assert np.median(errors(share)) <= np.median(central) + 1  # one local optimum further


@pytest.mark.slow
def test_the_sphere_is_solved_and_schwefel_goes_better_than_with_pss():
    assert final_values(pss_functions.get("sphere", 30, shifted=True)).max() < 1e-8
    schwefel = pss_functions.get("schwefel", 30)
    assert np.median(final_values(schwefel)) < np.median(final_values(schwefel, PSS(30, 1000)))


@pytest.mark.parametrize("name", ["cantilever_beam", "three_bar_truss"])
@pytest.mark.slow_but_for("truss")
def test_constrained_designs_are_solved(name):
    errors = final_values(pss_functions.get(name), runs=30) / pss_functions.optimum(name).value - 1
    assert np.mean(abs(errors) < 1e-6) >= 0.9


def test_a_start_in_a_narrow_basin_is_polished():
    def needle(x):
        return jnp.where(x @ x < 1e-3, x @ x, 1 + jnp.sum((x + 3) ** 2))

    runs = sweep(
        KEY, Problem(needle, [-5] * 4, [5] * 4), AdaptivePSS(10_000), runs=9, x0=[0.01] * 4
    )
    assert np.median(runs.fun) < 1e-8


def test_a_thousand_variables_need_no_matrix():
    problem = pss_functions.get("sphere", 1000, shifted=True)
    state = jax.eval_shape(METHOD.init, KEY, problem)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 30 * 1000
    assert pss_run(KEY, problem, METHOD).fun < pss_run(KEY, problem, PSS(30, 1000)).fun / 10


def test_the_batch_follows_the_budget_unless_it_is_set():
    assert [AdaptivePSS(n).evaluations for n in (1, 5, 100, 1000, 15_030)] == [
        1,
        5,
        100,
        1000,
        15_030,
    ]
    assert dataclasses.replace(METHOD, batch=64).with_budget(1000).evaluations == 15 * 64
    with pytest.raises(ValueError, match="batch must be at least 5"):
        AdaptivePSS(batch=2)


def test_another_budget_at_the_same_batch_compiles_nothing(caplog):
    def solve(budget):
        return minimize(np.linalg.norm, [(-1, 2)] * 2, method=AdaptivePSS(budget, 20))

    solve(600)
    with jax.log_compiles():
        assert solve(800).nfev == 800
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("budget", [1, 8])
def test_the_smallest_budgets_run(budget):
    result = pss_run(KEY, Problem(abs, -1, 1), AdaptivePSS(budget), record=EVERYTHING)
    assert result.fun == result.values.min() < 1


@pytest.mark.parametrize("optima", [None, 3])
@pytest.mark.slow_but_for("None")
def test_a_run_is_the_same_whichever_runs_are_beside_it(optima):
    """A stage is skipped only in the generations in which no run needs it."""
    problem, method = pss_functions.get("rastrigin", 4), AdaptivePSS(3000, optima=optima)
    runs, keys = (
        jax.jit(jax.vmap(lambda key: pss_run(key, problem, method))),
        jax.random.split(KEY, 4),
    )
    among_others, among_copies = runs(keys), runs(keys[np.zeros(4, int)])
    chex.assert_trees_all_equal(row(among_others, 0), row(among_copies, 0))
