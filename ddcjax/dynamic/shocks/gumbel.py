"""Independent type-1 extreme value shocks."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax_kernels import Choice, logit


class Gumbel(Shocks):
    """Independent Gumbel shocks with scale one and mean zero, so that values carry no Euler constant."""

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        return logit(values)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        return jax.random.gumbel(key, shape) - np.euler_gamma
