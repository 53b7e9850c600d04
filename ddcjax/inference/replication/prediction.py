"""Predicting a replicate's estimates from those of earlier replicates, as a start for Newton's method."""

import math
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from ddcjax.runtime.parallel.blocks import Arrays

# A regression needs this many replicates for each regressor.
_ROWS_PER_REGRESSOR = 3
_MOST_DEGREE, _MOST_TERMS = 3, 40
# Directions with less than this share of the largest variance are rounding noise.
_NOISE = 1e-9


class Predictor:
    """Two regressions over solved replicates: the estimates on the data, and the rest of a start on both.

    The second kind of regressor in each is a polynomial: first in the best linear prediction of the
    estimates, then in the estimates themselves.
    """

    def __init__(self, statistics: Arrays, starts: Float[np.ndarray, "points start"], free: int) -> None:
        data = _flat(statistics)
        self.whitened = _Whitening(data)
        inputs, estimates = self.whitened(data), _Whitening(starts[:, :free])(starts[:, :free])
        self.degree = max(
            (each for each in range(2, _MOST_DEGREE + 1) if math.comb(free + each, each) <= _MOST_TERMS),
            default=1,
        )
        self.range = estimates.min(axis=0), estimates.max(axis=0)
        self.linear = inputs.T @ estimates / len(inputs)
        self.first = _regression(self._regressors(inputs, inputs @ self.linear), estimates)
        self.second = _regression(self._regressors(inputs, estimates), starts)

    @classmethod
    def of(cls, statistics: Arrays, found: Arrays, free: int) -> "Predictor | None":
        """A predictor from these re-estimates, or None if they are too few for data of this size."""
        usable = found["converged"] & ~found["at_bound"] & np.isfinite(found["start"]).all(axis=1)
        statistics = {name: table[usable] for name, table in statistics.items() if name != "units"}
        cells = sum(np.count_nonzero(table.any(axis=0)) for table in statistics.values())
        # Near a bound, the estimates are not a smooth function of the data.
        if usable.mean() < 0.9 or cells > usable.sum():
            return None
        predictor = cls(statistics, found["start"][usable], free)
        return predictor if _ROWS_PER_REGRESSOR * len(predictor.first) <= usable.sum() else None

    def _regressors(
        self, inputs: np.ndarray, estimates: np.ndarray
    ) -> Float[np.ndarray, "points regressors"]:
        factors = [np.ones(len(inputs)), *np.clip(estimates, *self.range).T]
        terms = [math.prod(each) for each in combinations_with_replacement(factors, self.degree)]
        return np.concatenate([inputs, np.array(terms).T], axis=1)

    def __call__(
        self, statistics: Arrays
    ) -> tuple[Float[np.ndarray, "points start"], Float[np.ndarray, " points"]]:
        """The starts, and how far each lies from the centre. A far one tends to need more steps."""
        inputs = self.whitened(_flat(statistics))
        estimates = self._regressors(inputs, inputs @ self.linear) @ self.first
        return self._regressors(inputs, estimates) @ self.second, np.sum(estimates**2, axis=1)


def _flat(statistics: Arrays) -> Float[np.ndarray, "points cells"]:
    """The tables side by side. Weights on units say nothing that their sums do not."""
    return np.concatenate(
        [table.reshape(len(table), -1) for name, table in statistics.items() if name != "units"], axis=1
    )


class _Whitening:
    """The linear map under which these rows have uncorrelated columns of mean 0 and variance 1."""

    def __init__(self, rows: Float[np.ndarray, "points columns"]) -> None:
        self.columns = np.flatnonzero(np.ptp(rows, axis=0))
        rows = rows[:, self.columns]
        self.mean, scale = rows.mean(axis=0), rows.std(axis=0)
        standard = (rows - self.mean) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(rows))
        kept = variances > _NOISE * variances.max(initial=0)
        self.matrix = axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]

    def __call__(self, rows: Float[np.ndarray, "points columns"]) -> Float[np.ndarray, "points rank"]:
        return (rows[:, self.columns] - self.mean) @ self.matrix


def _regression(regressors: np.ndarray, outcomes: np.ndarray) -> Float[np.ndarray, "regressors outcomes"]:
    """Least squares, with just enough of a ridge to allow collinear regressors."""
    ridge = _NOISE * len(regressors) * np.eye(regressors.shape[1])
    return np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ outcomes)
