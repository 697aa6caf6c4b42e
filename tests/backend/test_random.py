import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.stats import qmc

from helpers import EVERYTHING, KEY, sphere
from pss_jax import PSS, Problem, pss_run, sweep
from pss_jax._backend.random import Draws, stream_key, threefry, unit
from pss_jax._methods.samplers import design

pytestmark = pytest.mark.optimised


# Random123's known answers for Threefry-2x32-13.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_known_answers(counter, key, answer):
    assert tuple(map(int, threefry(np.uint32(key), *np.uint32(counter)))) == answer


def test_twenty_rounds_give_jaxs_own_threefry():
    key, *counter = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    expected = threefry_2x32(key, np.concatenate(counter))
    np.testing.assert_array_equal(np.concatenate(threefry(key, *counter, rounds=20)), expected)


@pytest.fixture(scope="module")
def samples():
    """With α = 0 every coordinate is uniform: (run, generation, candidate, variable)."""
    problem = Problem(sphere, np.zeros(16), np.ones(16))
    return np.asarray(sweep(KEY, problem, PSS(16, 31, 0), runs=32, record=EVERYTHING).populations)


def test_samples_are_uniform(samples):
    assert stats.kstest(samples.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("axis", range(4), ids=["runs", "generations", "candidates", "variables"])
@pytest.mark.parametrize("scale", [2**4, 2**32], ids=["high bits", "low bits"])
def test_neighbours_are_independent(samples, axis, scale):
    digits = np.moveaxis((samples * scale).astype(int) % 16, axis, 0)
    pairs = np.bincount((16 * digits[::2] + digits[1::2]).ravel(), minlength=256)
    assert stats.chisquare(pairs).pvalue > 1e-4


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_every_bit_of_the_key_changes_the_stream(impl):
    words = jax.random.key_data(jax.random.key(0, impl=impl)).size
    flipped = np.kron(np.eye(words), 2 ** np.arange(32)[:, None]).astype(np.uint32)
    keys = jax.random.wrap_key_data(np.vstack([flipped, np.zeros(words, np.uint32)]), impl=impl)
    bits = jax.vmap(lambda key: Draws(stream_key(key), 0, float).bits(8))(keys)
    assert len(np.unique(bits)) == bits.size


def test_uniforms_exclude_both_ends(precision):
    low, high = unit(jnp.array([0, 2**32 - 1], jnp.uint32), precision)
    assert 0 < low == 1 - high


def test_normals_are_normal():
    assert stats.kstest(Draws(stream_key(KEY), 0, float).normal(10**5), "norm").pvalue > 1e-3


def designs(sampler, shape, count):
    def one(generation):
        return design(sampler, Draws(stream_key(KEY), generation, float), shape, float)

    return np.asarray(jax.jit(jax.vmap(one))(np.arange(count)))


@pytest.mark.parametrize(("sampler", "rows"), [("lhs", 1), ("lhs", 7), ("lhs", 30), ("sobol", 32)])
def test_each_stratum_holds_one_point(sampler, rows):
    strata = np.sort((designs(sampler, (rows, 5), 50) * rows).astype(int), axis=1)
    assert np.all(strata == np.arange(rows)[:, None])


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_a_single_candidate_is_uniform_over_the_square(sampler):
    for point in designs(sampler, (6, 2), 4000).transpose(1, 0, 2):
        cells = np.histogram2d(*point.T, bins=6, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_latin_strata_are_paired_at_random():
    orders = np.argsort(designs("lhs", (4, 1), 6000)[..., 0], axis=1)
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 1e-3


def test_sobol_is_as_even_as_scipys():
    ours = [qmc.discrepancy(u) for u in designs("sobol", (64, 4), 100)]
    theirs = [qmc.discrepancy(qmc.Sobol(4, rng=seed).random(64)) for seed in range(100)]
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.1)


def test_a_sampler_of_the_wrong_shape_is_refused():
    method = PSS(sampler=lambda key, shape, dtype: jnp.zeros(3))
    with pytest.raises(ValueError, match=r"shape \(30, 2\), got \(3,\)"):
        pss_run(KEY, Problem(sphere, [0, 0], [1, 1]), method)
