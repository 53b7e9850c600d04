"""Anchors: the points of a grid that are solved first, on the fit's branch, and predict the rest."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.estimation.batch.continuation import BranchPoints, Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.interpolation import (
    Prediction,
    Table,
    hermite,
    lagrange,
    missing_anchors,
    nearest,
)
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.search import Status
from ddcjax.runtime.parallel.blocks import Arrays, run_blocks

# Anchors come in rounds, each started from the one before. The first is searched point by point.
_ROUNDS = (9, 128, 1024)
# A later round must leave this many points to each anchor, and be this many times finer than the last.
_POINTS_PER_ANCHOR, _LEAST_REFINEMENT = 16, 4
# Polynomials need no third round, but more anchors where the branch bends. Those are added at most this often.
_MOST_REFINEMENTS = 4
# On a line those can go wherever they are needed, so the second round is coarse.
_ON_A_LINE = 36
_ANCHOR_BYTES = 128e6


class Anchors:
    """Solved points with their tangents, from which a start anywhere is predicted.

    The chord method needs derivatives at each start, which have no tangents. So where a smooth branch has
    them, all is predicted by the polynomials of `smooth`: a grid, and the whole starts at its points.
    """

    def __init__(
        self,
        continuation: Continuation,
        grid: Grid,
        nodes: BranchPoints,
        at_fit: BranchPoints,
        smooth: tuple[Grid, Table] | None = None,
    ) -> None:
        self.continuation, self.grid, self.smooth = continuation, grid, smooth
        # The fit comes last.
        self.nodes, start = nodes.joined(at_fit), continuation.reestimator.start
        rows = np.concatenate([nodes.start[:, None], nodes.slope[:, : len(grid.axes)]], axis=1)
        self.table = Table(rows.reshape(-1, len(start)), start)
        self.near_end = np.zeros(grid.size, bool)
        if nodes.past_end.any():
            from scipy.ndimage import maximum_filter

            past = nodes.past_end.reshape(grid.shape)
            self.near_end = (maximum_filter(past, 3) & maximum_filter(~past, 3)).ravel()

    def reestimate(self, points: Float[np.ndarray, "points fixed"], keep_starts: bool = False) -> Arrays:
        """Estimate on the fit's branch. Each point is a step of the continuation, from an anchor."""
        grid, far = self.grid, np.zeros(len(points), bool)
        where = points[:, grid.positions].T
        rows = np.ravel_multi_index(list(map(nearest, grid.axes, where)), grid.shape)
        near_end = self.near_end[rows]
        if len(self.continuation.positions) > 1:
            rows[near_end], far = grid.size, near_end
        elif near_end.any():
            # The anchor on the fit's side knows whether the branch lasts to here.
            (axis,), at = grid.axes, where[0, near_end]
            outwards = at >= grid.base[grid.positions[0]]
            rows[near_end] = np.where(outwards, axis.searchsorted(at, "right") - 1, axis.searchsorted(at))
        return self.continuation.reach(self.nodes, rows, points, self.predict(points), keep_starts, far)

    def predict(self, points: Float[np.ndarray, "points fixed"]) -> Prediction:
        where = points[:, self.grid.positions].T
        if self.smooth is None:
            return self.table.predict(hermite(self.grid.axes, where))
        return self.smooth[1].predict(lagrange(self.smooth[0].axes, where))


class GridTask:
    """Re-estimates a range of a grid's points."""

    def __init__(self, grid: Grid, anchors: Anchors, keep_starts: bool = False) -> None:
        self.grid, self.anchors, self.keep_starts = grid, anchors, keep_starts

    def __call__(self, first: int, last: int) -> Arrays:
        return self.anchors.reestimate(self.grid.points(np.arange(first, last)), self.keep_starts)


def _walk(
    reestimator: Reestimator, points: Float[np.ndarray, "points fixed"]
) -> Float[np.ndarray, "points start"]:
    """Search each point from the nearest one solved, outwards from the fit."""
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


def _solved(continuation: Continuation, points: np.ndarray, starts: Any) -> Arrays:
    nodes, found = continuation.solve(points, starts, continuation.inwards(points), keep_derivatives=True)
    return nodes._asdict() | {"derivatives": found.get("start_derivatives", points[:, :0])}


def _solved_from(coarser: Anchors, subset: Grid) -> Arrays:
    plan = coarser.continuation.reestimator.plan

    def task(first: int, last: int) -> Arrays:
        points = subset.points(np.arange(first, last))
        return _solved(coarser.continuation, points, coarser.predict(points))

    # Anchors lie far apart, so only one group of them can share a factorisation.
    half = min(plan.block, max(plan.lanes, math.ceil(subset.size / 2)))
    return run_blocks(task, subset.size, min(plan.lanes, math.ceil(subset.size / 2)) if plan.shared else half)


def _missing(subset: Grid, found: Arrays, tolerance: float) -> tuple[Grid, int]:
    """The anchors that polynomials lack along the longest axis, and that axis."""
    main = int(np.argmax(subset.shape))
    values = np.moveaxis(found["start"].reshape(*subset.shape, -1), main, 0).reshape(subset.shape[main], -1)
    return subset.with_axis(main, missing_anchors(subset.axes[main], values, tolerance)), main


def _guess_anchors(continuation: Continuation, grid: Grid) -> Anchors:
    """Solve ever finer subsets of the grid, each from the last, while that saves more than it costs."""
    reestimator, shared = continuation.reestimator, continuation.reestimator.plan.shared
    affordable = max(2, int(_ANCHOR_BYTES / (8 * reestimator.anchor_size)))

    def anchors_of(subset: Grid, found: Arrays) -> Anchors:
        nodes, smooth = BranchPoints(*(found[name][: subset.size] for name in BranchPoints._fields)), None
        if shared and nodes.solved.all():
            whole = np.hstack([nodes.start, found["derivatives"][: subset.size]])
            smooth = subset, Table(whole, whole[0])
        return Anchors(continuation, subset, nodes, at_fit, smooth)

    subset = grid.thinned(min(_ROUNDS[0], affordable))
    points = subset.points(np.arange(subset.size))
    starts = np.vstack([_walk(reestimator, points), reestimator.start])
    found = _solved(continuation, np.vstack([points, continuation.base]), starts)
    at_fit = BranchPoints(*(found[name][-1:] for name in BranchPoints._fields))
    anchors, most = anchors_of(subset, found), min(affordable, grid.size // _POINTS_PER_ANCHOR)
    is_line = max(grid.shape) == grid.size
    for size in (_ON_A_LINE if is_line else _ROUNDS[1],) if shared else _ROUNDS[1:]:
        if min(size, most) < _LEAST_REFINEMENT * subset.size:
            break
        subset = grid.thinned(min(size, most))
        anchors = anchors_of(subset, found := _solved_from(anchors, subset))
    for _ in range(_MOST_REFINEMENTS):
        if anchors.smooth is None or subset.size <= _ROUNDS[0]:
            break
        added, main = _missing(subset, found, float(reestimator.settings.tolerance))
        if not 0 < added.size <= most - subset.size:
            break
        (subset, rows), more = subset.merged(added, main), _solved_from(anchors, added)
        found = {name: np.concatenate([found[name], new])[rows] for name, new in more.items()}
        anchors = anchors_of(subset, found)
    return anchors


def _on_one_branch(guess: Anchors, trail: list[BranchPoints]) -> bool:
    """Whether continuation leads from the fit to an anchor, and from each anchor to its neighbours."""
    continuation, grid, nodes = guess.continuation, guess.grid, guess.nodes
    if not nodes.solved.all():
        return False
    index = np.arange(grid.size).reshape(grid.shape)
    links = [np.array([[grid.size], [index[tuple(map(nearest, grid.axes, grid.base[grid.positions]))]]])]
    links += [np.stack([np.delete(index, side, k).ravel() for side in (-1, 0)]) for k in range(index.ndim)]
    pairs = np.hstack(links)
    one, other = map(nodes.leading(continuation.watched).take, pairs)
    # Whole starts are large, so only those of the links in doubt are copied.
    one, other = map(nodes.take, pairs[:, ~continuation.agree(one, other)])
    return bool(continuation.connects(one, other, trail).all())


def find_anchors(continuation: Continuation, grid: Grid) -> Anchors:
    """Anchors on the fit's branch.

    Continuation takes one step after another, so anchors are first guessed all at once, and kept if they prove
    to lie on one branch. If not, each is reached from the fit along a straight line.
    """
    guess = _guess_anchors(continuation, grid)
    trail: list[BranchPoints] = []
    kept, at_fit = _on_one_branch(guess, trail), guess.nodes.take([-1])
    if len(continuation.positions) > 1:
        if kept:
            return guess
        points = guess.nodes.fixed[:-1]
        reached = continuation.follow(at_fit.take(np.zeros(len(points), int)), points, longest=1 / 8)
        # Steps along a line need not have found the slopes across it.
        nodes = continuation.anchor(points, reached.start)
        return Anchors(continuation, guess.grid, nodes._replace(end=reached.end), at_fit)
    # On a line every step becomes an anchor, so that neighbours predict each other.
    if not kept:
        trail.clear()
        sides = Grid(grid.base, grid.positions, [np.append(continuation.lower, continuation.upper)])
        continuation.follow(at_fit.take([0, 0]), sides.points(np.arange(2)), longest=1 / 32, trail=trail)
    if not trail:
        return guess
    nodes = (guess.nodes if kept else at_fit).joined(*trail)
    axis, rows = np.unique(nodes.fixed[:, grid.positions[0]], return_index=True)
    return Anchors(
        continuation,
        Grid(grid.base, grid.positions, [axis]),
        nodes.take(rows),
        at_fit,
        guess.smooth if kept else None,
    )
