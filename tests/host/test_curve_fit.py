"""`curve_fit` against SciPy's, which is started at the truth."""

import math
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

from pss_jax import curve_fit

T = np.linspace(0, 4, 40)
TRUTH = 2, 0.6, 13
BOUNDS = [0, 0, 1], [10, 5, 25]


def ringing(t, size, decay, pace):
    return size * np.exp(-decay * t) * np.cos(pace * t)


DATA = ringing(T, *TRUTH) + np.random.default_rng(0).normal(0, 0.05, len(T))
SIGMAS = {
    "none": {},
    "one": {"sigma": 0.3, "absolute_sigma": True},
    "each": {"sigma": 1 + T},
    "matrix": {"sigma": 0.5 ** abs(T[:, None] - T), "absolute_sigma": True},
}


def assert_as_scipy(found, *arguments, **options):
    popt, pcov = scipy.optimize.curve_fit(*arguments, **options)
    units = np.sqrt(np.outer(np.diag(pcov), np.diag(pcov)))
    np.testing.assert_allclose(found[0], popt, rtol=1e-4)
    np.testing.assert_allclose(found[1] / units, pcov / units, atol=1e-4)


@pytest.mark.parametrize("options", SIGMAS.values(), ids=SIGMAS)
def test_it_needs_no_start_and_keeps_to_its_budget(options):
    calls = []

    def model(t, size, decay, pace):
        calls.append(pace)
        return ringing(t, size, decay, pace)

    found = curve_fit(model, list(T), list(DATA), bounds=BOUNDS, max_evals=2019, **options)
    assert_as_scipy(found, ringing, T, DATA, TRUTH, **options)
    assert len(calls) <= 2019


def test_a_start_alone_will_do_even_if_the_model_overflows():
    def growth(t, size, rate):
        return [size * math.exp(rate * moment) for moment in t]

    data = 300 * np.exp(0.8 * T) + DATA
    assert_as_scipy(curve_fit(growth, T, data, [1, 1]), growth, T, data, [300, 0.8])


@pytest.mark.parametrize("rounded", [np.float32, lambda y: y.round(5)], ids=["float32", "digits"])
def test_a_rounded_model_is_fitted_to_a_small_part_of_its_errors(rounded):
    popt, pcov = scipy.optimize.curve_fit(ringing, T, DATA, TRUTH)
    found = curve_fit(lambda t, *p: rounded(ringing(t, *p)), T, DATA, bounds=BOUNDS, max_evals=2019)
    errors = np.sqrt(np.diag(pcov))
    assert np.all(abs(found[0] - popt) < errors / 30)
    np.testing.assert_allclose(np.sqrt(np.diag(found[1])), errors, rtol=0.01)


def test_points_with_nan_are_refused_or_left_out():
    t, data = np.r_[np.nan, T, 1], np.r_[1, DATA, np.nan]
    with pytest.raises(ValueError, match=r"NaNs.*omit"):
        curve_fit(ringing, t, data, bounds=BOUNDS)
    found = curve_fit(ringing, t, data, None, 1 + data**2, bounds=BOUNDS, nan_policy="omit")
    assert_as_scipy(found, ringing, T, DATA, TRUTH, 1 + DATA**2)


def test_undetermined_and_bounded_parameters_are_marked():
    def twice(t, a, b, level):
        return (a + b) * t + level

    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"\[0, 1\]: the data do not"):
        errors = np.sqrt(np.diag(curve_fit(twice, T, T + DATA, bounds=(-5, 5))[1]))
    assert errors == pytest.approx([np.inf, np.inf, errors[2]]) and 0.1 < errors[2] < 0.5
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"\[0\]: they are on a bound"):
        popt, pcov = curve_fit(ringing, T, DATA, bounds=(BOUNDS[0], [1.5, 5, 25]))
    assert popt[0] == 1.5
    np.testing.assert_array_equal(np.isnan(np.diag(pcov)), [True, False, False])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, r"\(lows, highs\)"),
        ({"p0": [1, 1]}, "2 parameters"),
        ({"ydata": DATA[1:]}, "shape"),
        ({"xdata": T[:2], "ydata": DATA[:2]}, "2 data points cannot determine 3"),
        ({"sigma": 0 * T}, "positive"),
        ({"f": lambda t, *p: np.nan * t}, "not found"),
    ],
)
def test_bad_input_is_explained(changes, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        curve_fit(**{"f": ringing, "xdata": T, "ydata": DATA, "bounds": BOUNDS} | changes)


def peak(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2)


LINE = peak(T, 2, 2.3, 0.4) + DATA - ringing(T, *TRUTH)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-9), (6e4, 1e-2), (1.7e9, 1)])
def test_the_errors_depend_on_neither_the_axis_nor_a_distant_bound(origin, unit):
    expected = np.diag(scipy.optimize.curve_fit(peak, T, LINE, [2, 2, 1])[1]) ** 0.5
    start, bounds = [1, origin + 2 * unit, unit], ([0, -np.inf, unit / 100], [1e10, np.inf, 1e3])
    pcov = curve_fit(peak, origin + unit * T, LINE, start, bounds=bounds, max_evals=2019)[1]
    np.testing.assert_allclose(np.diag(pcov) ** 0.5 / [1, unit, unit], expected, rtol=2e-3)


def test_a_line_against_unix_time_has_errors():
    t = 1.75e9 + 100 * T
    expected = np.polyfit(t - t.mean(), LINE, 1, cov=True)[1][0, 0]
    pcov = curve_fit(lambda t, a, b: a * t + b, t, LINE, max_evals=2019)[1]
    assert pcov[0, 0] == pytest.approx(expected, rel=1e-3)


def test_it_warns_of_a_fit_that_was_cut_short_and_of_an_alias():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not converged"):
        curve_fit(peak, T, LINE, [0.2, 1.5, 3], maxfev=25)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"(?=.* 1[23]\.)(?=.* 48\.).*as well"):
        curve_fit(ringing, T, DATA, bounds=(BOUNDS[0], [10, 5, 55]), max_evals=2019)


def test_points_are_left_out_in_any_of_three_ways():
    kept, options = np.arange(len(T)) % 3 > 0, {"bounds": BOUNDS, "max_evals": 2019}
    spoilt, image = np.where(kept, DATA, 99), (5, 8)
    fits = [
        curve_fit(ringing, T, spoilt, where=kept, **options),
        curve_fit(ringing, T, spoilt, sigma=np.where(kept, 1, np.inf), **options),
        curve_fit(
            ringing, T.reshape(image), np.ma.masked_equal(spoilt.reshape(image), 99), **options
        ),
    ]
    for found in fits:
        assert_as_scipy(found, ringing, T[kept], DATA[kept], TRUTH)


def test_scipys_other_arguments_and_a_series():
    def model(t, slope, level):
        return slope * t / t.std() + level  # which pandas and NumPy compute differently

    def jac(t, slope, level):
        return np.column_stack([t / t.std(), 0 * t + 1])

    options = {"jac": jac, "method": "trf", "max_nfev": 500, "check_finite": False}
    options |= {"loss": "soft_l1", "f_scale": 0.2, "full_output": True}
    popt, _, info, _, code = curve_fit(model, pd.Series(T), LINE, **options)
    expected = scipy.optimize.curve_fit(model, pd.Series(T), LINE, ftol=1e-14, **options)
    np.testing.assert_allclose(popt, expected[0], rtol=1e-3)
    np.testing.assert_allclose(info["fvec"], model(pd.Series(T), *popt) - LINE)
    assert code == 1


def test_data_of_another_length_compile_nothing(caplog):
    curve_fit(ringing, T, DATA, bounds=BOUNDS, max_evals=2019)
    with jax.log_compiles():
        curve_fit(ringing, T[3:], DATA[3:], bounds=BOUNDS, max_evals=2019)
    assert "Compiling" not in caplog.text


def test_of_equal_fits_it_gives_the_one_at_the_guess():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="about as well"):
        popt, _ = curve_fit(peak, T, LINE, [2, 2, -1], bounds=(-9, 9), max_evals=2019)
    np.testing.assert_allclose(popt, scipy.optimize.curve_fit(peak, T, LINE, [2, 2, -1])[0], 1e-4)


def test_one_ydata_stands_for_all_and_full_output_has_the_jacobians_factors():
    def misfit(t, *p):
        return peak(t, *p) - LINE

    arguments, bounds = (misfit, T, 0, [2, 2, 1]), (0.01, 9)
    ours = curve_fit(*arguments, bounds=bounds, max_evals=2020, full_output=True)[2]
    theirs = scipy.optimize.curve_fit(*arguments, full_output=True)[2]
    assert ours["ipvt"].tolist() == theirs["ipvt"].tolist()
    triangles = [abs(np.triu(details["fjac"].T[:3])) for details in (ours, theirs)]
    np.testing.assert_allclose(*triangles, atol=1e-2)


def test_a_checkpoint_that_a_release_wrote_goes_on(tmp_path):
    stored = Path(__file__).parents[1] / "stored/b489727/curve_fit.npz"
    options = {"max_evals": 900, "checkpoint": shutil.copy(stored, tmp_path)}
    y = 2 * T + np.cos(9 * T)
    pcov = curve_fit(lambda t, a, b: a * t + b, T, y, [1, 1], **options)[1]
    np.testing.assert_allclose(pcov, np.polyfit(T, y, 1, cov=True)[1], rtol=1e-6)


def test_maxfev_is_only_a_cap():
    def count(**options):
        calls = []
        curve_fit(lambda t, a: calls.append(a) or a * t, T, T + DATA, bounds=(0, 5), **options)
        return len(calls)

    assert count(max_evals=2019, maxfev=10**12) == count(max_evals=2019) <= 2019
    assert count(max_nfev=2019) == count(max_evals=2019)


def test_a_model_may_be_undefined_in_places_but_its_own_mistake_comes_through():
    def root(t, k):
        if k < 0:
            raise ValueError("in any words")
        return math.sqrt(k) * t

    assert curve_fit(root, T, 2 * T, bounds=(-9, 9), max_evals=2019)[0] == pytest.approx(4)
    with pytest.raises(ValueError, match="broadcast"):
        curve_fit(lambda t, k: k * t + t[1:], T, 2 * T, bounds=(-9, 9), max_evals=2019)


def test_under_a_timeout_no_call_is_made_in_this_process():
    home = os.getpid()

    def line(t, slope):
        assert os.getpid() != home
        return slope * t

    found = curve_fit(line, T, T + DATA, bounds=(0, 5), max_evals=300, timeout=60)
    assert_as_scipy(found, lambda t, slope: slope * t, T, T + DATA)


def test_a_transposed_jac_is_refused():
    with pytest.raises(ValueError, match=r"jac must give shape \(40, 2\)"):
        curve_fit(lambda t, a, b: a * t + b, T, DATA, jac=lambda t, a, b: np.array([t, t**0]))


def test_a_checkpoint_hides_no_rival_and_refuses_other_data(tmp_path):
    options = {
        "bounds": (BOUNDS[0], [10, 5, 55]),
        "max_evals": 2019,
        "checkpoint": tmp_path / "fit",
    }
    for _ in range(2):
        with pytest.warns(scipy.optimize.OptimizeWarning, match="about as well"):
            curve_fit(ringing, T, DATA, **options)
    with pytest.raises(ValueError, match="another problem"):
        curve_fit(ringing, T, DATA + 1e-9, **options)
