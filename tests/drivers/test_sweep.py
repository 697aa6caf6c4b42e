"""Sweeps over items, and what a sweep must not depend on."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY, row, sphere
from pss_jax import PSS, Problem, Result, Status, pss_run, sweep
from pss_jax._drivers import capacity, dispatch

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


def test_a_devices_memory_is_respected(monkeypatch):
    monkeypatch.setattr(capacity, "device_memory", lambda device: 1e8)
    with pytest.raises(ValueError, match=r"has 0\.1 GB: pass record=Record\(history=False\)"):
        sweep(KEY, near, over=np.zeros((100_000, 2)))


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
