"""Normal shocks."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data.labels import in_order, positions
from ddcjax.dynamic.shocks.base import Shocks
from ddcjax.dynamic.shocks.probit import Probit
from ddcjax.errors import InputError
from ddcjax.runtime.packing import as_count
from ddcjax_kernels import Choice


class Normal(Shocks):
    """Mean-zero normal shocks.

    `Normal(covariance)` takes a positive definite matrix. `Normal(3)` is three independent standard
    normals, and `Normal()` is one for each action of a dynamic model.

    Choices between two actions, or under independent shocks of one variance, are exact to about 1e-10.
    Otherwise they are averages over `draws` quasi-random points, scrambled by `seed`.
    """

    light_tails: ClassVar[bool] = True
    dimension: int | None = eqx.field(static=True)
    covariance: Float[Array, "dimension dimension"] | None
    probit: Probit | None
    sequence: tuple[int, int] = eqx.field(static=True)

    def __init__(self, covariance: Any = None, *, draws: int = 128, seed: int = 0) -> None:
        self.probit, self.sequence = None, (as_count(draws, "draws", 8), as_count(seed, "seed", 0))
        if covariance is None or np.ndim(covariance) == 0:
            what = "The argument of Normal, unless it is a covariance matrix,"
            self.dimension = None if covariance is None else as_count(covariance, what)
            self.covariance = None
            return
        matrix = np.asarray(in_order(covariance, "The covariance", positions(len(covariance))), dtype=float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"The covariance must be a square matrix, not of shape {matrix.shape}.")
        if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-10, atol=1e-14)):
            raise InputError("The covariance must be finite and symmetric.")
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(
                "The covariance must be positive definite. Drop any shock that others determine."
            )
        self.dimension, self.covariance = len(matrix), jnp.asarray(matrix)

    def for_actions(self, actions: Sequence[str]) -> "Normal":
        return eqx.tree_at(
            lambda each: each.probit, self, self._probit(len(actions)), is_leaf=lambda x: x is None
        )

    def _probit(self, actions: int) -> Probit:
        self.resolve_dimension(actions)
        covariance = np.eye(actions) if self.covariance is None else np.asarray(self.covariance)
        return Probit.of(covariance, *self.sequence)

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        return (self.probit or self._probit(len(values))).choose(values)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        self.resolve_dimension(shape[-1])
        normal = jax.random.normal(key, shape)
        return normal if self.covariance is None else normal @ jnp.linalg.cholesky(self.covariance).T

    def from_normal(self, normal: Float[np.ndarray, "draws dimension"]) -> np.ndarray:
        return normal if self.covariance is None else normal @ np.linalg.cholesky(self.covariance).T
