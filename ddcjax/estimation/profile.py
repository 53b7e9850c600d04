"""The profile likelihood of one parameter, and the confidence interval that it gives."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, warn
from ddcjax.estimation.covariance import invert, standard_deviations
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.fitting import run_search
from ddcjax.estimation.search import Outcome, Status
from ddcjax.runtime.packing import Packing, Params, as_numbers
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BETAS = np.concatenate([np.arange(19) / 20, [0.92, 0.94, 0.96, 0.98, 0.99, 0.999, 0.9999]])
# The default grid of any other estimate, in standard errors.
_DISTANCES = np.linspace(-4, 4, 25)
# Log-likelihoods that differ by less than this share are equal.
_ROUNDING = 1e-10
_PRINTED_ROWS = 13


class Profile(Result):
    """The log-likelihood at each value of one parameter, maximised over all the other estimates.

    Attributes:
        values: The values of the parameter, in rising order.
        log_likelihood: The profile. A point that failed holds NaN.
        params: The estimates at each value.
        estimate: Where the profile is highest, or NaN if it is flat. `maximum` is that height.
        lower, upper: The least and the greatest value that a likelihood-ratio test does not reject.
            A side that the grid does not close holds the grid's end, and is false in `closed`.
        remarks: Why the interval needs care, if it does.
    """

    kind = "profile"

    values: Float[np.ndarray, " values"]
    log_likelihood: Float[np.ndarray, " values"]
    params: Params
    converged: Bool[np.ndarray, " values"]
    estimate: float
    maximum: float
    lower: float
    upper: float
    closed: Bool[np.ndarray, " 2"]
    level: float
    name: str = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    @property
    def statistic(self) -> Float[np.ndarray, " values"]:
        """The likelihood-ratio statistic of each value."""
        return np.maximum(2 * (self.maximum - self.log_likelihood), 0)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        labels = Packing.of({name: each[0] for name, each in self.params.items()}).labels
        table = np.column_stack(
            [
                self.log_likelihood,
                self.statistic,
                *(each.reshape(len(self.values), -1) for each in self.params.values()),
            ]
        )
        frame = pd.DataFrame(
            table, pd.Index(self.values, name=self.name), ["log-likelihood", "LR statistic", *labels]
        )
        return frame.drop(columns=self.name, errors="ignore")

    def summary(self) -> "pd.DataFrame":
        return self.to_frame().iloc[
            np.unique(np.linspace(0, len(self.values) - 1, _PRINTED_ROWS).round().astype(int))
        ]

    def title(self) -> str:
        return f"Profile likelihood of {self.name}"

    def notes(self) -> list[str]:
        ends = [
            f"{end:.6g}" + " (the grid's end)" * (not closed)
            for end, closed in zip((self.lower, self.upper), self.closed, strict=True)
        ]
        highest = f"Highest at {self.estimate:.6g}. " * bool(np.isfinite(self.estimate))
        return [f"{highest}{100 * self.level:g}% interval: {ends[0]} to {ends[1]}.", *self.remarks]

    def plot(self) -> "Figure":
        """The likelihood-ratio statistic, its critical value and the interval."""
        from ddcjax.runtime.figures import COLOURS, panels

        critical = _critical(self.level)
        with panels() as (figure, (axes,)):
            axes.plot(self.values, self.statistic, marker=".")
            axes.axhline(
                critical, color=COLOURS[1], linestyle="--", label=f"{100 * self.level:g}% critical value"
            )
            axes.axvspan(self.lower, self.upper, alpha=0.12, linewidth=0, label="interval")
            top = min(max(np.nanmax(self.statistic), critical), 8 * critical)
            axes.set(
                xlabel=self.name,
                ylabel="likelihood-ratio statistic",
                title=self.title(),
                ylim=(-0.03 * top, 1.1 * top),
            )
            axes.legend()
        return figure


def _critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2) ** 2


class _Curve:
    """Re-estimates with one parameter held, each time from the nearest value that has been solved.

    An estimate is held by closing its bounds on it, so that `estimate`'s own program serves.
    """

    def __init__(self, fit: Fit, name: str) -> None:
        self.fit, self.stamped, self.size = fit, fit.stamped(), len(fit.point.free)
        free, fixed = fit.layout.free, fit.layout.fixed
        self.position = Packing(free.names + fixed.names, free.shapes + fixed.shapes).position(
            name, "parameter"
        )
        self.is_estimated = self.position < self.size
        self.own = float(np.concatenate(fit.point[:2])[self.position])
        self.points, self.heights = {self.own: fit.point}, {self.own: -float(fit.criterion)}

    def __call__(self, value: float) -> float:
        if value not in self.heights:
            outcome = self._search(value)
            self.heights[value] = np.nan
            if outcome.status == Status.CONVERGED:
                self.points[value], self.heights[value] = outcome.point, -float(outcome.criterion)
        return self.heights[value]

    def _search(self, value: float) -> Outcome:
        near, settings = self.points[min(self.points, key=lambda each: abs(each - value))], self.fit.settings
        both: Any = np.concatenate(near[:2])
        both[self.position] = value
        held = np.arange(self.size) == self.position
        box: Any = np.where(held, value, [settings.lower, settings.upper])
        limits = settings._replace(lower=box[0], upper=box[1])
        start = near._replace(free=both[: self.size], fixed=both[self.size :])
        return jax.device_get(run_search(self.stamped, start, limits, self.fit.layout))

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """Every value that has been solved, in rising order, and the profile there."""
        values = np.array(sorted(self.points))
        return values, np.array([self.heights[each] for each in values])


def _grid(curve: _Curve, name: str, given: Any) -> Float[np.ndarray, " values"]:
    fit, at = curve.fit, curve.position
    lower, upper = (
        (fit.settings.lower[at], fit.settings.upper[at]) if curve.is_estimated else (-np.inf, np.inf)
    )
    if given is None:
        if name.partition("[")[0] == "beta" and fit.problem.dynamic_model() is not None:
            return np.unique(
                np.clip(
                    [*_BETAS, *(curve.own + _DISTANCES * np.nan_to_num(_error(curve)))],
                    max(lower, 0),
                    min(upper, _largest_beta(curve)),
                )
            )
        if not _error(curve) > 0:
            raise InputError(f"Give the values of {name!r}: it has no standard error to choose them by.")
        return np.unique(np.clip(curve.own + _DISTANCES * _error(curve), lower, upper))
    values = as_numbers(given, "values")
    if values.ndim != 1 or len(np.unique(values)) < 2:
        raise InputError("values must be a list of at least two different numbers.")
    fit.problem.check_fixed(name, values)
    if values.min() < lower or values.max() > upper:
        raise InputError(f"The values of {name!r} must lie within its bounds, {lower:.10g} to {upper:.10g}.")
    return np.unique(values)


def _largest_beta(curve: _Curve) -> float:
    return (
        max(curve.own, _BETAS[-1]) if np.isfinite(curve.fit.problem.natural_bounds()["beta"][1]) else np.inf
    )


def _error(curve: _Curve) -> float:
    """The parameter's standard error from the Hessian, or NaN."""
    if not curve.is_estimated:
        return np.nan
    return float(standard_deviations(invert(np.asarray(curve.fit.hessian)))[curve.position])


def profile_likelihood(fit: Fit, name: str = "beta", values: Any = None, *, level: float = 0.95) -> Profile:
    """Maximise the likelihood at each value of one parameter, and invert the likelihood-ratio test.

    The maximum and the interval's ends are refined between the values, so a coarse grid will do.

    Args:
        fit: The result of `estimate`, for a likelihood.
        name: An estimated or a fixed parameter. An entry of an array is named like "cost[0]".
        values: Its values. The default is four standard errors either side of an estimate; for beta,
            also a grid from 0 to 0.9999.
        level: The interval's confidence level.
    """
    from scipy.optimize import brentq, minimize_scalar

    require_fit(fit)
    if not fit.likelihood:
        raise InputError(f"{fit.estimator} does not maximise a likelihood. Fix the parameter and use sweep.")
    sample = fit.problem.sample()
    if sample is not None and any(table.squared is not None for table in sample.tables.values()):
        raise InputError("With sampling weights the likelihood ratio is not chi-square. Use bootstrap.")
    if np.ndim(level) or not 0 < as_numbers(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}.")
    curve = _Curve(fit, name)
    grid = _grid(curve, name, values)
    for value in grid[np.argsort(np.abs(grid - curve.own), kind="stable")]:
        curve(value)
    profile = np.array([curve(value) for value in grid])

    places, heights = curve.solved()
    rounding, top = _ROUNDING * (1 + abs(heights.max())), int(heights.argmax())
    is_flat = len(places) > 1 and np.ptp(heights) <= rounding
    if curve.is_estimated and curve(curve.own) >= heights[top] - rounding:
        top = int(np.abs(places - curve.own).argmin())
    elif not is_flat:
        around = places[max(top - 1, 0)], places[min(top + 1, len(places) - 1)]
        options = {"xatol": 1e-7 * (around[1] - around[0])}
        minimize_scalar(
            lambda value: -np.nan_to_num(curve(value), nan=heights.min()), bounds=around, options=options
        )
        places, heights = curve.solved()
        top = int(heights.argmax())
    cut = heights[top] - _critical(level) / 2
    inside = np.flatnonzero(heights >= cut)

    def end(last: int, beyond: int) -> float:
        if not 0 <= beyond < len(places):
            return float(places[last])
        # A value that cannot be solved is not rejected, so that the interval errs on the wide side.
        width = abs(places[beyond] - places[last])
        return brentq(
            lambda value: np.nan_to_num(curve(value) - cut, nan=1),
            places[last],
            places[beyond],
            xtol=1e-10 * width,
        )

    closed = np.array([inside[0] > 0, inside[-1] < len(places) - 1])
    lower, upper = end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)
    doubts = {
        f"{name} is not identified: the likelihood is the same at every value.": is_flat,
        f"{name} is not identified on this grid: the test rejects none of its values.": not (
            is_flat or closed.any()
        ),
        "Some values inside the interval are rejected: the profile has several peaks.": np.ptp(inside)
        >= len(inside),
        f"The fit is only a local maximum. Estimate again from {name} = {places[top]:.6g}.": curve.is_estimated
        and heights[top] > curve(curve.own) + rounding,
    }
    remarks = [text for text, holds in doubts.items() if holds]
    for text in remarks:
        warn(text, ValidityWarning)
    if failed := sum(np.isnan(list(curve.heights.values()))):
        remarks.append(f"{failed} values did not converge and hold NaN. The interval rests on the others.")
        warn(remarks[-1], ConvergenceWarning)
    if "two-step" in fit.error_kinds():
        remarks.append("The interval takes the transitions as known.")
    missing = np.full(curve.size, np.nan)
    estimates = np.array([curve.points[value].free if value in curve.points else missing for value in grid])
    return Profile(
        values=grid,
        log_likelihood=profile,
        params=fit.layout.free.unpack(estimates),
        converged=np.isfinite(profile),
        estimate=np.nan if is_flat else float(places[top]),
        maximum=float(heights[top]),
        lower=lower,
        upper=upper,
        closed=closed,
        level=float(level),
        name=name,
        remarks=tuple(remarks),
        fingerprint=digest(fit.fingerprint, name, grid, level),
    )
