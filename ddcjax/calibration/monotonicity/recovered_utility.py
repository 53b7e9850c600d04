"""Utility recovered from choice probabilities, as a function of the discount factor.

Let A be the reference action, ψ the Hotz-Miller corrections, r = u_A + ψ_A and M = (I - β Q_A)⁻¹. Then

    u_a = (I - β Q_a) M r - ψ_a,    du_a/dβ = (Q_A - Q_a) M² r = Σ (k + 1) βᵏ (Q_A - Q_a) Q_Aᵏ r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.calibration.monotonicity.signs import Curves, Series
from ddcjax_kernels.bellman.policy import Policy, continuation, relative
from ddcjax_kernels.linalg.operators import Operator, Terminal, expectations

_PROBES, _MOST_TERMS, _LEAST_TERMS, _MOST_NUMBERS = 3, 512, 32, 10_000_000
# Relative to the flow: what rounding can leave of a zero after products, and after a linear solve.
_ZERO, _SOLVED_ZERO = 1e-13, 1e-11
# A difference that falls from here to zero in one period has ended. One that fades has only mixed away.
_VISIBLE = 1e-7


class Dependence(NamedTuple):
    """What the transitions alone say. `periods` is -1 where two actions' futures never merge."""

    periods: Int[np.ndarray, "actions states"]
    renewal: Bool[np.ndarray, " actions"]


def recover(
    transitions: Sequence[Operator],
    reference: int,
    flows: Float[np.ndarray, "flows states"],
    betas: Float[np.ndarray, " points"],
) -> Curves:
    """(I - β Q_a) M r for each flow r, as (points, flows, actions, states)."""
    value, slope, size = map(
        np.array, _recover(tuple(transitions), reference, jnp.asarray(flows), jnp.asarray(betas))
    )
    value[:, :, reference], slope[:, :, reference] = flows, 0
    return Curves(value, slope, np.broadcast_to(_SOLVED_ZERO * size[..., None, None], value.shape))


@eqx.filter_jit
def _recover(
    transitions: Sequence[Operator], reference: int, flows: Array, betas: Array
) -> tuple[Array, ...]:
    always = jnp.zeros((len(transitions), flows.shape[1])).at[reference].set(1)

    def recovered(beta: Array, flow: Array) -> tuple[Array, Array]:
        packed = Policy(transitions, always, beta).evaluate(flow)
        return packed[0] + relative(packed) - continuation(transitions, beta, packed), packed

    def at(beta: Array) -> tuple[Array, ...]:
        (value, packed), (slope, moved) = jax.jvp(
            lambda each: jax.vmap(recovered, (None, 0))(each, flows), (beta,), (jnp.ones_like(beta),)
        )
        return value, slope, (jnp.abs(packed) + jnp.abs(moved)).max(axis=1)

    return jax.lax.map(at, betas)


def expand(
    transitions: Sequence[Operator],
    reference: int,
    flow: Float[np.ndarray, " states"],
    available: Bool[np.ndarray, "actions states"],
) -> tuple[Series, Dependence]:
    """The derivative's power series, with a row per action and state, and where it ends.

    A row of (Q_A - Q_a) Q_Aᵏ is zero if it annihilates random vectors, so no matrix is ever formed.
    """
    terms = int(np.clip(_MOST_NUMBERS // available.size, _LEAST_TERMS, _MOST_TERMS))
    probes = np.random.default_rng(0).random((_PROBES, len(flow)))
    found = _expand(tuple(transitions), reference, jnp.asarray(np.vstack([flow, probes])), terms)
    coefficients, gaps, last, next_period = map(np.asarray, found)

    vanished = gaps <= _ZERO
    first = vanished.argmax(axis=0)
    before = np.take_along_axis(gaps, np.maximum(first - 1, 0)[None], 0)[0]
    ends = available & vanished.any(axis=0) & ((first == 0) | (before > _VISIBLE))
    continues = _continues(transitions)
    spread = [
        np.ptp(next_period[:, a, there], axis=1).max() if there.any() else 1
        for a, there in enumerate(available)
    ]
    dependence = Dependence(np.where(ends, first, -1), continues & (np.array(spread) <= _ZERO))

    # Every later Q_Aᵏ r is an average of the last one, so its range bounds every later coefficient.
    endless = available & ~ends
    centre = (last.max() + last.min()) / 2 * (1.0 * continues[reference] - continues)[:, None]
    kept = available & (endless | (np.arange(terms)[:, None, None] < first))
    series = Series(
        np.where(kept, coefficients, 0).reshape(terms, -1),
        (centre * endless).ravel(),
        (np.ptp(last) * endless).ravel(),
        np.full(available.size, _ZERO * np.abs(flow).max()),
    )
    return series, dependence


def _continues(transitions: Sequence[Operator]) -> Bool[np.ndarray, " actions"]:
    return np.array([not isinstance(operator, Terminal) for operator in transitions])


@eqx.filter_jit
def _expand(transitions: Sequence[Operator], reference: int, vectors: Array, terms: int) -> tuple[Array, ...]:
    def ahead(vector: Array) -> Array:
        # The level passes around the matrices, whose rows sum to one only as well as they were typed.
        return expectations(transitions, vector - vector[0]) + vector[0] * _continues(transitions)[:, None]

    def one_period(vectors: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        expected = jax.vmap(ahead)(vectors)
        differences = expected[:, reference, None] - expected
        return expected[:, reference], (differences[0], jnp.abs(differences[1:]).max(axis=0))

    last, (coefficients, gaps) = jax.lax.scan(one_period, vectors, length=terms)
    return coefficients, gaps, last[0], jax.vmap(ahead)(vectors[1:])
