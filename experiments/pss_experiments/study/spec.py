"""Read a study file into cells, refusing any mistake before anything runs."""

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from pss_functions._text import read_text
from pss_jax.extend import Method, check_whole, unknown

from .. import _environment
from .._loading import MOST_VARIABLES, Loader, require_finite, variables
from .._solving import Loaded
from . import _toml

_STUDY_KEYS = {
    "title": str,
    "runs": int,
    "evaluations": int,
    "seed": int,
    "precision": str,
    "jit": bool,
    "milestones": list,
    "problems": list,
    "methods": list,
}
_PROBLEM_KEYS = {
    "name": str,
    "label": str,
    "dim": int,
    "shifted": bool,
    "bounds": list,
    "data": str,
    "optimum": float,
    "jit": bool,
}
_KINDS = {str: "text in quotes", int: "a whole number", bool: "true or false", list: "a list"}
_KINDS[float] = "a number"
_NOT_VARIED = "bounds", "stages"  # lists in their own right
_NOT_IN_LABEL = "label", "dim", "shifted"  # which every label shows anyway
_BOX_ARRAYS = 3  # the bounds, and a shift
_MOST_CELLS = 10_000
_MOST_BYTES = 2**20


class Entry(NamedTuple):
    """One problem or method of the study."""

    name: str  # as the file gives it
    label: str
    default_label: str  # what it would be called without a label
    item: Any


class Cell(NamedTuple):
    """One problem under one method: a single sweep."""

    problem_label: str
    method_label: str
    name: str  # the problem's, as the file gives it
    method_name: str
    loaded: Loaded
    method: Method
    seed: int


class Study(NamedTuple):
    title: str
    runs: int
    evaluations: int
    seed: int
    precision: str
    milestones: list[int]
    cells: list[Cell]
    definition: dict[str, Any]  # what the file decides about the results, as JSON
    loader: Loader

    def active(self, cell: Cell) -> contextlib.AbstractContextManager[None]:
        """Let the user's own code in a cell run."""
        return self.loader.active(cell.method_name, cell.name)


def read_study(path: Path) -> Study:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large for a study file; the limit is 1 MiB")
    text = read_text(path)
    with _located(str(path)):
        table = _checked(_toml.parse(text), _STUDY_KEYS)
        precision = table.get("precision", "float64")
        if precision not in ("float32", "float64"):
            raise ValueError(unknown("precision", precision, ("float32", "float64")))
        with jax.enable_x64(precision == "float64"):
            return _build(table, precision, path)


def _build(table: dict[str, Any], precision: str, path: Path) -> Study:
    runs = check_whole("runs", table.get("runs", 30), 1, 2**63)
    seed = check_whole("seed", table.get("seed", 0), 0, np.inf)
    problem_rows, method_rows = _expand(table, "problems"), _expand(table, "methods")
    if len(problem_rows) * len(method_rows) > _MOST_CELLS:
        raise ValueError(f"a study is limited to {_MOST_CELLS:,} cells")
    if "jit" in table:
        problem_rows = [{"jit": table["jit"]} | row for row in problem_rows]
    loader = Loader(path.parent)
    methods = _entries("methods", method_rows, _method, loader)
    most = check_whole("evaluations", table.get("evaluations", 15_030), 1)
    budget = _shared_budget(most, [method.item for method in methods])
    milestones = _milestones(table.get("milestones"), budget)
    budgeted = {method.label: method.item.with_budget(budget) for method in methods}
    # Building large problems takes time and memory itself, so first go by what the file states.
    stated = [(row["name"], row.get("dim")) for row in problem_rows]
    sizes = [
        (name, min(dim, MOST_VARIABLES)) for name, dim in stated if isinstance(dim, int | float)
    ]
    _require_memory(sizes, budgeted, runs, precision)
    problems = _entries("problems", problem_rows, _problem, loader)
    sizes = [(problem.label, variables(problem.item.problem)) for problem in problems]
    _require_memory(sizes, budgeted, runs, precision)

    cells = [_cell(*pair, budget, seed) for pair in itertools.product(problems, methods)]
    definition = {
        "runs": runs,
        "evaluations": budget,
        "seed": seed,
        "precision": precision,
        "milestones": milestones,
        "problems": problem_rows,
        "methods": method_rows,
    }
    title = table.get("title", path.stem)
    return Study(title, runs, budget, seed, precision, milestones, cells, definition, loader)


def _cell(problem: Entry, method: Entry, budget: int, seed: int) -> Cell:
    # Each cell has a seed of its own, as the rank-sum test takes samples to be independent.
    own_seed = zlib.crc32(f"{seed}\n{problem.default_label}\n{method.default_label}".encode())
    names = problem.label, method.label, problem.name, method.name
    return Cell(*names, problem.item, method.item.with_budget(budget), own_seed)


def _milestones(given: list[Any] | None, budget: int) -> list[int]:
    usual = [max(1, budget // share) for share in (20, 10, 2, 1)]
    milestones = sorted({check_whole("a milestone", m, 1) for m in given or usual})
    if milestones[-1] > budget:
        raise ValueError(f"milestones count evaluations, so they cannot exceed {budget}")
    return milestones


def _require_memory(
    sizes: list[tuple[str, Any]], methods: dict[str, Method], runs: int, precision: str
) -> None:
    """Refuse a study that cannot fit, in terms that its file can act on."""
    installed = _environment.memory()
    # All problems, and the answers of all cells, are held until the report is written.
    held = (runs * len(methods) + _BOX_ARRAYS) * sum(size for _, size in sizes)
    for (problem, size), (label, method) in itertools.product(sizes, methods.items()):
        numbers = {  # a sweep's results are copied once
            "lower runs or evaluations": 2 * runs * (method.iterations + 1),
            "lower runs or dim": runs * (size + 8) + held,
            "lower population or dim": 2 * method.population * size,
        }
        if (needed := sum(numbers.values()) * np.dtype(precision).itemsize) > installed:
            raise ValueError(
                f"with {label} on {problem}, the study would need {needed / 1e9:,.1f} GB of"
                f" memory, and this machine has {installed / 1e9:,.1f} GB:"
                f" {max(numbers, key=numbers.__getitem__)}"
            )


def _expand(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Turn each entry into one row for every combination of its listed values."""
    if not table.get(key):
        raise ValueError(f"there are no {key}: add [[{key}]] with a name")
    rows: list[dict[str, Any]] = []
    for entry in table[key]:
        entry = entry if isinstance(entry, dict) else {"name": entry}
        if "name" not in entry:
            raise ValueError(f"{key}: every entry needs a name, but one has only {list(entry)}")
        choices = [
            value if isinstance(value, list) and name not in _NOT_VARIED else [value]
            for name, value in entry.items()
        ]
        if not all(choices):
            raise ValueError(f"{key}: {list(entry)[choices.index([])]} is an empty list")
        combinations = itertools.islice(itertools.product(*choices), _MOST_CELLS + 1 - len(rows))
        varied = [name for name, values in zip(entry, choices, strict=True) if len(values) > 1]
        rows += (_labelled(dict(zip(entry, row, strict=True)), varied) for row in combinations)
    return rows


def _labelled(row: dict[str, Any], varied: list[str]) -> dict[str, Any]:
    """Tell apart the rows that share a label, as in "Mine (alpha=0.7)"."""
    shown = ", ".join(f"{key}={row[key]}" for key in varied if key not in _NOT_IN_LABEL)
    has_label = isinstance(row.get("label"), str)
    return row | {"label": f"{row['label']} ({shown})"} if shown and has_label else row


def _entries(key: str, rows: list[dict[str, Any]], load: Any, loader: Loader) -> list[Entry]:
    entries: dict[str, Entry] = {}
    for row in rows:
        with _located(f"{key}, {row['name']}"):
            entry = load(row, loader)
            if entry.label in entries:
                advice = "remove one, or give each its own label"
                raise ValueError(f"{entry.label!r} comes twice; {advice}")
        entries[entry.label] = entry
    return list(entries.values())


def _problem(row: dict[str, Any], loader: Loader) -> Entry:
    row = _checked(row, _PROBLEM_KEYS)
    name = row["name"]
    options: dict[str, Any] = {"shifted": True} if row.get("shifted") else {}
    if "data" in row:
        options["data"] = loader.folder / row["data"]
    loaded = loader.problem(name, row.get("dim"), row.get("bounds"), row.get("jit"), **options)
    require_finite(name, loaded.problem)
    if "optimum" in row:
        if loaded.optimum is not None:
            raise ValueError(f"its optimum is known to be {loaded.optimum}, so leave that out")
        if not np.isfinite(row["optimum"]):
            raise ValueError(f"optimum must be finite, got {row['optimum']}")
        loaded = loaded._replace(optimum=row["optimum"])
    details = " shifted" * row.get("shifted", False) + f", n = {variables(loaded.problem)}"
    return Entry(name, row.get("label", name) + details, name + details, loaded)


def _method(row: dict[str, Any], loader: Loader) -> Entry:
    settings = {key: value for key, value in row.items() if key not in ("name", "label")}
    names = _checked({key: row[key] for key in row.keys() - settings}, {"name": str, "label": str})
    for key, value in settings.items():
        if key in ("iterations", "max_evals"):
            raise ValueError(f"{key} follows from the study's evaluations, which all methods share")
        if isinstance(value, list | dict) and key not in _NOT_VARIED:
            raise ValueError(f"{key} must be one value or a flat list of them, got {value}")
    shown = ", ".join(f"{key}={value}" for key, value in settings.items())
    name = names["name"]
    default = f"{name} ({shown})" if shown else name
    return Entry(name, names.get("label", default), default, loader.method(name, **settings))


def _shared_budget(most: int, methods: list[Method]) -> int:
    """Find the largest budget that every method can spend in whole generations."""
    budget = most
    while budget >= most / 2:
        spent = min(method.with_budget(budget).evaluations for method in methods)
        if spent == budget:
            return budget
        budget = spent
    sizes = sorted({method.population for method in methods})
    raise ValueError(f"evaluations must be near a common multiple of the populations {sizes}")


def _checked(table: dict[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for key, value in table.items():
        if key not in kinds:
            misplaced = key in _STUDY_KEYS and kinds is not _STUDY_KEYS
            above = f"{key} belongs at the top of the file, above the first [[table]]"
            raise ValueError(above if misplaced else unknown("key", key, kinds))
        if kinds[key] is int and isinstance(value, float) and value.is_integer():
            value = int(value)  # such as 3e4
        if kinds[key] is float and type(value) is int:
            value = float(value)
        if type(value) is not kinds[key]:
            raise ValueError(f"{key} must be {_KINDS[kinds[key]]}, got {value!r}")
        checked[key] = value
    return checked


@contextlib.contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {error}").with_traceback(error.__traceback__) from None
