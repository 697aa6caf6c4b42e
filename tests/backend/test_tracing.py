"""Any JAX callable works, is never stale, and shares programs with its like."""

import argparse
import dataclasses
import functools
import logging
import pickle
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import pss_functions
from helpers import KEY, compilations
from pss_jax import PSS, Problem, Sequential, minimize, pss_run, pss_step, sweep
from pss_jax.extend import pytree

METHOD = PSS(10, 60)
ENTRIES = {
    "pss_run": lambda problem: pss_run(KEY, problem, METHOD),
    "jit": functools.partial(lambda run, problem: run(KEY, problem, METHOD), jax.jit(pss_run)),
    "sweep": lambda problem: sweep(KEY, problem, METHOD, runs=2).best(),
}
every_entry = pytest.mark.parametrize("solve", ENTRIES.values(), ids=ENTRIES)
CENTRE = 0.0


@dataclasses.dataclass
class Loss:
    centre: np.ndarray
    log: object = None

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


class Global(eqx.Module):
    weight: jax.Array

    def __call__(self, x):
        return jnp.sum(self.weight * (x - CENTRE) ** 2)


@dataclasses.dataclass
class Derived:
    def __post_init__(self):
        self.centre = CENTRE


def ways_to_hold_a_centre():
    """Yield an objective, and a function that moves its optimum."""
    loss, logged = Loss(np.zeros(1)), Loss(np.zeros(1), logging.getLogger(__name__))
    yield loss, functools.partial(setattr, loss, "centre")
    yield logged.__call__, functools.partial(setattr, logged, "centre")
    array, nested, module = np.zeros(1), {"a": [0.0]}, types.ModuleType("settings")
    yield lambda x: jnp.sum((x - array) ** 2), array.fill
    yield lambda x: jnp.sum((x - nested["a"][0]) ** 2), functools.partial(nested["a"].insert, 0)
    yield lambda x: jnp.sum((x - module.c) ** 2), functools.partial(setattr, module, "c")
    yield Global(jnp.ones(1)), lambda centre: globals().update(CENTRE=centre)
    yield lambda x: jnp.sum((x - Derived().centre) ** 2), lambda c: globals().update(CENTRE=c)
    frame, options = pd.DataFrame({"c": [0.0]}), argparse.Namespace()
    yield lambda x: jnp.sum((x - frame.c.values) ** 2), functools.partial(frame.__setitem__, "c")
    yield lambda x: jnp.sum((x - options.c) ** 2), functools.partial(setattr, options, "c")


@every_entry
def test_a_change_is_seen_wherever_it_is_kept(solve):
    for objective, move in ways_to_hold_a_centre():
        problem = Problem(objective, [-5], [5])
        for centre in 1.0, -3.0:
            move(centre)
            assert solve(problem).x[0] == pytest.approx(centre, abs=0.05), objective


@every_entry
def test_a_changed_file_is_seen(solve, tmp_path):
    file = tmp_path / "centre"
    problem = Problem(lambda x: (x - float(file.read_text())) ** 2, -5, 5)
    for centre in 1.0, -3.0:
        file.write_text(str(centre))
        assert solve(problem).x == pytest.approx(centre, abs=0.05)


@every_entry
def test_an_object_among_the_args_is_seen_as_it_is_now(solve):
    options, frame = argparse.Namespace(), pd.DataFrame({"c": [0.0]})
    problem = Problem(lambda x, o, f: (x - o.c - f.c[0]) ** 2, -5, 5, args=(options, frame))
    for options.c, frame.loc[0, "c"] in (1.0, 0.0), (-1.0, 0.0), (-1.0, 4.0):
        assert solve(problem).x == pytest.approx(options.c + frame.c[0], abs=0.05)


@every_entry
def test_numpy_args_may_be_refilled_while_a_search_is_still_running(solve):
    data, results = np.empty(2**16), []
    for centre in range(-4, 5):
        data.fill(centre)
        results.append(solve(Problem(lambda x, d: jnp.mean((x - d) ** 2), -5, 5, args=(data,))))
    np.testing.assert_allclose([result.x for result in results], range(-4, 5), atol=0.05)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_remembered_trace_does_not_follow_an_array_that_it_once_saw(shape):
    def value(data):
        return pss_run(KEY, Problem(lambda x: jnp.sum(x + data), 0, 0), PSS(1, 0)).fun

    reused = np.ones(shape)
    assert value(reused) == 1
    reused.fill(2)
    assert value(np.ones(shape)) == 1


@pytest.mark.parametrize("entry", ["pss_run", "sweep"])
def test_fresh_lambdas_with_new_numbers_share_a_program(entry):
    def solve(centre):
        data = np.full(2, centre)
        objective = lambda x: jnp.sum(jax.nn.relu(x - data) + (x - centre) ** 2)  # noqa: E731
        return ENTRIES[entry](Problem(objective, [-5, -5], [5, 5])).x

    with compilations() as first:
        solve(1.0)
    with compilations() as later:
        found = solve(-3.0)
    np.testing.assert_allclose(found, -3, atol=0.1)
    assert first
    assert not later


def test_under_jit_neither_a_fresh_lambda_nor_a_counter_recompiles():
    calls = []
    for _ in range(2):
        with compilations() as seen:
            ENTRIES["jit"](Problem(lambda x: calls.append(1) or x**2, -1, 1))
    assert not seen


def test_programs_that_differ_only_slightly_are_told_apart():
    def inner(c):
        return lambda x: jax.lax.scan(lambda s, _: (s + c * x[0], None), 0.0, length=2)[0]

    def callback(c):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda x: jax.pure_callback(lambda v: c * v, shape, x[0], vmap_method="sequential")

    at = np.array([2.0, 3.0])
    pairs = (
        (lambda x: x[0] - x[1], lambda x: x[1] - x[0]),
        (lambda x: x[0] ** 2.5, lambda x: x[0] ** 3.5),
        (inner(1.0), inner(2.0)),
        (callback(1.0), callback(2.0)),
    )
    for objective in (objective for pair in pairs for objective in pair):
        found = pss_run(KEY, Problem(objective, at, at), PSS(1, 0)).fun
        assert found == pytest.approx(float(objective(at)), rel=1e-14)


def test_a_custom_derivative_is_never_taken_from_another_function():
    def slope_with(rule):
        same = jax.custom_jvp(lambda c: c)
        same.defjvp(lambda c, dc: (c[0], rule * dc[0]))
        problem = functools.partial(Problem, lambda x, c: x + same(c), 0, 1)
        return jax.grad(lambda c: pss_run(KEY, problem(args=(c,)), PSS(1, 0), x0=0).fun)(1.0)

    assert (slope_with(2.0), slope_with(3.0)) == (2, 3)


def called_back(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), x, vmap_method="sequential")


@every_entry
def test_a_callback_is_todays_and_an_equal_one_shares_its_program(solve):
    def objective(x):
        jax.debug.callback(lambda _: None, x)
        return called_back(held["spline"], x) + called_back(lambda v: weight * v, x)

    grid, held = np.linspace(-5, 5, 9), {}
    for centre, weight in (1.0, 0.0), (-3.0, 0.0), (None, -2.0):
        if centre is not None:
            held["spline"] = CubicSpline(grid, (grid - centre) ** 2)
        expected = (centre or -3) - weight / 2
        assert solve(Problem(objective, -5, 5)).x == pytest.approx(expected, abs=0.05)
    with compilations() as seen:
        solve(Problem(objective, -5, 5))
    assert not seen


def test_a_callback_fills_its_own_list_and_reads_its_own_variable():
    def value(function):
        return pss_run(KEY, Problem(lambda x: called_back(function, x), 1, 1), PSS(1, 0)).fun

    def logging_to(log):
        return lambda v: log.append(v) or v

    def scaling_by(factor):
        def rebind(new):
            nonlocal factor
            factor = new

        return (lambda v: factor * v), rebind

    for log in [], []:
        assert value(logging_to(log)) == 1
        assert log.pop() == 1
    first, rebind = scaling_by(2.0)
    assert value(first) == 2
    rebind(3.0)
    assert value(scaling_by(2.0)[0]) == 2


@pytest.mark.parametrize(("entry", "kind"), [("pss_run", "jvp"), ("jit", "vjp")])
def test_a_corrected_rule_is_seen_by_a_fits_errors(entry, kind):
    same = jax.custom_jvp(lambda x: x) if kind == "jvp" else jax.custom_vjp(lambda x: x)
    if kind == "jvp":
        same.defjvp(lambda x, dx: (same(*x), CENTRE * dx[0]))
    else:
        same.defvjp(lambda x: (x, None), lambda _, weight: (CENTRE * weight,))
    options = {"least_squares": True, "absolute_sigma": True}
    problem = Problem(lambda x: same(x) - np.zeros(4), -1, 1, **options)
    for slope in 5.0, 1.0, 1.0:
        globals().update(CENTRE=slope)
        with compilations() as seen:
            assert ENTRIES[entry](problem).x_error == pytest.approx(0.5 / slope)
    assert not seen


@pytree
class AtCentre(PSS):
    def propose(self, state, draws):
        return jnp.full((self.population, state.space.size), CENTRE)


def at_centre(key, shape, dtype):
    return jnp.full(shape, CENTRE, dtype)


UNIT = Problem(jnp.sum, [0, 0, 0], [1, 1, 1])
WITH_A_METHOD = {
    "pss_run": lambda method: pss_run(KEY, UNIT, method),
    "jit": functools.partial(jax.jit(pss_run), KEY, UNIT),
    "sweep": lambda method: sweep(KEY, UNIT, method).best(),
    "minimize": lambda method: minimize(UNIT, method=method),
    "pss_step": lambda m: jax.vmap(lambda k: pss_step(m.init(k, UNIT), UNIT, m))(KEY[None]),
}


@pytest.mark.parametrize("entry", WITH_A_METHOD)
def test_a_change_in_a_method_or_a_sampler_is_seen(entry):
    for method in AtCentre(2, 0), Sequential([PSS(2, 0, sampler=at_centre)]):
        for centre in 0.25, 0.5, 0.5:
            globals().update(CENTRE=centre)
            with compilations() as seen:
                np.testing.assert_allclose(WITH_A_METHOD[entry](method).x, centre)
        assert not seen


MLP = eqx.nn.MLP(2, "scalar", 4, 1, key=KEY)


@pytest.mark.parametrize("place", ["objective", "args"])
def test_an_equinox_module_gets_its_gradient(place):
    def problem(mlp):
        if place == "objective":
            return Problem(mlp, [-1, -1], [1, 1])
        return Problem(lambda x, name, m: m(x), [-1, -1], [1, 1], args=("label", mlp))

    best = ENTRIES["jit"](problem(MLP))
    found = eqx.filter_grad(lambda mlp: pss_run(KEY, problem(mlp), METHOD).fun)(MLP)
    expected = eqx.filter_grad(lambda mlp: mlp(jnp.round(best.x)))(MLP)  # it is in a corner
    assert eqx.tree_equal(found, expected, rtol=1e-9, atol=1e-12)
    with compilations() as seen:
        ENTRIES["jit"](problem(jax.tree.map(lambda a: a.copy() if eqx.is_array(a) else a, MLP)))
    assert not [event for event in seen if "pss_run" in str(event)]


def test_the_weights_of_a_module_can_be_the_variables():
    weights, rest = eqx.partition(MLP, eqx.is_array)
    low, high = (jax.tree.map(lambda a, v=v: jnp.full_like(a, v), weights) for v in (-1, 1))
    problem = Problem(lambda w: (eqx.combine(w, rest)(jnp.ones(2)) - 1) ** 2, low, high)
    result = eqx.filter_jit(pss_run)(KEY, problem, METHOD, x0=weights)
    assert eqx.combine(result.x, rest)(jnp.ones(2)) == pytest.approx(1, abs=0.01)


def test_a_stack_of_modules_can_be_the_items():
    mlps = eqx.filter_vmap(lambda key: eqx.nn.MLP(2, "scalar", 4, 1, key=key))(
        jax.random.split(KEY, 3)
    )
    best = sweep(KEY, lambda mlp: Problem(mlp, [-1, -1], [1, 1]), METHOD, over=mlps).best()
    np.testing.assert_allclose(best.fun, eqx.filter_vmap(lambda mlp, x: mlp(x))(mlps, best.x))


def test_a_catalogue_problem_can_be_pickled():
    problem = jax.device_put(pss_functions.get("rastrigin", 2))
    assert pickle.loads(pickle.dumps(problem))(np.ones(2)) == 2


def test_a_problem_is_a_well_behaved_pytree():
    problem = Problem(MLP, [-1, -1], [1, 1], constraints=lambda x: x[0])
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), problem, problem)
    axes = jax.tree.map(lambda _: 0, problem)
    step = jax.vmap(lambda p: pss_step(METHOD.init(KEY, p), p, METHOD).x, (axes,))
    x = jax.jit(step)(both)
    assert x.shape == (2, 2)
    assert (x[:, 0] <= 0).all()
    assert jax.device_put(problem).objective.activation is MLP.activation


def test_a_diffrax_solve_is_fitted():
    times = np.linspace(0, 2, 5)

    def error(rate, data):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y + jnp.cos(t) * 0)
        saving = diffrax.SaveAt(ts=times)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, 1.0, rate, saveat=saving)
        return jnp.sum((solution.ys - data) ** 2)

    def fit(rate):
        problem = Problem(lambda r, data: error(r, data), 0, 3, args=(np.exp(-rate * times),))
        return pss_run(KEY, problem, METHOD).x

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert fit(0.7) == pytest.approx(0.7, abs=1e-2)
        with compilations() as seen:
            assert fit(1.9) == pytest.approx(1.9, abs=1e-2)
    assert not seen


def test_dicts_reach_the_functions_in_the_order_written():
    def objective(p, data):
        (width, inner, kind), (shift, weight) = p.values(), data.values()
        z, a = inner[0].values()
        return (width - shift) ** 2 + weight * (z - 2) ** 2 + (a - 3) ** 2 + kind.astype(float)

    def constraint(p, data):
        return next(iter(p.values())) - 0.5

    lower, upper = ({"width": v, "inner": [{"z": v, "a": v}]} for v in (0, 5))
    options = {"constraints": constraint, "categories": {"kind": ["x", "y"]}}
    problem = Problem(objective, lower, upper, args=({"shift": 1.0, "by": 2.0},), **options)
    method = PSS(30, 200, 0.8)
    found = [
        pss_run(KEY, problem, method),
        jax.jit(pss_run)(KEY, problem, method),
        minimize(jax.device_put(problem), method=method),
    ]
    for result in found:
        np.testing.assert_allclose(jax.tree.leaves(result.x), [3, 2, 0, 0.5], atol=0.1)
        assert problem(jax.device_put(result.x)) == pytest.approx(result.fun)
        assert problem.violation(jax.device_put(result.x)) == 0
