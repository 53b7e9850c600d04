"""Keeping batched LAPACK calls from deadlocking on a CPU.

jaxlib splits a large batch of matrices over XLA's thread pool, and waits for it on a thread of that same
pool. If every thread waits at once, as when each core runs a block of a sweep, nothing ever wakes them.
So such a call, ours or a user's, becomes a loop over batches too small to be split. The choice is made
when the program is lowered, so it follows the platform that runs it, whatever JAX's default backend is.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.extend import core

# jaxlib splits a batch that it reckons at 200,000 flops. These bound its reckoning, per cube of the size.
_MOST_FLOPS = 190_000
_FLOPS_PER_CUBE = dict.fromkeys(("lu", "cholesky", "triangular_solve"), 3) | dict.fromkeys(
    (
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "qr",
        "schur",
        "svd",
        "tridiagonal",
    ),
    40,
)


def with_small_batches(function: Callable[..., Any], static: Sequence[int] = ()) -> Callable[..., Any]:
    """`function`, for `jax.jit`, with every batch of matrices that jaxlib would split taken in turns."""
    # As one equation, the program need not be replayed operation by operation.
    trace_of = jax.make_jaxpr(jax.jit(function, static_argnums=static), static, return_shape=True)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        trace, shapes = trace_of(*arguments)
        leaves = jax.tree.leaves([each for index, each in enumerate(arguments) if index not in static])
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_rewritten(trace))(*leaves))

    return call


def _rewritten(node: Any) -> Any:
    """A program, or a parameter that may hold some. It is the same object if nothing in it changes."""
    if isinstance(node, tuple | list):
        parts = list(map(_rewritten, node))
        if _same(parts, node):
            return node
        return node._make(parts) if hasattr(node, "_make") else type(node)(parts)
    # In later versions of JAX these are one class, whose `jaxpr` is itself.
    if not isinstance(node, core.Jaxpr | core.ClosedJaxpr):
        return node
    inner: Any = getattr(node, "jaxpr", node)
    given = getattr(node, "consts", [])
    equations = list(map(_rewritten_equation, inner.eqns))
    # JAX keeps a closed-over array by reference, and may compile this trace again after the array changed.
    consts = [np.array(each) if isinstance(each, np.ndarray) and each.ndim else each for each in given]
    if _same(equations, inner.eqns) and _same(consts, given):
        return node
    inner = inner.replace(eqns=equations)  # type: ignore[call-arg]
    return node.replace(jaxpr=inner, consts=consts) if hasattr(node, "consts") else inner


def _same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


def _rewritten_equation(equation: Any) -> Any:
    if equation.primitive.name in _FLOPS_PER_CUBE:
        return _in_turns(equation)
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _in_turns(equation: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
    batch = shapes[0].shape[:-2]
    side, is_solve = max(shapes[0].shape[-2:]), equation.primitive.name == "triangular_solve"
    cube = side * math.prod(shapes[1].shape[-2:]) if is_solve else side**3
    most = max(1, _MOST_FLOPS // max(1, _FLOPS_PER_CUBE[equation.primitive.name] * cube))
    if (count := math.prod(batch)) <= most:
        return equation
    size = max(each for each in range(1, most + 1) if count % each == 0)

    def looped(*arrays: Any) -> Any:
        groups = [each.reshape(count // size, size, *each.shape[len(batch) :]) for each in arrays]
        found = jax.lax.map(lambda group: equation.primitive.bind(*group, **equation.params), groups)
        return [each.reshape(*batch, *each.shape[2:]) for each in jax.tree.leaves(found)]

    def whole(*arrays: Any) -> Any:
        return jax.tree.leaves(equation.primitive.bind(*arrays, **equation.params))

    def by_platform(*arrays: Any) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=whole)

    (call,) = jax.make_jaxpr(jax.jit(by_platform))(*shapes).jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
