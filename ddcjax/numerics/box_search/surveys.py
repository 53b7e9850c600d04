"""Functions on the unit cube, and the places at which they are first evaluated."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

Places = Float[np.ndarray, "points box"]

_MOST_CORNER_AXES = 10


class Evaluations(NamedTuple):
    """Every target at some places, with its slopes in the places' units. Failures hold NaN."""

    places: Places
    value: Float[np.ndarray, "points targets"]
    slope: Float[np.ndarray, "points targets box"]

    def take(self, rows: Any) -> "Evaluations":
        return Evaluations(*(array[rows] for array in self))

    def joined(self, other: "Evaluations") -> "Evaluations":
        return Evaluations(*map(np.concatenate, zip(self, other, strict=True)))


class BoxFunction(Protocol):
    """Several targets on the unit cube. `spread` is the range of each, and `noise` a difference that means nothing."""

    dimension: int
    spread: Float[np.ndarray, " targets"]
    noise: Float[np.ndarray, " targets"]

    @property
    def has_ends(self) -> bool:
        """Whether the targets jump somewhere, so that a search may never settle."""

    def __call__(self, places: Places) -> Evaluations: ...


def spaced(count: int) -> Float[np.ndarray, " count"]:
    """Chebyshev points on [0, 1]. They crowd the ends, where a discount factor's effects are steepest."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def tensor_grid(axes: list[np.ndarray]) -> Places:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def survey_axis(points: int, dimension: int) -> Float[np.ndarray, " points"]:
    """One side of a grid of about this many points."""
    return spaced(max(3, round(points ** (1 / dimension))))


def survey_places(points: int, dimension: int) -> Places:
    """A grid in one or two dimensions, and beyond that the corners and Sobol points."""
    if dimension <= 2:
        return tensor_grid([survey_axis(points, dimension)] * dimension)
    from scipy.stats import qmc

    inside = qmc.Sobol(dimension, seed=0).random_base2(int(np.ceil(np.log2(points))))
    # The cube is overshot, so that its faces get points too.
    inside = np.clip(1.2 * inside[:points] - 0.1, 0, 1)
    corners = list(itertools.product((0.0, 1.0), repeat=dimension)) if dimension <= _MOST_CORNER_AXES else []
    return np.unique(np.vstack([inside, *corners]), axis=0)


def with_secants(
    solve: Callable[[Places], tuple[np.ndarray, np.ndarray]], found: Evaluations, difference: float
) -> Evaluations:
    """Fill in, by differences of `solve`, the slopes that are missing where there is a value, as at a kink."""
    places, value, slope = found
    rows = np.flatnonzero((np.isfinite(value) & ~np.isfinite(slope).all(axis=2)).any(axis=1))
    if len(rows):
        steps, dimension = np.where(places[rows] > 0.5, -difference, difference), places.shape[1]
        moved = places[rows, None] + steps[:, None] * np.eye(dimension)
        beside = solve(moved.reshape(-1, dimension))[0].reshape(*steps.shape, -1)
        secant = np.swapaxes((beside - value[rows, None]) / steps[..., None], 1, 2)
        slope[rows] = np.where(np.isfinite(slope[rows]), slope[rows], np.nan_to_num(secant))
    return found
