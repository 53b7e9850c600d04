"""The smallest neighbourhood in which a conclusion can fail."""

import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.results import certificate_of
from ddcjax.distribution.search import CONVERGED, SLACK, STALLED, Bound, Search
from ddcjax.errors import ConvergenceError, ConvergenceWarning, warn
from ddcjax.numerics.roots import bracketed_roots
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PRECISION = 1e-3


class BreakdownDelta(Result):
    """The smallest `delta` found at which the target reaches `threshold`; infinite if not by `largest`.

    `side` is the bound that gets there, and `certificate` the distribution that overturns the conclusion.
    `searched` maps "delta" and "bound" to the points visited on the way.
    """

    kind: ClassVar[str] = "breakdown_delta"
    delta: float
    threshold: float
    side: str
    status: str
    largest: float
    divergence: str
    certificate: Certificate | None
    searched: dict[str, np.ndarray]

    def title(self) -> str:
        return f"Breakdown delta ({self.divergence} divergence)"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            [{name: getattr(self, name) for name in ("threshold", "side", "delta", "status")}]
        )

    def notes(self) -> list[str]:
        reach = (
            [f"The threshold is not reached by delta = {self.largest:g}."] if math.isinf(self.delta) else []
        )
        return [*reach, "A local search can miss a nearer distribution, so the true value may be smaller."]

    def plot(self) -> "Figure":
        """The bound against delta, and where it meets the threshold."""
        from ddcjax.runtime.display.figures import panels

        with panels() as (figure, (axis,)):
            axis.plot(self.searched["delta"], self.searched["bound"], marker=".", label=f"{self.side} bound")
            axis.axhline(self.threshold, color="black", linewidth=0.8, label="threshold")
            if math.isfinite(self.delta):
                axis.axvline(self.delta, color="black", linestyle=":", label="breakdown delta")
            axis.set(xlabel="delta", ylabel="target")
            axis.legend()
        return figure


def find_breakdown(search: Search, threshold: float, largest: float) -> BreakdownDelta:
    """Bracket the crossing and close in, in the root of delta, in which a bound is nearly linear."""
    least = search.least_delta()
    first = 0.0 if least == 0 else least + 1e-3 * min(least, largest - least)

    def bound_at(delta: float, side: str) -> Bound:
        bound = search.bound(delta, side)
        if not np.isfinite(bound.value):
            raise ConvergenceError(f"The {side} bound at delta = {delta:.6g} has status {bound.status!r}.")
        return bound

    side = "upper" if threshold > bound_at(first, "upper").value else "lower"
    sign = 1 if side == "upper" else -1
    # Each end is (root of the room above the least delta, how far the bound lies past the threshold, bound).
    bound = bound_at(first, side)
    inside = outside = (math.sqrt(first - least), sign * (bound.value - threshold), bound)
    top, seen = math.sqrt(largest - least), {first: bound.value}

    def probe(root: float) -> tuple[float, float, Bound]:
        bound = bound_at(least + root**2, side)
        seen[least + root**2] = bound.value
        return root, sign * (bound.value - threshold), bound

    while outside[1] < 0 and outside[0] < top:
        inside, outside = outside, probe(min(max(3 * outside[0], 0.1), top))
    (low, short, _), (high, past, _) = inside, outside

    def evaluate(_: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Probe, and tighten the bracket. The slope is the bound's price or, without one, the secant's."""
        nonlocal inside, outside
        root, excess, bound = point = probe(float(low + share[0] * (high - low)))
        inside, outside = (point, outside) if excess < 0 else (inside, point)
        slope = 2 * root * sign * bound.price
        if not slope > 0:
            slope = (outside[1] - inside[1]) / max(outside[0] - inside[0], 1e-300)
        return np.array([excess]), np.array([slope * (high - low)])

    if past >= 0 and high > low:
        guess = np.array([short / (short - past)])
        near = low + guess * (high - low)
        root = low + (high - low) * bracketed_roots(evaluate, guess, _PRECISION * near / (high - low) / 20)[0]
        # Newton's method may close in from one side. The answer needs a bound on each.
        for each in root * (1 + _PRECISION / 5), root * (1 - _PRECISION / 5):
            if inside[0] < each[0] < outside[0]:
                evaluate(guess, (each - low) / (high - low))
    # The far end is certified whatever its status. It is the near end's search that claims safety.
    safe = outside if outside[1] < 0 else inside
    status = CONVERGED if safe[2].status in (CONVERGED, SLACK) else STALLED
    if status == STALLED:
        warn("A search stalled, so the conclusion may fail at a smaller delta.", ConvergenceWarning)
    delta = least + outside[0] ** 2 if outside[1] >= 0 else math.inf
    proof = certificate_of(outside[2], delta, side) if outside[1] >= 0 else None
    searched = dict(zip(("delta", "bound"), np.array(sorted(seen.items())).T, strict=True))
    name = search.divergence.name
    return BreakdownDelta(
        delta, threshold, side, status, largest, name, proof, searched, fingerprint=search.fingerprint
    )
