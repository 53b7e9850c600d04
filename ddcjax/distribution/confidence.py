"""Confidence sets for the bounds: sections 6.2 and 6.3 of Christensen and Connault (2023)."""

import numpy as np

from ddcjax.distribution.results import ConfidenceSets, DistributionBounds, collect_bounds
from ddcjax.distribution.search import FAILED, SIDES, normal_errors
from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, require_known, warn
from ddcjax.runtime.packing import as_count


def confidence_sets(
    bounds: DistributionBounds,
    *,
    method: str = "bootstrap",
    level: float = 0.95,
    replicates: int = 10_000,
    seed: int = 0,
) -> ConfidenceSets:
    """For each delta, an interval that covers both population bounds with probability at least `level`.

    Both methods draw the data moments from their estimated normal distribution. "bootstrap" passes each
    draw through the directional derivative of the bound, so no search is repeated; at delta = 0, a point
    identified target is simulated from draws of the parameters instead. "projection" searches again with
    each data moment anywhere in a simultaneous confidence band. It is conservative, and needs no derivative.
    """
    if not isinstance(bounds, DistributionBounds):
        raise InputError(
            f"confidence_sets takes the result of distribution_bounds, not {type(bounds).__name__}."
        )
    require_known(method, ("bootstrap", "projection"), "method")
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    if as_count(replicates, "replicates") * (1 - level) < 2:
        raise InputError(f"{replicates} replicates cannot resolve a level of {level}. Use more.")
    if bounds.moment_covariance is None:
        raise InputError(
            "Confidence sets need the covariance of the data moments. Give the model `covariance=`."
        )
    simulation_error = bounds.simulation_error
    errors = normal_errors(np.asarray(bounds.moment_covariance), replicates, seed)
    if method == "projection":
        wide = _project(bounds, errors, level)
        ends, status = {"lower": wide.lower, "upper": wide.upper}, wide.status
        simulation_error = {
            side: np.fmax(simulation_error[side], wide.simulation_error[side]) for side in SIDES
        }
    else:
        ends, status = _bootstrap(bounds, errors, level, seed)
    sets = ConfidenceSets(
        delta=bounds.delta,
        lower=ends["lower"],
        upper=ends["upper"],
        estimate={"lower": bounds.lower, "upper": bounds.upper},
        status=status,
        method=method,
        level=level,
        replicates=replicates,
        divergence=bounds.divergence,
        simulation_error=simulation_error,
        fingerprint=bounds.fingerprint,
    )
    for caveat in sets._caveats():
        warn(caveat, ValidityWarning)
    return sets


def _project(bounds: DistributionBounds, errors: np.ndarray, level: float) -> DistributionBounds:
    if bounds.search is None:
        raise InputError("Projection searches again, and a stored result has no model. Recompute the bounds.")
    deviation = np.sqrt(np.maximum(np.diag(bounds.moment_covariance), 0))  # type: ignore[arg-type]
    scores = errors / np.where(deviation > 0, deviation, np.inf)
    # An inequality is threatened only by an estimate that is too low, so its band needs one side.
    one_sided = getattr(bounds.search, "one_sided", False)
    critical = max(np.quantile(np.where(one_sided, -scores, np.abs(scores)).max(axis=1), level), 0)
    return collect_bounds(bounds.search.relaxed(critical * deviation), bounds.delta)


def _bootstrap(
    bounds: DistributionBounds, errors: np.ndarray, level: float, seed: int
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    ends = {side: np.full(len(bounds.delta), np.nan) for side in SIDES}
    status, tail = {side: list(bounds.status[side]) for side in SIDES}, (1 - level) / 2
    for side, sign in zip(SIDES, (-1, 1), strict=True):
        for index, gradient in enumerate(bounds.moment_gradient[side]):
            if gradient is not None:
                # Where several optima tie, the bound follows whichever moves outwards most.
                change = (sign * errors @ gradient.T).max(axis=1)
                ends[side][index] = getattr(bounds, side)[index] - sign * np.quantile(change, tail)
    at_zero = bounds.delta == 0
    if at_zero.any() and np.isfinite(bounds.baseline) and bounds.search is not None:
        values = np.asarray(bounds.search.simulate(len(errors), seed))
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
    return ends, status
