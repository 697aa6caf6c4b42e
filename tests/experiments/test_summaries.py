"""The report's figures, on runs that are small enough to work out by hand."""

import numpy as np
import pytest

from pss_experiments import stats
from pss_experiments._solving import Loaded
from pss_experiments._tables import Field, Table, latex
from pss_experiments.study import _summaries, _targets
from pss_experiments.study.comparison import Row, _places
from pss_experiments.study.spec import Cell
from pss_experiments.study.store import Runs
from pss_jax import PSS, Problem

INF = np.inf


def row(history, optimum=None, success=True, maximize=False, label="A"):
    history = np.array(history, float)
    fun, success = history[:, -1], np.broadcast_to(success, len(history))
    evaluations = 10 * np.arange(1, history.shape[1] + 1)
    runs = Runs(fun, 1.0 - success, success, history, evaluations, history, np.array(0.5))
    loaded = Loaded(Problem(abs, 0, 1, maximize=maximize), optimum)
    cell = Cell("problem", label, "sphere", "PSS", loaded, PSS(), 0)
    return Row(cell, runs, stats.summarise(fun, success, maximize), None, "", 1)


def test_targets_are_five_to_a_decade_from_100_to_1e_minus_8():
    errors = np.array([[101, 0.99, 0], [INF, 99, 0.99e-4]])
    (reached,) = _targets.reached([row(errors + 7, optimum=7)]).values()
    np.testing.assert_allclose(reached.share * 51, [0, (11 + 1) / 2, (51 + 31) / 2])


def test_values_below_the_optimum_earn_nothing_while_they_are_infeasible():
    runs = row([[9, -5, 3, 2], [-1, -1, -1, -1]], optimum=0, success=[True, False])
    np.testing.assert_array_equal(_targets.feasible_history(runs), [[INF, INF, 3, 2], [INF] * 4])
    assert _summaries.effort("", [runs], _targets.reached([runs])).rows[0][1:3] == ["50%", "0%"]


@pytest.mark.parametrize("sign", [1, -1])
def test_without_an_optimum_targets_lead_to_the_best_value_found(sign):
    ends = {"best": 5, "near": 5 + 0.99e-4}
    rows = [row([[sign * 6, sign * v]], maximize=sign < 0, label=k) for k, v in ends.items()]
    reached = _targets.reached(rows)
    np.testing.assert_allclose([r.share * 51 for r in reached.values()], [[1, 51], [1, 26]])


@pytest.mark.parametrize(
    ("optimum", "medians"), [(263.8958, ["1e-05", "3e-05"]), (None, ["263.89581", "263.89583"])]
)
def test_close_results_do_not_read_alike(optimum, medians):
    rows = [row([[263.8958 + error]], optimum) for error in (1e-5, 3e-5)]
    assert [cells[2].text for cells in _summaries.statistics("", rows).rows] == medians


def test_a_run_with_no_finite_value_ranks_last():
    rows = row([[-INF]], success=False), row([[5]], success=False), row([[9]])
    assert _places([(r.cell, r.runs) for r in rows]).ravel().tolist() == [2, 1, 0]


def test_latex_typesets_figures_and_keeps_labels_as_text():
    table = Table("", "a\nb", ["\\input{x}", "α_1e-5"], [["[1e-5] & 5%", Field("-2e-07", True)]])
    lines = latex(table).splitlines()
    assert lines[0] == "% a b"
    assert lines[3] == r"\textbackslash{}input\{x\} & $\alpha$\_1e-5 \\"
    assert lines[5] == r"{[}1e-5] \& 5\% & {\bfseries\boldmath $-$2${}\times10^{-7}$} \\"
