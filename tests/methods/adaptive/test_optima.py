"""`AdaptivePSS(optima=k)` lists each valley once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, minimize, sweep
from pss_jax._host import checkpoint

ROOTS = np.array([[3, 2], [-2.805118, 3.131312], [-3.77931, -3.283186], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def counts(problem, budget=6000, runs=20):
    optima = sweep(KEY, problem, AdaptivePSS(budget, optima=8), runs=runs).optima
    assert np.all(np.isnan(optima.fun) == (optima.hits == 0))
    return np.sum(optima.hits > 0, axis=1), optima


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.slow_but_for("float32-True")
def test_each_optimum_is_listed_once_in_any_units(gradient, precision):
    units, origin = np.array([1e-4, 1e3]), np.array([0, 2e4])
    box = origin - 6 * units, origin + 6 * units
    problem = Problem(
        lambda x: 7 - himmelblau((x - origin) / units), *box, maximize=True, gradient=gradient
    )
    found, optima = counts(problem)
    assert np.mean(found == 4) >= 0.9 and np.isnan(optima.x[:, 4:]).all()
    x, fun = (np.asarray(a)[np.asarray(found == 4), :4] for a in optima[:2])
    gaps = abs((x[:, :, None] - origin) / units - ROOTS).max(axis=-1)
    assert gaps.min(axis=1).max() < 1e-2
    assert np.all(np.diff(fun) <= 0)


def flat(x, kind):
    radius = jnp.hypot(x[0], x[1])
    valleys = [
        (x[0] - 2 * x[1]) ** 2,  # a line
        (radius - 3) ** 2,  # a ring
        jnp.sum((x - 1) ** 4),  # a point that descents miss by far
        jnp.maximum(radius - 2, 0) ** 2,  # a disc
        (x[0] ** 2 - 4) ** 2,  # two lines
    ]
    return jnp.stack(valleys)[kind]


@pytest.mark.parametrize(("kind", "count"), [(0, 1), (1, 1), (2, 1), (3, 1), (4, 2)])
def test_a_flat_valley_is_listed_once(kind, count):
    found, _ = counts(Problem(flat, [-5, -5], [5, 5], args=(kind,)), runs=100)
    assert np.mean(found == count) >= 0.9


def test_with_constraints_and_different_values():
    circle = {"equalities": lambda x: x @ x - 1}
    found, optima = counts(Problem(lambda x: x[0] * x[1] + 0.1 * x[0], [-2, -2], [2, 2], **circle))
    angles = np.linspace(0, 2 * np.pi, 10**5)
    values = np.cos(angles) * (np.sin(angles) + 0.1)
    assert np.all(found == 2)
    np.testing.assert_allclose(
        optima.fun[0, :2], [values[:50_000].min(), values[50_000:].min()], 1e-3
    )


def test_minimize_lists_them_by_name_and_a_later_release_keeps_them(tmp_path, monkeypatch):
    def solve(budget):
        cost = lambda p: (p["x"] ** 2 - 1) ** 2 + 0.1 * p["x"] + (p["kind"] == "b")  # noqa: E731
        method, kinds = AdaptivePSS(budget, 10, optima=5), {"kind": ["a", "b"]}
        return minimize(
            cost, {"x": (-2, 2)}, categories=kinds, method=method, checkpoint=tmp_path / "run"
        )

    first = solve(1500)
    monkeypatch.setattr(checkpoint, "REVISION", 0)
    again = solve(1510)
    assert first.optima.x["kind"].tolist() == ["a", "a", "b", "b", None]
    assert first.optima.fun[0] == pytest.approx(first.fun)
    np.testing.assert_array_equal(again.optima.fun, first.optima.fun)


def equal_optima(x, kind):
    centres = np.array([[1, 1], [1.6, 1.2], [-3, 2], [4, -4], [-2, -2.5]])
    squares = jnp.sum((x[None] - centres) ** 2, axis=1)
    waves = jnp.sin(2.2 * x[0]) ** 2 + (x[1] - jnp.sin(x[0])) ** 2
    return jnp.stack([jnp.prod(squares), waves, 1 - jnp.exp(-4 * jnp.min(squares))])[kind]


@pytest.mark.parametrize(("kind", "count"), [(0, 5), (1, 7), (2, 5)])
def test_nine_in_ten_equal_optima_are_listed(kind, count):
    optima = counts(Problem(equal_optima, [-5, -5], [5, 5], args=(kind,)))[1]
    found = np.sum(optima.fun < 1e-10, axis=1)
    assert found.max() == count and found.mean() >= 0.9 * count


def test_no_point_on_the_flank_of_a_well_is_listed():
    well = Problem(lambda x: -jnp.exp(-4 * jnp.sum((x - 1) ** 2)), [-5, -5], [5, 5])
    found, optima = counts(well, 3000)
    assert np.all(found == 1)
    np.testing.assert_allclose(optima.x[:, 0], 1, atol=1e-5)


def test_each_row_is_feasible_and_has_its_own_value():
    def cusp(x):
        return x[1] - (1 - x[0]) ** 3 + x[2] ** 2

    problem = Problem(lambda x: -x[0], [-3] * 3, [3] * 3, constraints=cusp, gradient=True)
    optima = jax.device_get(counts(problem, 3000)[1])
    x, fun = (column[optima.hits > 0] for column in optima[:2])
    assert len(x) >= 20 and np.all(cusp(x.T) <= 0)
    np.testing.assert_array_equal(fun, -x[:, 0])
    np.testing.assert_allclose(fun, -1 - 3 ** (1 / 3), rtol=1e-6)


def test_a_list_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="list fewer optima"):
        sweep(KEY, Problem(himmelblau, [-5, -5], [5, 5]), AdaptivePSS(3000, optima=2**31 - 1))
