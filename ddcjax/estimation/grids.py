"""Grids of fixed parameters, and starts for their points by continuation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ddcjax.data.limits import GRID_POINTS
from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.reestimation import Reestimator
from ddcjax.estimation.search import Status
from ddcjax.runtime.blocks import Arrays, run_blocks
from ddcjax.runtime.packing import as_numbers

# Anchors come in rounds, each started from the one before. The first is searched point by point.
_ROUNDS = (9, 128, 1024)
# A later round must leave this many points to each anchor, and be this many times finer than the last.
_POINTS_PER_ANCHOR, _LEAST_REFINEMENT = 16, 4
_ANCHOR_BYTES = 64e6


class Grid:
    """The product of lists of values for some fixed parameters. The last one varies fastest."""

    def __init__(
        self, base: Float[np.ndarray, " fixed"], positions: list[int], axes: list[np.ndarray]
    ) -> None:
        self.base, self.positions, self.axes = base, positions, axes
        self.shape = tuple(map(len, axes))
        self.size = math.prod(self.shape)

    @classmethod
    def of(cls, fit: Fit, given: Any) -> "Grid":
        """A checked grid, from the user's dict of names and values."""
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                "The grid must be a dict of fixed parameters and their values, such as {'beta': [0.9, 0.95]}."
            )
        positions, axes = [], []
        for label, values in given.items():
            if label in fit.params:
                raise InputError(f"{label!r} is estimated in this fit. Only a fixed parameter can be varied.")
            positions.append(fit.layout.fixed.position(label, "fixed parameter"))
            axes.append(np.atleast_1d(as_numbers(values, f"The values of {label!r}")))
            if axes[-1].ndim != 1 or not axes[-1].size:
                raise InputError(
                    f"The values of {label!r} must be a list of numbers, not of shape {axes[-1].shape}."
                )
            fit.problem.check_fixed(label, axes[-1])
        grid = cls(np.asarray(fit.point.fixed), positions, axes)
        GRID_POINTS.check(grid.size, f"A grid of shape {grid.shape}")
        return grid

    def points(self, index: Int[np.ndarray, " points"]) -> Float[np.ndarray, "points fixed"]:
        """All the fixed parameters at these flat positions."""
        points = np.tile(self.base, (len(index), 1))
        for position, axis, along in zip(
            self.positions, self.axes, np.unravel_index(index, self.shape), strict=True
        ):
            points[:, position] = axis[along]
        return points

    def thinned(self, most: int) -> "Grid":
        """A sorted grid of at most `most` of these points, evenly spread."""
        axes = [np.unique(axis) for axis in self.axes]
        for done, index in enumerate(np.argsort([len(axis) for axis in axes])):
            count = min(len(axes[index]), max(1, int(most ** (1 / (len(axes) - done)) + 1e-9)))
            axes[index] = axes[index][np.linspace(0, len(axes[index]) - 1, count).round().astype(int)]
            most //= count
        return Grid(self.base, self.positions, axes)


class Anchors:
    """Solved points with their derivatives, from which a start anywhere is predicted.

    The prediction is cubic (Hermite) along the longest axis, and linear from the nearest anchor in the others.
    """

    def __init__(self, grid: Grid, found: Arrays, fallback: Float[np.ndarray, " start"]) -> None:
        self.grid, self.fallback = grid, fallback
        rows = [
            found["start"][:, None],
            np.nan_to_num(found["start_slope"][:, grid.positions], nan=0, posinf=0, neginf=0),
        ]
        self.table = np.concatenate(rows, axis=1).reshape(-1, len(fallback))

    def predict(self, points: Float[np.ndarray, "points fixed"]) -> Float[np.ndarray, "points start"]:
        grid, main = self.grid, int(np.argmax(self.grid.shape))
        where = [points[:, position] for position in grid.positions]
        axis, columns, weights = grid.axes[main], [], []
        place = np.interp(where[main], axis, np.arange(len(axis)))
        left = place.astype(int)
        right, share = np.minimum(left + 1, len(axis) - 1), place - left
        index = [
            left if k == main else np.searchsorted((each[1:] + each[:-1]) / 2, where[k])
            for k, each in enumerate(grid.axes)
        ]
        for corner, near in ((left, 1 - share), (right, share)):
            index[main] = corner
            row, level = np.ravel_multi_index(index, grid.shape) * (1 + len(index)), near**2 * (3 - 2 * near)
            columns += [row + entry for entry in range(1 + len(index))]
            weights.append(level)
            weights += [
                (near**2 if k == main else level) * (where[k] - grid.axes[k][index[k]])
                for k in range(len(index))
            ]
        edges = np.arange(len(points) + 1) * len(columns)
        mix = scipy.sparse.csr_array(
            (np.ravel(weights, "F"), np.ravel(columns, "F"), edges), (len(points), len(self.table))
        )
        starts = mix @ self.table
        starts[np.isnan(starts[:, 0])] = self.fallback
        return starts


class GridTask:
    """Re-estimates a range of a grid's points."""

    def __init__(
        self, reestimator: Reestimator, grid: Grid, anchors: Anchors | None, keep_starts: bool = False
    ) -> None:
        self.reestimator, self.grid, self.anchors, self.keep_starts = reestimator, grid, anchors, keep_starts

    def __call__(self, first: int, last: int) -> Arrays:
        points = self.grid.points(np.arange(first, last))
        starts = _walk(self.reestimator, points) if self.anchors is None else self.anchors.predict(points)
        return self.reestimator(points, starts=starts, keep_starts=self.keep_starts)


def _walk(
    reestimator: Reestimator, points: Float[np.ndarray, "points fixed"]
) -> Float[np.ndarray, "points start"]:
    """Search each point from the nearest one solved, outwards from the fit, so as to stay on its branch."""
    places = np.vstack([reestimator.point.fixed, points])
    places = places / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    starts, solved = np.tile(reestimator.start, (len(places), 1)), [0]
    for index in 1 + np.argsort(distance[0, 1:], kind="stable"):
        outcome = reestimator.search(
            points[index - 1], {}, starts[solved[np.argmin(distance[index, solved])]]
        )
        if outcome.status == Status.CONVERGED:
            found = np.concatenate([outcome.point.free, outcome.point.state])
            starts[index, : len(found)] = found
            solved.append(index)
    return starts[1:]


def find_anchors(reestimator: Reestimator, grid: Grid) -> Anchors:
    """Solve ever finer subsets of the grid, each from the last, while that saves more than it costs."""
    affordable = max(2, int(_ANCHOR_BYTES / (8 * len(reestimator.start) * (1 + len(grid.base)))))
    anchors = None
    for most in _ROUNDS:
        most = min(most, affordable, most if anchors is None else grid.size // _POINTS_PER_ANCHOR)
        if anchors is not None and most < _LEAST_REFINEMENT * anchors.grid.size:
            break
        subset = grid.thinned(most)
        task = GridTask(reestimator, subset, anchors, keep_starts=True)
        half = max(reestimator.lanes, math.ceil(subset.size / 2))
        block = subset.size if anchors is None else min(reestimator.block, half)
        anchors = Anchors(subset, run_blocks(task, subset.size, block), reestimator.start)
    assert anchors is not None
    return anchors
