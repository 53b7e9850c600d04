"""Factorisations: small dense ones, and the protocol that the structured ones share."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Bool, Float

Rows = Float[Array, "rows n"]

# Up to this size, elimination written out runs across a batch faster than one LAPACK call per matrix.
_UNROLLED_SIZE = 6


class Factorisation(Protocol):
    """A square matrix, ready to be solved with. Each row of the argument is one right-hand side."""

    def solve(self, rows: Rows) -> Rows: ...

    def solve_transposed(self, rows: Rows) -> Rows: ...


class DenseFactors(NamedTuple):
    """The LU factors of the transpose: LAPACK reads columns, so a row-major matrix needs no copy."""

    factors: Float[Array, "n n"]
    permutation: Array

    def solve(self, rows: Rows) -> Rows:
        rows = jax.lax.linalg.triangular_solve(self.factors, rows, lower=False)
        rows = jax.lax.linalg.triangular_solve(self.factors, rows, lower=True, unit_diagonal=True)
        return jnp.zeros_like(rows).at[:, self.permutation].set(rows, unique_indices=True)

    def solve_transposed(self, rows: Rows) -> Rows:
        rows = rows[:, self.permutation]
        rows = jax.lax.linalg.triangular_solve(
            self.factors, rows, lower=True, unit_diagonal=True, transpose_a=True
        )
        return jax.lax.linalg.triangular_solve(self.factors, rows, lower=False, transpose_a=True)


def factorise_dense(matrix: Float[Array, "n n"]) -> DenseFactors:
    factors, _, permutation = jax.lax.linalg.lu(matrix.T)
    return DenseFactors(factors, permutation)


class TriangularFactors(NamedTuple):
    matrix: Float[Array, "n n"]
    lower: bool

    def solve(self, rows: Rows) -> Rows:
        return jax.lax.linalg.triangular_solve(self.matrix, rows, lower=self.lower, transpose_a=True)

    def solve_transposed(self, rows: Rows) -> Rows:
        return jax.lax.linalg.triangular_solve(self.matrix, rows, lower=self.lower)


class Inverse(NamedTuple):
    """An inverse written out, so that solving for many rows is one matrix product."""

    transposed: Float[Array, "n n"]

    def solve(self, rows: Rows) -> Rows:
        return rows @ self.transposed

    def solve_transposed(self, rows: Rows) -> Rows:
        return inner_products(rows, self.transposed)


@singledispatch
def preconditioner(factors: Factorisation, size: int) -> Factorisation:
    """A linear map near the inverse of a factorised matrix, which takes only products and no open-ended loop."""
    return Inverse(factors.solve(jnp.eye(size)))


def solve_linear(
    apply: Callable[[Array], Array], factors: Factorisation, vector: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Solve `apply(x) = vector`. Derivatives of any order go through `apply` and reuse `factors`."""
    return jax.lax.custom_linear_solve(
        apply,
        vector,
        lambda _, given: factors.solve(given[None])[0],
        lambda _, given: factors.solve_transposed(given[None])[0],
    )


def invert_small(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    # Where the diagonal dominates each row, the transpose needs no pivoting, which would mix small and huge rows.
    return jnp.linalg.inv(matrix.T).T


def invert_positive(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The inverse of a symmetric matrix, and whether that matrix is positive definite."""
    size = len(matrix)
    if size > _UNROLLED_SIZE:
        root = jnp.linalg.cholesky(matrix)
        return jsl.cho_solve((root, True), jnp.eye(size, dtype=matrix.dtype)), jnp.isfinite(root).all()
    positive = jnp.array(True)
    for pivot in range(size):
        # The sweep operator: after every pivot has been swept, minus the inverse remains.
        positive &= matrix[pivot, pivot] > 0
        inverse, at = 1 / matrix[pivot, pivot], jnp.arange(size) == pivot
        column = jnp.where(at, -1, matrix[pivot])
        matrix = jnp.where(at | at[:, None], 0, matrix) - inverse * column * column[:, None]
    return -matrix, positive


def inner_products(left: Float[Array, "a n"], right: Float[Array, "b n"]) -> Float[Array, "a b"]:
    """`left @ right.T`."""
    return jnp.einsum("an,bn->ab", left, right)


def combine(weights: Float[Array, "a b"], rows: Float[Array, "b n"]) -> Float[Array, "a n"]:
    """`weights @ rows`, written out for few rows so that it fuses with its neighbours."""
    if not 0 < len(rows) <= _UNROLLED_SIZE:
        return weights @ rows
    total = weights[:, :1] * rows[0]
    for index in range(1, len(rows)):
        total = total + weights[:, index : index + 1] * rows[index]
    return total
