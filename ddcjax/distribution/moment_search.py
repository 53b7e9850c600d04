"""Bounds for a moment model: continuation in delta, several starts, and the report on each bound."""

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ddcjax.distribution.ascent import Summit, Trial
from ddcjax.distribution.base_fit import BaseFit
from ddcjax.distribution.checks import check_continuity, check_exponential_moments
from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.inner import Budget
from ddcjax.distribution.integrals import Sample, base_targets
from ddcjax.distribution.moment_model import MomentFunction, MomentModel, wrap
from ddcjax.distribution.outer import Peak, best_fit, climb, search_again, sharpen, soft_aim
from ddcjax.distribution.profile import Aim, Profile
from ddcjax.distribution.quadratic import Vector
from ddcjax.distribution.search import CONVERGED, EMPTY, FAILED, SLACK, STALLED, Bound, normal_errors
from ddcjax.dynamic.shocks import WeightedPoints
from ddcjax.errors import ConvergenceWarning, InputError, require_known, warn
from ddcjax.runtime.packing import as_count, as_numbers

#: Before the base distribution is said not to fit, at least this many starts are tried.
_STARTS_WHEN_REJECTED = 6


def _no_target(shocks: Any, params: Any) -> float:
    return 0.0


class MomentSearch:
    """The `Search` of a `MomentModel`. `distribution_bounds` describes the options."""

    def __init__(
        self,
        model: MomentModel,
        target: MomentFunction | None,
        divergence: Divergence,
        *,
        hold: Any = (),
        draws: int | None = None,
        seed: int = 0,
        sequence: str = "sobol",
        spread: float | None = None,
        scrambles: int = 4,
        starts: int | Sequence[Mapping[str, Any]] = 2,
        smoothing: float | None = None,
        form: str = "full",
        tie: float = 0.0,
    ) -> None:
        target = wrap(_no_target if target is None else target, "The target")
        if math.prod(model.shape_of(target, "The target")) != 1:
            raise InputError(
                "The target must be a function of the shocks and the parameters that returns one number."
            )
        require_known(form, ("full", "mpec"), "form")
        if form == "mpec" and not any(block.kind == "equilibrium" for block in model.blocks):
            raise InputError("form='mpec' needs a model with equilibrium conditions. Use form='full'.")
        held = list(model.start) if hold is True else [hold] if isinstance(hold, str) else list(hold or ())
        for name in held:
            require_known(name, model.start, "parameter to hold")
        members = 1 if model.group is None else len(model.group)
        draws = max(2**15 >> int(math.log2(members)), 2**10) if draws is None else draws
        self.model, self.divergence, self.held, self.seed = model, divergence, held, as_count(seed, "seed", 0)
        if as_numbers(tie, "tie").ndim or tie < 0:
            raise InputError(f"tie must be one number that is not negative, not {tie!r}.")
        self.scrambles, self.tie = as_count(scrambles, "scrambles"), float(tie)
        self._points = functools.partial(model.shocks.points, draws, sequence=sequence, spread=spread)
        self._layout = (divergence, [block.size for block in model.blocks], members)
        sample = Sample(self._points(seed=seed), *self._layout)
        count = sum(sample.sizes)
        if not isinstance(model.shocks, WeightedPoints) and draws < 10 * (1 + count):
            raise InputError(
                f"{draws} draws are too few for {count} moments. Use {100 * (1 + count)} or more."
            )
        if smoothing is not None and (as_numbers(smoothing, "smoothing").ndim or smoothing <= 0):
            raise InputError(f"smoothing must be positive, not {smoothing!r}.")
        bandwidth = _bandwidth(sample) if smoothing is None else float(smoothing)
        varies = len(held) < len(model.start)
        self.profile = Profile(model, target, sample, held, bandwidth * varies, form == "mpec" and varies)
        self.starts, self._given = self._read_starts(starts)
        check_exponential_moments(self.profile, model.shocks)
        check_continuity(self.profile)
        self.fingerprint = self.profile.fingerprint
        # Four times the misfit that independent draws would leave on average.
        self._noise_ceiling = 2 * len(self.profile.is_data) / len(sample.points.weights)
        self._peaks: dict[int, dict[float, Peak]] = {-1: {}, 1: {}}
        self._others: list[Sample] = []

    def _read_starts(self, starts: Any) -> tuple[int, list[Vector]]:
        if not isinstance(starts, list | tuple):
            return as_count(starts, "starts"), []
        given = []
        for each in starts:
            if not isinstance(each, Mapping):
                raise InputError(f"starts must be a count or a list of dicts of parameters, not {starts!r}.")
            for name, value in each.items():
                require_known(name, self.model.start, "parameter in starts")
                if as_numbers(value, f"The start of {name!r}").shape != self.model.start[name].shape:
                    raise InputError(
                        f"Every start of {name!r} must have shape {self.model.start[name].shape}."
                    )
            given.append(
                np.clip(
                    self.profile.whole.packing.pack(self.model.start | dict(each)), *self.profile.region[:2]
                )
            )
        return 1 + len(given), given

    def _other_scrambles(self) -> Iterator[Profile]:
        for index in range(0 if isinstance(self.model.shocks, WeightedPoints) else self.scrambles):
            if index < len(self._others):
                sample = self._others[index]
            else:
                seed = int(np.random.SeedSequence([self.seed, 1 + index]).generate_state(1)[0])
                sample = Sample(self._points(seed=seed), *self._layout)
                self._others += [sample] if sample.draws.size <= 2**21 else []
            yield self.profile.changed(sample=sample)

    @functools.cached_property
    def _anchors(self) -> list[Summit]:
        """The distinct local minima of the least divergence, best first."""
        profile, (lower, upper) = self.profile, self.profile.region[:2]
        generator, boxed = np.random.default_rng(self.seed), np.isfinite(upper - lower)
        origins, anchors = [profile.start, *self._given], list[Summit]()
        for index in range(max(self.starts, _STARTS_WHEN_REJECTED) if len(lower) else 1):
            if index >= self.starts and any(-each.trial.value <= self._noise_ceiling for each in anchors):
                break
            if index >= len(origins):
                step = generator.normal(size=len(lower)) * (1 + np.abs(profile.start)) / math.sqrt(len(lower))
                step[boxed] = generator.uniform(lower[boxed], upper[boxed]) - profile.start[boxed]
                origins.append(np.clip(profile.start + step, lower, upper))
            found = best_fit(profile, origins[index], direct=index > 0)
            if found and not any(
                np.allclose(found.trial.position, each.trial.position, 1e-2, 1e-2) for each in anchors
            ):
                anchors.append(found)
        return sorted(anchors, key=lambda each: round(-each.trial.value, 9))

    def _fit_under_base(self, anchor: Trial) -> BaseFit | None:
        """The fit at an anchor, or None if the base distribution misses the moments there."""
        if -anchor.value > self._noise_ceiling:
            return None
        fit = BaseFit(self.profile, anchor.position)
        if -anchor.value <= 1e-12:
            return fit
        # A misfit no larger than the difference between two scrambles is no evidence against the base.
        noise = [
            fit.divergence_of(each.base_table(anchor.position, exact=True).at_base()[0])
            for each in self._other_scrambles()
        ]
        return fit if noise and -anchor.value <= 3 * np.mean(noise) else None

    @functools.cached_property
    def _base_fits(self) -> list[BaseFit]:
        """The separate places found at which the base distribution fits."""
        return [fit for each in self._anchors if (fit := self._fit_under_base(each.trial)) is not None]

    @functools.cached_property
    def _least(self) -> float:
        if not self._anchors:
            return math.inf
        if self._base_fits:
            return 0.0
        anchor = self._anchors[0]
        if not anchor.converged:
            warn(
                "The search for the least feasible delta stalled, so a smaller one may exist.",
                ConvergenceWarning,
            )
        exact = self.profile.changed(bandwidth=0.0).evaluate(Aim(), anchor.trial.position, anchor.trial)
        return -min(anchor.trial.value, exact.value if np.isfinite(exact.value) else 0)

    def least_delta(self) -> float:
        return self._least

    def baseline(self) -> float:
        if not self._base_fits or not all(fit.point_identified for fit in self._base_fits):
            return math.nan
        values = [_base_target(self.profile, fit.position) for fit in self._base_fits]
        return values[0] if np.ptp(values) <= 1e-3 * self.profile.spread else math.nan

    def moment_covariance(self) -> np.ndarray | None:
        return self.model.covariance

    @property
    def one_sided(self) -> np.ndarray:
        """Which data moments are inequalities."""
        return np.isinf(self.profile.all_limits.lower[self.profile.is_data])

    def relaxed(self, margin: Vector) -> "MomentSearch":
        other, (lower, upper, scale) = copy.copy(self), self.profile.all_limits
        for name in ("_anchors", "_base_fits", "_least"):
            vars(other).pop(name, None)
        widen = np.zeros(len(scale))
        widen[self.profile.is_data] = margin
        start = self._anchors[0].trial.position if self._anchors else self.profile.start
        limits = self.profile.all_limits._replace(lower=lower - widen, upper=upper + widen)
        other.profile, other._peaks = self.profile.changed(all_limits=limits, start=start), {-1: {}, 1: {}}
        return other

    def simulate(self, replicates: int, seed: int) -> np.ndarray:
        assert self.model.covariance is not None
        errors, sample = normal_errors(self.model.covariance, replicates, seed), self.profile.sample
        fit = self._base_fits[0]
        positions = np.clip(fit.position + errors @ fit.response().T, *self.profile.region[:2])
        return np.asarray(base_targets(self.profile.whole, sample.draws, sample.weights, positions))

    def bound(self, delta: float, side: str) -> Bound:
        sign = 1 if side == "upper" else -1
        if delta < self._least or not self._anchors:
            return Bound(EMPTY)
        found = None
        if delta > max(-self._anchors[0].trial.value, 0):
            found = self._search(delta, sign) if len(self.profile.start) else self._hold(delta, sign)
        # Within simulation error of zero, the neighbourhood is the base distribution.
        tiny = self._least == 0 and delta <= self._noise_ceiling
        if found is None and tiny:
            base = max((self._at_base(fit, sign) for fit in self._base_fits), key=lambda at: sign * at.value)
            return (
                base if delta <= max(-10 * self._anchors[0].trial.value, 0) else base._replace(status=STALLED)
            )
        return found or Bound(FAILED)

    def _hold(self, delta: float, sign: int) -> Bound | None:
        aim = Aim(sign, Budget(delta * (1 - 1e-9)))
        trial = self.profile.evaluate(aim, self.profile.start)
        if not np.isfinite(trial.value):
            return None
        point, none = trial.detail.point, np.zeros((0, 0))
        summit, priced = Summit(trial, True, none, np.zeros(0)), Aim(sign, Budget(delta, delta, point.tilt))
        return self._report(trial, [Peak(summit, priced, none, trial.value, point.status == SLACK)])

    def _continue(self, delta: float, sign: int, level: float) -> Peak | None:
        """Follow the optimum from the largest delta solved below this one, by steps of at most tenfold."""
        profile, peaks, anchor = self.profile, self._peaks[sign], self._anchors[0].trial
        least = max(-anchor.value, 0.0)
        while delta not in peaks:
            below = max((each for each in peaks if each < delta), default=None)
            room = min(delta - least, 0.1 if below is None else max(10.1 * (below - least), 0.1))
            step = delta if room == delta - least else least + room
            if below is None:
                near = anchor
                tilt = 2 * room / (profile.geometry(anchor).reach(room) + 1e-6 * profile.spread)
            else:
                near = peaks[below].summit.trial
                tilt = peaks[below].aim.budget.tilt * math.sqrt(room / (below - least))  # type: ignore[union-attr]
            aim = soft_aim(sign, step, least, tilt)
            start = profile.evaluate(aim, near.position, None if below is None else near)
            if not np.isfinite(start.value):
                return None
            peak = climb(profile, aim, start, level, *(() if step == delta else (1e-4,)))
            peaks[step] = peak
        return peaks[delta]

    def _further_starts(self, first: Peak, delta: float) -> Iterator[Trial]:
        """The other anchors within delta, and then random points about the best one."""
        generator, anchor = np.random.default_rng([self.seed, first.aim.sign + 1]), self._anchors[0].trial
        others = [each.trial.position for each in self._anchors[1:] if -each.trial.value < delta]
        root = np.linalg.cholesky(self._anchor_metric).T
        for index in range(self.starts - 1):
            normal = generator.normal(size=len(anchor.position))
            step = np.linalg.solve(root, normal * math.sqrt(min(delta + anchor.value, 1) / (normal @ normal)))
            tries = [anchor.position + step / 2**halvings for halvings in range(4)]
            for position in others[index : index + 1] + tries:
                trial = self.profile.evaluate(first.aim, np.clip(position, *self.profile.region[:2]))
                if np.isfinite(trial.value) and trial.detail.point.divergence < 1.5 * delta:
                    yield trial
                    break

    @functools.cached_property
    def _anchor_metric(self) -> np.ndarray:
        return self.profile.geometry(self._anchors[0].trial).metric

    def _search(self, delta: float, sign: int) -> Bound | None:
        anchor = self._anchors[0].trial
        level = sign * anchor.detail.target
        first = self._continue(delta, sign, level)
        if first is None:
            return None
        width = abs(first.value - level) + 1e-9 * self.profile.spread
        peaks = [first]
        for start in self._further_starts(first, delta):
            rough = climb(self.profile, first.aim, start, level, 1e-4)
            if rough.value > first.value + 1e-4 * width - self.tie or not first.summit.converged:
                peaks.append(climb(self.profile, rough.aim, rough.summit.trial, level))
        # A converged peak is preferred to a stalled one that beats it by next to nothing.
        peaks.sort(key=lambda each: -each.value - 1e-3 * width * each.summit.converged)
        best = self._peaks[sign][delta] = peaks[0]
        trial = sharpen(self.profile, best, anchor.position)
        if trial is None:
            return None
        ties = [each for each in peaks if each is best or each.value > best.value - self.tie]
        bound = self._report(trial, ties)
        lost = best.value - trial.detail.target
        return bound._replace(status=STALLED) if lost > 0.05 * width + 3 * bound.simulation_error else bound

    def _data_gradient(self, peak: Peak) -> Vector:
        gradient, jacobian = self.profile.differentiate(peak.aim, peak.summit.trial, shifts=True)
        gradient = gradient - peak.summit.multipliers @ jacobian
        return peak.aim.sign * gradient[self.profile.is_data[: len(gradient)]]

    def _simulation_error(self, peak: Peak, trial: Trial) -> float:
        """The standard deviation of the optimum over scrambles.

        By the envelope theorem it is enough to solve again at these parameters and this penalty. That fails
        where another scramble can barely fit there, as when it has no draw between two close thresholds.
        """
        budget, values, strained = peak.aim.budget, [], False
        assert budget is not None
        for profile in (self.profile, *self._other_scrambles()):
            again = profile.changed(bandwidth=0.0).evaluate(peak.aim, trial.position, peak.summit.trial)
            values.append(again.value - peak.summit.multipliers @ again.constraints)
            strained |= not again.detail.point.divergence < budget.delta + 2 * budget.give
        if not len(trial.position) or not (strained or math.isinf(_deviation(values))):
            return _deviation(values)
        anchor = self._anchors[0].trial
        searched = [search_again(each, peak, anchor) for each in self._other_scrambles()]
        return min(_deviation(values), _deviation([trial.detail.target, *searched]))

    def _report(self, trial: Trial, peaks: list[Peak]) -> Bound:
        table, point, target = trial.detail
        best, weights = peaks[0], table.tilted_weights(point.coefficients)
        assert best.aim.budget is not None
        # Exact indicators move in steps, so unused delta alone does not show that more would be of no use.
        spare = best.spare and point.divergence < 0.99 * best.aim.budget.delta
        status = STALLED if not best.summit.converged else SLACK if spare else CONVERGED
        errors = np.concatenate([self.profile.limits.violation(point.means[1:]), np.abs(trial.constraints)])
        return self._bound(status, trial.position, weights)._replace(
            value=table.sign * target,
            moment_error=float(errors.max()),
            simulation_error=self._simulation_error(best, trial),
            gradient=np.array([self._data_gradient(each) for each in peaks]),
        )

    def _bound(self, status: str, position: Vector, weights: Vector) -> Bound:
        draws, base = self.profile.sample.points
        used = float(self.divergence.between(weights, base))
        violation = self.profile.all_limits.violation(
            self.profile.base_table(position, exact=True).at_base()[0][1:]
        )
        if (group := self.model.group) is not None:
            draws = np.einsum("gij,nj->gni", group, draws).reshape(-1, draws.shape[1])
            base, weights = (np.tile(each, len(group)) / len(group) for each in (base, weights))
        params = self.model.start | self.profile.whole.packing.unpack(position)
        return Bound(status, math.nan, params, draws, base, weights, used, size=float(violation.max()))

    def _at_base(self, fit: BaseFit, sign: int) -> Bound:
        profile = self.profile
        if fit.point_identified:
            position, status, gradient = fit.position, CONVERGED, fit.slopes[0] @ fit.response()
        else:
            summit = fit.extreme(sign)
            position, status = summit.trial.position, CONVERGED if summit.converged else STALLED
            gradient = (
                sign
                * (np.concatenate([[0.0], summit.multipliers]) / profile.all_limits.scale)[profile.is_data]
            )
        values = []
        for each in (profile, *self._other_scrambles()):
            table = each.base_table(position, exact=True)
            means = table.at_base()[0]
            values.append(table.centre + means[0] - gradient @ means[1:][profile.is_data])
        bound = self._bound(status, position, profile.sample.points.weights)
        value = _base_target(profile, position)
        return bound._replace(
            value=value, moment_error=bound.size, simulation_error=_deviation(values), gradient=gradient
        )


def _base_target(profile: Profile, position: Vector) -> float:
    table = profile.base_table(position, exact=True)
    return table.centre + float(table.at_base()[0][0])


def _deviation(values: list[float]) -> float:
    if not np.isfinite(values).all():
        return math.inf
    return float(np.std(values, ddof=1)) if len(values) > 1 else 0.0


def _bandwidth(sample: Sample) -> float:
    """A width for smoothed indicators that holds some hundreds of draws.

    It is a power of √2, so that a new seed or a like sample compiles nothing again.
    """
    (draws, weights), dimension = sample.points, sample.points.draws.shape[1]
    deviation = math.sqrt(np.mean(weights @ (draws - weights @ draws) ** 2)) or 1.0
    count = len(weights) * sample.members
    share = min(0.1, 0.6 * count**-0.5 if dimension == 1 else 0.35 * count ** (-1 / 3.5))
    return 2.0 ** (round(2 * math.log2(deviation * share)) / 2)
