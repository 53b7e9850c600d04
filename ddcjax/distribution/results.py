"""Bounds over a neighbourhood of shock distributions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.certificate import Certificate, draw_distributions
from ddcjax.distribution.search import (
    EMPTY,
    FAILED,
    SIDES,
    SLACK,
    SOLVED,
    STALLED,
    Bound,
    Search,
    nested_bounds,
    on_each_side,
)
from ddcjax.errors import ConvergenceWarning, InputError, ValidityWarning, require_known, warn
from ddcjax.runtime.packing import as_numbers
from ddcjax.runtime.results import Result, live

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BySide = dict[str, Float[np.ndarray, " deltas"]]

_DIAGNOSTICS = ("divergence_used", "moment_error", "simulation_error", "size")
# A simulation error above this share of the width between the bounds is warned of.
_LARGE_ERROR = 0.05
_EXPLANATIONS = {
    SLACK: "slack: part of delta is unused, so a larger neighbourhood would not move this optimum.",
    STALLED: "stalled: feasible, but the search did not converge, so the true bound may be wider.",
    FAILED: "failed: the search found no feasible point, so the bound is NaN.",
}


class DistributionBounds(Result):
    """The smallest and largest value of a target over each neighbourhood of the base distribution.

    `lower` and `upper` have one entry per `delta`. So do `status[side]`, `divergence_used[side]`,
    `moment_error[side]` (the worst), `simulation_error[side]`, `size[side]` (how far the base distribution
    misses the moments at the extreme parameters), `params[side][name]`, `price[side]` (the derivative in
    delta) and `starts_at_best[side]` (how many of `starts` reached the bound). `baseline` is the target at
    delta = 0, and `least_delta` the smallest delta whose set is not empty. For a moment model with every
    parameter held, `gap[side]` is the most by which any distribution on the same points could widen a bound.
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
    price: BySide | None = None
    gap: BySide | None = None
    starts: int = 1
    starts_at_best: dict[str, np.ndarray] | None = None
    search: Search | None = live()
    # Certificates that are too large to keep, by side and position in `delta`.
    deferred: dict[tuple[str, int], Callable[[], Certificate | None]] | None = live()

    @property
    def converged(self) -> np.ndarray:
        """For each delta, whether both searches converged."""
        return np.all([np.isin(self.status[side], SOLVED) for side in SIDES], axis=0)

    def certificate(self, delta: float, side: str) -> Certificate:
        """The parameters and the least favourable distribution that attain one bound."""
        require_known(side, SIDES, "side")
        at = position_of(self.delta, delta, "delta")
        certificate = self._certificate(side, at)
        if certificate is None and np.isfinite(getattr(self, side)[at]):
            raise InputError(
                "With this many draws a certificate is made on demand, and is not stored. Save it on its own."
            )
        if certificate is None:
            raise InputError(
                f"The {side} bound at delta = {delta:g} has no certificate: its status is "
                f"{self.status[side][at]!r}. The least feasible delta is {self.least_delta:.6g}."
            )
        return certificate

    def _certificate(self, side: str, at: int) -> Certificate | None:
        make = (self.deferred or {}).get((side, at))
        return self.certificates[side][at] if make is None else make()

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
                row["price"] = np.nan if self.price is None else self.price[side][index]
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
        if self.starts > 1 and self.starts_at_best is not None:
            counts = "; ".join(f"{side} {self.starts_at_best[side].tolist()}" for side in SIDES)
            notes.append(f"Of {self.starts} starts, these many reached each bound: {counts}.")
        if any(np.isinf(self.simulation_error[side]).any() for side in SIDES):
            notes.append("A simulation error of inf: other draws did not fit within delta. Use more draws.")
        if (
            self.gap is not None
            and np.isfinite(gaps := np.array([*self.gap.values()])[:, self.delta > 0]).all()
            and gaps.size
        ):
            proof = f"The dual proves that on these points no bound is wider by {gaps.max():.1g}."
            return [*notes, *explanations(self.status), proof]
        return [*notes, *status_notes(self.status)]

    def plot(self) -> "Figure":
        """The bounds against delta."""
        from ddcjax.runtime.display.figures import panels

        with panels() as (figure, (axis,)):
            draw_band(axis, self.delta, self.lower, self.upper, "bounds", marker="o", markersize=3)
            if np.isfinite(self.baseline):
                axis.axhline(self.baseline, color="black", linewidth=0.8, label="base distribution")
            axis.legend()
        return figure

    def plot_least_favourable(self, shock: Any = 0) -> "Figure":
        """The distribution function of one shock at every bound. `shock=[-1, 1]` plots U₁ − U₀."""
        from ddcjax.runtime.display.figures import panels

        with panels(2) as (figure, axes):
            for side, axis in zip(SIDES, axes, strict=True):
                made = (self._certificate(side, at) for at in range(len(self.delta)))
                if found := [each for each in made if each is not None]:
                    draw_distributions(axis, found, shock)
        return figure


def draw_band(axis: "Axes", delta: np.ndarray, lower: Any, upper: Any, label: str, **style: Any) -> None:
    order = np.argsort(delta)[: np.isfinite(delta).sum()]
    for end in np.append(lower[np.isinf(delta)], upper[np.isinf(delta)]):
        axis.axhline(end, color="grey", linewidth=0.8, linestyle="--")
    (line,) = axis.plot(delta[order], lower[order], label=label, **style)
    axis.plot(delta[order], upper[order], color=line.get_color(), **style)
    axis.fill_between(delta[order], lower[order], upper[order], color=line.get_color(), alpha=0.1)
    if (delta > 0).all():
        axis.set_xscale("log")
    elif (delta > 0).any():
        axis.set_xscale("symlog", linthresh=delta[delta > 0].min())
    axis.set(xlabel="delta", ylabel="target")


def certificate_of(bound: Bound, delta: float, side: str) -> Certificate | None:
    bound = bound.with_points()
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


def as_sizes(given: Any, name: str = "delta") -> np.ndarray:
    """`as_numbers`, where a number may be infinite."""
    infinite = np.asarray(given, object) == np.inf
    return np.where(
        infinite, np.inf, as_numbers(np.where(infinite, 0, given) if np.any(infinite) else given, name)
    )


def position_of(values: np.ndarray, value: Any, name: str) -> int:
    """Where the user's `value` lies among those at which bounds were computed."""
    if as_sizes(value, name).ndim or not (close := np.isclose(values, value, rtol=1e-9, atol=0)).any():
        listed = values.tolist() if len(values) <= 12 else f"the {len(values):,} values that were given"
        raise InputError(f"No bound was computed at {name} = {value!r}, only at {listed}.")
    return int(np.flatnonzero(values == value if value in values else close)[0])


def explanations(status: Mapping[str, Any]) -> list[str]:
    """What each unusual status among these means."""
    return [text for each, text in _EXPLANATIONS.items() if any(each in status[side] for side in SIDES)]


def status_notes(status: Mapping[str, Any]) -> list[str]:
    caution = "Each bound is attained by its certificate. A local search can miss a wider one."
    return [*explanations(status), caution]


def warn_of_statuses(status: Mapping[str, Any], width: np.ndarray, simulation_error: BySide) -> None:
    """Warn of bounds that did not converge, and of those that depend much on the points of integration."""
    statuses = np.array([status[side] for side in SIDES])
    stalled, failed = (np.sum(statuses == each) for each in (STALLED, FAILED))
    if stalled or failed:
        warn(
            f"{stalled + failed} of {statuses.size} searches did not converge: {stalled} stalled at a "
            f"feasible point, inside the true bound, and {failed} failed and hold NaN. See `status`.",
            ConvergenceWarning,
        )
    error = np.fmax(*simulation_error.values())
    if (large := (width > 0) & (error > _LARGE_ERROR * width)).any():
        warn(
            f"The simulation error is up to {np.max(error[large] / width[large]):.0%} of the width between the "
            "bounds. Compute them again with more draws or, for a dynamic model with two actions, a higher resolution.",
            ValidityWarning,
        )


def collect_bounds(search: Search, delta: np.ndarray) -> DistributionBounds:
    """Run `search` on both sides at each delta, and warn about whatever is not a converged bound."""
    # Both sides start from the best fit, so it is found before they part.
    least_delta = float(search.least_delta())
    bounds = dict(
        zip(
            SIDES, on_each_side(lambda side: nested_bounds(search, delta, side), search.threaded), strict=True
        )
    )
    makers = {
        (side, at): partial(certificate_of, bound, delta[at], side)
        for side in SIDES
        for at, bound in enumerate(bounds[side])
    }
    deferred = {
        (side, at): make for (side, at), make in makers.items() if bounds[side][at].points is not None
    }

    def by_side(field: str) -> BySide:
        return {side: np.array([getattr(each, field) for each in bounds[side]], float) for side in SIDES}

    result = DistributionBounds(
        delta=delta,
        lower=by_side("value")["lower"],
        upper=by_side("value")["upper"],
        divergence=search.divergence.name,
        baseline=float(search.baseline()),
        least_delta=least_delta,
        status={side: [bound.status for bound in bounds[side]] for side in SIDES},
        **{field: by_side(field) for field in _DIAGNOSTICS},  # type: ignore[arg-type]
        params={side: _stacked_params(bounds[side]) for side in SIDES},
        certificates={
            side: [None if (side, at) in deferred else makers[side, at]() for at in range(len(delta))]
            for side in SIDES
        },
        moment_gradient={
            side: [None if each.gradient is None else np.atleast_2d(each.gradient) for each in bounds[side]]
            for side in SIDES
        },
        moment_covariance=search.moment_covariance(),
        price=by_side("price"),
        gap=by_side("gap"),
        starts=max(each.starts for side in SIDES for each in bounds[side]),
        starts_at_best={side: counts.astype(int) for side, counts in by_side("starts_at_best").items()},
        search=search,
        deferred=deferred,  # type: ignore[arg-type]
        fingerprint=search.fingerprint,
    )
    warn_of_statuses(result.status, result.upper - result.lower, result.simulation_error)
    if empty := sum(result.status[side].count(EMPTY) for side in SIDES):
        warn(
            f"No distribution fits the moments at {empty // 2} of {len(delta)} values of delta, whose bounds "
            f"are NaN. The least feasible delta found is {result.least_delta:.6g}. The search for it is local, "
            "so a better start may find a smaller one.",
            ValidityWarning,
        )
    return result
