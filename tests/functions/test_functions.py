"""The standard functions, the fast sine and the classic design problems."""

import itertools

import jax
import numpy as np
import pytest
from numpy import cos, exp, pi, sin, sqrt
from scipy import optimize

import pss_functions


def index(x):
    return np.arange(1, len(x) + 1)


def foxholes(x):
    holes = [(a, b) for b in range(-32, 33, 16) for a in range(-32, 33, 16)]
    terms = [1 / (j + (x[0] - a) ** 6 + (x[1] - b) ** 6) for j, (a, b) in enumerate(holes, 1)]
    return 1 / (1 / 500 + sum(terms))


def goldstein_price(a, b):
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    inner = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * inner)


def hartmann(x):
    wells = [
        (1.0, (3, 10, 30), (0.3689, 0.1170, 0.2673)),
        (1.2, (0.1, 10, 35), (0.4699, 0.4387, 0.7470)),
        (3.0, (3, 10, 30), (0.1091, 0.8732, 0.5547)),
        (3.2, (0.1, 10, 35), (0.0381, 0.5743, 0.8828)),
    ]
    return -sum(depth * exp(-np.dot(rate, (x - centre) ** 2)) for depth, rate, centre in wells)


# The textbook forms, and the upper ends of the boxes.
TEXTBOOK = {
    "sphere": (100, lambda x: x @ x),
    "sum_squares": (10, lambda x: index(x) @ x**2),
    "chung_reynolds": (100, lambda x: (x @ x) ** 2),
    "schwefel_2_21": (100, lambda x: max(abs(x))),
    "schwefel_2_22": (10, lambda x: sum(abs(x)) + np.prod(abs(x))),
    "rosenbrock": (5.12, optimize.rosen),
    "trid": (36, lambda x: sum((x - 1) ** 2) - x[1:] @ x[:-1]),
    "zakharov": (10, lambda x: x @ x + (index(x) @ x / 2) ** 2 + (index(x) @ x / 2) ** 4),
    "griewank": (600, lambda x: x @ x / 4000 - np.prod(cos(x / sqrt(index(x)))) + 1),
    "ackley": (
        32.768,
        lambda x: 20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x))),
    ),
    "schwefel": (500, lambda x: 418.9829 * len(x) - x @ sin(sqrt(abs(x)))),
    "rastrigin": (5.12, lambda x: 10 * len(x) + sum(x**2 - 10 * cos(2 * pi * x))),
    "michalewicz": (pi, lambda x: -sin(x) @ sin(index(x) * x**2 / pi) ** 20),
    "shubert": (5.12, lambda x: np.prod(sum(j * cos((j + 1) * x + j) for j in range(1, 6)))),
    "de_jong_5": (65.536, foxholes),
    "six_hump_camel": (5, lambda x: [4, -2.1, 1 / 3] @ x[0] ** [2, 4, 6] + x[0] * x[1]
                       - 4 * x[1] ** 2 + 4 * x[1] ** 4),
    "goldstein_price": (2, lambda x: goldstein_price(*x)),
    "hartmann_3": (1, hartmann),
    "easom": (100, lambda x: -cos(x[0]) * cos(x[1]) * exp(-sum((x - pi) ** 2))),
}  # fmt: skip


@pytest.mark.parametrize("name", TEXTBOOK)
def test_a_standard_function_and_its_shifted_form(name):
    upper, formula = TEXTBOOK[name]
    plain, shifted = (pss_functions.get(name, shifted=s) for s in (False, True))
    best, moved = (pss_functions.optimum(name, shifted=s) for s in (False, True))
    rng = np.random.default_rng(0)
    near = best.x + rng.normal(size=(100, len(best.x))) * np.logspace(-4, 0, 100)[:, None]
    anywhere = rng.uniform(plain.lower, plain.upper, (200, len(best.x)))
    points = np.clip(np.vstack([best.x, near, anywhere]), plain.lower, plain.upper)
    values = np.asarray(jax.jit(jax.vmap(plain))(points))
    assert np.all(plain.upper == upper)
    np.testing.assert_allclose(values, list(map(formula, points)), rtol=1e-9, atol=1e-10)
    assert values[0] == pytest.approx(best.value, abs=1e-10)
    assert values.min() >= best.value - 1e-10

    offset = moved.x - best.x
    found = np.asarray(jax.jit(jax.vmap(shifted))(np.vstack([points + offset, anywhere])))
    np.testing.assert_allclose(found[: len(points)], values, rtol=1e-7, atol=1e-10)
    assert found.min() >= moved.value - 1e-10
    assert np.all((plain.lower < moved.x) & (moved.x < plain.upper) & (offset != 0))


def test_michalewicz_has_its_published_optima():
    found = [pss_functions.optimum("michalewicz", n).value for n in (2, 5, 10)]
    np.testing.assert_allclose(found, [-1.8013, -4.687658, -9.66015], atol=1e-5)


def test_a_catalogue_function_can_be_differentiated():
    x = np.array([[0.3, -1.2]])
    slope = jax.vmap(jax.grad(pss_functions.get("rastrigin", 2)))(x)
    np.testing.assert_allclose(slope, 2 * x + 20 * pi * sin(2 * pi * x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["shwefel"], "did you mean 'schwefel'"),
        (["easom", 3], "takes 2 variables, not 3"),
        (["sphere", 0], "at least 1"),
        (["sphere", 10**12], "limited to"),
    ],
)
def test_a_bad_request_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pss_functions.get(*arguments)


@pytest.mark.parametrize(
    ("name", "start", "published"),
    [("cantilever_beam", [5.0] * 5, 1.3399563606), ("three_bar_truss", [0.9] * 2, 263.8958433765)],
)
def test_slsqp_finds_the_catalogues_optimum(name, start, published):
    problem, best = pss_functions.get(name), pss_functions.optimum(name)
    found = optimize.minimize(
        lambda x: float(problem(x)) / published,
        start,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints={"type": "ineq", "fun": lambda x: -np.asarray(problem.constraints(x))},
        tol=1e-13,
    )
    assert best.value == pytest.approx(published, abs=1e-9)
    assert found.fun == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(found.x, best.x, rtol=1e-4)


def test_brute_force_finds_the_gear_trains_optimum():
    products = np.unique([a * b for a, b in itertools.product(range(12, 61), repeat=2)])
    least = np.min((1 / 6.931 - products[:, None] / products) ** 2)
    best = pss_functions.optimum("gear_train")
    assert best.value == pytest.approx(least, rel=1e-9, abs=0)
    assert pss_functions.get("gear_train")(best.x) == pytest.approx(least, rel=1e-9, abs=0)
