"""Following one minimum, and one root of the fixed point, as the fixed parameters move.

A step is predicted along the tangent and corrected by re-estimation. It stands only if its two ends predict
each other, and is shortened otherwise. At a fold the Hessian or the fixed point's Jacobian turns singular and
the tangent grows without limit, so no step stands: the branch ends there.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.estimation.batch.interpolation import Prediction
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.numerics.cubics import Cubics
from ddcjax.runtime.parallel.blocks import Arrays

Fixed = Float[np.ndarray, "points fixed"]

# The factors are not reciprocal, so that steps do not return to an isolated point that fails.
_SHORTER, _LONGER, _MOST_STEPS = 0.4, 1.9, 2000
# The shortest step, as a share of the range; and of the way, where searches fail or an end has been passed.
_SHORTEST, _ROUGHLY = 1e-9, 1e-4
# A link in doubt is cut into this many pieces at once, at most this often.
_FEWEST_PIECES, _MOST_PIECES, _MOST_CUTS = 4, 16, 4
# A difference quotient spans this share of a step.
DIFFERENCE = 0.01
# Solutions that are closer than this, relative to their size, count as one.
SAME = 1e-4


class BranchPoints(NamedTuple):
    """Solved points with their tangents. A failure has a start of NaN.

    `exact` is false where the slope is a difference quotient. `end` is where the branch ended on the way to
    the point, or NaN if it did not.
    """

    fixed: Fixed
    start: Float[np.ndarray, "points start"]
    slope: Float[np.ndarray, "points varied start"]
    exact: Bool[np.ndarray, " points"]
    end: Fixed

    @classmethod
    def unsloped(cls, fixed: Fixed, start: np.ndarray, varied: int) -> "BranchPoints":
        """Origins whose tangents `Continuation.follow` is left to find."""
        slope = np.zeros((len(fixed), varied, start.shape[1]))
        return cls(fixed, start, slope, np.zeros(len(fixed), bool), np.full(fixed.shape, np.nan))

    @property
    def solved(self) -> Bool[np.ndarray, " points"]:
        return ~np.isnan(self.start[:, 0])

    @property
    def past_end(self) -> Bool[np.ndarray, " points"]:
        return ~np.isnan(self.end[:, 0])

    def take(self, rows: Any) -> "BranchPoints":
        return BranchPoints(*(array[rows] for array in self))

    def leading(self, count: int) -> "BranchPoints":
        """With only the first entries of each start."""
        return self._replace(start=self.start[:, :count], slope=self.slope[..., :count])

    def put(self, rows: Any, other: "BranchPoints") -> None:
        for array, new in zip(self, other, strict=True):
            array[rows] = new

    def joined(self, *others: "BranchPoints") -> "BranchPoints":
        return BranchPoints(*map(np.concatenate, zip(self, *others, strict=True)))


def rows_of(statistics: Arrays | None, rows: Any) -> Arrays | None:
    return None if statistics is None else {name: table[rows] for name, table in statistics.items()}


class Continuation:
    """Continuation in the fixed parameters at `positions`, which stay between the fit's values and `extremes`.

    Attributes:
        watched: How many leading entries of a start tell one branch from another.
    """

    def __init__(self, reestimator: Reestimator, positions: list[int], extremes: Sequence[Any]) -> None:
        self.reestimator, self.positions = reestimator, positions
        problem, point = reestimator.problem, reestimator.point
        self.base = np.asarray(point.fixed)
        hull = [np.append(each, self.base[at]) for at, each in zip(positions, extremes, strict=True)]
        self.lower, self.upper = (np.array([side(each) for each in hull]) for side in (np.min, np.max))
        # Where the equations have one root, the estimates say everything.
        unique = (equations := problem.equations()) is None or equations.has_one_root
        units = np.append(reestimator.units, np.ones(0 if unique else len(point.state)))
        self.watched = len(units)
        self._units = np.maximum(units, np.abs(reestimator.start[: self.watched]))
        self._estimates_suffice = reestimator.layout.sensitive and self.watched == len(point.free)
        self._noise = max(1e-7, 10 * float(reestimator.settings.tolerance))
        self._same = max(SAME, self._noise)

    def scale(self, start: np.ndarray) -> np.ndarray:
        """The size of each watched entry."""
        return np.maximum(self._units, np.abs(start[..., : self.watched]))

    def inwards(self, fixed: Fixed) -> Float[np.ndarray, "points varied"]:
        """Offsets for difference quotients that stay inside the range."""
        above = 2 * fixed[:, self.positions] > self.lower + self.upper
        return np.where(above, -1e-5, 1e-5) * (self.upper - self.lower)

    def anchor(self, fixed: Fixed, starts: Float[np.ndarray, "points start"]) -> BranchPoints:
        """Solve, with the tangent in every direction. A start of NaN stands for the fit's."""
        starts = np.where(np.isnan(starts[:, :1]), self.reestimator.start, starts)
        return self.solve(fixed, starts, self.inwards(fixed))[0]

    def solve(
        self,
        fixed: Fixed,
        starts: Float[np.ndarray, "points start"] | Prediction,
        offsets: Float[np.ndarray, "points varied"],
        statistics: Arrays | None = None,
        *,
        keep_starts: bool = True,
        keep_derivatives: bool = False,
        distrust: Any = False,
    ) -> tuple[BranchPoints, Arrays]:
        """Re-estimate, with tangents. Without `keep_starts` the nodes may hold only the watched entries.

        A tangent that is missing, as on a bound, or that we `distrust`, is a difference over `offsets`.
        """
        keep_starts |= not self._estimates_suffice
        found = self.reestimator(
            fixed, statistics, starts, keep_starts=keep_starts, keep_derivatives=keep_derivatives
        )
        if keep_starts:
            start, slope = found["start"], found.pop("start_slope", None)
        else:
            start, slope = found["value"][:, : self.watched], found["derivative"][:, : self.watched].mT
        shape = (len(fixed), len(self.positions), start.shape[1])
        slope = np.full(shape, np.nan) if slope is None else slope[:, self.positions]
        exact = np.isfinite(slope[..., : self.watched]).all(axis=(1, 2)) & ~np.asarray(distrust)
        slope[~exact] = 0
        rows, axes = np.nonzero((found["converged"] & ~exact)[:, None] & (offsets != 0))
        if len(rows):
            beside, near = fixed[rows], np.array(starts[rows])
            beside[np.arange(len(rows)), np.take(self.positions, axes)] += offsets[rows, axes]
            near[:, : shape[2]] = start[rows]
            moved = self.reestimator(beside, rows_of(statistics, rows), near, keep_starts=True)["start"]
            slope[rows, axes] = (moved[:, : shape[2]] - start[rows]) / offsets[rows, axes, None]
        slope[~np.isfinite(slope)] = 0
        return BranchPoints(fixed, start, slope, exact, np.full(fixed.shape, np.nan)), found

    def _move(self, origin: BranchPoints, fixed: Fixed) -> Float[np.ndarray, "points varied"]:
        return (fixed - origin.fixed)[:, self.positions]

    def _share(self, move: np.ndarray) -> Float[np.ndarray, " points"]:
        return (np.abs(move) / np.maximum(self.upper - self.lower, 1e-300)).max(axis=1)

    def _compare(
        self, one: BranchPoints, other: BranchPoints, slack: float = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each pair predicts each other, and the largest relative error of the trapezoid rule.

        Along a branch x₁ − x₀ = h (x₀′ + x₁′) / 2 + O(h³), and each tangent's correction is about
        h (x₁′ − x₀′) / 2. The correction must be small beside the step, and that error beside the correction.
        """
        move, watched = self._move(one, other.fixed), slice(self.watched)
        first, second = (np.einsum("pv,pvs->ps", move, each.slope[..., watched]) for each in (one, other))
        change, scale = other.start[:, watched] - one.start[:, watched], self.scale(one.start)
        step, correction = np.abs(change), np.abs(second - first) / 2
        error = np.abs(change - (first + second) / 2)
        # An entry may hardly move, as at a turning point. What is allowed for that shrinks with the step.
        share = np.maximum(self._share(move), self._noise)[:, None]
        close = correction <= slack * np.minimum(0.25 * step + scale * np.minimum(share, 0.01), 0.1 * scale)
        close &= error <= slack * (0.05 * correction + 0.002 * step) + scale * np.minimum(share, self._same)
        return close.all(axis=1), (error / scale).max(axis=1)

    def agree(self, one: BranchPoints, other: BranchPoints, slack: float = 1) -> Bool[np.ndarray, " points"]:
        """Whether each pair of points predicts each other, and so lies on one branch."""
        return self._compare(one, other, slack)[0]

    def arrives(self, reached: BranchPoints, start: np.ndarray) -> Bool[np.ndarray, " points"]:
        """Whether each branch lasted, and led to the solution `start`."""
        gap = np.abs(reached.start[:, : self.watched] - start[:, : self.watched])
        return ~reached.past_end & (gap <= self._same * self.scale(start)).all(axis=1)

    def connects(
        self, one: BranchPoints, other: BranchPoints, trail: list[BranchPoints] | None = None
    ) -> Bool[np.ndarray, " points"]:
        """Whether a branch leads from each solved point to the other. `trail` collects the points between.

        Steps come one after another, and each costs a whole group of lanes. So the links in doubt are cut
        into pieces while one block can solve them all, and only what stays in doubt is followed.
        """
        connected, pairs = np.ones(len(one.fixed), bool), np.arange(len(one.fixed))
        plan = self.reestimator.plan
        for cuts_left in range(_MOST_CUTS, -1, -1):
            doubtful = ~self.agree(one, other)
            one, other, pairs = one.take(doubtful), other.take(doubtful), pairs[doubtful]
            if not len(pairs):
                return connected
            pieces = min(_MOST_PIECES, max(_FEWEST_PIECES, 1 + plan.lanes // len(pairs)))
            if not cuts_left or (pieces - 1) * len(pairs) > plan.block:
                break
            if not (inner := self._between(one, other, pieces)).solved.all():
                break
            one, other, pairs = one.joined(inner), inner.joined(other), np.tile(pairs, pieces)
            if trail is not None:
                trail.append(inner)
        reached = self.follow(one, other.fixed, longest=0.5, trail=trail)
        connected[pairs[~self.arrives(reached, other.start)]] = False
        return connected

    def _between(self, one: BranchPoints, other: BranchPoints, pieces: int) -> BranchPoints:
        """The first cut of every link, then the second, and so on, each started from the link's cubic."""
        shares, move = np.arange(1, pieces)[:, None] / pieces, self._move(one, other.fixed)
        slopes = np.stack([np.einsum("pv,pvs->ps", move, each.slope).ravel() for each in (one, other)])
        cubics = Cubics.through(np.arange(2), np.stack([one.start.ravel(), other.start.ravel()]), slopes)
        fixed = np.concatenate(one.fixed + shares[..., None] * (other.fixed - one.fixed))
        offsets = np.tile(DIFFERENCE / pieces * move, (pieces - 1, 1))
        return self.solve(fixed, cubics(shares).reshape(len(fixed), -1), offsets)[0]

    def follow(
        self,
        origin: BranchPoints,
        goal: Fixed,
        statistics: Arrays | None = None,
        *,
        longest: float = 1,
        trail: list[BranchPoints] | None = None,
    ) -> BranchPoints:
        """Go from each origin to its goal in a straight line, in steps of at most `longest` of the way.

        Where a branch ends, go on along the next one that a search finds. `trail` collects every step.
        """
        count, line = len(goal), self._move(origin, goal)
        now, length = origin.take(np.arange(count)), self._share(line)
        last = np.where(now.solved[:, None], now.start, self.reestimator.start)
        done, step, rate = np.zeros(count), np.full(count, float(longest)), np.full(count, np.nan)
        distrust, stale = np.zeros(count, bool), ~now.exact & now.solved
        for left in range(_MOST_STEPS, -1, -1):
            (rows,) = np.nonzero(done < 1)
            if not len(rows):
                break
            step = np.minimum(step if left else 1, 1 - done)
            offsets = DIFFERENCE * step[:, None] * line
            if len(again := rows[stale[rows]]):
                data = rows_of(statistics, again)
                anew = self.solve(
                    now.fixed[again], last[again], offsets[again], data, distrust=distrust[again]
                )
                now.slope[again], now.exact[again] = anew[0].slope, anew[0].exact
            here, size = now.take(rows), step[rows]
            share = np.where(size >= 1 - done[rows], 1, done[rows] + size)
            fixed = goal[rows] - (1 - share[:, None]) * (goal[rows] - origin.fixed[rows])
            starts = last[rows] + np.einsum("pv,pvs->ps", self._move(here, fixed), here.slope)
            shortest = size * length[rows] <= self._shortest(here.fixed, goal[rows])
            # At a fold the tangent points far away, and the search should start where the branch ended.
            starts[shortest] = last[rows[shortest]]
            data = rows_of(statistics, rows)
            trial = self.solve(fixed, starts, -offsets[rows], data, distrust=distrust[rows])[0]
            stands, error = self._compare(here, trial)
            shortest |= (~trial.solved | here.past_end) & (size <= _ROUGHLY)
            taken = stands | shortest | ~here.solved | (not left)
            trial.end[:] = np.where((stands | here.past_end)[:, None], here.end, here.fixed)
            now.put(rows[taken], trial.take(taken))
            last[rows[taken & trial.solved]] = trial.start[taken & trial.solved]
            done[rows[taken]] = share[taken]
            if trail is not None:
                trail.append(trial.take(taken))
            # An error in proportion to the step means a wrong derivative, as where a criterion has kinks.
            wrong = (
                ~taken & ~distrust[rows] & here.exact & (np.abs(error / size - rate[rows]) < 0.1 * rate[rows])
            )
            distrust[rows] |= wrong
            growth = np.where(taken, np.where(np.isnan(rate[rows]), _LONGER, 1), _SHORTER)
            step[rows] = np.where(wrong, longest, np.minimum(growth * size, longest))
            rate[rows] = np.where(taken, np.nan, np.nan_to_num(error / size))
            stale[rows] = ~taken & (~here.exact | wrong)
        return now

    def _shortest(self, fixed: Fixed, goal: Fixed) -> Float[np.ndarray, " points"]:
        """A parameter's own size is its scale, as on a logarithmic grid, unless it must pass through zero."""
        at, to = fixed[:, self.positions], goal[:, self.positions]
        least = np.where(((at * to <= 0) & (at != to)).any(axis=1), 1e-3, 1e-6)
        return _SHORTEST * self._share(at * (at != to)).clip(least, 1)

    def reach(
        self,
        anchors: BranchPoints,
        chosen: np.ndarray,
        goal: Fixed,
        guess: Prediction,
        keep_starts: bool,
        far: np.ndarray,
    ) -> Arrays:
        """Re-estimate at each goal on the branch of its `chosen` anchor: in one step from `guess` if that stands.

        `far` marks goals for which one step is not enough. The result also has "past_end", and that "end".
        """
        origin = anchors.leading(self.watched).take(chosen)
        offsets = -DIFFERENCE * self._move(origin, goal)
        nodes, found = self.solve(goal, guess, offsets, keep_starts=keep_starts)
        if not keep_starts:
            found.pop("start", None)
        end = origin.end.copy()
        (rows,) = np.nonzero(origin.solved & (far | ~self.agree(origin, nodes)))
        if len(rows):
            reached = self.follow(anchors.take(chosen[rows]), goal[rows], longest=_SHORTER)
            end[rows] = reached.end
            (other,) = np.nonzero(reached.solved & ~self.arrives(reached, nodes.start[rows]))
            if len(other):
                anew = self.reestimator(
                    goal[rows[other]], None, reached.start[other], keep_starts=keep_starts
                )
                for name, array in found.items():
                    array[rows[other]] = anew[name]
        return found | {"past_end": ~np.isnan(end[:, 0]), "end": end[:, self.positions]}

    def ends(self, end: Float[np.ndarray, "*points varied"]) -> Float[np.ndarray, "ends varied"]:
        """The distinct places at which the branch ended on the way to these points, nearest to the fit first."""
        ends, base = end[~np.isnan(end[..., 0])], self.base[self.positions]
        ends = ends[np.argsort(self._share(ends - base), kind="stable")]
        # Along one axis there is one end on each side.
        keys = np.where((ends != base).sum(axis=1, keepdims=True) == 1, np.sign(ends - base), ends)
        return ends[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
