"""What results with derivatives in the fixed parameters share."""

from typing import Any

import numpy as np

from ddcjax.runtime.packing import Params, plain

Derivatives = dict[str, Params]


def semi_elasticities(derivative: Derivatives, fixed: Params, grid_axes: int = 0) -> Derivatives:
    """derivative * fixed. The arrays have the grid's axes, then the target's, then the fixed parameter's."""

    def scaled(slope: Any, value: Any) -> Any:
        target_axes = np.ndim(slope) - np.ndim(value)
        shape = np.shape(value)
        return plain(slope * np.reshape(value, shape[:grid_axes] + (1,) * target_axes + shape[grid_axes:]))

    return {
        name: {by: scaled(slope, fixed[by]) for by, slope in row.items()} for name, row in derivative.items()
    }


def elasticities(semi_elasticity: Derivatives, value: Params) -> Derivatives:
    """semi-elasticity / value, which is NaN where the value is zero."""

    def scaled(slope: Any, level: Any) -> Any:
        level = np.reshape(level, np.shape(level) + (1,) * (np.ndim(slope) - np.ndim(level)))
        return plain(slope / (level + _zero_to_nan(level)) + 0.0)

    return {
        name: {by: scaled(slope, value[name]) for by, slope in row.items()}
        for name, row in semi_elasticity.items()
    }


def _zero_to_nan(level: Any) -> Any:
    return level.__array_namespace__().where(level == 0, np.nan, 0.0)
