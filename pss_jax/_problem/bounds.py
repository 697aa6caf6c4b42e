"""Turn the bounds that a user typed into checked arrays of one float type."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arrays import OF_RANGE, copied
from .._backend.checks import is_traced
from .names import Categories, for_every_name


def is_numbers(node: Any) -> bool:
    """Whether a node is a number, or plain lists or tuples of them, with None for a missing one."""

    def entries(node: Any) -> list[Any]:
        nested = type(node) in (list, tuple)
        return [entry for part in node for entry in entries(part)] if nested else [node]

    given = [entry for entry in entries(node) if entry is not None]
    return bool(given) and all(np.isscalar(x) or getattr(x, "ndim", None) == 0 for x in given)


def as_arrays(tree: Any, missing: float = np.nan, name: str = "a bound or a point") -> Any:
    """Make every leaf an array. A list of numbers is one leaf, and None in a tree is no leaf."""

    def convert(leaf: Any) -> Any:
        if is_traced(leaf):
            return jnp.asarray(leaf)
        array = copied(leaf, name)
        if array.dtype != object:
            return array
        return np.where(np.equal(array, None), missing, array).astype(float)  # type: ignore[call-overload]

    if type(tree) in (list, tuple, type(None)) and not jax.tree.leaves(tree):
        return convert(tree)
    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def require_alike(name: str, tree: Any, lower: Any) -> None:
    found, expected = jax.tree.structure(tree), jax.tree.structure(lower)
    if found != expected:  # type: ignore[operator]
        raise ValueError(f"{name} must have the structure of lower, {expected}, got {found}")


def refuse(wrong: Any, label: str, rule: str, **values: Any) -> None:
    """Raise for the first variable at which `wrong` holds."""
    if np.any(wrong):
        index = tuple(np.argwhere(wrong)[0]) if np.ndim(wrong) else ()
        name = label + (f"[{', '.join(map(str, index))}]" if index else "")
        found = ", ".join(f"{key} {value[index]}" for key, value in values.items())
        raise ValueError(f"{name}: {rule}, got {found}")


def prepare(
    lower: Any, upper: Any, step: Any, integer: Any, log: Any, categories: Categories
) -> dict[str, Any]:
    """Return `lower`, `upper`, `step` and `log` as trees of equally shaped arrays."""
    lower, upper = as_arrays(lower, -np.inf, "lower"), as_arrays(upper, np.inf, "upper")
    require_alike("upper", upper, lower)
    paths, structure = jax.tree.flatten_with_path(lower)
    labels = ["x" + jax.tree_util.keystr(path) for path, _ in paths]
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if not sum(low.size for low in lows):
        raise ValueError("the bounds hold no variable")

    def per_leaf(name: str, option: Any, of_category: bool = False) -> list[Any]:
        option = for_every_name(name, option, lower)
        option = as_arrays(False if option is None else option, name=name)
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(option, lower))
        except ValueError:
            require_alike(name, option, lower)
            raise
        if len(lows) > 1 and getattr(option, "shape", None):
            require_alike(name, option, lower)
        pairs = zip(leaves, categories.leaves(lower), strict=True)
        return [np.asarray(of_category) if chosen else leaf for leaf, chosen in pairs]

    dtype = _float_type(lows + highs)
    options = per_leaf("step", step), per_leaf("integer", integer, True), per_leaf("log", log)
    columns = [
        _prepare_leaf(dtype, *leaf) for leaf in zip(labels, lows, highs, *options, strict=True)
    ]
    trees = (jax.tree.unflatten(structure, leaves) for leaves in zip(*columns, strict=True))
    lower, upper, steps, logs = trees
    return {
        "lower": lower,
        "upper": upper,
        "step": None if step is None and integer is None and not categories else steps,
        "log": None if log is None else logs,
        "unbounded": any(not is_traced(b) and np.isinf(b).any() for b in lows + highs),
    }


def _float_type(arrays: list[Any]) -> np.dtype:
    """Follow JAX's precision, unless every float among the bounds is narrower."""
    sizes = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return np.dtype(jnp.result_type(float) if max(sizes, default=8) == 8 else np.float32)


def _prepare_leaf(
    dtype: np.dtype, label: str, low: Any, high: Any, step: Any, integer: Any, log: Any
) -> tuple[Any, ...]:
    for name, array in {"upper": high, "step": step, "integer": integer, "log": log}.items():
        if array.shape != low.shape and (name == "upper" or array.ndim):
            raise ValueError(f"{label}: lower has shape {low.shape} but {name} has {array.shape}")
    traced = is_traced(low, high, step, integer, log)
    xp, wide = (jnp, dtype) if traced else (np, float)
    low, high, step = (xp.broadcast_to(a, low.shape).astype(wide) for a in (low, high, step))
    integer, log = (xp.broadcast_to(a, low.shape).astype(bool) for a in (integer, log))
    given = {"lower": low, "upper": high}
    low, high = xp.where(integer, xp.ceil(low), low), xp.where(integer, xp.floor(high), high)
    step = xp.where(integer & (step == 0), 1, step)
    if traced:
        return low, high, step, log

    def require(holds: Any, rule: str, **more: Any) -> None:
        refuse(~holds, label, rule, **given, **more)

    require((low < np.inf) & (high > -np.inf), "bounds must be numbers, or open to -∞ or +∞")
    require(given["lower"] <= given["upper"], "lower must not exceed upper")
    require(low <= high, "an integer variable needs a whole number between its bounds")
    require(~log | (low > 0), "a log-scaled variable needs a positive lower bound")
    require(step >= 0, "step must be 0 or positive", step=step)
    require(~integer | (step % 1 == 0), "an integer variable needs a whole step", step=step)
    with np.errstate(over="ignore", invalid="ignore"):
        inner = _round_inward(low, high, dtype)
        size = np.max(np.nan_to_num(np.abs([low, high]), posinf=0), axis=0)
        slack = 2 * np.finfo(np.float32).eps * size
        fits = (low == high) | (step <= high - low + slack)
        require(fits, "step must fit between the bounds", step=step)
        remedy = "shift or rescale the variable" + (
            " or turn on jax_enable_x64" * (dtype == np.float32)
        )
        in_range = np.isfinite(inner[1] - inner[0]) | np.isinf(low) | np.isinf(high)
        in_range &= np.isfinite(size.astype(dtype))
        require(in_range, f"the range overflows {dtype} ({remedy})")
        distinct = (low == high) | (inner[0] < inner[1])
        distinct &= (step == 0) | (step >= np.finfo(dtype).eps * size)
        distinct &= (step > 0) | ~(_width(*inner) < (1 - OF_RANGE) * _width(low, high))
        require(distinct, f"{dtype} cannot tell this variable's values apart ({remedy})")
    return *inner, step.astype(dtype), log


def _width(low: Any, high: Any) -> Any:
    return high.astype(float) - low.astype(float)


def _round_inward(low: Any, high: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Narrow the float type without leaving the user's box. A fixed value takes the nearest."""
    a, b = low.astype(dtype), high.astype(dtype)
    free = low < high
    return (
        np.where(free & (a < low), np.nextafter(a, np.inf), a),
        np.where(free & (b > high), np.nextafter(b, -np.inf), b),
    )
