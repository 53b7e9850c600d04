"""Where the estimate lies at each point of a family: re-estimated on a grid, or drawn in a replicate."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.batch.family import Point, Points, symmetric_root
from ddcjax.errors import ValidityWarning, warn
from ddcjax.estimation.batch.anchors import find_anchors
from ddcjax.estimation.batch.continuation import Continuation
from ddcjax.estimation.batch.grids import Grid
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.fit import Fit
from ddcjax.numerics.box_search.surveys import spaced

Located = tuple[Float[np.ndarray, "points params"], Float[np.ndarray, "points varied params"]]

_BOX_ANCHORS = 9


class Estimates(abc.ABC):
    """All the parameters, estimated and then fixed, as a function of a point.

    Attributes:
        centre: The point of the fit itself.
        varied: How many derivatives are wanted.
        keeps_moments: Whether every point matches the choices that the fit does, or its own common ones.
    """

    centre: Point
    varied: int
    keeps_moments: bool

    def prepare(self) -> None:  # noqa: B027
        """Do once whatever all points share."""

    @abc.abstractmethod
    def __call__(self, points: Points) -> Located:
        """The parameters, and their derivatives in the point. They are NaN where there is no estimate."""

    @abc.abstractmethod
    def fit_at(self, estimate: np.ndarray) -> Fit:
        """The fit whose covariance holds at these parameters."""


class Reestimates(Estimates):
    """The estimates as some fixed parameters move, on the fit's branch as in `sweep`."""

    keeps_moments = False

    def __init__(self, fit: Fit, axes: Mapping[str, Any]) -> None:
        self.fit, self.grid = fit, Grid.of(fit, axes)
        self.centre, self.varied = self.grid.base[self.grid.positions], len(axes)

    def prepare(self) -> None:
        grid, self.reestimator = self.grid, Reestimator(self.fit)
        # The axes of a box are its two ends.
        axes = [
            np.interp(spaced(_BOX_ANCHORS), [0, 1], axis) if len(axis) == 2 else axis for axis in grid.axes
        ]
        continuation = Continuation(self.reestimator, grid.positions, grid.axes)
        self.anchors = find_anchors(continuation, Grid(grid.base, grid.positions, axes))
        if self.anchors.nodes.past_end.any():
            warn(
                "The fit's branch of estimates ends among these values. The bounds past its end are about "
                "another solution, or NaN. `sweep` says where.",
                ValidityWarning,
            )

    def __call__(self, points: Points) -> Located:
        positions, fixed = self.grid.positions, np.tile(self.grid.base, (len(points), 1))
        fixed[:, positions] = points
        found = self.anchors.reestimate(fixed)
        own = np.broadcast_to(np.eye(fixed.shape[1])[positions], (*points.shape, fixed.shape[1]))
        return np.hstack([found["value"], fixed]), np.concatenate(
            [found["derivative"][..., positions].mT, own], 2
        )

    def fit_at(self, estimate: np.ndarray) -> Fit:
        fit, start = self.fit, self.reestimator.start.copy()
        start[: fit.layout.free.size], fixed = np.split(estimate, [fit.layout.free.size])
        found = self.reestimator.search(fixed, {}, start)
        return dataclasses.replace(
            fit,
            params=fit.layout.free.unpack(found.point.free),
            fixed=fit.layout.fixed.unpack(fixed),
            point=found.point,
            criterion=found.criterion,
            hessian=(found.hessian + found.hessian.T) / 2,
            at_bound=found.at_bound,
        )


class Redrawn(Estimates):
    """The estimates in a replicate: a point is a standard normal draw, and they keep within their bounds."""

    keeps_moments, varied = True, 0

    def __init__(self, fit: Fit, covariance: np.ndarray) -> None:
        self.fit, self.root, self.centre = fit, symmetric_root(covariance), np.zeros(len(covariance))

    def __call__(self, points: Points) -> Located:
        point, settings = self.fit.point, self.fit.settings
        free = np.clip(np.asarray(point.free) + points @ self.root, settings.lower, settings.upper)
        estimates = np.hstack([free, np.tile(point.fixed, (len(points), 1))])
        return estimates, np.zeros((len(points), 0, estimates.shape[1]))

    def fit_at(self, estimate: np.ndarray) -> Fit:
        return self.fit
