"""The dual kernels as checked functions of NumPy, JAX or DLPack arrays, in the precision of their inputs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import is_traced, read_array, refuse_rounding
from ddcjax_kernels.dual import draws, sums, threshold
from ddcjax_kernels.dual.conjugates import Conjugate, hybrid_conjugate
from ddcjax_kernels.dual.sums import DualSums
from ddcjax_kernels.dual.threshold import Segments


class DrawBlocks(NamedTuple):
    """Weighted draws in equal blocks on each device. Padding has no weight."""

    rows: Float[Array, "devices blocks columns size"]
    weights: Float[Array, "devices blocks size"]


def _weighted(rows: Any, weights: Any, name: str) -> tuple[Any, Any]:
    rows = read_array(rows, name)
    refuse_rounding(rows)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"{name} must have a row for each draw, not shape {rows.shape}.")
    weights = np.full(len(rows), 1 / len(rows)) if weights is None else read_array(weights, "weights")
    if weights.shape != (len(rows),):
        raise ValueError(f"{len(rows)} draws need as many weights, not shape {weights.shape}.")
    if is_traced(weights):
        return rows, jnp.where(weights >= 0, weights, jnp.nan).astype(rows.dtype)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("The weights must be finite, and none may be negative.")
    return rows, weights.astype(rows.dtype)


def _coefficients(given: Any, features: int, like: Array) -> Array:
    given = read_array(given, "coefficients")
    if given.shape[-1:] != (features,):
        raise ValueError(
            f"The last axis of the coefficients must hold {features} features, not {given.shape}."
        )
    return jnp.asarray(given.astype(like.dtype))


def split_draws(
    rows: Any, weights: Any = None, *, block_size: int = 1024, devices: Sequence[Any] | None = None
) -> DrawBlocks:
    """Lay out (draws, columns) `rows` for `dual_sums`, among `devices` (default: all). Do it outside `jit`.

    The weights are equal by default. A block of features should fit in a CPU's cache, or fill a GPU.
    """
    if is_traced((rows, weights)):
        raise ValueError("split_draws places arrays on devices. Call it outside jit, and pass its result in.")
    if not isinstance(block_size, int | np.integer) or block_size < 1:
        raise ValueError(f"block_size must be a positive whole number, not {block_size!r}.")
    return DrawBlocks(*draws.split_draws(*_weighted(rows, weights, "rows"), int(block_size), devices))


def dual_sums(
    coefficients: Any,
    blocks: DrawBlocks,
    *,
    conjugate: Callable[[Array], Conjugate] = hybrid_conjugate,
    features: Callable[[Array], Array] | None = None,
    hessian: bool = True,
) -> DualSums:
    """S(c) = Σᵢ wᵢ φ*(aᵢ′c), with its gradient and Hessian in c, in one pass over the draws.

    Args:
        coefficients: c. Leading axes are a batch, which shares each block.
        blocks: From `split_draws`. Its rows are the features aᵢ, unless `features` is given.
        conjugate: Maps an index to φ* and its first two derivatives.
        features: Maps a (columns, size) block of draws to its (features, size) table, which is never held whole.
        hessian: Whether to compute it.
    """
    if not isinstance(blocks, DrawBlocks):
        raise ValueError(f"blocks must come from split_draws, not be a {type(blocks).__name__}.")
    block = jax.ShapeDtypeStruct(blocks.rows.shape[2:], blocks.rows.dtype)
    shape = (
        block.shape if features is None else jax.eval_shape(lambda x: jnp.asarray(features(x)), block).shape
    )
    if shape[1:] != block.shape[1:]:
        raise ValueError(
            f"features must map a block of shape {block.shape} to a column per draw, not {shape}."
        )
    coefficients = _coefficients(coefficients, shape[0], blocks.rows)
    return sums.dual_sums(conjugate, coefficients, *blocks, features=features, hessian=hessian)


def segment_draws(variable: Any, cutoffs: Any, dense: Any, weights: Any = None) -> Segments:
    """Sort draws for `threshold_sums`. The features are `dense`, then 1{variable ≤ cutoff} for each cutoff.

    `dense` is (draws, columns). The cutoffs may tie, and come in any order.
    """
    dense, weights = _weighted(dense, weights, "dense")
    variable, cutoffs = (
        jnp.asarray(read_array(each, name).astype(dense.dtype))
        for each, name in ((variable, "variable"), (cutoffs, "cutoffs"))
    )
    if variable.shape != weights.shape or cutoffs.ndim != 1 or not cutoffs.size or not dense.size:
        raise ValueError(
            f"For dense features of shape {dense.shape}, give one value of the variable for each draw and a list "
            f"of cutoffs, not shapes {variable.shape} and {cutoffs.shape}. None of them may be empty."
        )
    # A NaN has no place in the order, so it must spoil the sums.
    spoilt, order = jnp.isnan(variable).any() | jnp.isnan(cutoffs).any(), jnp.argsort(variable)
    weights = jnp.where(spoilt, jnp.nan, weights)
    return threshold.segment_draws(variable[order], cutoffs, jnp.asarray(dense)[order], weights[order])


def threshold_sums(
    coefficients: Any, segments: Segments, *, conjugate: Callable[[Array], Conjugate] = hybrid_conjugate
) -> DualSums:
    """`dual_sums` for the features of `segment_draws`, at a cost of n + m² for n draws and m cutoffs."""
    if not isinstance(segments, Segments):
        raise ValueError(f"segments must come from segment_draws, not be a {type(segments).__name__}.")
    coefficients = _coefficients(coefficients, len(segments.dense) + len(segments.rank), segments.dense)
    return threshold.threshold_sums(conjugate, coefficients, segments)
