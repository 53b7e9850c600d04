"""Where in a box of fixed parameters a conclusion holds (Lau 2024, section 4.3)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.box.extremes import local_extremes
from ddcjax.calibration.box.lines import crossings, refine_line
from ddcjax.calibration.box.surface import Evaluations, Places, Surface, failure_note, tensor_grid
from ddcjax.errors import ConvergenceError, InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.fit import Fit
from ddcjax.numerics.cubics import Cubics
from ddcjax.runtime.packing import as_numbers
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STARTS, _ROUNDS, _MOST_NEW_LINES, _PRINTED_ROWS = 32, 4, 24, 11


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

    @property
    def converged(self) -> bool:
        return not len(self.failed) and not self.remarks

    @property
    def holds(self) -> Bool[np.ndarray, "*grid"]:
        """Whether the conclusion is known to hold at each point of `grid`."""
        return _holds(self.value, self.threshold, self.side)

    @property
    def conclusion(self) -> str:
        return f"{self.target} {'>=' if self.side == 'above' else '<='} {self.threshold:.6g}"

    def to_frame(self) -> "pd.DataFrame":
        """For one parameter, each stretch with its verdict; for two, the points of the frontier."""
        import pandas as pd

        if self.curves is not None:
            frame = pd.DataFrame(self.frontier, columns=list(self.grid))
            numbers = np.repeat(np.arange(len(self.curves)), [len(curve) for curve in self.curves])
            frame.insert(0, "curve", numbers, allow_duplicates=True)
            return frame
        ((name, at),) = self.grid.items()
        ends, verdicts = _stretches(at, self.value, self.frontier, self.threshold, self.side)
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


def _holds(value: np.ndarray, threshold: float, side: str) -> np.ndarray:
    return value >= threshold if side == "above" else value <= threshold


def _stretches(
    at: np.ndarray, value: np.ndarray, frontier: np.ndarray, threshold: float, side: str
) -> tuple[Float[np.ndarray, "stretches 2"], np.ndarray]:
    """The line cut into stretches on which the conclusion "holds", "fails" or is "unknown"."""
    cuts, verdicts = [], []
    for row, (low, high) in enumerate(zip(at[:-1], at[1:], strict=True)):
        left, right = np.where(_holds(value[row : row + 2], threshold, side), "holds", "fails")
        cuts.append(low)
        verdicts.append("unknown" if np.isnan(value[row : row + 2]).any() else left)
        if verdicts[-1] != "unknown" and left != right:
            cuts.append(frontier[np.argmin(np.abs(frontier - np.clip(frontier, low, high)))])
            verdicts.append(right)
    changes = np.flatnonzero([True, *(np.array(verdicts[1:]) != verdicts[:-1])])
    edges = np.append(np.array(cuts)[changes], at[-1])
    return np.column_stack([edges[:-1], edges[1:]]), np.array(verdicts)[changes]


class _Conclusion(NamedTuple):
    surface: Surface
    column: int
    threshold: float
    side: str

    def holds(self, value: np.ndarray) -> np.ndarray:
        return _holds(value, self.threshold, self.side)

    def solve(self, ends: Evaluations, others: Evaluations) -> tuple[Places, np.ndarray]:
        """The crossing between each pair of points, and what is left of the gap there."""
        first, second = (each.value[:, self.column] - self.threshold for each in (ends, others))
        swap, guess = first > second, first / (first - second)
        below, above = np.where(swap[:, None], (others.places, ends.places), (ends.places, others.places))
        return crossings(
            self.surface, self.column, self.threshold, below, above, np.where(swap, 1 - guess, guess)
        )

    def jumps(self, gap: np.ndarray) -> np.ndarray:
        return np.abs(gap) > 1e-6 * abs(self.threshold) + 10 * self.surface.noise[self.column]


class _Traced(NamedTuple):
    axes: list[np.ndarray]
    value: np.ndarray
    curves: list[Places]
    jumps: Places
    unresolved: Places


def _on_line(conclusion: _Conclusion, line: Evaluations) -> _Traced:
    line, rough = refine_line(conclusion.surface, line, [conclusion.column], conclusion.threshold)
    at, value = line.places[:, 0], line.value[:, conclusion.column]
    (rows,) = np.nonzero(np.diff(conclusion.holds(value)) & np.isfinite(np.diff(value)))
    places, gap = conclusion.solve(line.take(rows), line.take(rows + 1))
    # A point that failed inside a bracket joins the grid, so that its stretch is unknown.
    lost = np.isnan(gap)
    at, value = np.insert(at, rows[lost] + 1, places[lost, 0]), np.insert(value, rows[lost] + 1, np.nan)
    return _Traced([at], value, [places[~lost]], places[conclusion.jumps(gap)], line.places[:-1][rough[:, 0]])


def _on_plane(conclusion: _Conclusion, evaluated: Evaluations) -> _Traced:
    from contourpy import contour_generator

    surface, column = conclusion.surface, conclusion.column
    axes, hidden = [surface.axis] * 2, _inside_cells(conclusion, evaluated)
    for _ in range(_ROUNDS):
        hidden = np.vstack([hidden, _hidden_on_edges(conclusion, axes, evaluated)])
        if not len(hidden):
            break
        chosen = hidden[:: -(-len(hidden) // _MOST_NEW_LINES)]
        axes = [np.union1d(axis, more) for axis, more in zip(axes, chosen.T, strict=True)]
        evaluated, hidden = _extended(surface, evaluated, tensor_grid(axes)), hidden[:0]
    value = evaluated.value[:, column].reshape(len(axes[0]), -1)

    # Contours of the verdict pass through the middle of each edge that the frontier crosses.
    verdict: np.ma.MaskedArray = np.ma.array(conclusion.holds(value), float, mask=np.isnan(value))
    paths = contour_generator(z=verdict.T, corner_mask=False, line_type="Separate").lines(0.5)
    middles = np.round(2 * np.vstack([np.zeros((0, 2)), *paths])) / 2
    ends = [
        evaluated.take(np.ravel_multi_index(each(middles).astype(int).T, value.shape))
        for each in (np.floor, np.ceil)
    ]
    places, gap = conclusion.solve(*ends)
    curves = []
    for rows in np.split(np.arange(len(places)), np.cumsum([len(path) for path in paths], dtype=int)):
        pieces = np.split(rows, np.flatnonzero(np.isnan(gap[rows])))
        curves += [places[kept] for piece in pieces if len(kept := piece[np.isfinite(gap[piece])])]
    return _Traced(
        axes, value, curves, places[conclusion.jumps(gap)], _hidden_on_edges(conclusion, axes, evaluated)
    )


def _inside_cells(conclusion: _Conclusion, evaluated: Evaluations) -> Places:
    """Points on and around each extreme whose verdict differs from that at every corner of its cell."""
    axis, extremes = (
        conclusion.surface.axis,
        local_extremes(conclusion.surface, evaluated, [conclusion.column], _STARTS),
    )
    verdicts, found = conclusion.holds(evaluated.value[:, conclusion.column]).reshape(len(axis), -1), []
    distinct = np.unique(extremes.places.round(5), axis=0, return_index=True)[1]
    for place, value in zip(extremes.places[distinct], extremes.value[distinct], strict=True):
        i, j = cell = np.clip(np.searchsorted(axis, place) - 1, 0, len(axis) - 2)
        if (verdicts[i : i + 2, j : j + 2] != conclusion.holds(value)).all():
            found.append(place + np.outer([0, -1 / 2, 1 / 2, -1 / 8, 1 / 8], axis[cell + 1] - axis[cell]))
    return np.clip(np.reshape(found, (-1, 2)), 0, 1)


def _hidden_on_edges(conclusion: _Conclusion, axes: list[np.ndarray], evaluated: Evaluations) -> Places:
    """Where the cubic along an edge of the grid crosses the threshold twice."""
    shape, found = tuple(map(len, axes)), []
    for along, at in enumerate(axes):
        value = np.moveaxis(evaluated.value[:, conclusion.column].reshape(shape), along, 0)
        slope = np.moveaxis(evaluated.slope[:, conclusion.column, along].reshape(shape), along, 0)
        cubics, holds = Cubics.through(at, value, slope), conclusion.holds(value)
        turns = cubics.turns()
        twice = (holds[:-1] == holds[1:]) & (conclusion.holds(cubics(turns)) != holds[1:])
        twice &= np.abs(cubics(turns) - conclusion.threshold) > conclusion.surface.noise[conclusion.column]
        _, row, other = np.nonzero(twice)
        places = np.column_stack([at[row] + turns[twice] * np.diff(at)[row], axes[1 - along][other]])
        found.append(places[:, ::-1] if along else places)
    return np.vstack(found)


def _extended(surface: Surface, evaluated: Evaluations, places: Places) -> Evaluations:
    """The evaluations on a finer grid, solving only the points that are new."""
    new = ~np.isin(places @ [1, 1j], evaluated.places @ [1, 1j])
    evaluated = evaluated.joined(surface(places[new])) if new.any() else evaluated
    return evaluated.take(np.lexsort(evaluated.places.T[::-1]))


def _named(target: Any, targets: Any) -> tuple[str, Any]:
    if isinstance(target, str):
        return target, targets
    if targets is not None or not (callable(target) or (isinstance(target, Mapping) and len(target) == 1)):
        raise InputError(
            "breakdown takes one target: a quantity on its own, or the name of an estimate or of an entry of targets=."
        )
    return next(iter(target)) if isinstance(target, Mapping) else "target", target


def breakdown(
    fit: Fit,
    box: Mapping[str, Any],
    target: Any,
    threshold: float = 0.0,
    *,
    side: str = "above",
    targets: Any = None,
    points: int | None = None,
    errors: str | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Breakdown:
    """Find where a conclusion about one target survives re-estimation, and where it breaks down.

    Args:
        fit: The result of `estimate`.
        box: (lower, upper) for one or two fixed parameters.
        target: The name of an estimate, such as "RC" or "cost[1]", or of an entry of `targets`; or a
            quantity that is one number, as in `sensitivity`.
        threshold: The level that the target is compared with.
        side: Whether the conclusion is that the target is at or "above" the threshold, or at or "below" it.
        targets: Named quantities. With those of an earlier `sweep` and its `errors`, nothing compiles again.
        points, errors, executor, progress: As in `interval_bounds`.
    """
    require_known(side, ("above", "below"), "side")
    if as_numbers(threshold, "threshold").ndim:
        raise InputError(f"threshold must be one number, not {threshold!r:.60}.")
    if isinstance(box, Mapping) and len(box) > 2:
        raise InputError(
            f"A frontier is traced over one or two parameters, not {len(box)}. To learn whether a conclusion "
            "holds in all of a larger box, use interval_bounds."
        )
    label, targets = _named(target, targets)
    surface = Surface(fit, box, targets, errors, points)
    conclusion = _Conclusion(surface, surface.packing.position(label, "target"), float(threshold), side)
    evaluated = surface.survey(executor, progress)
    if np.isnan(evaluated.value[:, conclusion.column]).all():
        raise ConvergenceError(f"The target {label!r} is not finite at any point of the box that was tried.")
    traced = (_on_line if surface.dimension == 1 else _on_plane)(conclusion, evaluated)
    seen = surface.finish()
    remarks = tuple(
        f"{label} {what} near {surface.describe(places[0])}: {effect}."
        for places, what, effect in (
            (traced.jumps, "jumps across the threshold", "the frontier there is not a point of equality"),
            (traced.unresolved, "changes too fast to follow", "crossings may be missing there; raise points"),
        )
        if len(places)
    )
    if remarks:
        warn(" ".join(remarks), ValidityWarning)

    grid = [surface.values_at(axis[:, None])[:, index] for index, axis in enumerate(traced.axes)]
    curves = [surface.values_at(curve) for curve in traced.curves]
    frontier, region = np.vstack([np.zeros((0, surface.dimension)), *curves]), None
    if surface.dimension == 1:
        frontier = frontier[:, 0]
        ends, verdicts = _stretches(grid[0], traced.value, frontier, conclusion.threshold, side)
        region = ends[verdicts == "holds"]
        share = np.diff(region).sum() / np.ptp(grid[0])
    else:
        share = np.trapezoid(
            np.trapezoid(1.0 * conclusion.holds(traced.value), traced.axes[1]), traced.axes[0]
        )
    past_end = set(map(tuple, seen["places"][seen["past_end"]]))
    return Breakdown(
        frontier=frontier,
        region=region,
        curves=curves if surface.dimension == 2 else None,
        share=float(share),
        grid=dict(zip(surface.names, grid, strict=True)),
        value=traced.value,
        failed=surface.values_at(seen["places"][np.isnan(seen["value"][:, conclusion.column])]),
        threshold=conclusion.threshold,
        evaluations=len(seen["places"]),
        target=label,
        side=side,
        remarks=(*remarks, *surface.end_notes),
        past_end=np.reshape(
            [tuple(place) in past_end for place in tensor_grid(traced.axes)], traced.value.shape
        ),
        branch_ends=surface.branch_ends,
        fingerprint=digest(surface.fingerprint, label, conclusion.threshold, side),
    )
