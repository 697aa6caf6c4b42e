"""Problems that give residuals, and their standard errors, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from helpers import EVERYTHING, KEY
from pss_jax import PSS, AdaptivePSS, Islands, Problem, pss_run, sweep

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, (8, len(T)))


def decay(t, size, rate, level, xp=np):
    return size * xp.exp(-rate * t) + level


def test_a_sweep_of_fits_has_scipys_parameters_and_errors_in_any_units(precision):
    units, curves = np.array([1e6, 1e-5, 1]), decay(T, 2, 1.3, 0.5) + NOISE

    def problem(curve):
        def residuals(p):
            return decay(T, *(p / units), jnp) - curve

        return Problem(residuals, -10 * units, 10 * units, least_squares=True)

    # One run in twenty, of so few evaluations, ends at a lesser optimum on a bound.
    fits = sweep(KEY, problem, AdaptivePSS(600), over=curves, runs=3).best()
    for curve, x, errors, fun in zip(curves, fits.x, fits.x_error, fits.fun, strict=True):
        expected, covariance = scipy.optimize.curve_fit(decay, T, curve, [2, 1.3, 0.5])
        assert fun == pytest.approx(np.sum((decay(T, *expected) - curve) ** 2), rel=1e-4)
        np.testing.assert_allclose(x / units, expected, rtol=1e-3)
        np.testing.assert_allclose(errors / units, np.sqrt(np.diag(covariance)), rtol=2e-3)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow_but_for("float32")
def test_what_is_undetermined_held_or_on_a_bound_is_marked(noise, precision):
    def residuals(p):
        line = (p["a"] * p["b"]) * T + p["level"] + p["bound"] * T**2 + p["whole"] * np.sin(9 * T)
        return line - (3 * T + 1 + np.sin(9 * T) + noise * NOISE[0])

    lower = {"a": 1, "b": 1, "unused": 0, "level": -5, "bound": 0.01 * noise, "whole": 0}
    problem = Problem(
        residuals, lower, dict.fromkeys(lower, 3), integer=["whole"], least_squares=True
    )
    errors = pss_run(KEY, problem, AdaptivePSS(2000)).x_error
    assert all(errors[name] == np.inf for name in ("a", "b", "unused"))
    assert np.isnan(errors["whole"])
    assert np.isnan(errors["bound"]) or not noise
    assert 0.001 * noise <= errors["level"] < 0.05


def test_constraints_and_integers_go_with_residuals():
    rng = np.random.default_rng(1)
    matrix, data = rng.normal(size=(30, 5)), rng.normal(size=30)
    data += matrix @ [2.2, 1, 1, 1, -1]

    def least_for(count):
        return scipy.optimize.minimize(
            lambda x: np.sum((matrix @ np.r_[count, x] - data) ** 2),
            np.zeros(4),
            bounds=[(-0.5, 5)] * 4,
            constraints={"type": "ineq", "fun": lambda x: 1.5 - x @ x},
            tol=1e-12,
        ).fun

    problem = Problem(
        lambda x: matrix @ x - data,
        [-0.5] * 5,
        [5] * 5,
        integer=np.arange(5) == 0,
        constraints=lambda x: x[1:] @ x[1:] - 1.5,
        least_squares=True,
    )
    found = sweep(KEY, problem, AdaptivePSS(2000), runs=10).fun
    np.testing.assert_allclose(found, min(map(least_for, range(6))), rtol=1e-6)


@pytest.mark.slow
def test_overlapping_peaks_are_found_in_a_box_that_mostly_misses_the_data():
    t, truth = np.linspace(-1, 9, 60), np.array([2, 3.5, 0.8, 3, 5.4, 0.6])

    def peaks(p):
        return sum(a * jnp.exp(-(((t - c) / w) ** 2) / 2) for a, c, w in (p[:3], p[3:]))

    problem = Problem(
        lambda p: peaks(p) - peaks(truth), -10 * truth, 10 * truth, least_squares=True
    )
    assert np.mean(sweep(KEY, problem, AdaptivePSS(5000), runs=30).fun < 1e-12) >= 0.8


def test_a_phase_that_is_held_up_by_one_wall_is_found_beside_the_other():
    def wave(p):
        return p[0] * jnp.sin(p[1] * T + p[2])

    def problem(phase):
        data = wave([1.5, 9, phase])
        return Problem(lambda p: wave(p) - data, [0, 1, 0], [4, 12, 2 * np.pi], least_squares=True)

    phases = np.array([0.1, 0.3, 5.9, 6.2])
    fits = sweep(KEY, problem, AdaptivePSS(600, 10), over=phases, runs=100)
    assert np.mean(fits.fun < 1e-12) >= 0.95


@pytest.mark.slow
def test_tol_ends_an_easy_fit_early_but_not_one_that_has_yet_to_find_its_peak():
    t = np.linspace(0, 100, 200)

    def peak(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    def problem(width):
        data, box = peak([1, 63, width, 0.2]), ([0, 0, 0, -1], jnp.array([3, 100, 2 * width, 1]))
        return Problem(lambda p: peak(p) - data, *box, least_squares=True)

    fits = sweep(KEY, problem, AdaptivePSS(), over=np.array([20, 0.4]), runs=10, tol=1e-6)
    assert fits.nfev[0].max() < 10_000
    assert np.all((fits.fun < 1e-6) | (fits.nfev == 30_000))


def test_any_method_sees_the_sum_of_squares_and_it_has_derivatives():
    def solve(c, method=PSS(10, 40)):
        problem = Problem(lambda x: [x - c, jax.lax.complex(0 * x, x)], -2, 2, least_squares=True)
        return pss_run(KEY, problem, method, record=EVERYTHING)

    result = solve(1.0, Islands([PSS(10, 19), AdaptivePSS(200, 10)]))
    x = result.populations
    np.testing.assert_allclose(result.values, (x - 1) ** 2 + x**2)
    assert (result.x, result.fun) == pytest.approx((0.5, 0.5))
    assert jax.grad(lambda c: solve(c).x)(1.0) == pytest.approx(0.5)


def test_ask_and_tell_takes_the_residuals_in_any_order():
    method, rng = AdaptivePSS(600), np.random.default_rng(0)
    state = method.init(KEY, Problem(None, [0, 0, 0], [9, 9, 9], least_squares=True))
    ask, tell = jax.jit(method.ask), jax.jit(method.tell)
    for _ in range(method.iterations + 1):
        rows = rng.permutation(np.asarray(ask(state)))
        state = tell(state, rows, np.array([decay(T, *p) - decay(T, 2, 1, 3) for p in rows]))
    np.testing.assert_allclose(state.x, [2, 1, 3], rtol=1e-8)
    with pytest.raises(ValueError, match=r"residuals, of shape \(8, 40\)"):
        method.tell(state, rows, np.zeros(len(rows)))


def test_tol_ends_a_fit_whose_optimum_is_on_a_bound():
    y = 2 * T - 1 + np.random.default_rng(0).normal(0, 0.05, len(T))
    problem = Problem(lambda p: p[0] * T + p[1] - y, [0, 0], [5, 5], least_squares=True)
    runs = sweep(KEY, problem, AdaptivePSS(3000), runs=100, tol=1e-3)
    assert np.mean(runs.nfev < 3000) >= 0.8
