"""Sweeps over items, and what a sweep must not depend on."""

import importlib
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

from helpers import KEY, compilations, output_of, python, row, sphere
from pss_jax import PSS, Problem, Record, Result, Status, pss_run, sweep
from pss_jax._backend import hardware
from pss_jax._drivers import dispatch

METHOD = PSS(10, 40)
CENTRES = np.random.default_rng(0).uniform(-1, 1, (7, 2))


def near(centre):
    return Problem(sphere, [-1, -1], [1, 1], args=(centre,))


@pytest.mark.parametrize("chunk", [None, 2])
def test_an_item_gets_the_sweep_of_its_own_key(chunk, capsys):
    many = sweep(KEY, near, METHOD, over=CENTRES, runs=3, chunk=chunk, progress=True)
    assert many.x.shape == (7, 3, 2)
    assert "21/21" in capsys.readouterr().err
    for i in 0, 3, 6:
        alone = sweep(jax.random.fold_in(KEY, i), near(CENTRES[i]), METHOD, runs=3)
        chex.assert_trees_all_close(row(many, i), alone, rtol=1e-9)


def test_bounds_method_and_start_may_follow_the_item():
    items = {"width": [1, 2, -1], "alpha": np.array([0.5, 0.9, 0.9], ">f8")}
    result = sweep(
        KEY,
        lambda item: Problem(lambda x: x * item["alpha"], 0, item["width"], maximize=True),
        lambda item: PSS(10, 5, item["alpha"]),
        x0=lambda item: item["width"],
        over=items,
    ).best()
    np.testing.assert_allclose(result.fun[:2], [0.5, 1.8])
    assert result.status.tolist() == [Status.FINISHED, Status.FINISHED, Status.BAD_BOUNDS]


def test_keys_may_be_items():
    keys = jax.random.split(KEY, 3)
    result = sweep(KEY, lambda k: near(jax.random.uniform(k, (2,))), METHOD, over=keys).best()
    np.testing.assert_allclose(result.x, [jax.random.uniform(k, (2,)) for k in keys], atol=0.02)


def test_a_sweep_over_items_nests_in_jit_and_grad():
    def total(scales):
        def problem(scale):
            return Problem(lambda x: scale * (x**2 + 1), -1, 1)

        return sweep(KEY, problem, METHOD, over=scales, runs=2, chunk=4).best().fun.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.arange(1.0, 6)), 1, atol=1e-3)


def test_items_go_to_the_device_a_chunk_at_a_time(monkeypatch):
    sent, put = [], jax.device_put
    monkeypatch.setattr(dispatch.jax, "device_put", lambda x, **k: sent.append(x) or put(x, **k))
    sweep(KEY, lambda y: near(y.sum()), PSS(2, 0), over=np.zeros((64, 5000)), chunk=4)
    assert {len(a) for a in jax.tree.leaves(sent) if np.shape(a)[1:] == (5000,)} == {4}


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"a": np.ones(3), "b": np.ones((4, 2))}, r"over\['a'\] has 3, over\['b'\] has 4"),
        (np.ones((0, 2)), "no items"),
        ([], "no items"),
        ((np.ones(3), 2.0), r"over\[1\] has no leading axis"),
        (["a.csv", "b.csv"], "must be an array of numbers"),
    ],
)
def test_bad_items_are_named(over, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(KEY, near, over=over)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_best_run_is_a_success_if_any_is(maximize):
    sign = -1 if maximize else 1
    fun = sign * np.array([[3.0, 1, 2], [0, -np.inf, 9], [1, 2, 3]])
    violation = np.array([[0.0, 0, 0], [1, 0, 0], [3, 1, 2]])
    success, number = np.isfinite(fun) & (violation == 0), np.tile(np.arange(3), (3, 1))
    result = Result(number[..., None], fun, violation, success, *[number] * 3, maximize=maximize)
    assert result.best().x.tolist() == [[1], [2], [1]]
    assert row(result, 1).best().fun == sign * 9


def test_results_that_cannot_fit_are_refused_before_compiling(monkeypatch):
    monkeypatch.setattr(hardware, "host_memory", lambda: 1e8)
    advice = r"has 0\.1 GB: pass record=Record\(history=False\)"
    with compilations() as seen, pytest.raises(ValueError, match=advice):
        sweep(KEY, near, over=np.zeros((100_000, 2)))
    assert not seen


def test_what_only_the_program_shows_is_refused_too(monkeypatch):
    monkeypatch.setattr(hardware, "host_memory", lambda: 1e8)
    limited = Problem(sphere, -1, 1, constraints=lambda x: x - np.arange(10_000.0))
    with pytest.raises(ValueError, match=r"100,000 runs would need 16.* ask for fewer runs"):
        sweep(KEY, limited, PSS(2, 1), runs=100_000, record=Record(history=False))
    vast = Problem(lambda x: jnp.median(jnp.sin(x * jnp.arange(1e6))), -1, 1)
    for search in pss_run, sweep:
        with pytest.raises(ValueError, match=r"1 run would need .*smaller population"):
            search(KEY, vast)


def test_a_card_is_held_to_its_own_memory(monkeypatch):
    monkeypatch.setattr(hardware, "host_memory", lambda: 1e9)
    stats = {"bytes_limit": 8e9, "bytes_in_use": 7e9}
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    hardware.require_bytes({"use less": 7e9}, device=card)
    with pytest.raises(ValueError, match=r"has 8\.0 GB: use less"):
        hardware.require_bytes({"use less": 9e9}, device=card)


@pytest.mark.slow
def test_a_hungry_objective_gets_chunks_that_fit_however_much_is_free():
    """In chunks chosen for speed, the products alone would take 1.2 GB."""
    run = python("""
        import resource, jax, jax.numpy as jnp, numpy as np, psutil
        from pss_jax import PSS, Problem, sweep

        table = np.linspace(0, 1, 40_000).reshape(-1, 1)
        problem = Problem(lambda x: jnp.max(abs(table @ x - table[:, 0] / 2)), [-1], [1])

        def runs(key):
            return sweep(key, problem, PSS(30, 0), runs=250)

        key = jax.random.key(0)
        sweep(key, Problem(jnp.sum, [-1], [1]), runs=8)  # so that the threads exist
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        limit = psutil.Process().memory_info().vms + 8 * 10**8
        resource.setrlimit(resource.RLIMIT_AS, (limit, hard))
        tight, within = runs(key), jax.block_until_ready(jax.jit(runs)(key))
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
        np.testing.assert_array_equal(tight.fun, runs(key).fun)
        for result in tight, within:
            np.testing.assert_allclose(result.fun, abs(result.x[:, 0] - 0.5), atol=1e-6)
    """)
    output_of(run)


def test_a_chunk_that_the_compiler_refuses_is_made_smaller(monkeypatch):
    module = importlib.import_module("pss_jax._drivers.sweep")
    expected, compile = sweep(KEY, near(0.0), METHOD, runs=64).fun, module.executable

    def refusing(function, structure, leaves, *others, **static):
        if leaves[-1].shape[0] > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return compile(function, structure, leaves, *others, **static)

    monkeypatch.setattr(module, "executable", refusing)
    np.testing.assert_allclose(sweep(KEY, near(0.0), METHOD, runs=64).fun, expected, rtol=1e-9)


def test_the_callers_settings_hold_in_every_thread():
    problem = Problem(lambda x: x + jax.random.uniform(jax.random.key(1), (3,))[0], 0, 0)
    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            found = sweep(KEY, problem, PSS(1, 0), runs=4, chunk=1).fun
            np.testing.assert_array_equal(found, problem(0.0))


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_every_kind_of_key_gives_runs_that_ignore_the_chunks(impl):
    key, problem, method = jax.random.key(0, impl=impl), near(0.0), PSS(4, 1)
    alone = [pss_run(jax.random.fold_in(key, i), problem, method).fun for i in range(6)]
    np.testing.assert_allclose(sweep(key, problem, method, runs=6, chunk=3).fun, alone, rtol=1e-9)


def test_a_result_reports_each_constraint():
    problem = Problem(
        jnp.sum, [-1, -1], [1, 1], constraints=lambda x: x - 2, equalities=lambda x: 0 * x[0]
    )
    result = sweep(KEY, problem, METHOD, runs=2, target=-1.5)
    np.testing.assert_allclose(result.inequalities, result.x - 2)
    np.testing.assert_array_equal(result.equalities, np.zeros((2, 1)))


def test_only_repeats_some_runs_to_the_last_bit():
    def near(centre):
        return Problem(lambda x: jnp.sum(jnp.sin(3 * x) + (x - centre) ** 2), [-5] * 3, [5] * 3)

    job, options = (KEY, near, PSS(8, 9)), {"over": np.arange(3.0), "runs": 11, "chunk": 4}
    whole, some = sweep(*job, **options), sweep(*job, only=[9, 2], **options)
    np.testing.assert_array_equal(some.history, whole.history[:, [9, 2]])
    with pytest.raises(ValueError, match="runs 0 to 10"):
        sweep(*job, only=[11], **options)


def by_sweep(key, problem, method, table):
    return sweep(key, problem, method, over=table, chunk=4).best()


def by_vmap(key, problem, method, table):
    def one(index, item):
        its_key = jax.random.fold_in(jax.random.fold_in(key, index), 0)
        return pss_run(its_key, problem(item), method(item))

    return jax.vmap(one)(jnp.arange(len(table)), jnp.asarray(table))


def skewed(item):
    return PSS(4, 3, sampler=lambda *args: jax.random.uniform(*args) ** (2 + item[0]))


def _in_shard_map(solve):
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("a",)), jax.P("a")
    return jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)(jnp.array(CENTRES))


def _in_a_search(solve):
    outer = Problem(lambda shift: jnp.sum(solve(CENTRES + shift) ** 2), -1, 1)
    return pss_run(KEY, outer, PSS(2, 1)).fun


SETTINGS = {
    "plain": lambda solve: solve(CENTRES),
    "jit": lambda solve: jax.jit(lambda: solve(CENTRES))(),
    "scan": lambda solve: jax.lax.scan(lambda c, _: (solve(c), solve(CENTRES)), CENTRES, length=2),
    "grad": lambda solve: jax.jit(jax.grad(lambda s: solve(s * CENTRES).sum()))(0.5),
    "search": _in_a_search,
    "shard_map": _in_shard_map,
}


@pytest.mark.slow_but_for("plain-sampler", "jit-alpha", "grad-sampler", "search-alpha")
@pytest.mark.parametrize(
    "method", [lambda item: PSS(4, 3, abs(item[0]) / 2), skewed], ids=["alpha", "sampler"]
)
@pytest.mark.parametrize("setting", SETTINGS)
def test_a_sweep_works_wherever_vmap_does(setting, method):
    def problem(centre):
        return Problem(lambda x: sphere(x, centre), [-2, -2], [2, 2])

    found, expected = (
        SETTINGS[setting](lambda table, by=by: by(KEY, problem, method, table).x)
        for by in (by_sweep, by_vmap)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-9)


def test_a_table_has_a_row_for_each_run_and_a_column_for_each_number():
    def problem(centre):
        def residuals(p):
            return jnp.append(p["w"] - centre, jnp.stack([p["fun"], p["fun"] - 1, p["w"][0]]))

        lower, upper = {"w": [-1, -1], "fun": -1}, {"w": [1, 1], "fun": 1}
        return Problem(residuals, lower, upper, categories={"kind": ["a", "b"]}, least_squares=True)

    result = sweep(KEY, problem, METHOD, over=CENTRES[:3], runs=2)
    frame = pandas.DataFrame(result.table())
    assert frame[["item", "run"]].values.tolist() == [[i, r] for i in range(3) for r in range(2)]
    expected = {"w[1]": result.x["w"][..., 1], "x['fun']": result.x["fun"], "fun": result.fun}
    expected |= {"kind": result.x["kind"], "x_error['w'][0]": result.x_error["w"][..., 0]}
    for name, values in expected.items():
        np.testing.assert_array_equal(frame[name], values.ravel())
    best, one = (pandas.DataFrame(r.table()) for r in (result.best(), row(result, (2, 1))))
    assert best["item"].tolist() == [0, 1, 2] and "run" not in best
    np.testing.assert_array_equal(best["fun"], frame.groupby("item")["fun"].min())
    assert one.equals(frame.iloc[5:, 2:].reset_index(drop=True))
    plain = sweep(KEY, near(0.0), METHOD, runs=64).table()
    assert list(plain)[:4] == ["run", "x[0]", "x[1]", "fun"]
