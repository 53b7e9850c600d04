"""What the analyses ask of a model: a search for one bound at a time."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.divergences import Divergence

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


class Search(Protocol):
    """A model, a target and a divergence. Earlier answers may widen a bound, but never narrow it."""

    divergence: Divergence
    fingerprint: str

    def baseline(self) -> float:
        """The target under the base distribution, or NaN if that does not fit the moments."""

    def least_delta(self) -> float:
        """The smallest divergence of a distribution that fits the moments."""

    def bound(self, delta: float, side: str) -> Bound:
        """The "lower" or "upper" bound at `delta`, which may be zero."""

    def moment_covariance(self) -> Float[np.ndarray, "data data"] | None:
        """The sampling covariance of the data moments, where it is known."""

    def relaxed(self, margin: Float[np.ndarray, " data"]) -> "Search":
        """The same search with each data moment allowed to miss its estimate by `margin`."""

    def simulate(self, replicates: int, seed: int) -> Float[np.ndarray, " replicates"]:
        """Draws from the sampling distribution of the target under the base distribution; NaN if failed."""


def normal_errors(covariance: np.ndarray, replicates: int, seed: int) -> Float[np.ndarray, "replicates data"]:
    """Mean-zero normal draws with a covariance that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    normal = np.random.default_rng(seed).standard_normal((replicates, len(values)))
    return normal @ (vectors * np.sqrt(np.maximum(values, 0))).T
