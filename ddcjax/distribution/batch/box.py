"""The joint bounds: over shock distributions, and over a box of fixed parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.distribution.batch.family import Batched, Family, Running, by_side, solve_blocks, status_names
from ddcjax.distribution.batch.grid import certificate_at
from ddcjax.distribution.certificate import Certificate
from ddcjax.distribution.results import BySide, draw_band, position_of, status_notes, warn_of_statuses
from ddcjax.distribution.search import EMPTY, SIDES, SOLVED, STALLED, STATUSES
from ddcjax.errors import InputError, require_known
from ddcjax.numerics.box_search.extremes import local_extremes
from ddcjax.numerics.box_search.lines import refine_line
from ddcjax.numerics.box_search.surveys import Evaluations, Places, survey_places, with_secants
from ddcjax.runtime.packing import as_count, as_numbers
from ddcjax.runtime.parallel.blocks import Arrays
from ddcjax.runtime.results import Result, live
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SURVEY_POINTS, _SURVEY_BEYOND, _STARTS = {1: 7, 2: 49}, 128, 2
# A bound jumps by about this share where another moment comes to be matched. Its place is found to a share of the box.
_PRECISION, _NARROWEST = 1e-3, 1e-4


class BoxBounds(Result):
    """The range of a target as the shock distribution and the fixed parameters move together.

    Attributes:
        box: The (lower, upper) ends of each varied parameter.
        lower, upper: The bounds, with one entry per `delta`.
        lower_at: `lower_at[fixed]` is where `lower` is attained. Likewise `upper_at`.
        baseline: The target under the base distribution, at the fit's own fixed parameters.
        status: As in `DistributionBounds`. It is "stalled" too if any other point of the box did not
            converge, or if the search over the box did not settle.
        price, params, divergence_used, moment_error, simulation_error: Those of the extreme point.
        points: Every point that was solved, with a column per varied parameter.
        value: `value[side]` has the bounds at those points.
    """

    kind: ClassVar[str] = "distribution_bounds_box"
    box: dict[str, Float[np.ndarray, " 2"]]
    delta: Float[np.ndarray, " deltas"]
    lower: Float[np.ndarray, " deltas"]
    upper: Float[np.ndarray, " deltas"]
    lower_at: dict[str, Float[np.ndarray, " deltas"]]
    upper_at: dict[str, Float[np.ndarray, " deltas"]]
    baseline: float
    divergence: str
    status: dict[str, list[str]]
    price: BySide
    params: dict[str, dict[str, np.ndarray]]
    divergence_used: BySide
    moment_error: BySide
    simulation_error: BySide
    points: Float[np.ndarray, "points box"]
    value: dict[str, Float[np.ndarray, "points deltas"]]
    family: Family | None = live()

    @property
    def converged(self) -> Bool[np.ndarray, " deltas"]:
        """For each delta, whether both bounds converged."""
        return np.all([np.isin(self.status[side], SOLVED) for side in SIDES], axis=0)

    def extreme_point(self, delta: float, side: str) -> Float[np.ndarray, " box"]:
        """The fixed parameters at one bound, in the order of `box`."""
        require_known(side, SIDES, "side")
        at = position_of(self.delta, delta, "delta")
        return np.array([each[at] for each in getattr(self, f"{side}_at").values()])

    def certificate(self, delta: float, side: str) -> Certificate:
        """The parameters and the distribution that attain one bound. It is solved again."""
        return certificate_at(self.family, self.extreme_point(delta, side), delta, side)

    def title(self) -> str:
        ranges = ", ".join(f"{name} in [{low:.6g}, {high:.6g}]" for name, (low, high) in self.box.items())
        return f"Bounds over shock distributions ({self.divergence} divergence) and {ranges}"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {side: getattr(self, side) for side in SIDES}
        columns |= {f"{by} at {side}": getattr(self, f"{side}_at")[by] for side in SIDES for by in self.box}
        columns |= {f"{side} status": self.status[side] for side in SIDES}
        return pd.DataFrame(columns, pd.Index(self.delta, name="delta"))

    def notes(self) -> list[str]:
        return [f"From the bounds at {len(self.points):,} points of the box.", *status_notes(self.status)]

    def plot(self) -> "Figure":
        """The joint bounds against delta, and the bounds at each point against the first varied parameter."""
        from ddcjax.runtime.display.figures import panels

        by, style = next(iter(self.box)), "-" if len(self.box) == 1 else "."
        with panels(2) as (figure, (left, right)):
            draw_band(left, self.delta, self.lower, self.upper, "joint bounds", marker="o", markersize=3)
            for column, delta in enumerate(self.delta):
                colour = f"C{column}"
                for side, label in zip(SIDES, (f"delta = {delta:g}", None), strict=True):
                    right.plot(
                        self.points[:, 0], self.value[side][:, column], style, color=colour, label=label
                    )
                    extreme = getattr(self, f"{side}_at")[by][column], getattr(self, side)[column]
                    right.plot(*extreme, "o", color=colour)
            right.set(xlabel=by, ylabel="target")
            right.legend()
        return figure


def box_axes(box: Any) -> dict[str, np.ndarray]:
    """The user's box, checked as far as it can be without a model."""
    if not isinstance(box, Mapping) or not box:
        raise InputError(
            "The box must be a dict of fixed parameters and their ranges, such as {'beta': (0.7, 0.95)}."
        )
    axes = {name: as_numbers(ends, f"The range of {name!r}") for name, ends in box.items()}
    for name, ends in axes.items():
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(
                f"The range of {name!r} must be a pair (lower, upper) with lower below upper, not "
                f"{box[name]!r:.60}. For a list of values, use grid=."
            )
    return axes


def survey_size(points: Any, dimension: int) -> int:
    return _SURVEY_POINTS.get(dimension, _SURVEY_BEYOND) if points is None else as_count(points, "points", 3)


class _Surface:
    """A family on the unit cube, with a target for each delta and side. It remembers every point."""

    has_ends = False

    def __init__(self, family: Family, axes: dict[str, np.ndarray], places: Places, running: Running) -> None:
        self.family, self.dimension, self.seen = family, len(axes), list[Arrays]()
        self.lower, self.upper = np.transpose(list(axes.values()))
        self.survey = self(places, running)
        value = np.ma.masked_invalid(self.survey.value)
        self.spread = np.ma.ptp(value, axis=0).filled(0)
        self.noise = _PRECISION * np.ma.median(np.abs(value), axis=0).filled(0) + 1e-13

    def _solve(self, places: Places, running: Running | None = None) -> tuple[np.ndarray, np.ndarray]:
        points = np.clip(self.lower * (1 - places) + self.upper * places, self.lower, self.upper)
        found = solve_blocks(self.family, points, running or Running(progress=False), not self.seen)
        self.seen.append(found | {"points": points})
        slope = found["derivative"].reshape(len(points), -1, self.dimension) * (self.upper - self.lower)
        return found["value"].reshape(len(points), -1), slope

    def __call__(self, places: Places, running: Running | None = None) -> Evaluations:
        return with_secants(self._solve, Evaluations(places, *self._solve(places, running)), _PRECISION)


def bounds_on_box(
    search: Batched, axes: dict[str, np.ndarray], delta: np.ndarray, points: int, running: Running
) -> BoxBounds:
    """Survey the box, and follow the exact derivatives to the extremes, inside it or on its edge."""
    family = search.family(axes, delta)
    surface = _Surface(family, axes, survey_places(points, len(axes)), running)
    signs = np.tile([-1, 1], len(delta))
    if len(axes) == 1:
        unsettled = refine_line(surface, surface.survey, narrowest=_NARROWEST, frugal=True)[1].any(axis=0)
    else:
        extremes = local_extremes(surface, surface.survey, list(range(len(signs))), _STARTS, signs)
        unsettled = np.isin(np.arange(len(signs)), extremes.column[~extremes.settled])
    seen = {name: np.concatenate([each[name] for each in surface.seen]) for name in surface.seen[0]}
    order = np.lexsort(seen["points"].T[::-1])
    seen = {name: array[order] for name, array in seen.items()}

    rows = np.nan_to_num(seen["value"] * [-1, 1], nan=-np.inf).argmax(axis=0)
    best = {name: array[rows, *np.indices(rows.shape)] for name, array in seen.items() if array.ndim > 2}
    where = np.where(np.isnan(best["value"])[..., None], np.nan, seen["points"][rows])
    # A point where no distribution fits is no part of the joint set, so it casts no doubt.
    whole = np.isin(np.array(STATUSES)[seen["status"]], (*SOLVED, EMPTY)).all(axis=0)
    doubtful = np.isfinite(best["value"]) & (unsettled.reshape(rows.shape) | ~whole)
    status = status_names(np.where(doubtful, STATUSES.index(STALLED), best["status"]))
    plain = ("price", "divergence_used", "moment_error", "simulation_error")
    result = BoxBounds(
        box=axes,
        delta=delta,
        **by_side(best["value"]),  # type: ignore[arg-type]
        **{f"{side}_at": dict(zip(axes, at.T, strict=True)) for side, at in by_side(where, 1).items()},  # type: ignore[arg-type]
        baseline=float(search.baseline()),
        divergence=search.divergence.name,
        status={side: each.tolist() for side, each in status.items()},
        **{name: by_side(best[name]) for name in plain},  # type: ignore[arg-type]
        params={side: family.params.unpack(each) for side, each in by_side(best["params"], 1).items()},
        points=seen["points"],
        value=by_side(seen["value"]),
        family=family,
        fingerprint=digest(family.fingerprint, delta, list(axes), list(axes.values()), points),
    )
    warn_of_statuses(status, result.upper - result.lower, result.simulation_error)
    return result
