"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from .partition import pack, unpack

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure: a new value compiles anew.

    Args:
        **options: those of `dataclasses.field`, such as `default`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def mixed(**options: Any) -> Any:
    """Declare a field that may hold callables and other objects beside its arrays."""
    return dataclasses.field(metadata={"mixed": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, mixed, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding an instance skips `__post_init__`.
    JAX fills trees with batched arrays and placeholders, which validation would refuse.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    packed = [field.name for field in fields if field.metadata.get("mixed")]

    def child(node: T, name: str) -> Any:
        value = getattr(node, name)
        if name not in packed:
            return value
        # A rebuilt instance may hold placeholders, which `pack` would take for static values.
        unpacked, as_given = vars(node).get("_rebuilt", {}).get(name, (None, None))
        return as_given if value is unpacked else pack(value)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [child(node, n) for n in leaves], tuple(getattr(node, n) for n in fixed)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + leaves, (*structure, *children), strict=True))
        for name in packed:
            as_given = vars(node)[name]
            vars(node)[name] = unpack(as_given)
            vars(node).setdefault("_rebuilt", {})[name] = vars(node)[name], as_given
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
