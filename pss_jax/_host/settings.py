"""JAX's settings, under which a user's functions mean what their author saw."""

import enum
from typing import Any

import jax

from .._backend.transforms import matmul_precision


def scoped_settings() -> dict[str, Any]:
    """Give those that a thread can have for itself, by the names of their context managers."""
    managers = {name: m for name, m in vars(jax).items() if isinstance(m, type(jax.enable_x64))}
    settings = {name: plain(manager.value) for name, manager in managers.items()}
    return settings | {"default_matmul_precision": matmul_precision()}


def plain(value: Any) -> Any:
    """Put a setting in a form that a process without JAX can hold."""
    return value.name.lower() if isinstance(value, enum.Enum) else value
