"""The tables of a study, for its report and the terminal."""

import itertools

import numpy as np

from .. import stats
from .._tables import Field, Table, figure
from ._targets import Reached
from .comparison import Comparison, Row

_MARKS = {"better": " (+)", "worse": " (−)"}
_PRECISIONS = 10, 0.1, 1e-3, 1e-5


def medians(comparison: Comparison, links: dict[str, str] | None = None) -> Table:
    """Set problems against methods. Without `links`, verdicts are spelt out for a terminal."""
    known = [rows[0].cell.loaded.optimum is not None for rows in comparison.problems.values()]
    body = []
    for (label, rows), is_error in zip(comparison.problems.items(), known, strict=True):
        name = label if is_error or not any(known) else f"{label} (value)"
        digits, leader = _digits(rows, 3), min(row.rank for row in rows)
        cells = [Field(name, link=(links or {}).get(label, ""))]
        for row in rows:
            spelt = f" ({row.verdict})" if row.verdict else ""
            mark = _MARKS.get(row.verdict, "") if links else spelt
            text = figure(_shown(row).median, digits) + _shortfall(row) + mark
            leads = row.rank == leader and row.summary.median is not None
            cells.append(Field(text, leads, row.verdict if row.verdict in _MARKS else ""))
        body.append(cells)
    ranks = comparison.mean_ranks
    body.append([Field("mean rank"), *(Field(f"{rank:.2f}") for rank in ranks.values())])
    what = "median error" if any(known) else "median value"
    caption = (
        f"The {what}, with the best rank in bold. (+) and (−) mark a method that is significantly"
        f" better or worse than {next(iter(ranks))}. The last row is the mean rank of the median"
        " run; 1 is best."
    )
    return Table("overview", caption, [what, *ranks], body)


def success_rates(comparison: Comparison, links: dict[str, str]) -> Table | None:
    """Set problems of known optimum against methods."""
    body = []
    for label, rows in comparison.problems.items():
        if (optimum := rows[0].cell.loaded.optimum) is not None:
            rates = [_within(row, stats.solved_below(optimum)) for row in rows]
            cells = [Field(_percent(rate), rate == max(rates) > 0) for rate in rates]
            body.append([Field(label, link=links[label]), *cells])
    caption = "The share of runs that ended feasible and reached the hardest target."
    header = ["success rate", *comparison.mean_ranks]
    return Table("success", caption, header, body) if body else None


def statistics(name: str, rows: list[Row]) -> Table:
    """Describe the final values on one problem."""
    digits, first = _digits(rows, 4), rows[0].cell.method_label
    body = []
    for row in rows:
        shown = _shown(row)
        body.append(
            [
                Field(row.cell.method_label),
                *(Field(figure(value, digits)) for value in shown[:3]),
                Field(figure(shown.std, 3)),
                Field(figure(shown.worst, digits)),
                Field(_percent(shown.feasible)),
                Field(figure(row.p_value, 2)),
                Field(row.verdict, style=row.verdict if row.verdict in _MARKS else ""),
            ]
        )
    what = "value" if rows[0].cell.loaded.optimum is None else "error"
    header = [what, "best", "median", "mean", "std", "worst", "feasible", "p", f"against {first}"]
    return Table(f"{name}-statistics", f"The final {what} of the feasible runs.", header, body)


def effort(name: str, rows: list[Row], reached: dict[str, Reached]) -> Table:
    """Say how far the runs on one problem came, and in what time."""
    optimum = rows[0].cell.loaded.optimum
    precisions = [] if optimum is None else [*_PRECISIONS, stats.solved_below(optimum)]
    body = []
    for row in rows:
        label = row.cell.method_label
        in_python = row.runs.compiled is not None and not row.runs.compiled
        rates = [_percent(_within(row, precision)) for precision in precisions]
        time = f"{float(row.runs.seconds):,.3f} s" + (" in Python" if in_python else "")
        body.append([label, *rates, _percent(reached[label].share[-1]), time, str(row.cell.seed)])
    header = ["method", *(f"≤ {p:.2g}" for p in precisions), "targets", "time", "seed"]
    caption = "The share of runs that ended within each error. " * bool(precisions) + (
        "The share of targets reached. The time is that of all runs, and includes compiling unless"
        " an earlier cell or command left the program."
    )
    return Table(f"{name}-success", caption, header, body)


def _shown(row: Row) -> stats.Summary:
    """Summarise the errors where the optimum is known, and otherwise the values."""
    if row.cell.loaded.optimum is None:
        return row.summary
    return stats.summarise(row.cell.loaded.errors(row.runs.fun), row.runs.success)


def _digits(rows: list[Row], fewest: int) -> int:
    """Find how many digits tell the methods' medians apart, up to what a table can bear."""
    if rows[0].cell.loaded.optimum is not None:
        return fewest
    values = {row.summary.median for row in rows}
    enough = (d for d in itertools.count(6) if len({figure(v, d) for v in values}) == len(values))
    return min(next(enough), 12)


def _within(row: Row, error: float) -> float:
    errors = row.cell.loaded.errors(row.runs.fun)
    return float(np.mean(row.runs.success & (errors <= error)))


def _shortfall(row: Row) -> str:
    """Warn that a median leaves runs out."""
    return f", {_percent(row.summary.feasible)} feasible" if row.summary.feasible < 1 else ""


def _percent(share: float) -> str:
    """Round to a whole percentage, but never to "all" or "none" unless that is so."""
    return ">99%" if 0.99 < share < 1 else "<1%" if 0 < share < 0.01 else f"{share:.0%}"
