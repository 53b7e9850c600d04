"""Mapping a function over a block of points inside one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ddcjax_kernels.xla.lanes import lanes_last


def map_in_groups(
    function: Callable[..., Any], arguments: PyTree, lanes: int, count: Int[Array, ""] | int, vectorise: bool
) -> PyTree:
    """`jax.vmap(function)(*arguments)`, taken `lanes` points at a time so that they stay in the cache.

    Groups past the first `count` points are skipped and hold zeros. `vectorise` puts the lanes on the last
    axis, which suits small arrays; large ones fill vector instructions on their own. Each result is left
    by group, because rearranging it is slow and only some are wanted. `by_point` does that.
    """
    function, size = jax.jit(function), len(jax.tree.leaves(arguments)[0])

    def mapped(group: PyTree) -> PyTree:
        if not vectorise:
            return jax.vmap(function)(*group)
        return lanes_last(function)(*jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), group))

    if size == lanes:
        return jax.tree.map(lambda array: array[None], mapped(arguments))

    def fill(index: Array, results: PyTree) -> PyTree:
        found = mapped(
            jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, index * lanes, lanes), arguments)
        )
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, index, 0), results, found
        )

    def blank(one: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros(
            (size // lanes, *((*one.shape, lanes) if vectorise else (lanes, *one.shape))), one.dtype
        )

    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), arguments)
    return jax.lax.fori_loop(
        0, (count + lanes - 1) // lanes, fill, jax.tree.map(blank, function.eval_shape(*one))
    )


def by_point(groups: Array, vectorise: bool, count: int | None = None) -> np.ndarray:
    """A result of `map_in_groups` for its first `count` points, on the host and with the points first."""
    array = np.moveaxis(np.asarray(groups), -1, 1) if vectorise else np.asarray(groups)
    array = array if count is None else array[: -(-count // array.shape[1])]
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])[:count]
