"""The interface of a shock distribution."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ddcjax_kernels import Choice


class Shocks(eqx.Module):
    """The distribution of the unobserved, additive part of utility. Subclass it for your own."""

    def bind(self, params: Mapping[str, Any]) -> "Shocks":
        """These shocks with any parameter that they name, such as a nest's scale, filled in."""
        return self

    @abc.abstractmethod
    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        """The expected maximum of value plus shock, and the choice probabilities, which are its gradient.

        A value of -inf marks an action that is not available.
        """

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        """Independent draws. The last entry of `shape` is the number of actions."""
