"""Independent logistic shocks."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.base import Shocks


class Logistic(Shocks):
    """Independent standard logistic shocks: each is the difference of two Gumbel shocks."""

    dimension: int | None = eqx.field(default=None, static=True)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        return jax.random.logistic(key, shape)

    def from_normal(self, normal: Float[np.ndarray, "draws dimension"]) -> np.ndarray:
        from scipy.special import log_ndtr

        return log_ndtr(normal) - log_ndtr(-normal)
