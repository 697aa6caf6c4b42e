"""PSS is the paper's method: step by step, and in distribution."""

import jax
import numpy as np
import pytest
from scipy import stats

import pss_functions
from helpers import EVERYTHING, KEY
from pss_jax import PSS, Problem, Record, pss_run, sweep
from pss_jax._methods.pss import bandwidth, choose
from pss_jax.extend import Draws, pytree

pytestmark = pytest.mark.optimised

LOWER, UPPER = np.array([-5.0, 0.0, 100.0]), np.array([5.0, 1.0, 300.0])
CENTRE = np.array([-4.99, 0.3, 299.0])  # near two walls, where the region must be clipped


@pytree
class RecomputingPSS(PSS):
    """The common misreading, in which η is recomputed every generation."""

    def update(self, state, batch, draws):
        return bandwidth(self.alpha, state.generation + 1, self.iterations, state.space.dtype)


def bowl(x):
    return (((x - CENTRE) / (UPPER - LOWER)) ** 2).sum()


def transcription(random_numbers, alpha, gamma):
    """Eqs. 2-8, one coordinate at a time."""
    populations, best, best_value, improved = [], None, np.inf, False
    for i, (far, u) in enumerate(random_numbers):
        if improved:
            eta = (1 - alpha) * (1 - i / gamma) * (UPPER - LOWER) / 2
        x = np.empty(u.shape)
        for k, j in np.ndindex(u.shape):
            low, high = LOWER[j], UPPER[j]
            if i > 0 and not far[k, j]:
                low, high = max(best[j] - eta[j], low), min(best[j] + eta[j], high)
            x[k, j] = low + u[k, j] * (high - low)
        leader = min(x, key=bowl)
        if improved := bowl(leader) < best_value:
            best, best_value = leader, bowl(leader)
        populations.append(x)
    return np.array(populations), best


def follows_the_transcription(method):
    problem = Problem(bowl, LOWER, UPPER)
    state = method.init(KEY, problem)

    def numbers(i):
        draws = Draws(state.key, i, float)
        return choose(method.sampler, draws, method.alpha, method.population, state.space)

    drawn = jax.device_get(jax.jit(jax.vmap(numbers))(np.arange(method.iterations + 1)))
    populations, best = transcription(zip(*drawn, strict=True), method.alpha, method.iterations)
    result = pss_run(KEY, problem, method, record=EVERYTHING)
    same = {"rtol": 1e-12, "atol": 1e-12}
    return np.allclose(result.populations, populations, **same) and np.allclose(
        result.x, best, **same
    )


@pytest.mark.parametrize("sampler", ["mc", "lhs", "sobol", jax.random.uniform])
def test_every_candidate_matches_the_transcription(sampler):
    assert follows_the_transcription(PSS(8, 60, 0.8, sampler))


def test_the_transcription_notices_a_recomputed_eta():
    assert not follows_the_transcription(RecomputingPSS(8, 60, 0.8))


def quartile_p_value(kind, name, dim, iterations, alpha, runs, quartiles):
    """Test that our runs fall between the authors' quartiles as evenly as theirs did."""
    problem, method = pss_functions.get(name, dim), kind(30, iterations, alpha)
    values = sweep(KEY, problem, method, runs=runs, record=Record(history=False)).fun
    ours = np.bincount(np.searchsorted(quartiles, values), minlength=4)
    return stats.chi2_contingency([ours, [runs / 4] * 4]).pvalue


LEVEL = 1e-3
# From the authors' C++: problem, n, γ, α, runs, and the quartiles of the final value.
AUTHORS = [
    ("schwefel", 2, 20, 0.95, 2000, (0.00782, 0.0308, 0.263)),
    ("schwefel", 2, 20, 0.70, 2000, (0.380, 1.19, 3.65)),
    ("schwefel", 30, 500, 0.95, 300, (2.70, 3.85, 9.23)),
    ("sphere", 30, 500, 0.95, 300, (0.730, 0.941, 1.27)),
    ("rastrigin", 30, 500, 0.95, 300, (17.3, 20.1, 23.1)),
]


@pytest.mark.parametrize("case", AUTHORS, ids=str)
def test_final_values_match_the_authors_program(case):
    assert quartile_p_value(PSS, *case) > LEVEL


def test_the_quartiles_notice_a_recomputed_eta():
    assert quartile_p_value(RecomputingPSS, *AUTHORS[3]) < LEVEL


def test_one_draw_makes_a_fair_choice_and_a_uniform_position(precision):
    state = PSS().init(KEY, Problem(None, np.zeros(100), np.ones(100)))
    far, u = jax.device_get(choose("mc", Draws(state.key, 1, precision), 0.95, 5000, state.space))
    assert stats.binomtest(int(far.sum()), far.size, 0.05).pvalue > 1e-3
    assert stats.kstest(u[far], "uniform").pvalue > 1e-3
    assert stats.kstest(u[~far], "uniform").pvalue > 1e-3
    # 25,000 far draws from 2**23 or more values seldom coincide.
    assert len(np.unique(u[far])) > 0.995 * far.sum()
