"""Run a study's cells, going on from wherever it stopped."""

import functools
import os
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .._loading import variables
from .._solving import Solved
from .._tables import Table, markdown
from . import _samples, _summaries
from .comparison import Comparison, compare
from .spec import Cell, Study, read_study
from .store import Runs, Store

_HISTORY_POINTS = 100  # on each of a linear and a logarithmic scale
_WORTH_KEEPING = 10**9  # coordinates in a cell of the catalogue, which take some seconds
_SLIGHT = 1e-4  # as from rounding, or from the tolerance of an equality


class Outcome(NamedTuple):
    study: Study
    comparison: Comparison
    folder: Path

    def digest(self) -> str:
        """Give the medians and verdicts as text."""
        study, table = self.study, _summaries.medians(self.comparison)
        return (
            f"{study.title}: {study.runs:,} runs of {study.evaluations:,} evaluations\n"
            f"{markdown(table.header, table.rows)}\nReport: {self.folder / 'report.html'}"
        )


def run_study(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    figures: Sequence[tuple[str, Any]] = (),
    tables: Callable[[Comparison], Sequence[Table]] | None = None,
    progress: bool | None = None,
) -> Outcome:
    """Run the cells of a study that `out` does not hold yet, and write its CSV and its report.

    Args:
        file: a TOML study file.
        out: the study's folder.
        figures: further (caption, Matplotlib figure) pairs for the report.
        tables: makes further tables for the report from the results.
        progress: show a bar; None shows it only for long work on a terminal.

    Returns:
        The `study`, the `comparison` of its methods, and the `folder`. `digest()` sums them up.
    """
    file, out = Path(file), Path(out).absolute()  # the user's code may change the directory
    study = read_study(file)
    from . import report  # needs an extra, which should be missed before the work and not after

    look = {"disable": None, "delay": 2} if progress is None else {"disable": not progress}
    with jax.enable_x64(study.precision == "float64"):
        store = Store(out, study)
        study, results = store.study, []
        with tqdm(total=len(study.cells), unit="cell", **look) as bar:
            for index, cell in enumerate(study.cells):
                if (runs := store.load(index)) is None:
                    store.save(index, runs := _run_cell(study, cell, store.checkpoint(index)))
                results.append(runs)
                bar.update(1)
        store.write_csv(results)
        comparison = compare(study, results)
        _warn_of_beaten_optima(study, results)
        extras = figures, tables(comparison) if tables else ()
        written = report.render(study, comparison, store.manifest["environments"], *extras)
    for name, text in written.items():
        store.write(name, text)
    return Outcome(study, comparison, store.folder)


def _warn_of_beaten_optima(study: Study, results: list[Runs]) -> None:
    for cell, runs in zip(study.cells, results, strict=True):
        if (optimum := cell.loaded.optimum) is not None and study.loader.file(cell.name):
            gain = -np.min(cell.loaded.errors(runs.fun), where=runs.success, initial=0)
            if gain > _SLIGHT * max(abs(optimum), 1):
                beaten = (
                    f"{cell.method_label} beat the optimum of {cell.problem_label} by {gain:.3g}"
                )
                warnings.warn(f"{beaten}, so the errors and ranks there mislead", stacklevel=3)


def _solved(study: Study, cell: Cell, checkpoint: Path) -> Solved:
    solve = functools.partial(cell.loaded.solve, cell.seed, cell.method, study.runs, history=True)
    work = study.runs * study.evaluations * variables(cell.loaded.problem)
    if work < _WORTH_KEEPING and not study.loader.file(cell.name):
        return solve()
    try:
        return solve(checkpoint=checkpoint)
    except FileExistsError:  # the cell has been changed since it was begun
        checkpoint.unlink(missing_ok=True)
        return solve(checkpoint=checkpoint)


def _run_cell(study: Study, cell: Cell, checkpoint: Path) -> Runs:
    began = time.perf_counter()
    with study.active(cell):
        solved = _solved(study, cell, checkpoint)
    result, compiled = solved.result, np.array(solved.compiled)
    seconds = np.array(time.perf_counter() - began)
    population, last = cell.method.population, cell.method.iterations + 1
    spread = [space(1, last, _HISTORY_POINTS) for space in (np.linspace, np.geomspace)]
    at_milestones = np.maximum(np.array(study.milestones) // population, 1)
    kept = np.unique(np.concatenate([*spread, at_milestones]).round().astype(int))
    x = np.hstack([leaf.reshape(study.runs, -1) for leaf in jax.tree.leaves(result.x)])
    fun, violation, success, history = map(
        np.asarray, (result.fun, result.violation, result.success, result.history)
    )
    thinned = kept * population, history[:, kept - 1]
    with study.active(cell):
        samples = _samples.repeatable(cell.loaded, x) if study.loader.file(cell.name) else None
    return Runs(fun, violation, success, x, *thinned, seconds, compiled, samples)
