"""Fit the arrays of a checkpoint to a later format, a larger budget, or newly declared noise."""

import numpy as np

Arrays = dict[str, np.ndarray]
# Leaves that only the memory of an AdaptivePSS has:
_MARK = ".agreement.optima"  # always,
_OPTIONAL_MARKS = ".shares.success", ".race.winner"  # with a long budget, and under noise
_MARK_IN_VERSION_1 = ".sample.cut"


def population_in_version_1(stored: Arrays) -> int | None:
    """Give the population of a lone AdaptivePSS. Every other method's repr states its own."""
    rows = stored.get("state.memory" + _MARK_IN_VERSION_1)
    return None if rows is None else len(rows)


def migrated(stored: Arrays, fresh: Arrays) -> Arrays:
    """Take from a fresh state what the stored one lacks.

    An AdaptivePSS whose stages are no longer those that it stored begins them again, from the
    best point. Before version 3 all had other stages, and version 1 had no equality tolerance.
    Versions 3 and 4 hold one more array for its stages, which is simply not read.
    """
    version = int(stored["version"])
    renewed = ["state.space.tolerance"] if version == 1 else []
    if "state.standard_error" not in stored:
        renewed.append("state.standard_error")
    for owner in (name.removesuffix(_MARK) for name in fresh if name.endswith(_MARK)):
        changed = any(
            (owner + mark in stored) != (owner + mark in fresh) for mark in _OPTIONAL_MARKS
        )
        if version < 3 or changed:
            renewed.append(owner + ".")
    if version < 4 and "record.number" in stored:
        stored = stored | _tables_from_record(stored)
    return stored | {name: leaf for name, leaf in fresh.items() if name.startswith(tuple(renewed))}


def _tables_from_record(stored: Arrays) -> Arrays:
    """Before version 4 the record was the only table, and only an exception was a failure."""
    record = {name.removeprefix("record."): a for name, a in stored.items() if "record." in name}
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
