"""A study's folder: its manifest, and one file for each finished cell."""

import csv
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _environment
from .._files import write_whole
from .spec import Study

FORMAT_VERSION = 1
_OWN_NAMES = "cells", "runs.csv", "report.html"


class Runs(NamedTuple):
    """One cell's results, a row for each run."""

    fun: np.ndarray
    violation: np.ndarray
    success: np.ndarray
    x: np.ndarray  # flattened
    evaluations: np.ndarray  # the points at which `history` is taken
    history: np.ndarray
    seconds: np.ndarray  # for the whole cell, with compiling


class Store:
    """Claims a folder for one study. It refuses a folder that holds any other results."""

    def __init__(self, folder: Path, study: Study):
        self.folder = folder
        path = folder / "study.json"
        self.manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "definition": study.definition,
            "cells": [
                {"problem": cell.problem_label, "method": cell.method_label, "seed": cell.seed}
                for cell in study.cells
            ],
            "environments": [],
        }
        if path.exists():
            self.manifest["environments"] = self._checked(path)["environments"]
        elif taken := [name for name in _OWN_NAMES if (folder / name).exists()]:
            raise FileExistsError(f"{folder} already holds {taken[0]}; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        if (environment := _environment.describe()) not in self.manifest["environments"]:
            self.manifest["environments"].append(environment)
            self.write("study.json", json.dumps(self.manifest, indent=1))
        (folder / "cells").mkdir(exist_ok=True)

    def _checked(self, path: Path) -> dict[str, Any]:
        try:
            stored = json.loads(path.read_bytes())
            version = stored["format_version"]
            if version == FORMAT_VERSION:
                ours, theirs = self.manifest["definition"], stored["definition"]
                differing = [key for key in ours if theirs[key] != ours[key]]
                stored["environments"] = list(stored["environments"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path} is damaged or is not a study's; choose another folder"
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(f"{path} has format version {version}; upgrade pss-jax to read it")
        if differing:
            raise FileExistsError(
                f"{self.folder} holds another study, which differs in {' and '.join(differing)};"
                " choose another folder"
            )
        return stored

    def load(self, index: int) -> Runs | None:
        path = self._cell_path(index)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return Runs(*(arrays[name] for name in Runs._fields))
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            raise ValueError(f"{path} is damaged; delete it to run that cell again") from None

    def save(self, index: int, runs: Runs) -> None:
        file = io.BytesIO()
        np.savez(file, format_version=FORMAT_VERSION, **runs._asdict())
        write_whole(self._cell_path(index), file.getvalue())

    def write(self, name: str, text: str) -> None:
        write_whole(self.folder / name, text.encode())

    def write_csv(self, study: Study, results: list[Runs]) -> None:
        text = io.StringIO()
        writer = csv.writer(text)
        columns = "problem method seed run value error violation feasible evaluations"
        writer.writerow(columns.split())
        for cell, runs in zip(study.cells, results, strict=True):
            shared = [_inert(cell.problem_label), _inert(cell.method_label), cell.seed]
            optimum = cell.loaded.optimum
            outcomes = zip(
                *(a.tolist() for a in (runs.fun, runs.violation, runs.success)), strict=True
            )
            for run, (value, *feasibility) in enumerate(outcomes):
                error = "" if optimum is None else value - optimum
                writer.writerow([*shared, run, value, error, *feasibility, study.evaluations])
        self.write("runs.csv", text.getvalue())

    def _cell_path(self, index: int) -> Path:
        return self.folder / "cells" / f"{index:04}.npz"


def _inert(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label
