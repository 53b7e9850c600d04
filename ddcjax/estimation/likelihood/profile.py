"""The profile likelihood of one parameter, and the confidence set that it gives."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, warn
from ddcjax.estimation.covariance import MOVES, invert, standard_deviations
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.likelihood.profile_branches import Branches
from ddcjax.estimation.likelihood.ratio import PLAIN_KINDS, ratio_errors
from ddcjax.estimation.likelihood.restricted import ProfilePoint, Restricted
from ddcjax.runtime.display.datasets import OnGrid
from ddcjax.runtime.packing import Packing, Params, as_numbers
from ddcjax.runtime.results import Result
from ddcjax.runtime.tracing import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BETAS = np.concatenate([np.arange(19) / 20, [0.92, 0.94, 0.96, 0.98, 0.99, 0.999, 0.9999]])
# The default grid of any other estimate, in standard errors.
_DISTANCES = np.linspace(-4, 4, 25)
# The search starts from this many even values, and by default goes at least this many standard errors.
_SEARCHED, _REACH = 33, 16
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
            A side that the search does not close holds the search's end, and is false in `closed`.
        piece_ends: The array behind `pieces`. A file that does not hold it gives None.
        branch_ends: Where the fit's maximum over the other estimates ceases to exist or to be found.
        inflation: What the likelihood ratio is divided by, for errors of the kind `errors`.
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
    piece_ends: Float[np.ndarray, "pieces 2"] | None = None
    branch_ends: tuple[float, ...] = ()
    inflation: float = 1.0
    errors: str = eqx.field(static=True, default="hessian")

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """The (lower, upper) ends of each interval of the confidence set, in rising order."""
        ends = [(self.lower, self.upper)] if self.piece_ends is None else self.piece_ends
        return [(float(lower), float(upper)) for lower, upper in ends]

    @property
    def statistic(self) -> Float[np.ndarray, " values"]:
        """The likelihood-ratio statistic of each value, divided by `inflation`."""
        return np.maximum(2 * (self.maximum - self.log_likelihood), 0) / self.inflation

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

    def on_grid(self) -> list[OnGrid]:
        others = self._named("log_likelihood", "statistic", "converged")
        return [OnGrid({self.name: self.values}, self.params, others)]

    def title(self) -> str:
        return f"Profile likelihood of {self.name}"

    def notes(self) -> list[str]:
        ends = [f"{end:.6g}" for piece in self.pieces for end in piece]
        for side, closed in zip((0, -1), self.closed, strict=True):
            is_grid_end = self.pieces[side][side] == self.values[side]
            ends[side] += "" if closed else " (the grid's end)" if is_grid_end else " (the search's end)"
        pieces = " and ".join(
            f"{lower} to {upper}" for lower, upper in zip(ends[::2], ends[1::2], strict=True)
        )
        highest = f"Highest at {self.estimate:.6g}. " * bool(np.isfinite(self.estimate))
        what = "interval" if len(self.pieces) == 1 else "confidence set"
        return [f"{highest}{100 * self.level:g}% {what}: {pieces}.", *self.remarks]

    def plot(self) -> "Figure":
        """The likelihood-ratio statistic, its critical value and the interval."""
        from ddcjax.runtime.display.figures import COLOURS, panels

        critical = _critical(self.level)
        with panels() as (figure, (axes,)):
            axes.plot(self.values, self.statistic, marker=".")
            axes.axhline(
                critical, color=COLOURS[1], linestyle="--", label=f"{100 * self.level:g}% critical value"
            )
            for index, piece in enumerate(self.pieces):
                # The edge shows a piece that is narrower than a pixel.
                axes.axvspan(*piece, alpha=0.12, color=COLOURS[0], label=None if index else "confidence set")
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


def _grid(held: Restricted, name: str, given: Any, error: float) -> tuple[np.ndarray, np.ndarray]:
    """The values to report, and those at which the search for the confidence set starts."""
    fit, at = held.fit, held.position
    lower, upper = (
        (fit.settings.lower[at], fit.settings.upper[at]) if held.is_estimated else (-np.inf, np.inf)
    )
    if given is not None:
        grid = as_numbers(given, "values")
        if grid.ndim != 1 or len(np.unique(grid)) < 2:
            raise InputError("values must be a list of at least two different numbers.")
        fit.problem.check_fixed(name, grid)
        if grid.min() < lower or grid.max() > upper:
            raise InputError(
                f"The values of {name!r} must lie within its bounds, {lower:.10g} to {upper:.10g}."
            )
        searched = np.linspace(grid.min(), grid.max(), _SEARCHED)
    elif name.partition("[")[0] == "beta" and fit.problem.dynamic_model() is not None:
        near = held.own + _DISTANCES * np.nan_to_num(error)
        searched = grid = np.clip([*_BETAS, *near], max(lower, 0), min(upper, _largest_beta(held)))
    elif error > 0:
        grid = np.clip(held.own + _DISTANCES * error, lower, upper)
        reach = max(_REACH * error, 3 * abs(held.own))
        searched = np.clip(held.own + reach * np.linspace(-1, 1, _SEARCHED), lower, upper)
    else:
        raise InputError(f"Give the values of {name!r}: it has no standard error to choose them by.")
    return np.unique(grid), np.unique([*grid, *searched, held.own])


def _largest_beta(held: Restricted) -> float:
    return max(held.own, _BETAS[-1]) if np.isfinite(held.fit.problem.natural_bounds()["beta"][1]) else np.inf


def _error(held: Restricted, errors: str) -> float:
    """The parameter's standard error, or NaN. One from the Hessian exists even where a bound is active."""
    if not held.is_estimated:
        return np.nan
    inflation = held.unrestricted.inflation(held.fit.point, [held.column], errors)
    variances = invert(np.asarray(held.fit.hessian)) * np.nan_to_num(inflation, nan=1)
    return float(standard_deviations(variances)[held.position])


def profile_likelihood(
    fit: Fit, name: str = "beta", values: Any = None, *, level: float = 0.95, errors: str | None = None
) -> Profile:
    """Maximise the likelihood at each value of one parameter, and invert the likelihood-ratio test.

    Peaks and the ends of each piece of the confidence set are sought between the values, so a coarse grid will do.

    Args:
        fit: The result of `estimate`, for a likelihood.
        name: An estimated or a fixed parameter. An entry of an array is named like "cost[0]".
        values: Its values, whose range is searched. The default is four standard errors either side of an
            estimate, with a wider search; for beta, also a grid from 0 to 0.9999.
        level: The confidence level.
        errors: The kind of standard error that the ratio is adjusted to. The default is the fit's.
            "hessian" gives the plain ratio.
    """
    require_fit(fit)
    if not fit.likelihood:
        raise InputError(f"{fit.estimator} does not maximise a likelihood. Fix the parameter and use sweep.")
    errors = ratio_errors(fit, errors)
    if np.ndim(level) or not 0 < as_numbers(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}.")
    held = Restricted(fit, name)
    grid, searched = _grid(held, name, values, _error(held, errors) if values is None else np.nan)
    branches, drop = Branches(held, searched), _critical(level) / 2

    # The adjustment is taken at the maximum, so that is found first.
    branches.resolve(drop, 1.0)
    own, top = branches.all[0].nodes[held.own], branches.highest()
    rounding, heights = _ROUNDING * (1 + abs(top.height)), [node.height for node in branches.nodes]
    is_flat = len(heights) > 1 and np.ptp(heights) <= rounding
    if held.is_estimated and own.height >= top.height - rounding:
        top = own
    adjustment = 1.0 if is_flat else held.unrestricted.inflation(top.point, [held.column], errors)
    inflation = float(np.nan_to_num(adjustment, nan=1))
    branches.resolve(drop * inflation, inflation)
    if branches.highest().height > top.height + rounding:
        top = branches.highest()
    ends = branches.above(top.height - drop * inflation)

    found = [branches.highest(value) for value in grid.tolist()]
    limits = branches.limits
    closed = ~np.isin([ends[0, 0], ends[-1, 1]], limits)
    # Far outside the grid and the confidence set, the end of a branch is of no interest.
    shown = min(grid[0], ends[0, 0], held.own), max(grid[-1], ends[-1, 1], held.own)
    branch_ends = [
        end for end in limits[:2] if searched[0] < end < searched[-1] and shown[0] <= end <= shown[1]
    ]
    rival = top if held.is_estimated else branches.highest(held.own)
    doubts = {
        f"{name} is not identified: the likelihood is the same at every value.": is_flat,
        f"{name} is not identified on this grid: the test rejects none of its values.": not (
            is_flat or closed.any() or len(ends) > 1 or branch_ends
        ),
        f"The profile has several peaks: the confidence set is in {len(ends)} pieces, with rejected values between.": (
            len(ends) > 1
        ),
        f"The fit is only a local maximum. Estimate again from {_described(fit, rival)}.": (
            rival.height > own.height + rounding
        ),
        f"The fit's branch ends near {name} = {' and '.join(f'{end:.6g}' for end in branch_ends)}. The profile is "
        "the highest maximum found at each value, and NaN where there is none.": bool(branch_ends),
        f"The ratio could not be adjusted to {errors!r} errors, since the maximum is not identified. It is the plain "
        "ratio; use bootstrap or a sweep.": np.isnan(adjustment),
    }
    remarks = [text for text, holds in doubts.items() if holds]
    for text in remarks:
        warn(text, ValidityWarning)
    lost = {value for value, node in zip(grid.tolist(), found, strict=True) if node is None}
    if failed := len(lost.union(*(branch.lost for branch in branches.all))):
        remarks.append(f"{failed} values did not converge and hold NaN. The interval rests on the others.")
        warn(remarks[-1], ConvergenceWarning)
    if errors not in PLAIN_KINDS and np.isfinite(adjustment):
        remarks.append(f"For {errors} errors, the likelihood ratio is divided by {inflation:.4g}.")
    elif MOVES in fit.problem.statistics() and not fit.sample.likelihood_has_moves:
        remarks.append("The interval takes the transitions as known.")
    missing = np.full(held.size, np.nan)
    return Profile(
        values=grid,
        log_likelihood=np.array([node.height if node else np.nan for node in found]),
        params=fit.layout.free.unpack(np.array([node.point.free if node else missing for node in found])),
        converged=np.array([node is not None for node in found]),
        estimate=np.nan if is_flat else top.value,
        maximum=top.height,
        lower=float(ends[0, 0]),
        upper=float(ends[-1, 1]),
        closed=closed,
        level=float(level),
        name=name,
        remarks=tuple(remarks),
        piece_ends=ends,
        branch_ends=tuple(branch_ends),
        inflation=inflation,
        errors=errors,
        fingerprint=digest(fit.fingerprint, name, grid, level, errors),
    )


def _described(fit: Fit, node: ProfilePoint) -> str:
    return ", ".join(
        f"{label} = {value:.6g}" for label, value in zip(fit.labels, node.point.free, strict=True)
    )
