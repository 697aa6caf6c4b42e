"""AdaptivePSS on the kinds of problem that users bring, against answers known independently."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import pss_functions
from helpers import KEY, minimax_fit, rounded
from pss_jax import PSS, AdaptivePSS, Problem, sweep

RNG = np.random.default_rng(0)
MIXING, CENTRE = RNG.normal(size=(4, 4)), RNG.uniform(-3, 3, 4)
COSTS = RNG.integers(1, 30, (5, 5)).astype(float)


def runs_of(problem, budget, runs=10, **options):
    return jax.device_get(sweep(KEY, problem, AdaptivePSS(budget), runs=runs, **options))


@pytest.mark.slow_but_for("float32")
def test_the_can_of_least_surface_is_found_every_time(precision):
    can = Problem(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        [1, 1],
        [10, 30],
        equalities=lambda x: np.pi * x[0] ** 2 * x[1] - 330,
    )
    runs = runs_of(can, 2000, runs=30)
    assert runs.success.all()
    np.testing.assert_allclose(runs.fun, 6 * np.pi * (165 / np.pi) ** (2 / 3), rtol=1e-5)


@pytest.mark.slow
def test_an_assignment_is_solved():
    problem = Problem(
        lambda x: jnp.sum(COSTS * x),
        np.zeros((5, 5)),
        np.ones((5, 5)),
        integer=True,
        equalities=lambda x: (x.sum(0) - 1, x.sum(1) - 1),
    )
    runs = runs_of(problem, 3000, runs=4)
    assert runs.success.all()
    assert set(runs.fun) == {COSTS[optimize.linear_sum_assignment(COSTS)].sum()}


@pytest.mark.slow
def test_a_vessels_plates_change_together_with_its_continuous_sizes():
    def cost(x):
        shell, head, radius, length = x
        plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return plates + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(x):
        shell, head, radius, length = x
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        return [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]

    box = [1 / 16, 1 / 16, 10, 10], [99 / 16, 99 / 16, 200, 200]
    problem = Problem(cost, *box, step=[1 / 16, 1 / 16, 0, 0], constraints=limits)
    runs = runs_of(problem, 10_000, runs=30)
    np.testing.assert_allclose(runs.fun, 6059.714335, rtol=1e-6)  # the proven least cost


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "alpha"), [("gear_train", 0.95), ("concrete_beam", 0.85)])
@pytest.mark.slow
def test_discrete_designs_go_better_than_with_pss(name, alpha):
    def median(method):
        runs = sweep(KEY, pss_functions.get(name), method, runs=10)
        return np.median(np.where(runs.success, runs.fun, np.inf))

    assert median(AdaptivePSS(30_030)) < median(PSS(30, 1000, alpha))


@pytest.mark.parametrize("bits", [53.0, 17.0], ids=["exact", "five digits"])
def test_a_minimax_fit_is_solved_despite_its_kinks(bits):
    basis, wanted, least = minimax_fit(7)
    problem = Problem(
        lambda c, bits: rounded(jnp.max(abs(basis @ c - wanted)), bits),
        [-2] * 7,
        [2] * 7,
        args=(bits,),
    )
    assert np.mean(runs_of(problem, 3500, runs=50).fun < 1.01 * least) >= 0.9


def test_the_continuous_part_of_a_mixed_problem_is_polished_on_a_short_budget():
    centre = np.array([3.3, -3, 0.7])
    problem = Problem(
        lambda x: jnp.sum((x - centre) ** 2), [1, -6, 0], [9, 0, 1], step=[1, 0, 0.25]
    )
    errors = runs_of(problem, 900, runs=200).fun - (0.3**2 + 0.05**2)
    assert np.mean(errors < 1e-7) > 0.95


def test_a_short_budget_solves_an_ellipsoid_and_finds_a_corner():
    def objective(x, curved):
        y = MIXING @ (x - CENTRE)
        return jnp.where(curved, y @ y, jnp.sum(x + 5))

    for curved in True, False:
        assert runs_of(Problem(objective, [-5] * 4, [5] * 4, args=(curved,)), 200).fun.max() < 1e-6


@pytest.mark.optimised
@pytest.mark.slow
def test_a_fit_is_found_far_inside_wide_bounds():
    times, truth = np.geomspace(1e-2, 1e5, 30), np.array([3, 2e-4, 0.05, 7])

    def decays(p):
        return jnp.log(p[0] * jnp.exp(-p[1] * times) + p[2] / (1 + p[3] * times) + 1e-30)

    problem = Problem(lambda p: jnp.sum((decays(p) - decays(truth)) ** 2), [0] * 4, [1e6] * 4)
    errors = abs(runs_of(problem, 30_000, runs=100).x / truth - 1).max(axis=1)
    assert np.mean(errors < 1e-3) >= 0.98


def landscape(x, kind, key):
    y = MIXING @ (x - CENTRE)
    noisy = y @ y + 0.01 * jax.random.normal(key)
    egg_crate = y @ y + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * y))
    return jnp.stack([y @ y, jnp.sum(abs(y)), noisy, egg_crate])[kind]


def on_landscape(kind, tol):
    problem = Problem(landscape, [-5] * 4, [5] * 4, args=(kind,), stochastic=True)
    return runs_of(problem, 30_000, tol=tol)


@pytest.mark.slow
def test_a_tenth_of_the_budget_gives_a_polished_answer_and_tol_ends_the_run():
    for kind, polished in (0, 1e-12), (1, 1e-3):
        runs = on_landscape(kind, tol=1e-8)
        exact = Problem(landscape, [-5] * 4, [5] * 4, args=(kind, KEY))
        assert np.median(runs_of(exact, 30_000).history[:, 100]) < polished
        assert runs.nfev.max() < 30_000
        assert runs.fun.max() < 1e-8


def test_noise_does_not_stall_the_search():
    offsets = (on_landscape(2, tol=1e-8).x - CENTRE) @ MIXING.T
    assert np.sum(offsets**2, axis=1).max() < 0.02  # twice the noise


def test_tol_does_not_end_a_run_among_many_different_optima():
    runs = on_landscape(3, tol=1e-8)
    assert np.all((runs.nfev == 30_000) | (runs.fun < 1e-8))


@pytest.mark.slow_but_for("float32")
def test_a_separable_functions_best_basins_are_found(precision):
    centre = np.linspace(-4, 3, 10, dtype=precision)

    def rastrigin(x):
        return jnp.sum((x - centre) ** 2 + 20 * jnp.sin(np.pi * (x - centre)) ** 2)

    assert runs_of(Problem(rastrigin, [-5] * 10, [5] * 10), 20_000).fun.max() < 1e-4


@pytest.mark.slow
def test_an_angle_comes_back_in_by_the_opposite_wall():
    best = np.radians([358, 2, 181, 359.5, 60, 1, 300, 355])

    def torsion(x):
        d = x - best
        return jnp.sum(1.6 - jnp.cos(d) - 0.6 * jnp.cos(3 * d)) + jnp.sum(1 - jnp.cos(jnp.diff(d)))

    runs = sweep(KEY, Problem(torsion, [0] * 8, [2 * np.pi] * 8), AdaptivePSS(20_000), runs=100)
    assert np.mean(runs.fun < 1e-6) > 0.95


def test_a_descent_in_many_badly_scaled_variables_is_not_cut_short():
    weights, centre = np.geomspace(1, 1e6, 30), np.linspace(-4, 3, 30)
    problem = Problem(lambda x: weights @ (x - centre) ** 2, [-5] * 30, [5] * 30)
    assert np.median(runs_of(problem, 10_000).fun) < 1e-4
