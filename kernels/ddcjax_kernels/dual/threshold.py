"""The dual when most features are indicators 1{ε ≤ cutoff} of one variable ε.

Between two neighbouring cutoffs every indicator is constant. With the draws sorted by ε, the sums over
each such segment give the whole Hessian, at a cost of O(n + m²) in place of O(n m²).
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddcjax_kernels.dual.conjugates import Conjugate
from ddcjax_kernels.dual.sums import DualSums, over_batch

# Up to this many dense features, their products are summed in the same pass as everything else.
_NARROW = 8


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
    position = jnp.minimum(position, len(variable) - 1)
    return Segments(dense.T[:, position], jnp.where(real, weights[position], 0), segment, jnp.argsort(order))


def _tile_sums(terms: list[Array]) -> Float[Array, "tiles terms"]:
    """One reduction for all the terms is a single pass. XLA gives it one core, so there are two halves."""
    zeros, half = [jnp.zeros((), term.dtype) for term in terms], len(terms[0]) // 2

    def sums(tiles: slice) -> Array:
        parts = [term[tiles] for term in terms]
        return jnp.stack(jax.lax.reduce(parts, zeros, lambda a, b: list(map(jnp.add, a, b)), (1,)), axis=1)

    return jnp.concatenate([sums(slice(half)), sums(slice(half, None))])


def threshold_sums(
    conjugate: Callable[[Array], Conjugate], coefficients: Float[Array, "*batch features"], segments: Segments
) -> DualSums:
    """What `dual_sums` returns for the dense features followed by one indicator per cutoff."""
    dense, weights, segment, rank = segments
    width, count = len(dense), len(rank)
    pairs = list(combinations_with_replacement(range(width), 2)) if width <= _NARROW else []

    def one(vector: Array) -> DualSums:
        jumps = jnp.zeros(count + 1, vector.dtype).at[rank].set(vector[width:])
        index = jnp.cumsum(jumps[::-1])[::-1][segment, None] + sum(vector[j] * dense[j] for j in range(width))
        value, ratio, curvature = (weights * each for each in conjugate(jnp.where(weights > 0, index, 0)))
        bent = [row * curvature for row in dense]
        by_tile = _tile_sums(
            [ratio, curvature, *bent, value, *(row * ratio for row in dense)]
            + [bent[i] * dense[j] for i, j in pairs]
        )
        by_segment = jax.ops.segment_sum(by_tile, segment, count + 1, indices_are_sorted=True)
        below = jnp.cumsum(by_segment[:, : 2 + width], axis=0)
        total, means, products = jnp.split(by_segment[:, 2 + width :].sum(axis=0), [1, 1 + width])
        if pairs:
            corner = products[
                np.array([[pairs.index((min(i, j), max(i, j))) for j in range(width)] for i in range(width)])
            ]
        else:
            corner = jnp.einsum("its,jts->ij", dense * curvature, dense)
        cross, own = below[rank, 2:], below[rank, 1]
        # Curvature is not negative, so of two nested events the smaller has the smaller sum.
        hessian = jnp.block([[corner, cross.T], [cross, jnp.minimum(own[:, None], own)]])
        return DualSums(total[0], jnp.concatenate([means, below[rank, 0]]), hessian)

    return over_batch(one, coefficients)
