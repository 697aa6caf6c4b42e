"""The parts of AdaptivePSS's stages, against NumPy, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from helpers import KEY
from pss_jax import Problem
from pss_jax._methods.adaptive import linalg, quadratic
from pss_jax._methods.adaptive.lagrangian import Lagrangian
from pss_jax._methods.adaptive.magnitudes import Incumbent, Magnitudes
from pss_jax._methods.adaptive.projection import project
from pss_jax._methods.adaptive.region import Region
from pss_jax._methods.adaptive.shape import Shape
from pss_jax._methods.adaptive.starts import Start
from pss_jax._methods.adaptive.steps import Linear, bfgs, constrained_step
from pss_jax._methods.adaptive.tuning import Tuning
from pss_jax._problem.constraints import Limits
from pss_jax.extend import Points, Space


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [1, 4, 11])
def test_factorisations_agree_with_numpy(rng, n):
    a = rng.normal(size=(n, n))
    values, vectors = jax.jit(linalg.eigh)(a + a.T)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(a + a.T), atol=1e-8)
    np.testing.assert_allclose((a + a.T) @ vectors, vectors * values[None], atol=1e-6)
    np.testing.assert_allclose(jax.jit(linalg.cholesky)(a @ a.T), np.linalg.cholesky(a @ a.T), 1e-6)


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
    room, limits = Limits(-np.ones(4), np.ones(4)), Limits(np.full(6, -np.inf), np.zeros(6))
    solve = jax.jit(constrained_step)

    def step(values):
        model = Linear(np.r_[0, values], np.c_[cost, a.T])
        return solve(model, 1e4 * np.eye(4), room, limits, np.zeros(4))

    found, multipliers, consistent = step(np.full(6, -0.3))
    truth = optimize.linprog(cost, a, np.full(6, 0.3), bounds=(-1, 1))
    np.testing.assert_allclose(found, truth.x, atol=1e-9)
    np.testing.assert_allclose(multipliers, -truth.ineqlin.marginals, atol=1e-2)
    assert consistent
    found, _, consistent = step(np.r_[20, np.full(5, -100.0)])
    np.testing.assert_allclose(found, -np.sign(a[0]), atol=1e-6)
    assert not consistent


def test_bfgs_meets_the_secant_condition_and_stays_positive_definite(rng):
    step, change = rng.uniform(1, 2, (2, 5))
    np.testing.assert_allclose(bfgs(jnp.eye(5), step, change, step, 2) @ change, step)
    assert np.linalg.eigvalsh(bfgs(jnp.eye(5), step, -change, step, 2)).min() > 0


def test_the_model_recovers_a_quadratic_and_its_least_point(rng):
    z, a, least = rng.normal(size=(40, 4)), rng.normal(size=(4, 4)), rng.uniform(-0.3, 0.3, 4)
    hessian = a @ a.T + np.eye(4)
    values = np.einsum("ki,ij,kj->k", z, hessian, z / 2 - least)
    values[0] = np.inf
    slope, curvature = jax.jit(quadratic.fit, static_argnums=3)(z, values, np.zeros(4), Tuning())
    np.testing.assert_allclose(curvature, hessian, atol=0.05)
    solve, free = jax.jit(quadratic.least_point), np.zeros((4, 4))
    np.testing.assert_allclose(solve(slope, curvature, free)[0], least, atol=0.01)
    assert 0.8 < np.linalg.norm(solve(slope, -curvature, free)[0]) <= 1
    assert abs(solve(slope, curvature, np.diag([1.0, 0, 0, 0]))[0][0]) < 1e-5


def test_the_region_learns_the_inverse_hessian(rng, precision):
    ellipse = stats.ortho_group.rvs(6, random_state=0) * np.geomspace(1, 1e3, 6)[:, None]
    space = Space.of(Problem(None, [-1] * 6, [1] * 6))

    def generation(region, z):
        sample = region.sample(z, space)
        values = jnp.sum(((region.centre[None] + sample.offsets) @ jnp.asarray(ellipse.T)) ** 2, 1)
        ranks, drawn = values.argsort().argsort(), jnp.ones(30, bool)
        return region.learn(sample, ranks, drawn, jnp.ones(()), space, Tuning()), None

    region = Region.around(jnp.full(6, 0.5), 0.3, Shape.round(6, space.dtype))
    region, _ = jax.lax.scan(generation, region, jnp.asarray(rng.normal(size=(100, 30, 6))))
    forward, inverse = np.asarray(region.shape, float)
    assert np.linalg.cond(ellipse @ forward) < 10  # from 1,000
    np.testing.assert_allclose(inverse @ forward, np.eye(6), atol=0.3)


def test_the_lagrangian_ranks_alike_whatever_the_constraints_units(rng):
    values, constraints = rng.normal(size=20), rng.normal(size=(20, 2))

    @jax.jit
    def levels(units):
        limits, scaled = Limits(jnp.array([-jnp.inf, 0]), jnp.zeros(2)), constraints * units[None]
        drawn, pace = jnp.ones(20, bool), jnp.ones(())
        fitted = Lagrangian.blank(limits).adapted(values, scaled, drawn, pace, limits, Tuning())
        return fitted(values, scaled, limits)

    np.testing.assert_allclose(levels(np.array([1e-9, 1e9])), levels(np.ones(2)))
    assert np.all(levels(np.ones(2)) > values)


def test_the_logarithmic_view_spreads_wide_variables_over_their_decades():
    space = Space.of(Problem(None, [1e-12, -1e6, -100, 1], [1e-3, 1e6, 100, 10]))
    view = Magnitudes.of(space, Tuning())
    rows = space.place(jnp.array([[0.0] * 4, [0.5] * 4, [0.75] * 4, [1.0] * 4]))
    x = view.to_linear(rows, jnp.array(True), space)
    assert 1e-8 < x[1, 0] < 1e-7
    np.testing.assert_allclose(x[:, 1], [-1e6, 0, 100, 1e6], atol=0.1)
    np.testing.assert_array_equal(x[:, 2:], rows[:, 2:])
    np.testing.assert_allclose(view.to_logarithmic(x[2], space), rows[2])


def test_a_hop_from_one_wall_can_land_inside_the_other():
    space = Space.of(Problem(None, [-np.pi, 0], [np.pi, 1]))
    stuck = Points(jnp.array([np.pi, 0.5]), jnp.ones(()), None)
    best = Incumbent.of(stuck, Magnitudes.of(space, Tuning()), space)
    shaking = Tuning(hop_share=1, shaken_share=1)
    u = jax.random.uniform(KEY, (200, 8))
    x = jax.vmap(lambda u: Start.choose(u, jnp.array(False), best, space, shaking).x)(u)
    assert np.all((abs(x[:, 0]) <= np.pi) & (abs(x[:, 0]) > 2))
    assert 0.35 < np.mean(x[:, 0] < 0) < 0.65
