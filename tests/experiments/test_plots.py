import matplotlib.pyplot as plt
import numpy as np
import pytest

import pss_functions
from helpers import EVERYTHING, KEY
from pss_experiments import plots
from pss_jax import PSS, Problem, minimize, pss_run, sweep

PROBLEM, METHOD = pss_functions.get("schwefel", 2), PSS(10, 20)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_figures_of_many_runs_show_those_runs():
    runs = sweep(KEY, PROBLEM, METHOD, runs=9)
    (median,) = plots.convergence(runs).axes[0].lines
    np.testing.assert_array_equal(median.get_xdata(), np.arange(10, 211, 10))
    np.testing.assert_allclose(median.get_ydata(), np.median(runs.history, axis=0))
    drops = plots.rainclouds({"PSS": runs}, [50, 210]).axes[0].lines[1]
    np.testing.assert_array_equal(drops.get_ydata(), runs.history[:, 4])


def test_one_result_of_any_kind_is_drawn_alone_or_by_label():
    def near(centre):
        return Problem(lambda x: abs(x - centre), -5, 5)

    called = minimize(lambda x: abs(x[0]), [(-5, 5)], method=METHOD)
    items = sweep(KEY, near, METHOD, over=np.arange(3.0), runs=3)
    for result in pss_run(KEY, PROBLEM, METHOD), called, items:
        median = np.median(np.reshape(result.history, (-1, 21)), axis=0)
        for given in result, {"label": result}:
            (line,) = plots.convergence(given).axes[0].lines
            np.testing.assert_array_equal(line.get_xdata(), np.arange(10, 211, 10))
            np.testing.assert_allclose(line.get_ydata(), median)
    with pytest.raises(TypeError, match="a dict of them by label"):
        plots.convergence([called])


def test_the_error_of_a_maximum_is_the_distance_below_it():
    run = pss_run(KEY, Problem(lambda x: 1 - abs(x), -5, 5, maximize=True), METHOD)
    (line,) = plots.convergence(run, optimum=1).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), 1 - run.history)


def test_every_method_has_a_look_of_its_own():
    shares = {f"m{i}": (np.arange(1, 4), np.full(3, i / 30)) for i in range(30)}
    lines = plots.targets(shares).axes[0].lines
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 30


def test_infinite_and_equal_values_can_be_drawn():
    curves = {"odd": plots.Curves(np.array([1, 2]), np.array([[np.inf, 0], [np.inf, 0]]))}
    for figure in plots.convergence(curves, 0), plots.rainclouds(curves, [1, 2], 0):
        assert np.isfinite(figure.axes[0].get_ylim()).all()


def test_a_single_generation_or_nothing_finite_can_be_drawn():
    plots.targets({"once": (np.array([30]), np.array([0.5]))})
    figure = plots.convergence({"never": plots.Curves(np.array([1, 2]), np.full((1, 2), np.inf))})
    assert np.isfinite(figure.axes[0].get_ylim()).all()


def test_figures_of_one_run_need_its_record():
    run = pss_run(KEY, PROBLEM, METHOD, record=EVERYTHING)
    dots = plots.populations(run, PROBLEM).axes[0].collections[-1]
    np.testing.assert_array_equal(dots.get_offsets(), run.populations.reshape(-1, 2))
    assert len(plots.regions(run).axes) == 2
    with pytest.raises(ValueError, match=r"Record\(regions=True\)"):
        plots.regions(pss_run(KEY, PROBLEM, METHOD))


def test_the_designs_are_drawn():
    assert (
        "500 × 900 mm" in plots.beam(pss_functions.get("concrete_beam").upper).axes[0].get_title()
    )
    problem = pss_functions.get("polygon_packing")
    assert len(plots.packing(problem, problem.upper).axes[0].patches) == 1 + 6
