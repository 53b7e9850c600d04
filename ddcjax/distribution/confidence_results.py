"""Confidence sets for bounds over shock distributions, as a result."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.results import BySide, draw_band, explanations
from ddcjax.distribution.search import SIDES
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# With a simulation error of this share of its margin, an end of a 95% set misses twice as often as it should.
_SIMULATION_SHARE = 1 / 3


class ConfidenceSets(Result):
    """For each delta, an interval that covers both bounds with probability `level` in large samples.

    `lower` and `upper` are its ends, and `estimate[side]` the bounds themselves. The ends do not allow for
    `simulation_error[side]`. A set with one `side` is infinite at its other end. `draws[side]` holds the
    bounds of each replicate, if they were solved again.
    """

    kind: ClassVar[str] = "distribution_confidence_sets"
    delta: Float[np.ndarray, " deltas"]
    lower: Float[np.ndarray, " deltas"]
    upper: Float[np.ndarray, " deltas"]
    estimate: BySide
    status: dict[str, list[str]]
    method: str
    level: float
    replicates: int
    divergence: str
    simulation_error: BySide | None = None
    side: str = "both"
    draws: dict[str, Float[np.ndarray, "replicates deltas"]] | None = None

    def _caveats(self) -> list[str]:
        """A sentence on the ends whose margin is too small beside their simulation error, if there are any."""
        ends = []
        for side, errors in (self.simulation_error or {}).items():
            margins = np.abs(getattr(self, side) - self.estimate[side])
            rounding = 1e-6 * np.abs(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0)).max(axis=0)
            for at in np.flatnonzero(errors > np.maximum(_SIMULATION_SHARE * margins, rounding)):
                ends.append(
                    f"the {side} end at delta = {self.delta[at]:g} has a margin of {margins[at]:.2g} and a "
                    f"simulation error of {errors[at]:.2g}"
                )
        return [
            f"These sets leave out simulation error, so they may cover less often than stated: {'; '.join(ends)}. "
            "Compute the bounds again with more draws or, for a dynamic model, a higher resolution."
        ] * bool(ends)

    def title(self) -> str:
        sided = "" if self.side == "both" else "one-sided "
        return f"{100 * self.level:g}% {sided}confidence sets by {self.method} ({self.divergence} divergence)"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {"lower": self.lower}
        columns |= {f"{side} bound": self.estimate[side] for side in SIDES} | {"upper": self.upper}
        columns |= {f"{side} status": self.status[side] for side in SIDES}
        return pd.DataFrame(columns, pd.Index(self.delta, name="delta"))

    def notes(self) -> list[str]:
        scope = "The sets reflect sampling error in the data moments, and in nothing else."
        return [scope, *self._caveats(), *explanations(self.status)]

    def plot(self) -> "Figure":
        """The bounds and their confidence sets against delta."""
        from ddcjax.runtime.display.figures import panels

        with panels() as (figure, (axis,)):
            draw_band(axis, self.delta, self.estimate["lower"], self.estimate["upper"], "bounds", marker=".")
            label = f"{100 * self.level:g}% set, {self.method}"
            draw_band(axis, self.delta, self.lower, self.upper, label, linestyle=":", marker="_")
            axis.legend()
        return figure
