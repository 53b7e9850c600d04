"""Confidence intervals for a range over a box, and for a crossing. Both come from the pointwise band τ ± z·se."""

import numpy as np
from jaxtyping import Float

Line = Float[np.ndarray, " values"]

# A point of the grid this near a crossing, as a share of the line, would only add rounding to the slopes.
_NEAREST = 1e-7


def envelope(
    value: Float[np.ndarray, "points *target"], margin: Float[np.ndarray, "points *target"]
) -> tuple[Float[np.ndarray, "*target"], Float[np.ndarray, "*target"]]:
    """min(τ − margin) and max(τ + margin) over the points. An end is NaN if the extreme itself has no margin.

    The lower end lies below the band at the true minimiser, wherever that is. So it misses no more often than
    that band does, even where several minima tie.
    """
    ends = []
    for sign in (1, -1):
        extreme = np.argmin(np.where(np.isnan(value), np.inf, sign * value), axis=0)
        known = np.isfinite(np.take_along_axis(margin, extreme[None], 0)[0])
        ends.append(np.where(known, sign * np.fmin.reduce(sign * value - margin), np.nan))
    return ends[0], ends[1]


def interpolated(at: Line, values: Line, place: float) -> float:
    """A shape-preserving cubic through the values. It is NaN beside a value that is."""
    from scipy.interpolate import PchipInterpolator

    after = int(np.clip(np.searchsorted(at, place), 1, len(at) - 1))
    known = np.isfinite(values)
    if place in at[after - 1 : after + 1]:
        return float(values[at == place][0])
    if not known[after - 1 : after + 1].all():
        return np.nan
    return float(PchipInterpolator(at[known], values[known])(place))


def crossing_interval(at: Line, gap: Line, margin: Line, crossing: float) -> tuple[float, float]:
    """The stretch around `crossing` in which |gap| ≤ margin, so that gap = 0 is not rejected, as in Fieller's method.

    An end is infinite if the stretch runs off the line. Nothing is rejected at a point that holds NaN.
    """
    from scipy.optimize import brentq

    own = interpolated(at, margin, crossing)
    if np.isnan(own):
        return np.nan, np.nan
    apart = np.abs(at - crossing) > _NEAREST * np.ptp(at)
    middle = int(np.searchsorted(at[apart], crossing))
    at, gap, margin = (
        np.insert(line[apart], middle, new) for line, new in ((at, crossing), (gap, 0.0), (margin, own))
    )

    def end(step: int) -> float:
        outside = np.flatnonzero((np.abs(gap) > margin) & (step * (np.arange(len(at)) - middle) > 0))
        if not len(outside):
            return step * np.inf
        row = outside[0 if step > 0 else -1]
        excess = np.sign(gap[row]) * gap - margin
        if np.isnan(excess[row - step]):
            return float(at[row])
        return brentq(lambda place: interpolated(at, excess, place), at[row - step], at[row], xtol=1e-14)

    return end(-1), end(1)
