"""The smallest neighbourhood in which a conclusion can fail."""

import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.results import certificate_of
from ddcjax.distribution.search import CONVERGED, SLACK, STALLED, Bound, Search
from ddcjax.errors import ConvergenceError, ConvergenceWarning, warn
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
    for _ in range(40):
        (low, short, _), (high, past, _) = inside, outside
        if past < 0 or high - low <= _PRECISION * high / 2:
            break
        # Stepping a little off each end makes the bracket close from both.
        margin = max(_PRECISION * high / 5, 0.02 * (high - low))
        point = probe(
            float(np.clip(low + (high - low) * short / (short - past), low + margin, high - margin))
        )
        inside, outside = (point, outside) if point[1] < 0 else (inside, point)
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
