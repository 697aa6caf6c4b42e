"""Find the paper's study files, and run them."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pss_jax.extend import unknown

from .._tables import Table, figure, markdown
from ..stats import summarise
from ..study import run_study
from ..study.comparison import Comparison

_GLOBAL_BASIN = 389.33, 452.16  # of Schwefel's function in each variable, from Section 3.1


def reproduce(names: Sequence[str], out: Path, *, progress: bool | None = None) -> None:
    """Run the named experiments, or all, each into its own folder under `out`.

    Args:
        names: such as "section_3_1" or "table_2"; none means all.
        out: the folder for the results.
        progress: show a bar; None shows it only for long work on a terminal.
    """
    for file in _select(names):
        from .. import plots

        run = functools.partial(run_study, file, out / file.stem, progress=progress)
        if file.stem == "section_3_1":
            figures = [("Eqs. 10-12 for Schwefel.", plots.probabilities())]
            outcome = run(figures=figures, tables=_basins)
            (table,) = _basins(outcome.comparison)
            print(outcome.digest(), markdown(table.header, table.rows), "", sep="\n", flush=True)
        else:
            print(run().digest(), "", sep="\n", flush=True)


def _select(names: Sequence[str]) -> list[Path]:
    """Find the study files. "2", "table2" and "Table 2" all mean table_2 and table_2_shifted."""
    files = sorted(
        Path(__file__).parent.glob("*.toml"),
        key=lambda f: (int(_words(f.stem)[0]) * ("table" in f.stem), f.stem),
    )
    chosen = []
    for name in names:
        words = _words(name)
        matches = [file for file in files if words and _words(file.stem)[: len(words)] == words]
        # A bare 3 is the table, not Section 3.1.
        matches = [file for file in matches if "table" in file.stem] or matches
        if not matches:
            raise ValueError(unknown("experiment", name, [file.stem for file in files]))
        chosen += matches
    return list(dict.fromkeys(chosen)) or files


def _words(name: str) -> list[str]:
    return [w for w in re.findall(r"\d+|[a-z]+", name.lower()) if w not in ("table", "section")]


def _basins(comparison: Comparison) -> list[Table]:
    """Section 3.1 reports the runs that end in the global basin."""
    rows = []
    for row in next(iter(comparison.problems.values())):
        inside = np.all((row.runs.x >= _GLOBAL_BASIN[0]) & (row.runs.x <= _GLOBAL_BASIN[1]), axis=1)
        summary = summarise(row.runs.fun, inside)
        spread = f"{figure(summary.mean, 3)} ± {figure(summary.std, 3)}"
        rows.append([row.cell.method_label, f"{summary.feasible:.1%}", spread])
    caption = "The runs that ended with both variables between {} and {}.".format(*_GLOBAL_BASIN)
    return [Table("basins", caption, ["method", "in the global basin", "mean of those runs"], rows)]
