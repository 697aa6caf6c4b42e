"""Simulators that hang or kill their process, on our own workers, the user's, and Dask."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from helpers import python
from pss_jax import PSS, Status, minimize

BOX, SMALL = [(0, 1)] * 2, PSS(6, 4)
GOOD, BAD = [0.5, 0.5], [0.96875, 0.5]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(params=["processes", "dask"])
def workers(request):
    return 4 if request.param == "processes" else request.getfixturevalue("client")


def simulator(folder, trouble):
    """Make an objective that logs its calls, and at `BAD` does `trouble`."""

    def objective(x):
        if x[0] == 0.96875:
            trouble(folder)
        with open(folder / "finished", "a") as log:
            log.write(f"{x.tolist()}\n")
        return (x[0] - 0.3) ** 2 + x[1]

    return objective


def hanging():
    def hang(folder):
        child = subprocess.Popen(["sleep", "600"])
        (folder / "new").write_text(f"{os.getpid()} {child.pid}")
        (folder / "new").rename(folder / "pids")
        child.wait()

    return hang


def finished(folder):
    path = folder / "finished"
    return path.read_text().splitlines() if path.exists() else []


def wait_until(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("it never happened")


def assert_ended(folder):
    def is_gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_gone, (folder / "pids").read_text().split())))


@pytest.mark.parametrize("budget", [50, pytest.param(1000, marks=pytest.mark.slow)])
def test_among_hangs_and_crashes_no_finished_evaluation_is_lost(tmp_path, workers, budget):
    def fate(x):
        return hash(tuple(x.tolist())) % 20

    def trouble(x):
        if fate(x) == 0:
            time.sleep(600)
        if fate(x) == 1:
            os._exit(3)
        return logged(x)

    logged = simulator(tmp_path, None)
    options = {"method": PSS(50), "max_evals": budget, "timeout": 1, "record_evaluations": True}
    result = minimize(trouble, BOX, workers=workers, **options)
    x, fun = result.evaluations[:2]
    causes = ["timeout: no result within 1 s", "crash: its process exited with 3"]
    expected = [(row.tolist(), causes[fate(row)]) for row in x if fate(row) < 2]
    assert [(failure.x.tolist(), failure.cause) for failure in result.failures] == expected
    assert (result.nfev, result.nfail, result.success) == (budget, len(expected), True)
    assert {failure.cause for failure in result.failures} == set(causes)
    assert sorted(finished(tmp_path)) == sorted(str(row.tolist()) for row in x[np.isfinite(fun)])
    assert result.fun == np.nanmin(fun)
    assert budget < 1000 or result.fun < 1e-3


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (lambda _: os.kill(os.getpid(), signal.SIGKILL), "crash: its process was ended by SIGKILL"),
        (lambda _: sys.exit(2), "crash: it called sys.exit(2)"),
    ],
    ids=["signal", "exit"],
)
def test_a_crash_costs_only_its_own_point(tmp_path, trouble, cause):
    x0 = np.random.default_rng(0).random((18, 2))
    x0[13] = BAD
    rule = {"type": "ineq", "fun": lambda x: x[1]}
    result = minimize(
        simulator(tmp_path, trouble), BOX, x0=x0, method=SMALL, workers=2, constraints=rule
    )
    assert [(failure.x.tolist(), failure.cause) for failure in result.failures] == [(BAD, cause)]
    assert len(finished(tmp_path)) == 29
    assert result.message.endswith("Of the evaluations, 1 crashed.")


def test_a_timeout_ends_the_simulators_children_and_is_not_met_again(tmp_path):
    options = {"x0": [GOOD, BAD], "method": SMALL, "checkpoint": tmp_path / "run", "timeout": 1}
    minimize(simulator(tmp_path, hanging()), BOX, callback=lambda x: True, **options)
    assert_ended(tmp_path)
    result = minimize(simulator(tmp_path, None), BOX, **options)
    assert (result.nfev, [failure.x.tolist() for failure in result.failures]) == (30, [BAD])


def test_a_crash_ends_the_simulators_children(tmp_path):
    def abandon(folder):
        os.system(f"sleep 600 & echo $! > {folder / 'pids'}")
        os._exit(1)

    result = minimize(simulator(tmp_path, abandon), BOX, x0=[BAD], method=SMALL, workers=2)
    assert result.failures[0].cause == "crash: its process exited with 1"
    assert_ended(tmp_path)


def test_a_first_generation_that_fails_whole_stops_the_run(tmp_path):
    options = {"method": PSS(2, 9), "workers": 2, "checkpoint": tmp_path / "run"}
    with pytest.raises(RuntimeError, match=r"all 2 evaluations.*x = array.*exited with 7"):
        minimize(lambda x: os._exit(7), BOX, **options)
    assert not list(tmp_path.iterdir())


def test_max_time_ends_a_stuck_run_and_keeps_what_finished(tmp_path, workers, monkeypatch):
    def count_kept():
        with np.load(tmp_path / "run") as stored:
            return len(stored["unfinished.number"])

    def clock():
        """Jump past the limit once the rest of the generation is in the checkpoint."""
        is_stuck = (tmp_path / "pids").exists() and (tmp_path / "run").exists()
        return time.monotonic() + 1e6 * (is_stuck and count_kept() == 5)

    fake = type("time", (), {"monotonic": clock})
    monkeypatch.setattr("pss_jax._host.evaluator.time", fake)
    options = {"x0": [BAD, GOOD], "method": SMALL, "checkpoint": tmp_path / "run"}
    count = 2 if workers == 4 else workers
    result = minimize(simulator(tmp_path, hanging()), BOX, workers=count, max_time=200, **options)
    assert (result.status, result.nfev, result.nfail) == (Status.OUT_OF_TIME, 5, 0)
    assert_ended(tmp_path)
    assert minimize(simulator(tmp_path, lambda _: None), BOX, **options).nfev == 30
    assert len(finished(tmp_path)) == 30 + 3  # three check the checkpoint


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_signal_leaves_the_checkpoint_and_no_process(tmp_path, name):
    victim = python(
        """
        import os, pathlib, signal, subprocess, sys
        from pss_jax import PSS, minimize

        signal.signal(signal.SIGINT, signal.default_int_handler)
        folder = pathlib.Path(sys.argv[1])

        def objective(x):
            if x[0] == 0:
                child = subprocess.Popen(["sleep", "600"])
                (folder / "new").write_text(f"{os.getpid()} {child.pid}")
                (folder / "new").rename(folder / "pids")
                sum(range(10**15))  # which keeps the GIL
            return x[0]

        options = dict(method=PSS(6, 4), checkpoint=folder / "run", checkpoint_interval=0)
        minimize(objective, [(0, 1)], x0=[0], workers=2, **options)
        """,
        tmp_path,
    )

    def kept():
        with np.load(tmp_path / "run") as stored:
            return sorted(stored["unfinished.number"].tolist())

    try:
        wait_until(lambda: (tmp_path / "pids").exists() and (tmp_path / "run").exists())
        wait_until(lambda: len(kept()) == 5)
        victim.send_signal(getattr(signal, name))
        victim.communicate(timeout=120)
    finally:
        victim.kill()
    assert (victim.returncode, kept()) == (-getattr(signal, name), [1, 2, 3, 4, 5])
    assert_ended(tmp_path)


def test_a_users_pool_that_breaks_names_the_point_and_the_run_resumes(tmp_path):
    import loky

    options = {"x0": [GOOD, BAD], "method": SMALL, "checkpoint": tmp_path / "run"}
    fatal = simulator(tmp_path, lambda _: os._exit(3))
    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(BrokenExecutor, match=r"0\.96875"):
        minimize(fatal, BOX, workers=pool, **options)
    result = minimize(simulator(tmp_path, None), BOX, **options)
    assert (result.nfail, len(finished(tmp_path))) == (1, 29 + 1)  # one checks the checkpoint


def test_threads_cannot_be_ended_and_say_so():
    release = threading.Event()
    options = {"x0": [BAD], "method": SMALL}

    def stuck(x):
        return x[1] + (x[0] == BAD[0] and release.wait())

    with ThreadPoolExecutor(2) as pool:
        try:
            with pytest.raises(ValueError, match="cannot keep a timeout"):
                minimize(stuck, BOX, workers=pool, timeout=1, **options)
            with pytest.warns(RuntimeWarning, match="will outlast max_time"):
                result = minimize(stuck, BOX, workers=pool.map, max_time=0, **options)
        finally:
            release.set()
    assert (result.status, result.nfev) == (Status.OUT_OF_TIME, 5)


def test_a_dask_cluster_changes_nothing(client):
    def solve(workers):
        local = workers is None

        def objective(x, home):
            assert (os.getpid() == home) == local
            return x @ x

        return minimize(objective, BOX, os.getpid(), method=SMALL, workers=workers).history.tolist()

    assert solve(None) == solve(client) == solve(client.get_executor()) == solve(client.map)


def test_dask_gets_a_changed_setting_or_is_refused(client, tmp_path, monkeypatch):
    (tmp_path / "on_dask.py").write_text("TARGET = 0.0\ndef loss(x): return abs(x[0] - TARGET)")
    client.upload_file(str(tmp_path / "on_dask.py"))
    monkeypatch.syspath_prepend(tmp_path)
    import on_dask

    on_dask.TARGET = 3.0
    with pytest.raises(ValueError, match="on_dask:TARGET"):
        minimize(on_dask.loss, BOX, method=PSS(2, 0), workers=client)
    result = minimize(on_dask.loss, BOX, method=PSS(2, 1), workers=client, timeout=60)
    assert result.fun == on_dask.loss(result.x)


def test_a_dead_dask_worker_costs_only_the_point_that_killed_it(tmp_path, client):
    fatal = simulator(tmp_path, lambda _: os._exit(3))
    result = minimize(fatal, BOX, x0=[GOOD, BAD], method=PSS(3, 1), workers=client)
    assert (result.nfev, [failure.x.tolist() for failure in result.failures]) == (6, [BAD])
