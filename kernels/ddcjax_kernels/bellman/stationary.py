"""The long-run distribution of the state under a policy: the probabilities p with p F = p."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax_kernels.arrays import frozen, is_traced
from ddcjax_kernels.bellman.actions import expectations, weighted_parts
from ddcjax_kernels.bellman.choice import Table, sum_over_actions
from ddcjax_kernels.bellman.policy import Policy, relative
from ddcjax_kernels.linalg.elimination import (
    Vector,
    Visits,
    band_visits,
    dense_visits,
    negligible,
    renewal_visits,
)
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator
from ddcjax_kernels.linalg.roots import least_accuracy
from ddcjax_kernels.linalg.structure import MAX_BAND, MAX_DENSE_STATES

_REFINEMENTS = 4
# Where iteration cannot bound its error, a model up to this size is worth making dense.
_MOST_ELIMINATED = 5000


def stationary(transitions: Sequence[Operator], probabilities: Table, from_first: bool = False) -> Vector:
    """The distribution that the policy leaves unchanged, or NaN unless it is shown to be unique and accurate.

    With `from_first`, a chain that has several gives the one reached from state 0.
    """
    found = _stationary(transitions, probabilities, from_first, MAX_DENSE_STATES)
    if is_traced(found) or not MAX_DENSE_STATES < len(found) <= _MOST_ELIMINATED or np.isfinite(found).all():
        return found
    return _stationary(transitions, probabilities, from_first, _MOST_ELIMINATED)


@eqx.filter_jit
def _stationary(transitions: Sequence[Operator], probabilities: Table, from_first: bool, most: int) -> Vector:
    visits = _elimination(transitions, probabilities, most)
    if visits is None:
        return _iterated(Policy(transitions, probabilities, 1.0))
    still: Any = _elimination(frozen(transitions), frozen(probabilities), most)
    state, ones = jnp.arange(probabilities.shape[1]), jnp.ones(probabilities.shape[1], probabilities.dtype)
    rare = negligible(ones) * ones
    first = jnp.where(state == 0, rare, 0)
    # A chain that almost never ends shows the likeliest state. The visits between two returns to that state
    # are proportional to p, and neither they nor their derivatives can overflow.
    rough = still(rare, first[None])[0]
    likeliest = state == jnp.where(rough == rough.max(), state, len(state)).min()
    exits, start = rare + likeliest, likeliest * ones
    found, waiting = visits(exits, jnp.stack([start, rare]))
    # The second row bounds the chance of ending before that state is reached, from any other.
    unique = waiting.sum() <= jnp.finfo(ones.dtype).eps ** 0.75
    if from_first:
        found = visits(jnp.where(unique, exits, rare), jnp.where(unique, start, first)[None])[0]
    return found / found.sum() * jnp.where(unique | from_first, 1, jnp.nan)


def _elimination(transitions: Sequence[Operator], probabilities: Table, most: int) -> Visits | None:
    """The cheapest elimination that the structure allows, or None if it needs more than `most` dense rows."""
    states = probabilities.shape[1]
    parts = weighted_parts(transitions, probabilities)
    bands = [(weight, part) for weight, part in parts if isinstance(part, Banded)]
    low_rank = [(weight * part.left.T, part.right) for weight, part in parts if isinstance(part, LowRank)]
    offsets = [0] + [offset for _, part in bands for offset in part.offsets]
    if len(bands) + len(low_rank) < len(parts) or max(offsets) - min(offsets) > 2 * MAX_BAND:
        if states > most and not any(isinstance(part, Dense) for _, part in parts):
            return None
        return partial(dense_visits, sum(weight[:, None] * part.as_matrix() for weight, part in parts))  # type: ignore[arg-type]
    diagonals: dict[int, Array] = {}
    for weight, part in bands:
        for offset, diagonal in zip(part.offsets, part.diagonals, strict=True):
            reached = np.arange(states) + offset
            inside = jnp.where((reached >= 0) & (reached < states), weight * diagonal, 0)
            diagonals[offset] = diagonals.get(offset, 0) + inside
    between = partial(band_visits, diagonals)
    if not low_rank:
        return between
    return partial(renewal_visits, between, *map(jnp.concatenate, zip(*low_rank, strict=True)))


def _outflow(policy: Policy, values: Vector) -> Vector:
    """(I - F) values, with each state's chance of staying taken as whatever makes its row sum to one."""

    def ahead(vector: Vector) -> Vector:
        return sum_over_actions(policy.probabilities * expectations(policy.transitions, vector))

    return ahead(jnp.ones_like(values)) * values - ahead(values)


def _iterated(policy: Policy) -> Vector:
    """Solve the transposed system of `policy` at beta = 1, by refining solves just below one.

    With m the expected times to reach one state, the errors of p sum to at most 2 |p (I - F)| m. Any m >= 0
    with (I - F) m >= 1 in the other states bounds those times, and proves that p is unique.
    """
    precision, still = float(jnp.finfo(policy.probabilities.dtype).eps), frozen(policy)
    factors = still._replace(beta=1 - precision**0.6).factorise()
    first = jnp.zeros_like(policy.probabilities[0]).at[0].set(1)

    def system(policy: Policy, packed: Vector) -> Vector:
        return packed[0] + _outflow(policy, relative(packed))

    def refined(solve: Callable[[Array], Array], apply: Callable[[Array], Array], vector: Array) -> Array:
        return jax.lax.fori_loop(
            0, _REFINEMENTS, lambda _, x: x + solve((vector - apply(x))[None])[0], jnp.zeros_like(vector)
        )

    found = jax.lax.custom_linear_solve(
        lambda shares: jax.vjp(partial(system, policy), first)[1](shares)[0],
        first,
        partial(refined, factors.solve_transposed),
        partial(refined, factors.solve),
    )
    shares = frozen(found)
    likeliest = jnp.arange(len(first)) == shares.argmax()
    lead = relative(refined(factors.solve, partial(system, still), likeliest.astype(first.dtype)))
    times = 2 * (lead[shares.argmax()] - lead) / shares.max()
    proven = (likeliest | ((times >= 0) & (_outflow(still, times) >= 1 + 8 * precision * times))).all()
    imbalance = jnp.abs(jax.vjp(partial(_outflow, still), first)[1](shares)[0]) + precision * jnp.abs(shares)
    accurate = 2 * imbalance @ times <= least_accuracy(shares)
    return found * jnp.where(proven & accurate, 1, jnp.nan)
