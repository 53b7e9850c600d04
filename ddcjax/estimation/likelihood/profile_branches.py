"""Tracing a profile likelihood: each branch of maxima over the other estimates, finely enough to miss no peak.

Every point has the profile's exact slope and curvature. So a peak shows from far outside its own width, as a
change in the slope's sign or as a curvature that the cubic through two neighbours does not have.
"""

from collections.abc import Callable, Iterator
from itertools import compress, islice, pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.estimation.likelihood.restricted import ProfilePoint, Restricted
from ddcjax.estimation.newton.verdict import ROUNDING
from ddcjax.numerics.cubics import Cubics
from ddcjax.numerics.roots import bracketed_roots

# A branch ends where no step stands that is this share of the way to the next value.
_SHORTEST = 2.0**-16
# The log-likelihood to which the profile is resolved where the test does not reject.
_RESOLUTION = 0.01
_MOST_POINTS, _MOST_BRANCHES = 3000, 16
# Another branch is sought past an end, by this share of the range that is left.
_BEYOND = 1e-4

Pair = tuple[ProfilePoint, ProfilePoint]


class Branch:
    """One maximum over the other estimates, followed as the parameter moves.

    Attributes:
        nodes: The solved points, by value.
        lost: The values between those that could not be reached.
    """

    def __init__(self, held: Restricted, first: ProfilePoint, values: Float[np.ndarray, " values"]) -> None:
        self.held, self.nodes = held, {first.value: first}
        self.lost: set[float] = set()
        self._solve_together(values)
        for side in (values[values < first.value][::-1], values[values > first.value]):
            for value in side:
                if self._walk(float(value)) is None:
                    break
        self.lower, self.upper = min(self.nodes), max(self.nodes)

    def nearest(self, value: float) -> ProfilePoint:
        return self.nodes[min(self.nodes, key=lambda each: abs(each - value))]

    def _walk(self, goal: float) -> ProfilePoint | None:
        """Step along the tangent. A step stands only if its ends predict each other, and is halved otherwise."""
        held, here = self.held, self.nearest(goal)
        step = whole = goal - here.value
        while here.value != goal:
            value = goal if abs(step) >= abs(goal - here.value) else here.value + step
            if abs(step) < _SHORTEST * abs(whole) or value == here.value or len(self.nodes) >= _MOST_POINTS:
                return None
            trial, step = self._proposed.get(value), value - here.value
            if not held.agree(here, trial):
                trial = held.search(value, held.predict(here, value), here)
            if trial and held.agree(here, trial):
                here = self.nodes[value] = trial
                step *= 1.5
            else:
                step /= 2
        return here

    def at(self, value: float) -> ProfilePoint | None:
        if value in self.lost or not self.lower <= value <= self.upper:
            return None
        if (node := self._walk(value)) is None:
            self.lost.add(value)
        return node

    def ordered(self) -> list[ProfilePoint]:
        return [self.nodes[value] for value in sorted(self.nodes)]

    def _solve_together(self, values: Any) -> None:
        """Put forward a point at each value, which `_walk` takes only if the step to it stands."""
        new = sorted(set(map(float, values)) - self.nodes.keys() - self.lost)
        self._proposed = self.held.solve_together(new, list(map(self.nearest, new)))

    def _roots(
        self, pairs: list[Pair], function: Callable[[ProfilePoint], Any], failing: float
    ) -> list[float]:
        """Solve f = 0 between each pair. `function` gives f, its slope and its rounding error."""
        low, high = np.reshape([(one.value, other.value) for one, other in pairs], (-1, 2)).T
        first, last = np.reshape([[function(node)[0] for node in pair] for pair in pairs], (-1, 2)).T
        sign, width = np.sign(last - first), high - low

        def evaluate(rows: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._solve_together(values := np.minimum(low[rows] + share * width[rows], high[rows]).tolist())
            found = [function(node) if node else (failing, np.nan, 0) for node in map(self.at, values)]
            value, slope, noise = np.transpose(found)
            return sign[rows] * value * (np.abs(value) > noise), (sign * width)[rows] * slope

        return np.minimum(
            low + bracketed_roots(evaluate, first / (first - last), 1e-10)[0] * width, high
        ).tolist()

    def refine(self, cut: float, unit: float) -> None:
        """Solve one more point between each pair that may hide a turn of the profile above `cut`.

        `unit` is the change of log-likelihood that the test counts as one.
        """
        nodes = self.ordered()
        at, height, slope, curvature = np.array([(n.value, n.height, n.slope, n.curvature) for n in nodes]).T
        width, noise = np.diff(at), ROUNDING * (1 + np.abs(height[:-1]))
        # The cubic through both heights and slopes, and a generous bound on its error.
        cubics = Cubics(*(each[:, 0] for each in Cubics.through(at, height[:, None], slope[:, None])))
        cubic, bends = (
            cubics(np.linspace(0, 1, 33)[:, None]),
            np.stack([curvature[:-1], curvature[1:]]) * width**2,
        )
        error = np.abs(bends / 2 - [cubics.second, cubics.second + 3 * cubics.third]).max(axis=0)
        overshoot = np.maximum(cubic.max(0) - cubic[[0, -1]].max(0), cubic[[0, -1]].min(0) - cubic.min(0))
        matters = ~(cubic.max(0) + error < cut) & (np.diff(np.searchsorted(sorted(self.lost), at)) == 0)
        least = np.minimum(np.abs(slope[:-1]), np.abs(slope[1:])) * width
        turns = matters & (slope[:-1] * slope[1:] < 0) & (least > 10 * noise)
        rough = matters & ~turns & (np.maximum(error, 10 * overshoot) > _RESOLUTION * unit + 1000 * noise)
        self._solve_together(middles := (at[:-1] + width / 2)[rough].tolist())
        for value in middles:
            self.at(value)
        pairs = list(compress(pairwise(nodes), turns))
        for turn in self._roots(
            pairs,
            lambda node: (node.slope, node.curvature, 1e-8 * abs(node.curvature) ** 0.5),
            failing=np.nan,
        ):
            if turn in self.nodes:
                self.nodes[turn] = self.nodes[turn]._replace(slope=0.0)

    def above(self, cut: float) -> Iterator[tuple[float, float]]:
        """The intervals on which this branch is no lower than `cut`."""
        nodes, noise = self.ordered(), ROUNDING * abs(cut) / 100
        pairs = [
            (one, other) for one, other in pairwise(nodes) if (one.height >= cut) != (other.height >= cut)
        ]
        # A value that cannot be solved is not rejected, so that the interval errs on the wide side.
        ends = self._roots(pairs, lambda node: (node.height - cut, node.slope, noise), failing=1)
        ends = [self.lower] * (nodes[0].height >= cut) + ends + [self.upper] * (nodes[-1].height >= cut)
        return zip(ends[::2], ends[1::2], strict=True)


class Branches:
    """The fit's branch over `values`, and past its ends whichever others a search finds."""

    def __init__(self, held: Restricted, values: Float[np.ndarray, " values"]) -> None:
        self.all = [
            Branch(
                held,
                held.node(held.own, held.fit.point, held.fit.criterion),
                values,
            )
        ]
        self.values = values
        for value in values[np.argsort(np.abs(values - held.own), kind="stable")].tolist():
            self._start_at(value)
        # A branch may lie wholly between two values. The list grows as it is read.
        for branch in islice(self.all, _MOST_BRANCHES):
            for end, beyond in ((branch.lower, values[0]), (branch.upper, values[-1])):
                self._start_at(float(end + _BEYOND * (beyond - end)))

    def _start_at(self, value: float) -> None:
        """Search at a value that no branch reaches, and follow what is found."""
        if not any(each.lower <= value <= each.upper for each in self.all):
            held, neighbours = self.all[0].held, (each.nearest(value) for each in self.all)
            near = min(neighbours, key=lambda node: abs(node.value - value))
            if (first := held.search(value, near.point.free, near)) is not None:
                self.all.append(Branch(held, first, self.values))

    @property
    def limits(self) -> list[float]:
        """Where each branch begins and ends, the fit's first."""
        return [end for branch in self.all for end in (branch.lower, branch.upper)]

    @property
    def nodes(self) -> list[ProfilePoint]:
        return [node for branch in self.all for node in branch.nodes.values()]

    def highest(self, value: float | None = None) -> Any:
        """The highest node at `value`, or None; by default, the highest of all."""
        nodes = self.nodes if value is None else [branch.at(value) for branch in self.all]
        return max(filter(None, nodes), key=lambda node: node.height, default=None)

    def resolve(self, drop: float, unit: float) -> None:
        """Refine until the profile is monotone between neighbours wherever it is within `drop` of its maximum."""
        count = 0
        while count < (count := len(self.nodes)):
            for branch in self.all:
                branch.refine(self.highest().height - drop, unit)

    def above(self, cut: float) -> Float[np.ndarray, "pieces 2"]:
        """The disjoint intervals on which some branch is no lower than `cut`."""
        pieces: list[list[float]] = []
        for lower, upper in sorted(piece for branch in self.all for piece in branch.above(cut)):
            # A gap that no branch crosses is not solved, and so not rejected.
            if pieces and (lower <= pieces[-1][1] or {lower, pieces[-1][1]} <= set(self.limits)):
                pieces[-1][1] = max(pieces[-1][1], upper)
            else:
                pieces.append([lower, upper])
        return np.array(pieces)
