"""The estimates and targets as a function on a box of fixed parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.errors import ConvergenceError, InputError
from ddcjax.estimation.batch.anchors import Anchors, find_anchors
from ddcjax.estimation.batch.branch_ends import end_note, warn_of_ends
from ddcjax.estimation.batch.continuation import Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.numerics.box_search.surveys import Evaluations, Places, survey_axis, survey_places, with_secants
from ddcjax.runtime.packing import as_count
from ddcjax.runtime.parallel.blocks import Arrays, run_blocks
from ddcjax.runtime.tracing import digest

_SURVEY_POINTS = {1: 129, 2: 33**2}
_SURVEY_BEYOND, _MOST_ANCHOR_AXES = 2048, 6
_DIFFERENCE = 1e-6


class _Task:
    def __init__(self, anchors: Anchors, fixed: np.ndarray) -> None:
        self.anchors, self.fixed = anchors, fixed

    def __call__(self, first: int, last: int) -> Arrays:
        return self.anchors.reestimate(self.fixed[first:last])

    def block(self) -> int:
        return self.anchors.continuation.reestimator.block


class Surface:
    """Re-estimates anywhere in a box, and remembers every point. A place is a point of the unit cube.

    It runs the program that `sweep` compiles for the same fit, targets and errors.
    """

    def __init__(self, fit: Fit, box: Any, targets: Any, errors: str | None, points: int | None) -> None:
        require_fit(fit)
        corners = _corners(fit, box)
        self.names, self.base, self.positions = list(box), corners.base, corners.positions
        self.lower, self.upper = np.transpose(corners.axes)
        self.dimension = len(self.names)
        default = _SURVEY_POINTS.get(self.dimension, _SURVEY_BEYOND)
        self.points = default if points is None else as_count(points, "points", 9)
        self.reestimator = Reestimator(fit, targets, errors=fit.error_kind(errors))
        self._continuation = Continuation(self.reestimator, self.positions, corners.axes)
        self.packing = self.reestimator.packing
        self.fingerprint = digest(self.reestimator.fingerprint, self.positions, corners.axes, self.points)
        self._precision = max(1e-7, float(fit.settings.tolerance))
        self._seen: list[Arrays] = []

    @property
    def box(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.column_stack([self.lower, self.upper]), strict=True))

    @property
    def axis(self) -> Float[np.ndarray, " points"]:
        """One side of the survey's grid."""
        return survey_axis(self.points, self.dimension)

    @property
    def has_ends(self) -> bool:
        return any(each["past_end"].any() for each in self._seen)

    def values_at(self, places: Places) -> Float[np.ndarray, "points box"]:
        """Places in the parameters' own units. The ends of the box are exact."""
        return np.clip(self.lower * (1 - places) + self.upper * places, self.lower, self.upper)

    def describe(self, place: Float[np.ndarray, " box"]) -> str:
        return ", ".join(
            f"{name} = {at:.6g}" for name, at in zip(self.names, self.values_at(place), strict=True)
        )

    def survey(self, executor: Executor | None = None, progress: bool | None = None) -> Evaluations:
        """A first look: a grid in one or two dimensions, and beyond that the corners and Sobol points.

        It sets `spread` and `noise`, the range of each target and the difference that means nothing.
        """
        axes = list(self.values_at(self.axis[:, None]).T[:_MOST_ANCHOR_AXES])
        centre = self._fixed(np.full((1, self.dimension), 0.5))[0]
        self._anchors = find_anchors(self._continuation, Grid(centre, self.positions[: len(axes)], axes))
        places = survey_places(self.points, self.dimension)
        evaluated = self(places, label="Surveying the box", executor=executor, progress=progress)
        if np.isnan(evaluated.value).all():
            raise ConvergenceError(
                f"The model could not be re-estimated at any of {len(places):,} points of the box. "
                "Choose a box nearer to the fit's own values."
            )
        self.spread = np.nan_to_num(np.fmax.reduce(evaluated.value) - np.fmin.reduce(evaluated.value))
        typical = np.ma.median(np.ma.masked_invalid(np.abs(evaluated.value)), axis=0).filled(0)
        self.noise = self._precision * typical + 1e-13
        return evaluated

    def __call__(self, places: Places, **options: Any) -> Evaluations:
        # On a bound of the estimates, or at a kink, there is a value but no derivative.
        return with_secants(self._solve, Evaluations(places, *self._solve(places, **options)), _DIFFERENCE)

    def _fixed(self, places: Places) -> Float[np.ndarray, "points fixed"]:
        fixed = np.tile(self.base, (len(places), 1))
        fixed[:, self.positions] = self.values_at(places)
        return fixed

    def _solve(self, places: Places, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        task = _Task(self._anchors, self._fixed(places))
        options.setdefault("progress", False)
        found = run_blocks(task, len(places), task.block, **options)
        found["value"][~np.isfinite(found["value"])] = np.nan
        slope = found.pop("derivative")[..., self.positions] * (self.upper - self.lower)
        self._seen.append(found | {"places": places})
        return found["value"], slope

    def finish(self) -> Arrays:
        """Every point that was tried, with its "places". Failures are warned of.

        It sets `branch_ends`, and `end_notes` to say where they are.
        """
        seen = {name: np.concatenate([each[name] for each in self._seen]) for name in self._seen[0]}

        def describe(at: int) -> str:
            values = zip(self.names, self.values_at(seen["places"][at]), strict=True)
            return ", ".join(f"{name} = {value:.10g}" for name, value in values)

        self.reestimator.warn_of_failures(seen, "points of the box", describe)
        self.branch_ends = self._continuation.ends(seen["end"])
        self.end_notes = end_note(self.branch_ends, self.names, seen["past_end"], "points of the box")
        warn_of_ends(self.end_notes)
        return seen


def _corners(fit: Fit, box: Any) -> Grid:
    if not isinstance(box, Mapping) or not box:
        raise InputError(
            "The box must be a dict of fixed parameters and their ranges, such as {'beta': (0.7, 0.95)}."
        )
    sides = [Grid.of(fit, {label: ends}) for label, ends in box.items()]
    for label, side in zip(box, sides, strict=True):
        if side.size != 2 or not side.axes[0][0] < side.axes[0][1]:
            raise InputError(
                f"The range of {label!r} must be a pair (lower, upper) with lower below upper, not "
                f"{box[label]!r:.60}. For a list of values, use sweep."
            )
    return Grid(sides[0].base, [side.positions[0] for side in sides], [side.axes[0] for side in sides])


def failure_note(
    failed: Float[np.ndarray, "points box"], names: list[str], count: int, effect: str
) -> list[str]:
    """A line that says how many points failed and where, if any did."""
    if not len(failed):
        return []
    where = ", ".join(
        f"{name} from {each.min():.6g} to {each.max():.6g}"
        for name, each in zip(names, failed.T, strict=True)
    )
    return [f"{len(failed):,} of {count:,} points FAILED, with {where}. {effect}"]
