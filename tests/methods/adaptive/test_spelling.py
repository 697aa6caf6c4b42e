"""One problem, spelt in several ways, is solved equally well."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, Status, sweep

RNG = np.random.default_rng(1)
SPECTRA, PRICES, WANTED = RNG.uniform(size=(20, 8)) ** 3, RNG.uniform(1, 9, 8), RNG.uniform(size=20)
MIXING = stats.ortho_group.rvs(6, random_state=0) * np.geomspace(1, 30, 6)[:, None]


def mismatch(shares):
    return ((SPECTRA @ shares - WANTED / 2) ** 2).sum()


@functools.cache
def least_mismatch():
    whole = optimize.LinearConstraint(np.ones(8), 1 - 1e-4, 1 + 1e-4)  # the default tolerance
    rules = [whole, optimize.LinearConstraint(PRICES, ub=3.5)]
    options = {"bounds": [(0, 1)] * 8, "constraints": rules, "tol": 1e-12}
    return optimize.minimize(mismatch, np.full(8, 1 / 8), **options).fun


def spelt_mismatch(x, shift, scale, value, limit):
    return value * mismatch((x - shift) / scale)


def spelt_price(x, shift, scale, value, limit):
    return limit * (PRICES @ ((x - shift) / scale) - 3.5)


def spelt_sum(x, shift, scale, value, limit):
    return ((x - shift) / scale).sum() - 1


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_mixture_is_solved_in_any_units_and_with_its_bounds_anywhere(seed):
    rng = np.random.default_rng(seed)
    scale, (value, limit) = 10 ** rng.uniform(-9, 9, 8), 10 ** rng.uniform(-20, 20, 2)
    shift = scale * rng.choice([0, -1, -0.3, 50], 8) * (seed % 2)  # every other box begins at 0
    problem = Problem(
        spelt_mismatch,
        shift,
        shift + scale,
        args=(shift, scale, value, limit),
        constraints=spelt_price,
        equalities=spelt_sum,
    )
    runs = sweep(jax.random.key(seed), problem, AdaptivePSS(2000), runs=5)
    assert runs.success.all()
    np.testing.assert_allclose(runs.fun / value, least_mismatch(), rtol=1e-6)


def valley(x):
    """Only the first six variables matter."""
    y = MIXING @ (x[:6] - 1.3)
    return 1 + jnp.sum(y**2 + y**4 / 100)


def calls_to_solve(lower, upper, method, objective=valley):
    runs = sweep(KEY, Problem(objective, lower, upper), method, runs=9, target=1.01)
    assert np.all(runs.status == Status.TARGET_REACHED)
    return np.median(runs.nfev)


@pytest.mark.slow
def test_fixed_variables_cost_nothing():
    alone = calls_to_solve([-5] * 6, [5] * 6, AdaptivePSS(2000, 10))
    beside_many = calls_to_solve([-5] * 6 + [2] * 244, [5] * 6 + [2] * 244, AdaptivePSS(2000, 10))
    assert beside_many < 2 * alone


def chain(x):
    return 1 + jnp.sum((x - 1.3) ** 2) + 10 * jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.parametrize("n", [12, 100, 200], ids=["surrogate", "correlations", "matrix"])
@pytest.mark.slow
def test_one_more_variable_than_a_part_can_take_is_no_cliff(n):
    within, beyond = (
        calls_to_solve([-5] * size, [5] * size, AdaptivePSS(100 * n), chain) for size in (n, n + 1)
    )
    # The surrogate's model is exact for this function, so it is at its best here.
    assert beyond < (4 if n == 12 else 2) * within


def two_wells(x, unit, floor):
    """The deeper well is narrow, so that most restarts end in the other."""
    wide, narrow = 1 + jnp.sum((x - 2) ** 2) / 10, 3 * jnp.sum((x + 3) ** 2)
    return unit * (floor + jnp.minimum(wide, narrow) + jnp.sum(jnp.sin(3 * (x + 3)) ** 2) / 10)


@pytest.mark.parametrize("floor", [0.0, -5.0])
def test_tol_means_the_same_in_any_units(floor):
    def solved(unit):
        problem = Problem(two_wells, [-5] * 2, [5] * 2, args=(unit, floor))
        return sweep(KEY, problem, AdaptivePSS(30_000), runs=20, tol=1e-6)

    plain = solved(1.0)
    for unit in 1e-21, 1.0, 1e15:
        runs = solved(unit)
        assert np.mean(runs.status == Status.CONVERGED) > 0.5
        # Agreement is no proof, but it must mislead no more often in one unit than in another.
        assert np.sum(runs.fun / unit > floor + 1e-5) <= np.sum(plain.fun > floor + 1e-5) + 1
        assert 0.5 < np.median(runs.nfev) / np.median(plain.nfev) < 2


def _shuffled(x, key):
    return jax.random.permutation(key, x)


def _one_replaced(x, key):
    row, point = jax.random.randint(key, (), 0, len(x)), jax.random.uniform(key, x.shape[1:])
    return x.at[row].set(10 * point - 5)


def _same_row_replaced(x, key):
    return x.at[2].set(4.0)


def _in_float32(x, key):
    return x.astype(jnp.float32).astype(x.dtype)


@pytest.mark.parametrize("budget", [1000, 3000], ids=["surrogate", "descents"])
def test_tell_takes_any_order_and_points_that_were_not_asked_for(budget):
    problem, method = Problem(None, [-5] * 6, [5] * 6), AdaptivePSS(budget)
    changes = [_shuffled, _one_replaced, _same_row_replaced, _in_float32]

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def solve(key, change):
        def generation(state, key):
            x = jax.lax.switch(change, changes, method.ask(state), key)
            return method.tell(state, x, jax.vmap(valley)(x)), None

        keys = jax.random.split(key, method.iterations + 1)
        return jax.lax.scan(generation, method.init(key, problem), keys)[0].fun

    for change in range(len(changes)):
        assert solve(jax.random.split(KEY, 5), change).max() < 1 + 1e-6, changes[change].__name__
