"""A bootstrap's draws, and the intervals and bands that they give."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.errors import InputError, require_known
from ddcjax.estimation.batch.branch_ends import end_note
from ddcjax.inference.replication.summaries import (
    MOST_PANELS,
    columns,
    failure_notes,
    over_replicates,
    percent,
    tail_of,
)
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Params, plain
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INTERVALS = ("percentile", "basic", "studentised")
_PRINTED_POINTS = 5


class Bootstrap(Result):
    """The result of `bootstrap`. Arrays have the replicates first, then any grid's axes, then the target's.

    Attributes:
        value: Each estimate and target in each replicate. A replicate that failed holds NaN.
        estimate: The same from the observed data.
        centre: The same in the population that the replicates come from. It can differ from `estimate`
            only in a parametric bootstrap.
        value_error, estimate_error: The standard errors of `value` and `estimate`, of the kind `errors`; or None.
        converged: Whether the replicate meets the first-order conditions at a strict minimum.
        at_bound: Whether a bound is active in it.
        grid: The values of each varied parameter. It is empty if there is no grid.
        method: "units" or "parametric".
        draws: Where the data were drawn: "host" or "device".
        past_end: Over a grid, whether the replicate's own branch ends on the way to the point.
        estimate_past_end, branch_ends: For the observed data, `past_end` and `branch_ends` as in `Sweep`.
    """

    kind = "bootstrap"

    value: Params
    estimate: Params
    centre: Params
    value_error: Params | None
    estimate_error: Params | None
    converged: Bool[np.ndarray, "replicates *grid"]
    at_bound: Bool[np.ndarray, "replicates *grid"]
    grid: dict[str, Float[np.ndarray, " values"]]
    method: str = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    errors: str | None = eqx.field(static=True)
    past_end: Bool[np.ndarray, "replicates *grid"] | None = None
    estimate_past_end: Bool[np.ndarray, "*grid"] | None = None
    branch_ends: Float[np.ndarray, "ends varied"] | None = None
    draws: str = eqx.field(static=True, default="host")

    @property
    def standard_error(self) -> Params:
        """The standard deviation of each target over the replicates."""
        return {name: over_replicates(np.nanstd, draws, ddof=1) for name, draws in self.value.items()}

    def interval(
        self, name: str, level: float = 0.95, kind: str = "percentile", *, uniform: bool = False
    ) -> tuple[Any, Any]:
        """The lower and upper ends of an equal-tailed confidence interval, from the replicates that converged.

        Args:
            name: An estimate or a target.
            level: The probability of covering the truth.
            kind: "percentile", "basic", or "studentised", which needs a bootstrap made with `errors=`.
            uniform: Whether to cover every grid point and every entry of the target at once.
        """
        require_known(name, self.value, "target")
        require_known(kind, INTERVALS, "kind of interval")
        tail, estimate, scale = tail_of(level), self.estimate[name], 1.0
        pivots = self.value[name] - self.centre[name]
        if kind == "studentised":
            if self.value_error is None or self.estimate_error is None:
                raise InputError(
                    "A studentised interval needs a standard error in every replicate. "
                    "Call bootstrap with errors=, such as errors='sandwich'."
                )
            with np.errstate(divide="ignore", invalid="ignore"):
                pivots = np.where(pivots == 0, 0, pivots / self.value_error[name])
            scale = self.estimate_error[name]
        if uniform:
            tail = min(tail, _joint_tail(pivots.reshape(len(pivots), -1), level))
        low, high = over_replicates(np.nanquantile, pivots, q=[tail, 1 - tail])
        if kind == "percentile":
            return plain(estimate + low), plain(estimate + high)
        return plain(estimate - scale * high), plain(estimate - scale * low)

    def _bands(
        self, names: Sequence[str], level: float, kind: str, uniform: bool
    ) -> list[dict[str, np.ndarray]]:
        """The lower ends and the upper ends, by label."""
        ends = {name: self.interval(name, level, kind, uniform=uniform) for name in names}
        return [columns({name: end[side] for name, end in ends.items()}, len(self.grid)) for side in (0, 1)]

    def to_frame(self) -> "pd.DataFrame":
        """Every draw, with a row per replicate and grid point."""
        import pandas as pd

        axes = [range(len(self.converged)), *self.grid.values()]
        index = pd.MultiIndex.from_product(axes, names=["replicate", *self.grid])
        draws = {label: column.ravel() for label, column in columns(self.value, len(axes)).items()}
        frame = pd.DataFrame(draws, index if self.grid else index.get_level_values(0))
        frame.insert(frame.shape[1], "converged", self.converged.ravel(), allow_duplicates=True)
        return frame

    def summary(self, level: float = 0.95, kind: str = "percentile") -> "pd.DataFrame":
        """Estimates, standard errors and intervals. Of a grid, five points are shown."""
        import pandas as pd

        shape = self.converged.shape[1:]
        table = {
            "estimate": columns(self.estimate, len(shape)),
            "std. error": columns(self.standard_error, len(shape)),
        }
        table["lower"], table["upper"] = self._bands(list(self.value), level, kind, False)
        labels, rows = list(table["estimate"]), np.zeros(1, int)
        index = pd.Index(labels, name="target")
        if shape:
            table["uniform lower"], table["uniform upper"] = self._bands(list(self.value), level, kind, True)
            rows = np.unique(np.linspace(0, np.prod(shape) - 1, _PRINTED_POINTS).round().astype(int))
            places = [
                axis[at] for axis, at in zip(self.grid.values(), np.unravel_index(rows, shape), strict=True)
            ]
            levels = [np.repeat(labels, len(rows)), *(np.tile(place, len(labels)) for place in places)]
            index = pd.MultiIndex.from_arrays(levels, names=["target", *self.grid])
        cells = {
            key: np.ravel([np.ravel(each[label])[rows] for label in labels]) for key, each in table.items()
        }
        return pd.DataFrame(cells, index)

    def on_grid(self) -> list[OnGrid]:
        axes = {"replicate": np.arange(len(self.converged))} | self.grid
        return [
            OnGrid(axes, self.value, self._named("value_error", "converged", "at_bound", "past_end")),
            OnGrid(self.grid, {}, self._named("estimate", "estimate_error", "standard_error")),
        ]

    def title(self) -> str:
        how = "Bootstrap by unit" if self.method == "units" else "Parametric bootstrap"
        where = f" at {self.converged[0].size:,} values of {', '.join(self.grid)}" if self.grid else ""
        return f"{how}: {len(self.converged):,} replicates{where}, with 95% percentile intervals"

    def notes(self) -> list[str]:
        what = "re-estimates" if self.grid else "replicates"
        return failure_notes(self.converged, self.at_bound, self.value, what) + self._end_notes()

    def _end_notes(self) -> list[str]:
        notes = end_note(
            self.branch_ends, self.grid, self.estimate_past_end, "estimates from the whole sample"
        )
        if self.past_end is None or not self.past_end.any():
            return notes
        count = self.past_end.reshape(len(self.past_end), -1).any(axis=1).sum()
        where = ", ".join(
            f"{name} from {axis[at].min():.6g} to {axis[at].max():.6g}"
            for (name, axis), at in zip(self.grid.items(), np.nonzero(self.past_end.any(axis=0)), strict=True)
        )
        return [
            *notes,
            f"The branch of solutions ends in {count:,} of {len(self.past_end):,} replicates. Points past an "
            f"end, with {where}, hold another solution or NaN, so intervals there may mix solutions.",
        ]

    def plot(
        self, names: Sequence[str] | None = None, level: float = 0.95, kind: str = "percentile"
    ) -> "Figure":
        """Each target's histogram and interval; over a grid, its pointwise and uniform bands.

        By default the first twelve targets are drawn.
        """
        from ddcjax.runtime.display.figures import panels

        varied = [label for label, values in self.grid.items() if len(values) > 1]
        if len(varied) > 1:
            raise InputError("A bootstrap can be plotted over one parameter. Use interval() for its bands.")
        chosen = [names] if isinstance(names, str) else list(names or self.value)
        bands = [self._bands(chosen, level, kind, uniform) for uniform in (False, True)[: 1 + len(varied)]]
        draws, estimates = columns(self.value, self.converged.ndim), columns(self.estimate, len(self.grid))
        labels = list(bands[0][0])[: None if names else MOST_PANELS]
        with panels(len(labels)) as (figure, axes):
            for each, label in zip(axes, labels, strict=True):
                ends = np.array([[side[label].ravel() for side in band] for band in bands])
                if varied:
                    _draw_bands(each, self.grid[varied[0]], estimates[label].ravel(), ends, percent(level))
                else:
                    draw_histogram(each, draws[label], estimates[label].item(), "estimate")
                    each.axvspan(*ends.ravel(), color="C0", alpha=0.12, label=f"{percent(level)} {kind}")
                each.set(title=label, xlabel=varied[0] if varied else "")
            axes[0].legend()
        return figure


def _joint_tail(pivots: Float[np.ndarray, "replicates points"], level: float) -> float:
    """The tail at which pointwise intervals hold a share `level` of the replicates at every point at once."""
    from scipy.stats import rankdata

    finite = np.isfinite(pivots)
    usable = finite.sum(axis=0) > 1
    if not usable.any():
        return 0.0
    # A replicate is judged where it converged, so that one hard point does not discard it everywhere.
    ranks = rankdata(np.where(finite, pivots, np.inf)[:, usable], axis=0)
    shares = (ranks - 1) / (finite.sum(axis=0)[usable] - 1)
    depth = np.where(finite[:, usable], np.minimum(shares, 1 - shares), np.inf).min(axis=1)
    return float(np.quantile(depth[np.isfinite(depth)], 1 - level, method="lower"))


def draw_histogram(axes: "Axes", draws: np.ndarray, mark: float, label: str) -> None:
    """The finite draws, less the most extreme thousandth on each side, and a line at `mark`."""
    draws = draws[np.isfinite(draws)]
    if len(draws):
        low, high = np.quantile(draws, [0.001, 0.999], method="nearest")
        pad = 0.0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 0.5
        axes.hist(
            draws,
            int(np.clip(np.sqrt(len(draws)), 5, 60)),
            range=(low - pad, high + pad),
            color="C0",
            alpha=0.75,
        )
    axes.axvline(mark, color="C1", label=label)
    axes.set(yticks=[])


def _draw_bands(axes: "Axes", x: np.ndarray, estimate: np.ndarray, ends: np.ndarray, level: str) -> None:
    order = np.argsort(x)
    for (lower, upper), label, alpha in zip(
        ends[..., order], ("pointwise", "uniform"), (0.3, 0.13), strict=True
    ):
        axes.fill_between(
            x[order], lower, upper, color="C0", alpha=alpha, linewidth=0, label=f"{level} {label}"
        )
    axes.plot(x[order], estimate[order], color="C0", label="estimate")
    finite = ends[np.isfinite(ends)]
    if len(finite) and finite.min() > 0 and finite.max() > 50 * np.median(finite):
        axes.set_yscale("log")
