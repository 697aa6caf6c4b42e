"""Bring the arrays of an earlier format up to date."""

import numpy as np

Arrays = dict[str, np.ndarray]
_KINDS = "constraints", "inequalities", "equalities"


def population_in_version_1(stored: Arrays) -> int | None:
    """Give the population of a lone AdaptivePSS. Every other method's repr states its own."""
    rows = stored.get("state.memory.sample.cut")
    return None if rows is None else len(rows)


def migrated(stored: Arrays, layout: str, size: int) -> Arrays:
    """`layout` and `size` are those of the problem that is to go on."""
    version = int(stored["version"])
    if version == 2 and "record.number" in stored:
        stored = stored | _tables_from_record(stored)
    # Until version 6, `minimize` stored any variables as one vector.
    if version < 6 and "history" in stored and stored.get("layout") == f"x({size},)":
        stored = stored | {"layout": np.array(layout)}
    # Until then, the best point was kept in stretched coordinates.
    if version < 6 and "state.space.stretch.scale" in stored:
        plain = np.where(
            stored["state.space.stretch.scale"] > 0, stored["state.exact"], stored["state.best.x"]
        )
        stored = stored | {"state.best.x": plain}
    return _without_the_guess(stored) if version < 7 and "history" in stored else stored


def _without_the_guess(stored: Arrays) -> Arrays:
    """Until version 7, a run could mix a program's values with those of real calls."""
    number, value = stored.get("checked", (-1, np.nan))
    stored = stored | {"mixed": stored["compiled"] | (number >= 0)}
    if 0 <= number == stored["state.best_evaluation"]:  # the real value was the result's
        sign = -1 if str(stored["kind"]).startswith("maximised") else 1
        stored["state.best.value"] = np.array(sign * value)
    # A table that no row had was stored without columns.
    empty = {
        n for n, a in stored.items() if n.endswith((".constraints", ".residuals")) and not a.size
    }
    lacking = {name.replace("constraints", kind) for name in empty for kind in _KINDS}
    return {name: array for name, array in stored.items() if name not in lacking}


def _tables_from_record(stored: Arrays) -> Arrays:
    """In version 2 the record was the only table, and only an exception was a failure."""
    record = {n.removeprefix("record."): a for n, a in stored.items() if n.startswith("record.")}
    record["failure"] = record["failed"].astype(int)
    first_unfinished = int(stored["state.generation"]) * int(stored["population"])
    is_unfinished = record["number"] >= first_unfinished
    rows = {
        "record": np.ones_like(is_unfinished),
        "unfinished": is_unfinished,
        "failures": record["failed"] & ~is_unfinished,
    }
    causes = np.array(["", "exception: at an infeasible point"])
    tables = {f"{table}.causes": causes for table in rows}
    return tables | {
        f"{t}.{name}": a[kept] for t, kept in rows.items() for name, a in record.items()
    }
