"""`pss-jax minimize`: solve one problem, and say what was found."""

import contextlib
import csv
import io
import json
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pss_jax
from pss_jax import Problem

from . import _points, _variables
from ._files import write_whole
from ._loading import Loader
from ._tables import figure, inert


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
    loader = Loader(Path())
    # What the user's code prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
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
        precision = jax.enable_x64(True) if is_ours else contextlib.nullcontext()
        if task.unbounded and x0 is None:
            raise ValueError("an infinite bound needs a point to start from: add --x0")
        starts = x0 and [_variables.start(task, words, not is_ours) for words in x0]
        starts = starts and jax.tree.map(lambda *values: np.stack(values), *starts)
        options.update(method=optimiser, x0=starts, record_evaluations=bool(record))

        began = time.perf_counter()
        with precision, loader.active(method, problem), _safe_place(record, checkpoint) as kept:
            result = pss_jax.minimize(task, checkpoint=kept, **options)
            if record:
                write_whole(record, _as_csv(task, result.evaluations).encode())
    seconds = time.perf_counter() - began
    print(_as_json(task, result, seconds) if as_json else _as_text(task, result, seconds))
    if not result.success:
        raise ValueError(result.message)


@contextlib.contextmanager
def _safe_place(record: Path | None, checkpoint: Path | None) -> Iterator[Path | None]:
    """Give the checkpoint to use. A record needs one, or a crash would lose its evaluations."""
    if record is None:
        yield checkpoint
        return
    kept = checkpoint or record.with_name(f"{record.name}.npz")
    if record.is_dir() or not record.parent.is_dir() or record.resolve() == kept.resolve():
        raise ValueError(f"--record needs a file of its own in an existing folder, got {record}")
    if record.exists() and not (kept.exists() and _is_record(record)):
        raise FileExistsError(f"{record} exists; move it away, or choose another file")
    try:
        yield kept
    except BaseException as error:
        if kept.exists() and checkpoint is None:
            error.add_note(f"The same command goes on from {kept}")
        raise
    if checkpoint is None:
        kept.unlink(missing_ok=True)


def _is_record(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len("evaluation,")) == b"evaluation,"


def _as_csv(problem: Problem, evaluations: Any) -> str:
    names, count = _points.names(problem.lower), len(evaluations.fun)
    leaves = zip(jax.tree.leaves(evaluations.x), jax.tree.leaves(problem.lower), strict=True)
    columns = [np.reshape(x, (count, np.size(low))) for x, low in leaves] + [evaluations.fun]
    header = ["evaluation", *map(inert, names), "value"]
    if np.size(evaluations.constraints):
        columns += [evaluations.constraints, evaluations.violation]
        header += [*(f"constraint[{i}]" for i in range(columns[-2].shape[1])), "violation"]
    rows = np.column_stack(columns).tolist()
    for name, choices in (problem.categories or {}).items():
        column, texts = names.index(str(name)), list(map(_points.choice_text, choices))
        texts = [inert(c) if isinstance(c, str) else t for c, t in zip(choices, texts, strict=True)]
        for row in rows:
            row[column] = texts[int(row[column])]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([i, *row] for i, row in enumerate(rows))
    return text.getvalue()


def _as_text(problem: Problem, result: Any, seconds: float) -> str:
    lines = [result.message, f"value    {figure(result.fun, 12)}"]
    lines.append(_points.labelled("at", problem, result.x))
    if result.violation:
        lines.append(f"breaks   the constraints by {figure(result.violation)} in all")
    failed = f", of which {result.nfail:,} failed" * bool(result.nfail)
    how = "compiled" if result.compiled else f"in Python: {result.why_not_compiled}"
    lines += [f"spent    {result.nfev:,} evaluations{failed}", f"time     {seconds:.2f} s, {how}"]
    return "\n".join(lines)


def _as_json(problem: Problem, result: Any, seconds: float) -> str:
    facts = {"x": _points.as_json(problem, result.x)}
    for name in "fun", "violation":  # JSON has no infinity
        facts[name] = float(result[name]) if math.isfinite(result[name]) else None
    plain = "success", "message", "nfev", "nfail", "compiled", "why_not_compiled"
    facts |= {name: result[name] for name in plain}
    return json.dumps(facts | {"status": result.status.name, "seconds": seconds})
