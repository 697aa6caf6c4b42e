import csv
import html.parser
import json
import shutil
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import jax
import numpy as np
import pytest

import pss_functions
from pss_experiments import paper
from pss_experiments._methods import named
from pss_experiments._solving import Loaded
from pss_experiments.study import _runner, report, run_study
from pss_experiments.study.spec import read_study
from pss_jax import PSS, Problem, sweep

STUDY = """title = "Größen <b>"
runs = 8
evaluations = 400

[[problems]]
name = "sphere"
dim = 3
label = "=1+1 <script>$_$"

[[methods]]
name = "PSS"
population = 10
alpha = [0.9, 0.0]
"""


def written(folder, text=STUDY, **options):
    (folder / "my.toml").write_text(text, **{"encoding": "utf-8"} | options)
    return folder / "my.toml"


def table(folder):
    with (folder / "runs.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return run_study(written(folder), folder / "out")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_pictures", lambda study, rows: [])
    monkeypatch.setattr(report.plots, "targets", lambda shares: report.plt.figure())


@pytest.fixture
def ran(monkeypatch, no_figures):
    """The labels of the cells that are run."""
    labels, run_cell = [], _runner._run_cell

    def noted(study, cell, checkpoint):
        labels.append((cell.problem_label, cell.method_label))
        return run_cell(study, cell, checkpoint)

    monkeypatch.setattr(_runner, "_run_cell", noted)
    return labels


def test_the_csv_and_the_manifest_say_how_to_redo_each_run(done):
    rows, manifest = table(done.folder), json.loads((done.folder / "study.json").read_text())
    key = jax.random.key(manifest["cells"][0]["seed"])
    again = sweep(key, pss_functions.get("sphere", 3), PSS(10, 39, 0.9), runs=8)
    assert [float(row["value"]) for row in rows[:8]] == again.fun.tolist()
    assert (len(rows), {row["evaluations"] for row in rows}) == (16, {"400"})
    assert rows[0]["problem"].startswith("'=1+1")
    assert manifest["environments"][0]["jax"] == jax.__version__


def test_guided_search_is_found_better_than_blind(done):
    ((_, blind),) = done.comparison.problems.values()
    assert (blind.verdict, list(done.comparison.mean_ranks.values())) == ("worse", [1, 2])


def test_the_report_is_self_contained_and_keeps_labels_as_text(done):
    tags, links, anchors, text = set(), [], [], []

    class Reader(html.parser.HTMLParser):
        handle_data = text.append

        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.extend(value for name, value in attributes if name in ("src", "href"))
            anchors.extend(f"#{value}" for name, value in attributes if name == "id")

    Reader().feed((done.folder / "report.html").read_text("utf-8"))
    assert not tags & {"script", "b"}
    assert {link for link in links if not link.startswith("data:")} == set(anchors)
    assert {"Größen <b>", "=1+1 <script>$_$, n = 3"} <= set(text)


def test_figures_and_tables_are_ready_for_a_paper(done):
    folder = done.folder / "report_files"
    for kind in "targets", "convergence", "milestones":
        words = {
            text.strip() for text in ET.parse(folder / f"sphere-3-{kind}.svg").getroot().itertext()
        }
        assert {"evaluations", "PSS (population=10, alpha=0.9)"} <= words
    overview = (folder / "overview.tex").read_text("utf-8")
    assert r"=1+1 \textless{}script\textgreater{}\$\_\$, n = 3 & {\bfseries" in overview


def test_an_interrupted_study_goes_on_where_it_stopped(done, tmp_path, monkeypatch, no_figures):
    begun, run_cell = [], _runner._run_cell

    def interrupted(study, cell, checkpoint):
        begun.append(cell.method.alpha)
        if len(begun) == 2:
            raise KeyboardInterrupt
        return run_cell(study, cell, checkpoint)

    monkeypatch.setattr(_runner, "_run_cell", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_study(written(tmp_path), tmp_path / "out")
    run_study(written(tmp_path), tmp_path / "out")
    assert begun == [0.9, 0, 0]
    assert table(tmp_path / "out") == table(done.folder)


def test_other_results_are_never_overwritten(done, tmp_path):
    before = contents(done.folder)
    with pytest.raises(FileExistsError, match="another study, which differs in runs"):
        run_study(written(tmp_path, STUDY.replace("runs = 8", "runs = 9")), done.folder)
    assert contents(done.folder) == before
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"already holds runs\.csv"):
        run_study(written(tmp_path), tmp_path)


@pytest.mark.parametrize(
    "sample", ["6363586/study", "6363586/labelled_study", "1249341/study", "newest/study"]
)
def test_a_stored_folder_opens_with_its_seeds_and_can_grow(sample, tmp_path, ran):
    """Never write these folders anew."""
    stored = Path(__file__).parents[1] / "stored" / sample
    folder = shutil.copytree(stored, tmp_path / "out")
    run_study(folder / "my.toml", folder)
    assert (table(folder), ran) == (table(stored), [])

    text = (folder / "my.toml").read_text().replace("methods = [", 'methods = ["WOA", ')
    run_study(written(folder, text), folder)
    assert [row for row in table(folder) if row["method"] != "WOA"] == table(stored)
    assert {method for _, method in ran} == {"WOA"}


def test_a_folder_of_version_1_notices_that_its_file_has_changed(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "6363586/labelled_study"
    folder = shutil.copytree(stored, tmp_path / "out")
    (folder / "mine.py").write_text("def f(x): return x[0]")
    with pytest.raises(FileExistsError, match=r"mine\.py has changed"):
        run_study(folder / "my.toml", folder)


def test_a_label_changes_no_number_and_a_plain_study_keeps_the_released_seeds(tmp_path):
    def seeds(text):
        return [cell.seed for cell in read_study(written(tmp_path, text)).cells]

    labelled = """evaluations = 90
        problems = [{name = "gear_train", label = "Gears"}]
        methods = [{name = "PSS", label = "Paper"}, "PSO"]"""
    assert seeds(labelled) == [3157854595, 2822264268]  # as in tests/stored/6363586/study


def test_a_finished_study_runs_only_what_is_added(done, tmp_path, ran):
    folder = shutil.copytree(done.folder, tmp_path / "out")
    grown = STUDY.replace("[0.9, 0.0]", "[0.5, 0.0, 0.9]").replace("=1+1 <script>$_$", "Bowl")
    run_study(written(tmp_path, grown + '[[problems]]\nname = "sphere"\ndim = 2'), folder)
    assert [problem for problem, _ in ran] == ["Bowl, n = 3", *["sphere, n = 2"] * 3]
    values = [[row["value"] for row in table(f)] for f in (folder, done.folder)]
    assert values[0][16:24] + values[0][8:16] == values[1]

    before = contents(folder)
    with pytest.raises(FileExistsError, match=r"it has PSS \(population=10, alpha=0.5\) on Bowl"):
        run_study(written(tmp_path), folder)
    with pytest.raises(FileExistsError, match="have 400, and these methods can all spend 390"):
        run_study(written(tmp_path, grown + '[[methods]]\nname = "PSO"'), folder)
    assert contents(folder) == before


TWO_FOLDERS = """runs = 1
evaluations = 4
jit = false
problems = [{name = ["A/obj.py:f", "B/obj.py:f"], dim = 1, bounds = [0, 1]}]
methods = [{name = "PSS", population = 2}]
"""
OBJECTIVE = """
from pathlib import Path
from model import C
D = float(Path(__file__).with_name("data.txt").read_text())

def f(x):
    from parts.late import E
    return C + D + E
"""


@pytest.fixture
def two_folders(tmp_path, monkeypatch, no_figures):
    for name, value in ("A", 1), ("B", 2):
        (tmp_path / name / "parts").mkdir(parents=True)
        (tmp_path / name / "obj.py").write_text(OBJECTIVE)
        (tmp_path / name / "model.py").write_text(f"C = {value}00")
        (tmp_path / name / "data.txt").write_text(f"{value}0")
        (tmp_path / name / "parts/late.py").write_text(f"E = {value}")
    monkeypatch.syspath_prepend(tmp_path / "A")  # as if the caller had started there
    run_study(written(tmp_path, TWO_FOLDERS), tmp_path / "out")
    return tmp_path


def test_each_file_gets_its_own_imports(two_folders):
    assert [float(row["value"]) for row in table(two_folders / "out")] == [111, 222]
    assert not {"model", "parts"} & sys.modules.keys()


@pytest.mark.parametrize(
    ("name", "value"), [("model.py", 322), ("data.txt", 232), ("parts/late.py", 223)]
)
def test_a_change_in_what_a_file_uses_is_noticed(two_folders, name, value):
    file, study = two_folders / "B" / name, (two_folders / "my.toml", two_folders / "out")
    file.write_text(file.read_text().replace("2", "3"))
    with pytest.raises(FileExistsError, match=r"(changed|other values).* delete cells/0001.npz to"):
        run_study(*study)
    (two_folders / "out/cells/0001.npz").unlink()
    run_study(*study)
    assert [float(row["value"]) for row in table(two_folders / "out")] == [111, value]


FROM_DATA = """
import pathlib, random
from pss_jax import Problem
scale, upper, limit = map(float, pathlib.Path(__file__).with_name("data").read_text().split())
exact = Problem(lambda x: scale * x[0] ** 2, [0], [upper], constraints=lambda x: x - limit)
noisy = Problem(lambda x: x[0] + random.random(), [0], [1])
"""


def test_other_values_bounds_or_constraints_are_noticed_and_noise_is_not(tmp_path, ran):
    (tmp_path / "obj.py").write_text(FROM_DATA)
    (tmp_path / "data").write_text("1e-30 1 5")
    rows = '{name = ["A/obj.py:f", "B/obj.py:f"], dim = 1, bounds = [0, 1]}'
    file = written(tmp_path, TWO_FOLDERS.replace(rows, '"obj.py:exact", "obj.py:noisy"'))
    for _ in range(2):
        run_study(file, tmp_path / "out")
    for data in "1.001e-30 1 5", "1e-30 2 5", "1e-30 1 6":
        (tmp_path / "data").write_text(data)
        with pytest.raises(FileExistsError, match=r"exact has other .* delete cells/0000.npz to"):
            run_study(file, tmp_path / "out")
    assert len(ran) == 2


def test_a_compiled_cell_goes_on_from_its_sweep_unless_it_has_changed(
    tmp_path, no_figures, monkeypatch
):
    text = 'runs = 2\nevaluations = 30\njit = true\nmethods = ["PSS"]\nproblems = ["obj.py:flat"]'
    file, kept = written(tmp_path, text), tmp_path / "out/cells/0000.sweep"
    source = "from pss_jax import Problem\nflat = Problem(lambda x: 0 * x + {}, 0, 1)"
    with monkeypatch.context() as patch:
        patch.setattr(_runner.Store, "save", lambda *_: sys.exit())
        for level in 1, 2:
            (tmp_path / "obj.py").write_text(source.format(level))
            with pytest.raises(SystemExit):
                run_study(file, tmp_path / "out")
    monkeypatch.setattr(sys.modules["pss_jax._drivers.sweep"], "run_chunks", None)
    run_study(file, tmp_path / "out")
    assert [row["value"] for row in table(tmp_path / "out")] == ["2.0"] * 2 and not kept.exists()


def test_a_class_and_a_label_go_with_a_list_of_settings(tmp_path):
    (tmp_path / "mine.py").write_text("from pss_jax import SpiralPSS as Mine")
    text = STUDY.replace('name = "PSS"', 'name = "mine.py:Mine"\nlabel = "Mine"')
    cells = read_study(written(tmp_path, text)).cells
    found = [(cell.method_label, cell.method.alpha, cell.method.turns) for cell in cells]
    assert found == [("Mine (alpha=0.9)", 0.9, 5), ("Mine (alpha=0.0)", 0, 5)]


def test_a_study_that_is_too_large_builds_no_problem(tmp_path, monkeypatch):
    monkeypatch.setattr(pss_functions, "get", None)
    text = STUDY.replace("dim = 3", f"dim = {list(range(999_000, 10**6))}")
    with pytest.raises(ValueError, match="GB: lower runs or dim"):
        read_study(written(tmp_path, text.replace("runs = 8", "runs = 500")))


def test_a_module_that_is_written_to_a_new_place_each_time_has_not_changed(tmp_path, ran):
    (tmp_path / "obj.py").write_text(
        "import pathlib, sys, tempfile\n"
        "folder = tempfile.TemporaryDirectory()\n"
        "sys.path.append(folder.name)\n"
        "pathlib.Path(folder.name, 'generated.py').write_text('def f(x): return x[0]')\n"
        "from generated import f\n"
    )
    file = written(tmp_path, TWO_FOLDERS.replace('["A/obj.py:f", "B/obj.py:f"]', '"obj.py:f"'))
    for _ in range(2):
        folder = run_study(file, tmp_path / "out").study.loader.file("obj.py:f").module.folder
        folder.cleanup()
    assert len(ran) == 1


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 10**5,
        "a = " + "{b = " * 10**5,
        "a" + '."b"' * 10**5 + " = 1",
        "[a" + ".b" * 17,
    ],
    ids=["lists", "tables", "keys", "header"],
)
def test_deep_nesting_is_refused_by_file_name(tmp_path, text):
    with pytest.raises(ValueError, match=r"my\.toml: .* limited to 16 levels"):
        read_study(written(tmp_path, text))


def test_brackets_and_dots_in_text_are_not_nesting(tmp_path):
    title = '[{.\\"' * 20
    text = STUDY.replace("Größen <b>", title) + "# " + "[" * 20
    assert read_study(written(tmp_path, text)).title == '[{."' * 20


@pytest.mark.parametrize("damage", [{"cells": []}, {"sources": 1}, {"definition": {}}])
def test_a_damaged_manifest_is_left_alone(done, tmp_path, damage):
    manifest = json.loads((done.folder / "study.json").read_text()) | damage
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match=r"study\.json is damaged"):
        run_study(written(tmp_path), tmp_path)
    assert json.loads((tmp_path / "study.json").read_text()) == manifest


def test_a_users_problem_and_method_get_the_same_budget_as_ours(tmp_path, no_figures):
    (tmp_path / "mine.py").write_text(
        "from pss_jax import PSS, Problem\n"
        "never = Problem(abs, -1, 1, constraints=lambda x: 2 - x)\n"
        "odd = PSS(7)\n"
    )
    text = 'runs = 2\nevaluations = 100\nproblems = ["mine.py:never"]\n'
    text += 'methods = ["PSO", "mine.py:odd"]'
    with pytest.raises(ValueError, match=r"common multiple of the populations \[7, 30\]"):
        read_study(written(tmp_path, text))
    outcome = run_study(written(tmp_path, text.replace("100", "250")), tmp_path / "out")
    assert {cell.method.evaluations for cell in outcome.study.cells} == {210}
    assert {row["feasible"] for row in table(outcome.folder)} == {"False"}
    assert "0% feasible" in outcome.digest()


@pytest.mark.parametrize(("flag", "drawn"), [("", False), ("--progress", True)])
def test_a_log_gets_a_bar_only_if_asked(command, tmp_path, no_figures, flag, drawn):
    written(tmp_path)
    code, _, log = command(f"study my.toml --out out {flag}")
    assert (code, "%|" in log) == (0, drawn)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(done, tmp_path, encoding, newline):
    study = read_study(written(tmp_path, encoding=encoding, newline=newline))
    assert (study.title, study.definition) == (done.study.title, done.study.definition)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs", "rnus", "unknown key 'rnus'; did you mean 'runs'"),
        ("runs = 8", 'runs = "8"', "runs must be a whole number"),
        ("dim = 3", "dim = 0", "problems, sphere: dim must be at least 1"),
        ("dim = 3", "seed = 3", "seed belongs at the top"),
        ('"sphere"', '"shpere"', "did you mean 'sphere'"),
        ('"sphere"', "“sphere”", "replace curly quotes"),
        ("alpha", "alpah", "did you mean 'alpha'"),
        ("0.0]", "1.5]", r"methods, PSS: alpha must lie in \[0, 1\]"),
        ("0.0]", "0.9]", "comes twice"),
        ("runs = 8", "runs = 1e10", r"GB: lower runs or evaluations$"),
        ("dim = 3", "dim = 10_000_000", "limited to 1,000,000 variables"),
        ("dim = 3", 'jit = "no"', "jit must be true or false"),
        ("population", "iterations", "follows from the study's evaluations"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        run_study(written(tmp_path, STUDY.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_papers_studies_are_sound_and_fair():
    files = paper._reproduce._select([])
    assert {int(file.stem.split("_")[1]) for file in files} == {2, 3, 4, 5, 7, 8, 9, 10}
    for study in map(read_study, files):
        assert np.all([cell.method.evaluations == study.evaluations for cell in study.cells])
    assert [file.stem for file in paper._reproduce._select(["Table 2"])] == [
        "table_2",
        "table_2_shifted",
    ]


HILL = """import jax.numpy as jnp
from pss_jax import Problem

def height(x):
    return 7 - jnp.sum((x - 0.3) ** 2)

hill = Problem(height, [-1, 0], [1, 9], integer=[False, True], maximize=True,
               constraints=lambda x: 0.5 - x[0])
"""
RIVALS = """runs = 3
evaluations = 600
[[problems]]
name = "hill.py:hill"
optimum = 6.87
[[methods]]
name = ["evosax.Sep_CMA_ES", "evosax.DifferentialEvolution", "scipy.differential_evolution"]
population = 10
"""


@pytest.mark.slow
def test_rivals_share_the_budget_and_a_problem_of_ones_own_has_errors(tmp_path):
    (tmp_path / "hill.py").write_text(HILL)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        run_study(written(tmp_path, RIVALS), tmp_path / "out")
    rows = table(tmp_path / "out")
    assert len(rows) == 9 and {row["evaluations"] for row in rows} == {"600"}
    for row in rows:
        assert float(row["error"]) == pytest.approx(6.87 - float(row["value"]))
        assert -1e-12 <= float(row["error"]) < 0.05 and row["feasible"] == "True"
    with pytest.warns(UserWarning, match="beat the optimum"):  # and no run is done again
        run_study(written(tmp_path, RIVALS.replace("6.87", "6")), tmp_path / "out")
    assert [row["value"] for row in table(tmp_path / "out")] == [row["value"] for row in rows]


def test_scipys_differential_evolution_makes_exactly_the_calls_of_its_budget():
    calls = []

    def flat(x):
        calls.append(float(x[0]))
        return 0.0

    method = named("scipy.differential_evolution").with_budget(150)
    result = Loaded(Problem(flat, [2], [3]), jit=False).solve(0, method, 1, history=True).result
    assert (
        len(calls) == 150 and result.history.shape == (1, 5) and 2 <= min(calls) < max(calls) <= 3
    )


def test_a_rival_under_noise_reports_a_mean_and_not_its_luckiest_draw():
    problem = Problem(lambda x, key: 0 * x + jax.random.normal(key), 0, 1, stochastic=True)
    method = named("scipy.differential_evolution").with_budget(90)
    result = Loaded(problem).solve(0, method, 4, history=True).result
    assert np.all(abs(result.fun) < 4 * result.standard_error)
    np.testing.assert_allclose(result.standard_error, (result.nfev - 90) ** -0.5, rtol=0.3)


def test_a_markdown_fence_is_named(tmp_path):
    with pytest.raises(ValueError, match="Markdown fence"):
        read_study(written(tmp_path, f"\n```toml\n{STUDY}```\n"))
