"""Check what a real call of an objective returns. Worker processes get this module."""

from typing import Any

import numpy as np


def read_residuals(output: Any, count: int, batch: str | None, xp: Any) -> Any:
    """Check the objective's output, and give a flat row of residuals for each point."""
    if isinstance(output, dict | list | tuple) and batch is None:
        parts = output.values() if isinstance(output, dict) else output
        if not all(isinstance(part, float) for part in parts):
            return xp.hstack([read_residuals(part, 1, None, xp) for part in parts])
        output = list(parts)
    if isinstance(output, np.ma.MaskedArray):
        output = np.ma.filled(output.astype(float), np.nan)
    if output is None or isinstance(output, str | bytes | dict) or not np.size(output):
        raise TypeError(f"with least_squares, the objective must return residuals, got {output!r}")
    table = xp.asarray(output)
    table = table[None] if batch is None else table.T if batch == "columns" else table
    if table.shape[:1] != (count,):
        raise ValueError(f"expected residuals for each of {count} {batch}, got {np.shape(output)}")
    table = table.reshape(count, -1)
    return (xp.hstack([table.real, table.imag]) if table.dtype.kind == "c" else table).astype(float)


def read_values(output: Any, shape: tuple[int, int], batch: str | None, xp: Any) -> Any:
    """Check the objective's output. As in SciPy, an array of size 1 counts as a scalar."""
    count = shape[0]
    wanted = "a scalar" if batch is None else f"one value for each {batch[:-1]}, shape {(count,)}"
    is_pair = isinstance(output, tuple | list) and len(output) != count
    if output is None or isinstance(output, str | bytes | dict) or (is_pair and batch is None):
        found = f"a {type(output).__name__} of {len(output)}" if is_pair else repr(output)
        raise TypeError(f"the objective must return {wanted}, got {found}")
    if isinstance(output, np.ma.MaskedArray):  # whose hidden data are not its value
        output = np.ma.filled(output.astype(float), np.nan)
    values = xp.asarray(output)
    if values.size != count or max(values.shape, default=1) != count:
        hint = ""
        if batch is not None and values.size == shape[1]:
            other = '"columns"' if batch == "rows" else "True"
            hint = f"; if it expects the other layout, pass vectorized={other}"
        raise ValueError(f"the objective must return {wanted}, got shape {values.shape}{hint}")
    if values.dtype.kind == "c":
        raise TypeError(f"the objective must return real numbers, got {values.dtype}")
    return values.astype(float).reshape(count)
