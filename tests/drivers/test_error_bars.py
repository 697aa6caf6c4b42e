"""The errors of fits, against closed forms and the spread of replications."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from helpers import KEY
from pss_jax import PSS, AdaptivePSS, Problem, Status, curve_fit, minimize, pss_run, sweep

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


def assert_cover(misses, errors, finite=0.9):
    misses, errors = np.asarray(misses), np.asarray(errors)
    known = np.isfinite(errors)
    assert known.mean() > finite and 0.92 < np.mean((abs(misses) < 1.96 * errors)[known]) < 0.98


@pytest.mark.slow_but_for("float32")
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
@pytest.mark.slow_but_for("huber")
def test_a_loss_has_scipys_answer_and_errors_that_cover(loss):
    """The last two scales are below the noise."""
    y, scales = line(TRUTH)[None] + HEAVY, np.array([0.25, 0.03, 0.003])
    items = np.tile(y, (3, 1)), np.repeat(scales, len(y))
    fits = sweep(KEY, lambda a: fit(a[0], loss=loss, f_scale=a[1]), METHOD, over=items).best()
    expected = optimize.least_squares(lambda p: line(p) - y[0], TRUTH, loss=loss, f_scale=0.25)
    assert fits.fun[0] == pytest.approx(2 * expected.cost)
    for x, errors in zip(np.split(fits.x, 3), np.split(fits.x_error, 3), strict=True):
        assert_cover(x - TRUTH[None], errors, finite={"arctan": 0.5, "cauchy": 0.8}.get(loss, 0.9))


LOSSES = {
    "soft_l1": lambda u: (2 * (np.hypot(1, u) - 1), 2 * u / np.hypot(1, u)),
    "huber": lambda u: (2 * u - 1, 2 + 0 * u),
    "cauchy": lambda u: (2 * np.log(np.hypot(1, u)), 2 / (u + 1 / u)),
    "arctan": lambda u: (np.arctan2(u, 1 / u), 2 / u / u / (u + u**-3)),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_huge_residual_has_its_loss_and_its_slope(loss, precision):
    sizes = np.geomspace(2, float(np.finfo(jnp.result_type(float)).max) / 100, 40)
    problem = Problem(lambda x: x, -1, 1, least_squares=True, loss=loss, f_scale=0.5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(problem)))(jnp.asarray(sizes / 2))
    with np.errstate(under="ignore"):
        expected = LOSSES[loss](sizes)
    np.testing.assert_allclose(4 * values, expected[0], rtol=1e-5)
    np.testing.assert_allclose(2 * slopes * sizes, expected[1] * sizes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("data", range(8))
def test_minimize_weighs_the_residuals_and_their_jacobian(data):
    y, options = line(TRUTH) + 5 * HEAVY[data], {"loss": "cauchy", "f_scale": 0.25}
    expected = optimize.least_squares(
        lambda p: (line(p) - y)[KEPT[data]], TRUTH, ftol=1e-14, **options
    )
    options |= {"least_squares": True, "where": KEPT[data], "max_evals": 400}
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


def test_kinks_rounding_and_a_bound_leave_a_likelihood_its_errors():
    """The last kind is also one whose derivative JAX gives as NaN."""

    def problem(item):
        y, kind = item

        def surprise(p):
            z = (line(p) - y) / 0.1
            normal = jnp.sum(z**2) / 2
            with_root = normal + jnp.sqrt(0 * p[0])
            return jnp.stack([jnp.sum(abs(z)), jnp.round(normal, 2), normal, with_root])[kind]

        return Problem(surprise, BOX[0], [jnp.where(kind == 2, 1.9, 9), 20], likelihood=True)

    noise = np.vstack([np.random.default_rng(1).laplace(0, 0.1, (400, len(T))), NOISE[:30]])
    items = line(TRUTH)[None] + noise, np.repeat(np.arange(4), [400, 10, 10, 10])
    fits = sweep(KEY, problem, AdaptivePSS(600), over=items).best()
    assert_cover(fits.x[:400] - TRUTH[None], fits.x_error[:400])
    rounded, held, rooted = np.split(fits.x_error[400:], 3)
    expected = np.tile(0.1 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) ** 0.5, (10, 1))
    np.testing.assert_allclose(rounded, expected, rtol=0.02)
    np.testing.assert_allclose(rooted, expected, rtol=1e-6)
    np.testing.assert_allclose(held, np.tile([np.nan, 0.1 / len(T) ** 0.5], (10, 1)), rtol=1e-6)


@pytest.mark.parametrize("likelihood", [False, True])
def test_only_a_point_near_the_minimum_has_errors(likelihood, precision):
    """A single evaluation at `x0` stands for any search that stops there."""
    y = line(TRUTH) + NOISE[0]
    best, covariance = np.polyfit(T, y, 1, cov="unscaled")
    starts = best + np.outer([0, 0.4, 1.2, 30], 0.1 * np.linalg.cholesky(covariance)[:, 0])
    problem = Problem(lambda p: 10 * (line(p) - y), *BOX, least_squares=True, absolute_sigma=True)
    if likelihood:
        problem = Problem(lambda p: jnp.sum((line(p) - y) ** 2) * 50, *BOX, likelihood=True)
    errors = jax.vmap(lambda x0: pss_run(KEY, problem, PSS(1, 0), x0=x0).x_error)(starts)
    expected = np.outer([1, 1, np.nan, np.nan], 0.1 * np.diag(covariance) ** 0.5)
    np.testing.assert_allclose(errors, expected, rtol=5e-3)


def likelihood_at(x, surprise, lower, upper, **options):
    """Measure by real calls, after a search that stops at once."""
    options |= {"method": PSS(1, 2000), "target": np.inf, "likelihood": True}
    return minimize(surprise, np.transpose([lower, upper]), x0=x, **options)


def test_a_likelihood_keeps_to_its_constraints_and_marks_what_is_undetermined():
    counts = np.array([60, 90, 150, 0])
    shares, total = counts / 300, optimize.LinearConstraint(np.ones(4), 1, 1)
    found = likelihood_at(
        shares, lambda p: -counts[:3] @ np.log(p[:3] + 1e-300), [0] * 4, [1] * 4, constraints=total
    )
    expected = np.sqrt(shares * (1 - shares) / 300)
    np.testing.assert_allclose(found.x_error, [*expected[:3], np.nan], rtol=1e-4)

    y = line(TRUTH) + NOISE[0]
    (slope, level), covariance = np.polyfit(T, y, 1, cov="unscaled")

    def product(p):  # which leaves p[3] unused
        return 50 * np.sum((line([p[0] * p[1], p[2]]) - y) ** 2)

    errors = likelihood_at([0.8, slope / 0.8, level, 1], product, [0] * 4, [9] * 4).x_error
    expected = [np.inf, np.inf, 0.1 * covariance[1, 1] ** 0.5, np.inf]
    np.testing.assert_allclose(errors, expected, rtol=0.05)
    far = likelihood_at([0.8, slope / 0.8, level + 0.1, 1], product, [0] * 4, [9] * 4)
    assert np.isnan(far.x_error).all() and "standard errors from the minimum" in far.message


def test_a_constraints_bend_counts_and_a_failure_beside_it_does_no_harm():
    """A direction's likelihood is linear, and the circle gives all of its curvature."""
    inside = optimize.NonlinearConstraint(lambda p: p @ p, -np.inf, 1)
    x = np.array([0.6, 0.8]) * (1 - 1e-12)
    found = likelihood_at(x, lambda p: -400 * p @ x, [-2, -2], [2, 2], constraints=inside)
    np.testing.assert_allclose(found.x_error, [0.8 / 20, 0.6 / 20], rtol=1e-3)
    walled = likelihood_at([0, 0], lambda p: p @ p / 2 if p[0] < 1e-4 else np.nan, [-9, -9], [9, 9])
    np.testing.assert_allclose(walled.x_error, 1, rtol=1e-3)


@pytest.mark.slow_but_for("float32")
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
        ({"where": np.ones(25, bool)}, r"shape \(25,\), but the residuals have \(50,\)"),
        ({"absolute_sigma": 0.05}, "True or False"),
        ({"gradient": abs}, "True or False"),
        ({"f_scale": 3.0}, "a loss"),
        ({"likelihood": True}, "one number"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pss_run(KEY, fit(T, **options))


@pytest.mark.parametrize("shape", [(4,), (2, 4)])
def test_a_mask_of_another_shape_is_refused(shape):
    data, options = np.ones((4, 2)), {"where": np.ones(shape, bool)}
    calls = [
        lambda: Problem(lambda x: data - x, 0, 9, least_squares=True, **options)(0.0),
        lambda: minimize(lambda x: data - x, [(0, 9)], method="PSS", least_squares=True, **options),
        lambda: curve_fit(lambda t, a: a * t, data, data, **options),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"but the residuals have \(4, 2\)"):
            call()


def test_a_mask_names_the_same_complex_residuals_in_every_layout():
    data = np.arange(8.0).reshape(4, 2) * (1 + 2j)
    options = {"least_squares": True, "where": data.real < 3}
    assert Problem(lambda x: data - x, 0, 9, **options)(0.0) == 25
    options |= {"bounds": [(0, 0)], "method": PSS(3, 0), "errors": False}
    assert minimize(lambda x: data - x, **options).fun == 25
    assert minimize(lambda x: data[..., None] - x[0], vectorized="columns", **options).fun == 25


def test_a_dict_of_residuals_is_masked_in_the_order_written():
    def residuals(x):
        return {"b": x - 1, "a": {"z": x - 5, "y": x - 7}}

    options = {"least_squares": True, "where": np.array([True, True, False])}
    problem, settings = Problem(residuals, [0], [0], **options), {"method": PSS(1, 0)}
    runs = pss_run(KEY, problem, **settings), minimize(problem, **settings)
    runs += (minimize(residuals, [(0, 0)], **options, **settings),)
    assert [problem(np.zeros(1)), *(run.fun for run in runs)] == [26] * 4


def by_real_calls(function, **options):
    calls = []

    def counted(p):
        calls.append(p)
        return function(p)

    options = {"max_evals": 600, "record_evaluations": True} | options
    result = minimize(counted, np.transpose(BOX), **options)
    assert len(calls) == result.nfev == len(result.evaluations.fun) <= options["max_evals"]
    return result


@pytest.mark.parametrize(
    "options",
    [{}, {"absolute_sigma": True}, {"where": KEPT[0], "loss": "arctan", "f_scale": 0.25}],
)
def test_minimize_has_the_errors_of_a_compiled_run_within_its_budget(options):
    y = line(TRUTH) + HEAVY[0] + 1e7 * (T[KEPT[0]][3] == T) * ("loss" in options)
    options |= {"x0": TRUTH}
    result = by_real_calls(lambda p: line(p) - y, least_squares=True, **options)
    start = options.pop("x0")
    expected = pss_run(KEY, fit(y, **options), METHOD, x0=start)
    np.testing.assert_allclose(result.covariance, expected.covariance, rtol=1e-4)
    np.testing.assert_allclose(result.x_error, expected.x_error, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 3e-2)])
def test_minimize_takes_a_likelihoods_errors_from_differences(dtype, tolerance):
    def surprise(p):
        expected = np.maximum(line(p), 1e-9)
        return dtype(np.sum(expected - COUNTS[0] * np.log(expected)))

    result = by_real_calls(surprise, likelihood=True)
    information = DESIGN.T * COUNTS[0] / line(result.x) ** 2 @ DESIGN
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), rtol=tolerance)


@pytest.mark.parametrize("keep_feasible", [False, True])
@pytest.mark.slow_but_for("True")
def test_minimize_allows_for_an_active_constraint(keep_feasible):
    limit = optimize.LinearConstraint([[1, 2]], ub=11, keep_feasible=keep_feasible)
    options = {"least_squares": True, "absolute_sigma": True, "constraints": limit}
    result = by_real_calls(lambda p: line(p) - line(TRUTH) - NOISE[0], **options)
    along = np.array([2.0, -1.0])
    expected = np.outer(along, along) / np.sum((DESIGN @ along) ** 2)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-3)


def test_named_variables_have_named_errors_and_a_category_has_none():
    y, shapes = line(TRUTH) + NOISE[0], {"line": T, "arc": T**2}

    def residuals(p):
        return p["slope"] * shapes[p["shape"]] + p["base"] - y

    bounds, kinds = {"slope": (0, 9), "base": (0.1, 20)}, {"shape": list(shapes)}
    result = minimize(
        residuals, bounds, categories=kinds, log=["base"], least_squares=True, max_evals=900
    )
    expected = np.polyfit(T, y, 1, cov=True)[1]
    np.testing.assert_allclose(result.covariance[:2, :2], expected, rtol=1e-6)
    assert result.x_error["base"] == pytest.approx(expected[1, 1] ** 0.5)
    assert np.isnan(result.x_error["shape"])


@pytest.mark.parametrize(
    ("options", "why"),
    [({"max_evals": 30}, "budget"), ({"method": "PSS"}, "budget"), ({"max_time": 0}, "time")],
)
def test_errors_that_cannot_be_afforded_are_nan_and_the_message_says_so(options, why):
    result = by_real_calls(lambda p: line(p) - NOISE[0], least_squares=True, **options)
    assert np.isnan(result.x_error).all() and why in result.message.partition("NaN, since")[2]


def test_minimize_can_do_without_errors_and_fails_with_too_few_points():
    result = by_real_calls(line, least_squares=True, errors=False, where=T == 0)
    assert (result.nfev, result.x_error, result.status) == (600, None, Status.TOO_FEW_POINTS)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.slow_but_for("True")
def test_errors_cover_with_masks_that_differ(absolute):
    def masked(item):
        y, kept = item
        options = {"least_squares": True, "where": kept, "absolute_sigma": absolute}
        return Problem(lambda p: (line(p) - y) / 0.1, *BOX, **options)

    fits = sweep(KEY, masked, METHOD, over=(line(TRUTH)[None] + NOISE, KEPT)).best()
    assert 0.93 < coverage(fits) < 0.97


def spellings(count, dtype):
    """One peak on axes of any origin and unit, with any baseline, distant bound and guess."""
    rng, digits = np.random.default_rng(1), 8 if dtype == np.float64 else 2
    unit, height = 10 ** rng.uniform(-9, 9, (2, count, 1))
    origin, baseline = rng.choice([-1, 1], (2, count, 1)) * 10 ** rng.uniform(
        0, digits, (2, count, 1)
    )
    shift, scale = (
        np.hstack([0 * unit, origin, 0 * unit, baseline]),
        np.hstack([height, unit, unit, height]),
    )
    upper = [5, 2, 1, 3] * np.where(rng.random((count, 4)) < 0.3, 1e8, 1)
    guess = rng.uniform([1, 0.8, 0.15, -0.5], [3, 1.3, 0.5, 0.5], (count, 4))
    spelt = {"lower": [0, 0, 0.02, -3], "upper": upper, "guess": guess}
    spelt = {name: (value + shift) * scale for name, value in spelt.items()}
    return spelt | {"t": (T + origin) * unit, "y": (PEAK + baseline) * height}, shift, scale


def peak(t, height, centre, width, base, xp=np):
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + base


PEAK = peak(T, 2, 1.1, 0.25, 0) + NOISE[0]


def assert_as_plainly_spelt(x, errors, shift, scale, tolerance):
    popt, pcov = optimize.curve_fit(peak, T, PEAK, [2, 1, 0.3, 0], xtol=1e-14, ftol=1e-14)
    expected = np.broadcast_to(np.diag(pcov) ** 0.5, scale.shape)
    np.testing.assert_allclose(np.asarray(errors) / scale, expected, rtol=tolerance)
    np.testing.assert_array_less(
        abs(np.asarray(x) / scale - shift - popt), 3 * tolerance * expected
    )


@pytest.mark.slow_but_for("float32")
def test_a_compiled_fit_does_not_depend_on_its_spelling(precision):
    items, shift, scale = spellings(60, dtype := jnp.result_type(float))

    def problem(item):
        def residuals(p):
            return peak(item["t"], *p, xp=jnp) - item["y"]

        return Problem(residuals, item["lower"], item["upper"], least_squares=True)

    fits = sweep(KEY, problem, AdaptivePSS(800), over=items, x0=lambda item: item["guess"]).best()
    assert_as_plainly_spelt(
        fits.x, fits.x_error, shift, scale, 1e-3 if dtype == np.float64 else 2e-2
    )


def test_a_fit_by_real_calls_does_not_depend_on_its_spelling():
    items, shift, scale = spellings(12, np.float64)
    fits = [
        curve_fit(peak, t, y, guess, bounds=(lower, upper), max_evals=1000)
        for lower, upper, guess, t, y in zip(*items.values(), strict=True)
    ]
    errors = [np.diag(pcov) ** 0.5 for _, pcov in fits]
    assert_as_plainly_spelt([popt for popt, _ in fits], errors, shift, scale, 1e-3)


def test_an_obvious_peak_is_not_missed():
    rng, t = np.random.default_rng(2), np.linspace(0, 50, 96)
    noise = rng.normal(0, 0.2, (1000, len(t)))
    spectra = peak(t, 5, rng.uniform(10, 40, (1000, 1)), 1.5, 1) + noise

    def problem(y):
        box = [0, 0, 0.3, 0], [20, 50, 5, 5]
        return Problem(lambda p: peak(t, *p, xp=jnp) - y, *box, least_squares=True)

    fits = sweep(KEY, problem, AdaptivePSS(1000), over=spectra).best()
    assert np.sum(fits.fun > np.sum(noise**2, axis=1)) <= 1


def test_a_fit_resumes_with_its_errors_and_keeps_its_answer_if_they_raise(tmp_path):
    def residuals(p):
        if fails and len(calls) > 380:
            raise OSError("no licence")
        calls.append(p)
        return line(p) - line(TRUTH) - NOISE[0]

    # Less the errors' share, this budget is a short one, which has other stages.
    options = {"least_squares": True, "max_evals": 420, "checkpoint": tmp_path / "fit.npz"}
    calls, fails = [], True
    first = minimize(residuals, np.transpose(BOX), **options)
    assert first.success and np.isnan(first.x_error).all() and "no licence" in first.message
    fails = False
    again = minimize(residuals, np.transpose(BOX), **options)
    expected = np.polyfit(T, NOISE[0], 1, cov=True)[1]
    np.testing.assert_allclose(again.covariance, expected, rtol=1e-6)
    assert again.fun == first.fun
