"""What a store of re-estimates is known by."""

from typing import Any

import jax
import numpy as np

from ddcjax.estimation.fit import Fit
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import Identity
from ddcjax.runtime.tracing import digest


def store_identity(store: Any, fit: Fit, targets: Packing, fingerprint: str, *options: Any) -> Identity:
    """The data, fixed values, bounds, names and `options`, exactly as they were given.

    Stores hold this digest, so it is part of their format: what goes into it must not change. The model is
    left to `BlockStore.confirm`.
    """
    if store is None:
        return Identity(fingerprint)
    by_unit = fit.sample.beyond_totals()
    settings = fit.settings.lower, fit.settings.upper, fit.settings.tolerance, fit.settings.max_steps
    names = fit.estimator, targets.labels, fit.layout.fixed.labels
    given = jax.tree.leaves((fit.problem.observations(), by_unit, fit.point.fixed, settings, names, options))
    # The width of an integer depends on the system and on the libraries' versions.
    exact = [each if isinstance(each, str | int) else np.asarray(each, "<f8") for each in given]
    # Where a branch ends is found by searches on the edge of failure.
    return Identity(fingerprint, digest(exact), tuple(targets.labels), rough=("end",))
