"""The sign of a derivative over an interval of the discount factor: proved if possible, else read from a grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.numerics.box_search.surveys import spaced

_CELLS = 512


class Curves(NamedTuple):
    """Values and slopes with the grid's axis first. A slope within `noise` of zero has no sign."""

    value: np.ndarray
    slope: np.ndarray
    noise: np.ndarray


class Series(NamedTuple):
    """For each row, Σ (k + 1) βᵏ c_k. Every c_k after the last one given is within `radius` of `centre`.

    A coefficient within `noise` of zero is zero.
    """

    coefficients: Float[np.ndarray, "terms rows"]
    centre: Float[np.ndarray, " rows"]
    radius: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"]

    def combined(self, weights: Float[np.ndarray, "combinations rows"]) -> "Series":
        sizes = np.abs(weights)
        return Series(
            self.coefficients @ weights.T, weights @ self.centre, sizes @ self.radius, sizes @ self.noise
        )

    def cannot_be_negative(self, sign: int, lower: float, upper: float) -> Bool[np.ndarray, " rows"]:
        """Whether `sign` times the sum is at least zero on all of [lower, upper].

        The positive terms and the negative terms both grow with β. So on each cell the sum is at least the
        positive ones at its left end, less the negative ones and the worst tail at its right end.
        """
        terms = len(self.coefficients)
        signed = np.where(np.abs(self.coefficients) > self.noise, sign * self.coefficients, 0)
        worst = sign * self.centre - self.radius
        worst = np.where(worst < -self.noise, worst, 0)
        holds = (signed >= 0).all(axis=0) & (worst == 0)
        (rows,) = np.nonzero(~holds & (signed > 0).any(axis=0))

        # Dividing by the lowest power that is present keeps the bound sharp near zero.
        lowest, powers = (signed[:, rows] != 0).argmax(axis=0), np.arange(terms)[:, None]
        weighted = np.take_along_axis((powers + 1) * signed[:, rows], (powers + lowest) % terms, axis=0)
        edges = lower + (upper - lower) * spaced(_CELLS + 1)[:, None]
        basis, right = edges**powers.T, edges[1:]
        tail = right ** (terms - lowest) * (terms + 1 - terms * right) / (1 - right) ** 2
        least = (
            basis[:-1] @ np.maximum(weighted, 0) + basis[1:] @ np.minimum(weighted, 0) + tail * worst[rows]
        )
        holds[rows] = (least >= 0).all(axis=0)
        return holds


def judge(curves: Curves, series: Series | None, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The verdict on each curve, and whether it is proved. Two slopes of opposite sign prove "neither"."""
    rises, falls = ((sign * curves.slope > curves.noise).any(axis=0) for sign in (1, -1))
    proved = rises & falls
    if series is not None:
        never_falls, never_rises = (
            series.cannot_be_negative(sign, betas[0], betas[-1]).reshape(rises.shape) for sign in (1, -1)
        )
        moves = (np.abs(series.coefficients) > series.noise).any(axis=0).reshape(rises.shape)
        # The series drops coefficients at the level of rounding. If the grid shows that they count, it wins.
        settled = (never_falls | never_rises) & ~(never_falls & falls) & ~(never_rises & rises)
        settled &= moves | (never_falls & never_rises)
        rises, falls = np.where(settled, (~never_rises, ~never_falls), (rises, falls))
        proved |= settled
    return np.array(["constant", "increasing", "decreasing", "neither"])[rises + 2 * falls], proved
