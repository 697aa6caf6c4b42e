import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pss_jax import PSS, minimize

FORK = multiprocessing.get_context("fork")


def solve(objective, workers):
    constraint = {"type": "ineq", "fun": lambda x: x[0] - 0.5}
    options = {"method": PSS(6, 4), "constraints": constraint, "workers": workers, "jit": False}
    return minimize(objective, [(-1, 1)] * 2, **options)


def away_from_home():
    home = os.getpid()

    def objective(x):
        assert os.getpid() != home
        return jnp.sum(jnp.asarray(x) ** 2)  # a forked child would hang here

    return objective


@pytest.fixture(scope="module")
def alone():
    return solve(lambda x: jnp.sum(jnp.asarray(x) ** 2), None).history


def test_processes_may_call_jax_and_change_nothing(alone):
    np.testing.assert_array_equal(solve(away_from_home(), 2).history, alone)


def test_a_process_pool_does_not_fork_from_jaxs_threads(alone):
    with ProcessPoolExecutor(1, FORK) as pool, pytest.warns(RuntimeWarning, match="stands in"):
        np.testing.assert_array_equal(solve(away_from_home(), pool).history, alone)


def test_threads_and_map_functions_change_nothing(alone):
    with ThreadPoolExecutor(3) as pool:
        for workers in pool, pool.map, map:
            result = solve(lambda x: jnp.sum(jnp.asarray(x) ** 2), workers)
            np.testing.assert_array_equal(result.history, alone)


def test_a_workers_exception_is_the_users_own():
    with pytest.raises(KeyError, match="mesh") as raised:
        solve(lambda x: {}["mesh"], 2)
    assert "at x = array([" in raised.value.__notes__[0]


def test_workers_start_without_jax_and_share_slow_evaluations_evenly(tmp_path):
    def objective(p):
        assert "jax" not in sys.modules
        (tmp_path / str(os.getpid())).touch()
        # The first candidate ends only when the others have, which one process could not do.
        (tmp_path / f"done {p['a']}").touch()
        deadline = time.monotonic() + 60
        while p["a"] == 0 and len(list(tmp_path.glob("done*"))) < 6:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return p["a"]

    result = minimize(objective, {"a": (0, 1)}, x0={"a": 0}, method=PSS(6, 0), workers=2)
    assert result.x == {"a": 0}
    assert len(list(tmp_path.glob("[0-9]*"))) == 2


def test_a_worker_has_the_callers_settings_and_loses_neither_output_nor_errors(capfd, monkeypatch):
    class TwoPartsError(Exception):
        def __init__(self, code, stage):
            super().__init__(f"code {code} in {stage}")

    def draw():
        return float(jax.random.uniform(jax.random.key(0), (2,), "float32")[0])

    def cost(x):
        print("drew", draw())
        raise TwoPartsError(7, "setup")

    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with jax.threefry_partitionable(False):
        with pytest.raises(RuntimeError, match=r"(?s)TwoPartsError: code 7 in setup.*at x ="):
            minimize(cost, [(-1, 1)], method=PSS(4, 1), timeout=60)
        assert f"drew {draw()}" in capfd.readouterr().out


def test_a_worker_that_imports_jax_late_has_the_whole_config():
    def cost(x):
        import jax

        settings = "numpy_rank_promotion", "numpy_dtype_promotion", "traceback_in_locations_limit"
        raise LookupError([jax.config.values[f"jax_{name}"] for name in settings])

    with pytest.raises(LookupError) as raised:
        minimize(cost, [(-1, 1)], method=PSS(1, 0), timeout=60)
    assert raised.value.args[0] == ["raise", "strict", 0]  # as in conftest.py


def test_slow_evaluations_after_quick_ones_outlive_a_stuck_one(tmp_path, monkeypatch):
    def cost(x):
        if (tmp_path / "slow").exists():
            calls = len(list(tmp_path.glob("call*")))
            (tmp_path / f"call {calls}").touch()
            time.sleep(600 if calls == 2 else 0.1)
        return x[0]

    def slow_down(intermediate_result):
        if intermediate_result.nit == 2:
            (tmp_path / "slow").touch()

    monkeypatch.setattr("pss_jax._host.workers.pools._QUICK", 99)
    monkeypatch.setattr("pss_jax._host.workers.pools._TIME_TO_START", 0)
    is_stuck = property(lambda self: (tmp_path / "call 2").exists())
    monkeypatch.setattr("pss_jax._host.evaluator.Evaluator.is_late", is_stuck)
    result = minimize(cost, [(0, 1)], method=PSS(6, 9), timeout=900, callback=slow_down)
    assert (result.nfev, result.nfail) == (18 + 2, 0)
