"""Each source of range, taken from the analysis that measures it. A text in its place says why there is none."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ddcjax.calibration.box.intervals import IntervalBounds
from ddcjax.distribution import DistributionBounds, confidence_sets, distribution_bounds
from ddcjax.dynamic.counterfactual import Target
from ddcjax.errors import ConvergenceError, ConvergenceWarning, InputError, warn
from ddcjax.estimation.fit import Fit
from ddcjax.inference.delta import DeltaMethod
from ddcjax.robustness.equilibria import equilibrium_bounds

Found = TypeVar("Found")

_SETTLED = ("converged", "slack")


class Range(NamedTuple):
    """The ends in a target's shape, whether they can be trusted, and what varies."""

    lower: Any
    upper: Any
    converged: Any
    varies: tuple[str, ...]

    def covering(self, *others: "Range | str") -> "Range":
        """Widened to hold other ranges that lie inside it in theory. An unknown end stays unknown."""
        lower, upper = self.lower, self.upper
        for each in (each for each in others if isinstance(each, Range)):
            lower = np.where(each.lower < lower, each.lower, lower)
            upper = np.where(each.upper > upper, each.upper, upper)
        return self._replace(lower=lower, upper=upper)


def _range(lower: Any, upper: Any, converged: Any, *varies: str) -> Range:
    return Range(lower, upper, converged & ~np.isnan(lower) & ~np.isnan(upper), varies)


def unless_it_fails(source: str, analysis: Callable[[], Found]) -> Found | str:
    """One analysis that fails should not cost the others."""
    try:
        return analysis()
    except ConvergenceError as error:
        warn(f"The range {source!r} is left out. {error}", ConvergenceWarning)
        return f"It FAILED. {error}"


def from_sampling(fit: Fit, errors: DeltaMethod, name: str, level: float) -> Range | str:
    lower, upper = errors.interval(name, level)
    if np.isnan(lower).all():
        return fit.bound_message() or f"There is no standard error of the kind {errors.errors!r}."
    return _range(lower, upper, True, "data")


def from_box(found: IntervalBounds | str, name: str, level: float | None = None) -> Range | str:
    """The range over the fixed parameters; with a `level`, its confidence interval."""
    if isinstance(found, str):
        return found
    if level is None:
        return _range(found.lower[name], found.upper[name], found.converged[name], *found.box)
    return _range(*found.interval(name, level), found.converged[name], "data", *found.box)


def from_equilibria(fit: Fit, target: Any, value: Any, seed: int) -> Range | str:
    if not isinstance(target, Target):
        return "The data select the equilibrium, and only a counterfactual leaves it open."
    found = unless_it_fails("equilibrium", lambda: equilibrium_bounds(fit, target, seed=seed))
    if isinstance(found, str):
        return found
    return _range(
        np.minimum(found.lower["target"], value),
        np.maximum(found.upper["target"], value),
        True,
        "equilibrium",
    )


def over_shocks(
    fit: Fit, target: Any, delta: float, box: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> DistributionBounds | str:
    """The bounds, or why this model and target have none. An option that is at fault raises."""
    where: dict[str, Any] = {} if box is None else {"box": box}
    try:
        return unless_it_fails(
            "joint" if box else "shocks", lambda: distribution_bounds(fit, target, delta, **where, **options)
        )
    except InputError as error:
        if options.keys() - {"divergence", "points", "executor", "progress"}:
            try:
                distribution_bounds(fit, target, 0.0, scrambles=0)
            except InputError:
                return str(error)
            raise
        return str(error)


def from_shocks(
    found: DistributionBounds | str, shape: tuple[int, ...], box: Mapping[str, Any] | None
) -> Range | str:
    if isinstance(found, str):
        return found
    lower, upper, settled = (np.reshape(each, shape) for each in (found.lower, found.upper, found.converged))
    return _range(lower, upper, settled, *(box or ()), "shocks")


def with_sampling(
    bounds: DistributionBounds, inner: Range, level: float, method: str, seed: int
) -> Range | str:
    """The confidence set of bounds over the shocks."""
    replicates = 1000 if method == "resolve" else 10_000
    try:
        sets = unless_it_fails(
            "all",
            lambda: confidence_sets(bounds, method=method, level=level, seed=seed, replicates=replicates),
        )
    except InputError as error:
        return str(error)
    if isinstance(sets, str):
        return sets
    settled = np.isin([sets.status["lower"], sets.status["upper"]], _SETTLED).all(axis=0)
    lower, upper, settled = (
        np.reshape(each, np.shape(inner.lower)) for each in (sets.lower, sets.upper, settled)
    )
    return _range(lower, upper, settled, "data", *inner.varies)
