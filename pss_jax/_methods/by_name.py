"""The methods that a string can stand for."""

from typing import Any

import jax

from .._backend.checks import unknown
from .adaptive.method import AdaptivePSS
from .levy import LevyPSS
from .local_best import LocalBestPSS
from .method import Method
from .pss import PSS
from .spiral import SpiralPSS

_KINDS = {kind.__name__: kind for kind in (PSS, AdaptivePSS, LevyPSS, LocalBestPSS, SpiralPSS)}


def as_method(method: Any) -> Method:
    """Take a method as it is, and a class's name for that class with its default settings."""
    if isinstance(method, str):
        for name, kind in _KINDS.items():
            if name.lower() == method.lower():
                return kind()
        raise ValueError(unknown("method", method, _KINDS))
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as PSS(), or its name, got {method!r}")
    for part in jax.tree.leaves(method):
        if isinstance(part, Method):
            name = type(part).__name__
            raise TypeError(f"decorate the class {name} with @pss_jax.extend.pytree, as any method")
    return method
