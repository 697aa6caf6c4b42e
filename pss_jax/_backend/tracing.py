"""Trace a function to a program and its constants, so that equal programs compile only once."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from . import partition
from .checks import is_traced
from .compile import jax_settings
from .fast_math import rewrite
from .fingerprint import fingerprint
from .pytree import pytree, static

T = TypeVar("T")
_MOST_LITERALS = 128  # beyond this, passing them costs more than a chance to reuse the program
_TRACES_KEPT = 16
_traces: collections.OrderedDict[Any, tuple["_Program", list[Any]]] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    output: Any  # the structure of what it returns
    fingerprint: Any = dataclasses.field(repr=False)


@pytree
class Traced(partition.Transparent):
    """A function as it was when traced. Call it with arguments of the same leaves."""

    program: _Program = static()
    constants: list[Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        inputs = jax.tree.leaves((self.constants, partition.pack((args, kwargs))))
        return self.program.output.unflatten(jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs))


def trace(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any] | None = None,
    *,
    fast_math: bool | None,
    differentiable: bool,
    recall: bool = True,
) -> Traced:
    """Trace `function(*args, **kwargs)`, or recall the trace if nothing it reaches has changed.

    Unless `differentiable`, programs that differ only in custom derivatives count as equal.
    `fast_math` turns it on or off, and None leaves it as the function has it.
    """
    own, own_structure = jax.tree.flatten(partition.pack(function))
    leaves, structure = jax.tree.flatten(partition.pack((args, kwargs or {})))
    whole = jax.tree_util.treedef_tuple([own_structure, structure])
    behaviour = partition.behaviour(whole) if recall else None
    types = tuple(map(_type, own + leaves))
    key = whole, behaviour, types, jax_settings(), fast_math, differentiable
    with _lock:
        known = _traces.pop(key, None) if behaviour else None
    if known is None:
        with partition.tracing(whole):
            known = _trace_afresh(whole, own + leaves, fast_math, differentiable)
    program, constants = known
    if behaviour and not is_traced(constants):
        with _lock:
            _traces[key] = known
            if len(_traces) > _TRACES_KEPT:
                _traces.popitem(last=False)
    return Traced(program, constants + own)


def with_fast_math(function: Callable[..., T]) -> Callable[..., T]:
    """Give a `function` of arrays the vectorised maths of an objective, in programs of your own.

    >>> import jax.numpy as jnp
    >>> float(jax.jit(with_fast_math(jnp.cos))(0.0))
    1.0
    """
    return functools.partial(_with_fast_math, function)


def _with_fast_math(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    if not is_traced(args, kwargs):
        return function(*args, **kwargs)
    return trace(function, args, kwargs, fast_math=True, differentiable=True)(*args, **kwargs)


def _type(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _trace_afresh(
    structure: Any, leaves: list[Any], fast_math: bool | None, differentiable: bool
) -> tuple[_Program, list[Any]]:
    def flat(*leaves: Any) -> Any:
        function, (args, kwargs) = partition.unpack(structure.unflatten(leaves))
        return function(*args, **kwargs)

    closed, output = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    jaxpr, numbers = _lift_constants(closed.jaxpr)
    jaxpr = jaxpr if fast_math is None else rewrite(jaxpr, fast_math)
    program = _Program(jaxpr, jax.tree.structure(output), fingerprint(jaxpr, differentiable))
    return program, list(map(_detached, [*closed.consts, *numbers]))


def _detached(constant: Any) -> Any:
    """Copy a NumPy array, which its owner could change while the trace is remembered."""
    immutable = isinstance(constant, jax.Array | jax.Ref) or jax.typeof(constant).weak_type
    return constant if immutable else np.array(constant, jax.typeof(constant).dtype)


def _lift_constants(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Turn captured arrays, and then floats, into leading inputs. Return the floats too."""
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        is_float = isinstance(atom, Literal) and np.asarray(atom.val).dtype.kind == "f"
        if not is_float or len(lifted) == _MOST_LITERALS:
            return atom
        lifted[variable := Var(atom.aval)] = atom.val
        return variable

    def lifting(equation: Any) -> Any:
        if equation.primitive is jax.lax.pow_p:  # which is far cheaper for some known exponents
            return equation
        return equation.replace(invars=list(map(lift, equation.invars)))

    equations, outputs = list(map(lifting, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    inputs = [*jaxpr.constvars, *lifted, *jaxpr.invars]
    opened = jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    return opened, list(lifted.values())
