"""Keep dicts in the order written, where JAX sorts their keys."""

from typing import Any

import jax

KeyOrder = tuple[tuple[str, tuple[Any, ...]], ...]  # the path and the keys of each dict in a tree


def key_order(tree: Any, prefix: str = "") -> KeyOrder:
    found: KeyOrder = ()
    for path, node in jax.tree.leaves_with_path(tree, _is_whole):
        if type(node) is dict:
            name = prefix + jax.tree_util.keystr(path)
            found += ((name, tuple(node)),)
            for key, value in node.items():
                found += key_order(value, f"{name}[{key!r}]")
    return found


def in_order(order: KeyOrder | dict[str, Any], tree: Any, prefix: str = "") -> Any:
    """Give the tree with each dict's keys in that order. Keys that it lacks come last."""

    def arranged(path: Any, node: Any) -> Any:
        if type(node) is not dict:
            return node
        name = prefix + jax.tree_util.keystr(path)
        keys = [key for key in (*known.get(name, ()), *node) if key in node]
        return {key: in_order(known, node[key], f"{name}[{key!r}]") for key in dict.fromkeys(keys)}

    known = order if isinstance(order, dict) else dict(order)
    return jax.tree.map_with_path(arranged, tree, is_leaf=_is_whole) if order else tree


def leaves_as_written(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, _is_whole)
    parts = (leaves_as_written([*n.values()]) if type(n) is dict else [n] for n in nodes)
    return [leaf for part in parts for leaf in part]


def _is_whole(node: Any) -> bool:
    return type(node) is dict or callable(node)
