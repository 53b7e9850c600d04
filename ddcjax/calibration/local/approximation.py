"""How far a linear prediction from the derivatives is from re-estimation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.local.sensitivity import sensitivity
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.batch.branch_ends import end_note, warn_of_ends
from ddcjax.estimation.batch.continuation import BranchPoints, Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.runtime.packing import Packing, Params, as_numbers
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# By target, then by the fixed parameter that was moved; each array has that parameter's values first.
Paths = dict[str, Params]

_MOST_PANELS = 12


class Approximation(Result):
    """The result of `approximation_error`.

    Attributes:
        grid: The values that each fixed parameter took, with the others unchanged.
        fixed: The fit's own value of each of those parameters.
        value: Each estimate and target at the fit.
        reestimated: `reestimated[target][fixed]`, one entry per value. A failed point holds NaN.
        predicted: `predicted[method][target][fixed]`, the linear prediction of the same.
        converged: By fixed parameter, whether each re-estimation converged.
        past_end, branch_ends: By fixed parameter, as in `Sweep`.
    """

    kind = "approximation_error"

    grid: dict[str, Float[np.ndarray, " values"]]
    fixed: Params
    value: Params
    reestimated: Paths
    predicted: dict[str, Paths]
    converged: dict[str, Bool[np.ndarray, " values"]]
    past_end: dict[str, Bool[np.ndarray, " values"]] | None = None
    branch_ends: dict[str, Float[np.ndarray, "ends 1"]] | None = None

    def error(self, method: str = "exact") -> Paths:
        """The prediction less the re-estimate, as `error(method)[target][fixed]`."""
        require_known(method, self.predicted, "method")
        return {
            name: {by: path - self.reestimated[name][by] for by, path in row.items()}
            for name, row in self.predicted[method].items()
        }

    def _levels(self) -> "pd.DataFrame":
        import pandas as pd

        def column(paths: Paths) -> np.ndarray:
            rows = [
                [paths[name][by].reshape(len(values), -1) for name in self.value]
                for by, values in self.grid.items()
            ]
            return np.block(rows).ravel()

        packing = Packing.of(self.value)
        rows = [
            (by, at, label) for by, values in self.grid.items() for at in values for label in packing.labels
        ]
        columns = {
            "at the fit": np.resize(packing.pack(self.value), len(rows)),
            "re-estimated": column(self.reestimated),
        }
        columns |= {method: column(paths) for method, paths in self.predicted.items()}
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(rows, names=["fixed", "at", "target"]))

    def percent_changes(self) -> "pd.DataFrame":
        """The re-estimates and the predictions as percent changes from the fit."""
        levels = self._levels()
        base = levels.pop("at the fit")
        return 100 * (levels.div(base.where(base != 0), axis=0) - 1)

    def to_frame(self) -> "pd.DataFrame":
        frame = self._levels()
        change = frame["re-estimated"] - frame["at the fit"]
        for method in self.predicted:
            frame[f"{method} error"] = frame[method] - frame["re-estimated"]
            frame[f"{method} error, % of change"] = 100 * frame[f"{method} error"] / change.where(change != 0)
        return frame

    def title(self) -> str:
        return "Linear predictions against re-estimation"

    def notes(self) -> list[str]:
        failed = sum(np.sum(~each) for each in self.converged.values())
        notes = [f"{failed:,} points did not converge."] * bool(failed)
        return ["One fixed parameter moves at a time.", *notes, *self._end_notes()]

    def _end_notes(self) -> list[str]:
        ends, past_end = self.branch_ends or {}, self.past_end or {}
        return [note for by in ends for note in end_note(ends[by], [by], past_end[by], "points")]

    def plot(self) -> "Figure":
        """Re-estimates as points and predictions as lines, for the first twelve pairs of target and parameter."""
        from ddcjax.runtime.display.figures import panels

        groups = list(self._levels().reset_index().groupby(["fixed", "target"], sort=False))[:_MOST_PANELS]
        with panels(len(groups)) as (figure, axes):
            for each, ((by, label), rows) in zip(axes, groups, strict=True):
                at = np.append(rows["at"], self.fixed[by])
                for column in ("re-estimated", *self.predicted):
                    heights, order = np.append(rows[column], rows["at the fit"].iloc[0]), np.argsort(at)
                    each.plot(
                        at[order], heights[order], "o" if column == "re-estimated" else "-", label=column
                    )
                each.set(xlabel=by, title=label)
            axes[0].legend()
        return figure


def approximation_error(
    fit: Fit,
    grid: Mapping[str, Any],
    targets: Any = None,
    *,
    relative: bool = False,
    methods: str | Sequence[str] = ("exact",),
) -> Approximation:
    """Check `sensitivity` by re-estimating: move one fixed parameter at a time, and tabulate the error.

    Args:
        fit: The result of `estimate`, for any estimator.
        grid: The values to try for each fixed parameter. An entry of an array is named like "gamma[0]".
        targets: Further quantities, as in `sensitivity`.
        relative: Read the values as proportional changes, so that 0.01 is a rise of one percent.
        methods: The predictions to check: "exact", "approximate" (GMM only), and "direct", which holds the
            estimates still.
    """
    require_fit(fit)
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods or [""]:
        require_known(method, ("exact", "approximate", "direct"), "method")
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            "grid must be a dict of fixed parameters and their values, such as {'beta': [0.9, 0.95]}."
        )
    lines = {label: _line(fit, label, values, relative) for label, values in grid.items()}
    points = np.concatenate([line.points(np.arange(line.size)) for line in lines.values()])
    edges = np.cumsum([line.size for line in lines.values()])[:-1]

    reestimator = Reestimator(fit, targets, derivatives=False)
    packing = reestimator.packing

    def paths(table: np.ndarray) -> Paths:
        return {
            name: dict(zip(lines, np.split(array, edges), strict=True))
            for name, array in packing.unpack(table).items()
        }

    predicted = {}
    for method in methods:
        local = sensitivity(fit, targets, method="approximate" if method == "approximate" else "exact")
        slopes = local.table("direct" if method == "direct" else "derivative").to_numpy()
        # A parameter that stays put must not pass on a NaN derivative.
        moves = (points - fit.point.fixed)[:, None]
        predicted[method] = paths(
            packing.pack(local.value) + np.sum(np.where(moves == 0, 0, slopes) * moves, axis=2)
        )
    positions = [line.positions[0] for line in lines.values()]
    continuation = Continuation(reestimator, positions, [line.axes[0] for line in lines.values()])
    starts = np.tile(reestimator.start, (len(points), 1))
    origin = BranchPoints.unsloped(np.tile(continuation.base, (len(points), 1)), starts, len(lines))
    reached = continuation.follow(origin, points)
    found = reestimator(points, starts=np.where(reached.solved[:, None], reached.start, starts))
    by_line = dict(zip(lines, map(reached.take, np.split(np.arange(len(points)), edges)), strict=True))
    places = [f"{label} = {value:.10g}" for label, line in lines.items() for value in line.axes[0]]
    reestimator.warn_of_failures(found, "re-estimations", places.__getitem__)
    result = Approximation(
        grid={label: line.axes[0] for label, line in lines.items()},
        fixed={label: line.base[line.positions[0]] for label, line in lines.items()},
        value=local.value,
        reestimated=paths(found["value"]),
        predicted=predicted,
        converged=dict(zip(lines, np.split(found["converged"], edges), strict=True)),
        past_end={by: nodes.past_end for by, nodes in by_line.items()},
        branch_ends={
            by: continuation.ends(nodes.end[:, positions])[:, [column]]
            for column, (by, nodes) in enumerate(by_line.items())
        },
        fingerprint=digest(reestimator.fingerprint, points, methods),
    )
    warn_of_ends(result._end_notes())
    return result


def _line(fit: Fit, label: str, values: Any, relative: bool) -> Grid:
    if relative and label not in fit.params:
        base = fit.point.fixed[fit.layout.fixed.position(label, "fixed parameter")]
        if base == 0:
            raise InputError(f"{label!r} is zero, so a proportional change cannot move it. Give its values.")
        values = base * (1 + as_numbers(values, f"The changes in {label!r}"))
    return Grid.of(fit, {label: values})
