"""A study's self-contained HTML report."""

import base64
import io
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any

import jax
import numpy as np

from pss_functions._messages import require
from pss_jax import PSS, Record, pss_run
from pss_jax.extend import Space

from .. import plots
from .._tables import figure
from .comparison import LEVEL, Comparison, Row
from .spec import Study

jinja2 = require("jinja2", "plot")
Picture = tuple[str, Any]  # a caption and a Matplotlib figure
_MOST_ILLUSTRATED = 2  # runs to draw for one problem, as each is compiled anew


def render(
    study: Study, comparison: Comparison, manifest: dict[str, Any], extras: Sequence[Picture]
) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = figure
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    return template.render(
        study=study,
        comparison=comparison,
        level=LEVEL,
        environments=manifest["environments"],
        extras=[_embedded(*picture) for picture in extras],
        pictures={
            label: [_embedded(*picture) for picture in _pictures(study, rows)]
            for label, rows in comparison.problems.items()
        },
    )


def _pictures(study: Study, rows: list[Row]) -> Iterator[Picture]:
    problem, optimum, _ = rows[0].cell.loaded
    curves = {r.cell.method_label: plots.Curves(r.runs.evaluations, r.runs.history) for r in rows}
    bands = "Best so far: the median, with bands for the middle 50% and 90% of runs."
    yield bands, plots.convergence(curves, optimum)
    yield "Every run at each milestone.", plots.rainclouds(curves, study.milestones, optimum)

    name, space = rows[0].cell.name, Space.of(problem)
    solved = [row for row in rows if row.summary.best is not None]
    if name in ("concrete_beam", "polygon_packing") and solved:
        row = min(solved, key=lambda row: row.runs.fun[_best_run(row)])
        x = space.unravel(row.runs.x[_best_run(row)])
        drawing = plots.beam(x) if name == "concrete_beam" else plots.packing(problem, x)
        yield f"The best design, from {row.cell.method_label}.", drawing
    if space.shapes == ((2,),) and rows[0].cell.loaded.compiles and not problem.stochastic:
        for row in [r for r in solved if type(r.cell.method) is PSS][:_MOST_ILLUSTRATED]:
            key = jax.random.fold_in(jax.random.key(row.cell.seed), _best_run(row))
            everything = Record(populations=True, regions=True)
            run = pss_run(key, problem, row.cell.method, record=everything)
            which = f"in the best run of {row.cell.method_label}."
            yield f"The candidates {which}", plots.populations(run, problem)
            yield f"The prominent region {which}", plots.regions(run)


def _best_run(row: Row) -> int:
    return int(np.argmax(row.runs.success & (row.runs.fun == row.summary.best)))


def _embedded(caption: str, picture: Any) -> tuple[str, str]:
    image = io.BytesIO()
    picture.savefig(image, format="png", dpi=110, metadata={"Software": None})
    require("matplotlib.pyplot", "plot").close(picture)
    return caption, base64.b64encode(image.getvalue()).decode()
