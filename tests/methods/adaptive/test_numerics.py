"""The parts of AdaptivePSS's stages, against NumPy, SciPy and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from pss_jax import Problem
from pss_jax._backend import linalg
from pss_jax._backend.projection import project
from pss_jax._methods.adaptive.box import Box
from pss_jax._methods.adaptive.descent.hessian import Dense, Limited
from pss_jax._methods.adaptive.descent.model import Model
from pss_jax._methods.adaptive.descent.sqp import constrained_step
from pss_jax._methods.adaptive.descent.stencil import noise_level, probe_lengths
from pss_jax._methods.adaptive.evolution.gaussian import Gaussian, mass, weights
from pss_jax._methods.adaptive.evolution.lagrangian import Lagrangian
from pss_jax._methods.adaptive.surrogate import quadratic
from pss_jax._methods.estimate import Estimate
from pss_jax._problem.constraints import Limits
from pss_jax.extend import Space


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [1, 4, 11])
def test_factorisations_agree_with_numpy(rng, n):
    a = rng.normal(size=(n, n))
    values, vectors = linalg.eigh(jnp.asarray(a + a.T), sweeps=6)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(a + a.T), atol=1e-8)
    np.testing.assert_allclose((a + a.T) @ vectors, vectors * values[None], atol=1e-6)
    np.testing.assert_allclose(jax.jit(linalg.cholesky)(a @ a.T), np.linalg.cholesky(a @ a.T), 1e-6)
    np.testing.assert_allclose(jax.jit(linalg.solve)(a @ a.T, a), np.linalg.solve(a @ a.T, a), 1e-6)


@pytest.mark.parametrize("n", [25, 80])
def test_a_system_of_several_blocks_is_solved_but_for_its_empty_rows(rng, n, precision):
    a, targets = rng.normal(size=(n, 2 * n)), rng.normal(size=(n, 2))
    kept = np.arange(n) % 21 != 3
    matrix = (a * kept[:, None]) @ (a * kept[:, None]).T
    expected = np.zeros((n, 2))
    expected[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], targets[kept])
    found = jax.jit(linalg.solve)(matrix, targets)
    np.testing.assert_allclose(found, expected, atol=100 * np.finfo(found.dtype).eps)


def test_a_projection_meets_the_conditions_of_optimality(rng):
    rows, points = rng.normal(size=(50, 20, 6)), 10 * rng.normal(size=(50, 6))
    rows[:, 1], rows[:, 2] = 3 * rows[:, 0], 0  # a repeated row and an empty one
    low, high = -rng.uniform(size=(50, 20)), rng.uniform(size=(50, 20))
    low[:, 3:8], low[:, 8], high[:, 8] = -np.inf, 0, 0
    u, multipliers = map(np.asarray, jax.jit(jax.vmap(project))(points, rows, low, high))
    values = np.einsum("kij,kj->ki", rows, u)
    assert np.all((values > low - 1e-12) & (values < high + 1e-12))
    np.testing.assert_allclose(u, points - np.einsum("ki,kij->kj", multipliers, rows), atol=1e-9)
    held = multipliers != 0
    np.testing.assert_allclose(values[held], np.where(multipliers > 0, high, low)[held], atol=1e-12)


def test_the_sqp_step_solves_a_linear_programme_or_gets_as_near_as_it_can(rng):
    cost, a = rng.normal(size=4), rng.normal(size=(6, 4))
    room, solve = Limits(-np.ones(4), np.ones(4)), jax.jit(constrained_step)

    def step(values):
        model = Model(np.r_[0, values], np.c_[cost, a.T], None, None)
        wanted = Limits(np.full(6, -np.inf), -values)
        return solve(model, Dense(1e4 * np.eye(4)), room, wanted, np.zeros(6))

    found, multipliers, consistent = step(np.full(6, -0.3))
    truth = optimize.linprog(cost, a, np.full(6, 0.3), bounds=(-1, 1))
    np.testing.assert_allclose(found, truth.x, atol=1e-9)
    np.testing.assert_allclose(multipliers, -truth.ineqlin.marginals, atol=1e-2)
    assert consistent
    found, _, consistent = step(np.r_[20, np.full(5, -100.0)])
    np.testing.assert_allclose(found, -np.sign(a[0]), atol=1e-6)
    assert not consistent


def test_bfgs_meets_the_secant_condition_and_stays_positive_definite(rng):
    step, change = jnp.asarray(rng.uniform(1, 2, (2, 5)))
    for inverse in Dense(jnp.eye(5)), Limited(jnp.ones(5), *jnp.zeros((2, 3, 5))):
        learnt = inverse.updated(step, change, step, jnp.array(True))
        np.testing.assert_allclose(learnt.times(change), step)
        damped = inverse.updated(step, -change, step, jnp.array(True))
        assert np.linalg.eigvalsh(jax.vmap(damped.times)(jnp.eye(5))).min() > 0


def test_the_probes_tell_exact_values_from_rounded_and_noisy_ones(rng):
    def values(x):
        exact = np.exp(x)
        rounded = [float(f"{value:.4e}") for value in exact]
        return np.c_[exact, np.exp(np.float32(x)), rounded, exact + 1e-3 * rng.normal(size=len(x))]

    steps = np.r_[0, probe_lengths(np.dtype(float))]
    tables = [values(x + steps) for x in rng.uniform(size=50)]
    found = np.median([noise_level(table[1:] - table[0]) for table in tables], axis=0)
    ratios = found / [2e-16, 1e-7, 1e-4, 1e-3]  # over each column's last digit or noise
    assert np.all((ratios > 0.5) & (ratios < 64))  # each probe is 64 times the one before


def test_the_model_recovers_a_quadratic_and_its_least_point(rng):
    z, a, least = rng.normal(size=(40, 4)), rng.normal(size=(4, 4)), rng.uniform(-0.3, 0.3, 4)
    hessian = a @ a.T + np.eye(4)
    values = np.einsum("ki,ij,kj->k", z, hessian, z / 2 - least)
    values[0] = np.inf
    slope, curvature = jax.jit(quadratic.fit)(z, values, np.zeros(4))
    np.testing.assert_allclose(curvature, hessian, atol=0.05)
    solve, free = jax.jit(quadratic.least_point), np.zeros((4, 4))
    np.testing.assert_allclose(solve(slope, curvature, free)[0], least, atol=0.01)
    assert 0.8 < np.linalg.norm(solve(slope, -curvature, free)[0]) <= 1
    assert abs(solve(slope, curvature, np.diag([1.0, 0, 0, 0]))[0][0]) < 1e-5


@pytest.mark.parametrize("count", [4, 7, 30])
def test_the_weights_are_those_of_cma_es(count):
    with warnings.catch_warnings(action="ignore"):
        theirs = pytest.importorskip("cma").recombination_weights.RecombinationWeights(count)
    np.testing.assert_allclose(weights(count), theirs, atol=1e-12)
    assert mass(count) == pytest.approx(theirs.mueff)


def test_the_gaussian_learns_the_inverse_hessian(rng, precision):
    ellipse = stats.ortho_group.rvs(6, random_state=0) * np.geomspace(1, 1e3, 6)[:, None]
    box = Box.around(Space.of(Problem(None, [-1] * 6, [1] * 6)))

    def generation(gaussian, z):
        sample = gaussian.sample(z, box)
        ranks = jnp.sum((sample.x @ jnp.asarray(ellipse.T)) ** 2, 1).argsort().argsort()
        ranked, stride = jnp.asarray(weights(30), box.dtype)[ranks], jnp.ones(())
        return gaussian.learnt(sample, ranked, stride, gaussian.size(box), box), None

    first = Gaussian.around(jnp.full(6, 0.5), box.width, 0.3, box)
    last, _ = jax.lax.scan(generation, first, jnp.asarray(rng.normal(size=(100, 30, 6))))
    assert np.linalg.cond(ellipse @ np.asarray(last.factor, float)) < 10  # from 1,000


def test_the_lagrangian_ranks_alike_whatever_the_constraints_units(rng):
    values, constraints = rng.normal(size=20), rng.normal(size=(20, 2))

    @jax.jit
    def levels(units):
        limits, scaled = Limits(jnp.array([-jnp.inf, 0]), jnp.zeros(2)), constraints * units[None]
        return Lagrangian.blank(limits).ranking(values, scaled, jnp.ones(()), limits)[1]

    np.testing.assert_allclose(levels(np.array([1e-9, 1e9])), levels(np.ones(2)))
    assert np.all(levels(np.ones(2)) > values)


def test_draws_by_magnitude_spread_wide_variables_over_their_decades():
    box = Box.around(Space.of(Problem(None, [1e-12, -1e6, -100, 1], [1e-3, 1e6, 100, 10])))
    u = jnp.array([[0.0] * 4, [0.5] * 4, [0.75] * 4, [1.0] * 4])
    x = box.anywhere(u, jnp.ones(4, bool), box.centre)
    assert 1e-8 < x[1, 0] < 1e-7
    np.testing.assert_allclose(x[:, 1], [-1e6, 0, 1, 1e6], atol=1e-3)
    np.testing.assert_array_equal(x[:, 2:], box.place(u)[:, 2:])


def test_estimates_join_to_the_mean_and_standard_error_of_all_finite_values(rng):
    values = 1e6 + rng.normal(size=(3, 8))
    values[1, 2] = np.inf
    total = Estimate.of(jnp.zeros(1), jnp.zeros(1, bool))
    for row in values:
        total = total.joined(Estimate.of(jnp.asarray(row), jnp.ones(8, bool)))
    finite = values[np.isfinite(values)]
    found = total.mean, total.squares / total.samples, total.least, total.most
    np.testing.assert_allclose(found, [finite.mean(), finite.var(), finite.min(), finite.max()])
    student = stats.t.ppf(0.975, len(finite) - 1) * stats.sem(finite)
    assert student < 1.96 * total.standard_error(0.0) < 1.25 * student
