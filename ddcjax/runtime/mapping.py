"""Mapping a function over a block of points inside one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ddcjax_kernels.lanes import lanes_last


def map_in_groups(
    function: Callable[..., Any], arguments: PyTree, lanes: int, count: Int[Array, ""], vectorise: bool
) -> PyTree:
    """`jax.vmap(function)(*arguments)`, taken `lanes` points at a time so that they stay in the cache.

    Groups past the first `count` points are skipped and hold zeros. `vectorise` puts the lanes on the last
    axis, which suits small arrays; large ones fill vector instructions on their own.
    """
    function, size = jax.jit(function), len(jax.tree.leaves(arguments)[0])

    def mapped(group: PyTree) -> PyTree:
        if not vectorise:
            return jax.vmap(function)(*group)
        found = lanes_last(function)(*jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), group))
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found)

    if size == lanes:
        return mapped(arguments)

    def fill(index: Array, results: PyTree) -> PyTree:
        first = index * lanes
        found = mapped(
            jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, first, lanes), arguments)
        )
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0), results, found
        )

    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), arguments)
    blank = jax.tree.map(lambda each: jnp.zeros((size, *each.shape), each.dtype), function.eval_shape(*one))
    return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, fill, blank)
