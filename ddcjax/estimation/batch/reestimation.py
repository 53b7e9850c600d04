"""A fit as a function of its fixed parameters and its data, evaluated at many points.

Sweeps, bootstraps, Monte Carlo studies and interval bounds all go through `Reestimator`.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import ConvergenceWarning, ValidityWarning, warn
from ddcjax.estimation.batch.chord import ROUGH, Effort
from ddcjax.estimation.batch.interpolation import Prediction
from ddcjax.estimation.batch.plans import Plan, direct_plan, shared_plan
from ddcjax.estimation.batch.programs import Analysis, Request, Shared, chord_block, factorised, newton_block
from ddcjax.estimation.dependence import warn_of_held_transitions, warn_of_unread
from ddcjax.estimation.fit import Fit, require_fit
from ddcjax.estimation.fitting import run_search
from ddcjax.estimation.linearisation import Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Status
from ddcjax.estimation.targets import Targets, not_finite
from ddcjax.runtime.compilation.mapping import by_point
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blocks import Arrays
from ddcjax.runtime.parallel.devices import devices, keep_scratch_memory, platform, room
from ddcjax.runtime.tracing import Stamped, digest, stamp

# Points that the middle of their block does not serve are split, at most this often, and then solved on their own.
_MOST_SPLITS, _ROUNDS_BEFORE_SPLITTING = 4, 10
# Derivatives must be accurate to this many times the tolerance, and those that predict others to the tolerance.
_DERIVATIVE_SLACK = 3


class _Points(NamedTuple):
    fixed: Float[np.ndarray, "points fixed"]
    statistics: Arrays
    starts: Float[np.ndarray, "points start"] | Prediction

    def take(self, rows: Any) -> "_Points":
        return jax.tree.map(lambda array: array[rows], self)

    def split(self, size: int) -> Iterator["_Points"]:
        return (self.take(slice(first, first + size)) for first in range(0, len(self.fixed), size))


def _joined(parts: Iterable[Arrays]) -> Arrays:
    parts = list(parts)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _put(found: Arrays, rows: np.ndarray, again: Arrays) -> None:
    for name in again.keys() & found.keys():
        found[name][rows] = again[name]


def stamp_targets(
    fit: Fit, given: Any, problem: Stamped[AbstractProblem]
) -> tuple[Analysis, Packing, tuple[int, ...]]:
    """Targets and problem ready for a compiled program, the targets' layout, and each counterfactual's size."""
    targets, shapes = Targets(fit, given), []

    def probe(both: tuple[Targets, AbstractProblem], params: Any, state: Array) -> Any:
        shapes.append(both[0].probe(both[1], params, state))
        return shapes[0]

    stamped = stamp((targets, problem.open()), probe, fit.all_params, fit.point.state, salt=problem.key)
    values, states = shapes[0]
    return stamped, targets.packing(fit, values), tuple(len(state) for state in states)


class Reestimator:
    """Re-estimates a fit at other fixed values, on other data, or both.

    A start is one vector: the estimates, the problem's state, and each counterfactual's state. Under the
    chord method it may go on with their derivatives. The programs do not depend on the number of points.

    Args:
        fit: A converged fit.
        targets: The user's targets.
        derivatives: Whether to differentiate in the fixed parameters.
        errors: The kind of standard error, or None for none.
        own_data: Whether each point will bring its own statistics.
    """

    def __init__(
        self,
        fit: Fit,
        targets: Any = None,
        *,
        derivatives: bool = True,
        errors: str | None = None,
        own_data: bool = False,
    ) -> None:
        require_fit(fit)
        self.own_data = own_data
        self.problem, self.point, self.settings = fit.problem, fit.point, fit.settings
        self.layout, self.errors = dataclasses.replace(fit.layout, sensitive=derivatives), errors
        self._problem = fit.stamped()
        self._targets, self.packing, sizes = stamp_targets(fit, targets, self._problem)
        if derivatives:
            warn_of_unread(fit, self._targets)
            warn_of_held_transitions(fit, self._targets, first_stage=False)
        self._request = Request(self.layout, (len(fit.point.state), *sizes), errors)
        self._cut = len(fit.point.free) + len(fit.point.state)
        self._last: dict[Any, tuple[Any, Shared]] = {}
        self._plans: dict[tuple[int, int], Plan] = {}
        # Derivatives for starts that have none: those of the first call's point that is nearest to the fit.
        self._usual: np.ndarray | None = None
        # Re-estimates depend on the problem, its bounds, which optimum was found, and each unit's counts.
        optimum = [f"{x:.5e}" for x in fit.point.free]
        inputs = fit.fingerprint, fit.settings, optimum, *fit.sample.beyond_totals().values()
        self.fingerprint = digest(
            inputs, self._targets.fingerprint(), self.packing.labels, derivatives, errors
        )
        # Each estimate's natural unit, as in `step_sizes`.
        level = max(abs(float(fit.criterion)), 1)
        self.units = np.sqrt(level / np.maximum(np.abs(np.diag(fit.hessian)), level))
        # NaN tells a counterfactual to start cold.
        self.start = np.concatenate([fit.point.free, fit.point.state, np.full(sum(sizes), np.nan)])

    @property
    def plan(self) -> Plan:
        """How the points are solved on the device that is in use here and now."""
        if (device := room()) not in self._plans:
            shared = None
            if len(self.point.state) and self.problem.minimises_criterion:
                data = sum(np.size(table) for table in self.problem.statistics().values()) * self.own_data
                shared = shared_plan(self._problem, self._targets, self.layout, self.point, data)
            self._plans[device] = shared or self._direct_plan()
        return self._plans[device]

    def _direct_plan(self) -> Plan:
        counts = [1, *map(len, self._targets.open()[0].stacks)]
        largest = max(self._problem.largest, self._targets.largest // max(counts))
        state = max(size // count for size, count in zip(self._request.states, counts, strict=True))
        # A stack of small models is laid out as one of them is, since fewer lanes are slower.
        one, whole = (direct_plan(count * largest, count * state) for count in (1, max(counts)))
        return one if one.lanes_last else whole

    @property
    def block(self) -> int:
        return self.plan.block

    @property
    def anchor_size(self) -> int:
        """The numbers that a solved point takes, with all that predicts its neighbours."""
        return len(self.start) * len(self.point.fixed) + self._request.size(self.plan.shared)

    def __call__(
        self,
        fixed: Float[np.ndarray, "points fixed"] | None = None,
        statistics: dict[str, np.ndarray] | None = None,
        starts: Float[np.ndarray, "points start"] | Prediction | None = None,
        *,
        keep_starts: bool = False,
        keep_derivatives: bool = False,
    ) -> Arrays:
        """Estimate at each point. An argument that is left out takes the fit's own value everywhere.

        Each array of the result has the points first: "value" (in the order of `packing`), "criterion",
        "converged" and "at_bound"; "derivative" (targets, fixed) and "standard_error" if asked for; with
        `keep_starts`, the solved "start" and its "start_slope" (fixed, start); and with `keep_derivatives`
        the "start_derivatives" that may follow it, if the plan has any. Failures hold NaN.
        """
        keep_scratch_memory()
        count, plan = len(jax.tree.leaves((fixed, statistics, starts))[0]), self.plan
        fixed = np.broadcast_to(self.point.fixed if fixed is None else fixed, (count, len(self.point.fixed)))
        starts = self.start if starts is None else starts
        if not isinstance(starts, Prediction):
            starts = np.broadcast_to(starts, (count, starts.shape[-1]))
        points, kept = (
            _Points(fixed, statistics or {}, starts),
            {"start", "start_slope"} if keep_starts else set(),
        )
        if plan.shared:
            found = self._by_chord(points, plan, kept, keep_derivatives)
        else:
            found = self._by_newton(points, False, kept)
        found["at_bound"] = np.zeros(count, bool)
        if len(stragglers := np.flatnonzero(~found["converged"])):
            _put(found, stragglers, self._by_search(points.take(stragglers), kept))
        return self._finished(found, statistics or {})

    def search(self, fixed: np.ndarray, statistics: dict[str, np.ndarray], start: np.ndarray) -> Outcome:
        """One safeguarded search, from `start` and failing that from the fit. It reuses `estimate`'s program."""
        problem = _with_statistics(self._problem, statistics) if statistics else self._problem
        layout, size = dataclasses.replace(self.layout, sensitive=False), self._cut
        for each in (start, self.start):
            free, state = np.split(each[:size], [layout.free.size])
            point = Point(np.clip(free, self.settings.lower, self.settings.upper), np.asarray(fixed), state)  # type: ignore[arg-type]
            outcome = jax.device_get(run_search(problem, point, self.settings, layout))
            if outcome.status == Status.CONVERGED or np.array_equal(each[:size], self.start[:size]):
                break
        return outcome

    def _by_search(self, points: _Points, kept: set[str]) -> Arrays:
        points = points._replace(starts=np.array(points.starts))
        outcomes = [self.search(*points.take(row)) for row in range(len(points.fixed))]  # type: ignore[arg-type]
        points.starts[:, : self._cut] = [np.append(each.point.free, each.point.state) for each in outcomes]  # type: ignore[index]
        converged = np.array([outcome.status == Status.CONVERGED for outcome in outcomes])
        at_bound = converged & [outcome.at_bound.any() for outcome in outcomes]
        return self._by_newton(points, True, kept) | {"converged": converged, "at_bound": at_bound}

    def _by_newton(self, points: _Points, trusted: bool, kept: set[str]) -> Arrays:
        plan = self._direct_plan().for_count(len(points.fixed))
        return _joined(
            self._run(newton_block, plan, part, plan.block, np.bool_(trusted), len(part.fixed), kept)
            for part in points.split(plan.block)
        )

    def _by_chord(self, points: _Points, plan: Plan, kept: set[str], keep_derivatives: bool) -> Arrays:
        """Chord steps, on a nearer factorisation for the points that need one, and Newton's steps for the rest."""
        accuracy = _DERIVATIVE_SLACK * self.settings.tolerance if self._request.needs_slopes else ROUGH
        if keep_derivatives or self._usual is None:
            kept, accuracy = kept | {"start_derivatives"}, self.settings.tolerance

        def solve(points: _Points, splits: int) -> Arrays:
            spread = np.ptp(points.fixed, axis=0) * bool(splits)
            # Anchors lie far apart, and are kept whole. So they can soon go on with a nearer factorisation.
            can_go_on = keep_derivatives and "start" in kept and spread.any()
            effort = Effort(accuracy, _ROUNDS_BEFORE_SPLITTING) if can_go_on else Effort(accuracy)
            sized = plan.for_count(len(points.fixed))
            found = _joined(
                self._run(chord_block, sized, group, sized.lanes, effort, near, kept)
                for part in points.split(sized.block)
                for near in [self._factorised(part)]
                for group in part.split(sized.lanes)
            )
            gaining, slow = found.pop("gaining"), np.flatnonzero(~found["solved"])
            if not (spread.any() and len(slow)):
                return found
            if can_go_on:
                reached = np.hstack([found["start"], found["start_derivatives"]])
                points = points._replace(
                    starts=np.where(gaining[:, None], reached, self._fitted(points.starts, plan))
                )
            along = points.fixed[slow] / np.where(spread > 0, spread, 1)
            order = np.argsort(along[:, np.argmax(np.ptp(along, axis=0))])
            for rows in filter(len, np.array_split(slow[order], 2)):
                _put(found, rows, solve(points.take(rows), splits - 1))
            return found

        found = solve(points, _MOST_SPLITS)
        slow = np.flatnonzero(~found.pop("solved"))
        if "start_derivatives" in kept:
            found["start_derivatives"][~found["converged"]] = np.nan
            if self._usual is None:
                distance = np.where(
                    found["converged"], np.abs(points.fixed - self.point.fixed).sum(axis=1), np.inf
                )
                self._usual = found["start_derivatives"][np.argmin(distance)].copy()
            if not keep_derivatives:
                del found["start_derivatives"]
        if len(slow):
            _put(found, slow, self._by_newton(points.take(slow), False, kept))
        return found

    def _factorised(self, points: _Points) -> Shared:
        """The factorisations at the middle point. The last are kept, since a bootstrap needs no others."""
        (fixed, _, starts), device = points.take([len(points.fixed) // 2]), devices()[0]
        middle, last = (fixed[0], np.asarray(starts)[0, : len(self.start)]), self._last.get(device)
        if last is None or not all(
            np.array_equal(*pair, equal_nan=True) for pair in zip(middle, last[0], strict=True)
        ):
            last = self._last[device] = middle, factorised(self._targets, *middle, self._request)
        return last[1]

    def _run(
        self, program: Any, plan: Plan, points: _Points, width: int, option: Any, more: Any, kept: set[str]
    ) -> Arrays:
        """One call of a program that takes `width` points, each with this `option`."""
        count = len(points.fixed)

        def on_host(result: Array | list[Array]) -> np.ndarray:
            if isinstance(result, list):
                return np.concatenate(list(map(on_host, result)), axis=-1)
            return by_point(result, plan.lanes_last, count)

        # The last point is repeated, so that every call has one shape.
        fixed, statistics, starts = (
            points if count == width else points.take(np.minimum(np.arange(width), count - 1))
        )
        block = (
            fixed,
            statistics,
            self._fitted(starts, plan),
            jax.tree.map(lambda each: np.full(width, each), option),
        )
        found = program(self._targets, self.settings, block, more, self._request, plan)
        return {
            name: on_host(each)
            for name, each in found.items()
            if name in kept or not name.startswith("start")
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": {}}

    def _fitted(self, starts: Any, plan: Plan) -> Any:
        """Starts of the length that the plan's program takes."""
        module: Any = np if platform() == "cpu" else jax.numpy
        if isinstance(starts, Prediction):
            starts = np.asarray(starts) if module is np else starts.on_device()
        missing = self._request.size(plan.shared) - starts.shape[1]
        if missing <= 0:
            return starts[:, :missing] if missing else starts
        usual = np.zeros(missing) if self._usual is None else self._usual
        return module.concatenate([starts, module.broadcast_to(usual, (len(starts), missing))], axis=1)

    def _finished(self, found: Arrays, statistics: dict[str, np.ndarray]) -> Arrays:
        """Add standard errors, and put NaN wherever a number is not valid."""
        if "hessian" in found:
            hessian, slopes = found.pop("hessian"), found.pop("slopes")
            parts = {name[5:]: found.pop(name) for name in list(found) if name.startswith("part:")}
            with np.errstate(all="ignore"):
                covariance = self.problem.covariance(self.errors, hessian, parts, statistics)  # type: ignore[arg-type]
                found["standard_error"] = np.sqrt(np.sum(slopes @ covariance * slopes, axis=-1))
        if found["converged"].all() and not found["at_bound"].any():
            return found
        for name, array in found.items():
            if array.dtype != bool:
                interior_only = name in ("derivative", "standard_error", "start_slope")
                array[~found["converged"] | (found["at_bound"] & interior_only)] = np.nan
        return found

    @property
    def analysis(self) -> Analysis:
        return self._targets

    def warn_of_failures(self, found: Arrays, what: str, describe: Callable[[int], str]) -> None:
        """Count the points that failed, and name the first and the last.

        `what` is their name in the plural, such as "replicates". `describe` names one by its flat position.
        """

        def where(flagged: np.ndarray) -> str:
            first, last = (describe(int(at)) for at in np.flatnonzero(flagged)[[0, -1]])
            return (
                f"That is at {first}."
                if first == last
                else f"The first is at {first}, and the last at {last}."
            )

        converged, at_bound = found["converged"], found["at_bound"]
        if not converged.all():
            warn(
                f"{np.sum(~converged):,} of {converged.size:,} {what} did not converge and hold NaN. "
                + where(~converged),
                ConvergenceWarning,
            )
        if at_bound.any():
            warn(
                f"A bound is active at {at_bound.sum():,} {what}: derivatives and errors there are NaN. "
                + where(at_bound),
                ValidityWarning,
            )
        undefined = converged & ~np.isfinite(found["value"]).all(axis=-1)
        if undefined.any():
            names = not_finite(self.packing, found["value"][undefined])
            warn(
                f"At {undefined.sum():,} {what}, a target is not finite or was not solved: {', '.join(names)}. "
                + where(undefined),
                ConvergenceWarning,
            )


@jax.jit
def _with_statistics(
    problem: Stamped[AbstractProblem], statistics: dict[str, Array]
) -> Stamped[AbstractProblem]:
    leaves = jax.tree.leaves(problem.open().with_statistics(statistics))
    return Stamped([leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)], problem.structure)
