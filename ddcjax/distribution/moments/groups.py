"""Shocks whose distribution may differ between groups: Remark 2.1 of Christensen and Connault (2023)."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks import Shocks
from ddcjax.dynamic.shocks.points import Points
from ddcjax.errors import InputError
from ddcjax.runtime.packing import as_numbers


class ByGroup(Shocks):
    """A base distribution from which each group's shocks may depart in their own way.

    The group is one more coordinate of the shocks, and keeps its share. So delta limits the groups' divergences,
    averaged with these `shares` as weights. Wrap each moment function and the target in `own` or `each`.
    """

    base: Shocks
    shares: Float[np.ndarray, " groups"]

    def __init__(self, base: Shocks, shares: Any) -> None:
        shares = as_numbers(shares, "shares")
        if not isinstance(base, Shocks) or shares.ndim != 1 or len(shares) < 2 or not (shares > 0).all():
            raise InputError(
                "ByGroup takes a distribution, and a positive share for each of two or more groups."
            )
        self.base, self.shares = base, shares / shares.sum()

    @property
    def light_tails(self) -> bool:  # type: ignore[override]
        return self.base.light_tails

    @property
    def dimension(self) -> int:
        return self.base.resolve_dimension() + 1

    def _weights(self, shocks: Array) -> Float[Array, " groups"]:
        return (shocks[-1] == jnp.arange(len(self.shares))) / self.shares

    def keeps_shares(self, shocks: Array, params: Mapping[str, Any]) -> Array:
        return self._weights(shocks)[1:] - 1

    def own(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function with a row for each group: the mean of each row under that group's distribution."""
        return _Within(self, function, True)

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function that knows no groups, such as a `Normalisation`: a row of means for each group."""
        return _Within(self, function, False)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        first, second = jax.random.split(key)
        group = jax.random.choice(first, len(self.shares), (*shape[:-1], 1), p=self.shares)
        return jnp.concatenate([self.base.sample(second, (*shape[:-1], shape[-1] - 1)), group], axis=-1)

    def points(
        self,
        count: int,
        dimension: int | None = None,
        *,
        seed: int = 0,
        sequence: str = "sobol",
        spread: float | None = None,
    ) -> Points:
        """The same points in every group, so that simulation error makes no difference between them."""
        groups = len(self.shares)
        draws, weights = self.base.points(-(-count // groups), seed=seed, sequence=sequence, spread=spread)
        labelled = np.column_stack([np.repeat(draws, groups, axis=0), np.tile(np.arange(groups), len(draws))])
        return Points(labelled, np.outer(weights, self.shares).ravel())


class _Within(eqx.Module):
    groups: ByGroup
    function: Callable[..., Any]
    has_rows: bool = eqx.field(static=True)

    def __call__(self, shocks: Array, params: Mapping[str, Any]) -> Array:
        values, weights = jnp.asarray(self.function(shocks[:-1], params)), self.groups._weights(shocks)
        if not self.has_rows:
            values = jnp.broadcast_to(values, (len(weights), *values.shape))
        if values.shape[:1] != weights.shape:
            raise InputError(
                f"A function in `own` must have a row for each of {len(weights)} groups, not shape {values.shape}."
            )
        return (values.T * weights).T
