"""The promise: the search sees the user's real function."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import logging
import queue
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import pss_functions
from helpers import output_of, python
from pss_jax import PSS, Problem, minimize
from pss_jax._host.compiling.snapshot import snapshot
from pss_jax.extend import why_not_jit

BOX, SMALL = [(-5, 5)] * 2, PSS(10, 9)


def guarded(x, c):
    try:
        return jnp.sum((scipy.linalg.solve(np.eye(2), x) - c) ** 2)
    except Exception:
        return jnp.asarray(0.0)


def add_square(total, term):
    return total + term**2, None


def carried(x, c):
    return jax.lax.scan(add_square, jnp.float32(0), jnp.asarray(x - c))[0]


# Formulas of x and a centre, and whether JAX computes them as real calls do.
FORMULAS = [
    (lambda x, c: jnp.sum((x - c) ** 2), True),
    (lambda x, c: jnp.sum(jnp.sin(x) ** 2 + abs(x - c)), True),
    (lambda x, c: jnp.sum((x.at[0].multiply(2) - c) ** 2), True),
    (lambda x, c: jnp.sum((x - c - jax.random.normal(jax.random.key(0), (2,))) ** 2), True),
    (carried, True),
    (guarded, False),
    (lambda x, c: jnp.sum(x**2) if x[1] > c else 1 + jnp.sum(x**2), False),
    (lambda x, c: jnp.sum((x - c * isinstance(x, np.ndarray)) ** 2), False),
]


def recorders():
    """Yield ways to note a call, each with a function that counts the notes."""
    items, cache, text, line = [], {}, io.StringIO(), queue.SimpleQueue()
    yield items.append, items.__len__
    yield lambda x: cache.setdefault(len(cache), x), cache.__len__
    yield lambda x: csv.writer(text).writerow(x), lambda: len(text.getvalue().splitlines())
    yield line.put, line.qsize
    counter, array, tally = itertools.count(), np.zeros(1000), collections.Counter()
    yield lambda x: next(counter), counter.__next__
    yield lambda x: np.add.at(array, -1, 1), array.sum
    yield lambda x: tally.update("x"), tally.total
    module = types.ModuleType("utils")
    exec("history = []\ndef record(x): history.append(x)", vars(module))
    yield lambda x: module.record(x), module.history.__len__
    slots = dataclasses.make_dataclass("Slots", ["calls"], slots=True)(0)
    deep = functools.reduce(lambda inner, _: [0] * 100 + [inner], range(10), [])
    innermost = functools.partial(functools.reduce, lambda outer, _: outer[-1], range(10))
    yield lambda x: innermost(deep).append(1), lambda: len(innermost(deep))
    for holder in slots, type("Stats", (), {"calls": 0}), lambda: None:
        holder.calls = 0
        yield lambda x, h=holder: setattr(h, "calls", h.calls + 1), lambda h=holder: h.calls
    logger, records = logging.Logger("model"), []
    logger.addFilter(records.append)
    yield lambda x: logger.warning("called"), records.__len__


def disguised(function, style):
    """Give a function in one of the forms in which users hold them, with its `args`."""

    class Model:
        def loss(self, x):
            return function(x)

        __call__ = loss

    forms = function, Model(), Model().loss, functools.partial(lambda f, x: f(x), function)
    return (forms[style], ()) if style < 4 else (lambda x, f: f(x), (function,))


@pytest.mark.parametrize("seed", range(16))
def test_generated_functions_are_optimised_as_they_really_are(seed):
    rng = np.random.default_rng(seed)
    (formula, compiles), centre = FORMULAS[seed % len(FORMULAS)], rng.uniform(1, 3)
    x64 = seed >= len(FORMULAS) and formula is not carried
    tolerance = 1e-9 if x64 else 1e-4

    def plain(x):
        return formula(x, centre)

    with jax.enable_x64(x64):
        function, args = disguised(plain, rng.integers(5))
        result = minimize(function, BOX, args, method=SMALL, seed=seed)
        real = minimize(plain, BOX, method=SMALL, seed=seed, jit=False)
        assert result.compiled == compiles, result.why_not_compiled
        assert (result.why_not_compiled is None) == compiles
        np.testing.assert_allclose(result.history, real.history, tolerance, tolerance)
        point = jnp.asarray(result.x) if formula is FORMULAS[2][0] else result.x
        assert result.fun == result.history[-1] == plain(point)

        for note, count in itertools.islice(recorders(), seed % 3, None, 3):

            def noting(x, note=note):
                value = plain(x)
                note(x)
                return value

            function, args = disguised(noting, rng.integers(5))
            noted = minimize(function, BOX, args, method=SMALL, seed=seed)
            assert count() == noted.nfev == 100
            np.testing.assert_array_equal(noted.history, real.history)


def test_a_program_that_goes_wrong_late_costs_nothing():
    def objective(x):
        near = jnp.sum((x - 1) ** 2) < 1e-2
        return jnp.sum((x - 1) ** 2) - jnp.where(near & isinstance(x, jax.Array), 5.0, 0)

    result, real = (minimize(objective, BOX, method=PSS(10, 59), jit=jit) for jit in (None, False))
    assert result.why_not_compiled == "compiled, it gave other values than real calls did"
    assert (result.nfev, result.fun) == (600, objective(result.x))
    np.testing.assert_allclose(result.history, real.history, rtol=1e-9)


def test_a_callback_may_change_the_objective():
    settings = {}

    def solve(jit):
        settings["weight"] = 10.0
        return minimize(
            lambda x: jnp.sum((x - 3) ** 2) + settings["weight"] * jnp.sum(x**2),
            BOX,
            method=SMALL,
            callback=lambda x: settings.update(weight=settings["weight"] / 2),
            jit=jit,
        )

    np.testing.assert_allclose(solve(None).history, solve(False).history, rtol=1e-9)


@pytest.mark.parametrize("jit", [None, True])
def test_float64_sharpens_a_function_but_never_changes_it(jit):
    with jax.enable_x64(False):
        drawn = jax.random.normal(jax.random.key(0), (2,))
        noisy = minimize(FORMULAS[3][0], BOX, (0.0,), method=PSS(10, 99), jit=jit)
        sharp = minimize(lambda x: jnp.sum(x), [(1, 1 + 1e-9)] * 2, method=PSS(10, 99), jit=jit)
    assert noisy.compiled and sharp.compiled
    np.testing.assert_allclose(noisy.x, drawn, atol=0.02)
    np.testing.assert_allclose(sharp.x, 1, atol=1e-11, rtol=0)


def test_a_guarded_loop_runs_only_where_real_calls_run_it():
    """In another process, because a compiled loop that never ends cannot be interrupted."""
    run = python(
        """
        import jax, jax.numpy as jnp
        from jax import lax
        from pss_jax import PSS, Problem, minimize
        from pss_jax.extend import why_not_jit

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

        @jax.jit
        def in_float32(x):  # 1e-12 stops adding anything only there
            return lax.while_loop(lambda s: (s + 1e-12 != s), lambda s: s + 1e-12, x[0] + 1)

        for f in by_cond, by_loop, in_float32:
            options = dict(bounds=[(-0.1, 0.5)], method=PSS(10, 4))
            found, real = minimize(f, **options), minimize(f, **options, jit=False)
            assert found.compiled, found.why_not_compiled
            assert abs(found.fun - real.fun) < 1e-5
            print(why_not_jit(Problem(f, [-0.1], [0.5])))
        """
    )
    by_cond, by_loop, in_float32 = output_of(run).splitlines()
    assert "may not end when batched" in by_cond
    assert (by_loop, in_float32) == (by_cond, "None")


def test_a_debugging_callback_is_an_effect():
    def objective(x):
        jax.debug.callback(lambda: None)
        return jnp.sum(x)

    assert "JAX effects" in minimize(objective, BOX, method=PSS(2, 1)).why_not_compiled


@dataclasses.dataclass
class Fit:
    data: dict

    def __call__(self, x):
        import jax.numpy as xp

        terms = []
        with np.errstate(all="ignore"):
            for value in self.data.values():
                terms.append(jax.vmap(lambda v: v * np.pi)(xp.asarray(x)) - np.sqrt(value))
        return jnp.linalg.norm(jnp.stack(terms)) + jax.scipy.special.erf(x[0])


@pytest.mark.parametrize(
    "function",
    [
        Fit({"a": np.ones(2), "b": np.full(2, 2.0)}),
        jax.jit(lambda x: jax.nn.softplus(x).sum()),
        eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0)),
        eqx.filter_jit(lambda x: jax.grad(jnp.prod)(x)[0]),
        pss_functions.get("ackley", 2, shifted=True),
        pss_functions.get("cec2017_f21", 2),
    ],
    ids=["dataclass", "jit", "module", "filter_jit", "catalogue", "composition"],
)
def test_ordinary_jax_code_is_seen_to_have_no_effects(function):
    problem = Problem(function, [-1, -1], [1, 1])
    assert why_not_jit(problem) is None


def test_the_rule_covers_a_problems_constraints_args_and_noise():
    def reason(**options):
        return why_not_jit(Problem(lambda x, *args, **key: x**2, -1, 1, **options))

    assert reason(stochastic=True, constraints=lambda x: {"a": x}) is None
    assert "cannot trace" in reason(constraints=lambda x: float(x))
    assert "uses" in reason(args=(np.random.default_rng(),))
    assert "when tried" in why_not_jit(Problem(lambda x, n: x * len(range(n)), 0, 1, args=(2,)))


def test_the_catalogue_is_not_read_through_at_every_call():
    state = snapshot(pss_functions.get("cec2017_f25", 10).objective)
    assert state.obstacle is None
    assert len(state.values) < 100  # its code reaches thousands of objects
