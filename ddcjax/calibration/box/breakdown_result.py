"""The robust region of a conclusion, its frontier, and the frontier's sampling error."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.box.confidence import crossing_interval, interpolated
from ddcjax.calibration.box.surface import failure_note
from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.inference.replication.summaries import critical_value
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PRINTED_ROWS = 11


class Breakdown(Result):
    """The robust region, where a target is at or above (or below) a threshold, and its frontier.

    Attributes:
        frontier: Where the target crosses the threshold. For one parameter, its values in order; for two,
            the points of all `curves`, with a column per parameter.
        region: For one parameter, the (lower, upper) ends of each interval on which the conclusion holds.
        curves: For two parameters, each connected piece of the frontier as a list of points.
        share: The part of the box in which the conclusion holds. For two parameters it is read from the grid.
        grid: The values of each parameter at which the model was re-estimated.
        value: The target on that grid. A point that failed holds NaN.
        failed: Every point that failed. Nothing is known of the conclusion there.
        converged: Whether no point failed and there are no `remarks`.
        remarks: Where the target jumps, or could not be resolved, or the fit's branch ends.
        past_end, branch_ends: As in `Sweep`, for `grid`.
        standard_error: The target's on that grid, of the kind `errors`.
    """

    kind = "breakdown"

    frontier: np.ndarray
    region: Float[np.ndarray, "intervals 2"] | None
    curves: list[Float[np.ndarray, "points 2"]] | None
    share: float
    grid: dict[str, Float[np.ndarray, " values"]]
    value: Float[np.ndarray, "*grid"]
    failed: Float[np.ndarray, "failed box"]
    threshold: float
    evaluations: int
    target: str = eqx.field(static=True)
    side: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)
    past_end: Bool[np.ndarray, "*grid"] | None = None
    branch_ends: Float[np.ndarray, "ends box"] | None = None
    standard_error: Float[np.ndarray, "*grid"] | None = None
    errors: str = eqx.field(static=True, default="")

    @property
    def converged(self) -> bool:
        return not len(self.failed) and not self.remarks

    @property
    def holds(self) -> Bool[np.ndarray, "*grid"]:
        """Whether the conclusion is known to hold at each point of `grid`."""
        return holds_at(self.value, self.threshold, self.side)

    @property
    def conclusion(self) -> str:
        return f"{self.target} {'>=' if self.side == 'above' else '<='} {self.threshold:.6g}"

    def interval(self, level: float = 0.95, *, along: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a confidence interval for each point of `frontier`.

        It is the stretch around the crossing in which a test does not reject that the target equals the
        threshold. An end is infinite if that stretch leaves the box. With two parameters it is an interval
        for the one named by `along`, by default the first, with the other held.
        """
        names = list(self.grid)
        require_known(names[0] if along is None else along, names, "parameter of the box")
        if self.standard_error is None:
            raise InputError("This result was stored without standard errors. Call breakdown again.")
        axis = 0 if along is None else names.index(along)
        tables = self.value - self.threshold, critical_value(level) * self.standard_error
        ends = np.empty((2, len(self.frontier)))
        for row, point in enumerate(self.frontier.reshape(-1, len(names))):
            lines = [np.moveaxis(table, axis, 0) for table in tables]
            if len(names) == 2:
                at, held = self.grid[names[1 - axis]], point[1 - axis]
                lines = [np.array([interpolated(at, across, held) for across in each]) for each in lines]
            ends[:, row] = crossing_interval(self.grid[names[axis]], lines[0], lines[1], point[axis])
        if lost := np.isnan(ends[0]).sum():
            warn(
                f"{lost:,} of {len(self.frontier):,} crossings have no standard error, so their intervals hold NaN. "
                "A bound may be active there, or a point beside them may have failed.",
                ValidityWarning,
            )
        return ends[0], ends[1]

    def to_frame(self) -> "pd.DataFrame":
        """For one parameter, each stretch with its verdict; for two, the points of the frontier."""
        import pandas as pd

        if self.curves is not None:
            frame = pd.DataFrame(self.frontier, columns=list(self.grid))
            numbers = np.repeat(np.arange(len(self.curves)), [len(curve) for curve in self.curves])
            frame.insert(0, "curve", numbers, allow_duplicates=True)
            return frame
        ((name, at),) = self.grid.items()
        ends, verdicts = stretches(at, self.value, self.frontier, self.threshold, self.side)
        return pd.DataFrame({f"{name} from": ends[:, 0], f"{name} to": ends[:, 1], "conclusion": verdicts})

    def summary(self) -> "pd.DataFrame":
        import pandas as pd

        frame = self.to_frame()
        if frame.empty:
            verdicts = np.where(np.isnan(self.value), "unknown", np.where(self.holds, "holds", "fails"))
            names, counts = np.unique(verdicts, return_counts=True)
            return pd.DataFrame({"conclusion": names, "points of the grid": counts})
        if self.curves is None or len(frame) <= _PRINTED_ROWS:
            return frame
        return frame.iloc[np.linspace(0, len(frame) - 1, _PRINTED_ROWS).round().astype(int)].reset_index(
            drop=True
        )

    def on_grid(self) -> list[OnGrid]:
        return [
            OnGrid(self.grid, {self.target: self.value}, self._named("holds", "standard_error", "past_end"))
        ]

    def title(self) -> str:
        return f"Breakdown of {self.conclusion} over {', '.join(self.grid)}"

    def notes(self) -> list[str]:
        count = len(self.frontier)
        found = f"The frontier has {count:,} point{'s' * (count > 1)}." if count else "No crossing was found."
        return [
            f"The conclusion holds in {self.share:.1%} of the box. {found}",
            *failure_note(self.failed, list(self.grid), self.evaluations, "The conclusion is unknown there."),
            *self.remarks,
        ]

    def plot(self) -> "Figure":
        """The robust region, shaded, and its frontier. Crosses mark the points that failed."""
        from ddcjax.runtime.display.figures import panels

        with panels(height=3.6) as (figure, (axes,)):
            (self._draw_line if self.curves is None else self._draw_plane)(axes)
            heights = np.full(len(self.failed), self.threshold) if self.curves is None else self.failed[:, 1]
            axes.plot(self.failed[:, 0], heights, "x", color="grey")
            axes.set(xlabel=next(iter(self.grid)), title=f"Shaded: {self.conclusion}")
        return figure

    def _draw_line(self, axes: "Axes") -> None:
        axes.plot(*self.grid.values(), self.value)
        axes.axhline(self.threshold, color="C1", linewidth=0.8)
        axes.plot(self.frontier, np.full(len(self.frontier), self.threshold), "o", color="C1")
        for low, high in () if self.region is None else self.region:
            axes.axvspan(low, high, alpha=0.15, linewidth=0)
        axes.set(ylabel=self.target)

    def _draw_plane(self, axes: "Axes") -> None:
        margin = (self.value - self.threshold) * (1 if self.side == "above" else -1)
        if self.holds.any():
            axes.contourf(*self.grid.values(), margin.T, [0, np.nanmax(margin) + 1], colors="C0", alpha=0.2)
        for curve in self.curves or ():
            axes.plot(*curve.T, color="C1")
        (_, x), (name, y) = self.grid.items()
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], ylabel=name)


def holds_at(value: np.ndarray, threshold: float, side: str) -> np.ndarray:
    return value >= threshold if side == "above" else value <= threshold


def stretches(
    at: np.ndarray, value: np.ndarray, frontier: np.ndarray, threshold: float, side: str
) -> tuple[Float[np.ndarray, "stretches 2"], np.ndarray]:
    """The line cut into stretches on which the conclusion "holds", "fails" or is "unknown"."""
    cuts, verdicts = [], []
    for row, (low, high) in enumerate(zip(at[:-1], at[1:], strict=True)):
        left, right = np.where(holds_at(value[row : row + 2], threshold, side), "holds", "fails")
        cuts.append(low)
        verdicts.append("unknown" if np.isnan(value[row : row + 2]).any() else left)
        if verdicts[-1] != "unknown" and left != right:
            cuts.append(frontier[np.argmin(np.abs(frontier - np.clip(frontier, low, high)))])
            verdicts.append(right)
    changes = np.flatnonzero([True, *(np.array(verdicts[1:]) != verdicts[:-1])])
    edges = np.append(np.array(cuts)[changes], at[-1])
    return np.column_stack([edges[:-1], edges[1:]]), np.array(verdicts)[changes]
