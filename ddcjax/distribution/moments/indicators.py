"""Indicator moments that have a usable derivative in the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ddcjax.errors import InputError
from ddcjax.runtime.tracing import Function

# JAX keys its caches on this context, so a moment function under a user's own jit is traced for each value.
smoothing = jax.make_user_context(0.0)


def indicator(margin: ArrayLike) -> Float[Array, "..."]:
    """1 where `margin` ≥ 0 and 0 elsewhere. Write `indicator(b - a)` for the event a ≤ b in a moment.

    A comparison has derivative zero, which would hide the parameters from the search. While the search
    moves, this is a logistic step instead. Bounds and certificates use the exact step. `margin` should be
    in the units of the shocks.
    """
    margin = jnp.asarray(margin)
    if smoothing.value:
        return jax.nn.sigmoid(margin / smoothing.value)
    return jnp.where(jnp.isnan(margin), jnp.nan, margin >= 0)


def chosen(values: Float[ArrayLike, "... alternatives"]) -> Float[Array, "... alternatives"]:
    """1 for the largest value along the last axis (the first, in a tie) and 0 for the others.

    It is smoothed during the search as `indicator` is, and still sums to one.
    """
    values = jnp.asarray(values)
    if smoothing.value:
        return jax.nn.softmax(values / smoothing.value, axis=-1)
    best = jnp.arange(values.shape[-1]) == jnp.argmax(values, axis=-1, keepdims=True)
    return jnp.where(jnp.isnan(values), jnp.nan, best)


class Thresholds(eqx.Module):
    """The moment function 1{variable(u) ≤ cutoffs(p)}, such as the probabilities of a binary choice.

    Declaring it in this form lets exact indicators be summed over sorted draws, at a cost that does not
    grow with the number of cutoffs.
    """

    variable: Callable[[Array], Array]
    cutoffs: Callable[[Mapping[str, Any]], Array]

    def __init__(self, variable: Callable[[Array], Any], cutoffs: Callable[[Mapping[str, Any]], Any]) -> None:
        self.variable = Function(variable, "The variable of Thresholds")
        self.cutoffs = Function(cutoffs, "The cutoffs of Thresholds")

    def __call__(self, shocks: Array, params: Mapping[str, Any]) -> Float[Array, " cutoffs"]:
        variable = jnp.asarray(self.variable(shocks))
        if variable.size != 1:
            raise InputError(f"The variable of Thresholds must be one number, not of shape {variable.shape}.")
        return indicator(jnp.ravel(self.cutoffs(params)) - variable.reshape(()))
