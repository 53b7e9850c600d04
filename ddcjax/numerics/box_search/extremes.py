"""Local extremes of targets in a box of two or more dimensions, all sought at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddcjax.numerics.bfgs import bfgs_update
from ddcjax.numerics.box_search.surveys import BoxFunction, Evaluations, Places

_STEPS, _FIRST_STEP = 200, 0.03
# A search that runs to the end of a branch never settles, and each of its points is a long continuation.
_STEPS_WITH_ENDS = 20


class LocalExtremes(NamedTuple):
    """Where each search ended, for which target, and whether the first-order conditions hold there."""

    places: Places
    value: Float[np.ndarray, " searches"]
    column: Int[np.ndarray, " searches"]
    settled: Bool[np.ndarray, " searches"]


def _starts(
    evaluated: Evaluations, columns: list[int], most: int, signs: np.ndarray | None
) -> Int[np.ndarray, "3 searches"]:
    """Row, column and sign of the best points that no neighbour on their uphill side beats."""
    from scipy.spatial import KDTree

    count, dimension = evaluated.places.shape
    near = KDTree(evaluated.places).query(evaluated.places, min(count, 4 * dimension + 1))[1]
    offsets, starts = evaluated.places[near] - evaluated.places[:, None], []
    for column in columns:
        along = np.einsum("pnb,pb->pn", offsets, evaluated.slope[:, column])
        for sign in (-1, 1) if signs is None else (signs[column],):
            height = sign * evaluated.value[:, column]
            # A higher neighbour on the downhill side belongs to another local maximum.
            beaten = ((height[near] > height[:, None]) & (sign * along >= 0)).any(axis=1)
            rows = np.flatnonzero(~beaten & np.isfinite(height))
            starts += [(row, column, sign) for row in rows[np.argsort(-height[rows], kind="stable")[:most]]]
    return np.array(starts, int).reshape(-1, 3).T


def _at_bound(places: Places, slope: np.ndarray) -> np.ndarray:
    return ((places <= 0) & (slope <= 0)) | ((places >= 1) & (slope >= 0))


def _projected_slope(places: Places, slope: np.ndarray) -> np.ndarray:
    return np.abs(slope * ~_at_bound(places, slope)).max(axis=1)


def local_extremes(
    surface: BoxFunction,
    evaluated: Evaluations,
    columns: list[int],
    most: int,
    signs: np.ndarray | None = None,
) -> LocalExtremes:
    """Projected BFGS on the exact gradients, from up to `most` points for each target and side.

    With `signs`, each target is only maximised (1) or only minimised (-1).
    """
    row, column, sign = _starts(evaluated, columns, most, signs)
    places, height = evaluated.places[row], sign * evaluated.value[row, column]
    slope, noise = sign[:, None] * evaluated.slope[row, column], surface.noise[column]
    identity, length = np.eye(surface.dimension), np.ones(len(row))
    curvature = _projected_slope(places, slope)[:, None, None] / _FIRST_STEP * identity
    for step in range(_STEPS):
        (rows,) = np.nonzero((_projected_slope(places, slope) > noise) & (length > 1e-10))
        if not len(rows) or (step >= _STEPS_WITH_ENDS and surface.has_ends):
            break
        old, old_slope = places[rows], slope[rows]
        free = ~_at_bound(old, old_slope)
        reduced = curvature[rows] * (free[:, None] & free[..., None])
        direction = np.einsum("cij,cj->ci", np.linalg.pinv(reduced, hermitian=True), old_slope) * free
        direction /= np.maximum(1, np.abs(direction).max(axis=1, keepdims=True))
        found = surface(np.clip(old + length[rows, None] * direction, 0, 1))
        own = np.arange(len(rows)), column[rows]
        gain, new_slope = sign[rows] * found.value[own] - height[rows], sign[rows, None] * found.slope[own]
        # Near an extreme a gain is lost in rounding, but the slope still falls.
        flatter = _projected_slope(found.places, new_slope) < _projected_slope(old, old_slope) / 2
        better = (gain > 0) | (flatter & (gain > -1e-3 * noise[rows]))
        length[rows] = np.where(better, np.minimum(1, 4 * length[rows]), length[rows] / 4)
        moved = rows[better]
        curvature[moved] = bfgs_update(
            curvature[moved], (found.places - old)[better], ((old_slope - new_slope) * free)[better]
        )
        places[moved], slope[moved] = found.places[better], new_slope[better]
        height[moved] += gain[better]
    settled = _projected_slope(places, slope) <= 1e-5 * surface.spread[column] + 10 * noise
    return LocalExtremes(places, sign * height, column, settled)
