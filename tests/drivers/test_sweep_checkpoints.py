"""A sweep goes on from its checkpoint, and from nothing else."""

import errno
import os
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweep_samples

from helpers import KEY, output_of, python
from pss_jax import PSS, Problem, Record, sweep
from pss_jax._drivers import chunks, dispatch, same_sweep, sweep_file

WEIGHTS = np.linspace(1, 2, 3)


def weighted(weights=WEIGHTS, upper=2, far=0):
    def objective(x, centre):
        penalty = jnp.where(x[0] > 1.999, far, 0)
        return jax.jit(lambda x: jnp.sum(weights * jnp.sin(x - centre) ** 2))(x) + penalty

    return lambda centre: Problem(objective, [-2] * 3, [upper] * 3, args=(centre,))


def run(path, **changes):
    plain = {"key": KEY, "problem": weighted(), "method": PSS(6, 9), "over": np.arange(5.0)}
    return sweep(**plain | {"runs": 4, "chunk": 4} | changes, checkpoint=path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole"
    return run(path), path.read_bytes()


@pytest.fixture
def computed(monkeypatch):
    """The size of each chunk that is computed."""
    sizes, placed = [], dispatch.placed

    def noted(rows, *others):
        sizes.append(len(rows.run))
        return placed(rows, *others)

    monkeypatch.setattr(dispatch, "placed", noted)
    return sizes


def test_it_goes_on_from_any_spoilt_block_in_the_same_chunks(
    finished, tmp_path, computed, monkeypatch
):
    (whole, content), path = finished, tmp_path / "kept"
    chex.assert_trees_all_equal(run(None), whole)
    monkeypatch.setattr(chunks, "cores", lambda: 7)
    monkeypatch.setattr(chunks, "device_memory", lambda device: 1)
    start = content.index(b"\n", 30) + 1
    block = (len(content) - start) // 5
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    cut = [(content[: start + length], due) for length, due in [(0, 5), (block + 9, 4), (99, 5)]]
    for left, due in [*cut, (flipped, 1), (content[:-1], 1), (content, 0)]:
        path.write_bytes(left)
        computed.clear()
        chex.assert_trees_all_equal(run(path, chunk=None), whole)
        assert computed == [4] * due and path.read_bytes() == content


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"over": np.array([0, 1, 2, 3.0000001, 4])}, "over"),
        ({"runs": 8}, "runs"),
        ({"method": PSS(6, 9, 0.9)}, "method"),
        ({"problem": weighted(upper=3)}, "upper"),
        ({"problem": weighted(WEIGHTS * 2)}, "the values of its objective"),
        ({"problem": weighted(WEIGHTS + 1e-14)}, "the code or the data"),
        ({"problem": weighted(far=1)}, "the code or the data"),
        ({"patience": 3}, "patience"),
        ({"record": Record(history=False)}, "record"),
    ],
)
def test_another_sweep_is_refused(finished, tmp_path, changes, named):
    (path := tmp_path / "kept").write_bytes(finished[1])
    with pytest.raises(ValueError, match=f"another sweep, which differs in {named}"):
        run(path, **changes)
    assert path.read_bytes() == finished[1]


def test_what_cannot_be_a_checkpoint_is_refused_and_left_alone(finished, tmp_path, monkeypatch):
    path, damaged = tmp_path / "mine", finished[1].replace(b'"chunk": 4', b'"chunk": 5')
    monkeypatch.setattr(sweep_file, "VERSION", 0)
    for content, message in (b"a", "is not a"), (damaged, "damaged"), (finished[1], "upgrade"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            run(path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match=r"inside jax\.jit"):
        jax.jit(lambda: run(tmp_path / "new"))()
    assert os.listdir(tmp_path) == ["mine"]


def test_a_full_disk_or_a_new_directory_loses_nothing(finished, tmp_path, monkeypatch):
    append = sweep_file.SweepFile._append

    def filling(file, chunk):
        os.chdir("/")
        if file.done == 8:
            raise OSError(errno.ENOSPC, "No space left")
        append(file, chunk)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep_file.SweepFile, "_append", filling)
    with pytest.warns(RuntimeWarning, match="only the first 8 runs"):
        chex.assert_trees_all_equal(run("kept"), finished[0])
    assert finished[1].startswith((tmp_path / "kept").read_bytes())


@pytest.mark.slow
def test_a_new_process_knows_its_sweep_though_it_holds_functions(tmp_path):
    code = """
        import sys, jax, numpy as np
        from pss_jax import PSS, Problem, sweep

        def objective(x):
            return jax.pure_callback(np.abs, x, jax.nn.relu(x) - 0.5, vmap_method="expand_dims")

        method = PSS(4, 2, sampler=lambda *args: jax.random.uniform(*args))
        job = jax.random.key(0), Problem(objective, -1, 1), method
        print(sweep(*job, runs=3, checkpoint=sys.argv[1]).fun)
    """
    first, second = (output_of(python(code, tmp_path / "kept")) for _ in range(2))
    assert first == second


@pytest.mark.parametrize("version", sweep_samples.FOLDERS)
def test_what_a_release_stored_opens_whole_and_goes_on(version, tmp_path, computed, monkeypatch):
    monkeypatch.setattr(same_sweep, "_source", lambda: "of a later release")
    paths = {n: shutil.copy(sweep_samples.sample(version, n), tmp_path) for n in ("fit", "noisy")}
    fit, noisy = (sweep_samples.run(name, checkpoint=path) for name, path in paths.items())
    assert not computed
    for result, path in zip((fit, noisy), paths.values(), strict=True):
        assert (
            same_sweep.columns(result).keys() == sweep_file.SweepFile(path).header["columns"].keys()
        )
    data = sweep_samples.TIMES[:, None] * sweep_samples.SLOPES[None]
    slopes = np.polyfit(sweep_samples.TIMES, data - 0.01 * (-1) ** np.arange(6)[:, None], 1)[0]
    np.testing.assert_allclose(fit.x["slope"][:, 0], slopes, rtol=1e-4)

    os.truncate(paths["noisy"], os.path.getsize(paths["noisy"]) - 1)
    again = sweep_samples.run("noisy", checkpoint=paths["noisy"])
    assert computed == [2]
    np.testing.assert_array_equal(again.history[:4], noisy.history[:4])
    np.testing.assert_allclose(again.x, noisy.x, rtol=1e-9)
