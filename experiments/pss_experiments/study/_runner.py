"""Run a study's cells, going on from wherever it stopped."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .._tables import figure, markdown
from .comparison import Comparison, compare
from .spec import Cell, Study, read_study
from .store import Runs, Store

_HISTORY_POINTS = 100  # on each of a linear and a logarithmic scale


class Outcome(NamedTuple):
    study: Study
    comparison: Comparison
    folder: Path

    def digest(self) -> str:
        """Give the medians and verdicts as text."""
        study, ranks = self.study, self.comparison.mean_ranks
        rows = [
            [label, *(figure(r.summary.median) + f" ({r.verdict})" * bool(r.verdict) for r in rows)]
            for label, rows in self.comparison.problems.items()
        ]
        table = markdown(
            ["median", *ranks], [*rows, ["mean rank", *map("{:.2f}".format, ranks.values())]]
        )
        return (
            f"{study.title}: {study.runs:,} runs of {study.evaluations:,} evaluations\n{table}\n"
            f"Report: {self.folder / 'report.html'}"
        )


def run_study(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    figures: Sequence[tuple[str, Any]] = (),
    progress: bool = True,
) -> Outcome:
    """Run the study in `file`, and write runs.csv, study.json and report.html to `out`.

    `figures` are further (caption, Matplotlib figure) pairs for the report.
    """
    study = read_study(Path(file))
    from . import report  # needs an extra, which should be missed before the work and not after

    store = Store(Path(out), study)
    results = []
    with jax.enable_x64(study.precision == "float64"):
        with tqdm(total=len(study.cells), unit="cell", disable=not progress) as bar:
            for index, cell in enumerate(study.cells):
                if (runs := store.load(index)) is None:
                    store.save(index, runs := _run_cell(study, cell))
                results.append(runs)
                bar.update(1)
        store.write_csv(study, results)
        comparison = compare(study, results)
        store.write("report.html", report.render(study, comparison, store.manifest, figures))
    return Outcome(study, comparison, store.folder)


def _run_cell(study: Study, cell: Cell) -> Runs:
    began = time.perf_counter()
    result = cell.loaded.solve(cell.seed, cell.method, study.runs, history=True).result
    seconds = np.array(time.perf_counter() - began)
    population, last = cell.method.population, cell.method.iterations + 1
    spread = [space(1, last, _HISTORY_POINTS) for space in (np.linspace, np.geomspace)]
    at_milestones = np.maximum(np.array(study.milestones) // population, 1)
    kept = np.unique(np.concatenate([*spread, at_milestones]).round().astype(int))
    x = np.hstack([leaf.reshape(study.runs, -1) for leaf in jax.tree.leaves(result.x)])
    fun, violation, success, history = map(
        np.asarray, (result.fun, result.violation, result.success, result.history)
    )
    return Runs(fun, violation, success, x, kept * population, history[:, kept - 1], seconds)
