"""Workers import modules afresh, and must still compute the caller's function."""

import functools
import importlib
import multiprocessing
import random
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

from pss_jax import PSS, minimize

MODEL = """
import functools, logging, os, pathlib, tempfile, threading
import numpy as np
import knobs

TARGET, DATA, OPTIONS = 1.0, np.zeros(3), {"names": {"a", "b", "c"}, "shift": 0.0}
LOG, LOCK, RANDOM = logging.getLogger("model"), threading.Lock(), np.random.default_rng()
SCRATCH = tempfile.TemporaryDirectory()
FOLDER, OWNER = pathlib.Path(SCRATCH.name), f"run-{os.getpid()}"
ENGINE = None

class Part:
    mass = 0.0
    def weight(self):
        return self.mass

def helper(x, extra=0.0):
    return extra

def patched():
    return 0.0

@functools.cache
def constant():
    return 0.0

def loss(x):
    import late
    with LOCK:
        LOG.debug("%s %s %s", FOLDER, ENGINE, RANDOM.random())
    assert OWNER == f"run-{os.getpid()}" and FOLDER == pathlib.Path(SCRATCH.name)
    parts = DATA.sum(), OPTIONS["shift"], Part().weight(), helper(x), patched(), constant()
    return (x[0] - TARGET) ** 2 + sum(parts) + knobs.GAIN + late.BIAS

def draw(x):
    import jax
    return float(jax.random.uniform(jax.random.key(0)))

SEEDED = np.random.default_rng(1)

def noise(x, *generators):
    return [generator.random() for generator in (*generators, SEEDED, SEEDED.spawn(1)[0])]
"""
OPTIONS = {"bounds": [(-5, 5)], "method": PSS(4, 1)}


@pytest.fixture
def model(tmp_path, monkeypatch):
    for name, text in {"model": MODEL, "knobs": "GAIN = 0.0", "late": "BIAS = 0.0"}.items():
        (tmp_path / f"{name}.py").write_text(text)
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # for the folders of killed workers
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    module = importlib.import_module("model")
    yield module
    module.SCRATCH.cleanup()
    for name in "model", "knobs", "late":
        sys.modules.pop(name, None)


def test_every_kind_of_setting_is_carried_over(model):
    model.TARGET, model.DATA[0], model.OPTIONS["shift"], model.Part.mass = 3.0, 1, 2, 4
    model.helper.__defaults__, model.patched = (8.0,), lambda: 16.0
    model.knobs.GAIN, importlib.import_module("late").BIAS = 32, 64
    result = minimize(model.loss, workers=2, **OPTIONS)
    assert result.fun == model.loss(result.x) > 127


def test_a_file_edited_since_its_import_changes_nothing(model, tmp_path):
    edited = MODEL.replace("** 2", "** 4 + 1").replace("return 0.0", "return 100.0")
    (tmp_path / "model.py").write_text(edited.replace("= 1.0, np", "= 2.0, np"))
    result = minimize(model.loss, timeout=60, **OPTIONS)
    assert result.fun == (result.x[0] - 1) ** 2


@pytest.mark.parametrize("name", ["ENGINE", "patched"])
def test_a_setting_that_cannot_be_sent_is_refused(model, name):
    original = model.patched
    values = {
        "ENGINE": threading.Lock(),
        "patched": functools.wraps(original)(lambda: original() + 1),
    }
    setattr(model, name, values[name])
    with pytest.raises(ValueError, match=f"model:{name} is different in the workers"):
        minimize(model.loss, timeout=60, **OPTIONS)


def test_a_users_pool_computes_the_callers_function_or_is_refused(model):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for workers in pool, lambda task, jobs: list(pool.map(task, jobs)):
            same = minimize(model.loss, workers=workers, **OPTIONS)
        np.testing.assert_array_equal(same.history, minimize(model.loss, **OPTIONS).history)
        model.TARGET = 3.0
        with pytest.raises(ValueError, match=r"^model:TARGET: not the same in the workers"):
            minimize(model.loss, workers=pool, **OPTIONS)

        offset = jax.config.jax_random_seed_offset
        jax.config.update("jax_random_seed_offset", 5)
        try:
            assert minimize(model.draw, workers=pool, **OPTIONS).fun == model.draw(None)
        finally:
            jax.config.update("jax_random_seed_offset", offset)

        generators = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
        rule = {"type": "ineq", "fun": model.noise, "args": generators}
        options = OPTIONS | {"constraints": rule, "record_evaluations": True}
        for workers in pool, 2:
            runs = [minimize(sum, workers=workers, **options) for _ in range(2)]
            draws = np.vstack([run.evaluations.constraints for run in runs])
            assert len(np.unique(draws)) == draws.size == 16 * 5


SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import cloudpickle, pickle
from pss_jax import PSS, minimize

TARGET = 0.0

def loss(x):
    return abs(x[0] - TARGET)

def aim(target):
    global TARGET
    TARGET = target

def unpickled(task, job):
    return pickle.loads(task)(job)

if __name__ == "__main__":
    aim(3.0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        def by_value(task, jobs):
            return pool.map(unpickled, [cloudpickle.dumps(task)] * len(jobs), jobs)

        def value(workers):
            return minimize(loss, [(0, 0)], method=PSS(2, 0), workers=workers).fun

        print(value(by_value))
        try:
            value(pool)
        except ValueError as error:
            print(str(error).split()[0])
        pool.submit(aim, 3.0).result()
        print(value(pool))
"""


def test_a_scripts_globals_travel_by_value_or_are_refused_until_an_initializer_sets_them(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    output = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert output.split() == ["3.0", "__main__:TARGET:", "3.0"]
