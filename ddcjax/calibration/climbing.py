"""Local extremes of targets in a box of two or more dimensions, all climbed at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddcjax.calibration.surface import Places, Sample, Surface

_STEPS, _FIRST_STEP = 200, 0.03


class Summits(NamedTuple):
    """Where each climb ended, for which target, and whether the first-order conditions hold there."""

    places: Places
    value: Float[np.ndarray, " climbs"]
    column: Int[np.ndarray, " climbs"]
    settled: Bool[np.ndarray, " climbs"]


def _starts(sample: Sample, columns: list[int], most: int) -> Int[np.ndarray, "3 climbs"]:
    """Row, column and sign of the best points that no neighbour on their uphill side beats."""
    from scipy.spatial import KDTree

    count, dimension = sample.places.shape
    near = KDTree(sample.places).query(sample.places, min(count, 4 * dimension + 1))[1]
    offsets, starts = sample.places[near] - sample.places[:, None], []
    for column in columns:
        along = np.einsum("pnb,pb->pn", offsets, sample.slope[:, column])
        for sign in (-1, 1):
            height = sign * sample.value[:, column]
            # A higher neighbour on the downhill side stands on another hill.
            beaten = ((height[near] > height[:, None]) & (sign * along >= 0)).any(axis=1)
            rows = np.flatnonzero(~beaten & np.isfinite(height))
            starts += [(row, column, sign) for row in rows[np.argsort(-height[rows], kind="stable")[:most]]]
    return np.array(starts, int).reshape(-1, 3).T


def _held(places: Places, slope: np.ndarray) -> np.ndarray:
    return ((places <= 0) & (slope <= 0)) | ((places >= 1) & (slope >= 0))


def _steepness(places: Places, slope: np.ndarray) -> np.ndarray:
    return np.abs(slope * ~_held(places, slope)).max(axis=1)


def climb(surface: Surface, sample: Sample, columns: list[int], most: int) -> Summits:
    """Projected BFGS on the exact gradients, from up to `most` points for each target and side."""
    row, column, sign = _starts(sample, columns, most)
    places, height = sample.places[row], sign * sample.value[row, column]
    slope, noise = sign[:, None] * sample.slope[row, column], surface.noise[column]
    identity, length = np.eye(surface.dimension), np.ones(len(row))
    curvature = _steepness(places, slope)[:, None, None] / _FIRST_STEP * identity
    for _ in range(_STEPS):
        (rows,) = np.nonzero((_steepness(places, slope) > noise) & (length > 1e-10))
        if not len(rows):
            break
        old, old_slope = places[rows], slope[rows]
        free = ~_held(old, old_slope)
        reduced = curvature[rows] * (free[:, None] & free[..., None])
        direction = np.einsum("cij,cj->ci", np.linalg.pinv(reduced, hermitian=True), old_slope) * free
        direction /= np.maximum(1, np.abs(direction).max(axis=1, keepdims=True))
        found = surface(np.clip(old + length[rows, None] * direction, 0, 1))
        own = np.arange(len(rows)), column[rows]
        gain, new_slope = sign[rows] * found.value[own] - height[rows], sign[rows, None] * found.slope[own]
        # Near a summit a gain is lost in rounding, but the slope still falls.
        flatter = _steepness(found.places, new_slope) < _steepness(old, old_slope) / 2
        better = (gain > 0) | (flatter & (gain > -1e-3 * noise[rows]))
        length[rows] = np.where(better, np.minimum(1, 4 * length[rows]), length[rows] / 4)
        moved = rows[better]
        curvature[moved] = _updated(
            curvature[moved], (found.places - old)[better], ((old_slope - new_slope) * free)[better]
        )
        places[moved], slope[moved] = found.places[better], new_slope[better]
        height[moved] += gain[better]
    settled = _steepness(places, slope) <= 1e-5 * surface.spread[column] + 10 * noise
    return Summits(places, sign * height, column, settled)


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive where the target is not concave."""
    expected = np.einsum("cij,cj->ci", curvature, step)
    bend, seen = (np.sum(step * each, axis=1, keepdims=True) for each in (expected, change))
    with np.errstate(all="ignore"):
        mix = np.where(seen >= 0.2 * bend, 1, 0.8 * bend / (bend - seen))
        change = mix * change + (1 - mix) * expected
        gained = change[:, None] * (change / np.sum(step * change, axis=1, keepdims=True))[..., None]
        updated = curvature + gained - expected[:, None] * (expected / bend)[..., None]
    return np.where(np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, curvature)
