"""A study's folder: its manifest, and one file for each finished cell."""

import csv
import io
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pss_jax.extend import replacing

from .. import _environment
from .._tables import inert
from . import _manifest, _samples
from .spec import Study

_OWN_NAMES = "cells", "runs.csv", "report.html", "report_files"


class Runs(NamedTuple):
    """One cell's results, a row for each run."""

    fun: np.ndarray
    violation: np.ndarray
    success: np.ndarray
    x: np.ndarray  # flattened
    evaluations: np.ndarray  # the points at which `history` is taken
    history: np.ndarray
    seconds: np.ndarray  # for the whole cell, with compiling
    compiled: np.ndarray | None = None  # version 1 did not say
    samples: np.ndarray | None = None  # of a user's problem, by which a change in it is noticed


class Store:
    """Claims a folder for one study. It refuses a folder that holds any other results.

    Attributes:
        study: the one given, with the seeds that the folder already has for its cells.
    """

    def __init__(self, folder: Path, study: Study):
        self.folder = folder
        self.manifest = self._claim(study)
        seeded = zip(study.cells, self.manifest["cells"], strict=True)
        cells = [cell._replace(seed=entry["seed"]) for cell, entry in seeded]
        self.study = study._replace(cells=cells)
        self._require_same_problems()
        if (environment := _environment.describe()) not in self.manifest["environments"]:
            self.manifest["environments"].append(environment)
        self.write("study.json", json.dumps(self.manifest, indent=1))
        (folder / "cells").mkdir(exist_ok=True)

    def _claim(self, study: Study) -> _manifest.Manifest:
        def finished(number: int) -> bool:
            return (self.folder / _manifest.cell_file(number)).exists()

        try:
            if (self.folder / "study.json").exists():
                stored = _manifest.read(self.folder / "study.json")
                return _manifest.continued(stored, study, finished)
        except FileExistsError as error:
            raise FileExistsError(f"{self.folder} {error}") from None
        if taken := [name for name in _OWN_NAMES if (self.folder / name).exists()]:
            raise FileExistsError(f"{self.folder} already holds {taken[0]}; choose another folder")
        return _manifest.fresh(study)

    def _require_same_problems(self) -> None:
        study, changed = self.study, []
        for index, cell in enumerate(study.cells):
            if study.loader.file(cell.name) and (runs := self.load(index)):
                with study.active(cell):
                    changed += [] if _samples.still_hold(cell.loaded, runs) else [index]
        if changed:
            advice = _manifest.to_run_again([self.manifest["cells"][index] for index in changed])
            raise FileExistsError(
                f"{self.folder} holds another study: {study.cells[changed[0]].name} has other"
                f" values or bounds than when its cells were run; {advice}"
            )

    def checkpoint(self, index: int) -> Path:
        """Give the place for the sweep of a cell that is under way."""
        return (self.folder / self._cell_file(index)).with_suffix(".sweep")

    def load(self, index: int) -> Runs | None:
        path = self.folder / self._cell_file(index)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return Runs(**{name: arrays[name] for name in Runs._fields if name in arrays})
        except (zipfile.BadZipFile, ValueError, TypeError, EOFError):
            raise ValueError(f"{path} is damaged; delete it to run that cell again") from None

    def save(self, index: int, runs: Runs) -> None:
        arrays = {name: array for name, array in runs._asdict().items() if array is not None}
        with replacing(self.folder / self._cell_file(index)) as file:
            np.savez(file, format_version=_manifest.FORMAT_VERSION, **arrays)
        self.checkpoint(index).unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.folder / name) as file:
            file.write(text.encode())

    def write_csv(self, results: list[Runs]) -> None:
        study, text = self.study, io.StringIO()
        writer = csv.writer(text)
        columns = "problem method seed run value error violation feasible evaluations"
        writer.writerow(columns.split())
        for cell, runs in zip(study.cells, results, strict=True):
            shared = [inert(cell.problem_label), inert(cell.method_label), cell.seed]
            loaded = cell.loaded
            outcomes = zip(
                *(a.tolist() for a in (runs.fun, runs.violation, runs.success)), strict=True
            )
            for run, (value, *feasibility) in enumerate(outcomes):
                error = "" if loaded.optimum is None else float(loaded.errors(np.array(value)))
                writer.writerow([*shared, run, value, error, *feasibility, study.evaluations])
        self.write("runs.csv", text.getvalue())

    def _cell_file(self, index: int) -> str:
        return _manifest.cell_file(self.manifest["cells"][index]["number"])
