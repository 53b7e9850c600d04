"""Integrating the shocks out of a choice."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax_kernels.linalg.roots import least_accuracy

# Up to this many actions, sums over actions are written out, which lets the compiler fuse them.
_UNROLLED_ACTIONS = 8

Table = Float[Array, "actions states"]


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


def _log_of_total(total: Float[Array, "..."], most: int) -> Float[Array, "..."]:
    """log(total) for a total between 1 and `most`, in vector instructions."""
    halvings: Any = 0
    for _ in range(1, (most - 1).bit_length()):
        halvings, total = halvings + (total > 2), jnp.where(total > 2, total / 2, total)
    return _log1p_on_unit_interval(total - 1) + halvings * jnp.log(2.0).astype(total.dtype)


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
    excess = _log_of_total(total, len(values))
    return Choice(top + excess, weights / total, values - top - excess)


@logit.defjvp
def _logit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Choice, Choice]:
    (values,), (change,) = primals, tangents
    choice = logit(values)
    probabilities = choice.probabilities
    mean = sum_over_actions(probabilities * change)
    return choice, Choice(mean, probabilities * (change - mean), change - mean)


def hard_maximum(values: Table) -> Choice:
    """The choice without shocks: the best action, or the first of several that tie."""
    best = jnp.arange(len(values))[:, None] == values.argmax(axis=0)
    probabilities = best.astype(values.dtype)
    return Choice(jnp.where(best, values, 0).sum(axis=0), probabilities, jnp.log(probabilities))


def _at_best(values: Table, *tables: Table) -> list[Float[Array, " states"]]:
    """Each table's entries for the action of highest value."""
    if len(values) > _UNROLLED_ACTIONS:
        best = jnp.arange(len(values))[:, None] == values.argmax(axis=0)
        return [jnp.where(best, table, 0).sum(axis=0) for table in tables]
    top, found = values[0], [table[0] for table in tables]
    for action in range(1, len(values)):
        found = [
            jnp.where(values[action] > top, table[action], old)
            for table, old in zip(tables, found, strict=True)
        ]
        top = jnp.maximum(top, values[action])
    return found


@jax.jit
def centred(utility: Table, future: Table) -> tuple[Table, Float[Array, " states"], Float[Array, " states"]]:
    """The values utility + future less those of the best action, and that action's utility and future.

    Each part is centred on its own, so a huge term that the actions share does not swamp the other.
    """
    flow, ahead = _at_best(utility + future, utility, future)
    gap = future - ahead
    # A fused multiplication and subtraction can leave a gap between equal numbers.
    gap -= jax.lax.stop_gradient(jnp.where(future == ahead, gap, 0))
    return utility - flow + gap, flow, ahead


def choose_centred(choose: Callable[[Array], Choice], utility: Table, future: Table) -> Choice:
    """`choose(utility + future)`, accurate in states where either is huge."""
    values, flow, ahead = centred(utility, future)
    choice = choose(values)
    return choice._replace(expected_maximum=flow + (ahead + choice.expected_maximum))


def is_resolved(
    utility: Table, future_of: Callable[[Array], Table], values: Float[Array, " states"]
) -> Bool[Array, ""]:
    """Whether the rounding of `future_of(values)` is too small to move any choice probability.

    It is not where two actions are close in value, and lead by different moves to huge values.
    """
    future, error = future_of(values), jnp.finfo(values.dtype).eps * jnp.abs(future_of(jnp.abs(values)))
    # Actions that agree on an irregular vector have the same moves, and so the same rounding.
    probe = future_of(np.sin(np.arange(len(values)) ** 2 + 1.0).astype(values.dtype))
    flow, ahead, best_error, best_probe = _at_best(utility + future, utility, future, error, probe)
    error, least = error + best_error, least_accuracy(values)
    same = (jnp.abs(probe - best_probe) <= least**2) & (future == ahead)
    close = (utility - flow) + (future - ahead) + error > math.log(least)
    # The best action itself is left out by counting, since the compiler may round its value in two ways.
    doubtful = sum_over_actions((close & (error > least) & ~same).astype(int))
    return ~((doubtful > 0) & (sum_over_actions(close.astype(int)) > 1)).any()
