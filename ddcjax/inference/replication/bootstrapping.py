"""The bootstrap: re-estimation on redrawn data."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ddcjax.errors import InputError, ValidityWarning, warn
from ddcjax.estimation.batch.branch_ends import fitted_to_store, warn_of_ends
from ddcjax.estimation.batch.continuation import Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.store_identity import store_identity
from ddcjax.estimation.covariance import MOVES
from ddcjax.estimation.dependence import warn_of_held_transitions, warn_of_unread
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.inference.replication.bootstrap_result import Bootstrap
from ddcjax.inference.replication.replicates import (
    DataReestimator,
    PathTask,
    PointTask,
    observed_path,
    repeated,
)
from ddcjax.inference.replication.resampling import Resampler
from ddcjax.runtime.packing import as_count
from ddcjax.runtime.parallel.blocks import run_blocks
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
    draws: Literal["host", "device"] = "host",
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
        draws: "host" draws the data with NumPy. "device" draws them with JAX, in compiled code: the distribution
            is the same, but a seed gives other replicates.
        store, executor, progress: As in `sweep`.
    """
    require_fit(fit)
    replicates, seed = as_count(replicates, "replicates"), as_count(seed, "seed", least=0)
    points = None if grid is None else Grid.of(fit, grid)
    errors = None if errors is None else fit.error_kind(errors)
    resampler = Resampler(fit, method, seed, errors, draws)
    # The first replicate stands for how the data split into units, which the fit's fingerprint leaves out.
    drawn = resampler(0, 1)
    reestimator = DataReestimator(fit, targets, errors, resampler.observed)
    warn_of_held_transitions(fit, reestimator.analysis, first_stage=MOVES in drawn.statistics)
    if points is not None:
        warn_of_unread(fit, reestimator.analysis)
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
        continuation = Continuation(reestimator, points.positions, points.axes)
        observed, nodes = observed_path(continuation, points)
        fixed, task = nodes.fixed, PathTask(continuation, resampler, points, nodes)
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

    def place(at: int) -> str:
        return "the fit's values" if points is None else points.describe(at % points.size, grid or ())

    reestimator.warn_of_failures(
        both | {"at_bound": np.zeros(1, bool)}, "estimates from the whole sample", place
    )

    axes = {} if grid is None or points is None else dict(zip(grid, points.axes, strict=True))
    fingerprint = digest(
        reestimator.fingerprint, resampler.method, seed, drawn, replicates, list(axes.items())
    )
    # Stores of draws on the host are known by the other options alone.
    options = resampler.method, errors, seed, [*axes.items()], None if draws == "host" else draws
    found = run_blocks(
        task if points is None else fitted_to_store(task, store),
        replicates,
        task.block,
        label="Bootstrapping",
        identity=store_identity(store, fit, packing, fingerprint, *options),
        store=store,
        executor=executor,
        progress=progress,
    )
    reestimator.warn_of_failures(
        found,
        "replicates" if points is None else "pairs of replicate and grid point",
        lambda at: f"replicate {at // len(fixed)}" + f" with {place(at)}" * (points is not None),
    )

    def named(arrays: dict[str, np.ndarray], name: str, *leading: int) -> Any:
        return packing.unpack(arrays[name].reshape(*leading, *shape, -1)) if name in arrays else None

    branches: dict[str, Any] = {}
    if points is not None:
        branches = {
            "estimate_past_end": observed["past_end"].reshape(shape),
            "branch_ends": continuation.ends(observed["end"]),
            "past_end": found["past_end"].reshape(replicates, *shape) if "past_end" in found else None,
        }
    result = Bootstrap(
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
        draws=draws,
        fingerprint=fingerprint,
        **branches,
    )
    warn_of_ends(result._end_notes())
    return result
