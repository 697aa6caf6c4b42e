"""`pss-jax minimize`, mostly with PSS, which compiles soonest."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from helpers import KEY

MODEL = """
import math, os
from pss_jax import Problem
from helper import CENTRE

def score(x):
    print("simulating")
    return -((x[0] - 3.3) ** 2) - (math.log10(x[1]) + 3) ** 2 - (x[2] - CENTRE) ** 2

def cost(p):
    with open("calls", "a") as log:
        log.write(".")
    if os.path.exists("crash") and os.path.getsize("calls") == 100:
        raise RuntimeError("no licence")
    return p["=a"] ** 2 + p["b"].sum()

box = {"=a": -2, "b": [0, 0]}, {"=a": 2, "b": [1, 1]}
named = Problem(cost, *box, constraints=lambda p: 1 - p["=a"])
impossible = Problem(cost, *box, constraints=lambda p: 3 - p["=a"])

def area(p):
    return p["width"] - p["height"]

def flat(p):
    return 0.0

def price(p):
    assert list(p) == ["wood", "legs", "bolt"]
    return {"oak": 3, "v1.0": 1, "=ash": 2}[p["wood"]] + abs(p["legs"] - 4) + p["bolt"] / 8

woods = {"wood": ["oak", "pine", abs]}
table = Problem(lambda p: abs(p["wood"] - 1) + p["legs"], {"legs": 3}, {"legs": 8},
                integer=["legs"], categories=woods)
plate = Problem(area, {"width": 0, "height": 0}, {"width": 9, "height": 9})
nested = Problem(flat, *({"z": {"w": b, "h": b}, "a": [b, b]} for b in (0, 9)))
"""
SCORE = "model/my.py:score --bounds 1 9 --bounds 1e-6 1 --bounds 0 1"
SCALES = "--integer 0 --log 1 --step 2 0.25 --maximize"
NAMED = "minimize model/my.py:named --method PSS --evaluations 300"
PLATE = "--variable width 0 9 --variable height 0 9"
BRIEFLY = "--method PSS --evaluations 60"


@pytest.fixture(autouse=True)
def model(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/my.py").write_text(MODEL)
    (tmp_path / "model/helper.py").write_text("CENTRE = 0.7")


def rows(name):
    with open(name, encoding="utf-8", newline="") as file:
        header, *body = csv.reader(file)
    return header, np.array(body, float)


def test_the_default_method_finds_and_prints_the_best_point(command):
    code, output, _ = command(f"minimize {SCORE} {SCALES} --evaluations 900")
    printed = dict(line.split(maxsplit=1) for line in output.splitlines()[-4:])
    assert (code, printed["spent"]) == (0, "900 evaluations")
    assert float(printed["value"]) == pytest.approx(-(0.3**2) - 0.05**2)
    np.testing.assert_allclose(json.loads(printed["at"][4:]), [3, 1e-3, 0.75], rtol=1e-2)


def first_point(command, flags):
    code, _, errors = command(f"minimize model/my.py:{flags} {BRIEFLY} --record tried.csv")
    assert code == 0, errors
    header, table = rows("tried.csv")
    return dict(zip(header[1:-1], table[0, 1:-1], strict=True))


@pytest.mark.parametrize("x0", ["2 7", "height=7 width=2"])
@pytest.mark.parametrize("problem", ["plate", f"area {PLATE}"])
def test_x0_goes_by_name_or_in_the_order_written(command, problem, x0):
    assert first_point(command, f"{problem} --x0 {x0}") == {"width": 2, "height": 7}


@pytest.mark.parametrize("a", ["a=3,4", "a=[3,4]", "a[1]=4 a[0]=3"])
def test_x0_names_the_parts_of_nested_variables(command, a):
    point = first_point(command, f"nested --x0 z.w=1 z.h=2 {a}")
    assert point == {"z.w": 1, "z.h": 2, "a[0]": 3, "a[1]": 4}


def test_flags_pick_variables_by_name_and_the_point_prints_in_their_order(command):
    flags = "--variable width 0.5 9 --variable height -1 1.1 --integer width --step height 0.5"
    output = command(f"minimize model/my.py:area {flags} --method PSS --evaluations 3e2")[1]
    assert "at       width = 1\n         height = 1\n" in output


def test_a_problems_categories_are_typed_and_shown_as_choices(command):
    line = f"minimize model/my.py:table {BRIEFLY}"
    assert "legs = 3\n         wood = pine" in command(f"{line} --x0 8 abs --record all.csv")[1]
    assert Path("all.csv").read_text().splitlines()[1] == "0,8.0,abs,9.0"
    repeated = command(f"run model/my.py:table {BRIEFLY} --runs 2 --json")[1]
    for output in command(f"{line} --x0 wood=oak legs=5 --json")[1], repeated:
        assert json.loads(output)["x"] == {"legs": 3, "wood": "pine"}


def test_a_function_gets_the_choices_that_the_flags_state(command):
    flags = "--categories wood oak v1.0 =ash --variable legs 3 5 --categories bolt 8 6 --integer"
    line = f"minimize model/my.py:price {flags} --x0 wood==ash legs=5 bolt=8.0 {BRIEFLY}"
    output = command(f"{line} --record all.csv")[1]
    assert "wood = v1.0\n         legs = 4\n         bolt = 6\n" in output
    assert Path("all.csv").read_text().splitlines()[1] == "0,8,5.0,'=ash,4.0"


def test_named_variables_still_compile_and_reach_workers(command):
    Path("jaxy.py").write_text("import jax\n@jax.jit\ndef f(p): return abs(p['width'] - 2)")
    line = f"minimize jaxy.py:f {PLATE} {BRIEFLY} --json"
    alone, shared = (json.loads(command(line + flags)[1]) for flags in ("", " --workers 2"))
    assert alone["compiled"] and alone["x"] == pytest.approx(shared["x"])


def test_infinite_bounds_start_from_x0(command):
    Path("far.py").write_text("def f(x): return (x[0] + 500) ** 2")
    line = "far.py:f --bounds -inf inf --evaluations 900 --json"
    assert json.loads(command(f"minimize {line} --x0 -1")[1])["x"] == pytest.approx([-500], 1e-4)
    assert "add --x0" in command(f"minimize {line}")[2]
    assert "use `pss-jax minimize` with --x0" in command(f"run {line}")[2]


def test_one_variable_needs_no_dim_and_a_forgotten_dim_is_named(command):
    Path("one.py").write_text("def f(x): return abs(x[0] - 0.3)\ndef g(x): return x[1]")
    found = json.loads(command(f"minimize one.py:f --bounds 0 1 {BRIEFLY} --json")[1])
    assert found["x"] == pytest.approx([0.3], abs=0.05)
    assert "for more, add --dim" in command(f"minimize one.py:g --bounds 0 1 {BRIEFLY}")[2]


def test_workers_can_import_the_users_modules_and_change_nothing(command):
    line = f"minimize {SCORE} {SCALES} --method PSS --evaluations 60 --json"
    alone, shared = (json.loads(command(line + flags)[1]) for flags in ("", " --workers 2"))
    assert (alone["x"], alone["fun"]) == (shared["x"], shared["fun"])


def test_what_workers_print_stays_out_of_the_json(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = f"-m pss_experiments minimize {SCORE} {BRIEFLY} --workers 2 --json".split()
    done = subprocess.run([sys.executable, *line], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["nfev"] == done.stderr.count("simulating") == 60


def test_the_record_holds_every_call_and_survives_a_crash(command):
    result = json.loads(command(f"{NAMED} --x0 1.5 0 1 --record whole.csv --json")[1])
    header, table = rows("whole.csv")
    number, a, b0, b1, value, constraint, violation = table.T
    assert header == ["evaluation", "'=a", "b[0]", "b[1]", "value", "constraint[0]", "violation"]
    assert number.tolist() == list(range(Path("calls").stat().st_size)) == list(range(300))
    np.testing.assert_allclose([value, constraint], [a**2 + b0 + b1, 1 - a])
    assert (table[0, 1:4].tolist(), value[violation == 0].min()) == ([1.5, 0, 1], result["fun"])
    assert "whole.csv exists" in command(f"{NAMED} --record whole.csv")[2]

    Path("calls").rename("crash")
    code, output, errors = command(line := f"{NAMED} --x0 1.5 0 1 --record parts.csv")
    assert f"value    {value[:99][violation[:99] == 0].min():.12g}\n" in output
    assert code == 1 and "my.py, line 14: RuntimeError: no licence" in errors
    assert "goes on from parts.csv.npz" in errors
    assert command(line)[0] == 0
    assert Path("parts.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert Path("calls").stat().st_size < 310 and not list(Path().glob("*.npz"))


def test_a_record_replaces_only_an_earlier_part_of_itself(command):
    line = f"{NAMED} --checkpoint run.npz --record all.csv"
    assert command(line)[0] == command(f"{line} --evaluations 600")[0] == 0
    before = Path("all.csv").read_bytes()
    other = f"{NAMED} --seed 1 --checkpoint other.npz"
    assert command(other)[0] == 0
    code, _, errors = command(f"{other} --record all.csv")
    assert (code, Path("all.csv").read_bytes()) == (1, before) and "not this run's" in errors
    assert len(before.splitlines()) == 601

    assert "lacks the first 300" in command(f"{other} --evaluations 330 --record late.csv")[1]
    assert rows("late.csv")[1][:, 0].tolist() == list(range(300, 330))


def test_files_stay_where_they_were_named_and_any_name_or_choice_can_be_read_back(command):
    Path("model/away.py").write_text("import os\nos.chdir('model')\nf = lambda p: 1 / p['value']")
    flags = "--categories value 1 inf --variable value_ 0 1 --variable evaluation 0 1"
    home = Path.cwd()
    output = command(f"minimize model/away.py:f {flags} {BRIEFLY} --record all.csv --json")[1]
    assert json.loads(output, parse_constant=pytest.fail)["x"]["value"] == "inf"
    assert rows(home / "all.csv")[0] == ["evaluation", "evaluation_", "value__", "value_", "value"]


def test_the_catalogue_is_compiled_unless_it_goes_to_workers(command):
    line = f"minimize concrete_beam {BRIEFLY} --json"
    alone, shared = (json.loads(command(line + flags)[1]) for flags in ("", " --workers 2"))
    assert (alone["compiled"], shared["compiled"]) == (True, False)
    assert alone["fun"] == pytest.approx(shared["fun"])


def test_a_time_limit_and_a_checkpoint_split_a_search(command):
    def run(flags):
        return json.loads(command(f"{NAMED} --json {flags}")[1])

    assert run("--checkpoint run.npz --max-time 0 --x0 1 1 1")["status"] == "OUT_OF_TIME"
    assert run("--checkpoint run.npz --x0 1 1 1")["x"] == run("--x0 1 1 1")["x"]


def test_the_users_jax_code_keeps_its_precision_and_the_grid_is_exact(command):
    Path("jaxy.py").write_text(
        "import jax\ndef f(x): return abs(x[0] - 0.3) + jax.random.uniform(jax.random.key(0))"
    )
    line = "minimize jaxy.py:f --dim 1 --bounds 0 1 --step 0 0.1 --method PSS --evaluations 90"
    with jax.enable_x64(False):
        found, draw = json.loads(command(f"{line} --json")[1]), jax.random.uniform(KEY)
    assert found["fun"] == pytest.approx(float(draw))
    assert found["x"] == pytest.approx([0.3], rel=1e-15, abs=0)


def test_an_infeasible_result_is_shown_and_fails(command):
    code, output, errors = command(NAMED.replace("named", "impossible"))
    assert code == 1 and "breaks   the constraints by 1" in output and "No feasible" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{SCORE} --integer 3", "--integer counts variables from 0 to 2, got 3"),
        (f"{SCORE} --step 0.5 1", "--step counts variables"),
        (f"{SCORE} --x0 1 2", "--x0 needs 3 values"),
        (f"{SCORE} --log rate", "for names, use --variable"),
        (f"{SCORE} {PLATE}", "take the place of --bounds"),
        (f"model/my.py:area {PLATE} --log widht", "did you mean 'width'"),
        (f"model/my.py:area {PLATE} --variable width 0 1", "width is stated twice"),
        (f"model/my.py:plate {PLATE}", "has its own variables"),
        ("model/my.py:plate --x0 width=2", "lacks height=..."),
        ("model/my.py:plate --x0 width=2 7", "for every variable or for none"),
        ("model/my.py:plate --x0 width=2 width=3", "gives width twice"),
        ("model/my.py:plate --x0 width=2 hieght=7", "did you mean 'height'"),
        ("model/my.py:plate --x0 width=2 height=tall", "height needs a number, got 'tall'"),
        ("model/my.py:nested --x0 1 2 3 4", "as in --x0 a=... z.h=... z.w=..."),
        ("model/my.py:nested --x0 a=1,2,3", "a needs 1 or 2 numbers, got 3"),
        ("model/my.py:table --x0 3 pina", "did you mean 'pine'"),
        ("model/my.py:area --categories wood", "has no choices"),
        ("model/my.py:area --categories wood oak --log wood", "wood has categories"),
        ("polygon_packing --x0 1", "name each value"),
        (f"{SCORE} --record lost/all.csv", "in an existing folder"),
        (f"{SCORE} --record a --checkpoint a", "a file of its own"),
        ("model/my.py:named --log", "has its own integers, scales"),
        ("model/my.py:score", "needs bounds"),
    ],
)
def test_a_mistake_gets_one_line_before_any_evaluation(command, flags, message):
    code, output, errors = command(f"minimize {flags}")
    assert (code, output, errors.count("\n")) == (1, "", 1)
    assert message in errors
