"""JAX's tools for debugging report what the objective does, and nothing of the search's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

from helpers import KEY, sphere
from pss_jax import AdaptivePSS, Problem, minimize, pss_run, pss_step

T = np.linspace(0, 4, 20)


def walled(x):
    return jnp.where(x[0] < 0, jnp.inf, sphere(x, 1.0))


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - np.exp(-T)


def noisy(x, key):
    return sphere(x) + jax.random.normal(key)


RULES = {"constraints": lambda x: x[0] + x[1] - 1, "equalities": lambda x: x @ x - 2}
CASES = {
    "surrogate": (walled, {"integer": np.arange(3) == 0}, AdaptivePSS(300)),
    "plain": (walled, {}, AdaptivePSS(1500)),
    "constraints": (walled, RULES, AdaptivePSS(1500)),
    "fit": (decay, {"least_squares": True, "integer": np.arange(3) == 0}, AdaptivePSS(1000)),
    "optima": (walled, {"gradient": True}, AdaptivePSS(1000, optima=2)),
    "noise": (noisy, {"stochastic": True, **RULES}, AdaptivePSS(1000)),
}


def first_nan(problem, method):
    # The checks' own arithmetic does not keep to the strict rules.
    with jax.numpy_dtype_promotion("standard"):
        run = checkify.checkify(lambda key: pss_run(key, problem, method).fun, checkify.nan_checks)
        return jax.jit(run)(KEY)[0].get()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_but_for("constraints")
def test_the_search_makes_no_nan(name):
    objective, options, method = CASES[name]
    assert first_nan(Problem(objective, [-2, 0, -2], [2] * 3, **options), method) is None


def test_a_nan_of_the_objective_is_reported():
    assert "sqrt" in first_nan(Problem(jnp.sqrt, -1, 1), AdaptivePSS(30))


@pytest.mark.parametrize("name", ["plain", "constraints", "fit"])
@pytest.mark.slow_but_for("constraints")
def test_no_nan_leaves_a_compiled_step(name):
    objective, options, method = CASES[name]
    options = {key: value for key, value in options.items() if key != "integer"}
    problem = Problem(objective, [-2, 0, -2], [2] * 3, **options)
    with jax.debug_nans():
        assert minimize(problem, method=method).success


@pytest.mark.parametrize("name", CASES)
def test_it_steps_without_jit(name):
    """Only the shapes are computed, as compiling each operation alone would take minutes."""
    objective, options, method = CASES[name]
    problem = Problem(objective, [-2, 0, -2], [2] * 3, **options)

    def step(state):
        with jax.disable_jit():
            return pss_step(state, problem, method)

    state = jax.eval_shape(method.init, KEY, problem)
    assert jax.tree.structure(jax.eval_shape(step, state)) == jax.tree.structure(state)
