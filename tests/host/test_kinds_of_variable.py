"""`minimize` with residuals, categories and infinite bounds."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, Status, load_state, minimize, save_state

T = np.linspace(0, 3, 20)
DATA = 2 * np.exp(-1.5 * T) + np.random.default_rng(0).normal(0, 0.01, len(T))
FIT = {"bounds": [(-9, 9)] * 2, "least_squares": True, "max_evals": 300}


def residuals(p, xp=np):
    return p[0] * xp.exp(-p[1] * T) - DATA


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (residuals, {}),
        (lambda p: residuals(p, jnp), {"jit": True}),
        (lambda p: residuals(p.T[..., None]), {"vectorized": True}),
        (lambda p: np.nan if p[1] < 0 else [residuals(p)[:5], residuals(p)[5:]], {}),
        (residuals, {"constraints": {"type": "ineq", "fun": sum}, "keep_feasible": True}),
    ],
    ids=["numpy", "compiled", "rows", "in parts, or failing", "kept feasible"],
)
def test_residuals_lead_to_scipys_least_squares(function, options):
    result, expected = (
        minimize(function, **FIT, **options),
        scipy.optimize.leastsq(residuals, [2, 1]),
    )
    np.testing.assert_allclose(result.x, expected[0], rtol=1e-6)
    assert result.fun == pytest.approx(np.sum(residuals(result.x) ** 2), rel=1e-12)


def test_a_fit_resumes_in_the_middle_of_a_generation(tmp_path):
    calls = []

    def interrupted(p):
        calls.append(p)
        if len(calls) == 40:
            raise KeyboardInterrupt
        return residuals(p)

    options = FIT | {"checkpoint": tmp_path / "fit.npz", "record_evaluations": True}
    with pytest.raises(KeyboardInterrupt):
        minimize(interrupted, **options)
    resumed, whole = minimize(residuals, **options), minimize(residuals, **FIT)
    np.testing.assert_array_equal(resumed.history, whole.history)
    assert list(pd.DataFrame(resumed.evaluations.columns())) == ["x[0]", "x[1]", "fun"]


def test_a_python_function_gets_the_choice_and_a_problem_its_index():
    shapes = {"shape": [np.sin, None, (1, 2)]}

    def cost(p):
        assert list(p) == ["size", "shape"]
        return (p["shape"] != (1, 2)) + (p["size"] - 3.2) ** 2

    start, options = {"size": 1, "shape": None}, {"max_evals": 120, "record_evaluations": True}
    result = minimize(
        cost, {"size": (1, 5)}, x0=start, integer="size", categories=shapes, **options
    )
    assert result.x == {"size": 3, "shape": (1, 2)}
    table = pd.DataFrame(result.evaluations.columns())
    assert table.iloc[0].to_dict() == start | {"fun": cost(start)}

    problem = Problem(lambda p: [2, 0, 1][p["shape"]], {}, {}, categories=shapes)
    assert minimize(problem, method="PSS", max_evals=60).x == {"shape": 1}


def test_an_infinite_bound_needs_a_start_and_an_optimum():
    with pytest.raises(ValueError, match="add x0"):
        minimize(sum, [(0, None)])
    assert minimize(sum, [(2, None)], x0=[50], max_evals=300).x == pytest.approx(2, abs=1e-12)
    result = minimize(sum, [(None, 2)], x0=[1], max_evals=300)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)


def test_a_state_with_an_infinite_bound_is_saved_and_loaded(tmp_path):
    problem, method = Problem(None, {"a": 0, "b": 0}, {"a": np.inf, "b": 1}), AdaptivePSS(100)
    state = method.init(KEY, problem, x0={"a": 70, "b": 0.5})
    save_state(tmp_path / "state.npz", state, method)
    loaded = load_state(tmp_path / "state.npz", problem, method)
    np.testing.assert_array_equal(method.ask(loaded)["a"], method.ask(state)["a"])
