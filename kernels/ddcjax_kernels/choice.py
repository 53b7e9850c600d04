"""Integrating the shocks out of a choice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Choice(NamedTuple):
    """What an agent who sees the shocks does, on average."""

    expected_maximum: Float[Array, " states"]
    probabilities: Float[Array, "actions states"]
    log_probabilities: Float[Array, "actions states"]


def logit(values: Float[Array, "actions states"]) -> Choice:
    """The choice under independent mean-zero Gumbel shocks."""
    top = jax.nn.logsumexp(values, axis=0)
    return Choice(top, jnp.exp(values - top), values - top)
