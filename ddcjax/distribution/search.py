"""What the analyses ask of a model: a search for one bound at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.divergences import Divergence
from ddcjax.runtime.parallel.cores import cores
from ddcjax.runtime.parallel.devices import devices, on_devices

SIDES = ("lower", "upper")

#: The search met its first-order conditions.
CONVERGED = "converged"
#: As above, with part of delta unused: a larger neighbourhood would not move this optimum.
SLACK = "slack"
#: The point is feasible and certified, but the search stopped short, so the true bound may be wider.
STALLED = "stalled"
#: No distribution in the neighbourhood fits the moments.
EMPTY = "empty"
#: No feasible point was found, and the set is not known to be empty.
FAILED = "failed"
#: A batch keeps each status as its position here, so the order is part of a store's format.
STATUSES = (FAILED, CONVERGED, SLACK, STALLED, EMPTY)
SOLVED = (CONVERGED, SLACK)
# A bound is followed between two values of delta that differ by at most this factor.
_FOLLOWED_RANGE = 100.001


class Bound(NamedTuple):
    """One side at one delta. An empty or failed bound needs only its status."""

    status: str
    value: float = np.nan
    params: Mapping[str, Any] = {}
    draws: Float[np.ndarray, "draws dimension"] | None = None
    base_weights: Float[np.ndarray, " draws"] | None = None
    weights: Float[np.ndarray, " draws"] | None = None
    divergence_used: float = np.nan
    moment_error: float = np.nan
    simulation_error: float = np.nan
    #: The largest violation of a moment at `params` under the base distribution.
    size: float = np.nan
    #: The derivative of the bound in the data moments. Several rows stand for several optima that tie.
    gradient: Float[np.ndarray, "... data"] | None = None
    #: Anything else that a reader needs to confirm the certificate, such as value functions.
    auxiliary: Mapping[str, Any] = {}
    #: The derivative of the bound in delta.
    price: float = np.nan
    #: Its derivative in each coordinate of a `Family`, if the search came from one.
    derivative: Float[np.ndarray, " varied"] | None = None
    #: How many starts were tried, and how many of them reached this value.
    starts: int = 1
    starts_at_best: int = 1
    #: How much wider a bound could be on the same points, where a dual proves it.
    gap: float = np.nan
    #: Gives the draws and both weights, where they are too many to keep in the three fields above.
    points: Callable[[], tuple[np.ndarray, ...]] | None = None

    def with_points(self) -> "Bound":
        if self.points is None:
            return self
        draws, base_weights, weights = self.points()
        return self._replace(draws=draws, base_weights=base_weights, weights=weights, points=None)


class Search(Protocol):
    """A model, a target and a divergence. Earlier answers may widen a bound, but never narrow it."""

    divergence: Divergence
    fingerprint: str
    #: Whether the two sides may be searched at once.
    threaded: bool
    #: From this many values of delta, it pays to search at a few and follow the bound between them.
    follows_from: int

    @property
    def one_sided(self) -> Any:
        """Which data moments are inequalities."""

    def baseline(self) -> float:
        """The target under the base distribution, or NaN if that does not fit the moments."""

    def least_delta(self) -> float:
        """The smallest divergence of a distribution that fits the moments."""

    def bound(self, delta: float, side: str) -> Bound:
        """The "lower" or "upper" bound at `delta`, which may be zero."""

    def between(self, ends: dict[float, Bound], deltas: np.ndarray, side: str) -> dict[float, Bound]:
        """The bounds at those of `deltas` to which one optimum leads, from the first of two `ends` to the second."""

    def moment_covariance(self) -> Float[np.ndarray, "data data"] | None:
        """The sampling covariance of the data moments, where it is known."""

    def relaxed(self, margin: Float[np.ndarray, " data"]) -> "Search":
        """The same search with each data moment allowed to miss its estimate by `margin`."""

    def near_optimal_gradients(self, delta: float, side: str, tie: float) -> list[np.ndarray]:
        """`Bound.gradient` at other parameters, whose own bound is within `tie` of the best."""

    def simulate(self, replicates: int, seed: int) -> Float[np.ndarray, " replicates"]:
        """Draws from the sampling distribution of the target under the base distribution; NaN if failed."""


def on_each_side(work: Callable[[str], Any], threaded: bool = True) -> list[Any]:
    """`work` for the lower side and the upper, at once if there are two cores."""
    places = devices()[:1] * (min(cores(), len(SIDES)) if threaded else 1)
    ended = dict(on_devices(lambda at, _: work(SIDES[at]), [(0, 1), (1, 2)], places))
    return [ended[span] for span in sorted(ended)]


def _followed(search: Search, delta: np.ndarray, side: str) -> dict[float, Bound]:
    """Among many values of delta: the bounds at a few, and at those that can be followed between them."""
    delta, found = delta[(delta > search.least_delta()) & np.isfinite(delta)], dict[float, Bound]()
    while len(delta) >= search.follows_from:
        last = max(1, int(np.searchsorted(delta, _FOLLOWED_RANGE * delta[0], "right")) - 1)
        ends = {float(each): found.get(each) or search.bound(float(each), side) for each in delta[[0, last]]}
        found |= ends
        if last > 1 and all(each.status == CONVERGED for each in ends.values()):
            found |= search.between(ends, delta[1:last], side)
        delta = delta[last:]
    return found


def nested_bounds(search: Search, delta: np.ndarray, side: str) -> list[Bound]:
    """The bounds in order of delta. A point feasible at one delta is feasible at every larger one."""
    sign, found, best = 1 if side == "upper" else -1, {}, None
    followed = _followed(search, np.unique(delta), side)
    for each in np.unique(delta):
        bound = followed.get(each) or search.bound(float(each), side)
        if best is not None and not sign * bound.value >= sign * best.value:
            # A search that ends well inside the last bound has missed the optimum.
            noise = np.nan_to_num(best.simulation_error, posinf=0.0)
            tied = abs(bound.value - best.value) <= max(1e-6 * (1 + abs(best.value)), noise)
            bound = best._replace(status=bound.status if tied else STALLED)
        found[each] = bound
        best = bound if np.isfinite(bound.value) else best
    return [found[each] for each in delta]


def normal_errors(covariance: np.ndarray, replicates: int, seed: int) -> Float[np.ndarray, "replicates data"]:
    """Mean-zero normal draws with a covariance that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    normal = np.random.default_rng(seed).standard_normal((replicates, len(values)))
    return normal @ (vectors * np.sqrt(np.maximum(values, 0))).T
