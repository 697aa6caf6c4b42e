"""The SciPy and evosax adapters, against the real libraries."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

from helpers import KEY
from pss_jax import PSS, Problem, Status, sweep
from pss_jax.adapters import evosax
from pss_jax.adapters.scipy import pss


def test_scipy_hands_over_args_bounds_constraints_and_the_callback():
    seen = []
    options = {
        "fun": lambda x, c: ((x - c) ** 2).sum(),
        "x0": [4, 4],
        "args": (1,),
        "bounds": scipy.optimize.Bounds(-5, 5),
        "constraints": {"type": "ineq", "fun": lambda x: x[0] - 2},
    }
    result = scipy.optimize.minimize(
        **options, method=pss, callback=seen.append, options={"maxfev": 6000}
    )
    np.testing.assert_allclose(result.x, scipy.optimize.minimize(**options).x, atol=1e-4)
    assert (result.nfev, len(seen)) == (6000, result.nit + 1)


@pytest.mark.parametrize("threads", [False, True])
def test_each_evaluation_with_its_gradient_is_one_real_call(threads):
    calls = []

    def fun(x):
        calls.append(x)
        return x @ x, 2 * x

    with ThreadPoolExecutor(4) as pool:
        options = {"max_evals": 6000, "maxfev": 10**9, "workers": pool if threads else None}
        result = scipy.optimize.minimize(
            fun, [1, 1], jac=True, method=pss, bounds=[(-2, 2)] * 2, options=options
        )
    assert len(calls) == result.nfev == 6000 and result.fun < 1e-12


def test_scipy_mistakes_are_named():
    with pytest.raises(ValueError, match="bounds are required"):
        scipy.optimize.minimize(abs, [0], method=pss)
    options = {"method": PSS(2, 1), "max_eval": 5}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="did you mean 'max_evals'"):
        result = scipy.optimize.minimize(abs, [0], method=pss, bounds=[(0, 1)], options=options)
    assert result.status == Status.FINISHED


def test_the_evosax_algorithm_ends_where_pss_does():
    def loss(x):
        return jnp.sum((x["w"] - 0.5) ** 2) + x["b"] ** 2

    template = {"w": jnp.zeros(9), "b": jnp.zeros(())}
    method = evosax.PSS(10, template, lower=-1, upper=1)
    params = method.default_params.replace(iterations=150)

    def step(state, key):
        x, state = method.ask(key, state, params)
        state, metrics = method.tell(key, x, jax.vmap(loss)(x), state, params)
        return state, (metrics["best_fitness"], state.eta, abs(x["w"]).max())

    def run(key):
        return jax.lax.scan(step, method.init(key, params), jax.random.split(key, 151))[1]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        best, eta, extent = jax.device_get(jax.vmap(run)(jax.random.split(KEY, 300)))
    np.testing.assert_array_equal(np.diff(eta) < 0, (np.diff(best) < 0) & (eta[:, :-1] > 0))
    assert extent.max() <= 1
    box = (jax.tree.map(lambda leaf, end=end: leaf + end, template) for end in (-1, 1))
    native = sweep(KEY, Problem(loss, *box), PSS(10, 150), runs=300).fun
    assert stats.ks_2samp(best[:, -1], native).pvalue > 1e-3


def test_evosax_takes_one_bound_for_each_leaf():
    template = {"w": jnp.zeros(3), "b": jnp.zeros(())}
    for kind in evosax.PSS, evosax.AdaptivePSS:
        params = kind(20, template, {"w": -1, "b": -2}, {"w": jnp.arange(3), "b": 2}).default_params
        np.testing.assert_array_equal(
            [params.lower, params.upper], [[-2, -1, -1, -1], [2, 0, 1, 2]]
        )


def test_adaptive_pss_solves_a_slanted_valley_in_evosax():
    def loss(x):
        return 1e4 * (x["w"].sum() - x["b"]) ** 2 + jnp.sum((x["w"] - 0.2) ** 2)

    method = evosax.AdaptivePSS(10, {"w": jnp.zeros(3), "b": jnp.zeros(())}, -1, 1, 300)
    params = method.default_params

    def step(state, key):
        x, state = method.ask(key, state, params)
        return method.tell(key, x, jax.vmap(loss)(x), state, params)[0], None

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        state, _ = jax.lax.scan(step, method.init(KEY, params), jax.random.split(KEY, 300))
    np.testing.assert_allclose(state.best_solution, [0.6, 0.2, 0.2, 0.2], atol=1e-5)


def test_evosax_gives_its_best_solution_in_the_templates_shape():
    method = evosax.PSS(4, {"w": jnp.zeros((2, 1))}, lower=-1, upper=1)
    params = method.default_params
    x, state = method.ask(KEY, method.init(KEY, params), params)
    state, _ = method.tell(KEY, x, jnp.array([3.0, 1.0, 2.0, 4.0]), state, params)
    np.testing.assert_array_equal(method.get_best_solution(state)["w"], x["w"][1])
