import json
import os
import statistics
import subprocess
import sys

import jax
import numpy as np
import pytest

import pss_functions
import pss_jax
from pss_experiments.cli import BENCHMARKS
from pss_jax import PSS, sweep

OBJECTIVES = """
import jax, jax.numpy as jnp, numpy as np
from pss_jax import Problem

@jax.jit
def bowl(x):
    return jnp.sum((x - 1) ** 2)

def on_host(x):
    return float(np.linalg.norm(x - 1) ** 2)

def broken(x):
    return {}["mesh"]

def vector(x):
    return x

hill = Problem(lambda x: -bowl(x), [-5, -5], [5, 5], maximize=True)
"""


@pytest.fixture(autouse=True)
def objectives(tmp_path):
    (tmp_path / "my.py").write_text(OBJECTIVES)


def test_the_main_job_in_a_process_of_its_own_fills_the_cache(tmp_path):
    line = [
        sys.executable,
        "-m",
        "pss_experiments",
        "run",
        "schwefel",
        "--dim",
        "30",
        "--runs",
        "30",
    ]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(line, capture_output=True, text=True, env=environment, check=True)
    figures = dict(line.split(maxsplit=1) for line in done.stdout.splitlines()[2:7])
    point = done.stdout.splitlines()[7:]
    assert max(map(len, point)) <= 90 and "".join(point).count(",") == 29
    assert list(figures) == ["best", "median", "mean", "worst", "time"]
    assert 2.70 < float(figures["median"]) < 9.23  # the authors' quartiles
    assert any((tmp_path / "pss-jax").iterdir())


@pytest.mark.slow
def test_a_damaged_entry_of_the_cache_is_mended(tmp_path):
    def errors():
        line = [sys.executable, "-m", "pss_experiments", "run", "sphere", "--runs", "1"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return subprocess.run(line, capture_output=True, env=environment, check=True).stderr

    errors()
    for entry in tmp_path.glob("jit_*"):
        entry.write_bytes(entry.read_bytes()[:99])
    assert errors() and not errors()


def test_json_holds_the_sweep_that_the_flags_describe(command):
    flags = "--dim 3 --runs 5 --iterations 20 --population 8 --alpha 0.8 --seed 4 --json"
    found = json.loads(command(f"run rastrigin {flags}")[1])
    problem = pss_functions.get("rastrigin", 3)
    values = sweep(jax.random.key(4), problem, PSS(8, 20, 0.8), runs=5).fun.tolist()
    np.testing.assert_allclose(found["values"], values)
    assert found["std"] == pytest.approx(statistics.stdev(values))
    assert found["best"] == pytest.approx(float(problem(np.array(found["x"]))))


def test_a_users_objective_gives_the_same_runs_compiled_or_not(command):
    def run(what):
        return json.loads(command(f"run my.py:{what} --runs 2 --iterations 20 --json")[1])

    compiled, on_host = (
        run("bowl --dim 2 --bounds -5 5"),
        run("on_host --bounds -5 5 --bounds -5e0 5"),
    )
    assert (compiled["compiled"], on_host["compiled"]) == (True, False)
    np.testing.assert_allclose(compiled["values"], on_host["values"], rtol=1e-9)
    assert run("hill")["best"] == pytest.approx(-compiled["best"])


def test_run_takes_the_method_that_suits_the_problem(command, tmp_path):
    (tmp_path / "tied.py").write_text(
        "from pss_jax import Problem\n"
        "p = Problem(lambda x: x @ x, [-5] * 3, [5] * 3, equalities=lambda x: x.sum() - 3)"
    )
    found = json.loads(command("run tied.py:p --runs 1 --evaluations 1000 --jit --json")[1])
    assert found["worst"] == pytest.approx(3, abs=1e-3)


def test_run_prints_the_point_that_has_the_best_value(command):
    lines = command("run rastrigin --dim 3 --runs 5 --iterations 20 --population 8")[1].splitlines()
    x = np.array(json.loads(lines[-1].removeprefix("best at  x = ")))
    assert lines[2] == f"best     {pss_functions.get('rastrigin', 3)(x):.6g}"


def test_the_user_can_choose_real_calls(command):
    line = "run my.py:bowl --dim 2 --bounds -5 5 --runs 1 --iterations 20 --json --no-jit"
    assert json.loads(command(line)[1])["compiled"] is False


@pytest.mark.parametrize("count", ["1e3", "1_000", "1,000", "1000.0"])
def test_a_count_is_read_as_people_write_it(command, count):
    line = f"run sphere --dim 2e0 --runs 1e0 --population 1e1 --evaluations {count} --json"
    found = json.loads(command(line)[1])
    assert (found["dim"], found["runs"], found["evaluations"]) == (2, 1, 1000)


def test_one_pair_of_bounds_is_one_variable(command):
    output = command("run my.py:bowl --bounds 0 3 --runs 1 --iterations 20")[1]
    assert "1 variable:" in output
    assert json.loads(output.rpartition("x = ")[2]) == pytest.approx([1], abs=0.01)


def test_the_bare_command_helps_and_knows_its_version(command):
    assert command("") == command("--help")
    assert command("--version") == (0, f"pss-jax {pss_jax.__version__}\n", "")


def test_a_population_is_adaptive_pss_batch(command):
    line = "run sphere --dim 2 --runs 1 --method AdaptivePSS --population 8 --evaluations 80 --json"
    assert json.loads(command(line)[1])["method"] == "AdaptivePSS(max_evals=80, batch=8)"


def test_list_shows_the_whole_catalogue(command):
    code, output, _ = command("list")
    assert code == 0
    assert {*pss_functions.names(), "AdaptivePSS,"} <= set(output.split())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run schwefl", "did you mean 'schwefel'"),
        ("run sphere --method adaptive", "did you mean 'AdaptivePSS'"),
        ("run sphere --itrations 5", "did you mean '--iterations'"),
        ("rnu sphere", "did you mean 'run'"),
        ("run sphere --runs 0", "runs must be at least 1"),
        ("run sphere --runs 1.5", "--runs: needs a whole number, got '1.5'"),
        ("run sphere --evaluations 1,5", "needs a whole number"),
        ("run sphere --evaluations inf", "needs a whole number"),
        ("run sphere --alpha 2", "alpha must lie in [0, 1]"),
        ("run sphere --runs 1000000000", "GB of memory"),
        ("run sphere --dim 10000000", "limited to 1,000,000 variables"),
        ("run my.py:bowl --dim 10000000 --bounds 0 1", "limited to 1,000,000 variables"),
        ("run sphere --nojit", "did you mean '--no-jit'"),
        ("run easom --dim 3", "takes 2 variables"),
        ("run my.py:bowl", "needs bounds"),
        ("run my.py:bowel --dim 2 --bounds 0 1", "did you mean 'bowl'"),
        ("run my.py:bowl --dim 2 --bounds 1 0", "lower must not exceed upper"),
        ("run my.py:vector --dim 2 --bounds 0 1", "must return a scalar"),
        ("run my.py:broken --dim 2 --bounds 0 1", "my.py, line 13: KeyError: 'mesh'"),
        ("run lost.py:bowl --dim 2 --bounds 0 1", "there is no file"),
        ("study lost.toml --out results", "lost.toml"),
        ("reproduce table_6", "unknown experiment"),
        ("bench sped", "did you mean 'speed'"),
    ],
)
def test_a_mistake_gets_one_line(command, line, message):
    code, output, errors = command(line)
    assert code in (1, 2)
    assert (output, errors.count("\n")) == ("", 1)
    assert message in errors


def test_reproduce_runs_the_experiment_named(command, tmp_path):
    code, output, _ = command("reproduce 3.1")
    assert code == 0
    assert "in the global basin" in output
    page = (tmp_path / "results/paper/section_3_1/report.html").read_text("utf-8")
    assert (page.count("<img"), page.count("in the global basin")) == (8, 1)


# `make accelerators` has the compilers. "cutest" needs a package whose
# import takes minutes. `test_bench.py` runs "device".
ELSEWHERE = "accelerators", "cutest", "device"


@pytest.mark.parametrize("part", [part for part in BENCHMARKS if part not in ELSEWHERE])
@pytest.mark.slow_but_for("typed", "host", "quality", "everyday")
def test_each_benchmark_runs(command, part):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # for evosax
        code, output, errors = command(f"bench {part} --quick")
    assert code == 0, errors
    assert "| ---" in output
    assert "Skipped" not in output.replace("Skipped: mealpy", "")  # which needs its own NumPy
