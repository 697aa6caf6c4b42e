"""`minimize(evaluated=...)`: evaluations that were already paid for."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pss_jax import PSS, AdaptivePSS, Problem, Status, minimize

RNG = np.random.default_rng(0)
SHAPE, CENTRE = RNG.normal(size=(3, 3)) + 2 * np.eye(3), RNG.uniform(-2, 2, 3)
BOX, POINTS = [(-5, 5)] * 3, RNG.uniform(-5, 5, (40, 3))


def residuals(x):
    return SHAPE @ (x - CENTRE)


def bowl(x):
    return float(np.sum(residuals(x) ** 2))


VALUES = np.array([bowl(x) for x in POINTS])


def calls_of(function, *arguments, **options):
    calls = []
    result = minimize(lambda x: calls.append(x) or function(x), *arguments, **options)
    assert result.nfev == len(calls)
    return result, calls


def is_new(calls, points=POINTS):
    return not any((points == x).all(axis=1).any() for x in calls)


def test_all_of_them_count_and_bad_rows_do_no_harm():
    points = np.vstack([POINTS, POINTS[:5], [[0, 0, 0], [9, 0, 0], [np.nan, 0, 0]]])
    values = [*VALUES, *VALUES[:5], None, -1, -1]
    result, calls = calls_of(bowl, BOX, evaluated=(points, values), max_evals=20)
    assert len(calls) == 20 and is_new(calls, points)
    from_best = minimize(bowl, BOX, x0=POINTS[VALUES.argmin()], max_evals=20)
    assert 0 <= result.fun < from_best.fun / 10


@pytest.mark.slow
def test_many_variables_gain_from_more_than_the_best_point():
    def ripples(x):
        return np.sum((x - 1) ** 2 + 3 * np.sin(9 * x) ** 2, axis=-1)

    points = RNG.uniform(-5, 5, (1000, 20))
    values, best = ripples(points), ripples(points).argmin(keepdims=True)

    def median(rows):
        options = {"evaluated": (points[rows], values[rows]), "max_evals": 100}
        return np.median(
            [minimize(ripples, [(-5, 5)] * 20, seed=s, **options).fun for s in range(9)]
        )

    assert median(slice(None)) < median(best)


@pytest.mark.parametrize("method", [PSS(10, 2), AdaptivePSS(1000)], ids=["PSS", "descents"])
@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.slow_but_for("PSS", "40")
def test_an_earlier_point_can_be_the_answer_and_is_never_repeated(method, count):
    points, values = np.vstack([POINTS[:count], CENTRE]), -np.r_[VALUES[:count], 0]
    options = {"evaluated": (points, values), "method": method, "maximize": True}
    result, calls = calls_of(lambda x: -bowl(x), BOX, x0=CENTRE, **options)
    assert (result.fun, result.x.tolist()) == (0, CENTRE.tolist())
    assert is_new(calls, points)
    result = minimize(lambda x: 1 / 0, BOX, target=-1, **options)
    assert (result.status, result.nfev) == (Status.TARGET_REACHED, 0)


def test_constraints_are_computed_or_given_and_a_record_can_be_passed_on():
    rules = [NonlinearConstraint(lambda x: x[:2] - CENTRE[:2], 1, np.inf)]
    rules.append(LinearConstraint([0, 0, 1], -9, 9))
    options = {"constraints": rules, "max_evals": 60}
    first = minimize(bowl, BOX, record_evaluations=True, **options | {"method": PSS(10)})
    x, fun, table, _ = first.evaluations
    forms = (x, fun), first.evaluations, (x, fun, [table[:, :2], table[:, 2]])
    results = [minimize(bowl, BOX, evaluated=form, **options) for form in forms]
    assert len({result.fun for result in results}) == 1
    assert results[0].success and results[0].fun < first.fun
    with pytest.warns(RuntimeWarning, match="what the objective has stored"):
        stale = NonlinearConstraint(lambda x: 0.0, -1, 1)
        minimize(bowl, BOX, evaluated=(x, fun), method=PSS(10, 0), constraints=stale)


def test_residuals_or_their_sums_with_open_bounds():
    options = {"bounds": [(None, None)] * 3, "least_squares": True, "max_evals": 100}
    result, calls = calls_of(residuals, evaluated=(POINTS, [*map(residuals, POINTS)]), **options)
    assert result.fun < 1e-10 and is_new(calls)
    assert minimize(residuals, evaluated=(POINTS, VALUES), **options).fun < 1e-10


def test_named_columns_in_any_form_and_order():
    text = """cost,kind,w[1],n,w[0],note
3,oak,0.5,2,0.25,
1,elm,0,2,0,no longer a choice
,oak,0,3,0,failed
0,oak,0,2.5,0,not a whole number"""
    frame = pd.read_csv(io.StringIO(text))
    columns = {"n": frame.n, "kind": list(frame.kind), "w": frame[["w[0]", "w[1]"]].to_numpy()}
    rows = frame[["w[0]", "w[1]", "n", "kind"]].to_numpy()
    options = {"integer": "n", "categories": {"kind": ["ash", "oak"]}, "method": PSS(5, 0)}
    for points in frame, frame.convert_dtypes(), columns, frame.to_dict("records"), rows:
        bounds = {"w": ([0, 0], 1), "n": (1, 5)}
        result = minimize(lambda p: 9, bounds, evaluated=(points, frame.cost), **options)
        assert (result.fun, result.x["n"], result.x["kind"]) == (3, 2, "oak")
        assert result.x["w"].tolist() == [0.25, 0.5]
    problem = Problem(
        lambda p: 9 + 0 * jnp.sum(p["w"]), {"w": [0, 0], "n": 1}, {"w": [1, 1], "n": 2}
    )
    assert minimize(problem, evaluated=(frame, frame.cost), method=PSS(5, 0)).fun == 1


def test_a_resumed_run_neither_checks_nor_forgets_them(tmp_path):
    rounded = POINTS, VALUES.round(1)
    options = {"evaluated": rounded, "max_evals": 20, "checkpoint": tmp_path / "run"}
    minimize(bowl, BOX, callback=lambda x: True, **options)
    resumed, whole = (
        minimize(bowl, BOX, **options),
        minimize(bowl, BOX, evaluated=rounded, max_evals=20),
    )
    np.testing.assert_array_equal(resumed.history, whole.history)
    assert minimize(bowl, BOX, **options | {"evaluated": ([CENTRE], [0])}).fun == 0


def test_under_noise_they_guide_the_search_and_a_lucky_one_is_not_the_answer():
    lucky = np.r_[-50, VALUES[1:]]
    options = {"evaluated": (POINTS, lucky), "noisy": True, "max_evals": 600}
    result = minimize(lambda x: bowl(x) + RNG.normal(0, 0.1), BOX, **options)
    assert abs(result.fun - bowl(result.x)) < 4 * result.standard_error


@pytest.mark.parametrize(
    ("evaluated", "message"),
    [
        (POINTS, r"must be \(points, values\)"),
        ((POINTS, VALUES[1:]), "40 points, but values of shape"),
        ((POINTS[:, :2], VALUES), "needs 3 variables in each row"),
        ((POINTS, ["high"] * 40), "must hold numbers"),
        ((POINTS, VALUES, VALUES), "the problem has none"),
    ],
)
def test_mistakes_are_named(evaluated, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(bowl, BOX, evaluated=evaluated)
