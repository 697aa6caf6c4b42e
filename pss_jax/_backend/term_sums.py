"""A sum of terms with sines or logarithms in them, such as Rastrigin's, as one primitive.

On a CPU all its terms then come from one vector loop. Each sine on its own needs three more passes
over memory: for its angle, for the check of its range, and for what is done with it.
"""

import collections
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from . import elementary
from .meshes import is_sharded
from .transforms import own_kernel

_WAVES = {"fast_sin": elementary.sin, "fast_cos": elementary.cos, "fast_tan": elementary.tan}
_COSTLY = _WAVES | {"fast_log": elementary.log, "fast_log1p": elementary.log1p}
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "abs", "sqrt", "square", "integer_pow", "round"}
_ARITHMETIC |= {"tanh"}  # which vectorises as well
term_sum_p = Primitive("term_sum")


def with_term_sums(jaxpr: Jaxpr, sums: Collection[Primitive]) -> Jaxpr:
    """Merge each such sum with the equations that only it needs."""
    equations = list(jaxpr.eqns)
    for total in jaxpr.eqns:
        is_vector = total.primitive in sums and _shape(total.invars[0])[1:] == ()
        terms = _terms_of(total, equations, jaxpr.outvars) if is_vector else []
        if not any(equation.primitive.name in _COSTLY for equation in terms):
            continue
        made = {equation.outvars[0] for equation in terms}
        operands = (atom for equation in terms for atom in equation.invars)
        inputs: list[Any] = [
            *dict.fromkeys(a for a in operands if not isinstance(a, Literal) and a not in made)
        ]
        names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        params = {"terms": Jaxpr([], inputs, total.invars, terms, debug_info=names)}
        merged = total.replace(primitive=term_sum_p, invars=inputs, params=params)
        gone = set(map(id, terms))
        equations = [merged if e is total else e for e in equations if id(e) not in gone]
    return jaxpr.replace(eqns=equations)


def _terms_of(total: JaxprEqn, equations: list[JaxprEqn], outputs: list[Any]) -> list[JaxprEqn]:
    """Walk back from a sum through the elementwise equations whose results nothing else uses."""
    atoms = [*outputs, *(atom for equation in equations for atom in equation.invars)]
    uses_outside = collections.Counter(map(id, atoms))
    uses_outside.subtract(map(id, total.invars))
    needed, shape = set(map(id, total.invars)), _shape(total.invars[0])
    terms: list[JaxprEqn] = []
    for equation in filter(_is_elementwise, reversed(equations)):
        result = equation.outvars[0]
        if (
            shape
            and id(result) in needed
            and not uses_outside[id(result)]
            and _shape(result) == shape
        ):
            terms.insert(0, equation)
            needed.update(map(id, equation.invars))
            uses_outside.subtract(map(id, equation.invars))
    return terms if all(_shape(a) in ((), shape) for e in terms for a in e.invars) else []


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _is_elementwise(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit" and len(equation.outvars) == 1:  # such as `jnp.round`
        inner = equation.params["jaxpr"]
        return not inner.consts and all(map(_is_elementwise, inner.eqns))
    return equation.primitive.name in _ARITHMETIC | _COSTLY.keys()


def _evaluate(terms: Jaxpr, operands: Any, angles: list[Array] | None = None) -> Array:
    """Compute the terms in any shape. Given a list for the `angles`, use polynomials."""
    values = dict(zip(terms.invars, operands, strict=True))

    def read(atom: Any) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in terms.eqns:
        name, inputs = equation.primitive.name, list(map(read, equation.invars))
        if name == "jit":
            result = _evaluate(equation.params["jaxpr"].jaxpr, inputs, angles)
        elif name in _COSTLY and angles is not None:
            angles += inputs if name in _WAVES else []
            result = _COSTLY[name](*inputs)
        else:
            result = equation.primitive.bind(*inputs, **equation.params)
        values[equation.outvars[0]] = result
    return read(terms.outvars[0])


def step_by_step(*operands: Array, terms: Jaxpr) -> Array:
    return jnp.sum(_evaluate(terms, operands), axis=-1)


def _on_cpu(*operands: Array, terms: Jaxpr) -> Array:
    """A term whose angle is too large becomes NaN, so that only the sums need checking."""
    if any(is_sharded(jax.typeof(operand)) for operand in operands):
        return step_by_step(*operands, terms=terms)

    def flat(*operands: Array) -> Array:
        angles: list[Array] = []
        values = _evaluate(terms, [x.ravel() if x.ndim else x for x in operands], angles)
        for angle in angles:
            values = jnp.where(elementary.angle_too_large(angle), jnp.nan, values)
        return values

    def mended(sums: Array) -> Array:
        return jnp.where(jnp.isnan(sums), step_by_step(*operands, terms=terms), sums)

    shape = max((operand.shape for operand in operands), key=len)
    sums = jnp.sum(own_kernel(flat, *operands).reshape(shape), axis=-1)
    return lax.cond(jnp.any(jnp.isnan(sums)), mended, lambda sums: sums, sums)


def _batched(operands: Any, axes: Any, *, terms: Jaxpr) -> tuple[Array, int]:
    """It stays one primitive only while its arrays keep one shape, and its scalars stay scalars."""
    pairs = list(zip(operands, axes, strict=True))
    if any(x.ndim > 0 if axis is None else x.ndim == 1 for x, axis in pairs):
        return jax.vmap(functools.partial(step_by_step, terms=terms), tuple(axes))(*operands), 0
    moved = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return term_sum_p.bind(*moved, terms=terms), 0


def _jvp(primals: Any, tangents: Any, *, terms: Jaxpr) -> tuple[Array, Array]:
    function = functools.partial(step_by_step, terms=terms)
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _abstract(*kinds: Any, terms: Jaxpr) -> Any:
    return jax.make_jaxpr(functools.partial(step_by_step, terms=terms))(*kinds).out_avals[0]


term_sum_p.def_impl(step_by_step)
term_sum_p.def_abstract_eval(_abstract)
batching.primitive_batchers[term_sum_p] = _batched
ad.primitive_jvps[term_sum_p] = _jvp
mlir.register_lowering(term_sum_p, mlir.lower_fun(step_by_step, multiple_results=False))
mlir.register_lowering(term_sum_p, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
