"""The linear system of a policy, solved in the way that the transitions' structure allows.

With F the transition matrix under given choice probabilities, a flow r is worth V = (I - beta F)^-1 r.
The unknown here is the packed vector z: V = g / (1 - beta) + h with h[0] = 0, and z is h with the
gain g in place of that zero. So the matrix is I - beta F with its first column replaced, and unlike
I - beta F it stays well conditioned as beta nears one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import frozen
from ddcjax_kernels.banded import factorise_band
from ddcjax_kernels.choice import sum_over_actions
from ddcjax_kernels.krylov import factorise_iteratively
from ddcjax_kernels.linear import (
    Factorisation,
    Rows,
    TriangularFactors,
    combine,
    factorise_dense,
    inner_products,
    invert_small,
    solve_linear,
)
from ddcjax_kernels.operators import Banded, Dense, LowRank, Operator, Terminal, expectations, summands
from ddcjax_kernels.structure import MAX_BAND, MAX_DENSE_STATES

Packed = Float[Array, " states"]


@jax.jit
def relative(packed: Packed) -> Float[Array, " states"]:
    """The relative values h in a packed vector."""
    return jnp.where(jnp.arange(len(packed)) == 0, 0, packed)


def continuation(
    transitions: Sequence[Operator], beta: Any, packed: Packed
) -> Float[Array, "actions states"]:
    """Discounted expected value after each action, less the beta g / (1 - beta) common to them all."""
    # Every analysis traces this several times, so JAX keeps the trace unless it could hide a user's code.
    ours = all(type(part) in (Banded, Dense, LowRank) for each in transitions for part in summands(each))
    return (_kept_continuation if ours else _continuation)(transitions, beta, packed)


def _continuation(
    transitions: Sequence[Operator], beta: Any, packed: Packed
) -> Float[Array, "actions states"]:
    values = beta * expectations(transitions, relative(packed))
    ends = [isinstance(operator, Terminal) for operator in transitions]
    return (
        jnp.where(jnp.array(ends)[:, None], -beta / (1 - beta) * packed[0], values) if any(ends) else values
    )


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


def border(base: Factorisation, first_column: Array, lefts: list[Array], rights: list[Array]) -> _Bordered:
    """From the factors of B, those of B + sum of left.T @ right with its first column replaced."""
    responses = base.solve(jnp.concatenate([first_column[None], *lefts]))
    right = jnp.concatenate(rights) if rights else responses[:0]
    is_gain = np.arange(len(responses)) == 0
    coupling = invert_small(_readings(responses, right).T + np.diag(~is_gain))
    corner = is_gain[:, None] & (jnp.arange(len(first_column)) == 0)
    return _Bordered(base, responses - corner, right, coupling)


class Policy(NamedTuple):
    """Choice probabilities, with the transitions and discount factor that value them."""

    transitions: Sequence[Operator]
    probabilities: Float[Array, "actions states"]
    beta: Any

    def apply(self, packed: Packed) -> Float[Array, " states"]:
        """The flow that is worth `packed`."""
        future = sum_over_actions(self.probabilities * continuation(self.transitions, self.beta, packed))
        return packed[0] + relative(packed) - future

    def evaluate(self, flow: Float[Array, " states"]) -> Packed:
        """What `flow` is worth. It is differentiable to any order."""
        return solve_linear(self.apply, frozen(self).factorise(), flow)

    def factorise(self) -> Factorisation:
        states = self.probabilities.shape[1]
        first_column = jnp.ones(states, self.probabilities.dtype)
        parts = []
        for operator, probability in zip(self.transitions, self.probabilities, strict=True):
            if isinstance(operator, Terminal):
                first_column += self.beta / (1 - self.beta) * probability
            parts += [(-self.beta * probability, part) for part in summands(operator)]
        low_rank = [(weight, part) for weight, part in parts if isinstance(part, LowRank)]
        rest = [(weight, part) for weight, part in parts if not isinstance(part, LowRank)]
        base = _structured_base(rest, jnp.ones_like(first_column))
        if base is not None:
            lefts = [weight * part.left.T for weight, part in low_rank]
            return border(base, first_column, lefts, [part.right for _, part in low_rank])
        if states > MAX_DENSE_STATES and not any(isinstance(part, Dense) for _, part in rest):
            return factorise_iteratively(parts, first_column)
        matrix = _as_matrix(parts, states)
        return factorise_dense(jnp.where(jnp.arange(states) == 0, first_column[:, None], matrix))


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
