"""Stand for a value in a way that, unlike its pickle, is the same in every process."""

import hashlib
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

_DEEPEST = 20
_CONTAINERS = dict, list, tuple, set, frozenset


def digest(root: Any, parts_of: Callable[[Any], Iterable[Any]]) -> str:
    """Numbers, arrays and containers count by their content, and the rest by `parts_of` it."""
    known: dict[int, tuple[Any, str]] = {}  # with the object, which keeps its id from reuse

    def text_of(item: Any, depth: int) -> str:
        item = _plain(item)
        if item is None or isinstance(item, int | float | complex):
            return hex(item) if isinstance(item, int) else repr(item)
        if isinstance(item, bytes):
            return hashlib.sha256(item).hexdigest()
        if isinstance(item, np.ndarray):
            content = hashlib.sha256(np.ravel(item).view(np.uint8))  # type: ignore[arg-type]
            return f"{item.shape} {item.dtype} {content.hexdigest()}"
        if id(item) not in known and depth < _DEEPEST:
            known[id(item)] = item, "a cycle"
            parts = item.items() if isinstance(item, dict) else item
            parts = parts if isinstance(item, _CONTAINERS) else parts_of(item)
            texts = [text_of(part, depth + 1) for part in parts]
            texts = sorted(texts) if isinstance(item, set | frozenset) else texts
            known[id(item)] = item, hashlib.sha256(repr(texts).encode()).hexdigest()
        return known.get(id(item), (None, "too deep"))[1]

    return text_of(root, 0)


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
