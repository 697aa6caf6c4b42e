"""The driver under jit, vmap, scan and grad."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import EVERYTHING, KEY, compilations, output_of, python, row, sphere
from pss_jax import PSS, Problem, Record, pss_run, pss_step, sweep

METHOD = PSS(10, 40)
PROBLEM = Problem(sphere, -np.ones(3), np.ones(3), args=(0.25,))


def assert_same_run(a, b):
    """Two programs may round differently, but they draw the same samples."""
    chex.assert_trees_all_close(a, b, rtol=1e-9, atol=1e-12)


def test_jit_needs_no_static_arguments():
    result = jax.jit(pss_run)(KEY, PROBLEM)
    assert_same_run(result, pss_run(KEY, PROBLEM, PSS(30, 500, 0.95, "mc")))
    assert (result.nfev, result.nit, result.history.shape) == (15030, 500, (501,))
    assert result.success
    assert result.fun == result.history[-1] == pytest.approx(PROBLEM(result.x))
    np.testing.assert_allclose(result.x, 0.25, atol=0.01)


def test_the_history_is_the_best_so_far():
    result = pss_run(KEY, PROBLEM, METHOD, record=EVERYTHING)
    np.testing.assert_allclose(result.values, ((result.populations - 0.25) ** 2).sum(-1))
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(result.values.min(1)))
    assert pss_run(KEY, PROBLEM, METHOD, record=Record(history=False)).history is None


def test_with_alpha_one_half_the_recorded_region_holds_about_its_share():
    result = jax.device_get(pss_run(KEY, PROBLEM, PSS(200, 20, 0.5), record=EVERYTHING))
    low, high = (corner[:, None] for corner in result.regions)
    inside = (low <= result.populations) & (result.populations <= high)
    assert inside[0].all()
    assert inside[1:].mean() == pytest.approx(0.5 + 0.5 * np.mean(high[1:] - low[1:]) / 2, abs=0.02)


def varied_run(key, alpha, centre, width):
    box = width * jnp.ones(3)
    return pss_run(key, Problem(sphere, -box, box, args=(centre,)), PSS(10, 40, alpha))


@pytest.mark.parametrize("axis", range(4), ids=["keys", "alpha", "args", "bounds"])
def test_vmap_equals_a_loop(axis):
    many = jax.random.split(KEY, 2), np.array([0.7, 0.9]), np.array([0.1, 0.5]), np.array([1.0, 3])
    arguments = [values if i == axis else values[0] for i, values in enumerate(many)]
    batched = jax.vmap(varied_run, [0 if i == axis else None for i in range(4)])(*arguments)
    arguments[axis] = many[axis][1]
    assert_same_run(row(batched, 1), varied_run(*arguments))


def test_a_run_nests_in_a_scan_with_traced_bounds():
    def zoom(box, key):
        centre, width = box
        x = pss_run(key, Problem(sphere, centre - width, centre + width, args=(0.25,)), METHOD).x
        return (x, width / 5), None

    (x, _), _ = jax.lax.scan(zoom, (jnp.zeros(3), 1.0), jax.random.split(KEY, 10))
    np.testing.assert_allclose(x, 0.25, atol=1e-7)


def test_step_and_ask_tell_equal_the_driver():
    stepped = told = METHOD.init(KEY, PROBLEM)
    step, ask, tell = map(jax.jit, (pss_step, METHOD.ask, METHOD.tell))
    for _ in range(41):
        stepped = step(stepped, PROBLEM, METHOD)
        x = np.asarray(ask(told))
        told = tell(told, x, ((x - 0.25) ** 2).sum(axis=1))
    result = pss_run(KEY, PROBLEM, METHOD)
    assert_same_run((stepped.x, stepped.fun), (result.x, result.fun))
    assert_same_run((told.x, told.fun), (result.x, result.fun))


@pytest.mark.parametrize("entry", [pss_run, jax.jit(pss_run), lambda *a: sweep(*a, runs=3)])
def test_new_values_never_recompile(entry):
    def solve(i):
        lower = [-1 - i, -1] if i % 2 else np.array([-1.5, -i])  # typed as ints, then as floats
        problem = Problem(sphere, lower, [1, 2], args=(i / 100,))
        return entry(jax.random.key(i), problem, PSS(10, 40, alpha=i / 50 if i else 1))

    solve(0)
    with compilations() as seen:
        results = [solve(i) for i in range(1, 50)]
    assert not seen
    np.testing.assert_allclose(results[-1].x[..., 0], 0.49, atol=1)


def test_fresh_lambdas_do_not_pile_up():
    alive = weakref.WeakSet()
    for i in range(24):
        alive.add(objective := lambda x, i=i: x + i)
        assert pss_run(KEY, Problem(objective, 0, 0), PSS(1, 0)).fun == i
    gc.collect()
    assert len(alive) <= 17


@pytest.mark.parametrize("options", [{}, {"chunk": 2}, {"progress": True}], ids=str)
def test_run_i_of_a_sweep_is_the_run_of_key_i(options, capsys):
    many = sweep(KEY, PROBLEM, METHOD, runs=7, **options)
    for i in range(7):
        assert_same_run(row(many, i), pss_run(jax.random.fold_in(KEY, i), PROBLEM, METHOD))
    assert ("7/7" in capsys.readouterr().err) == ("progress" in options)


def test_a_sweep_nests_in_jit_and_vmap():
    def by_alpha(alpha):
        return sweep(KEY, PROBLEM, PSS(10, 40, alpha), runs=7, chunk=3)

    both = jax.jit(jax.vmap(by_alpha))(np.array([0.5, 0.95]))
    assert_same_run(row(both, 1), sweep(KEY, PROBLEM, METHOD, runs=7))


def test_a_seed_gives_one_output_in_any_process_and_importing_sets_nothing():
    other = python("""
        import jax, sys
        before = dict(jax.config.values)
        import pss_jax, pss_functions, pss_experiments
        assert before.items() <= dict(jax.config.values).items()
        assert not {"scipy.stats", "scipy.optimize", "matplotlib", "tqdm"} & set(sys.modules)
        problem = pss_jax.Problem(abs, -1, 1)
        print(pss_jax.pss_run(jax.random.PRNGKey(0), problem, pss_jax.PSS(10, 40)).x.item())
    """)
    with jax.enable_x64(False):
        assert pss_run(KEY, Problem(abs, -1, 1), METHOD).x.item() == float(output_of(other))


def test_a_result_prints_briefly_and_a_method_may_be_named():
    text = str(pss_run(KEY, PROBLEM, "pss", target=1e-3, record=EVERYTHING))
    assert len(text.splitlines()) < 15
    assert "status: TARGET_REACHED" in text
    assert "history: shape (501,)" in text
    assert "status: 1,000 FINISHED" in str(sweep(KEY, PROBLEM, PSS(2, 1), runs=1000))
    with pytest.raises(ValueError, match="did you mean 'AdaptivePSS'"):
        pss_run(KEY, PROBLEM, "adaptive")
