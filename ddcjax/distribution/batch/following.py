"""Following the root of a bound's first-order conditions from place to place, on shared inverse Jacobians."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ddcjax.distribution.batch.chord import TOLERANCE, chord_roots

Place = Float[np.ndarray, " coordinates"]
Unknowns = Float[np.ndarray, " unknowns"]

# A Jacobian costs some tens of chord steps. It is renewed once a lane takes more than this many.
_SLOW_STEPS = 14
_MOST_JACOBIANS, _SHORTEST_STEP, _MOST_FAILURES = 3, 1 / 64, 3


class Root(NamedTuple):
    """A solution, with the inverse of a Jacobian near it and the sign of that Jacobian's determinant."""

    place: Place
    lane: Any
    unknowns: Unknowns
    orientation: float
    inverse: Any = None


def pick(lanes: Any, rows: Any) -> Any:
    return jax.tree.map(lambda each: each[rows], lanes)


def padded(rows: np.ndarray, width: int) -> np.ndarray:
    """`rows`, with the last repeated up to the one width that is compiled."""
    return np.pad(rows, (0, width - len(rows)), "edge")


class Follower(NamedTuple):
    """Solves `conditions.residual(x, lane) = 0`, `width` lanes at a time. `lane_at` gives the lane of any place.

    The conditions also have `jacobian(x, lane)`, and `admits(x, lane)` to refuse a root that is no bound. Two lanes
    can share a Jacobian if they have the same `matched`.
    """

    conditions: Any
    lane_at: Callable[[Place], Any]
    width: int = 1

    def _chord(self, inverse: Any, starts: np.ndarray, lanes: Any) -> list[np.ndarray]:
        rows = padded(np.arange(len(starts)), self.width)
        found = jax.device_get(chord_roots(self.conditions, inverse, starts[rows], pick(lanes, rows)))
        return [each[: len(starts)] for each in found]

    def _inverse(self, unknowns: Unknowns, lane: Any) -> tuple[float, Any]:
        jacobian = self.conditions.jacobian(unknowns, lane)
        factors, pivots, singular = scipy.linalg.lapack.dgetrf(jacobian)
        if singular or not np.isfinite(factors).all():
            return 0.0, None
        swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
        inverse = scipy.linalg.lu_solve((factors, pivots), np.eye(len(pivots)), check_finite=False)
        return (-1) ** swaps * np.prod(np.sign(factors.diagonal())), jax.device_put(inverse)

    def settle(self, place: Place, lane: Any, unknowns: Unknowns, orientation: float = 0.0) -> Root | None:
        """Newton's method from `unknowns`. A determinant of another sign than `orientation` lies past a fold."""
        least = np.inf
        for _ in range(_MOST_JACOBIANS):
            sign, inverse = self._inverse(unknowns, lane)
            if not sign:
                return None
            (unknowns,), (miss,), _ = self._chord(inverse, unknowns[None], pick(lane, None))
            if miss <= TOLERANCE:
                kept = sign * orientation >= 0 and self.conditions.admits(unknowns, lane)
                return Root(place, lane, unknowns, sign, inverse) if kept else None
            if not miss < least / 2:
                return None
            least = miss
        return None

    def reach(self, root: Root, place: Place, lane: Any) -> Root | None:
        """Continue `root` along the straight line to `place`, with steps that halve when they fail."""
        origin, done, step, slope = root.place, 0.0, 1.0, np.zeros_like(root.unknowns)
        while step >= _SHORTEST_STEP:
            share = min(done + step, 1.0)
            there = place if share == 1 else origin + share * (place - origin)
            guess = root.unknowns + (share - done) * slope
            found = self.settle(there, lane if share == 1 else self.lane_at(there), guess, root.orientation)
            if found is None:
                step = (share - done) / 2
            elif share == 1:
                return found
            else:
                slope = (found.unknowns - root.unknowns) / (share - done)
                root, done, step = found, share, 1.5 * step
        return None

    def spread(
        self, known: list[Root], places: np.ndarray, lanes: Any, rescue: Callable[[int], Root | None]
    ) -> list[Root | None]:
        """The root at each place, each from its nearest solved neighbour. `rescue` searches where that fails."""
        scale = np.ptp(np.vstack([places, *(each.place for each in known)]), axis=0) + 1e-300
        roots: list[Root | None] = [None] * len(places)
        sources, nearest, distance = list[Root](), np.zeros(len(places), int), np.full(len(places), np.inf)
        pending, failures = np.ones(len(places), bool), 0

        def learn(root: Root) -> None:
            away = np.linalg.norm((places - root.place) / scale, axis=1)
            nearest[away < distance] = len(sources)
            np.minimum(distance, away, out=distance)
            sources.append(root)

        for root in known:
            learn(root)
        while pending.any() and failures < _MOST_FAILURES:
            waiting = np.flatnonzero(pending)[np.argsort(distance[pending], kind="stable")]
            first, source = waiting[0], sources[nearest[waiting[0]]]
            alike = (lanes.matched[waiting] == source.lane.matched).all(axis=1)
            solved = {}
            if alike[0] and source.inverse is not None:
                rows = waiting[alike][: self.width]
                starts = np.array([sources[each].unknowns for each in nearest[rows]])
                ends = self._chord(source.inverse, starts, pick(lanes, rows))
                for row, end, miss, steps in zip(rows, *ends, strict=True):
                    if miss <= TOLERANCE and self.conditions.admits(end, lane := pick(lanes, row)):
                        inverse = source.inverse if steps <= _SLOW_STEPS else None
                        solved[row] = Root(places[row], lane, end, source.orientation, inverse)
            if first not in solved:
                found = self.reach(source, places[first], pick(lanes, first)) or rescue(int(first))
                pending[first], failures = False, 0 if found else failures + 1
                solved |= {first: found} if found else {}
            for row, root in solved.items():
                roots[row], pending[row] = root._replace(inverse=None), False
                learn(root)
        return roots
