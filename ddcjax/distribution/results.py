"""Bounds over a neighbourhood of shock distributions, and their confidence sets."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.certificate import Certificate, draw_distributions
from ddcjax.distribution.search import CONVERGED, EMPTY, FAILED, SIDES, SLACK, STALLED, Bound, Search
from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, require_known, warn
from ddcjax.runtime.results import Result, live

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BySide = dict[str, Float[np.ndarray, " deltas"]]

_DIAGNOSTICS = ("divergence_used", "moment_error", "simulation_error", "size")
# With a simulation error of this share of its margin, an end of a 95% set misses twice as often as it should.
_SIMULATION_SHARE = 1 / 3
_EXPLANATIONS = {
    SLACK: "slack: part of delta is unused, so a larger neighbourhood would not move this optimum.",
    STALLED: "stalled: feasible, but the search did not converge, so the true bound may be wider.",
    FAILED: "failed: the search found no feasible point, so the bound is NaN.",
}


class DistributionBounds(Result):
    """The smallest and largest value of a target over each neighbourhood of the base distribution.

    `lower` and `upper` have one entry per `delta`. So do `status[side]`, `divergence_used[side]`,
    `moment_error[side]` (the worst), `simulation_error[side]`, `size[side]` (how far the base distribution
    misses the moments at the extreme parameters) and `params[side][name]`. `baseline` is the target at
    delta = 0, and `least_delta` the smallest delta whose set is not empty.
    """

    kind: ClassVar[str] = "distribution_bounds"
    delta: Float[np.ndarray, " deltas"]
    lower: Float[np.ndarray, " deltas"]
    upper: Float[np.ndarray, " deltas"]
    divergence: str
    baseline: float
    least_delta: float
    status: dict[str, list[str]]
    divergence_used: BySide
    moment_error: BySide
    simulation_error: BySide
    size: BySide
    params: dict[str, dict[str, np.ndarray]]
    certificates: dict[str, list[Certificate | None]]
    moment_gradient: dict[str, list[np.ndarray | None]]
    moment_covariance: Float[np.ndarray, "data data"] | None
    search: Search | None = live()

    @property
    def converged(self) -> np.ndarray:
        """For each delta, whether both searches converged."""
        return np.all([np.isin(self.status[side], (CONVERGED, SLACK)) for side in SIDES], axis=0)

    def certificate(self, delta: float, side: str) -> Certificate:
        """The parameters and the least favourable distribution that attain one bound."""
        require_known(side, SIDES, "side")
        matches = np.flatnonzero(np.isclose(self.delta, delta, rtol=1e-9, atol=0))
        if not matches.size:
            raise InputError(f"No bound was computed at delta = {delta!r}, only at {self.delta.tolist()}.")
        certificate = self.certificates[side][matches[0]]
        if certificate is None:
            raise InputError(
                f"The {side} bound at delta = {delta:g} has no certificate: its status is "
                f"{self.status[side][matches[0]]!r}. The least feasible delta is {self.least_delta:.6g}."
            )
        return certificate

    def title(self) -> str:
        return f"Bounds over shock distributions ({self.divergence} divergence)"

    def summary(self) -> "pd.DataFrame":
        return self.to_frame()[["bound", "status", *_DIAGNOSTICS, "correlation"]]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {}
        for index, delta in enumerate(self.delta):
            for side in SIDES:
                proof = self.certificates[side][index]
                row = {"bound": getattr(self, side)[index], "status": self.status[side][index]}
                row |= {name: getattr(self, name)[side][index] for name in _DIAGNOSTICS}
                row["correlation"] = np.nan if proof is None else proof.largest_correlation()
                for name, values in self.params[side].items():
                    for position, value in np.ndenumerate(values[index]):
                        label = f"{name}{list(position)}" if position else name
                        row[f"params[{label}]" if label in row else label] = value
                rows[float(delta), side] = row
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["delta", "side"]))

    def notes(self) -> list[str]:
        seen = {status for side in SIDES for status in self.status[side]}
        notes = [f"Under the base distribution: {self.baseline:.6g}."] if np.isfinite(self.baseline) else []
        if EMPTY in seen or self.least_delta > 0:
            notes.append(f"The set is empty below the least feasible delta found, {self.least_delta:.6g}.")
        notes += [text for status, text in _EXPLANATIONS.items() if status in seen]
        if any(np.isinf(self.simulation_error[side]).any() for side in SIDES):
            notes.append("A simulation error of inf: other draws did not fit within delta. Use more draws.")
        return [*notes, "Each bound is attained by its certificate. A local search can miss a wider one."]

    def plot(self) -> "Figure":
        """The bounds against delta."""
        from ddcjax.runtime.display.figures import panels

        with panels() as (figure, (axis,)):
            _draw_band(axis, self.delta, self.lower, self.upper, "bounds", marker="o", markersize=3)
            if np.isfinite(self.baseline):
                axis.axhline(self.baseline, color="black", linewidth=0.8, label="base distribution")
            axis.legend()
        return figure

    def plot_least_favourable(self, shock: Any = 0) -> "Figure":
        """The distribution function of one shock at every bound. `shock=[-1, 1]` plots U₁ − U₀."""
        from ddcjax.runtime.display.figures import panels

        with panels(2) as (figure, axes):
            for side, axis in zip(SIDES, axes, strict=True):
                if found := [each for each in self.certificates[side] if each is not None]:
                    draw_distributions(axis, found, shock)
        return figure


class ConfidenceSets(Result):
    """For each delta, an interval that covers both bounds with probability `level` in large samples.

    `lower` and `upper` are its ends, and `estimate[side]` the bounds themselves. The ends do not allow for
    `simulation_error[side]`.
    """

    kind: ClassVar[str] = "distribution_confidence_sets"
    delta: Float[np.ndarray, " deltas"]
    lower: Float[np.ndarray, " deltas"]
    upper: Float[np.ndarray, " deltas"]
    estimate: BySide
    status: dict[str, list[str]]
    method: str
    level: float
    replicates: int
    divergence: str
    simulation_error: BySide | None = None

    def _caveats(self) -> list[str]:
        """A sentence on the ends whose margin is too small beside their simulation error, if there are any."""
        ends = []
        for side, errors in (self.simulation_error or {}).items():
            margins = np.abs(getattr(self, side) - self.estimate[side])
            rounding = 1e-6 * np.fmax(np.abs(self.lower), np.abs(self.upper))
            for at in np.flatnonzero(errors > np.maximum(_SIMULATION_SHARE * margins, rounding)):
                ends.append(
                    f"the {side} end at delta = {self.delta[at]:g} has a margin of {margins[at]:.2g} and a "
                    f"simulation error of {errors[at]:.2g}"
                )
        return [
            f"These sets leave out simulation error, so they may cover less often than stated: {'; '.join(ends)}. "
            "Compute the bounds again with more draws or, for a dynamic model, a higher resolution."
        ] * bool(ends)

    def title(self) -> str:
        return f"{100 * self.level:g}% confidence sets by {self.method} ({self.divergence} divergence)"

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {"lower": self.lower}
        columns |= {f"{side} bound": self.estimate[side] for side in SIDES} | {"upper": self.upper}
        columns |= {f"{side} status": self.status[side] for side in SIDES}
        return pd.DataFrame(columns, pd.Index(self.delta, name="delta"))

    def notes(self) -> list[str]:
        seen = {status for side in SIDES for status in self.status[side]}
        scope = "The sets reflect sampling error in the data moments, and in nothing else."
        return [scope, *self._caveats(), *(text for status, text in _EXPLANATIONS.items() if status in seen)]

    def plot(self) -> "Figure":
        """The bounds and their confidence sets against delta."""
        from ddcjax.runtime.display.figures import panels

        with panels() as (figure, (axis,)):
            _draw_band(axis, self.delta, self.estimate["lower"], self.estimate["upper"], "bounds", marker=".")
            label = f"{100 * self.level:g}% set, {self.method}"
            _draw_band(axis, self.delta, self.lower, self.upper, label, linestyle=":", marker="_")
            axis.legend()
        return figure


def _draw_band(axis: "Axes", delta: np.ndarray, lower: Any, upper: Any, label: str, **style: Any) -> None:
    order = np.argsort(delta)
    (line,) = axis.plot(delta[order], lower[order], label=label, **style)
    axis.plot(delta[order], upper[order], color=line.get_color(), **style)
    axis.fill_between(delta[order], lower[order], upper[order], color=line.get_color(), alpha=0.1)
    if (delta > 0).all():
        axis.set_xscale("log")
    elif (delta > 0).any():
        axis.set_xscale("symlog", linthresh=delta[delta > 0].min())
    axis.set(xlabel="delta", ylabel="target")


def _nested(search: Search, delta: np.ndarray, side: str) -> list[Bound]:
    """The bounds in order of delta. A point feasible at one delta is feasible at every larger one."""
    sign, found, best = 1 if side == "upper" else -1, {}, None
    for each in np.unique(delta):
        bound = search.bound(float(each), side)
        if best is not None and not sign * bound.value >= sign * best.value:
            # A search that ends well inside the last bound has missed the optimum.
            noise = np.nan_to_num(best.simulation_error, posinf=0.0)
            tied = abs(bound.value - best.value) <= max(1e-6 * (1 + abs(best.value)), noise)
            bound = best._replace(status=bound.status if tied else STALLED)
        found[each] = bound
        best = bound if np.isfinite(bound.value) else best
    return [found[each] for each in delta]


def certificate_of(bound: Bound, delta: float, side: str) -> Certificate | None:
    if bound.weights is None:
        return None
    params, auxiliary = (
        {name: float(value) if np.ndim(value) == 0 else np.asarray(value) for name, value in each.items()}
        for each in (bound.params, bound.auxiliary)
    )
    draws, base, weights = (np.asarray(each) for each in (bound.draws, bound.base_weights, bound.weights))
    return Certificate(float(delta), side, float(bound.value), params, draws, base, weights, auxiliary)


def _stacked_params(bounds: list[Bound]) -> dict[str, np.ndarray]:
    example = next((bound.params for bound in bounds if bound.params), {})
    return {
        name: np.array([bound.params.get(name, np.full(np.shape(value), np.nan)) for bound in bounds])
        for name, value in example.items()
    }


def collect_bounds(search: Search, delta: np.ndarray) -> DistributionBounds:
    """Run `search` on both sides at each delta, and warn about whatever is not a converged bound."""
    bounds = {side: _nested(search, delta, side) for side in SIDES}

    def by_side(field: str) -> BySide:
        return {side: np.array([getattr(each, field) for each in bounds[side]], float) for side in SIDES}

    result = DistributionBounds(
        delta=delta,
        lower=by_side("value")["lower"],
        upper=by_side("value")["upper"],
        divergence=search.divergence.name,
        baseline=float(search.baseline()),
        least_delta=float(search.least_delta()),
        status={side: [bound.status for bound in bounds[side]] for side in SIDES},
        **{field: by_side(field) for field in _DIAGNOSTICS},  # type: ignore[arg-type]
        params={side: _stacked_params(bounds[side]) for side in SIDES},
        certificates={
            side: [certificate_of(*pair, side) for pair in zip(bounds[side], delta, strict=True)]
            for side in SIDES
        },
        moment_gradient={
            side: [None if each.gradient is None else np.atleast_2d(each.gradient) for each in bounds[side]]
            for side in SIDES
        },
        moment_covariance=search.moment_covariance(),
        search=search,
        fingerprint=search.fingerprint,
    )
    statuses = [status for side in SIDES for status in result.status[side]]
    stalled, failed, empty = (statuses.count(status) for status in (STALLED, FAILED, EMPTY))
    if stalled or failed:
        warn(
            f"{stalled + failed} of {len(statuses)} searches did not converge: {stalled} stalled at a "
            f"feasible point, inside the true bound, and {failed} failed and hold NaN. See `status`.",
            ConvergenceWarning,
        )
    if empty:
        warn(
            f"No distribution fits the moments at {empty // 2} of {len(delta)} values of delta, whose bounds "
            f"are NaN. The least feasible delta found is {result.least_delta:.6g}. The search for it is local, "
            "so a better start may find a smaller one.",
            ValidityWarning,
        )
    return result
