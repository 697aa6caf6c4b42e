"""`minimize` compiles when it is told to, and otherwise calls Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import pss_functions
from helpers import output_of, python
from pss_jax import PSS, Problem, minimize

BOX, SMALL = [(-5, 5)] * 2, PSS(10, 9)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def at_least(function):
    return {"type": "ineq", "fun": function}


@pytest.mark.parametrize(
    ("fun", "options", "compiled"),
    [
        (bowl, {}, False),
        (bowl, {"jit": True}, True),
        (jax.jit(bowl), {}, True),
        (jax.jit(bowl), {"jit": False}, False),
        (jax.jit(bowl), {"constraints": LinearConstraint([1, 0], 2, 9)}, True),
        (jax.jit(bowl), {"constraints": at_least(jax.jit(lambda x: x[0] - 2))}, True),
        (jax.jit(bowl), {"constraints": at_least(lambda x: float(x[0]) - 2)}, False),
        (jax.jit(bowl), {"workers": map}, False),
        (jax.jit(bowl), {"noisy": True}, False),
        (Problem(jax.jit(bowl), *np.transpose(BOX)), {"bounds": None}, True),
    ],
)
def test_it_compiles_when_told_or_when_every_function_is_jitted(fun, options, compiled):
    options = {"bounds": BOX, "method": SMALL} | options
    result, real = minimize(fun, **options), minimize(fun, **options | {"jit": False})
    assert result.compiled == compiled
    np.testing.assert_allclose(result.history, real.history, rtol=1e-9)


def test_a_callback_may_change_a_function_that_is_called():
    target = np.zeros(2)

    def move(x):
        target[:] = 3

    def cost(x):
        return jnp.sum((x - target) ** 2) - 99 * target[0]

    result = minimize(cost, BOX, method=PSS(10, 29, 0.5), callback=move)
    np.testing.assert_allclose(result.x, 3, atol=0.3)


@pytest.mark.parametrize("jit", [None, True])
def test_a_function_keeps_the_callers_precision(precision, jit):
    seen = set()

    def cost(x):
        seen.add(jnp.asarray(x).dtype.name)
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    result = minimize(cost, BOX, method=PSS(10, 99), jit=jit)
    np.testing.assert_allclose(result.x, jax.random.normal(jax.random.key(0), (2,)), atol=0.02)
    assert seen == {precision}


def test_only_a_long_run_of_jax_code_is_advised_to_compile():
    def is_advised(fun, iterations, **options):
        return "jit=True" in minimize(fun, BOX, method=PSS(10, iterations), **options).message

    assert is_advised(bowl, 99)
    assert not is_advised(bowl, 9)
    assert not is_advised(np.sum, 99)
    assert not is_advised(bowl, 99, jit=False)
    assert not is_advised(bowl, 99, noisy=True)


def test_code_that_needs_jax_arrays_is_called_once_and_told_what_to_do():
    calls = []
    with pytest.raises(AttributeError, match="jit=True"):
        minimize(lambda x: calls.append(x) or bowl(x.at[0].add(3)), BOX, method=SMALL)
    assert len(calls) == 1
    result = minimize(lambda x: bowl(x.at[0].add(3)), BOX, method=PSS(10, 19), jit=True)
    assert result.x[0] == pytest.approx(-2, abs=0.2)


@pytest.mark.parametrize("name", ["ackley", "concrete_beam", "polygon_packing", "cec2017_f21"])
def test_the_catalogue_works_by_python_calls(name):
    problem = pss_functions.get(name)
    result = minimize(problem, method=PSS(2, 0))
    assert result.fun == pytest.approx(jax.jit(problem.__call__)(result.x))


def test_a_guarded_loop_runs_only_where_real_calls_run_it():
    """In another process, because a compiled loop that never ends cannot be interrupted."""
    run = python(
        """
        import jax
        from jax import lax
        from pss_jax import PSS, minimize

        def doubling(rate):
            grow = lambda s: (s[0] * rate, s[1] + 1)
            return lax.while_loop(lambda s: s[0] < 2, grow, (1.0, 0.0))[1]

        @jax.jit
        def by_cond(x):
            return lax.cond(x[0] > 0.01, doubling, lambda rate: 100.0, 1 + x[0]) + 100 * x[0]

        @jax.jit
        def by_loop(x):
            unknown = lambda years: (years == 100) & (x[0] > 0.01)
            count = lambda years: doubling(years / 100 + x[0])
            return lax.while_loop(unknown, count, 100.0) + 100 * x[0]

        for f in by_cond, by_loop:
            options = dict(bounds=[(-0.1, 0.5)], method=PSS(10, 4))
            found, real = minimize(f, **options), minimize(f, **options, jit=False)
            print(found.compiled and abs(found.fun - real.fun) < 1e-5)
        """
    )
    assert output_of(run).split() == ["True", "True"]
