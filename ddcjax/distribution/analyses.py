"""The questions one can ask about the shock distribution, of a moment model or of a fitted dynamic model."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from ddcjax.distribution.batch.box import bounds_on_box, box_axes, survey_size
from ddcjax.distribution.batch.family import Running
from ddcjax.distribution.batch.grid import bounds_on_grid, grid_axes
from ddcjax.distribution.batch.targets import ByTarget
from ddcjax.distribution.breakdown import BreakdownDelta, find_breakdown
from ddcjax.distribution.divergences import DivergenceLike, as_divergence
from ddcjax.distribution.dynamic import prepare, target_entries
from ddcjax.distribution.dynamic.assembly import Options
from ddcjax.distribution.moments.base_fit import BaseFit
from ddcjax.distribution.moments.family import ModelSearch
from ddcjax.distribution.moments.model import MomentModel, wrap
from ddcjax.distribution.moments.outer import fit_base
from ddcjax.distribution.moments.search import MomentSearch
from ddcjax.distribution.options import AnyOptions, MomentOptions, shows_options
from ddcjax.distribution.results import as_sizes, collect_bounds
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.runtime.packing import Packing, as_numbers
from ddcjax.runtime.storage.writing import as_store_path


def _search(model: Any, target: Any, divergence: DivergenceLike, options: Mapping[str, Any]) -> Any:
    if isinstance(model, MomentModel):
        for name in options:
            require_known(name, MomentOptions.__annotations__, "option")
        return ModelSearch(model, target, as_divergence(divergence), **options)
    return prepare(model, target, as_divergence(divergence), **options)


def _entries(model: Any, target: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape of a target, and a target of one number for each of its entries."""
    if not isinstance(model, MomentModel):
        return target_entries(model, _require_target(target))
    shape = model.shape_of(wrap(_require_target(target), "The target"), "The target")
    if math.prod(shape) == 1:
        return (), [target]
    return shape, [lambda *given, at=at: jnp.asarray(target(*given))[at] for at in np.ndindex(shape)]


def _numbers(model: Any, targets: Any) -> tuple[Packing, list[Any]]:
    """The layout of the user's targets, and one target for each number in it."""
    named = targets if isinstance(targets, Mapping) else {"target": targets}
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError("Several targets must come in a dict whose keys are text, with at least one entry.")
    shapes, entries = zip(*(_entries(model, target) for target in named.values()), strict=True)
    if not all(entries):
        raise InputError("A target is an empty array. It must hold at least one number.")
    return Packing(tuple(named), shapes), [entry for each in entries for entry in each]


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
    grid: Mapping[str, Any] | None = None,
    box: Mapping[str, Any] | None = None,
    points: int | None = None,
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Unpack[AnyOptions],
) -> Any:
    """The smallest and largest value of `target` over all shock distributions within `delta` of the base.

    The parameters move with the distribution, so that the model goes on fitting the data. The result is
    a `DistributionBounds`; with `grid` a `GridBounds`; with `box` a `BoxBounds`; and for several numbers a
    `ByTarget` that holds one of those for each.

    Args:
        model: a `MomentModel`, or the fit of a dynamic model.
        target: for a moment model, a function of the shocks and the parameters, whose mean is bounded.
            For a fit, a counterfactual's welfare change or choice probability. It may be an array, or a
            dict of targets.
        delta: one neighbourhood size or several. Zero is the base distribution. For a moment model, infinity
            gives the sharp bounds.
        divergence: "hybrid", "kl", "chi2", "L4" (or any power above 1), a function φ or a `Divergence`.
        grid: the values of some fixed parameters. At each point the model is estimated again, and bounded.
        box: (lower, upper) for some fixed parameters, to bound over them and the distribution together.
        points: the size of a box's first survey: by default 7 in one dimension, 49 in two and 128 beyond.
        store, executor, progress: as in `sweep`, for a grid or a box's survey. With several numbers to
            bound, each has a store of its own, whose name gains "-0", "-1" and so on.
        hold: names of parameters to keep at their start (for a fit, their estimate), or True for all.
        form: "full" searches over every distribution that fits. "mpec" takes, at each value of the
            parameters, only the distribution of least divergence, as the paper does.
        scrambles: how many further sets of points measure the simulation error: 4 by default, or 8 for a fit.
        seed: shifts the points.
        draws: how many points; for a fit, how many lines. A fit with two or three actions needs none.
        starts: how many starts each search has. For a moment model, it may be a list of further starting values.

    For a moment model only:
        sequence, spread: choose the points, as in `Shocks.points`.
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
    sizes = np.atleast_1d(as_sizes(delta))
    if sizes.ndim != 1 or not sizes.size or (sizes < 0).any():
        raise InputError(f"delta must be a number or a list of numbers, none negative, not {delta!r}.")
    if np.isinf(sizes).any() and not isinstance(model, MomentModel):
        raise InputError(
            "delta=inf needs a MomentModel. For a fit, see whether the bounds settle as delta grows."
        )
    if grid is not None and box is not None:
        raise InputError("Give grid= or box=, not both: a grid reports each point, and a box its extremes.")
    if box is None and points is not None:
        raise InputError("points is the size of a box's survey, and there is no box=.")
    if grid is None and box is None and (store is not None or executor is not None):
        raise InputError("store= and executor= serve the points of a grid or a box. Give grid= or box=.")
    axes = grid_axes(grid) if grid is not None else box_axes(box) if box is not None else {}
    survey = survey_size(points, len(axes))
    packing, targets = _numbers(model, target)
    # Every target is checked before any is searched.
    searches, results = [_search(model, each, divergence, options) for each in targets], list[Any]()
    while searches:
        search, running = searches.pop(0), Running(store, executor, progress)
        if store is not None and len(targets) > 1:
            running = running._replace(store=_numbered(store, len(results)))
        if box is not None:
            results.append(bounds_on_box(search, axes, sizes, survey, running))
        else:
            results.append(
                bounds_on_grid(search, axes, sizes, running) if axes else collect_bounds(search, sizes)
            )
    named = isinstance(target, Mapping)
    return ByTarget.of(packing, results, named) if named or packing.shapes[0] else results[0]


def _numbered(store: str | Path, number: int) -> Path:
    path = as_store_path(store)
    return path.with_stem(f"{path.stem}-{number}")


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
