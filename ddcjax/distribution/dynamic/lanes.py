"""A dynamic model's bounds at many points together: a few searches, and their roots followed to the rest."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ddcjax.distribution.batch.family import NUMBERS, Point, Points, normal_points
from ddcjax.distribution.batch.following import Follower, Root, padded, pick
from ddcjax.distribution.dynamic.ascent import USED
from ddcjax.distribution.dynamic.conditions import Lane, findings
from ddcjax.distribution.dynamic.envelope import Base, Sensitivity, by_gap, total_derivative
from ddcjax.distribution.dynamic.estimates import Redrawn, Reestimates
from ddcjax.distribution.dynamic.family import DynamicFamily
from ddcjax.distribution.dynamic.many_draws import DrawsSearch
from ddcjax.distribution.dynamic.search import TIE
from ddcjax.distribution.search import CONVERGED, SIDES, STATUSES, Bound, on_each_side
from ddcjax.errors import InputError
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.parallel.blocks import Arrays, lanes_for

#: Fewer points than this are searched one by one, which is quicker than compiling the lanes.
FEWEST_POINTS = 16
_BLOCK = 128


class FollowedFamily(DynamicFamily):
    """Searches at the middle point and at two far ones, and follows the roots from there.

    If a far search finds a wider bound than the root that was followed to it, there are several optima. Every point
    is then searched, for that delta and side.
    """

    #: The search at the middle point, whose layout of choices all lanes share.
    template: DrawsSearch | None = None
    seeds: dict[tuple[int, int], list[Root]]

    def block(self) -> int:
        return 1 if self.template is None else max(_BLOCK, 4 * self.width())

    def width(self) -> int:
        integrand = self.search.origin.system.integrand
        return lanes_for(integrand.lines.count * integrand.numbers_per_line)

    def _follower(self, size: int) -> Follower:
        assert self.template is not None
        return Follower(
            self.template.conditions,
            lambda at: pick(self._lanes(self.base_at(at[None]), size)[0], 0),
            self.width(),
        )

    def _lanes(self, base: Base, size: int) -> tuple[Lane, np.ndarray]:
        """The lanes at one delta, and which of them pose the problem that a separate call would."""
        assert self.template is not None
        system, least = self.template.origin.system, self.search.options.least_probability
        economy, own = system.economy.open(), self.template.lane(1.0)
        chances, count = by_gap(base.probabilities, np.asarray(economy.others)), len(base.value)
        required, states = np.tile(system.required, (count, 1)), base.probabilities.shape[1]
        if self.estimates.keeps_moments:
            rare, alike = np.isnan(required[:, : chances.shape[1]]), np.ones(count, bool)
        else:
            # Which action is left implied matters only in a state that has a rare one.
            common = (base.probabilities >= least) | ~np.asarray(economy.available)[:states]
            same = base.probabilities.argmax(axis=2) == np.asarray(economy.reference)[:states]
            rare, alike = chances < least, (same | common.all(axis=2)).all(axis=1)
        required[:, : chances.shape[1]] = np.where(rare, np.nan, chances)
        implied = np.isfinite(own.required) & ~own.matched
        alike &= np.isfinite(np.column_stack([base.inputs, base.value])).all(axis=1) & ~rare.all(axis=1)
        alike &= [self.keeps_shocks(each, self.template.estimand) for each in base.estimate]
        levels = np.full(count, USED * self.delta[size])
        return Lane(base.estimate, required, np.isfinite(required) & ~implied, levels), alike

    def _searched_root(self, search: Any, point: Point, size: int, column: int) -> Root | None:
        assert self.template is not None
        own, shared = (np.asarray(each.origin.system.integrand.others) for each in (search, self.template))
        root = search.root(float(self.delta[size]), SIDES[column]) if np.array_equal(own, shared) else None
        return None if root is None else root._replace(place=point, inverse=None)

    def prepare(self, points: Points) -> None:
        super().prepare(points)
        self.template, self.seeds = None, {}
        if len(points) < FEWEST_POINTS or not self.search.has_smooth_conditions or not self.delta.any():
            return
        places = points / (np.ptp(points, axis=0) + 1e-300)
        middle = np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()
        far = np.linalg.norm(places - places[middle], axis=1).argmax()
        chosen = points[[middle, far, np.linalg.norm(places - places[far], axis=1).argmax()]]
        searches = [self.search_if_any(point) for point in chosen]
        if searches[0] is None:
            return
        self.template = searches[0]

        def of_side(side: str) -> dict[tuple[int, int], list[Root]]:
            column = SIDES.index(side)
            sizes = (int(size) for size in np.argsort(self.delta) if self.delta[size] > 0)
            return {(size, column): self._seeds(chosen, searches, size, column) for size in sizes}

        for seeds in on_each_side(of_side):
            self.seeds |= {key: roots for key, roots in seeds.items() if roots}

    def _seeds(self, points: Points, searches: list[Any], size: int, column: int) -> list[Root]:
        if (first := self._searched_root(searches[0], points[0], size, column)) is None:
            return []
        seeds, follower, sign = [first], self._follower(size), 2 * column - 1
        for point, search in zip(points[1:], searches[1:], strict=True):
            if search is None:
                continue
            if (root := follower.reach(first, point, follower.lane_at(point))) is not None:
                value = self._findings(root.unknowns[None], pick(root.lane, None)).value[0]
                wider = sign * (search.bound(float(self.delta[size]), SIDES[column]).value - value)
                if wider > TIE * abs(value - search.value):
                    return []
            root = root or self._searched_root(search, point, size, column)
            seeds += [] if root is None else [root._replace(inverse=None)]
        return seeds

    def _findings(self, unknowns: np.ndarray, lanes: Lane) -> Any:
        assert self.template is not None
        width, rules = self.width(), self.template.rules if self.varied else None
        chunks = (
            padded(np.arange(at, min(at + width, len(unknowns))), width)
            for at in range(0, len(unknowns), width)
        )
        parts = [
            findings(self.template.conditions, unknowns[rows], pick(lanes, rows), rules) for rows in chunks
        ]
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(unknowns)], *jax.device_get(parts))

    def _roots(self, points: Points, base: Base, size: int, column: int) -> dict[int, Root]:
        lanes, alike = self._lanes(base, size)
        rows = np.flatnonzero(alike)

        def rescue(row: int) -> Root | None:
            search = self.search_if_any(points[rows[row]])
            return None if search is None else self._searched_root(search, points[rows[row]], size, column)

        roots = self._follower(size).spread(self.seeds[size, column], points[rows], pick(lanes, rows), rescue)
        sign = 2 * column - 1
        return {
            int(row): root
            for row, root in zip(rows, roots, strict=True)
            if root and sign * root.unknowns[-1] > 0
        }

    def solve(self, points: Points) -> Arrays:
        if self.template is None:
            return super().solve(points)
        found, base = self.blank(len(points)), self.base_at(points)
        found["baseline"], others = base.value, np.asarray(self.template.origin.system.integrand.others)
        for size, column in self.seeds:
            if not (roots := self._roots(points, base, size, column)):
                continue
            at, unknowns = (
                (np.array([*roots]), size, column),
                np.array([each.unknowns for each in roots.values()]),
            )
            own = self._findings(
                unknowns, jax.tree.map(lambda *x: np.stack(x), *(each.lane for each in roots.values()))
            )
            for name in NUMBERS:
                found[name][at] = getattr(own, name)
            # A moment that the matched ones implied at the middle point must hold here too.
            found["status"][at] = np.where(
                own.moment_error < 1e-7, STATUSES.index(CONVERGED), found["status"][at]
            )
            if self.has_derivatives:
                effects = Sensitivity(own.direct, own.held, own.matched)
                found["derivative"][at] = total_derivative(base.take(at[0]), others, effects)
            estimated = self.search.estimated.size
            found["params"][at] = np.hstack([unknowns[:, :estimated], base.estimate[at[0], estimated:]])
        self._put_base(found, base)
        wanted = found["status"] != STATUSES.index(CONVERGED)
        # Bounds must widen with delta. Where they do not, the search sorts it out.
        ordered = np.where(wanted, np.nan, found["value"] * [-1, 1])[:, np.argsort(self.delta)]
        wanted |= (ordered < np.fmax.accumulate(ordered, axis=1)).any(axis=1, keepdims=True)
        for row in np.flatnonzero(wanted.any(axis=(1, 2))):
            for name in (*NUMBERS, "derivative", "params"):
                found[name][row][wanted[row]] = np.nan
            self.search_into(found, int(row), self.search_if_any(points[row]), wanted[row])
        return found

    def _put_base(self, found: Arrays, base: Base) -> None:
        """The bounds at delta = 0."""
        rows = np.flatnonzero(np.isfinite(base.value))
        for at in ((rows, size) for size in np.flatnonzero(self.delta == 0)):
            found["value"][at], found["status"][at] = base.value[rows, None], STATUSES.index(CONVERGED)
            found["params"][at], found["derivative"][at] = (
                base.estimate[rows, None],
                base.value_slopes[rows, None],
            )
            for name in ("divergence_used", "moment_error", "simulation_error"):
                found[name][at] = 0

    def bound(self, point: Point, delta: float, side: str) -> Bound:
        key = int(np.flatnonzero(self.delta == delta)[0]), SIDES.index(side)
        if self.template is not None and key in self.seeds:
            with one_blas_thread():
                root = self._roots(point[None], self.base_at(point[None]), *key).get(0)
            if root is not None:
                return self.search_at(point, self.template, root.lane).describe_root(root.unknowns, root.lane)
        return super().bound(point, delta, side)


class FitSearch(DrawsSearch):
    """A search that also gives its families."""

    def family(self, axes: Mapping[str, Any], delta: np.ndarray) -> FollowedFamily:
        return FollowedFamily(self, Reestimates(self.fit, axes), delta, list(axes))

    def replicates(self, delta: np.ndarray, count: int, seed: int) -> tuple[FollowedFamily, Points]:
        if self.covariance is None:
            raise InputError("The fit has no covariance, so its replicates cannot be drawn.")
        points = normal_points(count, len(self.covariance), seed)
        return FollowedFamily(self, Redrawn(self.fit, self.covariance), delta, []), points
