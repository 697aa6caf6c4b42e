"""study.json: what a folder holds, and whether a study may go on in it."""

import collections
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._user_files import UserFile, digest
from .spec import Study

FORMAT_VERSION = 2
Manifest = dict[str, Any]
_SHARED_SETTINGS = "runs", "evaluations", "seed", "precision", "milestones"


def fresh(study: Study) -> Manifest:
    cells = [
        {"problem": cell.problem_label, "method": cell.method_label, "seed": cell.seed, "number": i}
        for i, cell in enumerate(study.cells)
    ]
    return {
        "format_version": FORMAT_VERSION,
        "definition": study.definition,
        "sources": {name: dict(file.sources) for name, file in user_files(study).items()},
        "cells": cells,
        "environments": [],
    }


def user_files(study: Study) -> dict[str, UserFile]:
    rows = study.definition["problems"] + study.definition["methods"]
    return {row["name"]: file for row in rows if (file := study.loader.file(row["name"]))}


def read(path: Path) -> Manifest:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] == 1:
            stored = _from_version_1(stored)
        if stored["format_version"] == FORMAT_VERSION:
            return _validated(stored)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is damaged or is not a study's; choose another folder") from None
    version = stored["format_version"]
    raise ValueError(f"{path} has format version {version}; upgrade pss-jax to read it")


def continued(stored: Manifest, study: Study, finished: Callable[[int], bool]) -> Manifest:
    """Fit a study onto a folder's cells, which keep their seeds and files.

    The study may add cells, reorder them and rename them. A `FileExistsError` says why it cannot
    go on without losing finished cells, or mixing them with others that are not comparable.
    """
    manifest = fresh(study) | {"environments": stored["environments"]}
    done = [pair for pair in _described(stored) if finished(pair[0]["number"])]
    _require_same_settings(stored["definition"], study.definition)
    kept = _match(_described(stored), _described(manifest))
    _require_all_kept([cell for cell, _ in done], kept, stored, manifest)

    for name, file in user_files(study).items():
        users = [cell for cell, rows in done if name in (row["name"] for row in rows)]
        if users:
            _require_unchanged(file, stored["sources"].get(name, {}), users)
            manifest["sources"][name] |= stored["sources"].get(name, {})

    numbers = itertools.count(max(cell["number"] for cell in stored["cells"]) + 1)
    for index, cell in enumerate(manifest["cells"]):
        if index in kept:
            cell.update(seed=kept[index]["seed"], number=kept[index]["number"])
        else:
            cell.update(number=next(number for number in numbers if not finished(number)))
    return manifest


def cell_file(number: int) -> str:
    return f"cells/{number:04}.npz"


def to_run_again(cells: list[Any]) -> str:
    files = ", ".join(cell_file(cell["number"]) for cell in cells)
    return "choose another folder" + f", or delete {files} to run them again" * (len(cells) <= 8)


def _from_version_1(stored: Manifest) -> Manifest:
    """Version 1 kept cells in the study's order, and a digest of only the files that it names."""
    digests = stored["definition"].pop("sources")
    return stored | {
        "format_version": 2,
        "sources": {name: {_file_name(name): value} for name, value in digests.items()},
        "cells": [cell | {"number": index} for index, cell in enumerate(stored["cells"])],
    }


def _file_name(name: str) -> str:
    return Path(name.rpartition(":")[0]).name


def _validated(stored: Manifest) -> Manifest:
    """Raise whatever a missing or mistyped part raises, before any of it is relied on."""
    definition = stored["definition"]
    complete = stored["cells"] and all(key in definition for key in _SHARED_SETTINGS)
    for cell, rows in _described(stored):
        whole_numbers = cell["seed"], cell["number"]
        texts = cell["problem"], cell["method"], *(row["name"] for row in rows)
        if {*map(type, whole_numbers)} != {int} or {*map(type, texts)} != {str}:
            complete = False
    if not complete:
        raise ValueError
    sources = {name: dict(files) for name, files in stored["sources"].items()}
    return stored | {"sources": sources, "environments": list(map(dict, stored["environments"]))}


def _described(manifest: Manifest) -> list[tuple[dict[str, Any], Any]]:
    """Pair each cell with the study file's rows for its problem and its method."""
    definition = manifest["definition"]
    rows = itertools.product(definition["problems"], definition["methods"])
    return list(zip(manifest["cells"], rows, strict=True))


def _identity(row: dict[str, Any]) -> str:
    """Say what a row computes, whatever its label, the order of its keys, or 3 against 3.0."""
    settings = {key: value for key, value in row.items() if key not in ("label", "optimum")}
    return json.dumps(json.loads(json.dumps(settings), parse_int=float), sort_keys=True)


def _match(old: list[Any], new: list[Any]) -> dict[int, dict[str, Any]]:
    """Find the stored cell for each index of the new ones. Among twins, labels decide."""
    twins = collections.defaultdict(list)
    for cell, rows in old:
        twins[tuple(map(_identity, rows))].append(cell)
    matches: dict[int, dict[str, Any]] = {}
    for labels in ("problem", "method"), ("method",), ("problem",), ():
        for index, (cell, rows) in enumerate(new):
            free = twins[tuple(map(_identity, rows))]
            alike = [twin for twin in free if all(twin[key] == cell[key] for key in labels)]
            if alike and index not in matches:
                matches[index] = alike[0]
                free.remove(alike[0])
    return matches


def _require_same_settings(theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    differing = [key for key in _SHARED_SETTINGS if theirs[key] != ours[key]]
    if "evaluations" in differing:
        raise FileExistsError(
            f"holds another study, which differs in evaluations: its runs have"
            f" {theirs['evaluations']}, and these methods can all spend {ours['evaluations']};"
            f" set evaluations = {theirs['evaluations']} with populations that divide it, or choose"
            " another folder"
        )
    if differing:
        settings = " and ".join(f"{key} = {json.dumps(theirs[key])}" for key in differing)
        raise FileExistsError(
            f"holds another study, which differs in {' and '.join(differing)};"
            f" set {settings}, or choose another folder"
        )


def _require_all_kept(
    done: list[Any], kept: dict[int, Any], stored: Manifest, manifest: Manifest
) -> None:
    numbers = {cell["number"] for cell in kept.values()}
    for cell in done:
        if cell["number"] not in numbers:
            theirs, ours = (
                collections.Counter(map(_identity, m["definition"]["problems"]))
                for m in (stored, manifest)
            )
            key = "problems" if theirs - ours else "methods"
            raise FileExistsError(
                f"holds another study, which differs in {key}: it has {cell['method']} on"
                f" {cell['problem']}; keep that in the study file as it was, or choose another"
                " folder"
            )


def _require_unchanged(file: UserFile, digests: dict[str, str], users: list[Any]) -> None:
    for name, expected in digests.items():
        path = file.path.parent / name
        found = file.sources.get(name) or digest(path)
        has_moved = found is None and expected in file.sources.values()
        if found != expected and not has_moved:
            raise FileExistsError(
                f"holds another study, which differs in sources: {path} has changed since its"
                f" cells were run; {to_run_again(users)}"
            )
