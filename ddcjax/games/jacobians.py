"""Solving with the Jacobian of a game's equations: by LU if they are few, and otherwise by GMRES."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.games.motion import CHUNK, map_in_chunks
from ddcjax_kernels.linalg.factors import Factorisation, Rows, factorise_dense, preconditioner
from ddcjax_kernels.linalg.krylov import solve_unstructured

# Beyond this many unknowns, writing the matrix out costs more than the products that GMRES takes.
MOST_DENSE = 600


class Residual(Protocol):
    """A function of the unknowns, held as a tree of arrays. One evaluation holds about `work` numbers."""

    @property
    def work(self) -> int: ...

    def residual(self, state: State) -> State: ...


def jacobian(system: Residual, state: State) -> Float[Array, "state state"]:
    product = jax.linearize(system.residual, state)[1]
    return map_in_chunks(product, jnp.eye(len(state)), max(1, CHUNK // system.work)).T


def factorise(system: Residual, state: State) -> Factorisation:
    return factorise_dense(jacobian(system, state)) if len(state) <= MOST_DENSE else _Products(system, state)


class _Products(eqx.Module):
    """The Jacobian at `state`, known by its products alone. A solve that fails holds NaN."""

    system: Any
    state: State

    def _product(self) -> Callable[[State], State]:
        return jax.linearize(self.system.residual, self.state)[1]

    def solve(self, rows: Rows) -> Rows:
        return solve_unstructured(self._product(), rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        transposed = jax.linear_transpose(self._product(), self.state)
        return solve_unstructured(lambda row: transposed(row)[0], rows)


@preconditioner.register
def _(factors: _Products, size: int) -> Factorisation:
    return preconditioner(factorise_dense(jacobian(factors.system, factors.state)), size)
