import csv
import html.parser
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import pss_functions
from pss_experiments import paper
from pss_experiments.study import _runner, report, run_study
from pss_experiments.study.spec import read_study
from pss_jax import PSS, sweep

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
    tags, links, text = set(), [], []

    class Reader(html.parser.HTMLParser):
        handle_data = text.append

        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.extend(value for name, value in attributes if name in ("src", "href"))

    Reader().feed((done.folder / "report.html").read_text("utf-8"))
    assert not tags & {"script", "b"}
    assert len(links) == 3
    assert all(link.startswith("data:") for link in links)
    assert {"Größen <b>", "=1+1 <script>$_$, n = 3"} <= set(text)


def test_an_interrupted_study_goes_on_where_it_stopped(done, tmp_path, monkeypatch, no_figures):
    begun, run_cell = [], _runner._run_cell

    def interrupted(study, cell):
        begun.append(cell.method.alpha)
        if len(begun) == 2:
            raise KeyboardInterrupt
        return run_cell(study, cell)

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


def test_a_folder_of_format_1_still_opens(tmp_path, monkeypatch, no_figures):
    """Never write this folder anew."""
    stored = Path(__file__).parents[1] / "stored" / "study_1"
    monkeypatch.delattr(_runner, "_run_cell")
    run_study(stored / "my.toml", shutil.copytree(stored, tmp_path / "out"))
    assert table(tmp_path / "out") == table(stored)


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
        ("population", "iterations", "follows from the study's evaluations"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        run_study(written(tmp_path, STUDY.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_papers_studies_are_sound_and_fair():
    files = paper.select([])
    assert {int(file.stem.split("_")[1]) for file in files} == {2, 3, 4, 5, 7, 8, 9, 10}
    for study in map(read_study, files):
        assert np.all([cell.method.evaluations == study.evaluations for cell in study.cells])
    assert [file.stem for file in paper.select(["Table 2"])] == ["table_2", "table_2_shifted"]
