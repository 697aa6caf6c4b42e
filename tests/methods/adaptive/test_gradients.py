"""`gradient=True` and `jac`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from helpers import KEY
from pss_jax import PSS, AdaptivePSS, Problem, minimize, pss_run, sweep

WEIGHTS, CENTRE = np.geomspace(1, 100, 30), np.linspace(0.5, 3, 30)


def bowl(x):
    return WEIGHTS @ (x - CENTRE) ** 2 + x[0] * x[1]


def slope(x):
    return 2 * WEIGHTS * (x - CENTRE) + np.r_[x[1], x[0], np.zeros(28)]


@pytest.mark.slow
def test_thirteen_atoms_are_found_within_3000_gradients():
    i, j = np.triu_indices(13, 1)

    def energy(x):
        inverse = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    box = np.full((13, 3), 1.5)
    runs = sweep(KEY, Problem(energy, -box, box, gradient=True), AdaptivePSS(3000), runs=40)
    assert np.mean(runs.fun < -44.326) >= 0.8  # the benchmark has more runs


@pytest.mark.slow
def test_with_integers_logarithms_constraints_and_maximising_in_float32():
    def score(p):
        return -(bowl(p["x"]) + (p["n"] - 3.3) ** 2 + jnp.log(p["rate"] / 0.01) ** 2 + p["kind"])

    lower, upper = (
        {"x": np.zeros(30), "n": 0, "rate": 1e-6},
        {"x": np.full(30, 5), "n": 9, "rate": 1},
    )
    options = {"integer": ["n"], "log": ["rate"], "categories": {"kind": ["a", "b"]}}
    options |= {"maximize": True, "gradient": True, "equalities": lambda p: p["x"].mean() - 1}
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        runs = jax.jit(jax.vmap(pss_run, (0, None, None)))(
            jax.random.split(KEY, 4), Problem(score, lower, upper, **options), AdaptivePSS(3000)
        )
    mean = optimize.LinearConstraint(np.full(30, 1 / 30), 1, 1 + 1e-4)
    least = optimize.minimize(bowl, np.ones(30), jac=slope, bounds=[(0, 5)] * 30, constraints=mean)
    np.testing.assert_allclose(-runs.fun, least.fun + 0.09, rtol=1e-4)


def test_a_fit_and_either_mode_of_differentiation():
    t = np.linspace(0, 3, 20)

    @jax.custom_vjp
    def decay(rate):
        return jnp.exp(-rate * t)

    decay.defvjp(lambda rate: (decay(rate), rate), lambda rate, g: (-g @ (t * decay(rate)),))
    problem = Problem(
        lambda p: p[0] * decay(p[1]) - 2 * np.exp(-t),
        [0, 0],
        [9, 9],
        least_squares=True,
        gradient=True,
    )
    result = pss_run(KEY, problem, AdaptivePSS(100))
    np.testing.assert_allclose(result.x, [2, 1], rtol=1e-6)
    with pytest.raises(TypeError, match="leave out gradient"):
        opaque = lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")  # noqa: E731
        pss_run(KEY, Problem(opaque, [0], [1], gradient=True), AdaptivePSS(100))


def test_a_bad_gradient_neither_ruins_the_search_nor_passes_for_an_optimum():
    @jax.custom_jvp
    def ripples(x, factor):
        return jnp.sum((x - 1) ** 2 + jnp.sin(3 * (x - 1)) ** 2)

    def rule(primals, tangents):
        x, factor = primals
        return ripples(*primals), factor * (2 * (x - 1) + 3 * jnp.sin(6 * (x - 1))) @ tangents[0]

    ripples.defjvp(rule)
    factors = np.array([[0.0] * 4, [np.nan] * 4, [-1] * 4, [1, 1, 0, -1], [1] * 4])
    problem = lambda f: Problem(ripples, [-5] * 4, [5] * 4, args=(f,), gradient=True)  # noqa: E731
    long, short = (sweep(KEY, problem, AdaptivePSS(n), over=factors, runs=10) for n in (9000, 600))
    assert np.all(np.median(long.fun, axis=1) < 1e-6)
    assert not short.locally_optimal[:4].any() and long.locally_optimal[4].all()


RULES = [
    optimize.LinearConstraint(np.ones(30), ub=40),
    {"type": "eq", "fun": lambda x: x[0] ** 2 - x[5]},
]


@pytest.mark.parametrize(
    "arguments",
    [
        {"fun": bowl, "jac": slope},
        {"fun": lambda x: (bowl(x), slope(x)), "jac": True, "constraints": RULES},
        {"fun": lambda x: jax.value_and_grad(bowl)(x), "jac": True, "constraints": RULES},
    ],
    ids=["function", "pair", "compiled"],
)
@pytest.mark.slow_but_for("function")
def test_minimize_takes_jac_as_scipy_does(arguments):
    options = {"bounds": [(0, 5)] * 30, "x0": np.ones(30), **arguments}
    result = minimize(**options, max_evals=1200, equality_tolerance=1e-8)
    assert result.fun == pytest.approx(optimize.minimize(**options, tol=1e-12).fun, rel=1e-6)


@pytest.mark.slow
def test_a_problem_with_its_gradient_through_minimize_and_through_tell():
    problem, method = Problem(bowl, np.zeros(30), np.full(30, 5), gradient=True), AdaptivePSS(900)
    least = optimize.minimize(bowl, np.ones(30), jac=slope, bounds=[(0, 5)] * 30).fun
    assert minimize(problem, method=method).fun == pytest.approx(least, rel=1e-6)
    state, ask, tell = method.init(KEY, problem), jax.jit(method.ask), jax.jit(method.tell)
    for _ in range(method.iterations + 1):
        x = np.asarray(ask(state))[::-1]
        state = tell(state, x, np.array([*map(bowl, x)]), slopes=np.array([*map(slope, x)]))
    assert state.fun == pytest.approx(least, rel=1e-6)
    with pytest.raises(ValueError, match="give slopes"):
        method.tell(state, x, x[:, 0])


@pytest.mark.parametrize(
    ("jac", "message"), [(True, "value and its gradient"), (sum, r"shape \(30,\)"), (3, "must be")]
)
def test_a_mistaken_jac_is_named(jac, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(bowl, [(0, 5)] * 30, jac=jac, max_evals=900)
    with pytest.warns(RuntimeWarning, match="PSS does not use jac"):
        minimize(bowl, [(0, 5)] * 30, jac=slope, method=PSS(2, 0))
