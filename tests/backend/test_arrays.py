"""Data arrive whole or are refused, and ordinary data pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY
from pss_jax import PSS, Problem, curve_fit, minimize, pss_run, sweep
from pss_jax._backend.arrays import narrowed

NOISE = np.random.default_rng(0).normal(size=(50, 120))
SECONDS = np.linspace(0, 600, 120)
UNIX = 1.75e9 + SECONDS
RUINED = {
    "Unix times": UNIX,
    "a month of minutes": 1.75e9 + 60.0 * np.arange(43_200),
    "beside readings": np.column_stack([UNIX, NOISE[0]]),
    "months apart": UNIX[None] + 3e6 * np.arange(9)[:, None],
    "with gaps and padding": np.r_[UNIX, np.nan, 0, 0],
    "Julian days": 2.46e6 + np.sort(abs(NOISE[0])),
    "a ripple": 1 + 1e-8 * NOISE,
    "huge": 1e40 * NOISE,
    "tiny": 1e-40 * NOISE,
    "milliseconds": np.array([1_750_000_000_000, 0]),
}
ORDINARY = {
    "noise": 1e-20 * NOISE,
    "years": np.linspace(1990, 2020, 10_000),
    "pascals": 101_325 + 10 * NOISE,
    "a fine grid": np.linspace(0, 1, 10**6),
    "even steps": np.diff(np.linspace(0, 10, 10_001)),
    "flat tails": 0.1 + np.exp(-SECONDS[None] * (0.1 + abs(NOISE[:, :1]))),
    "a large constant": np.column_stack([np.full(120, 2.1e11 + 0.1), 1e-3 * NOISE[0]]),
    "nothing finite": np.array([np.nan, np.inf, -np.inf]),
    "whole seconds": 1_750_000_000 + np.arange(9),
    "already narrow": UNIX.astype(np.float32),
    "empty": np.zeros((0, 3)),
}


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", RUINED)
def test_data_that_32_bits_would_ruin_need_64(name):
    np.testing.assert_array_equal(narrowed(RUINED[name], "data"), RUINED[name])
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"data holds .*jax_enable_x64"):
        narrowed(RUINED[name], "data")


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_arrive_as_jax_would_have_them(name, float32):
    found = narrowed(data := ORDINARY[name], "data")
    np.testing.assert_array_equal(found, np.asarray(jnp.asarray(data)), strict=True)
    assert not np.shares_memory(found, data)


def misfit(x, times):
    return jnp.sum((x * times) ** 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: sweep(KEY, lambda t: Problem(misfit, 0, 1, args=(t,)), over={"t": data[None]}),
        lambda data: Problem(jnp.sum, data[:9], data[-9:]),
        lambda data: pss_run(KEY, Problem(misfit, 0, 1, args=(data,))),
        lambda data: pss_run(KEY, Problem(lambda x: misfit(x, data[:, None]), 0, 1)),
        lambda data: minimize(jax.jit(lambda x: misfit(x[0], data)), [(0, 1)]),
    ],
    ids=["over", "bounds", "args", "closure", "jitted"],
)
def test_every_way_in_refuses_them_and_masks(call, float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        call(UNIX)
    with pytest.raises((ValueError, TypeError), match="mask"):
        call(np.ma.masked_equal(SECONDS, 0))


def test_what_never_reaches_a_trace_or_loses_nothing_in_it_passes(float32):
    table, narrow = RUINED["beside readings"], (UNIX + 1e6).astype("float32")

    def objective(x):
        return misfit(x, table[:, 0] - UNIX[0]) + misfit(x, table[:, 1]) + misfit(x, narrow)

    assert pss_run(KEY, Problem(objective, 0, 0), PSS(1, 0)).fun == 0


def test_a_fit_leaves_out_points_whose_sigma_or_where_is_masked():
    sigma, where = np.ma.masked_less([1, 1, -9, 1], 0), np.ma.array([True] * 4, mask=[0, 0, 0, 1])
    options = {"sigma": sigma, "where": where, "bounds": (0, 99), "method": PSS(10, 1)}
    fit = curve_fit(lambda t, a: a + 0 * t, np.arange(4), [1, 3, 50, 70], [2], **options)
    np.testing.assert_allclose([fit[0][0], fit[1][0, 0]], [2, 1], rtol=1e-6)
    assert Problem(abs, 0, 1, least_squares=True, where=where).where.tolist() == [1, 1, 1, 0]


def test_a_masked_value_is_a_failure_and_a_masked_start_is_refused():
    problem, method = Problem(None, 0, 1), PSS(3, 1)
    values = np.ma.masked_less([2, -999, 1], 0)
    assert method.tell(method.init(KEY, problem), np.array([0.1, 0.2, 0.3]), values).fun == 1
    with pytest.raises(ValueError, match="x0 has masked"):
        pss_run(KEY, Problem(jnp.sum, [0, 0], [1, 1]), x0=np.ma.masked_equal([0.0, 1.0], 0))


def test_items_that_change_during_a_sweep_change_nothing():
    centres = np.array([0.25, 0.5])

    def problem(centre):
        centres[:] = 0
        return Problem(lambda x: x, centre, centre)

    assert sweep(KEY, problem, PSS(1, 0), over=centres).fun.tolist() == [[0.25], [0.5]]
