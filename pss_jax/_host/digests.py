"""Stand for a value in a way that, unlike its pickle, is the same in every process."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

_DEEPEST = 20


def digest(
    item: Any, parts_of: Callable[[Any], Iterable[Any]], within: tuple[int, ...] = ()
) -> str:
    """Numbers, arrays and containers count by their content, and the rest by `parts_of` it."""
    item = _plain(item)
    if isinstance(item, int):
        return hex(item)
    if item is None or isinstance(item, float | complex):
        return repr(item)
    if isinstance(item, bytes):
        return hashlib.sha256(item).hexdigest()
    if isinstance(item, np.ndarray):
        content = hashlib.sha256(np.ravel(item).view(np.uint8))  # type: ignore[arg-type]
        return f"{item.shape} {item.dtype} {content.hexdigest()}"
    if id(item) in within or len(within) > _DEEPEST:
        return "..."
    parts: Iterable[Any] = item.items() if isinstance(item, Mapping) else item
    if not isinstance(item, Mapping | list | tuple | set | frozenset):
        parts = parts_of(item)
    texts = [digest(part, parts_of, (*within, id(item))) for part in parts]
    texts = sorted(texts) if isinstance(item, set | frozenset) else texts
    return hashlib.sha256(repr(texts).encode()).hexdigest()


def _plain(item: Any) -> Any:
    """Give the same data one form, whichever library holds them."""
    library = type(item).__module__.partition(".")[0]
    if library in ("jax", "jaxlib") and hasattr(item, "__array__"):
        is_key = str(item.dtype).startswith("key")
        item = np.asarray(sys.modules["jax"].random.key_data(item) if is_key else item)
    elif library == "pandas" and hasattr(item, "to_numpy"):
        item = item.to_numpy()
    if isinstance(item, np.ndarray | np.generic):
        is_bytes = type(item) in (np.ndarray, np.memmap) and not item.dtype.hasobject
        item = item if is_bytes and item.ndim else item.tolist()
    return int(item) if isinstance(item, float) and item.is_integer() else item
