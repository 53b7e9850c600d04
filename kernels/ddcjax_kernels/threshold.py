"""The dual when most features are indicators 1{ε ≤ cutoff} of one variable ε.

Between two neighbouring cutoffs every indicator is constant. With the draws sorted by ε, the sums over
each such segment give the whole Hessian, at a cost of O(n + m²) in place of O(n m²).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddcjax_kernels.conjugates import Conjugate
from ddcjax_kernels.dual import DualSums, over_batch


class Segments(NamedTuple):
    """Sorted draws in short tiles that never cross a cutoff, so that segment sums are dense reductions."""

    dense: Float[Array, "dense tiles size"]
    weights: Float[Array, "tiles size"]
    segment: Int[Array, " tiles"]
    rank: Int[Array, " cutoffs"]


def segment_draws(
    variable: Float[Array, " draws"],
    cutoffs: Float[Array, " cutoffs"],
    dense: Float[Array, "draws dense"],
    weights: Float[Array, " draws"],
    tile_size: int = 64,
) -> Segments:
    """Lay out draws, which must be sorted by `variable`, for `threshold_sums`.

    `dense` holds the features that are not indicators. The cutoffs may tie and come in any order.
    """
    order = jnp.argsort(cutoffs)
    edges = jnp.searchsorted(variable, cutoffs[order], side="right")
    first, end = jnp.insert(edges, 0, 0), jnp.append(edges, len(variable))
    tiles = -((first - end) // tile_size)
    last_tile = jnp.cumsum(tiles)
    tile = jnp.arange(len(variable) // tile_size + len(cutoffs) + 1)
    segment = jnp.minimum(jnp.searchsorted(last_tile, tile, side="right"), len(cutoffs))
    start = first[segment] + (tile - (last_tile - tiles)[segment]) * tile_size
    position = start[:, None] + jnp.arange(tile_size)
    real = position < end[segment, None]
    # Padding repeats a draw of its own segment, where the conjugate is known to be finite.
    position = jnp.clip(position, 0, jnp.maximum(end[segment, None] - 1, 0))
    return Segments(dense.T[:, position], jnp.where(real, weights[position], 0), segment, jnp.argsort(order))


def threshold_sums(
    conjugate: Callable[[Array], Conjugate], coefficients: Float[Array, "*batch features"], segments: Segments
) -> DualSums:
    """What `dual_sums` returns for the dense features followed by one indicator per cutoff."""
    dense, weights, segment, rank = segments
    width, count = len(dense), len(rank)

    def below_each_cutoff(by_tile: Array) -> Array:
        return jnp.cumsum(jax.ops.segment_sum(by_tile.T, segment, count + 1, True), axis=0)

    def one(vector: Array) -> DualSums:
        jumps = jnp.zeros(count + 1, vector.dtype).at[rank].set(vector[width:])
        index = jnp.cumsum(jumps[::-1])[::-1][segment, None] + sum(vector[j] * dense[j] for j in range(width))
        value, ratio, curvature = (jnp.where(weights > 0, weights * each, 0) for each in conjugate(index))
        bent = dense * curvature
        sums = below_each_cutoff(
            jnp.concatenate([ratio.sum(-1)[None], curvature.sum(-1)[None], bent.sum(-1)])
        )
        flat, cross = dense.reshape(width, -1), sums[rank, 2:]
        hessian = jnp.block(
            [[bent.reshape(width, -1) @ flat.T, cross.T], [cross, sums[jnp.minimum(rank[:, None], rank), 1]]]
        )
        return DualSums(value.sum(), jnp.concatenate([flat @ ratio.ravel(), sums[rank, 0]]), hessian)

    return over_batch(one, coefficients)
