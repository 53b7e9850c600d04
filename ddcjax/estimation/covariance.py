"""Covariances of estimates that depend on the data through tables of counts.

The estimate moves with a count by minus the inverse Hessian times the gradient's slope in that count.
So one formula covers every such estimator, first stages included.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data import Counts
from ddcjax.errors import InputError

Matrices = Float[np.ndarray, "*batch free free"]


@dataclass(frozen=True, eq=False)
class Sample:
    """The counts behind a problem's statistics, under the same names.

    Tables that have `by_unit` share their units. The others are independent of them, and multinomial
    along their last axis. The table "choices" is the one in the likelihood; the rest are first stages.
    """

    tables: dict[str, Counts]

    @property
    def n_units(self) -> int | None:
        """The number of units, or None if the choices are known only as totals."""
        by_unit = self.tables["choices"].by_unit if "choices" in self.tables else None
        return None if by_unit is None else by_unit.shape[0]


def invert(matrices: Matrices) -> Matrices:
    """Inverses that do not suffer from the parameters' units. A singular matrix gives NaN."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
        outer = scale[..., None] * scale[..., None, :]
        scaled = matrices / outer
        usable = np.isfinite(scaled).all(axis=(-2, -1))[..., None, None]
        identity = np.eye(scaled.shape[-1])
        usable = usable & (np.linalg.slogdet(np.where(usable, scaled, identity))[0] != 0)[..., None, None]
        return np.where(usable, np.linalg.inv(np.where(usable, scaled, identity)) / outer, np.nan)


def standard_deviations(covariance: Matrices) -> Float[np.ndarray, "*batch free"]:
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def from_counts(
    kind: str,
    hessian: Matrices,
    slopes: dict[str, np.ndarray],
    sample: Sample | None,
    statistics: dict[str, np.ndarray],
) -> Matrices:
    """The covariance of the given kind. `slopes` are the gradient's derivatives in each table.

    `statistics`, unless empty, replaces the sample's totals with one set for each estimate. Its
    entry "units", if any, says how often each unit was drawn.
    """
    inverse = invert(hessian)
    if kind == "hessian":
        return inverse
    assert sample is not None
    flat = {name: slopes[name].reshape(*hessian.shape[:-1], -1) for name in sample.tables}
    if kind == "cluster":
        if statistics and "units" not in statistics:
            raise InputError("Clustered errors are not available for resampled totals. Use 'sandwich'.")
        return inverse @ _across_units(flat, sample, statistics) @ inverse
    totals = {name: statistics.get(name, counts.total) for name, counts in sample.tables.items()}
    if kind == "opg":
        return invert(_across_rows(flat["choices"], totals["choices"]))
    spread = np.zeros_like(hessian)
    for name, counts in sample.tables.items():
        if kind == "sandwich" or name != "choices":
            spread = spread + _across_rows(flat[name], totals[name] * _mean_weight(counts))
    return inverse @ spread @ inverse + (inverse if kind == "two-step" else 0)


def _mean_weight(counts: Counts) -> Any:
    """What turns a cell's sum of weights into its sum of squared weights."""
    return 1.0 if counts.squared is None else counts.squared / np.where(counts.total > 0, counts.total, 1)


def _across_rows(slopes: Float[np.ndarray, "*batch free cells"], counts: np.ndarray) -> Matrices:
    counts = counts.reshape(-1, 1, slopes.shape[-1]) if slopes.ndim > 2 else counts.ravel()
    slopes = np.where(counts > 0, slopes, 0)
    return (slopes * counts) @ np.swapaxes(slopes, -1, -2)


def _across_units(
    slopes: dict[str, np.ndarray], sample: Sample, statistics: dict[str, np.ndarray]
) -> Matrices:
    units = sample.n_units
    if units is None or units < 2:
        raise InputError("Clustered errors need a panel with at least two units. Use 'sandwich'.")
    scores: Any = 0
    spread: Any = 0
    for name, counts in sample.tables.items():
        if counts.by_unit is None:
            spread = spread + _across_rows(
                slopes[name], statistics.get(name, counts.total) * _mean_weight(counts)
            )
        else:
            rows = slopes[name].reshape(-1, slopes[name].shape[-1])
            scores = scores + (counts.by_unit @ rows.T).T.reshape(*slopes[name].shape[:-1], units)
    drawn = statistics["units"][..., None, :] if "units" in statistics else 1
    return spread + units / (units - 1) * (drawn * scores) @ np.swapaxes(scores, -1, -2)
