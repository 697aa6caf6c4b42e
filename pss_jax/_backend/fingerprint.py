"""A value that two jaxprs share only if they compute alike."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .snapshot import Identity, digest

_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"


class _Hashed:
    """A long tuple that is hashed only once."""

    def __init__(self, parts: tuple[Any, ...]):
        self._parts, self._hash = parts, hash(parts)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Hashed) and self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash


def fingerprint(jaxpr: Jaxpr, differentiable: bool) -> Any:
    """Describe a jaxpr, leaving out the rules of custom derivatives unless `differentiable`."""
    described: dict[Identity, _Hashed] = {}  # a jitted function may be called many times

    def of_jaxpr(jaxpr: Jaxpr) -> _Hashed:
        numbers: dict[Any, int] = {}

        def of_atom(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.aval, digest(np.asarray(atom.val))
            return atom.aval, numbers.setdefault(atom, len(numbers))

        parts: list[Any] = [*map(of_atom, (*jaxpr.constvars, *jaxpr.invars))]
        for equation in jaxpr.eqns:
            params = equation.params
            if equation.primitive.name in _CUSTOM_DERIVATIVES and not differentiable:
                params = {"call_jaxpr": params["call_jaxpr"]}
            atoms = tuple(map(of_atom, (*equation.invars, *equation.outvars)))
            # The context holds settings, such as the one that picks JAX's random numbers.
            operation = equation.primitive, repr(equation.ctx)
            parts.append((*operation, of_value(tuple(sorted(params.items()))), atoms))
        return _Hashed((*parts, *map(of_atom, jaxpr.outvars)))

    def of_value(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            if Identity(inner) not in described:
                described[Identity(inner)] = of_jaxpr(inner)
            return described[Identity(inner)], of_value(tuple(getattr(value, "consts", ())))
        if type(value) in (tuple, list):
            return tuple(map(of_value, value))
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return Identity(value)
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, of_value(jax.random.key_data(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            return digest(np.asarray(value))
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return type(value), value

    return of_jaxpr(jaxpr)
