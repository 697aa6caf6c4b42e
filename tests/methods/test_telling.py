"""`tell` learns from any points: rounded, late, repeated, missing, or never asked for."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from helpers import KEY, every_method, sphere
from pss_jax import AdaptivePSS, Problem
from pss_jax._methods.matching import in_order_asked
from pss_jax._problem.evaluations import Evaluations
from pss_jax.extend import Space

MIXING = stats.ortho_group.rvs(4, random_state=0) * np.geomspace(1, 30, 4)[:, None]
BOX = Problem(None, [-5] * 4, [5] * 4)


def valley(rows):
    y = (rows - np.sqrt(2)) @ MIXING.T
    return jnp.sum(y**2 + y**4 / 100, axis=1)


def solved(method, told, runs=20):
    """`told(asked, asked last time, key)` gives the points to tell, and those to evaluate."""

    def run(key):
        def generation(carry, key):
            state, last = carry
            asked = method.ask(state)
            x, real = told(asked, last, key)
            return (method.tell(state, x, valley(real)), asked), None

        state, keys = method.init(key, BOX), jax.random.split(key, method.iterations + 1)
        return jax.lax.scan(generation, (state, method.ask(state)), keys)[0][0].fun

    return jax.vmap(run)(jax.random.split(KEY, runs))


@pytest.mark.parametrize("budget", [600, 3000], ids=["surrogate", "descents"])
@pytest.mark.slow
def test_telling_rounded_points_is_about_as_good_as_hiding_the_rounding(budget):
    @jax.jit
    def median(grid, shift, honest):
        def told(asked, last, key):
            asked = jax.random.permutation(key, asked)
            real = jnp.round(asked / grid - shift) * grid
            return jnp.where(honest, real, asked), real

        return jnp.median(solved(AdaptivePSS(budget), told))

    for grid, shift in (1e-6, 0.0), (1e-3, 0.0), (1e-3, 0.5), (0.1, 0.0):  # 0.5 rounds down
        assert median(grid, shift, True) <= 3 * median(grid, shift, False)


def _some(asked, last, key):
    return jax.random.permutation(key, asked)[: len(asked) // 2]


def _late(asked, last, key):
    return jnp.concatenate([asked[::2], last[1::2]])


def _repeated_and_more(asked, last, key):
    others = jax.random.uniform(key, (3, 4), minval=-6, maxval=6)
    return jnp.concatenate([others, asked[::-1], asked[:4]])


@pytest.mark.parametrize("change", [_some, _late, _repeated_and_more])
@pytest.mark.slow_but_for("_repeated_and_more")
def test_the_descents_reach_the_last_digits_whatever_is_told(change):
    assert np.median(solved(AdaptivePSS(2000), lambda *a: (change(*a),) * 2, runs=9)) < 1e-10


@pytest.mark.parametrize("budget", [600, 3000], ids=["surrogate", "evolution"])
def test_points_that_were_never_asked_for_steer_the_search(budget):
    method = AdaptivePSS(budget, 10)
    state, tell = method.init(KEY, BOX), jax.jit(method.tell)
    rows = np.random.default_rng(0).normal(3, 0.3, (30, 10, 4))
    for x in rows:
        state = tell(state, x, np.sum((x - 3) ** 2, axis=1))
    low, high = method.region(state)
    assert np.all((low > 0) & (low < 3.3) & (high > 2.7))


@every_method
def test_any_method_takes_any_number_of_points_but_none_outside_the_bounds(method):
    state = method.init(KEY, BOX)
    many = np.linspace(4, 1, 4 * (method.population + 2)).reshape(-1, 4)
    for x in many[:1], np.vstack([many, [5.1, 0, 0, 0]]):
        state = jax.jit(method.tell)(state, x, np.where(x[:, 0] > 5, 0, jax.vmap(sphere)(x)))
    np.testing.assert_array_equal(state.x, many[-1])
    assert state.generation == 2


def test_each_told_point_answers_only_its_own_row():
    rng = np.random.default_rng(0)
    asked = np.vstack(
        [rng.uniform(-5, 5, (3, 4)), 1 + 1e-8 * np.eye(5, 4, -1), np.full((2, 4), 2.0)]
    )
    match = jax.jit(functools.partial(in_order_asked, candidates=asked, space=Space.of(BOX)))
    for _ in range(20):
        kept = rng.permutation(10)[:7]
        x = np.vstack([asked[kept], asked[3] + 1e-3])  # the last is from a stencil nearby
        batch = jax.device_get(match(Evaluations(x, np.r_[kept, -1.0])))
        assert batch.asked.sum() == 7
        np.testing.assert_array_equal(batch.x[batch.asked], asked[batch.asked])
        assert sorted(batch.value[np.isfinite(batch.value)]) == [-1, *sorted(kept)]
