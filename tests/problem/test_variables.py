"""Variables by name, categories and infinite bounds."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import EVERYTHING, KEY, compilations
from pss_jax import PSS, AdaptivePSS, Problem, Status, pss_run, sweep

LOWER, UPPER = {"width": 1, "height": [1, 2]}, {"width": 5, "height": [5, 6]}


@pytest.mark.parametrize(
    ("option", "brief", "in_full"),
    [
        ("integer", ["height"], {"width": False, "height": [True, True]}),
        ("log", "width", {"width": True, "height": [False, False]}),
        ("step", {"height": [0, 0.5]}, {"width": 0, "height": [0, 0.5]}),
    ],
)
def test_an_option_may_name_only_some_variables(option, brief, in_full):
    problems = [Problem(None, LOWER, UPPER, **{option: given}) for given in (brief, in_full)]
    chex.assert_trees_all_equal(*problems)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integer": ["widht"]}, "did you mean 'width'"),
        ({"step": ["width"]}, "each name its spacing"),
        ({"categories": {"kind": []}}, "no choices"),
        ({"categories": {"kind": "ab"}}, "list of choices"),
        ({"categories": {"width": ["a", "b"]}}, "takes no bounds"),
    ],
)
def test_a_wrong_name_or_choice_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(None, LOWER, UPPER, **options)


def test_the_written_order_outlives_a_copy():
    problem = Problem(None, LOWER, UPPER, categories={"a": [None, [1]]})
    copy = dataclasses.replace(jax.device_put(problem), maximize=True)
    assert (copy.names, copy.categories) == (("width", "height", "a"), {"a": (None, [1])})


def shuffled_table(x, table):
    """Each choice has its own best size, so a better one looks worse until the size follows."""
    floors, sizes = table
    return floors[x["a"]] + floors[::-1][x["b"]] + 3 * (x["size"] - sizes[x["a"]]) ** 2


def with_choices(table, labels=range(12)):
    categories = {"a": labels, "b": labels}
    return Problem(shuffled_table, {"size": 0}, {"size": 1}, args=(table,), categories=categories)


def test_categories_are_searched_in_no_order():
    rng = np.random.default_rng(0)
    tables = rng.permuted(np.tile(np.arange(12) / 50, (30, 1)), axis=1), rng.random((30, 12))
    best = sweep(KEY, with_choices, AdaptivePSS(12_000), over=tables).best()
    np.testing.assert_array_equal(best.x["a"], tables[0].argmin(axis=1))
    np.testing.assert_allclose(best.fun, 0, atol=1e-8)


def test_a_category_is_an_integer_index_that_is_recorded_held_and_drawn_evenly():
    def solve(sizes, labels):
        problem = with_choices((jnp.arange(3.0), sizes), labels)
        return pss_run(KEY, problem, PSS(3000, 5), target=np.inf, record=EVERYTHING)

    result = solve(np.full(3, 0.5), ["x", "y", "z"])
    np.testing.assert_allclose(np.bincount(result.populations["a"][0]), 1000, rtol=0.1)
    assert (result.populations["a"][1:] == -1).all()
    with compilations() as seen:
        solve(np.full(3, 0.5), [1, 2, 3])
    assert not seen
    slopes = jax.grad(lambda sizes: solve(sizes, range(3)).x["size"])(np.full(3, 0.5))
    np.testing.assert_allclose(slopes, [1, 0, 0])


def open_ended(optimum, lower, upper, **options):
    def misfit(x, optimum):
        return jnp.sum(jnp.log1p(((x - optimum) / optimum) ** 2))

    return Problem(misfit, lower, upper, args=(optimum,), **options)


@pytest.mark.slow_but_for("float32")
def test_infinite_bounds_reach_optima_of_any_size_and_keep_the_finite_side(precision):
    optima = np.array([[3, 3, -3], [2e4, -5e3, -0.01], [-4, 0.02, -1e3]])
    lower, upper = [0, None, -np.inf], [np.inf, None, 1]
    best = sweep(
        KEY, lambda x: open_ended(x, lower, upper), "AdaptivePSS", over=optima, x0=[1, 0, -1]
    ).best()
    assert best.success.all()
    np.testing.assert_allclose(best.x, np.maximum(optima, [[0, -np.inf, -np.inf]]), 1e-3, 1e-6)


def test_integers_and_logarithms_may_be_unbounded_and_no_minimum_is_no_success():
    def solve(slope):
        def objective(x, slope):
            return (x[0] + 321.2) ** 2 + jnp.log(x[1] / 1e5) ** 2 + abs(x[2] - 7) + slope * x[2]

        options = {"integer": [True, False, False], "log": [False, True, False], "args": (slope,)}
        problem = Problem(objective, [-np.inf, 1, 0], [np.inf] * 3, **options)
        return pss_run(KEY, problem, AdaptivePSS(6000), x0=[0, 2, 1])

    np.testing.assert_allclose(solve(0.0).x, [-321, 1e5, 7], rtol=1e-4)
    assert (solve(-2.0).status, solve(-2.0).success) == (Status.UNBOUNDED, False)


def test_a_large_whole_number_near_its_start_has_not_run_away():
    problem = Problem(lambda x: abs(x - 10**7 - 3), 0, np.inf, integer=True)
    result = pss_run(KEY, problem, AdaptivePSS(600), x0=10**7)
    assert (result.x, result.status) == (10**7 + 3, Status.FINISHED)


def test_an_infinite_bound_says_what_it_needs():
    problem = Problem(abs, 0, np.inf)
    with pytest.raises(ValueError, match="add x0"):
        pss_run(KEY, problem, AdaptivePSS())
    with pytest.raises(ValueError, match="use AdaptivePSS"):
        pss_run(KEY, problem, PSS(), x0=1.0)
    with pytest.raises(ValueError, match="must be numbers"):
        Problem(abs, np.inf, np.inf)
