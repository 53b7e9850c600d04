"""Bounds on so many draws that only the residuals use them all. Jacobians use the first few hundred."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ddcjax.distribution.batch.following import Follower, Root
from ddcjax.distribution.dynamic.ascent import USED
from ddcjax.distribution.dynamic.search import TIE, DynamicSearch
from ddcjax.distribution.dynamic.subspace import Feasible
from ddcjax.distribution.dynamic.system import Vector
from ddcjax.distribution.search import CONVERGED, FAILED, STALLED, Bound

# Up to this delta the path from the base distribution is straight enough for Newton's method.
_FIRST_DELTA = 0.1


@dataclasses.dataclass
class DrawsSearch(DynamicSearch):
    """Follows the first-order conditions out from the base. Failing that, it searches on the few and corrects."""

    def _bound(self, delta: float, side: str) -> Bound:
        if not self.origin.system.integrand.is_large:
            return super()._bound(delta, side)
        sign = 1 if side == "upper" else -1
        root = self.root(delta, side) if self.options.starts == 1 else None
        if root is not None:
            return self.describe_root(root.unknowns, root.lane)
        if not (ends := self._few.optima(delta, side) if self._few else []):
            return Bound(FAILED)
        if (root := self._polished(ends[0], delta, sign)) is not None:
            return self._counted(self.describe_root(root.unknowns, root.lane), ends, sign)
        found = self._corrected(ends[0], delta)
        return Bound(FAILED) if found is None else self._counted(self.describe(found, sign), ends, sign)

    def between(self, ends: dict[float, Bound], deltas: np.ndarray, side: str) -> dict[float, Bound]:
        (first, _), (last, searched) = ends.items()
        if (start := self.root(first, side)) is None:
            return {}
        sizes = [*map(float, deltas), last]
        lanes = jax.tree.map(lambda *each: np.stack(each), *map(self.lane, sizes))
        *roots, end = self._follower.spread([start], np.sqrt(sizes)[:, None], lanes, lambda _: None)
        reached = np.nan if end is None else self.describe_root(end.unknowns, end.lane).value
        if not abs(reached - searched.value) <= TIE * abs(searched.value - self.value):
            return {}
        return {
            size: self.describe_root(root.unknowns, root.lane)
            for size, root in zip(sizes, roots, strict=False)
            if root
        }

    @property
    def _follower(self) -> Follower:
        return Follower(self.conditions, lambda place: self.lane(place[0] ** 2))

    @cached_property
    def _few(self) -> DynamicSearch | None:
        system = dataclasses.replace(self.origin.system, integrand=self.origin.system.integrand.thinned())
        if (point := system.restore(self.origin.point.position, self.origin.slopes)) is None:
            return None
        given: dict[str, Any] = {
            each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.init
        }
        given["origin"] = Feasible(system, point, system.linearise(point))
        return DynamicSearch(**given)

    @cached_property
    def _tangent(self) -> Vector:
        """How the unknowns leave the base distribution, per unit of the root of twice the divergence."""
        jacobian = self.conditions.jacobian(self.unknowns(self.origin, 1), self.lane(1.0))
        tangent = np.append(np.linalg.lstsq(jacobian[:-1, :-1], -jacobian[:-1, -1], rcond=1e-14)[0], 1)
        multipliers = np.asarray(self.conditions.split(tangent)[1])
        with np.errstate(all="ignore"):
            return tangent / np.sqrt(multipliers @ self.origin.slopes.information @ multipliers)

    def root(self, delta: float, side: str) -> Root | None:
        """The root of the conditions that this search finds."""
        sign, least = 1 if side == "upper" else -1, self.origin.point.divergence
        if not self.has_smooth_conditions:
            return None
        if not self.origin.system.integrand.is_large:
            ends = self.optima(delta, side)
            return self._polished(ends[0], delta, sign) if ends else None
        for first in min(delta, _FIRST_DELTA) / np.array([1, 4, 16]):
            if first <= least:
                break
            guess = self.unknowns(self.origin, sign) + sign * np.sqrt(2 * (first - least)) * self._tangent
            root = self._follower.settle(np.sqrt([first]), self.lane(first), guess)
            if root is not None and sign * root.unknowns[-1] > 0:
                return (
                    root if first == delta else self._follower.reach(root, np.sqrt([delta]), self.lane(delta))
                )
        return None

    def _polished(self, found: Feasible, delta: float, sign: int) -> Root | None:
        """The root beside the end of a search."""
        if not self.has_smooth_conditions or found.status != CONVERGED:
            return None
        root = self._follower.settle(np.sqrt([delta]), self.lane(delta), self.unknowns(found, sign))
        if root is None or sign * root.unknowns[-1] <= 0:
            return None
        value = self.origin.system.evaluate(self._position(root.unknowns)).value
        # On other draws the optimum is another, so only on the same ones must it tie.
        loss = sign * (found.point.value - value) * (found.system is self.origin.system)
        return root if loss <= TIE * abs(value - self.value) else None

    def _position(self, unknowns: Vector) -> Vector:
        (inputs, multipliers, _), system = self.conditions.split(unknowns), self.origin.system
        params, values = np.split(inputs, [system.n_params])
        return np.concatenate([params, multipliers, np.zeros(len(system.matched)), values])

    def _corrected(self, found: Feasible, delta: float) -> Feasible | None:
        """A point of the search on few draws, made feasible on them all. It is near the optimum, and not at it."""
        assert self._few is not None
        system = dataclasses.replace(found.system, integrand=self.origin.system.integrand)
        outward = found.point.position - self._few.origin.point.position
        for share in (1.0, 0.9, 0.5):
            point = system.restore(self.origin.point.position + share * outward, found.slopes)
            if point is not None and (point.divergence > USED * delta or found.status == CONVERGED):
                point = system.restore(point.position, found.slopes, USED * delta, outward)
            if point is not None and self.space.holds(system.split(point.position)[0]):
                status = found.status if share == 1 else STALLED
                return Feasible(system, point, system.linearise(point), found.price, status)
        return None
