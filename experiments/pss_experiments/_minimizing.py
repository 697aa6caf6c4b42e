"""`pss-jax minimize`: solve one problem, and say what was found."""

import contextlib
import csv
import dataclasses
import io
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pss_jax
from pss_jax import Problem
from pss_jax.extend import replacing

from . import _points, _variables
from ._loading import Loader
from ._tables import figure, inert
from ._user_files import printing_to_stderr


def minimize(
    problem: str,
    dim: int | None,
    bounds: Any,
    stated: list[tuple[str, list[str]]] | None,
    integer: list[str] | None,
    log: list[str] | None,
    step: list[list[str]] | None,
    maximize: bool,
    method: str,
    batch: int | None,
    x0: list[list[str]] | None,
    record: Path | None,
    checkpoint: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """`options` go to `pss_jax.minimize` as they are."""
    loader, csv_file = Loader(Path()), record and _Record(record, checkpoint)
    kept = csv_file.checkpoint if csv_file else checkpoint and checkpoint.absolute()
    printing_aside = printing_to_stderr if as_json else contextlib.nullcontext
    with printing_aside():
        optimiser = loader.method(method, **({} if batch is None else {"batch": batch}))
        # A user's file runs in JAX's usual precision, or its own, as it would in plain Python.
        is_ours = loader.file(problem) is None
        with jax.enable_x64(True):
            if stated is None:
                task = loader.problem(problem, dim, bounds).problem
            elif (bounds, dim) == (None, None):
                task = _variables.named(loader.function(problem), stated)
            else:
                raise ValueError("--variable and --categories take the place of --bounds and --dim")
            if maximize or (integer, log, step) != (None, None, None):
                if bounds is None and stated is None:
                    raise ValueError(f"{problem} has its own integers, scales and direction")
                task = _variables.with_scales(task, integer, log, step, maximize)
            task = _jitted(task) if is_ours else task
        precision = jax.enable_x64(True) if is_ours else contextlib.nullcontext()
        if task.unbounded and x0 is None:
            raise ValueError("an infinite bound needs a point to start from: add --x0")
        starts = x0 and [_variables.start(task, words, not is_ours) for words in x0]
        starts = starts and jax.tree.map(lambda *values: np.stack(values), *starts)
        options.update(method=optimiser, x0=starts, record_evaluations=bool(record), errors=False)

    began, result = time.perf_counter(), None
    try:
        with printing_aside(), precision, loader.active(method, problem):
            result = pss_jax.minimize(task, checkpoint=kept, **options)
    except BaseException as error:
        partial = getattr(error, "result", None)
        result = partial if getattr(partial, "nfev", 0) else None
        if kept and kept.exists() and result is not None:
            error.add_note(f"The same command goes on from {checkpoint or f'{record}.npz'}")
        raise
    finally:
        if result is not None:
            print((_as_json if as_json else _as_text)(task, result, time.perf_counter() - began))
    if csv_file:
        csv_file.write(_as_csv(task, result).encode())
    if not result.success:
        raise ValueError(result.message)


def _jitted(problem: Problem) -> Problem:
    """Have one of the catalogue's problems compiled, as a user's own `jax.jit` is."""
    functions = {
        name: getattr(problem, name) for name in ("objective", "constraints", "equalities")
    }
    jitted: Any = {name: jax.jit(f) for name, f in functions.items() if f is not None}
    return dataclasses.replace(problem, **jitted)


class _Record:
    """The CSV file. It needs a checkpoint, or a crash would lose its evaluations."""

    def __init__(self, path: Path, checkpoint: Path | None):
        self._name, self._path, self._owns_checkpoint = path, path.absolute(), checkpoint is None
        self.checkpoint = (checkpoint or Path(f"{path}.npz")).absolute()
        if path.is_dir() or not path.parent.is_dir() or path.resolve() == self.checkpoint.resolve():
            raise ValueError(f"--record needs a file of its own in an existing folder, got {path}")
        if path.exists() and not (self.checkpoint.exists() and _is_record(path)):
            raise FileExistsError(f"{path} exists; move it away, or choose another file")

    def write(self, table: bytes) -> None:
        """Replace only an earlier part of this same record."""
        earlier = self._path.read_bytes() if self._path.exists() else b""
        if _unnumbered(earlier) - _unnumbered(table):
            raise FileExistsError(
                f"{self._name} holds evaluations that are not this run's; move it away, and the"
                " same command writes the record from the checkpoint"
            )
        with replacing(self._path) as file:
            file.write(table)
        if self._owns_checkpoint:
            self.checkpoint.unlink(missing_ok=True)


def _is_record(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len("evaluation,")) == b"evaluation,"


def _unnumbered(table: bytes) -> set[bytes]:
    return {line.partition(b",")[2] for line in table.splitlines()}


def _as_csv(problem: Problem, result: Any) -> str:
    evaluations = result.evaluations
    names, count = _points.names(problem.lower), len(evaluations.fun)
    leaves = zip(jax.tree.leaves(evaluations.x), jax.tree.leaves(problem.lower), strict=True)
    columns = [np.reshape(x, (count, np.size(low))) for x, low in leaves] + [evaluations.fun]
    results = ["value"]
    if np.size(evaluations.constraints):
        columns += [evaluations.constraints, evaluations.violation]
        results += [*(f"constraint[{i}]" for i in range(columns[-2].shape[1])), "violation"]
    rows = np.column_stack(columns).tolist()
    for name, choices in (problem.categories or {}).items():
        column, texts = names.index(str(name)), list(map(_points.choice_text, choices))
        texts = [inert(c) if isinstance(c, str) else t for c, t in zip(choices, texts, strict=True)]
        for row in rows:
            row[column] = texts[int(row[column])]
    text = io.StringIO()
    writer = csv.writer(text)
    variables = _distinct(list(map(inert, names)), {"evaluation", *results})
    writer.writerow(["evaluation", *variables, *results])
    writer.writerows([i, *row] for i, row in enumerate(rows, result.nfev - count))
    return text.getvalue()


def _distinct(names: list[str], taken: set[str]) -> list[str]:
    """Lengthen each name that another column has."""
    distinct: list[str] = []
    for given in names:
        name = given
        while name in taken or name in distinct or (name != given and name in names):
            name += "_"
        distinct.append(name)
    return distinct


def _as_text(problem: Problem, result: Any, seconds: float) -> str:
    error = "" if result.standard_error is None else f" ± {figure(result.standard_error)}"
    lines = [result.message, f"value    {figure(result.fun, 12)}{error}"]
    lines.append(_points.labelled("at", problem, result.x))
    if result.violation:
        lines.append(f"breaks   the constraints by {figure(result.violation)} in all")
    failed = f", of which {result.nfail:,} failed" * bool(result.nfail)
    how = "compiled" if result.compiled else "in Python"
    lines += [f"spent    {result.nfev:,} evaluations{failed}", f"time     {seconds:.2f} s, {how}"]
    return "\n".join(lines)


def _as_json(problem: Problem, result: Any, seconds: float) -> str:
    plain = "fun", "standard_error", "violation", "success", "message", "nfev", "nfail", "compiled"
    facts = {"x": _points.as_json(problem, result.x)} | {name: result[name] for name in plain}
    return _points.json_text(facts | {"status": result.status.name, "seconds": seconds})
