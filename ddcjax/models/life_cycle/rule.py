"""A consumption rule: straight lines between the endogenous grid points, with rounded corners.

A broken line keeps all its curvature in its corners, where automatic differentiation cannot see it, and
it gives the criterion thousands of kinks. Here a short parabola replaces each corner, and each point
moves so that the area under the line is kept. Averages over households hardly change, while the value
and its first and second derivatives all belong to one smooth function.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Rule(eqx.Module):
    """Consumption as a function of resources above the borrowing limit."""

    # Per point: resources, consumption, the slope to its left, and the change of slope there.
    points: Float[Array, "4 points"]
    # Per bucket of resources: the point nearest its left edge, and where the next one becomes nearer.
    nearest: Int[Array, " buckets"]
    switch: Float[Array, " buckets"]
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
        midpoints = resources[:-1] + widths / 2
        bucket = (midpoints / step).astype(jnp.int32)
        nearest = jnp.zeros(buckets, jnp.int32).at[bucket + 1].add(1, mode="drop").cumsum(dtype=jnp.int32)
        switch = jnp.full(buckets, jnp.inf).at[bucket].set(midpoints, mode="drop")
        return cls(jnp.stack([resources, heights, *slopes(heights)]), nearest, switch, step)

    def __call__(self, resources: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        bucket = jnp.clip((resources / self.step).astype(jnp.int32), 0, len(self.nearest) - 1)
        index = self.nearest.at[bucket].get(**_IN_BOUNDS)
        index += resources >= self.switch.at[bucket].get(**_IN_BOUNDS)
        knot, height, slope, bend = (row.at[index].get(**_IN_BOUNDS) for row in self.points)
        offset, half = resources - knot, self.step / 2
        ramp = jnp.where(offset > half, offset, jnp.maximum(offset + half, 0) ** 2 / (4 * half))
        return height + slope * offset + bend * ramp
