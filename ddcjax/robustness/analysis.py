"""All the assumptions at once: runs the analysis of each source, and combines their ranges."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ddcjax.calibration.box.intervals import IntervalBounds, interval_bounds
from ddcjax.distribution import DistributionBounds
from ddcjax.distribution.divergences import DivergenceLike, as_divergence
from ddcjax.distribution.options import FitOptions
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.targets import not_finite
from ddcjax.inference.delta import propagate
from ddcjax.inference.replication.summaries import tail_of
from ddcjax.robustness import sources
from ddcjax.robustness.result import SOURCES, Robustness
from ddcjax.robustness.sources import Range
from ddcjax.runtime.packing import Packing, as_numbers, plain
from ddcjax.runtime.tracing import digest

_NO_BOX = "No box of fixed parameters was given."
_NO_DELTA = "No delta was given."
_METHODS = ("bootstrap", "resolve", "projection")


def robustness(
    fit: Fit,
    targets: Any = None,
    *,
    box: Mapping[str, Any] | None = None,
    delta: float | None = None,
    names: Sequence[str] | str | None = None,
    level: float = 0.95,
    errors: str | None = None,
    divergence: DivergenceLike = "hybrid",
    shock_options: FitOptions | None = None,
    points: int | None = None,
    method: str = "bootstrap",
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Robustness:
    """The range of each target from sampling, from the fixed parameters, from the shocks, and from all together.

    A source that does not apply to this fit or target is left out, and `left_out` says why.

    Args:
        fit: The result of `estimate`.
        targets: The quantities to report, as in `sensitivity`. With none, the estimates are reported.
        box: (lower, upper) for one or more fixed parameters, as in `interval_bounds`.
        delta: The size of the neighbourhood of shock distributions, as in `distribution_bounds`.
        names: Which of the estimates and targets to report.
        level: The confidence of the ranges "sampling" and "all".
        errors: The kind of standard error. The default is the fit's.
        divergence: As in `distribution_bounds`.
        shock_options: Its further options, such as `{"invariance": "exchangeable"}`.
        points: The size of its survey of the box.
        method, seed: As in `distribution.confidence_sets`, which gives "all" where the shocks vary.
        executor: Any `concurrent.futures` executor to run batches on.
        progress: Whether to show progress bars. The default is on a terminal or in a notebook.
    """
    require_fit(fit)
    tail_of(level)
    require_known(method, _METHODS, "method")
    if delta is not None and (as_numbers(delta, "delta").ndim or delta < 0):
        raise InputError(
            f"delta must be one number that is not negative, not {delta!r:.60}. For several, use distribution_bounds."
        )
    kind, divergence = fit.error_kind(errors), as_divergence(divergence)
    options = _checked_options(shock_options) | {"divergence": divergence}
    if errors is not None:
        options["covariance"] = kind
    if isinstance(targets, str):
        targets, names = None, targets if names is None else names
    given = dict(targets) if isinstance(targets, Mapping) else {} if targets is None else {"target": targets}
    at_fit = propagate(fit, given or None, kind)
    chosen = _chosen(names, list(given or fit.names), list(at_fit.value))
    value = {name: plain(at_fit.value[name]) for name in chosen}
    if lost := not_finite(packing := Packing.of(value), packing.pack(value)):
        raise ConvergenceError(
            f"At the estimates, a target is not finite or was not solved: {', '.join(lost)}."
        )

    over_box: IntervalBounds | str = _NO_BOX
    if box is not None:
        over_box = sources.unless_it_fails(
            "fixed",
            lambda: interval_bounds(
                fit, box, given or None, errors=errors, executor=executor, progress=progress
            ),
        )
    outside = _outside(fit, box)
    ranges, analyses = {}, list[Any]((at_fit, over_box))
    for name in chosen:
        target, shape = given.get(name, name), np.shape(value[name])
        alone = _NO_DELTA if delta is None else sources.over_shocks(fit, target, delta, None, options)
        together: DistributionBounds | str = alone if isinstance(alone, str) else _NO_BOX
        if box is not None and delta is not None and not isinstance(alone, str):
            together = sources.over_shocks(
                fit,
                target,
                delta,
                box,
                options | {"points": points, "executor": executor, "progress": progress},
            )
        own = {
            "sampling": sources.from_sampling(fit, at_fit, name, level),
            "fixed": sources.from_box(over_box, name),
            "shocks": sources.from_shocks(alone, shape, None),
            "joint": sources.from_shocks(together, shape, box),
        }
        if (model := fit.problem.dynamic_model()) is not None and model.players:
            own["equilibrium"] = sources.from_equilibria(fit, target, value[name], seed)
        # What is found at the fit's own values lies inside a range over the box only if they do.
        if isinstance(own["joint"], Range):
            own["joint"] = own["joint"].covering(own["fixed"], *[own["shocks"]] * (not outside))
        widest = alone if box is None else together
        own["all"] = _all(own, widest, over_box, name, (float(level), method, seed), bool(outside))
        ranges[name] = {source: own[source] for source in SOURCES if source in own}
        analyses += [alone, together]
    fingerprints = [each if isinstance(each, str) else each.fingerprint for each in analyses]

    def by_source(read: Any, kind: type = Range) -> dict[str, dict[str, Any]]:
        return {
            name: {source: read(each) for source, each in own.items() if isinstance(each, kind)}
            for name, own in ranges.items()
        }

    return Robustness(
        value=value,
        lower=by_source(lambda each: plain(each.lower)),
        upper=by_source(lambda each: plain(each.upper)),
        converged=by_source(lambda each: plain(each.converged)),
        left_out=by_source(str, str),
        varies=by_source(lambda each: ", ".join(each.varies)),
        box=None if box is None else {name: np.asarray(ends, float) for name, ends in box.items()},
        delta=None if delta is None else float(delta),
        level=float(level),
        divergence=divergence.name,
        errors=kind,
        remarks=_remarks(fit, kind, ranges, outside, over_box),
        fingerprint=digest(fingerprints, chosen, repr((delta, level, method, seed))),
    )


def _all(
    own: dict[str, Range | str],
    bounds: DistributionBounds | str,
    over_box: IntervalBounds | str,
    name: str,
    confidence: tuple[float, str, int],
    outside: bool,
) -> Range | str:
    """Sampling error around every assumption that applies. It never stands for fewer than the table shows."""
    sampling, has_box = own["sampling"], over_box is not _NO_BOX
    if isinstance(sampling, str):
        return "It needs the range from sampling."
    if has_box and isinstance(over_box, str):
        return "It needs the range from the fixed parameters."
    inside = [] if outside else [sampling]
    banded = sources.from_box(over_box, name, confidence[0]) if has_box else sampling
    assert isinstance(banded, Range)
    if isinstance(own["shocks"], str):
        return banded.covering(*inside)
    inner = own["joint" if has_box else "shocks"]
    if isinstance(bounds, str) or isinstance(inner, str):
        return "It needs the joint range."
    widest = sources.with_sampling(bounds, inner, *confidence)
    return widest if isinstance(widest, str) else widest.covering(inner, banded, *inside)


def _checked_options(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"shock_options must be a dict, such as {{'hold': True}}, not {options!r:.60}.")
    for name in options or ():
        require_known(name, FitOptions.__annotations__, "entry of shock_options")
    return dict(options or {})


def _chosen(names: Any, default: list[str], known: list[str]) -> list[str]:
    if names is None:
        return default
    if not isinstance(names, Sequence) or not names:
        raise InputError(f"names must list one or more estimates or targets, not {names!r:.60}.")
    for name in (chosen := [names] if isinstance(names, str) else list(names)):
        require_known(name, known, "estimate or target")
    return list(dict.fromkeys(chosen))


def _outside(fit: Fit, box: Mapping[str, Any] | None) -> list[str]:
    """The fit's own fixed values that the box leaves out."""
    own = dict(zip(fit.layout.fixed.labels, np.asarray(fit.point.fixed), strict=True))
    return [
        f"{name} = {own[name]:.6g}"
        for name, (low, high) in (box or {}).items()
        if not low <= own[name] <= high
    ]


def _remarks(
    fit: Fit,
    errors: str,
    ranges: dict[str, dict[str, Range | str]],
    outside: list[str],
    over_box: IntervalBounds | str,
) -> tuple[str, ...]:
    remarks = []
    if outside:
        remarks.append(
            f"The fit has {', '.join(outside)}, outside the box. The estimate and the ranges 'sampling' and "
            "'shocks' are at that value, so the others need not contain them."
        )
    if errors == "hessian" and not fit.likelihood:
        remarks.append("The errors hold only if the criterion is minus a log-likelihood.")
    if any(isinstance(own.get("equilibrium"), Range) for own in ranges.values()):
        remarks.append(
            "The range 'equilibrium' is over those that were found. The others follow the fitted one."
        )
    unsettled = [
        f"{name} ({source})"
        for name, own in ranges.items()
        for source, each in own.items()
        if isinstance(each, Range) and not np.all(each.converged)
    ]
    if unsettled:
        remarks.append(f"NOT CONVERGED, so the true range may be wider: {', '.join(unsettled)}.")
    return (*remarks, *(() if isinstance(over_box, str) else over_box.remarks))
