"""What a moment model says at delta = 0, where the distribution is the base itself."""

import math

import numpy as np

from ddcjax.distribution.moments.profile import Profiled
from ddcjax.distribution.moments.quadratic import Vector
from ddcjax.distribution.moments.sqp import LocalMaximum, Region, Trial, maximise


class BaseFit:
    """The moments near the best-fitting `position`, under the base distribution."""

    def __init__(self, profile: Profiled, position: Vector) -> None:
        self.profile, self.position, table = profile, position, profile.base_table(position)
        self.zero, scale = np.zeros(table.size), profile.all_limits.scale
        self.means, second = table.at_base()
        self.slopes = table.slopes(self.zero)[0]
        self.second = second[1:, 1:] / np.outer(scale, scale)
        self.jacobian = self.slopes[1:] / scale[:, None]
        self.equal = profile.all_limits.lower == profile.all_limits.upper

    def divergence_of(self, means: Vector) -> float:
        """The divergence that it takes, locally, to move the base distribution's moments to `means`."""
        gap = (means - self.means)[1:] / self.profile.all_limits.scale
        curvature = self.profile.sample.divergence.base_curvature()
        return float(gap @ np.linalg.pinv(self.second, 1e-8, hermitian=True) @ gap) / (2 * curvature)

    @property
    def point_identified(self) -> bool:
        """Whether the equalities alone pin down the parameters, locally."""
        columns = self.jacobian[self.equal]
        lengths = np.linalg.norm(columns, axis=0)
        if not len(lengths):
            return True
        return bool(lengths.all() and np.linalg.matrix_rank(columns / lengths, rtol=1e-7) == len(lengths))

    def response(self, data_only: bool = True) -> np.ndarray:
        """The derivative of the best-fitting parameters in the moments' limits, where they are identified."""
        values, vectors = np.linalg.eigh(self.second[np.ix_(self.equal, self.equal)])
        keep = values > 1e-10 * values[-1]
        whiten = (vectors[:, keep] / np.sqrt(values[keep])).T
        response = np.zeros((len(self.position), len(self.equal)))
        response[:, self.equal] = np.linalg.pinv(whiten @ self.jacobian[self.equal]) @ whiten
        return (response / self.profile.all_limits.scale)[:, self.profile.is_data | (not data_only)]

    def extreme(self, sign: int) -> LocalMaximum:
        """The largest signed target over the parameters that fit as well as `position` does."""
        profile, (lower, upper, scale) = self.profile, self.profile.all_limits

        def evaluate(position: Vector, *_: object) -> Trial:
            table = profile.base_table(position, sign)
            means = table.sums(self.zero)[1]
            value = means[0] + sign * table.centre if np.isfinite(means).all() else -math.inf
            return Trial(position, value, np.nan_to_num(means[2:] / scale[1:]), table)

        def differentiate(trial: Trial) -> tuple[Vector, np.ndarray]:
            slopes = trial.detail.slopes(self.zero)[0]
            return slopes[0], slopes[2:] / scale[1:, None]

        shift = self.means[1:] - np.clip(self.means[1:], lower, upper)
        region = Region(*profile.region[:2], ((lower + shift) / scale)[1:], ((upper + shift) / scale)[1:])
        metric = self.jacobian.T @ self.jacobian
        metric += np.diag(1e-3 * np.diag(metric) + 1e-6 / (1 + np.abs(self.position)) ** 2)
        reach = math.sqrt(self.slopes[0] @ np.linalg.solve(metric, self.slopes[0])) or profile.spread
        return maximise(
            evaluate, differentiate, evaluate(self.position), region, 10 * reach * metric, 1e-9 * reach
        )
