"""Roots of systems of equations, and their derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddcjax_kernels.arrays import largest
from ddcjax_kernels.linear import Factorisation, solve_linear

Vector = Float[Array, " n"]


class Root(NamedTuple):
    value: Vector
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def default_tolerance(like: Array) -> float:
    """A residual that rounding lets every solve reach: 1e-12 in double precision."""
    return min(4500 * float(jnp.finfo(like.dtype).eps), 4e-6)


def iterate(
    examine: Callable[[Vector], tuple[Vector, Array]],
    improve: Callable[[Vector, Vector, Array], Vector],
    start: Vector,
    tolerance: float,
    max_steps: int,
) -> Root:
    """Apply `improve(x, residual, extra)` until the residual is below `tolerance`, relative to 1 + |x|.

    `examine(x)` gives the residual, and whatever else `improve` can reuse. A NaN ends the loop.
    """

    def state(value: Vector, steps: Array) -> tuple[Array, ...]:
        residual, extra = examine(value)
        return value, residual, extra, largest(residual) / (1 + largest(value)), steps

    def unfinished(now: tuple[Array, ...]) -> Array:
        return (now[3] > tolerance) & jnp.isfinite(now[3]) & (now[4] < max_steps)

    value, _, _, error, steps = jax.lax.while_loop(
        unfinished, lambda now: state(improve(*now[:3]), now[4] + 1), state(start, jnp.array(0))
    )
    return Root(value, error <= tolerance, steps)


def implicit(residual: Callable[[Vector], Vector], root: Vector, jacobian: Factorisation) -> Vector:
    """`root`, made differentiable to any order in whatever `residual` closes over.

    `jacobian` factorises the derivative of `residual` at `root`, and must carry no derivative itself.
    """
    return jax.lax.custom_root(
        residual,
        jax.lax.stop_gradient(root),
        lambda _, found: found,
        lambda apply, vector: solve_linear(apply, jacobian, vector),
    )
