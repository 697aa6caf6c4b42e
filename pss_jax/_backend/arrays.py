"""The door for users' arrays: they are copied, and lose neither a mask nor their digits unseen."""

from typing import Any

import jax
import numpy as np

OF_RANGE = 1 / 256  # rounding may take this share of the range of the data,
_OF_STEP = 1 / 2  # and this share of the mean step from one entry to the next
_ROUNDING = 1e-11  # of the data's size; a range below it is float64's own error, as in `np.diff`
_MOST_JUDGED = 2**17  # numbers; the first rows of a larger table stand for all
_USE_X64 = 'call jax.config.update("jax_enable_x64", True) at the start of your program'


def copied(data: Any, name: str, masked_as: Any = None) -> np.ndarray:
    """Give a plain array of our own, with `masked_as` for masked entries; None refuses them."""
    array = np.ma.array(data, copy=True, subok=False) if _may_mask(data) else np.array(data)
    if not np.ma.is_masked(array):
        return np.asarray(array)
    if masked_as is None:
        raise ValueError(
            f"{name} has masked entries, whose hidden numbers would be read; fill them with"
            " np.ma.filled. A fit leaves out the data points that are False in its `where`."
        )
    return np.where(np.ma.getmaskarray(array), masked_as, np.ma.getdata(array))


def narrowed(data: Any, name: str) -> np.ndarray:
    """Give a copy in JAX's precision, or refuse data that this would ruin."""
    wide = copied(data, name) if _may_mask(data) else np.asarray(data)
    if wide.dtype.kind in "OSUMm":
        raise TypeError(f"{name} must be an array of numbers, got dtype {wide.dtype}")
    dtype = jax_dtype(wide)
    with np.errstate(all="ignore"):
        narrow = wide.astype(dtype)
        if dtype.itemsize == wide.dtype.itemsize or not wide.size:
            return narrow
        beyond = narrow != wide if dtype.kind in "iu" else np.isinf(narrow) & np.isfinite(wide)
        if beyond.any():
            raise ValueError(
                f"{name} holds {wide[beyond][0]}, which is beyond JAX's {dtype}; shift or rescale"
                f" the data in NumPy, or {_USE_X64}"
            )
        if dtype.kind in "fc" and wide.ndim and _is_blurred(wide, narrow):
            known = wide[np.isfinite(wide) & (wide != 0)].real
            raise ValueError(
                f"{name} holds values from {known.min()} to {known.max()}, whose differences JAX's"
                f" {dtype} would lose; subtract their offset or rescale them in NumPy, or"
                f" {_USE_X64}. If the differences do not matter, make the array {dtype} beforehand"
            )
    return narrow


def jax_dtype(array: Any) -> Any:
    """JAX takes no big-endian data, such as a FITS file's."""
    return jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))


def first_rows(array: np.ndarray) -> np.ndarray:
    return array[: max(2, _MOST_JUDGED * len(array) // array.size)]


def _may_mask(data: Any) -> bool:
    parts = data if isinstance(data, list | tuple) else [data]
    return any(isinstance(part, np.ma.MaskedArray) for part in parts)


def _is_blurred(wide: np.ndarray, narrow: np.ndarray) -> bool:
    """Say whether rounding takes much of the variation along some axis.

    The lines along an axis are judged together, since one may well be flat, as a decay's tail is.
    """
    wide, narrow = first_rows(wide).real, first_rows(narrow).real
    exact = np.where(np.isfinite(wide) & (wide != 0), wide, np.nan)  # zeros may be padding
    error = np.where(abs(narrow) < np.finfo(narrow.dtype).tiny, 0, narrow) - exact  # as XLA flushes

    def extent(values: np.ndarray, axis: int) -> np.ndarray:
        return np.nan_to_num(np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis))

    def path(values: np.ndarray, axis: int) -> float:
        return float(np.nansum(abs(np.diff(values, axis=axis))))

    return any(
        extent(error, axis).max() > OF_RANGE * extent(exact, axis).max()
        or path(error, axis) > _OF_STEP * path(exact, axis)
        for axis in range(wide.ndim)
        if np.any(extent(exact, axis) > _ROUNDING * np.fmax.reduce(abs(exact), axis))
    )
