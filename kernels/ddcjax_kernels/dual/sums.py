"""The dual of a moment problem with a divergence penalty: S(c) = Σᵢ wᵢ φ*(aᵢ′c) and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ddcjax_kernels.dual.conjugates import Conjugate
from ddcjax_kernels.dual.draws import sum_blocks

# The Hessian is built in panels of this many rows, each of which stops at the diagonal.
_PANEL = 32


class DualSums(NamedTuple):
    """S, its gradient (the means of the features under the tilted weights) and its Hessian."""

    value: Float[Array, "*batch"]
    gradient: Float[Array, "*batch features"]
    hessian: Float[Array, "*batch features features"] | None


def over_batch(function: Callable[[Array], PyTree], coefficients: Array) -> PyTree:
    """Map a function of one vector of coefficients over any leading axes."""
    for _ in coefficients.shape[:-1]:
        function = jax.vmap(function)
    return function(coefficients)


def dual_sums(
    conjugate: Callable[[Array], Conjugate],
    coefficients: Float[Array, "*batch features"],
    rows: Float[Array, "devices blocks columns size"],
    weights: Float[Array, "devices blocks size"],
    *,
    features: Callable[[Array], Array] | None = None,
    hessian: bool = True,
    span: Int[Array, "2"] | None = None,
) -> DualSums:
    """The dual's value, gradient and Hessian in one pass over blocks from `split_draws`.

    `rows` are the features aᵢ themselves, or draws that `features` turns into them a block at a time,
    so that the whole table is never held. Leading axes of `coefficients` are a batch (of neighbourhood
    sizes, starts or replicates) that shares each block. `span` is as in `sum_blocks`.
    """
    size = coefficients.shape[-1]
    edges = range(0, size, _PANEL) if hessian else ()

    def block_sums(block: Array, mass: Array) -> tuple[Array, Array, list[Array]]:
        table = block if features is None else features(block)

        def one(vector: Array) -> tuple[Array, Array, list[Array]]:
            value, ratio, curvature = conjugate(vector @ table)
            bent = mass * curvature
            panels = [(table[edge : edge + _PANEL] * bent) @ table[: edge + _PANEL].T for edge in edges]
            return jnp.sum(mass * value), table @ (mass * ratio), panels

        return over_batch(one, coefficients)

    value, gradient, panels = sum_blocks(block_sums, rows, weights, span=span)
    if not hessian:
        return DualSums(value, gradient, None)
    lower = jnp.zeros((*gradient.shape, size), gradient.dtype)
    for edge, panel in zip(edges, panels, strict=True):
        lower = lower.at[..., edge : edge + _PANEL, : edge + _PANEL].set(panel)
    return DualSums(value, gradient, jnp.where(jnp.tri(size, dtype=bool), lower, lower.mT))
