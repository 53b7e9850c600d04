"""Whether best responses lead back to an equilibrium.

With J the equations' Jacobian, and J0 the same with beliefs held, the best response has the derivative I - J0^-1 J.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ddcjax.dynamic.equations import State
from ddcjax.games.jacobians import MOST_DENSE, factorise, jacobian
from ddcjax.games.stage import Stage

_jacobian = eqx.filter_jit(jacobian)


def _reacting(stage: Stage, share: float) -> Stage:
    return dataclasses.replace(stage, reaction=np.array(share, float))


@eqx.filter_jit
def _reaction(stage: Stage, state: State, row: Any) -> State:
    moved = jax.jvp(stage.residual, (state,), (row,))[1]
    return row - factorise(_reacting(stage, 0), state).solve(moved[None])[0]


def spectral_radius(stage: Stage, root: State) -> float:
    """That of the derivative of the players' best responses in their beliefs."""
    if not np.isfinite(root).all():
        return np.nan
    if len(root) <= MOST_DENSE:
        held, whole = (np.asarray(_jacobian(_reacting(stage, share), root)) for share in (0, 1))
        if not np.isfinite([held, whole]).all():
            return np.nan
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(held, held - whole))).max())
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def product(row: np.ndarray) -> np.ndarray:
        return np.array(_reaction(stage, root, np.ravel(row)))

    start = np.random.default_rng(0).normal(size=len(root))
    # Where nobody reacts to anybody the products are rounding error, which ARPACK would never finish with.
    if (size := np.linalg.norm(product(start)) / np.linalg.norm(start)) < 1e-8 or np.isnan(size):
        return float(size)
    try:
        operator = LinearOperator((len(root),) * 2, product, dtype=float)
        return float(
            np.abs(eigs(operator, 1, v0=start, tol=1e-4, maxiter=50, return_eigenvectors=False)).max()
        )
    except ArpackError:
        return np.nan


def index(stage: Stage, root: State) -> int:
    """The sign of the Jacobian's determinant, or 0 if it is too large to find. Over all equilibria they sum to 1."""
    return (
        int(np.linalg.slogdet(np.asarray(_jacobian(_reacting(stage, 1), root)))[0])
        if len(root) <= MOST_DENSE
        else 0
    )
