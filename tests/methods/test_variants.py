"""The pieces that the paper's Sections 5 and 6 propose."""

import jax
import numpy as np
import pytest
from scipy import stats

import pss_functions
from helpers import EVERYTHING, KEY, sphere
from pss_experiments.baselines import PSO
from pss_jax import (
    PSS,
    AdaptivePSS,
    Islands,
    LevyPSS,
    LocalBestPSS,
    Problem,
    Sequential,
    SpiralPSS,
    StagedPSS,
    pss_run,
    sweep,
)
from pss_jax._methods.levy import mantegna

PROBLEM = Problem(sphere, -np.ones(4), np.ones(4), args=(0.25,))


def recorded(method):
    return jax.device_get(pss_run(KEY, PROBLEM, method, record=EVERYTHING))


def best_before(run, generation, columns=slice(None)):
    points, values = run.populations[:generation, columns], run.values[:generation, columns]
    return points.reshape(-1, 4)[values.argmin()]


@pytest.mark.parametrize("kind", [LocalBestPSS, LevyPSS, SpiralPSS])
def test_each_refines_better_than_pss(kind):
    problem = pss_functions.get("sphere", 30, shifted=True)
    paper, variant = (sweep(KEY, problem, method, runs=15).fun for method in (PSS(), kind()))
    assert np.median(variant) < np.median(paper) / 10


def test_the_local_best_region_follows_the_elite():
    run = recorded(LocalBestPSS(20, 40, elite=5))
    points, values = run.populations[:30].reshape(-1, 4), run.values[:30].ravel()
    best, *others = points[np.argsort(values)[:5]]
    distance = abs(others - best).mean(axis=0)
    eta = np.minimum(distance + distance.mean() / 2, 0.05 * (1 - 30 / 40))
    np.testing.assert_allclose([corner[30] for corner in run.regions], [best - eta, best + eta])


@pytest.mark.parametrize("index", [1.0, 1.5])
def test_levy_steps_have_the_tail_of_a_stable_law(index):
    steps = mantegna(*np.random.default_rng(0).normal(size=(2, 10**6)), index)
    assert np.mean(abs(steps) > 20) == pytest.approx(
        2 * stats.levy_stable.sf(20, index, 0), rel=0.1
    )


def test_a_spiral_shrinks_each_draw_along_its_own_line():
    def second_generation(method):
        state = method.init(KEY, PROBLEM)
        x = method.ask(state)
        state = method.tell(state, x, jax.vmap(PROBLEM)(x))
        return np.asarray(method.ask(state) - state.x[None])

    factors = second_generation(SpiralPSS(2000, alpha=0.99)) / second_generation(
        PSS(2000, alpha=0.99)
    )
    factors = factors[(factors != 1).all(axis=1)]
    np.testing.assert_allclose(factors, np.tile(factors[:, :1], 4), atol=1e-6)
    turn = np.linspace(-5, 0, 10**4)
    assert stats.ks_2samp(factors[:, 0], np.exp(turn) * np.cos(2 * np.pi * turn)).pvalue > 1e-3


def test_one_stage_is_pss():
    staged, plain = recorded(StagedPSS([(10, 31)])), recorded(PSS(10, 30))
    np.testing.assert_allclose(staged.populations, plain.populations, rtol=1e-12)


def test_stages_move_the_region_only_between_generations_and_waste_nothing():
    run = recorded(StagedPSS([(30, 4), (10, 20)]))
    moves = set(np.flatnonzero(np.diff(run.regions[0], axis=0).any(axis=1)) + 1)
    assert {3} <= moves & set(range(13)) <= {3, 6, 9, 12}
    assert any(move % 3 for move in moves)
    assert run.nfev == 30 * 4 + 10 * 20
    assert len(np.unique(run.values[:-1])) == 310  # in the last generation Eq. 6 gives η = 0


def test_a_sequential_hybrid_hands_its_best_on():
    run = recorded(Sequential([PSS(10, 19), PSO(10, 59)]))
    np.testing.assert_array_equal(run.populations[20, 0], best_before(run, 20))
    assert run.nfev == 800
    assert run.fun < run.history[19] / 100


def test_adaptive_pss_fits_its_batch_to_a_hybrid():
    assert Sequential([AdaptivePSS(3000), PSS(25, 39)]).with_budget(2000).evaluations == 2000
    assert Islands([AdaptivePSS(), PSS(20, 999)]).with_budget(2000).evaluations == 2000


def test_islands_exchange_their_best_only_at_the_interval():
    run = recorded(Islands([PSS(10, 20, alpha=0.9), PSS(10, 20, alpha=0)], interval=10))
    ahead = slice(0, 10)
    copies = [
        g for g in range(1, 21) if (run.populations[g, 10] == best_before(run, g, ahead)).all()
    ]
    assert copies == [10, 20]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sequential([PSS(10), PSS(20)]), r"same population, got \[10, 20\]"),
        (lambda: Islands([PSS(10, 5), PSS(10, 6)]), "same iterations"),
        (lambda: Islands([]), "a list of methods"),
        (lambda: StagedPSS([30, 10]), "pairs"),
        (lambda: LevyPSS(index=3), r"index must lie in \[0.3, 1.99\]"),
        (lambda: LocalBestPSS(elite=1), "elite must be at least 2"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
