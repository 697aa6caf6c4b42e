"""The vectorised functions against mpmath and NumPy, and where they are put in."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.interpreters import partial_eval

import pss_functions
from helpers import KEY
from pss_jax import PSS, Problem, Record, minimize, pss_run, sweep
from pss_jax._backend import elementary
from pss_jax.extend import with_fast_math

pytestmark = pytest.mark.optimised

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, -3.0, 1e30, -1e30]
SPECIAL += [np.inf, -np.inf, np.nan]


def fast(name):
    # The logarithms are put in only where they gain, so they are tested directly.
    direct = name in ("log", "log1p")
    return jax.jit(getattr(elementary, name) if direct else with_fast_math(getattr(jnp, name)))


def ulps(name, *operands):
    found = np.asarray(fast(name)(*operands))
    with mpmath.workprec(200):
        exact = [getattr(mpmath, name)(*map(float, row)) for row in zip(*operands, strict=True)]
        error = np.array([abs(float(f) - e) for f, e in zip(found, exact, strict=True)], object)
        size, info = np.array([abs(e) for e in exact], object), np.finfo(found.dtype)
        normal = (size > 2 * float(info.tiny)) & (size < float(info.max))
        assert found.dtype == operands[0].dtype
        assert normal.mean() > 0.5
        return max(error[normal] / np.spacing(size[normal].astype(found.dtype)).astype(float))


def every_size(precision, count=1500):
    info, rng = np.finfo(precision), np.random.default_rng(0)
    anywhere = 2.0 ** rng.uniform(info.minexp + 1, info.maxexp - 1, count)
    return np.concatenate([anywhere, 10 ** rng.uniform(-3, 8, count)]).astype(precision)


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_circular_functions_are_within_four_ulp_at_any_size(name, precision):
    zeros = np.round(np.geomspace(1, 1e7, 1000)) * np.pi / 2  # the hardest to reduce
    multiples = np.arange(1.0, 6e6) * np.pi / 2
    nearest = multiples[np.argsort(abs(np.sin(2 * multiples)) / multiples)[:200]]
    x = np.concatenate([every_size(precision), -zeros, nearest]).astype(precision)
    assert ulps(name, x) <= 4


def test_the_logarithms_are_within_four_ulp(precision):
    rng, sizes = np.random.default_rng(1), every_size(precision)
    near_zero = (rng.uniform(-1, 1, 2000) * 10 ** rng.uniform(-18, 0, 2000)).astype(precision)
    assert ulps("log", np.r_[sizes, 1 + near_zero[abs(near_zero) > 1e-6]]) <= 4
    assert ulps("log1p", np.r_[sizes, near_zero]) <= 4


def test_powers_are_within_four_ulp(precision):
    rng, x = np.random.default_rng(2), np.r_[every_size(precision), np.linspace(0.5, 2, 3000)]
    reach = np.log(np.finfo(precision).max) / np.maximum(abs(np.log(x)), 1)
    y = rng.uniform(-1, 1, len(x)) * np.where(
        rng.random(len(x)) < 0.8, np.minimum(reach, 32), reach
    )
    assert ulps("power", x.astype(precision), y.astype(precision)) <= 4


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "log", "log1p", "power"])
def test_zeros_infinities_and_nan_are_as_in_numpy(name, precision):
    special = np.array(SPECIAL, precision)
    operands = np.meshgrid(special, special) if name == "power" else [special]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*operands)
    found = np.asarray(fast(name)(*operands))
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(precision).eps)
    np.testing.assert_array_equal(*(np.signbit(a[expected == 0]) for a in (found, expected)))


def test_a_value_does_not_depend_on_a_huge_neighbour():
    x = np.linspace(-50, 50, 1000)
    np.testing.assert_array_equal(fast("sin")(x)[1:], fast("sin")(np.r_[1e300, x[1:]])[1:])


def nested(x, xp=jnp):
    """A sine in each kind of inner program."""
    if xp is np:
        looped = np.sin(np.sin(x[0]) + x[1])
        return np.sum(np.cos(x)) + looped + (np.sin(x[0]) if x[1] > 0 else abs(x[0]) ** 1.7)
    looped = lax.scan(lambda c, v: (jnp.sin(c + v), None), jnp.zeros_like(x[0]), x)[0]
    branch = lax.cond(x[1] > 0, jnp.sin, lambda v: abs(v) ** 1.7, x[0])
    return jnp.sum(jax.jit(jax.checkpoint(jnp.cos))(x)) + looped + branch


def is_vectorised(text):
    return "round_nearest_even" in text


def test_inner_programs_are_rewritten_and_keep_their_values_and_gradients():
    jaxpr = jax.make_jaxpr(with_fast_math(nested))(np.ones(2)).jaxpr
    program = str(partial_eval.dce_jaxpr(jaxpr, True)[0])  # without what nothing reads
    assert not {"sin", "cos", "pow"} & {word.partition("[")[0] for word in program.split()}
    problem = Problem(nested, [-9, -9], [9, 9])
    result = jax.device_get(pss_run(KEY, problem, PSS(30, 3), record=Record(populations=True)))
    points = result.populations.reshape(-1, 2)
    np.testing.assert_allclose(result.values.ravel(), [nested(x, np) for x in points], atol=1e-14)
    slopes = [jax.jit(jax.vmap(jax.grad(f)))(points) for f in (with_fast_math(nested), nested)]
    np.testing.assert_allclose(*slopes, atol=1e-14)


@pytest.mark.parametrize("entry", [pss_run, lambda *job: sweep(*job, runs=2)])
@pytest.mark.parametrize(
    "problem",
    [
        Problem(jnp.sin, 0, 1),
        Problem(abs, 0, 1, constraints=jnp.cos),
        pss_functions.get("schwefel", 2),
    ],
    ids=["objective", "constraint", "catalogue"],
)
def test_only_a_cpu_gets_it_and_it_can_be_turned_off(entry, problem):
    def lowered(problem, platform):
        program = jax.jit(lambda key: entry(key, problem, PSS(4, 2)).fun)
        return jax.export.export(program, platforms=[platform])(KEY).mlir_module()

    assert is_vectorised(lowered(problem, "cpu"))
    assert not is_vectorised(lowered(problem, "cuda"))
    assert not is_vectorised(lowered(dataclasses.replace(problem, fast_math=False), "cpu"))


def test_minimize_gets_it_and_can_turn_it_off():
    def values(**options):
        wave = lambda x: jnp.sin(1000 * x[0])  # noqa: E731
        results = [
            minimize(wave, [(0, 1)], method=PSS(1, 0), seed=seed, jit=True, **options)
            for seed in range(30)
        ]
        return np.array([(result.fun, wave(result.x)) for result in results]).T

    np.testing.assert_array_equal(*values(fast_math=False))
    assert 0 < np.max(abs(np.subtract(*values()))) < 1e-15


def test_a_long_formula_of_scalars_is_left_alone():
    def chain(x):
        return functools.reduce(lambda y, _: jnp.sin(y), range(20), x)

    for x, expected in (np.ones(()), 0), (np.ones(30), 20):
        assert str(jax.make_jaxpr(with_fast_math(chain))(x)).count("fast_sin") == expected


def test_other_types_and_shapes_pass_through():
    def mixed(x):
        half, turn = jnp.sin(x.astype(jnp.float16)), jnp.exp(lax.complex(0 * x, x))
        parts = half, turn.real, x[:, None] ** x[None], 2.5**x, jnp.sin(x[:0]), jnp.arange(3).sum()
        return sum(jnp.sum(part).astype(float) for part in parts)

    x = np.random.default_rng(0).uniform(0, 2, (5, 3))
    found, expected = (jax.jit(jax.vmap(f))(x) for f in (with_fast_math(mixed), mixed))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("y", [1.5, 2.5, 3.0, 3.5, 4.0])
def test_short_powers_are_as_in_numpy(y, precision):
    x = np.r_[SPECIAL, 10 ** np.random.default_rng(0).uniform(-8, 8, 2000)].astype(precision)
    with np.errstate(all="ignore"):
        expected = np.power(x, np.full_like(x, y))
    found = jax.jit(with_fast_math(lambda x: x**y))(x)
    np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(precision).eps)


def waves(x, shift, scale):
    return jnp.sum(scale * x - jnp.cos(jnp.round(x) - shift) / (2 + jnp.sin(x) ** 2))


def logarithms(x, shift, scale):
    return jnp.sum(scale * x + jnp.tanh(x - shift) * jnp.log(1 + x**2) + jnp.log1p(abs(x)))


@pytest.mark.parametrize("function", [waves, logarithms])
@pytest.mark.parametrize("axes", [(0, None, None), (1, 0, None), (0, None, 0)], ids=str)
def test_a_sum_of_costly_terms_is_one_kernel_with_the_same_values_and_slopes(axes, function):
    x, shift = np.random.default_rng(0).uniform(-9, 9, (2, 8, 8))
    x[1, 1], x[2, 2] = 1e12, np.nan
    arguments = x, shift[0] if axes[1] is None else shift, 0.0 if axes[2] is None else 0 * x[0]
    program = str(jax.make_jaxpr(with_fast_math(function))(x[0], shift[0], 0.0))
    assert program.count("term_sum") == 1
    for transform in (lambda f: f), jax.grad:
        found, expected = (
            jax.jit(jax.vmap(transform(f), axes))(*arguments)
            for f in (with_fast_math(function), function)
        )
        np.testing.assert_allclose(found, expected, atol=1e-13)
