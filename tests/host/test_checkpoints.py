import itertools
import os
import shutil
import signal
import threading
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import sample
from scipy.optimize import NonlinearConstraint, minimize_scalar

from helpers import KEY, output_of, python, sphere
from pss_jax import (
    PSS,
    AdaptivePSS,
    Islands,
    Problem,
    Sequential,
    StagedPSS,
    load_state,
    minimize,
    pss_run,
    pss_step,
    save_state,
)
from pss_jax._host import checkpoint

BOX, METHOD = [(-5, 5)] * 2, PSS(10, 19)


def bowl(x):
    return (x[0] - 1) ** 2 + x[1] ** 2


def solve(path, objective=bowl, **changes):
    options = {"bounds": BOX, "method": METHOD, "checkpoint": path}
    return minimize(objective, **options | changes)


def assert_same_result(a, b):
    assert (a.fun, a.nfev, a.status) == (b.fun, b.nfev, b.status)
    np.testing.assert_array_equal(a.history, b.history)
    np.testing.assert_array_equal(a.x, b.x)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_loses_only_its_own_evaluation(tmp_path, error):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 125:
            raise error
        return bowl(x)

    with pytest.raises(error):
        solve(tmp_path / "run", fragile, checkpoint_interval=1000)
    assert_same_result(solve(tmp_path / "run", fragile), solve(None))
    assert len(calls) == 200 + 1 + 4  # the four check that the objective is the same
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_signalled_process_resumes_to_the_same_result(tmp_path, name):
    victim = python(
        """
        import itertools, os, signal, sys
        from pss_jax import PSS, minimize

        signal.signal(signal.SIGINT, signal.default_int_handler)
        calls = itertools.count()

        def bowl(x):
            if next(calls) == 95:
                os.kill(os.getpid(), getattr(signal, sys.argv[2]))
            return (x[0] - 1) ** 2 + x[1] ** 2

        options = dict(method=PSS(10, 19), checkpoint=sys.argv[1], checkpoint_interval=0)
        minimize(bowl, [(-5, 5)] * 2, **options)
        """,
        tmp_path / "run",
        name,
    )
    victim.communicate()
    assert victim.returncode == -getattr(signal, name)
    with np.load(tmp_path / "run") as stored:
        assert stored["state.generation"] == 9
        assert stored["unfinished.number"].tolist() == [90, 91, 92, 93, 94]
    assert_same_result(solve(tmp_path / "run"), solve(None))


def test_a_compiled_run_resumes(tmp_path):
    solve(
        tmp_path / "run", jit=True, callback=lambda intermediate_result: intermediate_result.nit > 5
    )
    assert_same_result(solve(tmp_path / "run", jit=True), solve(None, jit=True))


def test_a_state_saved_in_one_process_goes_on_in_another(tmp_path):
    problem, method = Problem(sphere, [-1, -1], [1, 1]), PSS(10, 99)
    step, state = jax.jit(pss_step), method.init(KEY, problem)
    for generation in range(100):
        if generation == 40:
            save_state(tmp_path / "state", state, method)
        state = step(state, problem, method)
    other = python(
        """
        import sys, jax
        from pss_jax import PSS, Problem, load_state, pss_step

        problem, method = Problem(lambda x: (x**2).sum(), [-1, -1], [1, 1]), PSS(10, 99)
        state = load_state(sys.argv[1], problem, method)
        for _ in range(60):
            state = jax.jit(pss_step)(state, problem, method)
        print(state.x.tolist())
        """,
        tmp_path / "state",
        JAX_ENABLE_X64="1",
    )
    assert output_of(other).strip() == str(state.x.tolist())
    np.testing.assert_allclose(state.x, pss_run(KEY, problem, method).x, rtol=1e-9)
    with np.load(tmp_path / "state", allow_pickle=False) as stored:
        assert dict(stored)["version"] == 7


@pytest.fixture
def finished(tmp_path):
    solve(tmp_path / "run")
    return tmp_path / "run"


def assert_refused(path, reason, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        solve(path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"bounds": [(-5, 5)] * 3}, r"its layout is x\(2,\), not x\(3,\)"),
        ({"bounds": [(-5, 6)] * 2}, "its bounds, steps or scales differ"),
        ({"method": PSS(10, 19, 0.9)}, "its method is PSS.*0.95"),
        ({"integrality": True}, "its kind is minimised, not minimised, stepped"),
        ({"seed": 1}, "its seed differs"),
        ({"x0": [0, 0]}, "its x0 differs"),
        ({"objective": lambda x: bowl(x) + 1}, "another value at its best point"),
    ],
)
def test_another_runs_file_is_refused_and_left_alone(finished, changes, reason):
    assert_refused(finished, reason, **changes)


def at_most(limit, low=-np.inf):
    return NonlinearConstraint(lambda x: x[0], low, limit)


def fit(centre, offset=0.0):
    return lambda x: offset + np.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    ("before", "after", "reason"),
    [
        ({"constraints": at_most(0)}, {"constraints": at_most(4)}, "inequality 0"),
        ({"constraints": at_most(3)}, {"constraints": at_most(3.001)}, "inequality 0"),
        ({"constraints": at_most(3)}, {"constraints": at_most(3, -9)}, "inequalit|number of"),
        ({"objective": fit(1e-3)}, {"objective": fit(2e-3)}, "the objective"),
        ({"objective": fit(0, 1e6)}, {"objective": fit(1e-3, 1e6)}, "the objective"),
        ({"objective": lambda x: 1e-20 * bowl(x)}, {"objective": lambda x: 2e-20 * bowl(x)}, "the"),
        ({}, {"objective": lambda x: min(bowl(x), 1)}, "one of its first points"),
        ({"jit": True}, {"jit": True, "objective": lambda x: bowl(x).clip(0, 1)}, "first points"),
    ],
    ids=["active", "inactive", "added", "data", "offset", "tiny", "elsewhere", "compiled"],
)
def test_a_changed_problem_is_refused_and_the_same_one_is_not(tmp_path, before, after, reason):
    first = solve(tmp_path / "run", **before)
    assert_refused(tmp_path / "run", reason, **after)
    assert_same_result(solve(tmp_path / "run", **before), first)


@pytest.mark.parametrize("noise", [1e-12, 1.0])
def test_noise_resumes_but_hides_no_change(tmp_path, noise):
    rng, path = np.random.default_rng(), tmp_path / "run"

    def noisy(offset):
        return lambda x: bowl(x) + offset + noise * rng.normal()

    first = solve(path, noisy(0), constraints=at_most(3))
    assert_same_result(solve(path, noisy(0), constraints=at_most(3)), first)
    assert_refused(path, "inequality 0", objective=noisy(0), constraints=at_most(4))
    assert_refused(path, "the objective", objective=noisy(1e9 * noise), constraints=at_most(3))


@pytest.mark.parametrize("common_keys", [False, True])
def test_a_stochastic_problem_resumes(tmp_path, common_keys):
    def objective(x, key):
        return bowl(x) + jax.random.normal(key)

    problem = Problem(objective, [-5, -5], [5, 5], stochastic=True, common_keys=common_keys)
    first, again = (solve(tmp_path / "run", problem, bounds=None) for _ in range(2))
    assert_same_result(again, first)


@pytest.mark.parametrize("modes", [(True, True, False, False), (False, True, True, False)])
def test_a_float32_function_resumes_compiled_or_not(tmp_path, modes):
    rule = NonlinearConstraint(lambda x: jnp.sum(jnp.sin(x)), 1.5, np.inf)
    options = {
        "objective": lambda x: jnp.sum(1e3 * jnp.cos(x / 9) ** 2 + x * x),
        "constraints": rule,
    }
    with jax.enable_x64(False):
        for turn, jit in enumerate(modes):
            result = solve(tmp_path / "run", jit=jit, max_evals=200 + 10 * turn, **options)
            assert (result.compiled, result.nfev) == (jit, 200 + 10 * turn)


def test_a_damaged_file_is_refused_and_left_alone(finished):
    sound = finished.read_bytes()
    with zipfile.ZipFile(finished) as archive:
        inside = sound.index(archive.read("history.npy")) + 140
    flipped = sound[:inside] + bytes([sound[inside] ^ 1]) + sound[inside + 1 :]
    for content in b"", b"my notes", sound[: len(sound) // 2], flipped:
        finished.write_bytes(content)
        assert_refused(finished, "is damaged or is not a checkpoint")


def test_a_later_format_is_refused(finished):
    with np.load(finished) as stored:
        arrays = dict(stored) | {"version": 8}
    with finished.open("wb") as file:
        np.savez(file, **arrays)
    assert_refused(finished, "format version 8.*upgrade")


def test_a_failed_write_keeps_the_old_file(finished, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    before = finished.read_bytes()
    with pytest.raises(OSError, match="no space") as raised:
        solve(finished, method=PSS(10, 29))
    assert raised.value.result.nfev == 201
    assert solve(finished).nfev == 200  # which is finished, so it writes nothing
    assert finished.read_bytes() == before
    assert list(finished.parent.iterdir()) == [finished]


@pytest.mark.parametrize("method", [METHOD, AdaptivePSS(1200)], ids=lambda m: type(m).__name__)
def test_files_of_format_1_still_resume(tmp_path, method):
    """These were written partway through a run. Never write them anew."""
    path = shutil.copy(sample(1, f"plain_{type(method).__name__}"), tmp_path)
    state = load_state(path, Problem(bowl, [-5, -5], [5, 5]), method)
    result = solve(path, method=method)
    assert result.nfev == method.evaluations
    assert result.fun < state.fun == result.history[state.generation - 1]


@pytest.mark.parametrize(
    "method",
    [
        METHOD,
        AdaptivePSS(250),
        AdaptivePSS(100, 5),  # which outgrows its surrogate
        StagedPSS([(20, 3), (10, 4)]),
        Sequential([METHOD, METHOD]),
        Sequential([PSS(10, 9), AdaptivePSS(100)]),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_budget_may_grow_but_not_shrink(tmp_path, method):
    path, problem = tmp_path / "state", Problem(bowl, [-5, -5], [5, 5])
    save_state(path, method.init(KEY, problem), method)
    longer = checkpoint.resuming(checkpoint.opened(path), method.with_budget(10_000))
    assert (longer.population, longer.evaluations) == (method.population, 10_000)
    assert load_state(path, problem, longer).generation == 0
    with pytest.raises(ValueError, match="its method is"):
        load_state(path, problem, method.with_budget(method.evaluations // 2))


def test_a_short_run_of_adaptive_pss_goes_on_with_a_long_budget(tmp_path):
    short, long = (solve(tmp_path / "run", method=None, max_evals=n) for n in (20, 1000))
    np.testing.assert_array_equal(long.history[: len(short.history)], short.history)
    assert long.nfev == 1000
    assert long.fun < 1e-12 < short.fun


def test_a_run_whose_noise_was_not_declared_goes_on_with_it_declared(tmp_path):
    rng = np.random.default_rng(0)

    def noisy_bowl(x):
        return bowl(x) + rng.normal()

    first = solve(tmp_path / "run", noisy_bowl, method=AdaptivePSS(200, 10))
    fair = solve(tmp_path / "run", noisy_bowl, method=AdaptivePSS(400, 10), noisy=True)
    np.testing.assert_array_equal(fair.history[:20], first.history)
    assert abs(fair.fun - bowl(fair.x)) < 4 * fair.standard_error


HYPERBOLA = NonlinearConstraint(lambda x: x[0] * x[1], 1, 1)


@pytest.mark.parametrize(
    ("version", "method", "constraints"),
    [
        (1, Sequential([PSS(10, 9), AdaptivePSS(1100)]), ()),
        (1, Islands([PSS(10, 59), AdaptivePSS(600, 10)], interval=5), HYPERBOLA),
        *((version, AdaptivePSS(1200), HYPERBOLA) for version in (2, 5)),
    ],
    ids=["Sequential", "Islands", *(f"AdaptivePSS-{version}" for version in (2, 5))],
)
def test_each_format_keeps_its_past_and_goes_on(tmp_path, version, method, constraints):
    path = shutil.copy(sample(version, f"plain_{type(method).__name__}"), tmp_path)
    with np.load(path) as stored:
        history = stored["history"]
    result = solve(path, method=method, constraints=constraints)
    np.testing.assert_array_equal(result.history[: len(history)], history)
    assert (result.nfev, result.success) == (method.evaluations, True)
    least = minimize_scalar(lambda a: bowl([a, 1 / a]), bounds=(1, 2)).fun if constraints else 0
    assert result.fun == pytest.approx(least, abs=2e-4)
    crashes = ["crash: its process exited with 3"] * (version == 5)
    assert [failure.cause for failure in result.failures] == crashes


def test_a_checkpoint_behind_a_link_is_updated_where_it_lives(tmp_path):
    kept, link = tmp_path / "kept", tmp_path / "link"
    minimize(lambda x: x[0] ** 2, [(-1, 1)], method=PSS(4, 2), checkpoint=kept)
    kept.chmod(0o600)
    link.symlink_to(kept)
    minimize(lambda x: x[0] ** 2, [(-1, 1)], method=PSS(4, 5), checkpoint=link)
    assert link.is_symlink() and kept.stat().st_mode & 0o777 == 0o600
    assert len(np.load(kept)["history"]) == 6


@pytest.mark.parametrize("jit", [False, True])
def test_large_values_elsewhere_hide_no_change_at_the_best_point(tmp_path, jit):
    def steep(offset):
        return lambda x: 1e15 * jnp.sum(x**2) + offset

    with jax.enable_x64(False):
        solve(tmp_path / "run", steep(0), x0=[0, 0], jit=jit)
        assert_refused(tmp_path / "run", "best point", objective=steep(0.01), x0=[0, 0], jit=jit)


class Holder:
    def __init__(self, size):
        self.size, self.lock = size, threading.Lock()


@pytest.mark.parametrize(
    "form", [float, str, Holder, lambda a: np.full(3, a), lambda a: {"y": pd.DataFrame([a])}]
)
def test_other_args_are_refused_though_noise_hides_them(tmp_path, form):
    def noise(x, data, rng, calls):
        calls.append(x)
        return rng.normal()

    path, rng, calls = tmp_path / "run", np.random.default_rng(0), []
    first, again = (solve(path, noise, args=(form(1), rng, calls), noisy=True) for _ in range(2))
    assert_same_result(again, first)
    assert_refused(path, r"args\[0\]", objective=noise, args=(form(2), rng, []), noisy=True)


def test_a_very_lucky_draw_resumes_and_a_change_at_it_alone_does_not(tmp_path):
    rng, luck = np.random.default_rng(0), iter([0] * 50 + [-20])

    def noisy(at_best):
        return lambda x: bowl(x) + rng.normal() + next(luck, 0) + at_best * np.all(x == best)

    best = None
    best = solve(tmp_path / "run", noisy(0)).x
    assert solve(tmp_path / "run", noisy(0)).fun < -15
    assert_refused(tmp_path / "run", "best point", objective=noisy(100))


def test_a_noisy_answer_must_agree_with_fresh_draws(tmp_path):
    rng = np.random.default_rng(0)

    def noisy(offset):
        return lambda x: bowl(x) + offset + rng.normal()

    options = {"method": AdaptivePSS(400, 10), "noisy": True}
    first = solve(tmp_path / "run", noisy(0), **options)
    for _ in range(20):
        assert_same_result(solve(tmp_path / "run", noisy(0), **options), first)
    assert_refused(tmp_path / "run", "best point", objective=noisy(6), **options)


def test_choices_in_another_order_are_refused(tmp_path):
    options = {"objective": lambda p: 0.0, "bounds": {}}
    solve(tmp_path / "run", categories={"c": [np.sin, "b", 3]}, **options)
    assert_refused(tmp_path / "run", "choices", categories={"c": [np.sin, 3, "b"]}, **options)


def test_a_checkpoint_stays_where_it_was_named_and_clears_what_a_kill_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    (tmp_path / f".run.{'0a' * 16}").write_bytes(b"PK")
    solve("run", lambda x: os.chdir(tmp_path / "scratch") or bowl(x))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["run", "scratch"]


def test_a_record_that_began_late_says_so(finished):
    result = solve(finished, max_evals=300, record_evaluations=True)
    assert len(result.evaluations.fun) == 100
    assert "lacks the first 200 evaluations" in result.message


def test_writing_keeps_in_proportion_to_a_records_length(tmp_path, monkeypatch):
    written, clock, savez = [], itertools.count(), np.savez

    def counted(file, **arrays):
        savez(file, **arrays)
        written.append(file.tell())

    monkeypatch.setattr(np, "savez", counted)
    monkeypatch.setattr("time.monotonic", lambda: next(clock) / 1e4)  # quick evaluations
    options = {"bounds": [(0, 1)] * 500, "record_evaluations": True, "checkpoint_interval": 0.1}
    solve(tmp_path / "run", method=PSS(100, 99), **options)
    assert sum(written) < 4 * written[-1]


def test_a_file_that_another_run_has_written_meanwhile_is_left_alone(tmp_path):
    with pytest.raises(FileExistsError, match="another run") as raised:
        solve(tmp_path / "run", lambda x: (tmp_path / "run").write_text("theirs"))
    assert ((tmp_path / "run").read_text(), raised.value.result.nfev) == ("theirs", 1)
