"""Integrating the shocks out of a choice."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this many actions, sums over actions are written out, which lets the compiler fuse them.
_UNROLLED_ACTIONS = 8


class Choice(NamedTuple):
    """What an agent who sees the shocks does, on average."""

    expected_maximum: Float[Array, " states"]
    probabilities: Float[Array, "actions states"]
    log_probabilities: Float[Array, "actions states"]


def sum_over_actions(terms: Float[Array, "actions ..."]) -> Float[Array, "..."]:
    return reduce(jnp.add, list(terms)) if len(terms) <= _UNROLLED_ACTIONS else terms.sum(axis=0)


def _log1p_on_unit_interval(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x) for x in [0, 1], to rounding. Unlike XLA's, it compiles to vector instructions.

    It sums the series of 2 atanh(s), after halving 1 + x where needed to keep |s| below 0.172.
    """
    halved = x > 2**0.5 - 1
    s = jnp.where(halved, x - 1, x) / jnp.where(halved, x + 3, x + 2)
    square = s * s
    series: Any = 2 / 21
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    return s * series + jnp.where(halved, jnp.log(2.0), 0.0).astype(x.dtype)


@jax.custom_jvp
@jax.jit
def logit(values: Float[Array, "actions states"]) -> Choice:
    """The choice under independent mean-zero Gumbel shocks. A value of -inf is never chosen."""
    if len(values) == 2:
        gap = values[1] - values[0]
        odds, leads = jnp.exp(-jnp.abs(gap)), jnp.stack([-gap, gap])
        excess, likelier = _log1p_on_unit_interval(odds), 1 / (1 + odds)
        # Not `values == maximum`: the compiler may compute one value twice, with different rounding.
        probabilities = jnp.where(leads >= 0, likelier, odds * likelier)
        return Choice(jnp.maximum(*values) + excess, probabilities, jnp.minimum(leads, 0) - excess)
    top = values.max(axis=0)
    weights = jnp.exp(values - top)
    total = sum_over_actions(weights)
    return Choice(top + jnp.log(total), weights / total, values - top - jnp.log(total))


@logit.defjvp
def _logit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Choice, Choice]:
    (values,), (change,) = primals, tangents
    choice = logit(values)
    probabilities = choice.probabilities
    mean = sum_over_actions(probabilities * change)
    return choice, Choice(mean, probabilities * (change - mean), change - mean)
