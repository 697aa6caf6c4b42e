"""What each release wrote, with every optional part filled, opens whole and goes on."""

import shutil

import chex
import jax
import numpy as np
import pytest
from samples import CALLS, RELEASES, loop, noticed, runs, sample

from helpers import KEY
from pss_jax import AdaptivePSS, Problem, load_state, minimize, pss_step, save_state
from pss_jax._host import checkpoint

VERSIONS = list(RELEASES)
CASES = [
    (version, name) for name in runs(VERSIONS[-1]) for version in VERSIONS if name in runs(version)
]


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_run_keeps_its_past_and_goes_on(tmp_path, version, name):
    path = shutil.copy(sample(version, name), tmp_path)
    options, least = runs(version)[name]
    with np.load(path) as file:
        before = dict(file)
    result = minimize(**options | {"callback": None}, checkpoint=path)
    np.testing.assert_allclose(result.history[: len(before["history"])], before["history"], 1e-15)
    assert result.nit == result.history.size - 1 > len(before["history"])
    if least is None:  # PSS goes on exactly as it would have
        whole = minimize(**options)
        np.testing.assert_allclose(result.history, whole.history, rtol=1e-12)
        assert (result.nfev, result.nfail) == (whole.nfev, whole.nfail)
    else:
        assert result.success and result.fun == pytest.approx(least, abs=2e-4)
    if "record.value" in before:
        called = ~before["record.skipped"]
        assert called.sum() == CALLS
        np.testing.assert_array_equal(
            result.evaluations.fun[:CALLS], before["record.value"][called]
        )
        assert len(result.failures) == result.nfail == np.isnan(result.evaluations.fun).sum()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_state_keeps_its_best_point_and_goes_on(version):
    problem, method = loop()
    path = sample(version, "loop")
    state = load_state(path, problem, method)
    with np.load(path) as stored:
        assert (state.generation, state.fun) == (30, stored["state.best.value"])
        np.testing.assert_array_equal([state.x["a"], state.x["b"]], stored["state.exact"])
    step = jax.jit(pss_step)
    for _ in range(70):
        state = step(state, problem, method)
    np.testing.assert_allclose([state.x["a"], state.x["b"]], 1, atol=0.2)


@pytest.mark.parametrize("version", [version for version in VERSIONS if version > 6])
def test_a_noisy_answer_keeps_its_draws(tmp_path, version):
    path = shutil.copy(sample(version, "noticed"), tmp_path)
    result = minimize(**noticed(), checkpoint=path)
    with np.load(path) as stored:
        assert result.fun == pytest.approx(stored["draws.value"].mean())
        assert (result.nfev, result.nnan) == (260, stored["nans"]) and result.nnan > 0


def test_other_stages_begin_again_from_the_best_point(tmp_path, monkeypatch):
    problem, method = Problem(lambda x: (x - 1) @ (x - 1), [-5] * 2, [5] * 2), AdaptivePSS(100)
    fresh = method.init(KEY, problem)
    save_state(tmp_path / "state", state := jax.jit(pss_step)(fresh, problem, method), method)
    chex.assert_trees_all_equal(
        load_state(tmp_path / "state", problem, method).memory, state.memory
    )
    monkeypatch.setattr(checkpoint, "REVISION", checkpoint.REVISION + 1)
    loaded = load_state(tmp_path / "state", problem, method)
    assert (loaded.fun, loaded.generation) == (state.fun, 1)
    chex.assert_trees_all_equal(loaded.memory, fresh.memory)
