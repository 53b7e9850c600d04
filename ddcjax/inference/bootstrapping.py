"""The bootstrap: re-estimation on redrawn data."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ddcjax.errors import InputError, ValidityWarning, warn
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.grids import Grid
from ddcjax.inference.bootstrap_result import Bootstrap
from ddcjax.inference.replicates import DataReestimator, PathTask, PointTask, repeated
from ddcjax.inference.resampling import Resampler
from ddcjax.runtime.blocks import run_blocks
from ddcjax.runtime.packing import as_count
from ddcjax.runtime.tracing import digest

_MOST_VALUES = 10**10


def bootstrap(
    fit: Fit,
    targets: Any = None,
    *,
    replicates: int = 1000,
    seed: int = 0,
    method: str | None = None,
    grid: Mapping[str, Any] | None = None,
    errors: str | None = None,
    store: str | Path | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Re-estimate on redrawn data, first stages included.

    Args:
        fit: The result of `estimate`.
        targets: Further quantities, as in `sensitivity`.
        replicates: The number of redrawn data sets. Each depends on `seed` and its own position alone.
        seed: A whole number.
        method: "units" resamples whole units, and is the default where they are known. "parametric" keeps
            the number of visits to each state, and draws choices from the fitted model and moves from their
            observed shares. For GMM with `covariance=` it draws the moments from a normal distribution.
        grid: Values of fixed parameters, as in `sweep`. Every replicate is re-estimated at every point.
        errors: A kind of standard error to compute in every replicate, for studentised intervals.
        store, executor, progress: As in `sweep`.
    """
    require_fit(fit)
    replicates, seed = as_count(replicates, "replicates"), as_count(seed, "seed", least=0)
    points = None if grid is None else Grid.of(fit, grid)
    errors = None if errors is None else fit.error_kind(errors)
    resampler = Resampler(fit, method, seed, errors)
    # The first replicate stands for how the data split into units, which the fit's fingerprint leaves out.
    drawn = resampler(0, 1)
    reestimator = DataReestimator(fit, targets, errors, resampler.observed)
    shape, packing = () if points is None else points.shape, reestimator.packing
    if (size := replicates * packing.size * math.prod(shape)) > _MOST_VALUES:
        raise InputError(
            f"This bootstrap's results would take {8e-9 * size:,.0f} GB. Use fewer replicates, points or targets."
        )

    task: PointTask | PathTask
    if points is None:
        fixed = np.asarray(fit.point.fixed)[None]
        observed = reestimator(fixed, keep_starts=True)
        task = PointTask(reestimator, resampler, reestimator.starts(observed)[0], replicates)
    else:
        fixed, observed = points.points(np.arange(points.size)), reestimator.on_grid(points)
        task = PathTask(reestimator, resampler, points, reestimator.starts(observed))
    centre = observed
    if resampler.expected is not None:
        # The fitted model need not imply the estimates that the data do, least of all at other fixed values.
        centre = reestimator(fixed, repeated(resampler.expected, len(fixed)), reestimator.starts(observed))
    if observed["at_bound"].any():
        warn("An estimate lies on a bound, where bootstrap intervals are not valid.", ValidityWarning)
    # An interval is measured from both of these, so it fails if either does.
    both = {
        "converged": observed["converged"] & centre["converged"],
        "value": observed["value"] + centre["value"],
    }
    reestimator.warn_of_failures(both | {"at_bound": np.zeros(1, bool)}, "estimates from the whole sample")

    axes = {} if grid is None or points is None else dict(zip(grid, points.axes, strict=True))
    fingerprint = digest(
        reestimator.fingerprint, resampler.method, seed, drawn, replicates, list(axes.items())
    )
    found = run_blocks(
        task,
        replicates,
        task.block,
        label="Bootstrapping",
        identity=fingerprint,
        store=store,
        executor=executor,
        progress=progress,
    )
    reestimator.warn_of_failures(
        found, "replicates" if points is None else "pairs of replicate and grid point"
    )

    def named(arrays: dict[str, np.ndarray], name: str, *leading: int) -> Any:
        return packing.unpack(arrays[name].reshape(*leading, *shape, -1)) if name in arrays else None

    return Bootstrap(
        value=named(found, "value", replicates),
        estimate=named(observed, "value"),
        centre=named(centre, "value"),
        value_error=named(found, "standard_error", replicates),
        estimate_error=named(observed, "standard_error"),
        converged=found["converged"].reshape(replicates, *shape),
        at_bound=found["at_bound"].reshape(replicates, *shape),
        grid=axes,
        method=resampler.method,
        seed=seed,
        errors=errors,
        fingerprint=fingerprint,
    )
