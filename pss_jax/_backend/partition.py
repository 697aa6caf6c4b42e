"""Let any callable through JAX's transformations: its arrays as leaves, the rest as structure."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from .identity import is_atom


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A tree without its arrays. What its objects do is for a trace to tell, so types compare."""

    structure: Any
    kinds: tuple[Any, ...]
    others: list[Any] = dataclasses.field(compare=False)  # its leaves, with None for an array


class Transparent:
    """A callable pytree whose structure already says how it computes, so it needs no packing."""


class _Packed:
    def __init__(self, skeleton: _Skeleton, arrays: Any):
        self.skeleton, self.arrays = skeleton, arrays

    @classmethod
    def of(cls, tree: Any) -> "_Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = [None if is_array(leaf) else leaf for leaf in leaves]
        kinds = tuple((type(leaf), repr(leaf) if is_atom(leaf) else None) for leaf in others)
        return cls(_Skeleton(structure, kinds, others), list(filter(is_array, leaves)))

    def whole(self) -> Any:
        arrays, skeleton = iter(self.arrays), self.skeleton
        leaves = [next(arrays) if leaf is None else leaf for leaf in skeleton.others]
        return skeleton.structure.unflatten(leaves)


jax.tree_util.register_pytree_node(_Packed, lambda node: (node.arrays, node.skeleton), _Packed)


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
    if not _packed_nodes(tree):
        return tree
    return jax.tree.map(lambda n: n.whole() if _is_packed(n) else n, tree, is_leaf=_is_packed)


def hidden(tree: Any) -> tuple[Any, ...]:
    """List the objects that `pack` has hidden."""
    return tuple(item for node in _packed_nodes(tree) for item in node.skeleton.others)


def detached(tree: Any) -> Any:
    """Copy the NumPy arrays. A program may still be reading one when its owner refills it."""
    return jax.tree.map(lambda a: np.array(a) if isinstance(a, np.ndarray) else a, tree)


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Packed)


def _packed_nodes(tree: Any) -> list[_Packed]:
    return list(filter(_is_packed, jax.tree.leaves(tree, _is_packed)))
