"""A consumption rule: straight lines between the endogenous grid points, with rounded corners.

A broken line keeps all its curvature in its corners, where automatic differentiation cannot see it, and
it gives the criterion thousands of kinks. Here a short parabola replaces each corner, and each point
moves so that the area under the line is kept. Averages over households hardly change, while the value
and its first and second derivatives all belong to one smooth function.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Rule(eqx.Module):
    """Consumption as a function of resources above the borrowing limit."""

    # Per point: resources, consumption, the slope to its left, and the change of slope there.
    points: Float[Array, "4 points"]
    # Per bucket of width `step`: what to add to resources / step to floor to the nearest point's index.
    shift: Float[Array, " buckets"]
    step: float = eqx.field(static=True)

    @classmethod
    def through(cls, assets: np.ndarray, consumption: Float[Array, " points"]) -> "Rule":
        """The rule through the origin and the points (assets + consumption, consumption)."""
        step = float(np.diff(assets).min())
        resources = assets + consumption
        widths = jnp.diff(resources)

        def slopes(heights: Array) -> tuple[Array, Array]:
            # Left of the first point the limit binds and everything is consumed.
            left = jnp.concatenate([jnp.ones(1), jnp.diff(heights) / widths])
            return left, jnp.diff(left, append=left[-1:])

        area = slopes(consumption)[1][1:-1] * step**2 / 24
        heights = consumption - jnp.pad(2 * area / (widths[:-1] + widths[1:]), 1)

        # Midpoints lie at least `step` apart, so a bucket holds at most one and no search is needed.
        buckets = int(2 * assets[-1] / step)
        midpoints = jax.lax.stop_gradient(resources[:-1] + widths / 2) / step
        bucket = midpoints.astype(jnp.int32)
        rest = jnp.zeros(buckets).at[bucket].set(bucket + 1 - midpoints, mode="drop")
        passed = (rest > 0).astype(jnp.int32)
        shift = passed.cumsum() - passed + rest - np.arange(buckets)
        return cls(jnp.stack([resources, heights, *slopes(heights)]), shift, step)

    def nearest(self, resources: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The index of the nearest point. Past twice the largest assets, the rule is a straight line."""
        position = jnp.clip(resources / self.step, 0, len(self.shift) - 1)
        return (position + self.shift.at[position.astype(jnp.int32)].get(**_IN_BOUNDS)).astype(jnp.int32)

    def near(self, index: Int[Array, "*shape"], resources: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        knot, height, slope, bend = (row.at[index].get(**_IN_BOUNDS) for row in self.points)
        offset, half = resources - knot, self.step / 2
        ramp = jnp.where(offset > half, offset, jnp.maximum(offset + half, 0) ** 2 / (4 * half))
        return height + slope * offset + bend * ramp

    def __call__(self, resources: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.near(self.nearest(resources), resources)
