"""Bounds for a moment model: continuation in delta and several starts."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ddcjax.distribution.moments.inner import Budget
from ddcjax.distribution.moments.model import MomentModel
from ddcjax.distribution.moments.outer import (
    PRECISION,
    Optimum,
    meet_budget,
    penalised,
    solve_unsmoothed,
)
from ddcjax.distribution.moments.profile import Objective
from ddcjax.distribution.moments.quadratic import Vector
from ddcjax.distribution.moments.setting import MomentSetting
from ddcjax.distribution.moments.sharp import sharp_bound
from ddcjax.distribution.moments.sqp import Trial
from ddcjax.distribution.search import EMPTY, FAILED, SLACK, STALLED, Bound
from ddcjax.numerics.cubics import Cubics

# At this delta the parameters are those of the sharp bound, as far as the points can tell.
_NEARLY_INFINITE = (1e2, 1e4)
# A followed bound may miss the cubic through two searched ones by this share of their difference.
_OFF_THE_CURVE = 0.05
# The precision of a followed bound, as a share of its distance from the best fit's value.
_FOLLOWED = 3e-6


class MomentSearch(MomentSetting):
    """The `Search` of a `MomentModel`."""

    follows_from = 8

    def about(self, model: MomentModel, start: Vector) -> Self:
        """The same search on the same points, for a model with other data or other fixed values."""
        other, profile = self._unsolved(), self.profile
        upper = profile.all_limits.upper.copy()
        upper[profile.is_data] = model.data
        limits = profile.all_limits._replace(
            lower=np.where(np.isinf(profile.all_limits.lower), -np.inf, upper), upper=upper
        )
        constants = profile.whole.constants | {name: jnp.asarray(each) for name, each in model.fixed.items()}
        whole, features = (
            dataclasses.replace(each, constants=constants) for each in (profile.whole, profile.features)
        )
        other.model, other.profile = (
            model,
            profile.changed(all_limits=limits, whole=whole, features=features, start=start),
        )
        return other

    def _unsolved(self) -> Self:
        other = copy.copy(self)
        for name in ("_minima", "_base_fits", "_least", "_metric"):
            vars(other).pop(name, None)
        other._path, other._optima = {-1: {}, 1: {}}, {-1: {}, 1: {}}
        return other

    def relaxed(self, margin: Vector) -> Self:
        other, (lower, upper, scale) = self._unsolved(), self.profile.all_limits
        widen = np.zeros(len(scale))
        widen[self.profile.is_data] = margin
        limits = self.profile.all_limits._replace(lower=lower - widen, upper=upper + widen)
        other.profile = self.profile.changed(all_limits=limits, start=self.best_position)
        return other

    def near_optimal_gradients(self, delta: float, side: str, tie: float) -> list[np.ndarray]:
        other = self._unsolved()
        other.tie = tie
        gradient = other.bound(delta, side).gradient
        return [] if gradient is None else list(np.atleast_2d(gradient))

    def optimum(self, delta: float, side: str) -> Optimum | None:
        """The optimum that was found there, if it is one that can be followed."""
        found = self._optima[1 if side == "upper" else -1].get(delta)
        return found[0] if found and found[0].converged and not found[0].spare and not self.tie else None

    def follow(
        self, delta: float, side: str, near: list[Optimum], weights: Vector, error: float
    ) -> Bound | None:
        """The bound that is reached from a weighted mean of optima nearby. Its simulation error is given."""
        sign, last = 1 if side == "upper" else -1, near[-1]
        if not self._minima or delta <= (least := max(-self._best_fit.value, 0.0)):
            return None
        tilt = math.exp(weights @ [math.log(each.trial.detail.point.tilt) for each in near])
        position = self.profile.region.clip(weights @ [each.trial.position for each in near])
        multipliers = weights @ [each.trial.detail.point.multipliers for each in near]
        point = last.trial.detail.point
        point = point._replace(
            tilt=tilt,
            multipliers=np.where(multipliers * point.multipliers > 0, multipliers, point.multipliers),
        )
        objective = penalised(sign, delta, least, tilt)
        start = self.profile.evaluate(
            objective, position, last.trial._replace(detail=last.trial.detail._replace(point=point))
        )
        if not np.isfinite(start.value):
            return None
        found = meet_budget(
            self.profile, objective, start, sign * self._best_fit.detail.target, _FOLLOWED, last
        )
        trial = (
            solve_unsmoothed(self.profile, found, self._best_fit.position, 10 * _FOLLOWED)
            if found.converged
            else None
        )
        width = abs(found.value - sign * self._best_fit.detail.target)
        if trial is None or found.spare or found.value - trial.detail.target > 0.05 * width + 3 * error:
            return None
        self._optima[sign][delta] = found, False
        return self._report(trial, [found], error)

    def between(self, ends: dict[float, Bound], deltas: np.ndarray, side: str) -> dict[float, Bound]:
        sign, optima = 1 if side == "upper" else -1, {each: self.optimum(each, side) for each in ends}
        known = {delta: each for delta, each in optima.items() if each is not None}
        if len(known) < 2 or any(each.starts_at_best < each.starts for each in ends.values()):
            return {}
        roots, found = np.sqrt([*ends]), {}
        values, tilts = np.transpose([[each.value, each.trial.detail.point.tilt] for each in known.values()])
        curve = Cubics.through(roots, values[:, None], (2 * roots / tilts)[:, None])
        for delta in map(float, deltas):
            nearest = sorted(known, key=lambda each: -abs(math.log(each / delta)))[-3:]
            weights = np.linalg.solve(
                np.vander(np.log(np.array(nearest) / delta), increasing=True).T, np.eye(len(nearest))[0]
            )
            error = np.interp(math.sqrt(delta), roots, [each.simulation_error for each in ends.values()])
            bound = self.follow(delta, side, [known[each] for each in nearest], weights, float(error))
            optimum, share = self.optimum(delta, side), (math.sqrt(delta) - roots[0]) / np.ptp(roots)
            if (
                bound is None
                or optimum is None
                or abs(optimum.value - curve(share).item()) > _OFF_THE_CURVE * np.ptp(values)
            ):
                self._optima[sign].pop(delta, None)
                continue
            known[delta], found[delta] = optimum, bound
        return found

    def _sharp(self, sign: int) -> Bound:
        """Section 2.5 of the paper: the parameters come from a large delta, and the weights from a linear programme."""
        side, found = "upper" if sign == 1 else "lower", list[Bound]()
        for delta in _NEARLY_INFINITE if len(self.profile.start) else ():
            found.append(self.bound(delta, side))
        starts: list[Any] = [
            (self.profile.whole.packing.pack(each.params), each.status) for each in found if each.params
        ]
        sharp = [
            sharp_bound(self, np.asarray(at), sign, status)
            for at, status in starts or [(self.profile.start, SLACK)]
        ]
        best = max(sharp, key=lambda each: np.nan_to_num(sign * each.value, nan=-np.inf))
        return best._replace(status=sharp[-1].status) if np.isfinite(sharp[-1].value) else best

    def bound(self, delta: float, side: str) -> Bound:
        sign = 1 if side == "upper" else -1
        if delta < self._least or not self._minima:
            return Bound(EMPTY)
        if math.isinf(delta):
            return self._sharp(sign)
        found = None
        if delta > max(-self._best_fit.value, 0):
            found = self._search(delta, sign) if len(self.profile.start) else self._hold(delta, sign)
        # Within simulation error of zero, the neighbourhood is the base distribution.
        tiny = self._least == 0 and delta <= self._noise_ceiling
        if found is None and tiny:
            base = max((self._at_base(fit, sign) for fit in self._base_fits), key=lambda at: sign * at.value)
            return base if delta <= max(-10 * self._best_fit.value, 0) else base._replace(status=STALLED)
        return found or Bound(FAILED)

    def _hold(self, delta: float, sign: int) -> Bound | None:
        objective = Objective(sign, Budget(delta * (1 - 1e-9)))
        trial = self.profile.evaluate(objective, self.profile.start)
        if not np.isfinite(trial.value):
            return None
        point, none = trial.detail.point, np.zeros(0)
        priced = Objective(sign, Budget(delta, delta, point.tilt))
        optimum = Optimum(trial, True, none, priced, none, trial.value, point.status == SLACK, none)
        # Weak duality: no distribution on these points gives more than the dual's value at the whole of delta.
        gap = trial.value + 1e-9 * delta / point.tilt - trial.detail.target
        return self._report(trial, [optimum])._replace(gap=abs(gap))

    def _continue_from(
        self, below: Optimum | None, delta: float, sign: int, precision: float = PRECISION
    ) -> Optimum | None:
        """The optimum that one at a smaller delta leads to, or else the best fit."""
        profile, minimum = self.profile, self._best_fit
        least = max(-minimum.value, 0.0)
        if below is None:
            near, room = minimum, delta - least
            tilt = 2 * room / (profile.geometry(minimum).reach(room) + 1e-6 * profile.spread)
        else:
            near, budget = below.trial, below.objective.budget
            tilt = budget.tilt * math.sqrt((delta - least) / (budget.delta - least))
        objective = penalised(sign, delta, least, tilt)
        start = profile.evaluate(objective, near.position, None if below is None else near)
        level = sign * minimum.detail.target
        return meet_budget(profile, objective, start, level, precision) if np.isfinite(start.value) else None

    def _continue(self, delta: float, sign: int) -> Optimum | None:
        """Follow the optimum by tenfold steps in delta, which are the same whatever other deltas are asked for."""
        path, least = self._path[sign], max(-self._best_fit.value, 0.0)
        below, room = None, 0.1
        while (step := least + room) < delta:
            if (below := path.get(step) or self._continue_from(below, step, sign, 1e-4)) is None:
                return None
            path[step], room = below, 10.1 * room
        return self._continue_from(below, delta, sign)

    def _from_smaller_delta(self, delta: float, sign: int, first: Optimum | None) -> Optimum | None:
        """Follow the best optimum at a smaller delta too, unless `first` has done that well."""
        if (inside := max((each for each in self._optima[sign] if each < delta), default=None)) is None:
            return None
        below, on_path = self._optima[sign][inside]
        if on_path and first and first.converged and not first.spare and first.value >= below.value:
            return None
        return self._continue_from(below, delta, sign)

    def _further_starts(self, first: Optimum, delta: float) -> Iterator[Trial]:
        """The other minima within delta, and then random points about the best one."""
        generator, minimum = np.random.default_rng([self.seed, first.objective.sign + 1]), self._best_fit
        others = [each.trial.position for each in self._minima[1:] if -each.trial.value < delta]
        root = np.linalg.cholesky(self._metric).T
        for index in range(self.starts - 1):
            normal = generator.normal(size=len(minimum.position))
            step = np.linalg.solve(
                root, normal * math.sqrt(min(delta + minimum.value, 1) / (normal @ normal))
            )
            tries = [minimum.position + step / 2**halvings for halvings in range(4)]
            for position in others[index : index + 1] + tries:
                trial = self.profile.evaluate(first.objective, self.profile.region.clip(position))
                if np.isfinite(trial.value) and trial.detail.point.divergence < 1.5 * delta:
                    yield trial
                    break

    @functools.cached_property
    def _metric(self) -> np.ndarray:
        return self.profile.geometry(self._best_fit).metric

    def _search(self, delta: float, sign: int) -> Bound | None:
        level, on_path = sign * self._best_fit.detail.target, self._continue(delta, sign)
        optima = [each for each in (on_path, self._from_smaller_delta(delta, sign, on_path)) if each]
        if not optima:
            return None
        first = optima[0]
        width = abs(first.value - level) + 1e-9 * self.profile.spread
        reached = [first.value]
        for start in self._further_starts(first, delta):
            rough = meet_budget(self.profile, first.objective, start, level, 1e-4)
            reached.append(rough.value)
            if rough.value > first.value + 1e-4 * width - self.tie or not first.converged:
                optima.append(meet_budget(self.profile, rough.objective, rough.trial, level))
        # A converged optimum is preferred to a stalled one that beats it by next to nothing.
        optima.sort(key=lambda each: -each.value - 1e-3 * width * each.converged)
        best = optima[0]
        self._optima[sign][delta] = best, on_path is not None and best.value < on_path.value + 1e-4 * width
        trial = solve_unsmoothed(self.profile, best, self._best_fit.position)
        if trial is None:
            return None
        ties = [each for each in optima if each is best or each.value > best.value - self.tie]
        at_best = max(1, sum(each > best.value - 2e-3 * width for each in reached))
        bound = self._report(trial, ties)._replace(starts=self.starts, starts_at_best=at_best)
        lost = best.value - trial.detail.target
        return bound._replace(status=STALLED) if lost > 0.05 * width + 3 * bound.simulation_error else bound
