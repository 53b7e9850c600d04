"""A distribution given as a list of points."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax.dynamic.shocks.points import Points
from ddcjax.errors import InputError


class WeightedPoints(Shocks):
    """Your own points, one a row, such as a quadrature rule. `weights` default to equal and are rescaled."""

    light_tails: ClassVar[bool] = True
    draws: Float[Array, "draws dimension"]
    weights: Float[Array, " draws"]

    def __init__(self, draws: Any, weights: Any = None) -> None:
        draws = np.asarray(draws, dtype=float)
        draws = draws[:, None] if draws.ndim == 1 else draws
        if draws.ndim != 2 or not draws.size or not np.isfinite(draws).all():
            raise InputError(f"The draws must be a finite array with one point a row, not {draws.shape}.")
        weights = np.ones(len(draws)) if weights is None else np.asarray(weights, dtype=float)
        if weights.shape != (len(draws),):
            raise InputError(f"Give one weight for each of the {len(draws)} points, not {weights.shape}.")
        if not (np.isfinite(weights).all() and (weights > 0).all()):
            raise InputError("The weights must be finite and positive. Drop the points that have none.")
        self.draws, self.weights = jnp.asarray(draws), jnp.asarray(weights / weights.sum())

    @property
    def dimension(self) -> int:
        return self.draws.shape[1]

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        self.resolve_dimension(shape[-1])
        return jax.random.choice(key, self.draws, shape[:-1], p=self.weights)

    def points(
        self,
        count: int = 0,
        dimension: int | None = None,
        *,
        seed: int = 0,
        sequence: str = "sobol",
        spread: float | None = None,
    ) -> Points:
        """The points as given, whatever the count or the seed."""
        self.resolve_dimension(dimension)
        return Points(np.asarray(self.draws), np.asarray(self.weights))
