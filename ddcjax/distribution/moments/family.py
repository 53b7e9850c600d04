"""A moment model's bounds at many values of its fixed parameters, or in many replicates."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ddcjax.distribution.batch.family import Family, Point, Points, normal_points, symmetric_root
from ddcjax.distribution.moments.search import MomentSearch
from ddcjax.distribution.search import SIDES, nested_bounds
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import Arrays
from ddcjax.runtime.tracing import digest

_BLOCK, _FEWEST_POINTS = 32, 16
# A search has found another optimum than the followed one if it is wider by this share of the width.
_TIE = 2e-3


class MomentFamily(Family):
    """A point holds the values of the fixed parameters `names`. With none, it is a standard normal draw of the data."""

    def __init__(self, search: MomentSearch, delta: np.ndarray, names: list[str]) -> None:
        super().__init__(delta, Packing.of(search.model.start), len(names), digest(search.fingerprint, names))
        self.search, self.names, self.size = search.about(search.model, search.profile.start), names, 1
        self.search.varied = tuple(names)

    def prepare(self, points: Points) -> None:
        self.size = _BLOCK if len(points) >= _FEWEST_POINTS and len(self.search.profile.start) else 1

    def block(self) -> int:
        return self.size

    def search_at(self, point: Point, start: np.ndarray | None = None) -> MomentSearch:
        model = copy.copy(self.search.model)
        if self.names:
            model.fixed = model.fixed | dict(zip(self.names, map(np.asarray, point), strict=True))
        else:
            model = model.with_data(model.data + point @ symmetric_root(np.asarray(model.covariance)))
        search = self.search.about(model, self.search.profile.start if start is None else start)
        search.starts = search.starts if start is None else 1
        return search

    def solve(self, points: Points) -> Arrays:
        """Search at a block's first point, follow from each point to the next, and search again at the last."""
        if len(points) < 4:
            return super().solve(points)
        found, before = self.blank(len(points)), self.search_at(points[0])
        self.search_into(found, 0, before, self.everywhere)
        for row, point in enumerate(points[1:], 1):
            search, wanted = self.search_at(point, before.best_position), self.everywhere
            found["baseline"][row] = search.baseline()
            for size, column in np.ndindex(wanted.shape):
                delta, side = float(self.delta[size]), SIDES[column]
                error, optimum = found["simulation_error"][row - 1, size, column], before.optimum(delta, side)
                bound = search.follow(delta, side, [optimum], np.ones(1), error) if optimum else None
                if bound := bound or (search.bound(delta, side) if delta == 0 else None):
                    self.put(found, (row, size, column), bound)
                    wanted[size, column] = False
            search.starts = self.search.starts
            self.search_into(found, row, search, wanted)
            before = search
        last, followed = self.search_at(points[-1]), found["value"][-1]
        searched = np.transpose(
            [[each.value for each in nested_bounds(last, self.delta, side)] for side in SIDES]
        )
        margin = _TIE * np.ptp(searched, axis=1, keepdims=True) + np.nan_to_num(
            found["simulation_error"][-1], posinf=0
        )
        missed = (searched - followed) * [-1, 1] > margin + 1e-9 * np.abs(searched)
        for row in range(1, len(points)) if missed.any() else ():
            self.search_into(found, row, self.search_at(points[row]), missed)
        return found


class ModelSearch(MomentSearch):
    """A search that also gives its families."""

    def family(self, axes: Mapping[str, Any], delta: np.ndarray) -> Family:
        for name in axes:
            if name in self.model.start:
                raise InputError(
                    f"{name!r} is estimated: the search moves it. To vary it yourself, put it in fixed."
                )
            require_known(name, self.model.fixed, "fixed parameter")
            if self.model.fixed[name].ndim:
                raise InputError(
                    f"{name!r} is an array. A grid or a box varies fixed parameters that are single numbers."
                )
        return MomentFamily(self, delta, list(axes))

    def replicates(self, delta: np.ndarray, count: int, seed: int) -> tuple[Family, Points]:
        return MomentFamily(self, delta, []), normal_points(count, len(self.model.data), seed)
