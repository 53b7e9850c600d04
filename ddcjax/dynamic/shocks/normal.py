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
from ddcjax.runtime.tracing import Function
from ddcjax_kernels import Choice


class Normal(Shocks):
    """Mean-zero normal shocks.

    `Normal(covariance)` takes a positive definite matrix. `Normal(3)` is three independent standard
    normals, and `Normal()` is one for each action of a dynamic model.

    Choices between two actions, or under independent shocks of one variance, are exact to about 1e-10.
    Otherwise they are averages over `draws` quasi-random points, scrambled by `seed`: by default 128.

    In `build_model` the covariance may be a JAX function of the parameters, and the rewards may read the shocks. There
    are then 2,048 draws by default, and `dimension` shocks: by default one for each action.
    """

    light_tails: ClassVar[bool] = True
    dimension: int | None = eqx.field(static=True)
    covariance: Any
    probit: Probit | None
    draws: int | None = eqx.field(static=True)
    sequence: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self, covariance: Any = None, *, draws: int | None = None, seed: int = 0, dimension: int | None = None
    ) -> None:
        self.draws = None if draws is None else as_count(draws, "draws", 8)
        self.probit, self.sequence = None, (self.draws or 128, as_count(seed, "seed", 0))
        if callable(covariance):
            self.dimension = None if dimension is None else as_count(dimension, "dimension")
            self.covariance = Function(covariance, "The covariance")
            return
        if dimension is not None:
            raise InputError("dimension= is for a covariance that is a function. Otherwise write Normal(3).")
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

    def resolve_dimension(self, dimension: int | None = None) -> int:
        if isinstance(self.covariance, Function):
            raise InputError("A covariance that depends on the parameters needs a model from build_model.")
        return super().resolve_dimension(dimension)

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
