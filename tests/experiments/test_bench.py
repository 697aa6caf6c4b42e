"""The benchmarks' problems and scoring. `test_cli.py` runs each part in its quick mode."""

import collections
import contextlib

import jax
import numpy as np
import pytest

from helpers import output_of, python
from pss_experiments.bench import bench, cutest, device
from pss_experiments.bench.accelerators.reading import Program
from pss_experiments.bench.ask_and_tell import least_values
from pss_experiments.bench.black_box_peers import PEERS, peers_of
from pss_experiments.bench.black_boxes import (
    FAMILIES,
    BlackBox,
    Counter,
    Finished,
    five_digits,
    least_error,
)
from pss_experiments.bench.device import answers
from pss_experiments.bench.everyday import PROBLEMS, peer_values, ranks
from pss_experiments.bench.quality import peer_scores
from pss_jax import PSS

BOWL = BlackBox(lambda x: 7 + x @ x, -np.ones(2), np.ones(2), 7, np.zeros(2, bool))
NAMED = {problem.name: problem for problem in PROBLEMS}


def test_a_third_of_each_group_is_held_out():
    counts = collections.Counter((p.convex, p.held_out) for p in NAMED.values())
    assert counts == {(True, False): 8, (True, True): 4, (False, False): 12, (False, True): 6}


@pytest.mark.parametrize("name", NAMED)
def test_a_known_optimum_is_the_value_of_a_feasible_point(name):
    box = NAMED[name].load()
    counter = Counter(box, 3)
    for corner in box.lower, box.upper:  # where a model is likeliest to raise or warn
        counter(corner)
    if box.solution is None:
        assert np.isnan(box.optimum)
    else:
        counter(box.solution)
        assert counter.least == box.optimum


@pytest.mark.parametrize("name", [problem.name for problem in PROBLEMS if problem.convex])
def test_slsqp_from_random_starts_cannot_beat_a_convex_optimum(name):
    box, budget = NAMED[name].load(), NAMED[name].budget
    assert budget == 500 * len(box.lower)
    counter = Counter(box._replace(optimum=np.nan), budget // 3)  # so that it cannot stop early
    with contextlib.suppress(Finished):
        PEERS["SLSQP"](counter, 0)
    # The equalities' tolerance allows a little less, and SLSQP may stall above it at a kink.
    assert 0.995 * box.optimum < counter.least < np.inf


def test_the_counter_shows_a_rounded_value_and_keeps_the_exact_one():
    counter = Counter(BOWL._replace(rounding=five_digits), 1)
    assert counter(np.array([0.001, 0])) == 7
    assert counter.error == pytest.approx(1e-6)
    with pytest.raises(Finished):
        counter(np.zeros(2))


def test_the_counter_passes_over_infeasible_points_and_nan():
    box = BOWL._replace(
        objective=lambda x: np.nan if x[1] else x[0], optimum=np.nan, inequalities=lambda x: -x
    )
    counter = Counter(box, 3)
    for x in [0.5, 0], [-0.5, 0], [0, 1]:
        counter(np.array(x))
    assert counter.least == 0.5


def test_under_noise_only_the_point_handed_back_counts():
    counter = Counter(BOWL._replace(noisy=True), 9000)
    at_optimum = [counter(np.zeros(2)) for _ in range(4000)]
    at_corner = [counter(np.ones(2)) for _ in range(4000)]
    assert (np.mean(at_optimum), np.std(at_optimum)) == pytest.approx((0, 1), abs=0.06)
    assert np.mean(at_corner) == pytest.approx(2 * np.exp(0.5), rel=0.1)
    assert counter.error == np.inf
    counter.hand_back(np.array([0.5, 0]))
    assert counter.error == 0.25


def test_our_noisy_score_is_that_of_the_luckiest_point_if_a_method_keeps_it():
    seen = []
    box = BOWL._replace(objective=lambda x: seen.append(7 + x @ x) or seen[-1], noisy=True)
    (value,) = least_values(PSS(population=50, iterations=3), [box], [0])
    assert len(seen) == 200 + 1
    assert value in seen[:-1]
    assert value > min(seen)


def test_rounded_rows_show_six_digits_of_the_error_and_of_each_constraint():
    bbob, cec = (family for family in FAMILIES if family.values == "rounded")
    box, x = bbob.load(1, 6), np.full(10, 1 / 3)
    assert Counter(box, 1)(x) == float(f"{box.objective(x) - box.optimum:.5e}")
    rounded, exact = cec.load(7, 6), cec._replace(values="exact").load(7, 6)
    assert rounded.inequalities(x).tolist() == [float(f"{g:.5e}") for g in exact.inequalities(x)]


def test_rows_of_one_size_keep_their_peers_runs_apart(tmp_path):
    plain = FAMILIES[2]._replace(budget=20, functions=(1,), instances=(6,))
    for family in plain, plain._replace(values="rounded"):
        peer_scores("L-BFGS-B", family, tmp_path)
    assert sorted(path.stem for path in tmp_path.iterdir()) == [
        "L-BFGS-B-bbob-f1-n5-b20-i6",
        "L-BFGS-B-bbob-f1-n5-b20-i6-rounded",
    ]
    assert {peer for family in FAMILIES for peer in peers_of(family)} == set(PEERS)


@pytest.mark.parametrize(
    ("peer", "changes", "budget", "error"),
    [
        ("COBYLA", {"inequalities": lambda x: 0.5 - x, "optimum": 7.5}, 200, 1e-6),
        ("CMA-ES mean", {"noisy": True}, 1600, 0.2),
    ],
)
def test_a_peer_solves_a_bowl(peer, changes, budget, error):
    assert abs(least_error(PEERS[peer], BOWL._replace(**changes), budget, 1)) < error


@pytest.mark.parametrize("peer", ["ARRDE", "BiteOpt"])
def test_an_everyday_peer_meets_the_constraints_by_a_new_path_each_run(peer):
    problem = NAMED["pipe_network"]._replace(budget=300)
    errors = np.array(peer_values(peer, problem, None)) / problem.load().optimum - 1
    assert np.all((errors >= 0) & (errors < 1))
    assert len(set(errors)) > 1


def test_close_values_share_a_rank():
    values = np.array([[-2, -2 - 1e-7, 1], [np.inf, 5, np.inf], [1e-9, 3e-9, 2e-9]])
    assert ranks(values).tolist() == [[1.5, 1.5, 3], [2.5, 1, 2.5], [1, 3, 2]]


def test_a_local_solver_and_ours_are_judged_by_their_best_feasible_value():
    def parts(x):
        return np.array([x @ x]), x[:1] - 1, x[1:] - 2

    case = cutest.Case("bowl", "constraints", parts, np.zeros(2), np.full(2, -9), np.full(2, 9))
    assert cutest.local(case) == (pytest.approx(5, abs=1e-4), True)
    assert [cutest.verdict(value, 5, case) for value in (4.9, 5, 5.1)] == ["won", "level", "lost"]


def test_a_generations_cost_is_read_from_a_compiled_program():
    text = """
%inner (p: f32[8]) -> f32[8] {
  ROOT %a = f32[8]{0} fusion(%p), calls=%f, backend_config={"estimated_cycles":"5"}
}
%generation (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  %b = (f32[2,3]{1,0}, pred[4]{0}) fusion(%p), calls=%f
  %c = f32[] copy(%p)
  ROOT %w = f32[8]{0} while(%p), body=%inner, backend_config={"known_trip_count":{"n":"3"}}
}
%checked (p: f32[8]) -> f32[8] {
  ROOT %w = f32[8]{0} while(%p), body=%generation, backend_config={"known_trip_count":{"n":"16"}}
}
ENTRY %main (p: f32[8]) -> f32[8] {
  ROOT %w = f32[8]{0} while(%p), body=%checked
}"""
    thunks = """
001: kWhile
condition:
    002: kCustomKernel
  body:
    003: kCopy
    004: kWhile
condition:
        005: kCustomKernel
      body:
        000: kCommandBuffer
            006: kCustomKernel
            007: kCopy
        008: kAsyncStart
            009: kDynamicSliceFusion
                010: kCopy
        011: kWhile
condition:
            012: kCustomKernel
          body:
            013: kCustomKernel
        014: kAsyncDone
015: kCopy"""
    program = Program(text)
    assert program.generation() == (3, 5, 1 / 16, 32 + 24 + 4 + 4, 5)
    assert program.host_launches(thunks) == 1 + 1 + 3
    assert program.host_launches("000: kCommandBuffer" + thunks.replace("\n", "\n    ")) == 0


@pytest.mark.slow
def test_the_device_is_checked_and_timed_with_only_jax_numpy_scipy_and_tqdm():
    run = python("""
        import runpy, sys

        sys.modules.update(dict.fromkeys(["loky", "cloudpickle", "psutil", "evosax", "matplotlib"]))
        sys.argv[1:] = ["--quick"]
        runpy.run_module("pss_experiments.bench.device", run_name="__main__")
    """)
    rows = [line for line in output_of(run).splitlines() if line.startswith("|")]
    assert sum("% solved" in row for row in rows) == 3
    assert sum("the same history" in row for row in rows) == 4
    assert not any("FAILED" in row or "nan" in row for row in rows)


def test_a_wrong_answer_or_an_error_fails_its_row_and_no_other(monkeypatch, capsys):
    def only_on_the_cpu():
        return np.full(9, jax.config.jax_default_device == "cpu")

    parts = {
        "wrong": lambda: answers._same_share(only_on_the_cpu),
        "broken": lambda: 1 / 0,
        "sound": lambda: answers._same_share(lambda: np.ones(9, bool)),
    }
    monkeypatch.setattr(device, "checks", lambda quick: parts)
    monkeypatch.setattr(device.Timer, "parts", lambda self: {})
    with pytest.raises(RuntimeError, match=r"failed: wrong; broken$"):
        bench(["device"], True, None, None)
    table = capsys.readouterr().out
    assert "FAILED: 0% solved, and 100% on the CPU" in table
    assert "FAILED: ZeroDivisionError" in table
    assert "| 100% solved" in table
