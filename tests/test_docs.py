"""Everything that the documentation shows is run."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

import pss_experiments
import pss_functions
import pss_jax
from pss_experiments import cli
from pss_experiments.study.spec import read_study

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture
def users_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
    plt.close("all")


def run_examples(page):
    names = {"__name__": "example"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    return names


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != TUTORIAL], ids=lambda p: p.name
)
def test_a_pages_examples_hold(page, users_defaults):
    run_examples(page)


@pytest.mark.slow
def test_every_spring_of_the_tutorial_is_the_lightest(users_defaults):
    """For each wire and number of turns, the best coil is the narrowest that travels 40 mm."""
    names = run_examples(TUTORIAL)
    load, wire, turns = np.ix_(names["loads"], np.arange(1, 8.1, 0.25), np.arange(3, 31))
    coil = np.maximum(np.cbrt(40 * 79_300 * wire**4 / (8 * load * turns)), 10)
    springs = {"wire": wire, "coil": coil, "turns": turns}
    _, stress, length = names["limits"](springs, load)
    feasible = (coil <= 60) & (stress <= 0) & (length <= 0)
    lightest = np.where(feasible, names["mass"](springs, load), np.inf).min(axis=(1, 2))
    np.testing.assert_allclose(names["springs"].fun, lightest, rtol=1e-3)


def test_the_example_study_is_valid(tmp_path):
    (text,) = blocks(ROOT / "docs/studies.md", "toml")
    (tmp_path / "my.toml").write_text(text, "utf-8")
    assert len(read_study(tmp_path / "my.toml").cells) == 16


def test_docstring_examples_hold(users_defaults):
    results = [
        doctest.testmod(importlib.import_module(module.name))
        for package in (pss_jax, pss_functions, pss_experiments)
        for module in pkgutil.walk_packages(package.__path__, package.__name__ + ".")
        if not module.name.endswith("__main__")
    ]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_links_lead_somewhere_and_the_reference_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/reference.md").read_text("utf-8")))
    assert {*pss_jax.__all__, *pss_functions.__all__} <= listed


def test_the_reference_lists_every_argument_in_its_order():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in "Problem", "pss_run", "sweep", "minimize", "curve_fit", "pss_step":
        written = re.search(rf"`{name}\((.*?)\)`", text)[1]
        listed = re.findall(r"(?:^|, )(\w+)", written)
        parameters = inspect.signature(getattr(pss_jax, name)).parameters.values()
        assert listed == [p.name for p in parameters if p.kind != p.VAR_KEYWORD]


def test_the_files_that_pages_name_exist():
    for page in PAGES:
        for path in re.findall(r"`((?:tests|docs|pss_jax)/[\w./]*)`", page.read_text("utf-8")):
            assert (ROOT / path).exists(), f"{page.name}: {path}"


def test_the_commands_that_pages_show_are_understood():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"^pss-jax (.*)", text, re.M)
    assert len(lines) > 10
    for line in lines:
        cli._parser().parse_args(shlex.split(line, comments=True))


def test_pages_read_offline_and_the_first_examples_fit_a_narrow_window():
    assert not any(blocks(page, "mermaid") for page in PAGES)
    assert max(map(len, "".join(blocks(ROOT / "README.md", "python")).splitlines())) <= 80


def public_callables():
    modules = [pss_jax, pss_functions, pss_functions.packing] + [
        importlib.import_module(name)
        for package, names in {
            "pss_jax": "extend theory adapters.evosax adapters.optuna adapters.scipy",
            "pss_experiments": "baselines paper plots stats study",
        }.items()
        for name in (f"{package}.{name}" for name in names.split())
    ]
    found = [getattr(module, name) for module in modules for name in module.__all__]
    method = pss_jax.extend.Method
    return [*filter(callable, found), method.init, method.ask, method.tell, method.with_budget]


def undescribed(function):
    """List the arguments that a docstring neither has an entry for, nor quotes in its text."""
    text = inspect.getdoc(function) or ""
    entries = re.findall(r"^    \**([\w, ]+): ", text, re.M)
    described = {*", ".join(entries).split(", "), *re.findall(r"`\**(\w+)`", text), "self"}
    return [name for name in inspect.signature(function).parameters if name not in described]


def test_every_public_argument_is_described():
    # Users get these from the library, and do not build them.
    given = pss_jax.State, pss_jax.Status, pss_jax.extend.Draws, pss_jax.extend.Space
    gaps = {f.__qualname__: undescribed(f) for f in public_callables() if f not in given}
    assert {name: missing for name, missing in gaps.items() if missing} == {}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow_but_for("1_first")
def test_a_notebook_runs_and_is_stored_with_its_outputs(path, tmp_path):
    def kinds_of_output(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return {kind for output in outputs for kind in output.get("data") or [output.name]}

    notebook = nbformat.read(path, 4)
    stored = kinds_of_output(notebook)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=240).execute(cwd=tmp_path, env=environment)
    assert stored and stored == kinds_of_output(notebook) - {"stderr"}
