"""Re-estimating a bootstrap's replicates, at the fit's fixed values or along a grid of them."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddcjax.estimation.batch.anchors import GridTask, find_anchors
from ddcjax.estimation.batch.continuation import BranchPoints, Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.fit import Fit
from ddcjax.inference.replication.prediction import Predictor
from ddcjax.inference.replication.replicate_branches import ReplicateBranches
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.runtime.parallel.blocks import Arrays, run_blocks

KEPT = ("value", "standard_error", "converged", "at_bound")

# A replicate walks along runs of at most this many grid points, and extrapolates from this many.
_RUN, _HISTORY = 128, 4
# Where the estimates change by more than this share in one step, the steps before are no guide.
_USELESS = 0.3
# An accelerator may have more room than its host, which holds this many numbers for a block that is not narrow.
_HOST_NUMBERS, _NARROW = 2**26, 512


def kept(found: Arrays) -> Arrays:
    return {name: found[name] for name in KEPT if name in found}


def repeated(statistics: Arrays, count: int) -> Arrays:
    return {name: np.broadcast_to(table, (count, *table.shape)) for name, table in statistics.items()}


def _affordable(block: int, resampler: Resampler, more: int = 0) -> int:
    """At most `block` points, when each takes its data and `more` numbers on the host."""
    numbers = more + sum(table.size for table in resampler.observed.values())
    return min(block, max(_NARROW, 1 << (_HOST_NUMBERS // max(numbers, 1)).bit_length() >> 1))


class DataReestimator(Reestimator):
    """Passes the observed data as it would a replicate's, so that one compiled program serves both."""

    def __init__(self, fit: Fit, targets: Any, errors: str | None, observed: Arrays) -> None:
        super().__init__(fit, targets, derivatives=False, errors=errors, own_data=True)
        self.observed = observed

    def __call__(
        self, fixed: Any = None, statistics: Any = None, starts: Any = None, **options: Any
    ) -> Arrays:
        statistics = repeated(self.observed, len(fixed)) if statistics is None else statistics
        return super().__call__(fixed, statistics, starts, **options)

    def starts(self, found: Arrays) -> Float[np.ndarray, "points start"]:
        """The solved starts, with the fit's own wherever a point failed."""
        return np.where(found["converged"][:, None], found["start"], self.start)


def observed_path(continuation: Continuation, grid: Grid) -> tuple[Arrays, BranchPoints]:
    """The estimates from the observed data at every point, and the same points with their tangents."""
    task = GridTask(grid, find_anchors(continuation, grid), keep_starts=True)

    def solve(first: int, last: int) -> Arrays:
        found, points = task(first, last), grid.points(np.arange(first, last))
        return found | {
            "slope": continuation.anchor(points, found["start"]).leading(continuation.watched).slope
        }

    found = run_blocks(solve, grid.size, continuation.reestimator.block)
    nodes = BranchPoints.unsloped(grid.points(np.arange(grid.size)), found["start"], 0)
    return found, nodes._replace(slope=found.pop("slope"))


class PointTask:
    """Re-estimates a range of replicates at the fit's fixed values.

    If replicates are cheap and many, the first few are solved at once and predict the starts of the rest.
    """

    def __init__(
        self, reestimator: Reestimator, resampler: Resampler, start: np.ndarray, replicates: int
    ) -> None:
        self.reestimator, self.resampler, self.start = reestimator, resampler, start
        plan = reestimator.plan
        self.piloted = plan.block
        self.pilot: Arrays | None = None
        self.predictor: Predictor | None = None
        if resampler.draws_counts and not plan.shared and plan.lanes < plan.block < replicates:
            found = run_blocks(self._from_observed, plan.block, max(plan.lanes, plan.block // 4))
            self.predictor = Predictor.of(
                resampler(0, plan.block).statistics, found, len(reestimator.point.free)
            )
            self.pilot = kept(found)

    def block(self) -> int:
        return _affordable(self.reestimator.block, self.resampler)

    def _from_observed(self, first: int, last: int) -> Arrays:
        statistics, shift = self.resampler(first, last)
        return self.reestimator(
            np.add(self.reestimator.point.fixed, shift), statistics, self.start, keep_starts=True
        )

    def __call__(self, first: int, last: int) -> Arrays:
        if self.pilot is not None and last <= self.piloted:
            return {name: array[first:last] for name, array in self.pilot.items()}
        if self.predictor is None:
            return kept(self._from_observed(first, last))
        # A whole block is predicted, because a matrix product's rounding depends on its size.
        statistics = self.resampler(first, max(last, first + self.piloted)).statistics
        starts, distance = self.predictor(statistics)
        # Lanes wait for the slowest of their group, so replicates that are alike go together.
        order = np.argsort(distance[: last - first])
        found = self.reestimator(
            None, {name: table[order] for name, table in statistics.items()}, starts[order]
        )
        back = np.argsort(order)
        return {name: array[back] for name, array in kept(found).items()}


class PathTask:
    """Re-estimates a range of replicates at every point of a grid.

    A replicate's distance from the observed path changes smoothly along the grid. So the grid's longest
    axis is cut into runs, which are walked side by side, and each start extrapolates that distance.
    `ReplicateBranches` then checks each step.
    """

    def __init__(
        self, continuation: Continuation, resampler: Resampler, grid: Grid, observed: BranchPoints
    ) -> None:
        reestimator = continuation.reestimator
        self.reestimator, self.resampler, self.grid = reestimator, resampler, grid
        self.branches, self.watched = ReplicateBranches(continuation, grid, observed), continuation.watched
        self.path = self.branches.path
        self.runs, places = _runs(grid)
        self.weights = _extrapolation(places, self.path[self.runs, : len(reestimator.point.free)])

    def block(self) -> int:
        per_point = self.grid.size * self.watched // len(self.runs)
        return max(1, _affordable(self.reestimator.block, self.resampler, per_point) // len(self.runs))

    def __call__(self, first: int, last: int) -> Arrays:
        statistics, shift = self.resampler(first, last)
        shift[:, self.grid.positions] = 0
        count, results = last - first, {}
        solved, corrections = np.full((2, count, self.grid.size, self.watched), np.nan)
        for top in range(0, len(self.runs), self.reestimator.block):
            part = slice(top, top + self.reestimator.block)
            runs, weights = self.runs[part], self.weights[part]
            data = {name: np.repeat(table, len(runs), axis=0) for name, table in statistics.items()}
            history = np.zeros((_HISTORY, count, len(runs), self.path.shape[1]))
            for step, index in enumerate(runs.T):
                # The history is a ring, in which step s lies at s modulo its length.
                ring = weights[:, step, (step - 1 - np.arange(_HISTORY)) % _HISTORY]
                starts = self.path[index] + np.einsum("rh,hcrs->crs", ring, history)
                fixed = (self.grid.points(index) + shift[:, None]).reshape(count * len(runs), -1)
                found = self.reestimator(fixed, data, starts.reshape(len(fixed), -1), keep_starts=True)
                distance = found["start"].reshape(starts.shape) - self.path[index]
                history[step % _HISTORY] = np.where(np.isfinite(distance), distance, 0)
                solved[:, index] = found["start"].reshape(starts.shape)[..., : self.watched]
                if step:
                    # A correction vouches for the link between this point and the one before.
                    before, parent = runs[:, step - 1], self.branches.parent
                    child = np.where(parent[index] == before, index, before)
                    linked = (parent[index] == before) | (parent[before] == index)
                    correction = np.abs(solved[:, index] - starts[..., : self.watched])
                    corrections[:, child[linked]] = correction[:, linked]
                for name, array in kept(found).items():
                    if name not in results:
                        results[name] = np.empty((count, self.grid.size, *array.shape[1:]), array.dtype)
                    results[name][:, index] = array.reshape(count, len(runs), *array.shape[1:])
        return self.branches.settle(results, solved, corrections, statistics, shift)


def _runs(grid: Grid) -> tuple[Int[np.ndarray, "runs steps"], Float[np.ndarray, "runs steps"]]:
    """Flat positions in rising order along the longest axis, and their values there.

    The runs have one length, so the last of a line may repeat its last point.
    """
    main = int(np.argmax(grid.shape))
    axis = grid.axes[main]
    pieces = -(-len(axis) // _RUN)
    length = -(-len(axis) // pieces)
    order = np.argsort(axis, kind="stable")[np.minimum(np.arange(pieces * length), len(axis) - 1)]
    lines = np.moveaxis(np.arange(grid.size).reshape(grid.shape), main, -1)[..., order]
    return lines.reshape(-1, length), np.broadcast_to(axis[order], lines.shape).reshape(-1, length)


def _extrapolation(
    places: Float[np.ndarray, "runs steps"], estimates: Float[np.ndarray, "runs steps free"]
) -> Float[np.ndarray, "runs steps history"]:
    """Lagrange weights on the steps before each, latest first, of the degree that best predicts `estimates`."""
    chosen, least = np.zeros((*places.shape, _HISTORY)), np.full(places.shape, _USELESS)
    for size in range(1, min(_HISTORY + 1, places.shape[1])):
        before = np.arange(size, places.shape[1])[:, None] - 1 - np.arange(size)
        gaps, weights = places[:, size:, None] - places[:, before], np.zeros_like(chosen[:, size:])
        with np.errstate(all="ignore"):
            for each in range(size):
                others = np.delete(gaps, each, axis=-1)
                weights[..., each] = np.prod(others / (others - gaps[..., each, None]), axis=-1)
            missed = (
                np.einsum("rsh,rshf->rsf", weights[..., :size], estimates[:, before]) - estimates[:, size:]
            )
            error = np.max(np.abs(missed) / np.maximum(np.abs(estimates[:, size:]), 1), axis=-1)
        better = error < least[:, size:]
        chosen[:, size:][better], least[:, size:][better] = weights[better], error[better]
    return chosen
