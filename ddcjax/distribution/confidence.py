"""Confidence sets for the bounds: sections 6.2 and 6.3 of Christensen and Connault (2023)."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddcjax.distribution.batch.box import BoxBounds
from ddcjax.distribution.batch.family import Running, by_side, solve_blocks
from ddcjax.distribution.batch.targets import ByTarget
from ddcjax.distribution.confidence_results import ConfidenceSets
from ddcjax.distribution.results import BySide, DistributionBounds, collect_bounds
from ddcjax.distribution.search import FAILED, SIDES, SOLVED, STALLED, STATUSES, normal_errors
from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, require_known, warn
from ddcjax.runtime.packing import as_count, as_numbers

METHODS = ("bootstrap", "resolve", "projection")


class _Request(NamedTuple):
    method: str
    level: float
    side: str
    replicates: int
    seed: int
    tie: float
    running: Running

    @property
    def tail(self) -> float:
        """How often each finite end may miss."""
        return (1 - self.level) / (2 if self.side == "both" else 1)


class _Ends(NamedTuple):
    value: BySide
    status: dict[str, list[str]]
    simulation_error: BySide
    draws: dict[str, np.ndarray] | None = None


def confidence_sets(
    bounds: DistributionBounds | BoxBounds | ByTarget,
    *,
    method: str = "bootstrap",
    level: float = 0.95,
    replicates: int = 10_000,
    seed: int = 0,
    side: str = "both",
    tie: float = 0.0,
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """For each delta, an interval that covers both population bounds with probability at least `level`.

    Every method draws the data from their estimated normal distribution. The result is a `ConfidenceSets`,
    or a `ByTarget` of them. For a box, each end is that of the bound at its own extreme point.

    Args:
        bounds: The result of `distribution_bounds`, with no grid.
        method: "bootstrap" passes each draw through the directional derivative of the bound, so no search
            is repeated; at delta = 0, a point identified target is simulated from draws of the parameters
            instead. "resolve" solves the bounds again at each draw and takes their percentiles, so it follows
            their curvature and keeps their natural limits; 1,000 replicates are usually enough. "projection"
            searches again with each data moment anywhere in a simultaneous confidence band. It is
            conservative, and needs no derivative.
        side: "both"; or "lower" or "upper" for a one-sided set, which covers that bound alone.
        tie: For the bootstrap: the derivative is the most extreme over all parameters whose bound
            is within this of the best, the near-optimal set of section 6.2. A larger one narrows the sets.
        store, executor, progress: As in `sweep`, for "resolve".
    """
    require_known(method, METHODS, "method")
    require_known(side, ("both", *SIDES), "side")
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    if as_count(replicates, "replicates") * (1 - level) < 2:
        raise InputError(f"{replicates} replicates cannot resolve a level of {level}. Use more.")
    if as_numbers(tie, "tie").ndim or tie < 0 or (tie and method != "bootstrap"):
        raise InputError(f"tie must be one number that is not negative, for method='bootstrap'; not {tie!r}.")
    if method != "resolve" and (store is not None or executor is not None):
        raise InputError("store= and executor= serve the replicates of method='resolve'.")
    if store is not None and not isinstance(bounds, DistributionBounds):
        raise InputError("A store holds the replicates of one target with no box. Leave it out, or pass one.")
    request = _Request(method, level, side, replicates, seed, float(tie), Running(store, executor, progress))
    return (
        bounds.map(lambda each: _sets(each, request))
        if isinstance(bounds, ByTarget)
        else _sets(bounds, request)
    )


def _sets(bounds: Any, request: _Request) -> ConfidenceSets:
    if not isinstance(bounds, DistributionBounds | BoxBounds):
        raise InputError(
            f"confidence_sets takes the result of distribution_bounds with no grid, not {type(bounds).__name__}."
        )
    ends = _at_extremes(bounds, request) if isinstance(bounds, BoxBounds) else _ends(bounds, request)
    for side, sign in zip(SIDES, (-1, 1), strict=True):
        if request.side not in ("both", side):
            ends.value[side] = np.full(len(bounds.delta), sign * np.inf)
    sets = ConfidenceSets(
        delta=bounds.delta,
        lower=ends.value["lower"],
        upper=ends.value["upper"],
        estimate={"lower": bounds.lower, "upper": bounds.upper},
        status=ends.status,
        method=request.method,
        level=request.level,
        replicates=request.replicates,
        divergence=bounds.divergence,
        simulation_error=ends.simulation_error,
        side=request.side,
        draws=ends.draws,
        fingerprint=bounds.fingerprint,
    )
    for caveat in sets._caveats():
        warn(caveat, ValidityWarning)
    return sets


def _at_extremes(bounds: BoxBounds, request: _Request) -> _Ends:
    """The joint bound is at least as wide as that at any one point, so an end that covers it there is valid."""
    if bounds.family is None:
        raise InputError(
            "The sets of a box search again, and a stored result has no model. Recompute the bounds."
        )
    status = {side: list(bounds.status[side]) for side in SIDES}
    ends = _Ends(
        {side: np.full(len(bounds.delta), np.nan) for side in SIDES}, status, bounds.simulation_error
    )
    wanted: dict[tuple[float, ...], list[tuple[str, int]]] = {}
    for side in SIDES if request.side == "both" else (request.side,):
        for at in np.flatnonzero(np.isfinite(getattr(bounds, side))).tolist():
            wanted.setdefault(tuple(bounds.extreme_point(bounds.delta[at], side)), []).append((side, at))
    for point, places in wanted.items():
        sizes, rows = np.unique([bounds.delta[at] for _, at in places], return_inverse=True)
        found = _ends(collect_bounds(bounds.family.search_at(np.array(point)), sizes), request)
        for row, (side, at) in zip(rows, places, strict=True):
            ends.value[side][at] = found.value[side][row]
            status[side][at] = found.status[side][row] if status[side][at] in SOLVED else status[side][at]
    return ends


def _ends(bounds: DistributionBounds, request: _Request) -> _Ends:
    if bounds.moment_covariance is None:
        raise InputError(
            "Confidence sets need the covariance of the data moments. Give the model `covariance=`."
        )
    if bounds.search is None and (request.method != "bootstrap" or request.tie):
        what = "The near-optimal set" if request.tie else request.method.capitalize()
        raise InputError(f"{what} searches again, and a stored result has no model. Recompute the bounds.")
    if request.method == "resolve":
        return _resolve(bounds, request)
    errors = normal_errors(np.asarray(bounds.moment_covariance), request.replicates, request.seed)
    return (_project if request.method == "projection" else _bootstrap)(bounds, errors, request)


def _project(bounds: DistributionBounds, errors: np.ndarray, request: _Request) -> _Ends:
    search: Any = bounds.search
    deviation = np.sqrt(np.maximum(np.diag(bounds.moment_covariance), 0))  # type: ignore[arg-type]
    scores = errors / np.where(deviation > 0, deviation, np.inf)
    # An inequality is threatened only by an estimate that is too low, so its band needs one side.
    critical = max(
        np.quantile(np.where(search.one_sided, -scores, np.abs(scores)).max(axis=1), request.level), 0
    )
    wide = collect_bounds(search.relaxed(critical * deviation), bounds.delta)
    error = {side: np.fmax(bounds.simulation_error[side], wide.simulation_error[side]) for side in SIDES}
    return _Ends({"lower": wide.lower, "upper": wide.upper}, wide.status, error)


def _resolve(bounds: DistributionBounds, request: _Request) -> _Ends:
    """Percentiles of the bounds solved at each draw. An end is in doubt if its tail may hold the failures."""
    search: Any = bounds.search
    family, points = search.replicates(bounds.delta, request.replicates, request.seed)
    found = solve_blocks(family, points, request.running)
    draws, unsolved = by_side(found["value"]), ~np.isin(np.array(STATUSES)[found["status"]], SOLVED)
    ends, status = {side: np.full(len(bounds.delta), np.nan) for side in SIDES}, {}
    for (side, share), tail in zip(
        by_side(unsolved.mean(axis=0)).items(), (request.tail, 1 - request.tail), strict=True
    ):
        status[side] = list(bounds.status[side])
        for at, column in enumerate(draws[side].T):
            if np.isfinite(column).any():
                ends[side][at] = np.quantile(column[np.isfinite(column)], tail)
            if share[at] > request.tail / 5 and status[side][at] in SOLVED:
                status[side][at] = STALLED if np.isfinite(column).any() else FAILED
    if unsolved.any():
        warn(
            f"{unsolved.sum():,} of {unsolved.size:,} bounds in the replicates did not converge. "
            f"{np.isnan(found['value']).sum():,} of them have no value and are left out, and the rest may be "
            "too narrow. See `status` and `draws`.",
            ConvergenceWarning,
        )
    return _Ends(ends, status, bounds.simulation_error, draws)


def _gradients(bounds: DistributionBounds, side: str, at: int, tie: float) -> np.ndarray | None:
    gradient, search = bounds.moment_gradient[side][at], bounds.search
    if not tie or gradient is None or not bounds.delta[at]:
        return gradient
    return np.vstack([gradient, *search.near_optimal_gradients(float(bounds.delta[at]), side, tie)])  # type: ignore[union-attr]


def _bootstrap(bounds: DistributionBounds, errors: np.ndarray, request: _Request) -> _Ends:
    ends = {side: np.full(len(bounds.delta), np.nan) for side in SIDES}
    status, tail = {side: list(bounds.status[side]) for side in SIDES}, request.tail
    for side, sign in zip(SIDES, (-1, 1), strict=True):
        for index in range(len(bounds.delta)):
            if (gradient := _gradients(bounds, side, index, request.tie)) is not None:
                # Where several optima tie, the bound follows whichever moves outwards most.
                change = (sign * errors @ gradient.T).max(axis=1)
                ends[side][index] = getattr(bounds, side)[index] - sign * np.quantile(change, tail)
    at_zero = bounds.delta == 0
    if at_zero.any() and np.isfinite(bounds.baseline) and bounds.search is not None:
        values = np.asarray(bounds.search.simulate(len(errors), request.seed))
        if failed := int(np.sum(~np.isfinite(values))):
            warn(
                f"{failed} of {len(values)} replicates at delta = 0 failed and are left out.",
                ConvergenceWarning,
            )
        if failed < len(values):
            interval = np.quantile(values[np.isfinite(values)], [tail, 1 - tail])
            ends["lower"][at_zero], ends["upper"][at_zero] = interval
    lost = [
        (side, i)
        for side in SIDES
        for i in np.flatnonzero(np.isnan(ends[side]) & np.isfinite(getattr(bounds, side))).tolist()
    ]
    for side, index in lost:
        status[side][index] = FAILED
    if lost:
        warn(
            f"{len(lost)} bounds have no derivative, so their sets hold NaN. Try projection.",
            ConvergenceWarning,
        )
    return _Ends(ends, status, bounds.simulation_error)
