"""Independent type-1 extreme value shocks."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax_kernels import Choice, logit


class Gumbel(Shocks):
    """Independent Gumbel shocks with scale one and mean zero, so that values carry no Euler constant.

    A dynamic model takes the `dimension` from its actions; a moment model needs it stated.
    """

    shortcuts = ("logit derivatives",)

    dimension: int | None = eqx.field(default=None, static=True)

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        return logit(values)

    def chooser(self, params: Mapping[str, Any]) -> Callable[[Array], Choice]:
        # The kernels keep their traces of `logit`, which can hide no user's code. A subclass may.
        return logit if type(self) is Gumbel else super().chooser(params)

    def corrections(
        self, log_probabilities: Float[Array, "actions states"]
    ) -> Float[Array, "actions states"]:
        return jnp.where(jnp.isneginf(log_probabilities), 0, -log_probabilities)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        return jax.random.gumbel(key, shape) - np.euler_gamma

    def from_normal(self, normal: Float[np.ndarray, "draws dimension"]) -> np.ndarray:
        from scipy.special import log_ndtr

        return -np.log(-log_ndtr(normal)) - np.euler_gamma
