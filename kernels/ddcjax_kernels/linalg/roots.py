"""Roots of systems of equations, and their derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddcjax_kernels.linalg.factors import Factorisation, solve_linear

Vector = Float[Array, " n"]


class Root(NamedTuple):
    value: Vector
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def default_tolerance(like: Array) -> float:
    """A residual that rounding lets every solve reach: 1e-12 in double precision."""
    return min(4500 * float(jnp.finfo(like.dtype).eps), 4e-6)


def rounding(like: Array) -> float:
    """The relative error that rounding alone may leave in a residual."""
    return 32 * float(jnp.finfo(like.dtype).eps)


def least_accuracy(like: Array) -> float:
    """The error beyond which a probability is not reported."""
    return 1e-6 if like.dtype == jnp.float64 else 1e-2


def iterate(
    examine: Callable[[Vector], tuple[Array, Any]],
    improve: Callable[[Vector, Any], Vector],
    start: Vector,
    tolerance: Any,
    max_steps: int,
    noise: float = 0.0,
) -> Root:
    """Apply `improve(x, extra)` until the error is below `tolerance`, or below `noise` and no longer halving.

    `examine(x)` gives the error, and whatever `improve` can reuse. An error that is not finite ends the loop.
    """

    def state(value: Vector, before: Array, steps: Array) -> tuple[Any, ...]:
        error, extra = examine(value)
        return value, extra, error, settled(error, before, tolerance, noise), steps

    value, _, _, converged, steps = jax.lax.while_loop(
        lambda now: ~now[3] & jnp.isfinite(now[2]) & (now[4] < max_steps),
        lambda now: state(improve(*now[:2]), now[2], now[4] + 1),
        state(start, jnp.array(jnp.inf, start.dtype), jnp.array(0)),
    )
    return Root(value, converged, steps)


def settled(error: Array, before: Array, tolerance: Any, noise: float) -> Bool[Array, ""]:
    """Whether an error meets `tolerance`, or is within `noise` and a Newton step has failed to halve it."""
    return (error <= tolerance) | ((error <= noise) & (before <= noise) & (2 * error >= before))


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
