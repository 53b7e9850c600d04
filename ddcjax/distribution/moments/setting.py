"""What a moment model's bounds are about: its points, its best fits, and the report on a bound that was found."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.moments.base_fit import BaseFit
from ddcjax.distribution.moments.checks import check_continuity, check_exponential_moments
from ddcjax.distribution.moments.integrals import Scramble, base_targets
from ddcjax.distribution.moments.model import MomentFunction, MomentModel, wrap
from ddcjax.distribution.moments.outer import (
    Optimum,
    best_fit,
    meet_budget,
    search_again,
)
from ddcjax.distribution.moments.profile import Objective, Profiled
from ddcjax.distribution.moments.quadratic import Vector
from ddcjax.distribution.moments.sqp import LocalMaximum, Trial
from ddcjax.distribution.search import CONVERGED, SLACK, STALLED, Bound, normal_errors
from ddcjax.dynamic.shocks import WeightedPoints
from ddcjax.errors import ConvergenceWarning, InputError, require_known, warn
from ddcjax.runtime.packing import Packing, as_count, as_numbers

#: Before the base distribution is said not to fit, at least this many starts are tried.
_STARTS_WHEN_REJECTED = 6


def _no_target(shocks: Any, params: Any) -> float:
    return 0.0


class MomentSetting:
    """A model, a target and a divergence. `distribution_bounds` describes the options."""

    threaded = True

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
        scrambles: int | None = None,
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
        self.scrambles, self.tie = as_count(4 if scrambles is None else scrambles, "scrambles"), float(tie)
        self._points = functools.partial(model.shocks.points, draws, sequence=sequence, spread=spread)
        self._layout = (divergence, [block.size for block in model.blocks], members)
        sample = Scramble(self._points(seed=seed), *self._layout)
        count = sum(sample.sizes)
        if not isinstance(model.shocks, WeightedPoints) and draws < 10 * (1 + count):
            raise InputError(
                f"{draws} draws are too few for {count} moments. Use {100 * (1 + count)} or more."
            )
        if smoothing is not None and (as_numbers(smoothing, "smoothing").ndim or smoothing <= 0):
            raise InputError(f"smoothing must be positive, not {smoothing!r}.")
        bandwidth = _bandwidth(sample) if smoothing is None else float(smoothing)
        varies = len(held) < len(model.start)
        self.profile = Profiled(model, target, sample, held, bandwidth * varies, form == "mpec" and varies)
        self.starts, self._given = self._read_starts(starts)
        check_exponential_moments(self.profile, model.shocks)
        check_continuity(self.profile)
        self.fingerprint = self.profile.fingerprint
        # Four times the misfit that independent draws would leave on average.
        self._noise_ceiling = 2 * len(self.profile.is_data) / len(sample.points.weights)
        # By sign and delta: the steps of the continuation, and the best optima found with whether they lie on it.
        self._path: dict[int, dict[float, Optimum]] = {-1: {}, 1: {}}
        self._optima: dict[int, dict[float, tuple[Optimum, bool]]] = {-1: {}, 1: {}}
        self._others: dict[int, Scramble] = {}
        #: The fixed parameters in which each bound gets a derivative.
        self.varied: tuple[str, ...] = ()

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
                self.profile.region.clip(self.profile.whole.packing.pack(self.model.start | dict(each)))
            )
        return 1 + len(given), given

    def other_scrambles(self) -> Iterator[Profiled]:
        for index in range(0 if isinstance(self.model.shocks, WeightedPoints) else self.scrambles):
            if (sample := self._others.get(index)) is None:
                seed = int(np.random.SeedSequence([self.seed, 1 + index]).generate_state(1)[0])
                sample = Scramble(self._points(seed=seed), *self._layout)
                self._others |= {index: sample} if sample.draws.size <= 2**21 else {}
            yield self.profile.changed(sample=sample)

    @functools.cached_property
    def _minima(self) -> list[LocalMaximum]:
        """The distinct local minima of the least divergence, best first."""
        profile, (lower, upper) = self.profile, self.profile.region[:2]
        generator, boxed = np.random.default_rng(self.seed), np.isfinite(upper - lower)
        origins, minima = [profile.start, *self._given], list[LocalMaximum]()
        for index in range(max(self.starts, _STARTS_WHEN_REJECTED) if len(lower) else 1):
            if index >= self.starts and any(-each.trial.value <= self._noise_ceiling for each in minima):
                break
            if index >= len(origins):
                step = generator.normal(size=len(lower)) * (1 + np.abs(profile.start)) / math.sqrt(len(lower))
                step[boxed] = generator.uniform(lower[boxed], upper[boxed]) - profile.start[boxed]
                origins.append(np.clip(profile.start + step, lower, upper))
            found = best_fit(profile, origins[index], direct=index > 0)
            if found and not any(
                np.allclose(found.trial.position, each.trial.position, 1e-2, 1e-2) for each in minima
            ):
                minima.append(found)
        return sorted(minima, key=lambda each: round(-each.trial.value, 9))

    @property
    def _best_fit(self) -> Trial:
        return self._minima[0].trial

    @property
    def best_position(self) -> Vector:
        return self._best_fit.position if self._minima else self.profile.start

    def _fit_under_base(self, minimum: Trial) -> BaseFit | None:
        """The fit at a minimum, or None if the base distribution misses the moments there."""
        if -minimum.value > self._noise_ceiling:
            return None
        fit = BaseFit(self.profile, minimum.position)
        if -minimum.value <= 1e-12:
            return fit
        # A misfit no larger than the difference between two scrambles is no evidence against the base.
        noise = [
            fit.divergence_of(each.base_table(minimum.position, exact=True).at_base()[0])
            for each in self.other_scrambles()
        ]
        return fit if noise and -minimum.value <= 3 * np.mean(noise) else None

    @functools.cached_property
    def _base_fits(self) -> list[BaseFit]:
        """The separate places found at which the base distribution fits."""
        return [fit for each in self._minima if (fit := self._fit_under_base(each.trial)) is not None]

    @functools.cached_property
    def _least(self) -> float:
        if not self._minima:
            return math.inf
        if self._base_fits:
            return 0.0
        minimum = self._best_fit
        if not self._minima[0].converged:
            warn(
                "The search for the least feasible delta stalled, so a smaller one may exist.",
                ConvergenceWarning,
            )
        exact = self.profile.unsmoothed.evaluate(Objective(), minimum.position, minimum)
        return -min(minimum.value, exact.value if np.isfinite(exact.value) else 0)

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

    def simulate(self, replicates: int, seed: int) -> np.ndarray:
        assert self.model.covariance is not None
        errors, sample = normal_errors(self.model.covariance, replicates, seed), self.profile.sample
        fit = self._base_fits[0]
        positions = self.profile.region.clip(fit.position + errors @ fit.response().T)
        return np.asarray(base_targets(self.profile.whole, sample.draws, sample.weights, positions))

    def _data_gradient(self, optimum: Optimum) -> Vector:
        gradient, jacobian = self.profile.differentiate(optimum.objective, optimum.trial, shifts=True)
        gradient = gradient - optimum.multipliers @ jacobian
        return optimum.objective.sign * gradient[self.profile.is_data[: len(gradient)]]

    def _widened(self, position: Vector) -> tuple[Profiled, Vector]:
        """The model with the `varied` parameters after the free ones, and this position in it."""
        given = self.profile.whole.packing.unpack(position) | {
            name: self.model.fixed[name] for name in self.varied
        }
        packing = Packing.of(given)
        whole, features = (
            dataclasses.replace(each, packing=packing) for each in (self.profile.whole, self.profile.features)
        )
        return self.profile.changed(whole=whole, features=features), np.asarray(packing.pack(given))

    def _derivative(self, optimum: Optimum) -> Vector:
        """The envelope theorem, in the `varied` parameters."""
        sign, level = optimum.objective.sign, optimum.objective.sign * self._best_fit.detail.target
        if len(optimum.trial.position):
            # An error in the parameters is of second order in the bound, but of first order here.
            optimum = meet_budget(self.profile, optimum.objective, optimum.trial, level, 1e-10, optimum)
        trial = optimum.trial
        wide, position = self._widened(trial.position)
        table = wide.sample.table(wide.features, position, sign, wide.bandwidth)
        trial = trial._replace(position=position, detail=trial.detail._replace(table=table))
        if not len(optimum.trial.position):
            # With every parameter held nothing is smoothed, and an exact step would hide its slope.
            wide = wide.changed(bandwidth=_bandwidth(wide.sample))
            trial = wide.evaluate(optimum.objective, position, trial)
        gradient, jacobian = wide.differentiate(optimum.objective, trial)
        return sign * (gradient - optimum.multipliers @ jacobian)[-len(self.varied) :]

    def _base_derivative(self, fit: BaseFit) -> Vector:
        wide, position = self._widened(fit.position)
        table = wide.changed(bandwidth=wide.bandwidth or _bandwidth(wide.sample)).base_table(position)
        slopes = table.slopes(fit.zero)[0][:, -len(self.varied) :]
        return slopes[0] - fit.slopes[0] @ fit.response(data_only=False) @ slopes[1:]

    def _simulation_error(self, optimum: Optimum, trial: Trial) -> float:
        """The standard deviation of the optimum over scrambles.

        By the envelope theorem it is enough to solve again at these parameters and this penalty. That fails
        where another scramble can barely fit there, as when it has no draw between two close thresholds.
        """
        budget, values, strained = optimum.objective.budget, [], False
        for profile in (self.profile, *self.other_scrambles()):
            again = profile.unsmoothed.evaluate(optimum.objective, trial.position, optimum.trial)
            values.append(again.value - optimum.multipliers @ again.constraints)
            strained |= not again.detail.point.divergence < budget.delta + 2 * budget.slope
        if not len(trial.position) or not (strained or math.isinf(deviation_of(values))):
            return deviation_of(values)
        searched = [search_again(each, optimum, self._best_fit) for each in self.other_scrambles()]
        return min(deviation_of(values), deviation_of([trial.detail.target, *searched]))

    def _report(self, trial: Trial, optima: list[Optimum], error: float | None = None) -> Bound:
        table, point, target = trial.detail
        best, weights = optima[0], table.tilted_weights(point.coefficients)
        # Exact indicators move in steps, so unused delta alone does not show that more would be of no use.
        spare = best.spare and point.divergence < 0.99 * best.objective.budget.delta
        status = STALLED if not best.converged else SLACK if spare else CONVERGED
        errors = np.concatenate([self.profile.limits.violation(point.means[1:]), np.abs(trial.constraints)])
        return self.bound_of(status, trial.position, weights)._replace(
            value=table.sign * target,
            moment_error=float(errors.max()),
            simulation_error=self._simulation_error(best, trial) if error is None else error,
            price=0.0 if spare else table.sign / best.trial.detail.point.tilt,
            derivative=self._derivative(best) if self.varied else None,
            gradient=np.array([self._data_gradient(each) for each in optima]),
        )

    def bound_of(self, status: str, position: Vector, weights: Vector) -> Bound:
        draws, base = self.profile.sample.points
        used = float(self.divergence.between(weights, base))
        means = self.profile.base_table(position, exact=True).at_base()[0][1:]
        size = float(self.profile.all_limits.violation(means).max())
        if (group := self.model.group) is not None:
            draws = np.einsum("gij,nj->gni", group, draws).reshape(-1, draws.shape[1])
            base, weights = (np.tile(each, len(group)) / len(group) for each in (base, weights))
        params = self.model.start | self.profile.whole.packing.unpack(position)
        return Bound(status, math.nan, params, draws, base, weights, used, size=size)

    def _at_base(self, fit: BaseFit, sign: int) -> Bound:
        profile = self.profile
        if fit.point_identified:
            position, status, gradient = fit.position, CONVERGED, fit.slopes[0] @ fit.response()
        else:
            end = fit.extreme(sign)
            position, status = end.trial.position, CONVERGED if end.converged else STALLED
            gradient = (
                sign * (np.concatenate([[0.0], end.multipliers]) / profile.all_limits.scale)[profile.is_data]
            )
        values = []
        for each in (profile, *self.other_scrambles()):
            table = each.base_table(position, exact=True)
            means = table.at_base()[0]
            values.append(table.centre + means[0] - gradient @ means[1:][profile.is_data])
        bound = self.bound_of(status, position, profile.sample.points.weights)
        value = _base_target(profile, position)
        return bound._replace(
            value=value,
            derivative=self._base_derivative(fit) if self.varied and fit.point_identified else None,
            moment_error=bound.size,
            simulation_error=deviation_of(values),
            gradient=gradient,
        )


def _base_target(profile: Profiled, position: Vector) -> float:
    table = profile.base_table(position, exact=True)
    return table.centre + float(table.at_base()[0][0])


def deviation_of(values: list[float]) -> float:
    if not np.isfinite(values).all():
        return math.inf
    return float(np.std(values, ddof=1)) if len(values) > 1 else 0.0


def _bandwidth(sample: Scramble) -> float:
    """A width for smoothed indicators that holds some hundreds of draws.

    It is a power of √2, so that a new seed or a like sample compiles nothing again.
    """
    (draws, weights), dimension = sample.points, sample.points.draws.shape[1]
    deviation = math.sqrt(np.mean(weights @ (draws - weights @ draws) ** 2)) or 1.0
    count = len(weights) * sample.members
    share = min(0.1, 0.6 * count**-0.5 if dimension == 1 else 0.35 * count ** (-1 / 3.5))
    return 2.0 ** (round(2 * math.log2(deviation * share)) / 2)
