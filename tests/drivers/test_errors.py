"""The errors of fits, against closed forms and the spread of replications."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, Status, minimize, pss_run, sweep

T, TRUTH, BOX = np.linspace(0, 2, 50), np.array([2.0, 5.0]), ([-9, 0.1], [9, 20])
RNG = np.random.default_rng(0)
NOISE = RNG.normal(0, 0.1, (1000, len(T)))
HEAVY = 0.1 * RNG.standard_t(3, NOISE.shape)
COUNTS = RNG.poisson(TRUTH[0] * T + TRUTH[1], NOISE.shape).astype(float)
KEPT = RNG.random(NOISE.shape) < 0.4
DESIGN = np.column_stack([T, 1 + 0 * T])
METHOD = AdaptivePSS(400)


def line(p):
    return p[0] * T + p[1]


def fit(y, **options):
    return Problem(lambda p: line(p) - y, *BOX, least_squares=True, **options)


def coverage(fits):
    return np.mean(abs(fits.x - TRUTH[None]) < 1.96 * fits.x_error)


def test_masked_points_may_be_nan_and_too_few_are_no_success(precision):
    kept = KEPT[:20].copy()
    kept[0] = T == 0
    y = np.where(kept, line(TRUTH)[None] + NOISE[:20], np.nan)
    fits = sweep(KEY, lambda item: fit(item[0], where=item[1]), METHOD, over=(y, kept)).best()
    expected = [
        np.polyfit(T[k], v[k], 1, cov=True)[1] for v, k in zip(y[1:], kept[1:], strict=True)
    ]
    np.testing.assert_allclose(fits.covariance[1:], expected, rtol=2e-3)
    assert fits.success[1:].all() and fits.status[0] == Status.TOO_FEW_POINTS


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_loss_has_scipys_answer_and_errors_that_cover(loss):
    y, options = line(TRUTH)[None] + HEAVY, {"loss": loss, "f_scale": 0.25}
    fits = sweep(KEY, lambda y: fit(y, **options), METHOD, over=y).best()
    expected = optimize.least_squares(lambda p: line(p) - y[0], TRUTH, **options)
    assert fits.fun[0] == pytest.approx(2 * expected.cost)
    assert 0.93 < coverage(fits) < 0.97


def test_minimize_weighs_the_residuals_and_their_jacobian():
    y, options = line(TRUTH) + 5 * HEAVY[0], {"loss": "cauchy", "f_scale": 0.25}
    expected = optimize.least_squares(
        lambda p: (line(p) - y)[KEPT[0]], TRUTH, ftol=1e-14, **options
    )
    options |= {"least_squares": True, "where": KEPT[0], "max_evals": 400}
    result = minimize(lambda p: line(p) - y, np.transpose(BOX), jac=lambda p: DESIGN, **options)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-4)


def test_a_likelihood_has_errors_that_cover():
    def counted(y):
        return Problem(
            lambda p: jnp.sum(line(p) - y * jnp.log(line(p))), [0, 1], [9, 20], likelihood=True
        )

    fits = sweep(KEY, counted, AdaptivePSS(600), over=COUNTS).best()
    information = DESIGN.T * COUNTS[0] / line(np.asarray(fits.x[0])) ** 2 @ DESIGN
    np.testing.assert_allclose(fits.covariance[0], np.linalg.inv(information), rtol=1e-6)
    assert 0.93 < coverage(fits) < 0.97


def test_an_active_constraint_takes_a_direction_away_and_an_idle_one_does_not(precision):
    y = line(TRUTH) + NOISE[0]

    def limited(limit):
        return fit(y, constraints=lambda p: p[0] + 2 * p[1] - limit, absolute_sigma=True)

    held, free = sweep(KEY, limited, METHOD, over=np.array([11.0, 15.0])).best().covariance
    along = np.array([2.0, -1.0])
    np.testing.assert_allclose(held, np.outer(along, along) / np.sum((DESIGN @ along) ** 2), 1e-2)
    np.testing.assert_allclose(free, np.linalg.inv(DESIGN.T @ DESIGN), rtol=1e-3)


def test_a_point_at_zero_under_a_root_spoils_nothing():
    y = np.sqrt(2 * T) + 5 + NOISE[0]
    expected = optimize.curve_fit(lambda t, a, b: np.sqrt(a * t) + b, T, y, TRUTH)[1]
    problem = Problem(lambda p: jnp.sqrt(p[0] * T) + p[1] - y, [0.1, 0], [9, 9], least_squares=True)
    np.testing.assert_allclose(pss_run(KEY, problem, METHOD).covariance, expected, rtol=1e-4)


def test_squares_that_underflow_are_no_success():
    def scaled(unit):
        y = line(TRUTH) + NOISE[0]
        return Problem(lambda p: unit * (line(p) - y), *BOX, least_squares=True)

    with jax.enable_x64(False):
        fits = sweep(KEY, scaled, METHOD, over=np.array([1, 1e-12, 1e-19])).best()
    np.testing.assert_allclose(fits.x_error[1], fits.x_error[0], rtol=1e-3)
    assert fits.status.tolist() == [Status.FINISHED, Status.FINISHED, Status.UNDERFLOW]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hubber"}, "did you mean 'huber'"),
        ({"where": np.arange(3)}, "True and False"),
        ({"where": np.ones(3, bool)}, "3 entries, but there are 50"),
        ({"likelihood": True}, "one number"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pss_run(KEY, fit(T, **options))
