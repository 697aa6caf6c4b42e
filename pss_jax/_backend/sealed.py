"""A call that JAX never opens, so that the custom derivative within it is not lost.

To differentiate a `scan` in reverse, JAX splits its body, and drops every `custom_jvp` on the way.
A second derivative would then miss them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
sealed_p = Primitive("sealed")
sealed_p.multiple_results = True


def sealed(function: Callable[..., T], *args: Any) -> T:
    """Call a `function` that closes over no traced value, and has no effects."""
    jaxpr, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    results = sealed_p.bind(*jax.tree.leaves(args), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _call(*operands: Any, jaxpr: ClosedJaxpr) -> Any:
    return jaxpr_as_fun(jaxpr)(*operands)


def _batched(operands: Any, axes: Any, *, jaxpr: ClosedJaxpr) -> tuple[Any, list[int]]:
    results = sealed(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *operands)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, jaxpr: ClosedJaxpr) -> tuple[Any, Any]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def moved(values: dict[int, Any]) -> Any:
        return _call(*(dict(enumerate(primals)) | values).values(), jaxpr=jaxpr)

    return jax.jvp(moved, [{i: primals[i] for i in moving}], [moving])  # type: ignore[return-value]


sealed_p.def_impl(_call)
sealed_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[sealed_p] = _batched
ad.primitive_jvps[sealed_p] = _jvp
mlir.register_lowering(sealed_p, mlir.lower_fun(_call))
