"""Where in a box of fixed parameters a conclusion holds (Lau 2024, section 4.3)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ddcjax.calibration.box.breakdown_result import Breakdown, holds_at, stretches
from ddcjax.calibration.box.surface import Surface
from ddcjax.errors import ConvergenceError, InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.fit import Fit
from ddcjax.numerics.box_search.extremes import local_extremes
from ddcjax.numerics.box_search.lines import crossings, refine_line
from ddcjax.numerics.box_search.surveys import Evaluations, Places, tensor_grid
from ddcjax.numerics.cubics import Cubics
from ddcjax.runtime.packing import as_numbers
from ddcjax.runtime.tracing import digest

_STARTS, _ROUNDS, _MOST_NEW_LINES = 32, 4, 24


class _Conclusion(NamedTuple):
    surface: Surface
    column: int
    threshold: float
    side: str

    def holds(self, value: np.ndarray) -> np.ndarray:
        return holds_at(value, self.threshold, self.side)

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
        ends, verdicts = stretches(grid[0], traced.value, frontier, conclusion.threshold, side)
        region = ends[verdicts == "holds"]
        share = np.diff(region).sum() / np.ptp(grid[0])
    else:
        share = np.trapezoid(
            np.trapezoid(1.0 * conclusion.holds(traced.value), traced.axes[1]), traced.axes[0]
        )

    def on_grid(array: np.ndarray, missing: Any) -> np.ndarray:
        found = dict(zip(map(tuple, seen["places"]), array, strict=True))
        return np.reshape(
            [found.get(tuple(at), missing) for at in tensor_grid(traced.axes)], traced.value.shape
        )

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
        past_end=on_grid(seen["past_end"], False),
        branch_ends=surface.branch_ends,
        standard_error=on_grid(seen["standard_error"][:, conclusion.column], np.nan),
        errors=fit.error_kind(errors),
        fingerprint=digest(surface.fingerprint, label, conclusion.threshold, side),
    )
