"""The sampling designs: counts by unit, weights on units, and normal moments. They live on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddcjax.data import Counts
from ddcjax.errors import InputError
from ddcjax.estimation.covariance import CHOICES, Matrices, Sample, invert, square_root
from ddcjax.estimation.sampling.draws import Multinomial, Normal, Units
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import Arrays


class Resampling(NamedTuple):
    """A bootstrap's method, its draws in order, how many units they pick, and their mean if it is not the data."""

    method: str
    draws: list[Multinomial | Units | Normal]
    units: int = 0
    expected: Arrays | None = None


@dataclass(kw_only=True)
class SamplingDesign:
    """How the data behind a problem's statistics vary. This base is for a problem that states no data.

    `uncertain` labels the fixed parameters that come from other data, whose covariance is `fixed_covariance`.
    """

    sample: Sample = Sample({})
    uncertain: tuple[str, ...] = ()
    fixed_covariance: Any = None

    def uncertain_positions(self, fixed: Packing) -> list[int]:
        return [fixed.position(label, "fixed parameter in fixed_covariance") for label in self.uncertain]

    def covariance(self, kind: str, hessian: Matrices, parts: Arrays, statistics: Arrays) -> Matrices:
        """See `AbstractProblem.covariance`."""
        return invert(hessian)

    def resampling(self, method: str | None, errors: str | None, fitted: Callable[[], Any]) -> Resampling:
        """How to redraw the statistics, for replicates with these errors. `fitted` gives choice probabilities."""
        raise InputError(
            "This estimator holds no data to resample. Use an estimator that takes a panel or counts, "
            "or GMM with data= or covariance=."
        )


class CountsByUnit(SamplingDesign):
    """The statistics are the tables of a `Sample`, and the parts are the gradient's slopes in each.

    The estimate moves with a count by minus the inverse Hessian times that slope. So one formula for the
    covariance covers every such estimator, first stages included.
    """

    def covariance(self, kind: str, hessian: Matrices, parts: Arrays, statistics: Arrays) -> Matrices:
        inverse, tables, observed = invert(hessian), self.sample.tables, self.sample.in_likelihood
        if kind == "hessian":
            return inverse
        slopes = {name: parts[name].reshape(*hessian.shape[:-1], -1) for name in tables}
        totals = {name: statistics.get(name, counts.total) for name, counts in tables.items()}
        if kind == "opg":
            products = [_across_rows(slopes[name], totals[name]) for name in tables if name in observed]
            return invert(np.sum(products, axis=0))
        clustered = [name for name in tables if kind == "cluster" and tables[name].by_unit is not None]
        spread = self._across_units(slopes, clustered, statistics) if kind == "cluster" else 0 * hessian
        for name, counts in tables.items():
            if name not in (observed if kind == "two-step" else clustered):
                spread = spread + _across_rows(slopes[name], totals[name] * _mean_weight(counts))
        return inverse @ spread @ inverse + (inverse if kind == "two-step" else 0)

    def _across_units(self, slopes: Arrays, names: list[str], statistics: Arrays) -> Matrices:
        if statistics and "units" not in statistics:
            raise InputError("Clustered errors are not available for resampled totals. Use 'sandwich'.")
        if (units := self.sample.n_units or 0) < 2:
            raise InputError("Clustered errors need a panel with at least two units. Use 'sandwich'.")
        scores: Any = 0
        for name in names:
            rows = slopes[name].reshape(-1, slopes[name].shape[-1])
            by_unit: Any = self.sample.tables[name].by_unit
            scores = scores + (by_unit @ rows.T).T.reshape(*slopes[name].shape[:-1], units)
        drawn = statistics["units"][..., None, :] if "units" in statistics else 1
        return units / (units - 1) * (drawn * scores) @ np.swapaxes(scores, -1, -2)

    def resampling(self, method: str | None, errors: str | None, fitted: Callable[[], Any]) -> Resampling:
        tables, units = self.sample.tables, self.sample.n_units or 0
        if method == "units" and units < 2:
            raise InputError(
                "Resampling by unit needs a panel with at least two units, not totals. Use method='parametric'."
            )
        if method != "parametric" and units > 1:
            totals = [Multinomial(name, each) for name, each in tables.items() if each.by_unit is None]
            return Resampling("units", [*totals, Units(units, tables, errors == "cluster")], units)
        probabilities = {CHOICES: fitted()}
        if errors == "cluster":
            raise InputError("A parametric bootstrap has no units to cluster by. Use errors='sandwich'.")
        draws = [Multinomial(name, each, probabilities.get(name)) for name, each in tables.items()]
        return Resampling("parametric", [*draws], expected={each.name: each.mean() for each in draws})


def _mean_weight(counts: Counts) -> Any:
    """What turns a cell's sum of weights into its sum of squared weights."""
    return 1.0 if counts.squared is None else counts.squared / np.where(counts.total > 0, counts.total, 1)


def _across_rows(slopes: Float[np.ndarray, "*batch free cells"], counts: np.ndarray) -> Matrices:
    counts = counts.reshape(-1, 1, slopes.shape[-1]) if slopes.ndim > 2 else counts.ravel()
    slopes = np.where(counts > 0, slopes, 0)
    return (slopes * counts) @ np.swapaxes(slopes, -1, -2)


class Moments(SamplingDesign):
    """Moments g with the Jacobian G. The parts are the "bread" G'WG and the "meat" G'W var(g) WG.

    This base is for moments whose sampling error is not known.
    """

    def covariance(self, kind: str, hessian: Matrices, parts: Arrays, statistics: Arrays) -> Matrices:
        if kind == "none":
            return np.full(hessian.shape, np.nan)
        inverse = invert(parts["bread"])
        return inverse if kind == "efficient" else inverse @ parts["meat"] @ inverse

    def resampling(self, method: str | None, errors: str | None, fitted: Callable[[], Any]) -> Resampling:
        raise InputError("A bootstrap needs the moments' sampling error. Give GMM data= or covariance=.")


@dataclass
class UnitWeights(Moments):
    """Moments that are means over independent units. The statistic "units" is each one's weight."""

    units: int

    def resampling(self, method: str | None, errors: str | None, fitted: Callable[[], Any]) -> Resampling:
        if method == "parametric":
            raise InputError("This fit can only redraw its units. Leave method out.")
        return Resampling("units", [Units(self.units, {}, keep_weights=True)], self.units)


@dataclass
class NormalMoments(Moments):
    """Moments with a known covariance. The statistic "shift" is added to them."""

    spread: Float[Any, "moments moments"]

    def resampling(self, method: str | None, errors: str | None, fitted: Callable[[], Any]) -> Resampling:
        if method == "units":
            raise InputError("This fit can only redraw its moments from their covariance. Leave method out.")
        return Resampling("parametric", [Normal("shift", square_root(np.asarray(self.spread)))])
