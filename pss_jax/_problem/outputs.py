"""Check what a user's functions return, traced or by real calls: `xp` is JAX's NumPy or NumPy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def read_value(output: Any, xp: Any) -> Any:
    """Give the objective's value. As in SciPy, an array of size 1 counts as a scalar."""
    is_several = isinstance(output, tuple | list) and len(output) != 1
    if is_several or output is None or isinstance(output, str | bytes | Mapping):
        found = f"a {type(output).__name__} of {len(output)}" if is_several else repr(output)
        raise TypeError(f"the objective must return a scalar, got {found}")
    value = as_array(output, xp)
    if value.size != 1:
        raise ValueError(f"the objective must return a scalar, got shape {value.shape}")
    if value.dtype.kind == "c":
        raise TypeError(f"the objective must return a real number, got {value.dtype}")
    return value.astype(float).reshape(())


def read_residuals(output: Any, xp: Any) -> Any:
    """Give one flat array, with the imaginary parts of complex residuals after all the rest."""
    if type(output) is xp.ndarray and output.dtype == float and output.size:  # kept quick
        return output.flatten()
    parts = _flat_parts(output, xp)
    if not any(part.size for part in parts) or any(part.dtype.kind in "SU" for part in parts):
        raise ValueError(f"with least_squares, the objective must return residuals, got {output!r}")
    parts += [part.imag for part in parts if part.dtype.kind == "c"]
    return xp.concatenate([part.real.astype(float) for part in parts])


def require_shape(where: tuple[int, ...], output: Any, xp: Any) -> None:
    """Refuse a `where` of a shape that is not the residuals'. Either of the two may be flat."""
    parts = _parts(output, xp)
    entries = sum(part.size for part in parts)
    shape = (len(parts), *parts[0].shape) if len({a.shape for a in parts}) == 1 else (entries,)
    theirs, ours = (tuple(length for length in axes if length != 1) for axes in (shape, where))
    imaginary = sum(part.size for part in parts if part.dtype.kind == "c")
    is_alike = theirs == ours or min(len(theirs), len(ours)) < 2
    if not is_alike or math.prod(where) not in (entries, entries + imaginary):
        raise ValueError(f"where has shape {where}, but the residuals have {theirs}")


def read_constraint(output: Any, xp: Any) -> Any:
    """Give one flat array."""
    parts = _flat_parts(output, xp)
    if any(part.dtype == bool for part in parts):
        raise TypeError("a constraint must give numbers that say how far off it is, not booleans")
    if output is None or any(part.dtype.kind in "SUc" for part in parts):
        raise TypeError(f"a constraint must give real numbers, got {output!r}")
    return xp.concatenate([xp.zeros(0), *(part.astype(float) for part in parts)])


def read_jacobian(output: Any, rows: int, point: Any, xp: Any) -> Any:
    """Give (rows, variables). Where the point has names, so may the derivatives."""
    if isinstance(output, Mapping) and isinstance(point, Mapping):
        for name in output.keys() - point.keys():
            raise ValueError(f"jac names {name!r}, but the variables have no such name")
        parts = [
            read_jacobian(output[name], rows, part, xp)
            if name in output
            else xp.zeros((rows, _size(part)))
            for name, part in point.items()
        ]
        return xp.concatenate(parts, axis=1)
    table = xp.asarray(output.toarray() if hasattr(output, "toarray") else output, float)
    size, lengths = _size(point), [length for length in table.shape if length != 1]
    endings = [size], [length for length in getattr(point, "shape", [size]) if length != 1]
    ends_with_variables = size == 1 or any(lengths[-len(end) :] == end for end in endings)
    if table.size != rows * size or not ends_with_variables:
        shape = (size,) if rows == 1 else (rows, size)
        raise ValueError(f"jac must give shape {shape}, got {table.shape}")
    return table.reshape(rows, size)


def as_array(output: Any, xp: Any) -> Any:
    if isinstance(output, np.ma.MaskedArray):  # whose hidden data are not its value
        output = np.ma.filled(output.astype(float), np.nan)
    return xp.asarray(output)


def _flat_parts(output: Any, xp: Any) -> list[Any]:
    return [part.ravel() for part in _parts(output, xp)]


def _parts(output: Any, xp: Any) -> list[Any]:
    if output is None:
        return []
    if not isinstance(output, Mapping | list | tuple):
        return [as_array(output, xp)]
    parts = list(output.values() if isinstance(output, Mapping) else output)
    if all(isinstance(part, float) for part in parts):  # a long list of numbers, kept quick
        return [xp.asarray(parts)]
    return [array for part in parts for array in _parts(part, xp)]


def _size(point: Any) -> int:
    """Count the variables. A category's choice, whatever it is, is one."""
    return sum(map(_size, point.values())) if isinstance(point, dict) else getattr(point, "size", 1)
