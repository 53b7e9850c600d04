"""Keeping each bootstrap replicate on its own branch along a grid."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ddcjax.estimation.batch.continuation import SAME, BranchPoints, Continuation, rows_of
from ddcjax.estimation.batch.grids import Grid
from ddcjax.runtime.parallel.blocks import Arrays

# The observed path must only be smooth between two points, since it is not what predicts a replicate.
_SLACK = 5


class ReplicateBranches:
    """Checks replicates that were walked along the observed path, and follows those that left their branch.

    A replicate's branch starts from its estimate at the fit's fixed values. It goes to the nearest point of
    the grid and then along the axes, the longest last, so each point has a parent. The fit is the last point.
    """

    def __init__(self, continuation: Continuation, grid: Grid, observed: BranchPoints) -> None:
        self.continuation, self.grid = continuation, grid
        self.parent, self.depth = _tree(grid)
        at_fit = continuation.anchor(continuation.base[None], continuation.reestimator.start[None])
        nodes = observed.joined(at_fit._replace(slope=at_fit.leading(continuation.watched).slope))
        self.smooth = continuation.agree(nodes.take(self.parent), observed, _SLACK)
        self.fixed = nodes.fixed
        self.path = np.where(nodes.solved[:, None], nodes.start, continuation.reestimator.start)

    def settle(
        self,
        results: Arrays,
        solved: Float[np.ndarray, "replicates points watched"],
        corrections: Float[np.ndarray, "replicates points watched"],
        statistics: Arrays,
        shift: Float[np.ndarray, "replicates fixed"],
    ) -> Arrays:
        """`results`, put right and with "past_end" and "end". `corrections` is NaN where a link has none."""
        continuation, shape = self.continuation, solved.shape[:2]
        root = continuation.reestimator(self.fixed[-1] + shift, statistics, self.path[-1], keep_starts=True)
        solved = np.concatenate([solved, root["start"][:, None, : continuation.watched]], axis=1)
        # A replicate with no estimate at the fit's values has no branch to leave.
        rows, points = np.nonzero(self._doubtful(solved, corrections) & root["converged"][:, None])
        parents = self.parent[points]
        starts = self.path[parents]
        starts[:, : continuation.watched] = solved[rows, parents]
        origin = BranchPoints.unsloped(self.fixed[parents] + shift[rows], starts, len(self.grid.axes))
        # Where the parent failed, the link before it is in doubt too.
        rows, points, origin = rows[origin.solved], points[origin.solved], origin.take(origin.solved)
        reached = continuation.follow(origin, self.fixed[points] + shift[rows], rows_of(statistics, rows))
        astray = np.unique(rows[~continuation.arrives(reached, solved[rows, points])])
        results["end"] = np.full((*shape, len(self.grid.axes)), np.nan)
        if len(astray):
            origin = BranchPoints.unsloped(
                self.fixed[-1] + shift[astray], root["start"][astray], len(self.grid.axes)
            )
            self._follow(results, astray, origin, statistics, shift)
        return results | {"past_end": ~np.isnan(results["end"][..., 0])}

    def _doubtful(self, solved: np.ndarray, corrections: np.ndarray) -> Bool[np.ndarray, "replicates points"]:
        """The links whose correction is not small beside the step and the distance from the observed path."""
        path = self.path[:, : solved.shape[2]]
        before, scale = solved[:, self.parent], self.continuation.scale(path[:-1])
        step, distance = solved[:, :-1] - before, np.abs(before - path[self.parent])
        correction = np.fmin(np.abs(step - (path[:-1] - path[self.parent])), corrections)
        allowed = np.minimum(0.2 * np.abs(step) + 0.05 * distance, 0.1 * scale) + SAME * scale
        return ~((correction <= allowed).all(axis=2) & self.smooth)

    def _follow(
        self,
        results: Arrays,
        replicates: np.ndarray,
        root: BranchPoints,
        statistics: Arrays,
        shift: np.ndarray,
    ) -> None:
        """Solve these replicates again by continuation, each point from its parent."""
        last, nodes, count = np.array([self.grid.size]), root, len(replicates)
        for depth in range(self.depth.max() + 1):
            (level,) = np.nonzero(self.depth == depth)
            parents = last.searchsorted(self.parent[level])[:, None] * count + np.arange(count)
            rows, points = np.tile(replicates, len(level)), np.repeat(level, count)
            data = rows_of(statistics, rows)
            nodes = self.continuation.follow(
                nodes.take(parents.ravel()), self.fixed[points] + shift[rows], data
            )
            starts = np.where(nodes.solved[:, None], nodes.start, self.path[points])
            found = self.continuation.reestimator(nodes.fixed, data, starts)
            found["end"], last = nodes.end[:, self.grid.positions], level
            for name, array in results.items():
                array[rows, points] = found[name]


def _tree(grid: Grid) -> tuple[Int[np.ndarray, " points"], Int[np.ndarray, " points"]]:
    """Each point's parent, and its number of steps from the point nearest to the fit."""
    orders = [np.argsort(axis, kind="stable") for axis in grid.axes]
    index = np.arange(grid.size).reshape(grid.shape)[np.ix_(*orders)]
    ranks = np.indices(grid.shape).reshape(len(orders), -1)
    nearest = [
        np.argmin(np.abs(np.sort(axis) - grid.base[at]))
        for axis, at in zip(grid.axes, grid.positions, strict=True)
    ]
    away = ranks - np.array(nearest)[:, None]
    longest_first = np.argsort(-np.array(grid.shape), kind="stable")
    along, points = longest_first[np.argmax(away[longest_first] != 0, axis=0)], np.arange(grid.size)
    ranks[along, points] -= np.sign(away[along, points])
    parent, depth = np.empty((2, grid.size), int)
    parent[index.ravel()], depth[index.ravel()] = index[tuple(ranks)], np.abs(away).sum(axis=0)
    return np.where(depth == 0, grid.size, parent), depth
