"""The interface of a shock distribution."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.shocks.points import Points, normal_points
from ddcjax.errors import InputError
from ddcjax.runtime.packing import as_count
from ddcjax_kernels import Choice


class Shocks(eqx.Module):
    """The distribution of the unobserved, additive part of utility. Subclass it for your own."""

    #: Whether E exp(c|U|) is finite for every c, which Kullback-Leibler bounds need.
    light_tails: ClassVar[bool] = False

    def for_actions(self, actions: Sequence[str]) -> "Shocks":
        """These shocks as a model with these actions holds them. It runs once, on the host."""
        self.resolve_dimension(len(actions))
        return self

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each parameter that these shocks name."""
        return {}

    def check_values(self, name: str, values: Any) -> None:
        """Raise if a parameter that these shocks name may not take one of these values."""

    def admissible(self) -> Bool[Array, ""] | bool:
        """Whether these shocks, once bound to their parameters, are a distribution."""
        return True

    def bind(self, params: Mapping[str, Any]) -> "Shocks":
        """These shocks with any parameter that they name, such as a nest's scale, filled in."""
        return self

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        """The expected maximum of value plus shock, and the choice probabilities, which are its gradient.

        A value of -inf marks an action that is not available.
        """
        raise InputError(
            f"{type(self).__name__} shocks have no choice probabilities, so a dynamic model cannot be solved "
            "with them. Use Gumbel, NestedLogit or Normal shocks, or write `choose` in a subclass."
        )

    def chooser(self, params: Mapping[str, Any]) -> Callable[[Array], Choice]:
        """`choose` at these parameters."""
        return self.bind(params).choose

    def corrections(
        self, log_probabilities: Float[Array, "actions states"]
    ) -> Float[Array, "actions states"]:
        """The expected maximum less each action's value, given only the choice probabilities.

        This is the inversion of Hotz and Miller (1993). An action with probability zero gets zero.
        """
        inverted = jax.vmap(lambda target: _Inversion(self, target).solve({}), in_axes=1, out_axes=1)
        return -inverted(log_probabilities)

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        """Independent draws. The last entry of `shape` is the number of actions."""

    def from_normal(self, normal: Float[np.ndarray, "draws dimension"]) -> np.ndarray | None:
        """Map independent standard normals to these shocks. Without it, `points` uses random draws."""
        return None

    def resolve_dimension(self, dimension: int | None = None) -> int:
        """The number of shocks: the one that these were made with, or else `dimension`."""
        own, name = getattr(self, "dimension", None), type(self).__name__
        if own is None and dimension is None:
            raise InputError(f"The number of shocks is not known. Give it, as in {name}(2).")
        if own is not None and dimension is not None and own != dimension:
            raise InputError(f"These {name} shocks have dimension {own}, but {dimension} are needed.")
        return as_count(dimension if own is None else own, "The number of shocks")

    def points(
        self,
        count: int,
        dimension: int | None = None,
        *,
        seed: int = 0,
        sequence: str = "sobol",
        spread: float | None = None,
    ) -> Points:
        """`count` weighted points from a scrambled "sobol" or "halton" sequence, as (draws, weights).

        Half the points are `spread` times as wide (on the normal scale) and are weighted back, so that
        the tails are covered. `spread=1` gives equal weights. Each seed gives an independent scramble.
        """
        count, dimension = as_count(count, "The number of draws"), self.resolve_dimension(dimension)
        normal, weights = normal_points(count, dimension, seed, sequence, spread)
        draws = self.from_normal(normal)
        if draws is None:
            draws = np.asarray(self.sample(jax.random.key(seed), (count, dimension)))
            weights = np.full(count, 1 / count)
        return Points(draws, weights)


class _Inversion(Equations):
    """The values, in one state, that give these choice probabilities and an expected maximum of zero."""

    shocks: Shocks
    target: Float[Array, " actions"]

    def initial(self, params: Mapping[str, Any]) -> State:
        return jnp.zeros_like(self.target)

    def residual(self, params: Mapping[str, Any], state: State) -> State:
        absent = jnp.isneginf(self.target)
        choice = self.shocks.choose(jnp.where(absent, -jnp.inf, state)[:, None])
        gap = jnp.where(absent, 0, choice.log_probabilities[:, 0]) - jnp.where(absent, 0, self.target)
        return jnp.where(absent, state, gap + choice.expected_maximum[0])
