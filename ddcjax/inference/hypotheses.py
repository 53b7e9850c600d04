"""Wald and likelihood-ratio tests."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ddcjax.errors import InputError, ValidityWarning, require_known, warn
from ddcjax.estimation.covariance import MOVES
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.gmm.inference import ChiSquareTest
from ddcjax.estimation.likelihood.ratio import PLAIN_KINDS, Unrestricted, ratio_errors
from ddcjax.inference.delta import propagate
from ddcjax.runtime.packing import Packing, as_count, as_params
from ddcjax.runtime.tracing import digest

# Restrictions whose correlation matrix has an eigenvalue below this repeat one another.
_REDUNDANT = 1e-10
# The relative rounding error that the difference of two log-likelihoods may hold.
_ROUNDING = 1e-9


def wald_test(
    fit: Fit,
    hypothesis: Mapping[str, Any] | Callable[..., Any],
    targets: Any = None,
    *,
    errors: str | None = None,
) -> ChiSquareTest:
    """Test that some estimates or targets have given values, all at once.

    Args:
        fit: The result of `estimate`.
        hypothesis: A dict of values for estimates, targets, or entries of them such as "cost[1]". Or one
            target, such as `lambda p: p["a"] - p["b"]`, that is zero under the hypothesis.
        targets: Further quantities that `hypothesis` may name, as in `sensitivity`.
        errors: The kind of standard error. The default is the fit's.
    """
    require_fit(fit)
    if callable(hypothesis):
        if targets is not None:
            raise InputError("A hypothesis that is a function is its own target. Leave targets out.")
        hypothesis, targets = {"the hypothesis": 0.0}, {"the hypothesis": hypothesis}
    given = as_params(hypothesis, "hypothesis")
    if fit.bound_message():
        raise InputError(f"A Wald test needs an interior estimate. {fit.bound_message()}")
    found = propagate(fit, targets, fit.error_kind(errors))
    packing = Packing.of(found.value)
    positions, values = _restrictions(packing, given)
    gaps, covariance = (
        packing.pack(found.value)[positions] - values,
        found.covariance[np.ix_(positions, positions)],
    )
    if not (np.isfinite(gaps).all() and np.isfinite(covariance).all()):
        raise InputError(
            f"The hypothesis has no finite value or no standard error of the kind {found.errors!r} at the "
            "estimates. See delta_method for the same targets."
        )
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    if (
        not scale.all()
        or np.linalg.eigvalsh(correlation := covariance / scale / scale[:, None])[0] < _REDUNDANT
    ):
        raise InputError(
            "A restriction does not depend on the estimates, or follows from the others. Leave it out."
        )
    return ChiSquareTest(
        float(gaps / scale @ np.linalg.solve(correlation, gaps / scale)),
        len(positions),
        f"Wald test ({found.errors} errors)",
        fingerprint=digest(found.fingerprint, positions, values),
    )


def _restrictions(packing: Packing, given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the restricted entries, and their values under the hypothesis."""
    places = dict(zip(packing.labels, np.arange(packing.size), strict=True)) | packing.unpack(
        np.arange(packing.size)
    )
    positions, values = [], []
    for name, value in given.items():
        require_known(name, places, "estimate or target")
        if value.shape not in ((), places[name].shape):
            raise InputError(
                f"{name!r} has shape {places[name].shape}, but its value in hypothesis has {value.shape}."
            )
        positions += list(places[name].ravel())
        values += list(np.broadcast_to(value, places[name].shape).ravel())
    if not positions:
        raise InputError("hypothesis is empty. Name an estimate or a target and its value, as in {'MC': 0}.")
    return np.array(positions), np.array(values)


def likelihood_ratio_test(
    fit: Fit, restricted: Fit, *, degrees_of_freedom: int | None = None, errors: str | None = None
) -> ChiSquareTest:
    """Test a restricted fit against a more general one, on the same data.

    That one model is a special case of the other is for you to ensure. `degrees_of_freedom` is by default
    the difference in the numbers of estimates. The ratio is adjusted to errors of the kind `errors`, by default
    the general fit's; "hessian" gives the plain ratio.
    """
    for each in (fit, restricted):
        require_fit(each)
        if not each.likelihood:
            raise InputError(f"{each.estimator} does not maximise a likelihood. Use wald_test.")
    _require_same_data(fit, restricted)
    errors = ratio_errors(fit, errors)
    if degrees_of_freedom is None:
        degrees_of_freedom = _restrictions_counted(fit, restricted)
    statistic = 2 * float(restricted.criterion - fit.criterion)
    if statistic < -_ROUNDING * max(abs(float(fit.criterion)), 1):
        raise InputError(
            f"The restricted fit has the higher log-likelihood, by {-statistic / 2:.6g}. Either the models are "
            "not nested, or the general fit is a local maximum: start it from the restricted estimates."
        )
    if _on_boundary(fit, restricted):
        warn(
            "An estimate or the hypothesis lies on a bound, where the statistic is not chi-square.",
            ValidityWarning,
        )
    if fit.problem.unobserved_types() != restricted.problem.unobserved_types():
        warn("Between different numbers of types the statistic is not chi-square.", ValidityWarning)
    count, name = as_count(degrees_of_freedom, "degrees_of_freedom"), "Likelihood-ratio test"
    if errors not in PLAIN_KINDS and statistic > 0:
        if np.isfinite(inflation := _inflation(fit, restricted, count, errors)):
            statistic, name = statistic / inflation, f"{name} ({errors} errors)"
        else:
            problem = (
                f"The likelihood ratio cannot be adjusted to {errors!r} errors, so it is not chi-square. Estimate the "
                "restricted fit from the general model, with the tested parameters in fixed; or use wald_test."
            )
            if fit.sample.is_weighted:
                raise InputError(problem)
            warn(problem, ValidityWarning)
    fingerprint = digest(fit.fingerprint, restricted.fingerprint, degrees_of_freedom, errors)
    return ChiSquareTest(max(statistic, 0.0), count, name, fingerprint=fingerprint)


def _inflation(fit: Fit, restricted: Fit, count: int, errors: str) -> float:
    """What to divide the ratio by, or NaN unless the restrictions are `count` parameters held at other values."""
    general, theirs = fit.all_params, restricted.all_params
    if any(
        name not in theirs or np.shape(value) != np.shape(theirs[name]) for name, value in general.items()
    ):
        return np.nan
    names = [name for name in restricted.fixed if name in general]
    names = [name for name in names if name in fit.params or np.any(general[name] != theirs[name])]
    freed = Unrestricted(fit, names)
    packing = freed.layout.free
    gap, places = packing.pack(general) - packing.pack(theirs), packing.unpack(np.arange(packing.size))
    tested = [int(at) for name in names for at in np.ravel(places[name]) if name in fit.params or gap[at]]
    return freed.inflation(fit.point, tested, errors, gap[tested]) if len(tested) == count else np.nan


def _require_same_data(fit: Fit, restricted: Fit) -> None:
    if fit.sample.likelihood_has_moves != restricted.sample.likelihood_has_moves:
        raise InputError(
            "Only one of these likelihoods covers the moves of the state. Use one estimator for both."
        )
    one, other = fit.sample.tables, restricted.sample.tables
    if fit.sample.is_weighted != restricted.sample.is_weighted:
        raise InputError("Only one of these fits has sampling weights. Estimate both on the same data.")
    mine, theirs = fit.sample.columns, restricted.sample.columns
    for name in (one.keys() & other.keys()) - {MOVES}:
        first, second = one[name].total, other[name].total
        if first.shape != second.shape:
            # The two models have different states, so only each action's total can be compared.
            first, second = first.sum(axis=0), second.sum(axis=0)
        if first.shape != second.shape or not np.allclose(first, second, rtol=1e-12, atol=0):
            raise InputError(f"The two fits hold different {name}. Estimate both on the same data.")
    if differing := [name for name in mine if theirs.get(name, mine[name]) != mine[name]]:
        warn(
            f"Column {differing[0]!r} differs between the two fits. The test holds only if both are of the same "
            "observations.",
            ValidityWarning,
        )


def _restrictions_counted(fit: Fit, restricted: Fit) -> int:
    for name in fit.fixed.keys() & restricted.fixed.keys():
        if not np.array_equal(fit.fixed[name], restricted.fixed[name]):
            raise InputError(
                f"The two fits fix {name!r} at different values, so neither is a special case of the other. "
                "Estimate it in the general fit, or give degrees_of_freedom."
            )
    sizes = len(fit.labels), len(restricted.labels)
    if sizes[0] <= sizes[1]:
        raise InputError(
            f"The general fit comes first, and must estimate more parameters: these estimate {sizes[0]} and {sizes[1]}."
        )
    return sizes[0] - sizes[1]


def _on_boundary(fit: Fit, restricted: Fit) -> bool:
    lower, upper = (fit.layout.free.unpack(np.asarray(side)) for side in fit.settings[:2])
    held = {
        name: value
        for name, value in restricted.fixed.items()
        if name in lower and np.shape(value) == np.shape(lower[name])
    }
    edges = [np.any((value <= lower[name]) | (value >= upper[name])) for name, value in held.items()]
    return bool(np.any(fit.at_bound) or np.any(restricted.at_bound) or any(edges))
