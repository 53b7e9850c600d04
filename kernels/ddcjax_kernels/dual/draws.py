"""Sums over many draws in bounded memory, shared among devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int, PyTree


def split_draws(
    rows: ArrayLike, weights: ArrayLike, block_size: int, devices: Sequence[Any] | None = None
) -> tuple[Float[Array, "devices blocks columns size"], Float[Array, "devices blocks size"]]:
    """Cut rows and their weights into equal blocks, and deal the blocks among `devices` (default: all).

    The draws keep their order and move to the last axis, along which sums vectorise. Padding repeats the
    last row with no weight.
    """
    devices = jax.local_devices() if devices is None else list(devices)
    table, mass = np.asarray(rows), np.asarray(weights)
    blocks = -(-len(mass) // (block_size * len(devices)))
    # Whole vectors of 16 draws leave no remainder for a scalar loop.
    shape = (len(devices), blocks, -(-len(mass) // (16 * blocks * len(devices))) * 16)
    if padding := int(np.prod(shape)) - len(mass):
        table = np.concatenate([table, np.repeat(table[-1:], padding, axis=0)])
        mass = np.pad(mass, (0, padding))
    place = NamedSharding(Mesh(np.array(devices), ("draws",)), PartitionSpec("draws"))
    split = table.reshape(*shape, -1).swapaxes(2, 3), mass.reshape(shape)
    return jax.device_put(split, place if len(devices) > 1 else devices[0])


def _on_each_device(function: Callable[[PyTree], PyTree], blocks: PyTree) -> PyTree:
    if jax.tree.leaves(blocks)[0].shape[0] > 1:
        return jax.vmap(function)(blocks)
    # A batch of one would send every product through the slower batched routines.
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], blocks)))


def map_blocks(function: Callable[..., PyTree], *blocks: Array) -> PyTree:
    """Apply `function` to each block made by `split_draws`, and keep the layout."""
    return _on_each_device(lambda local: jax.lax.map(lambda block: function(*block), local), blocks)


def sum_blocks(
    function: Callable[..., PyTree], *blocks: Array, span: Int[Array, "2"] | None = None
) -> PyTree:
    """Add up `function` over the blocks made by `split_draws`, holding one block per device at a time.

    `span` limits the sum to the blocks from its first entry up to its second, so that threads can share them.
    """
    start, stop = (0, blocks[0].shape[1]) if span is None else span

    def total_of(local: tuple[Array, ...]) -> PyTree:
        def add(index: Array, total: PyTree) -> PyTree:
            block = (jax.lax.dynamic_index_in_dim(x, index, keepdims=False) for x in local)
            return jax.tree.map(jnp.add, total, function(*block))

        return jax.lax.fori_loop(start, stop, add, zero)

    shapes = jax.eval_shape(function, *(jax.ShapeDtypeStruct(x.shape[2:], x.dtype) for x in blocks))
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return jax.tree.map(lambda x: x.sum(axis=0), _on_each_device(total_of, blocks))
