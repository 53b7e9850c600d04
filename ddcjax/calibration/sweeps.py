"""Re-estimation over a grid of fixed parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.derivatives import Derivatives, elasticities, semi_elasticities
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.batch.anchors import GridTask, find_anchors
from ddcjax.estimation.batch.branch_ends import end_note, fitted_to_store, warn_of_ends
from ddcjax.estimation.batch.continuation import Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.batch.store_identity import store_identity
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.parallel.blocks import check_options, run_blocks
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PRINTED_ROWS, _MOST_PANELS = 11, 12


class Sweep(Result):
    """Estimates and targets over a grid. Every array starts with the grid's axes, in the order of `grid`.

    Attributes:
        grid: The values of each varied parameter.
        value: Each estimate and target. A point that failed holds NaN.
        derivative: `derivative[target][fixed]`, for every fixed parameter.
        standard_error: By the delta method in the estimates, from errors of the kind `errors`.
        criterion: The minimised criterion: for a likelihood, minus the profile log-likelihood.
        converged: Whether the point meets the first-order conditions at a strict minimum.
        at_bound: Whether a bound is active. Derivatives and standard errors are then NaN.
        fixed: The fit's own fixed parameters.
        past_end: Whether the fit's branch ends on the way to the point, which then holds another solution.
        branch_ends: Where it ends, with a column per varied parameter, nearest to the fit first.
    """

    kind = "sweep"

    grid: dict[str, Float[np.ndarray, " values"]]
    value: Params
    derivative: Derivatives
    standard_error: Params
    criterion: Float[np.ndarray, "*grid"]
    converged: Bool[np.ndarray, "*grid"]
    at_bound: Bool[np.ndarray, "*grid"]
    fixed: Params
    errors: str = eqx.field(static=True)
    past_end: Bool[np.ndarray, "*grid"] | None = None
    branch_ends: Float[np.ndarray, "ends varied"] | None = None

    @property
    def semi_elasticity(self) -> Derivatives:
        packing = Packing.of(self.fixed)
        positions = [packing.labels.index(label) for label in self.grid]
        grid = Grid(np.asarray(packing.pack(self.fixed)), positions, list(self.grid.values()))
        fixed = packing.unpack(grid.points(np.arange(grid.size)).reshape(*grid.shape, -1))
        return semi_elasticities(self.derivative, fixed, len(self.grid))

    @property
    def elasticity(self) -> Derivatives:
        return elasticities(self.semi_elasticity, self.value)

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise confidence band of one target, from its standard errors."""
        require_known(name, self.value, "target")
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}.")
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.standard_error[name]
        return self.value[name] - margin, self.value[name] + margin

    def _columns(self, arrays: Params) -> dict[str, np.ndarray]:
        """One array in the grid's shape for each entry of each target."""
        shape = self.converged.shape
        labels = Packing(tuple(arrays), tuple(array.shape[len(shape) :] for array in arrays.values())).labels
        entries = (
            entry for array in arrays.values() for entry in np.moveaxis(array.reshape(*shape, -1), -1, 0)
        )
        return dict(zip(labels, entries, strict=True))

    def _frame(self, arrays: Params, rows: Any = slice(None)) -> "pd.DataFrame":
        import pandas as pd

        places = np.unravel_index(np.arange(self.converged.size)[rows], self.converged.shape)
        axes = [values[place] for values, place in zip(self.grid.values(), places, strict=True)]
        index = pd.MultiIndex.from_arrays(axes, names=list(self.grid))
        columns = {label: array[places] for label, array in self._columns(arrays).items()}
        frame = pd.DataFrame(columns, index.get_level_values(0) if len(axes) == 1 else index)
        frame.insert(frame.shape[1], "converged", self.converged[places], allow_duplicates=True)
        if self.past_end is not None and self.past_end.any():
            frame.insert(frame.shape[1], "past end", self.past_end[places], allow_duplicates=True)
        return frame

    def to_frame(self) -> "pd.DataFrame":
        errors = {f"se({name})": array for name, array in self.standard_error.items()}
        slopes = {
            f"d({name})/d({by})": array for name, row in self.derivative.items() for by, array in row.items()
        }
        return self._frame(self.value | errors | slopes)

    @property
    def _printed_rows(self) -> np.ndarray:
        return np.unique(np.linspace(0, self.converged.size - 1, _PRINTED_ROWS).round().astype(int))

    def summary(self) -> "pd.DataFrame":
        return self._frame(self.value, self._printed_rows)

    def journal_frame(self, digits: int) -> "pd.DataFrame":
        frame, errors = self.summary(), self._columns(self.standard_error)
        for place, error in enumerate(errors.values()):
            frame.insert(
                2 * place + 1, "std. error", error.ravel()[self._printed_rows], allow_duplicates=True
            )
        return (
            frame.iloc[:, : 2 * len(errors)] if self.converged.all() and not np.any(self.past_end) else frame
        )

    def on_grid(self) -> list[OnGrid]:
        others = self._named("standard_error", "derivative", "criterion", "converged", "at_bound", "past_end")
        return [OnGrid(self.grid, self.value, others)]

    def title(self) -> str:
        return f"Re-estimates at {self.converged.size:,} values of {', '.join(self.grid)}"

    def notes(self) -> list[str]:
        failed, bounded = np.sum(~self.converged), np.sum(self.at_bound)
        notes = [f"{failed:,} points did not converge and hold NaN." if failed else "Every point converged."]
        notes += [f"A bound is active at {bounded:,} points."] * bool(bounded)
        notes += end_note(self.branch_ends, self.grid, self.past_end, "points")
        return notes + [f"{_PRINTED_ROWS} rows are shown; to_frame() has all."] * (
            self.converged.size > _PRINTED_ROWS
        )

    def plot(self, names: list[str] | None = None, level: float = 0.95) -> "Figure":
        """Each target against the varied parameter, with its band; for two parameters, its contours.

        By default the first twelve targets are drawn.
        """
        from ddcjax.runtime.display.figures import panels

        varied = {label: values for label, values in self.grid.items() if len(values) > 1} or dict(
            [*self.grid.items()][:1]
        )
        if len(varied) > 2:
            raise InputError("A sweep can be plotted over one or two parameters. Use to_frame().")
        bands = {name: self.interval(name, level) for name in names or self.value}
        values = self._columns({name: self.value[name] for name in bands})
        lower, upper = (self._columns({name: band[side] for name, band in bands.items()}) for side in (0, 1))
        labels = list(values) if names else list(values)[:_MOST_PANELS]
        with panels(len(labels)) as (figure, axes):
            for each, label in zip(axes, labels, strict=True):
                if len(varied) == 1:
                    (x,) = varied.values()
                    _draw_band(each, x, values[label].ravel(), lower[label].ravel(), upper[label].ravel())
                    each.set(xlabel=next(iter(varied)), title=f"{label}, with its {level:.0%} band")
                else:
                    (x_name, x), (y_name, y) = varied.items()
                    surface = values[label].reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))]
                    figure.colorbar(each.contourf(np.sort(x), np.sort(y), surface.T, levels=12), ax=each)
                    each.set(xlabel=x_name, ylabel=y_name, title=label)
        return figure


def _draw_band(axes: "Axes", x: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    order = np.argsort(x)
    axes.fill_between(x[order], lower[order], upper[order], alpha=0.2, linewidth=0, rasterized=len(x) > 2000)
    axes.plot(x[order], value[order], marker="o" if len(x) < 20 else None)
    finite = value[np.isfinite(value)]
    # Welfare grows like 1 / (1 - beta), which would flatten the rest of its curve.
    if len(finite) and finite.min() > 0 and finite.max() > 50 * np.median(finite):
        axes.set_yscale("log")


def sweep(
    fit: Fit,
    grid: Mapping[str, Any],
    targets: Any = None,
    *,
    errors: str | None = None,
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Re-estimate at every point of a grid, with derivatives, standard errors and targets.

    Args:
        fit: The result of `estimate`.
        grid: The values of one or more fixed parameters. Several give their product. An entry of an
            array is named like "gamma[0]".
        targets: Further quantities, as in `sensitivity`.
        errors: The kind of standard error. The default is the fit's.
        store: An HDF5 file for finished blocks. The same call continues from it.
        executor: Any `concurrent.futures` executor to run the blocks on.
        progress: Whether to show a progress bar. The default is on a terminal or in a notebook.
    """
    require_fit(fit)
    points, errors = Grid.of(fit, grid), fit.error_kind(errors)
    reestimator = Reestimator(fit, targets, errors=errors)
    fingerprint = digest(reestimator.fingerprint, points.positions, points.axes)
    identity = store_identity(
        store, fit, reestimator.packing, fingerprint, "sweep", errors, [*grid], points.axes
    )
    check_options(store, identity, points.size, executor)
    continuation = Continuation(reestimator, points.positions, points.axes)
    task = fitted_to_store(GridTask(points, find_anchors(continuation, points)), store)
    found = run_blocks(
        task,
        points.size,
        lambda: reestimator.block,
        label="Re-estimating",
        identity=identity,
        store=store,
        executor=executor,
        progress=progress,
    )
    reestimator.warn_of_failures(found, "grid points", lambda at: points.describe(at, grid))
    ends = continuation.ends(found["end"]) if "end" in found else None
    warn_of_ends(end_note(ends, grid, found.get("past_end"), "grid points"))
    found = {name: array.reshape(points.shape + array.shape[1:]) for name, array in found.items()}
    packing = reestimator.packing
    return Sweep(
        grid=dict(zip(grid, points.axes, strict=True)),
        value=packing.unpack(found["value"]),
        derivative=packing.unpack_jacobian(fit.layout.fixed, found["derivative"]),
        standard_error=packing.unpack(found["standard_error"]),
        criterion=found["criterion"],
        converged=found["converged"],
        at_bound=found["at_bound"],
        fixed=fit.fixed,
        errors=errors,
        past_end=found.get("past_end"),
        branch_ends=ends,
        fingerprint=fingerprint,
    )
