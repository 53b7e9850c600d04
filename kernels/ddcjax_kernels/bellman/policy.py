"""The linear system of a policy, solved in the way that the transitions' structure allows.

With F the transition matrix under given choice probabilities, a flow r is worth V = (I - beta F)^-1 r.
The unknown here is the packed vector z: V = g / (1 - beta) + h with h[0] = 0, and z is h with the
gain g in place of that zero. So the matrix is I - beta F with its first column replaced, and unlike
I - beta F it stays well conditioned as beta nears one.

A level shared with a state of huge value would cost the other states their digits. So where flows
span many scales the vector is `absolute`: g = 0, z is V itself and the matrix is I - beta F.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax_kernels.arrays import frozen
from ddcjax_kernels.bellman.actions import are_terminal, expectations, held_parts, weighted_parts
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.banded import factorise_band
from ddcjax_kernels.linalg.factors import (
    Factorisation,
    Rows,
    TriangularFactors,
    combine,
    factorise_dense,
    inner_products,
    invert_small,
    solve_linear,
)
from ddcjax_kernels.linalg.krylov import factorise_iteratively
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator
from ddcjax_kernels.linalg.structure import MAX_BAND, MAX_DENSE_STATES

Packed = Float[Array, " states"]

_WIDEST_SPAN = 1e4


@jax.jit
def spans_scales(flow: Float[Array, " states"]) -> Bool[Array, ""]:
    """Whether some states' flows dwarf others', so that values must be held as they are."""
    size = jnp.abs(jax.lax.stop_gradient(flow))
    return size.max() > _WIDEST_SPAN * (1 + size.min())


@jax.jit
def gain(packed: Packed, absolute: Any = False) -> Float[Array, ""]:
    """The gain g in a packed vector."""
    return jnp.where(absolute, 0, packed[0])


@jax.jit
def relative(packed: Packed, absolute: Any = False) -> Float[Array, " states"]:
    """The relative values h in a packed vector."""
    return jnp.where((jnp.arange(len(packed)) > 0) | absolute, packed, 0)


def are_plain(transitions: Sequence[Operator]) -> bool:
    """Whether their products can hide no user's code, so that JAX may keep a trace that every analysis repeats."""
    return all(type(part) in (Banded, Dense, LowRank) for part in held_parts(transitions))


class Values(NamedTuple):
    """A value function V = gain / (1 - beta) + relative_value, with relative_value[0] = 0."""

    value: Float[Array, " states"]
    gain: Float[Array, ""]
    relative_value: Float[Array, " states"]


@jax.jit
def unpack(packed: Float[Array, " states"], beta: Any, absolute: Any = False) -> Values:
    held = Values(packed[0] / (1 - beta) + relative(packed), packed[0], relative(packed))
    whole = Values(packed, (1 - beta) * packed[0], packed - packed[0])
    return jax.tree.map(partial(jnp.where, absolute), whole, held)


def continuation(
    transitions: Sequence[Operator], beta: Any, packed: Packed, absolute: Any = False
) -> Float[Array, "actions states"]:
    """Discounted expected value after each action, less the beta g / (1 - beta) common to them all."""
    return (_kept_continuation if are_plain(transitions) else _continuation)(
        transitions, beta, packed, absolute
    )


def _continuation(
    transitions: Sequence[Operator], beta: Any, packed: Packed, absolute: Any
) -> Float[Array, "actions states"]:
    values = beta * expectations(transitions, relative(packed, absolute))
    ends = are_terminal(transitions)
    if not any(ends):
        return values
    return jnp.where(jnp.array(ends)[:, None], -beta / (1 - beta) * gain(packed, absolute), values)


_kept_continuation = jax.jit(_continuation)


class _Bordered(NamedTuple):
    """A factorised matrix, corrected for the first column and for low-rank transitions (Woodbury)."""

    base: Factorisation
    responses: Float[Array, "1+rank states"]
    rights: Float[Array, "rank states"]
    coupling: Float[Array, "1+rank 1+rank"]

    def solve(self, rows: Rows) -> Rows:
        rows = self.base.solve(rows)
        return rows - combine(inner_products(_readings(rows, self.rights), self.coupling), self.responses)

    def solve_transposed(self, rows: Rows) -> Rows:
        weights = inner_products(rows, self.responses) @ self.coupling
        rows = rows - jnp.where(jnp.arange(rows.shape[1]) == 0, weights[:, :1], 0)
        if len(self.rights):
            rows = rows - combine(weights[:, 1:], self.rights)
        return self.base.solve_transposed(rows)


def _readings(rows: Rows, rights: Float[Array, "rank states"]) -> Float[Array, "rows 1+rank"]:
    return (
        jnp.concatenate([rows[:, :1], inner_products(rows, rights)], axis=1) if len(rights) else rows[:, :1]
    )


def border(
    base: Factorisation, first_column: Array, lefts: list[Array], rights: list[Array], absolute: Any
) -> _Bordered:
    """From the factors of B, those of B + sum of left.T @ right with its first column replaced, unless `absolute`."""
    responses = base.solve(jnp.concatenate([first_column[None], *lefts]))
    right = jnp.concatenate(rights) if rights else responses[:0]
    is_gain = np.arange(len(responses)) == 0
    unused = jnp.logical_and(absolute, is_gain | is_gain[:, None])
    readings = jnp.where(unused, np.diag(is_gain), _readings(responses, right).T + np.diag(~is_gain))
    coupling = jnp.where(unused, 0, invert_small(readings))
    corner = is_gain[:, None] & (jnp.arange(len(first_column)) == 0)
    return _Bordered(base, responses - corner, right, coupling)


class Policy(NamedTuple):
    """Choice probabilities, with the transitions and discount factor that value them."""

    transitions: Sequence[Operator]
    probabilities: Float[Array, "actions states"]
    beta: Any
    absolute: Any = False

    def apply(self, packed: Packed) -> Float[Array, " states"]:
        """The flow that is worth `packed`."""
        future = continuation(self.transitions, self.beta, packed, self.absolute)
        own = gain(packed, self.absolute) + relative(packed, self.absolute)
        return own - sum_over_actions(self.probabilities * future)

    def evaluate(self, flow: Float[Array, " states"]) -> Packed:
        """What `flow` is worth. It is differentiable to any order."""
        return solve_linear(self.apply, frozen(self).factorise(), flow)

    def factorise(self) -> Factorisation:
        states = self.probabilities.shape[1]
        first_column = jnp.ones(states, self.probabilities.dtype)
        for action in np.flatnonzero(are_terminal(self.transitions)):
            first_column += self.beta / (1 - self.beta) * self.probabilities[action]
        weighted = weighted_parts(self.transitions, self.probabilities)
        parts = [(-self.beta * weight, part) for weight, part in weighted]
        low_rank = [(weight, part) for weight, part in parts if isinstance(part, LowRank)]
        rest = [(weight, part) for weight, part in parts if not isinstance(part, LowRank)]
        base = _structured_base(rest, jnp.ones_like(first_column))
        if base is not None:
            lefts = [weight * part.left.T for weight, part in low_rank]
            return border(base, first_column, lefts, [part.right for _, part in low_rank], self.absolute)
        if states > MAX_DENSE_STATES and not any(isinstance(part, Dense) for _, part in rest):
            return factorise_iteratively(parts, first_column, self.absolute)
        matrix = _as_matrix(parts, states)
        return factorise_dense(
            jnp.where((jnp.arange(states) > 0) | self.absolute, matrix, first_column[:, None])
        )


def _as_matrix(parts: list[tuple[Array, Operator]], states: int) -> Float[Array, "states states"]:
    identity = jnp.eye(states, dtype=parts[0][0].dtype)
    return sum((weight[:, None] * part.as_matrix() for weight, part in parts), identity)


def _structured_base(parts: list[tuple[Array, Any]], ones: Array) -> Factorisation | None:
    """The factors of I + sum of diag(weight) @ part, if that is banded or triangular."""
    offsets = [0] + [offset for _, part in parts if isinstance(part, Banded) for offset in part.offsets]
    others = [part for _, part in parts if not isinstance(part, Banded)]
    if not others and max(offsets) - min(offsets) <= 2 * MAX_BAND:
        diagonals = {0: ones}
        for weight, part in parts:
            for offset, diagonal in zip(part.offsets, part.diagonals, strict=True):
                diagonals[offset] = diagonals.get(offset, 0) + weight * diagonal
        return factorise_band(diagonals)
    for triangle, band_fits in (("upper", min(offsets) == 0), ("lower", max(offsets) == 0)):
        if others and band_fits and all(getattr(part, "triangle", None) == triangle for part in others):
            return TriangularFactors(_as_matrix(parts, len(ones)), triangle == "lower")
    return None
