"""Let any callable through JAX's transformations: its arrays as leaves, the rest as structure.

JAX tells functions apart by identity, so it misses a changed attribute and recompiles for every
fresh lambda. Here the structure holds a snapshot of all that the function can reach.
"""

import collections
import contextlib
import dataclasses
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .snapshot import Identity, Snapshot, snapshot

# Tracing a function that counts its calls changes its snapshot. That alone must not make the
# next call look new, so the snapshot after a trace stands for the one before it.
_before_tracing: collections.OrderedDict[Snapshot, Snapshot] = collections.OrderedDict()
_SNAPSHOTS_KEPT = 16


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A tree without its arrays."""

    structure: Any
    others: list[Any] = dataclasses.field(compare=False)  # its leaves, with None for an array
    state: Snapshot = dataclasses.field(repr=False)


class Transparent:
    """A callable pytree whose structure already says how it computes, so it needs no packing."""


class _Packed:
    def __init__(self, structure: Any, others: list[Any], arrays: Any):
        self.structure, self.others, self.arrays = structure, others, arrays

    @classmethod
    def of(cls, tree: Any) -> "_Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = [None if is_array(leaf) else leaf for leaf in leaves]
        return cls(structure, others, [leaf for leaf in leaves if is_array(leaf)])

    def whole(self) -> Any:
        arrays = iter(self.arrays)
        return self.structure.unflatten([next(arrays) if x is None else x for x in self.others])

    def flatten(self) -> tuple[Any, _Skeleton]:
        state = _state(self.structure, self.others)
        return self.arrays, _Skeleton(
            self.structure, self.others, _before_tracing.get(state, state)
        )


jax.tree_util.register_pytree_node(
    _Packed, _Packed.flatten, lambda rest, arrays: _Packed(rest.structure, rest.others, arrays)
)


def is_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
    return is_numpy or isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def pack(tree: Any) -> Any:
    """Hide from JAX every leaf that it cannot trace, and a callable's Python numbers too."""

    def pack_node(node: Any) -> Any:
        plain = is_array(node) or isinstance(node, numbers.Number | Transparent)
        return node if plain else _Packed.of(node)

    return jax.tree.map(pack_node, tree, is_leaf=callable)


def unpack(tree: Any) -> Any:
    def is_packed(node: Any) -> bool:
        return isinstance(node, _Packed)

    if not any(map(is_packed, jax.tree.leaves(tree, is_packed))):
        return tree
    return jax.tree.map(lambda n: n.whole() if is_packed(n) else n, tree, is_leaf=is_packed)


def behaviour(structure: Any) -> tuple[Any, ...] | None:
    """Give what decides how the code in a packed tree computes, or None if that is in doubt."""
    states = [skeleton.state for skeleton in _skeletons(structure)]
    states.append(_state(structure, []))
    return None if any(state.doubt for state in states) else tuple(states)


@contextlib.contextmanager
def tracing(structure: Any) -> Iterator[None]:
    """Overlook what the code in a packed tree does to its own state within this block."""
    yield
    for skeleton in _skeletons(structure):
        if (after := _state(skeleton.structure, skeleton.others)) != skeleton.state:
            _before_tracing[after] = skeleton.state
            if len(_before_tracing) > _SNAPSHOTS_KEPT:
                _before_tracing.popitem(last=False)


def _nodes(structure: Any) -> Iterator[tuple[type, Any]]:
    if (node := structure.node_data()) is not None:
        yield node
        for child in structure.children():
            yield from _nodes(child)


def _skeletons(structure: Any) -> list[_Skeleton]:
    return [data for kind, data in _nodes(structure) if kind is _Packed]


def _state(structure: Any, others: list[Any]) -> Snapshot:
    # The methods of a tree's nodes are code too.
    nodes = [node for node in _nodes(structure) if node[0] not in (_Packed, tuple, list, dict)]
    state = snapshot(nodes, others)
    if state.doubt is None:
        return state
    # What cannot be seen may have changed, so a new function object must count as new.
    owners = [f.__self__ if isinstance(f, types.MethodType) else f for f in others if callable(f)]
    return dataclasses.replace(state, values=(*state.values, *map(Identity, owners)))
