"""Matrix-free solves of a policy's linear system."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddcjax_kernels.linear import Factorisation, Rows
from ddcjax_kernels.operators import Operator


class _Iterative(NamedTuple):
    apply: Callable[[Array], Array]

    def solve(self, rows: Rows) -> Rows:
        def one(row: Array) -> Array:
            found = jax.scipy.sparse.linalg.gmres(self.apply, row, tol=1e-12, restart=40, maxiter=200)[0]
            solved = jnp.linalg.norm(self.apply(found) - row) <= 1e-9 * jnp.linalg.norm(row)
            return jnp.where(solved, found, jnp.nan)

        return jax.lax.map(one, rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return _Iterative(lambda x: jax.vjp(self.apply, x)[1](x)[0]).solve(rows)


def factorise_iteratively(
    apply: Callable[[Array], Array], parts: list[tuple[Array, Operator]], first_column: Array
) -> Factorisation:
    """A solver for `apply`: I + sum of diag(weight) @ part over `parts`, with its first column replaced."""
    return _Iterative(apply)
