"""A study's report: one self-contained page, and its figures and tables as files for a paper."""

import base64
import collections
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import numpy as np

from pss_jax import PSS, Record, pss_run
from pss_jax.extend import Space, require

from .. import _points, plots
from .._tables import Table, figure, latex
from . import _summaries, _targets
from .comparison import LEVEL, Comparison, Row
from .spec import Study

jinja2, plt = require("jinja2", "plot"), require("matplotlib.pyplot", "plot")
FOLDER = "report_files"
_MOST_ILLUSTRATED = 2  # runs to draw for one problem, as each is compiled anew
_MOST_NUMBERS = 200  # of each array of a best point


class Picture(NamedTuple):
    name: str  # of its file
    caption: str
    svg: str

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()


class Section(NamedTuple):
    name: str  # its anchor, and the start of its files' names
    title: str
    facts: list[str]
    point: list[str]
    tables: list[Table]
    pictures: list[Picture]


def render(
    study: Study,
    comparison: Comparison,
    environments: list[dict[str, str]],
    figures: Sequence[tuple[str, Any]],
    tables: Sequence[Table],
) -> dict[str, str]:
    """Give the text of each of the report's files, by its path in the study's folder."""
    names = _file_names(comparison)
    reached = {label: _targets.reached(rows) for label, rows in comparison.problems.items()}
    overview = _overview(comparison, names, _targets.averaged([*reached.values()]))
    overview.tables.extend(tables)
    overview.pictures.extend(_drawn(f"figure-{i}", *pair) for i, pair in enumerate(figures, 1))
    sections = [overview] + [
        _problem(study, names[label], rows, reached[label])
        for label, rows in comparison.problems.items()
    ]

    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = engine.from_string((files(__package__) / "report.html").read_text("utf-8"))
    page = template.render(
        study=study, sections=sections, level=LEVEL, environments=environments, folder=FOLDER
    )
    return {
        **{f"{FOLDER}/{t.name}.tex": latex(t) for section in sections for t in section.tables},
        **{f"{FOLDER}/{p.name}.svg": p.svg for section in sections for p in section.pictures},
        "report.html": page,
    }


def _file_names(comparison: Comparison) -> dict[str, str]:
    """Name each problem in plain letters, such as rastrigin-30."""
    names, seen = {}, collections.Counter[str]()
    for label, (row, *_) in comparison.problems.items():
        stem = re.sub(r"[^a-z0-9]+", "_", row.cell.name.rpartition(":")[2].lower())[:60]
        name = f"{stem}-{row.runs.x.shape[1]}"
        seen[name] += 1
        names[label] = name if seen[name] == 1 else f"{name}-{seen[name]}"
    return names


def _overview(comparison: Comparison, names: dict[str, str], reached: Any) -> Section:
    links = {label: f"#{name}" for label, name in names.items()}
    tables = [_summaries.medians(comparison, links), _summaries.success_rates(comparison, links)]
    pictures = []
    if len(names) > 1:
        caption = "The share of targets reached, over all problems."
        pictures.append(_drawn("targets", caption, plots.targets(reached)))
    return Section("overview", "Overview", [], [], [t for t in tables if t], pictures)


def _problem(study: Study, name: str, rows: list[Row], reached: Any) -> Section:
    loaded, facts, point = rows[0].cell.loaded, [], []
    if loaded.optimum is not None:
        facts.append(f"The optimum is {figure(loaded.optimum, 10)}.")
    if loaded.problem.maximize:
        facts.append("Larger values are better.")
    if best := _best_row(rows):
        found = f"{figure(best.summary.best, 10)}, by {best.cell.method_label}"
        facts.append(f"The best value found is {found} in run {_best_run(best)}, at:")
        point = _points.lines(_points.readable(loaded.problem, _best_point(best)), _MOST_NUMBERS)
    else:
        facts.append("No run found a feasible point with a finite value.")
    tables = [_summaries.statistics(name, rows), _summaries.effort(name, rows, reached)]
    pictures = [_drawn(f"{name}-targets", "The share of targets reached.", plots.targets(reached))]
    with study.active(rows[0].cell):
        pictures += (_drawn(f"{name}-{kind}", *rest) for kind, *rest in _pictures(study, rows))
    return Section(name, rows[0].cell.problem_label, facts, point, tables, pictures)


def _pictures(study: Study, rows: list[Row]) -> Iterator[tuple[str, str, Any]]:
    """Draw one problem's figures, each with its kind and its caption."""
    name, loaded = rows[0].cell.name, rows[0].cell.loaded
    curves = {
        row.cell.method_label: plots.Curves(row.runs.evaluations, _targets.feasible_history(row))
        for row in rows
    }
    bands = "Best so far: the median, with bands for the middle 50% and 90% of runs."
    yield "convergence", bands, plots.convergence(curves, loaded.optimum)
    clouds = plots.rainclouds(curves, study.milestones, loaded.optimum)
    yield "milestones", "Every run at each milestone.", clouds

    if name in ("concrete_beam", "polygon_packing") and (best := _best_row(rows)):
        x = _best_point(best)
        drawing = plots.beam(x) if name == "concrete_beam" else plots.packing(loaded.problem, x)
        yield "design", f"The best design, from {best.cell.method_label}.", drawing
    for number, row in enumerate([*filter(_can_be_replayed, rows)][:_MOST_ILLUSTRATED], 1):
        key = jax.random.fold_in(jax.random.key(row.cell.seed), _best_run(row))
        everything = Record(populations=True, regions=True)
        run = pss_run(key, loaded.problem, row.cell.method, record=everything)
        which = f"in the best run of {row.cell.method_label}."
        landscape = plots.populations(run, loaded.problem)
        yield f"candidates-{number}", f"The candidates {which}", landscape
        yield f"region-{number}", f"The prominent region {which}", plots.regions(run)


def _can_be_replayed(row: Row) -> bool:
    """Whether this is PSS on a compiled problem that can be drawn as a landscape."""
    loaded, compiled = row.cell.loaded, row.runs.compiled
    if type(row.cell.method) is not PSS or row.summary.best is None or loaded.problem.stochastic:
        return False
    flat_pair = getattr(loaded.problem.lower, "shape", None) == (2,)
    return flat_pair and bool(loaded.compiles if compiled is None else compiled)


def _best_row(rows: list[Row]) -> Row | None:
    solved = [row for row in rows if row.summary.best is not None]
    choose = max if rows[0].cell.loaded.problem.maximize else min
    return choose(solved, key=lambda row: row.runs.fun[_best_run(row)], default=None)


def _best_run(row: Row) -> int:
    return int(np.argmax(row.runs.success & (row.runs.fun == row.summary.best)))


def _best_point(row: Row) -> Any:
    return Space.of(row.cell.loaded.problem).unravel(row.runs.x[_best_run(row)])


def _drawn(name: str, caption: str, picture: Any) -> Picture:
    """Save a figure with its labels as text, and the same bytes each time."""
    svg = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the reader's fonts count
        picture.savefig(svg, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    plt.close(picture)
    return Picture(name, caption, svg.getvalue())
