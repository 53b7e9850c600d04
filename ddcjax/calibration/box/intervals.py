"""The least and greatest value of each target over a box of fixed parameters (Lau 2024, problem 23)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.box.confidence import envelope
from ddcjax.calibration.box.surface import Surface, failure_note
from ddcjax.errors import ValidityWarning, require_known, warn
from ddcjax.estimation.fit import Fit
from ddcjax.inference.replication.summaries import critical_value
from ddcjax.numerics.box_search.extremes import local_extremes
from ddcjax.numerics.box_search.lines import refine_line
from ddcjax.runtime.packing import Packing, Params, plain
from ddcjax.runtime.results import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STARTS, _MOST_PANELS = 8, 12


class IntervalBounds(Result):
    """The range of each estimate and target as the fixed parameters move in a box.

    Attributes:
        box: The (lower, upper) ends of each varied parameter.
        lower: The least value found for each estimate and target. `upper` is the greatest.
        lower_at: `lower_at[target][fixed]` is where `lower` is attained. Likewise `upper_at`.
        lower_error: The standard error of the target at that point, of the kind `errors`. Likewise
            `upper_error`.
        converged: For each target, whether it was solved at every point, on the fit's branch, and its search
            settled. If not, its bounds are still attained, but the true range may be wider.
        points: Every point at which the model was re-estimated, with a column per varied parameter.
        value: Each target at those points. A point that failed holds NaN.
        remarks: Where a search did not settle, or the fit's branch ends.
        past_end, branch_ends: As in `Sweep`, for `points`. The bounds include the points past an end.
        standard_error: That of each target at `points`.
    """

    kind = "interval_bounds"

    box: dict[str, Float[np.ndarray, " 2"]]
    lower: Params
    upper: Params
    lower_at: dict[str, Params]
    upper_at: dict[str, Params]
    lower_error: Params
    upper_error: Params
    converged: Params
    points: Float[np.ndarray, "points box"]
    value: Params
    errors: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)
    past_end: Bool[np.ndarray, " points"] | None = None
    branch_ends: Float[np.ndarray, "ends box"] | None = None
    standard_error: Params | None = None

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence interval that covers the whole range of one estimate or target.

        They are the lowest and highest point of its pointwise band. Each misses with probability at most
        (1 − level)/2 in large samples.
        """
        require_known(name, self.value, "target")
        # A file of the first format has errors at the two extremes alone.
        value, error = np.array(
            [[self.lower[name], self.upper[name]], [self.lower_error[name], self.upper_error[name]]]
        )
        if self.standard_error is not None:
            value, error = self.value[name], self.standard_error[name]
        lower, upper = envelope(value, critical_value(level) * error)
        if not np.all(self.converged[name]):
            warn(
                f"The range of {name} may be wider than was found, and so may its interval.", ValidityWarning
            )
        if lost := (np.isfinite(value) & np.isnan(error)).reshape(len(value), -1).any(axis=1).sum():
            warn(
                f"{name} has no standard error at {lost:,} of {len(value):,} points, where a bound may be active. "
                "The interval leaves them out, and an end is NaN if its extreme is among them.",
                ValidityWarning,
            )
        return plain(lower), plain(upper)

    @property
    def failed(self) -> Float[np.ndarray, "failed box"]:
        """The points at which the estimate or a target could not be solved."""
        return self.points[np.isnan(self._values()).any(axis=1)]

    def _values(self) -> Float[np.ndarray, "points targets"]:
        return np.hstack([array.reshape(len(self.points), -1) for array in self.value.values()])

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        packing, columns = Packing.of(self.lower), {}
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            columns[side] = packing.pack(bound)
        for side, places in (("lower", self.lower_at), ("upper", self.upper_at)):
            for by in self.box:
                columns[f"{by} at {side}"] = packing.pack({name: at[by] for name, at in places.items()})
        columns["converged"] = packing.pack(self.converged).astype(bool)
        return pd.DataFrame(columns, pd.Index(packing.labels, name="target"))

    def title(self) -> str:
        return "Bounds over " + ", ".join(
            f"{name} in [{low:.6g}, {high:.6g}]" for name, (low, high) in self.box.items()
        )

    def notes(self) -> list[str]:
        count = len(self.points)
        return [
            f"From {count:,} re-estimates. Each bound is attained; neither allows for sampling error.",
            *failure_note(self.failed, list(self.box), count, "The bounds leave those points out."),
            *self.remarks,
        ]

    def plot(self, names: list[str] | None = None) -> "Figure":
        """Each target at the points tried, against the first varied parameter, with its bounds marked.

        By default the first twelve targets are drawn.
        """
        from ddcjax.runtime.display.figures import panels

        frame, values, by = self.to_frame(), self._values(), next(iter(self.box))
        for name in names or []:
            require_known(name, [*self.lower, *frame.index], "target")
        columns = [
            column
            for column, label in enumerate(frame.index)
            if (label in names or label.rpartition("[")[0] in names if names else column < _MOST_PANELS)
        ]
        with panels(len(columns)) as (figure, axes):
            for each, column in zip(axes, columns, strict=True):
                row = frame.iloc[column]
                each.plot(
                    self.points[:, 0], values[:, column], "-" if len(self.box) == 1 else ".", markersize=2
                )
                each.plot([row[f"{by} at lower"], row[f"{by} at upper"]], [row["lower"], row["upper"]], "o")
                each.set(xlabel=by, title=f"{row.name}: {row['lower']:.4g} to {row['upper']:.4g}")
        return figure


def interval_bounds(
    fit: Fit,
    box: Mapping[str, Any],
    targets: Any = None,
    *,
    points: int | None = None,
    errors: str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> IntervalBounds:
    """Minimise and maximise every estimate and target over a box of fixed parameters, re-estimating.

    The box is surveyed, and the exact derivatives then lead to the extremes, inside it or on its edge.

    Args:
        fit: The result of `estimate`.
        box: (lower, upper) for one or more fixed parameters. An entry of an array is named like "gamma[0]".
        targets: Further quantities, as in `sensitivity`.
        points: The size of the survey: by default 129 in one dimension, 1,089 in two and 2,048 beyond.
            A peak that leaves no trace in a value or a slope at these points is missed.
        errors: The kind of standard error. The default is the fit's.
        executor: Any `concurrent.futures` executor to run the survey on.
        progress: Whether to show a progress bar. The default is on a terminal or in a notebook.
    """
    surface = Surface(fit, box, targets, errors, points)
    evaluated, packing = surface.survey(executor, progress), surface.packing
    if surface.dimension == 1:
        line, rough = refine_line(surface, evaluated)
        unsettled = {column: line.places[row] for row, column in np.argwhere(rough)}
    else:
        extremes = local_extremes(surface, evaluated, list(range(packing.size)), _STARTS)
        unsettled = dict(
            zip(extremes.column[~extremes.settled], extremes.places[~extremes.settled], strict=True)
        )
    seen, labels = surface.finish(), packing.labels
    remarks = tuple(
        f"The search for {labels[column]} did not settle near {surface.describe(place)}. It may have a jump, "
        "a kink or a pole there, so its range may be wider."
        for column, place in unsettled.items()
    )
    if remarks:
        warn(
            remarks[0] + f" So may {len(remarks) - 1} more: see the notes." * (len(remarks) > 1),
            ValidityWarning,
        )

    order, columns = np.lexsort(seen["places"].T[::-1]), np.arange(packing.size)
    at, value, error = (
        surface.values_at(seen["places"][order]),
        seen["value"][order],
        seen["standard_error"][order],
    )
    sides = {}
    for side, sign in (("lower", 1), ("upper", -1)):
        rows = np.argmin(np.where(np.isnan(value), np.inf, sign * value), axis=0)
        where = np.where(np.isnan(value[rows, columns, None]), np.nan, at[rows])
        by_parameter = dict(zip(surface.names, map(packing.unpack, where.T), strict=True))
        sides[side] = packing.unpack(value[rows, columns])
        sides[f"{side}_error"] = packing.unpack(error[rows, columns])
        sides[f"{side}_at"] = {
            name: {by: row[name] for by, row in by_parameter.items()} for name in packing.names
        }
    solved = ~(np.isnan(value).any(axis=0) | seen["past_end"].any())
    return IntervalBounds(
        box=surface.box,
        **sides,
        converged=packing.unpack(solved & ~np.isin(columns, list(unsettled))),
        points=at,
        value=packing.unpack(value),
        errors=fit.error_kind(errors),
        remarks=(*remarks, *surface.end_notes),
        past_end=seen["past_end"][order],
        branch_ends=surface.branch_ends,
        standard_error=packing.unpack(error),
        fingerprint=surface.fingerprint,
    )
