"""No shocks."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax_kernels import Choice, hard_maximum


class NoShocks(Shocks):
    """The agent takes the best action, or the first of several that tie. Any other choice has no likelihood."""

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        return hard_maximum(values)

    def chooser(self, params: Mapping[str, Any]) -> Callable[[Array], Choice]:
        return hard_maximum

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        return jnp.zeros(shape)
