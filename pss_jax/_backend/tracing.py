"""Trace a function to a program and its constants, so that equal programs compile only once."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, subjaxprs

from . import partition
from .checks import is_traced
from .closed_over import require_whole
from .compile import debugs_nans, is_eager
from .fast_math import rewrite
from .fingerprint import Fingerprint, fingerprint
from .key_order import KeyOrder, in_order, key_order
from .meshes import explicit_axes, explicitly_sharded, is_sharded
from .pytree import pytree, static

T = TypeVar("T")
_MOST_LITERALS = 128  # beyond this, passing them costs more than a chance to reuse the program


@dataclasses.dataclass(frozen=True)
class _Program:
    plain: Jaxpr = dataclasses.field(compare=False, repr=False)
    fast_math: bool | None
    output: Any  # the structure of what it returns
    output_order: KeyOrder
    fingerprint: Fingerprint = dataclasses.field(repr=False)
    axes: tuple[str, ...]  # of the mesh, which were explicit when it was traced
    original: Callable[..., Any] | None = dataclasses.field(compare=False, repr=False)

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        return self.plain if self.fast_math is None else rewrite(self.plain, self.fast_math)


@pytree
class Traced(partition.Transparent):
    """A function as it was when traced. Call it with arguments of the same leaves.

    Under `jax.disable_jit` it calls the function itself, which then sees real values.
    """

    program: _Program = static()
    constants: list[Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        inputs = jax.tree.leaves((self.constants, partition.pack((args, kwargs))))
        if is_eager() and self.program.original is not None:
            return self.program.original(*inputs)
        jaxpr = self.program.jaxpr
        evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        outputs = explicitly_sharded(evaluate, self.program.axes, jaxpr.invars, inputs)
        return in_order(self.program.output_order, self.program.output.unflatten(outputs))

    def equations(self) -> Iterator[JaxprEqn]:
        """Give its operations, and those of all that it calls."""
        pending = [self.program.plain]
        while pending:
            yield from (jaxpr := pending.pop()).eqns
            pending += subjaxprs(jaxpr)

    @property
    def is_sharded(self) -> bool:
        operands = (atom for equation in self.equations() for atom in equation.invars)
        return any(is_sharded(operand.aval) for operand in operands)


def trace(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any] | None = None,
    *,
    fast_math: bool | None,
    derivatives: int = 0,
) -> Traced:
    """Trace `function(*args, **kwargs)` as it is now.

    `fast_math` turns it on or off, and None leaves it as the function has it. Traces are equal
    only if they also agree in so many orders of `derivatives`.
    """
    packed = partition.pack(function), partition.pack((args, kwargs or {}))
    (leaves, structure), order = jax.tree.flatten(packed), key_order(args)

    def flat(*leaves: Any) -> Any:  # a new function each time, of which JAX remembers nothing
        function, (args, kwargs) = partition.unpack(jax.tree.unflatten(structure, leaves))
        written.append(key_order(output := function(*in_order(order, args), **kwargs)))
        return output

    written: list[KeyOrder] = []
    closed, output = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    if fast_math is not None:  # it is an objective, or a constraint
        require_whole(function, leaves, closed)
    jaxpr, numbers = _lift_constants(closed.jaxpr)
    constants = list(map(_detached, [*closed.consts, *numbers]))
    own = partition.detached(jax.tree.leaves(packed[0]))
    outputs, mark = jax.tree.structure(output), fingerprint(jaxpr, derivatives)
    checks_nans = debugs_nans()

    def original(*inputs: Any) -> Any:
        # Under a transformation, what the function closes over may have been exchanged.
        if any(is_traced(old) and old is not new for old, new in zip(constants, inputs)):  # noqa: B905
            return jax.tree.unflatten(outputs, jax.core.eval_jaxpr(jaxpr, (), *inputs))
        with jax.debug_nans(checks_nans):
            return flat(*inputs[len(constants) :])

    program = _Program(
        jaxpr,
        fast_math,
        outputs,
        written[0],
        mark,
        explicit_axes(),
        original if is_eager() else None,
    )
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
    return trace(function, args, kwargs, fast_math=True)(*args, **kwargs)


def _detached(constant: Any) -> Any:
    """Copy a NumPy array, which its owner could change while a program still reads it."""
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
