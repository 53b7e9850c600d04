"""The questions one can ask about the shock distribution, of a moment model or of a fitted dynamic model."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ddcjax.distribution.breakdown import BreakdownDelta, find_breakdown
from ddcjax.distribution.divergences import DivergenceLike, as_divergence
from ddcjax.distribution.dynamic import prepare
from ddcjax.distribution.dynamic.assembly import Options
from ddcjax.distribution.moments.base_fit import BaseFit
from ddcjax.distribution.moments.model import MomentModel
from ddcjax.distribution.moments.outer import fit_base
from ddcjax.distribution.moments.search import MomentSearch
from ddcjax.distribution.options import AnyOptions, MomentOptions, shows_options
from ddcjax.distribution.results import DistributionBounds, collect_bounds
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.runtime.packing import as_numbers


def _search(model: Any, target: Any, divergence: DivergenceLike, options: Mapping[str, Any]) -> Any:
    if isinstance(model, MomentModel):
        for name in options:
            require_known(name, MomentOptions.__annotations__, "option")
        return MomentSearch(model, target, as_divergence(divergence), **options)
    if not hasattr(model, "problem"):
        raise InputError(
            f"Expected a MomentModel, or the fit of a dynamic model, not {type(model).__name__}. "
            "Estimate a dynamic model first and pass the fit."
        )
    return prepare(model, target, as_divergence(divergence), **options)


def _require_target(target: Any) -> Any:
    if target is None:
        raise InputError("A target is needed: the quantity to bound.")
    return target


@shows_options(MomentSearch, Options)
def distribution_bounds(
    model: Any,
    target: Any,
    delta: Any,
    *,
    divergence: DivergenceLike = "hybrid",
    **options: Unpack[AnyOptions],
) -> DistributionBounds:
    """The smallest and largest value of `target` over all shock distributions within `delta` of the base.

    The parameters move with the distribution, so that the model goes on fitting the data.

    Args:
        model: a `MomentModel`, or the fit of a dynamic model.
        target: for a moment model, a function of the shocks and the parameters, whose mean is bounded.
            For a fit, a counterfactual's welfare change or choice probability.
        delta: one neighbourhood size or several. Zero is the base distribution.
        divergence: "hybrid", "kl", "chi2", "L4" (or any power above 1), a function φ or a `Divergence`.
        hold: names of parameters to keep at their start (for a fit, their estimate), or True for all.
        form: "full" searches over every distribution that fits. "mpec" takes, at each value of the
            parameters, only the distribution of least divergence, as the paper does.
        scrambles: how many further sets of points measure the simulation error: 4 by default, or 8 for a fit.
        seed: shifts the points.

    For a moment model only:
        draws, sequence, spread: choose the points, as in `Shocks.points`.
        starts: a count, or a list of further starting values.
        smoothing: the width of `indicator` during the search.
        tie: local optima this near a bound enter its bootstrap.

    For a fit only:
        normalise: which of "location", "scale" and "covariance" keep their values under the base.
        invariance: "exchangeable", "symmetric", "cyclic", "dihedral", or a list of those and of
            permutation matrices, which may be negated.
        least_probability: choice probabilities below this are not matched.
        resolution: multiplies the number of quadrature nodes in each direction.
        covariance: the kind of `fit.covariance` behind the confidence sets. None is the fit's default.
    """
    sizes = np.atleast_1d(as_numbers(delta, "delta"))
    if sizes.ndim != 1 or not sizes.size or (sizes < 0).any():
        raise InputError(f"delta must be a number or a list of numbers, none negative, not {delta!r}.")
    return collect_bounds(_search(model, _require_target(target), divergence, options), sizes)


@shows_options(MomentSearch, Options)
def least_delta(model: Any, *, divergence: DivergenceLike = "hybrid", **options: Unpack[AnyOptions]) -> float:
    """The smallest delta at which some distribution and parameters fit the moments.

    It is zero if the base distribution fits to within simulation error, and infinite if nothing was found
    to fit. The options are those of `distribution_bounds`.
    """
    return float(_search(model, None, divergence, options).least_delta())


@shows_options(MomentSearch, Options)
def breakdown_delta(
    model: Any,
    target: Any,
    threshold: float,
    *,
    divergence: DivergenceLike = "hybrid",
    largest: float = 10.0,
    **options: Unpack[AnyOptions],
) -> BreakdownDelta:
    """The smallest delta, up to `largest`, at which `target` can reach `threshold`.

    A conclusion that the target lies on one side of the threshold holds for every distribution nearer than
    this. The options are those of `distribution_bounds`.
    """
    if as_numbers(threshold, "threshold").ndim or as_numbers(largest, "largest").ndim or largest <= 0:
        raise InputError("threshold must be one number, and largest one positive number.")
    search = _search(model, _require_target(target), divergence, options)
    if not search.least_delta() < largest:
        found = "none was found" if math.isinf(search.least_delta()) else f"it is {search.least_delta():.6g}"
        raise InputError(f"largest = {largest:g} must exceed the least feasible delta, and {found}.")
    return find_breakdown(search, float(threshold), float(largest))


@shows_options(MomentSearch)
def model_implied(model: MomentModel, **options: Unpack[MomentOptions]) -> MomentModel:
    """An over-identified model with its data replaced by the moments that it implies at its best fit.

    The base distribution then fits, so no set is empty. The parameters are estimated by least squares on
    the standardised moments and become the new start; the covariance follows by the delta method. The
    options choose the draws, as in `distribution_bounds`.
    """
    if not isinstance(model, MomentModel) or any(block.kind == "inequalities" for block in model.blocks):
        raise InputError("model_implied needs a MomentModel with equalities only. Otherwise see least_delta.")
    profile = _search(model, None, "hybrid", options).profile
    position, converged = fit_base(profile, profile.start, 1e-12)
    if not converged:
        raise ConvergenceError("The least-squares fit of the moments did not converge. Give a better start.")
    fit = BaseFit(profile, position)
    if not fit.point_identified:
        raise InputError(
            "The equalities do not identify the parameters, so they imply no one set of moments."
        )
    through = fit.slopes[1:] @ np.linalg.pinv(fit.jacobian) / profile.all_limits.scale
    through = through[np.ix_(profile.is_data, profile.is_data)]
    covariance = None if model.covariance is None else through @ model.covariance @ through.T
    implied = model.with_data(fit.means[1:][profile.is_data], covariance)
    implied.start = model.start | profile.whole.packing.unpack(position)
    return implied
