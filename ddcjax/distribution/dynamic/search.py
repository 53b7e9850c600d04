"""The search for a fitted dynamic model's bounds, one delta and side at a time."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ddcjax.distribution.dynamic.ascent import Stage, maximise_target
from ddcjax.distribution.dynamic.ordering import lead_over_neighbour, overtaken
from ddcjax.distribution.dynamic.other_points import near_optima, random_start
from ddcjax.distribution.dynamic.setting import Setting
from ddcjax.distribution.dynamic.subspace import Feasible
from ddcjax.distribution.dynamic.system import Matrix, Vector
from ddcjax.distribution.search import CONVERGED, FAILED, SLACK, STALLED, Bound
from ddcjax.errors import InputError
from ddcjax.runtime.parallel.blas import one_blas_thread

# The share of delta, spread over the moments, that weighs the barrier of a projection set.
_BARRIER_SHARE = 2e-3
# A projection set at delta = 0 is taken at this delta, which can only widen it.
_NEARLY_ZERO = 1e-5
#: Two searches found one optimum if they differ by less than this share of its distance from the baseline.
TIE = 1e-3


@dataclasses.dataclass
class DynamicSearch(Setting):
    """Each bound is sought as if it were the only one, and earlier ones can only widen it."""

    _solved: dict[tuple[str, str], dict[float, Feasible]] = dataclasses.field(
        default_factory=dict, init=False
    )
    _stages: dict[tuple[str, str], list[Stage]] = dataclasses.field(default_factory=dict, init=False)

    def _tilts(self, form: str) -> Matrix | None:
        """The paper's form tilts the distribution only by a target that is itself a mean over shocks."""
        direction = self.origin.slopes.target_by_means[:, None]
        if form == "mpec" and self.estimand.is_probability:
            return direction
        return None if form == "full" else direction[:, :0]

    def _nearest(self, form: str, side: str, delta: float) -> Feasible:
        solved = self._solved.setdefault((form, side), {})
        return solved.get(max((each for each in solved if each <= delta), default=-1.0), self.origin)

    def _lead(self, found: Feasible, sign: int) -> Vector | None:
        binary = self.estimand.is_probability and len(self.estimand.model.actions) == 2
        return lead_over_neighbour(found, sign, self.origin.point.value) if binary else None

    def _maximise(self, start: Feasible, delta: float, side: str, form: str) -> Feasible:
        if start.status == SLACK and start is self._nearest(form, side, delta):
            # An optimum that left part of a smaller delta unused is still one.
            return start
        stages = [Stage(start)]
        if start.system.margins.any():
            stages = [Stage(_with_barrier(start, delta))]
        elif start is self.origin:
            stages = self._stages.setdefault((form, side), stages)
        sign = 1 if side == "upper" else -1
        space = self.space._replace(tilts=self._tilts(form))
        found = maximise_target(stages, delta, sign, self.origin.point.value, space)
        return found if self._lead(found, sign) is None else found._replace(status=SLACK)

    def _past_neighbours(self, found: Feasible, delta: float, side: str) -> Feasible:
        """While a probability is held up by a matched one, try to make their thresholds change places."""
        sign = 1 if side == "upper" else -1
        while self.has_all_tilts and (lead := self._lead(found, sign)) is not None:
            if (start := overtaken(self.origin, lead, delta, self.space)) is None:
                break
            further = self._maximise(start, delta, side, "full")
            if not sign * (further.point.value - found.point.value) > 0:
                break
            found = further
        return found

    def _ties(self, ends: list[Feasible], sign: int) -> list[Feasible]:
        top = max(sign * each.point.value for each in ends)
        near = top - TIE * abs(top - sign * self.origin.point.value)
        return [each for each in ends if sign * each.point.value >= near]

    def _best(self, ends: list[Feasible], sign: int) -> Feasible:
        """The furthest end, or one that ties with it and has converged."""
        return max(self._ties(ends, sign), key=lambda each: (each.status != STALLED, sign * each.point.value))

    def bound(self, delta: float, side: str) -> Bound:
        with one_blas_thread():
            if delta == 0 and not self.origin.system.margins.any():
                return self._at_base()
            return self._bound(delta or _NEARLY_ZERO, side)

    def _bound(self, delta: float, side: str) -> Bound:
        ends, sign = self.optima(delta, side), 1 if side == "upper" else -1
        return self._counted(self.describe(ends[0], sign), ends, sign) if ends else Bound(FAILED)

    def _counted(self, bound: Bound, ends: list[Feasible], sign: int) -> Bound:
        return bound._replace(starts=self.options.starts, starts_at_best=len(self._ties(ends, sign)))

    def optima(self, delta: float, side: str) -> list[Feasible]:
        """Where the search ends from each start, with the best first."""
        sign = 1 if side == "upper" else -1
        if delta <= self.origin.point.divergence * 1.001:
            # The rule's own error already costs more than delta.
            return []
        form = self.options.form if self._is_tilted else "untilted"
        inside = self._nearest("untilted", side, delta), self._nearest(form, side, delta)
        guide, found = self._ascents(self.origin, self.origin, delta, side)
        # A probability has a local optimum between any two matched ones.
        doubtful = found.status != CONVERGED or self.estimand.is_probability
        if inside[1] is not self.origin and (
            doubtful or sign * (found.point.value - inside[1].point.value) < 0
        ):
            continued = self._ascents(*inside, delta, side)
            guide, found = (
                self._best(list(pair), sign) for pair in zip((guide, found), continued, strict=True)
            )
        ends, space = (
            [self._past_neighbours(found, delta, side)],
            self.space._replace(tilts=self._tilts(form)),
        )
        for index in range(1, self.options.starts):
            start = random_start(self.origin, delta, space, np.random.default_rng([self.options.seed, index]))
            ends += [] if start is None else [self._maximise(start, delta, side, form)]
        found = self._best(ends, sign)
        self._solved["untilted", side][delta], self._solved[form, side][delta] = guide, found
        return [found, *(each for each in ends if each is not found)]

    @property
    def _is_tilted(self) -> bool:
        return self.options.form == "full" or self.estimand.is_probability

    def _ascents(
        self, untilted: Feasible, tilted: Feasible, delta: float, side: str
    ) -> tuple[Feasible, Feasible]:
        """The optimum with no tilt and the bound itself, from a start for each."""
        # With no tilt the search follows the ridge quickly, and passes the points where thresholds cross.
        guide, sign = self._maximise(untilted, delta, side, "untilted"), 1 if side == "upper" else -1
        if not self._is_tilted:
            return guide, guide
        is_probability = self.estimand.is_probability
        starts = sorted([guide, tilted], key=lambda each: -sign * each.point.value)[: 1 + is_probability]
        found = self._best([self._maximise(start, delta, side, self.options.form) for start in starts], sign)
        return guide, found._replace(status=STALLED) if is_probability and guide.status == STALLED else found

    def _untilted(self) -> Vector:
        """The origin, less the small multipliers that correct the quadrature."""
        position = self.origin.point.position.copy()
        self.origin.system.split(position)[2][:] = 0
        return position

    def _at_base(self) -> Bound:
        at_base = self.origin._replace(point=self.origin.system.evaluate(self._untilted()), status=CONVERGED)
        return self.describe(at_base, 1)._replace(
            value=self.value,
            simulation_error=0.0,
            price=np.nan,
            derivative=None if self.base is None else self.base.value_slopes,
        )

    def relaxed(self, margin: Float[np.ndarray, " data"]) -> "DynamicSearch":
        if not self.space.moving.all():
            held = np.array(self.estimated.labels)[~self.space.moving].tolist()
            raise InputError(
                f"A projection set cannot allow for the sampling error of {held}, which are estimated but held. "
                "Use method='bootstrap', or fix them in the fit."
            )
        margins = np.zeros(len(self.origin.system.required))
        margins[self.observed] = margin
        system = dataclasses.replace(
            self.origin.system, margins=margins, barrier=_barrier(margins, _NEARLY_ZERO)
        )
        point = system.restore(self._untilted(), None)
        if point is None:
            raise InputError("The projection set has no starting point. Check the fit's standard errors.")
        return dataclasses.replace(self, origin=Feasible(system, point, system.linearise(point)))

    def near_optimal_gradients(self, delta: float, side: str, tie: float) -> list[np.ndarray]:
        """Those of the other starts' ends, and of the edge of the set of parameters within `tie` of the bound."""
        sign, form = 1 if side == "upper" else -1, self.options.form if self._is_tilted else "untilted"
        with one_blas_thread():
            best, *others = self.optima(delta, side)
            near = others + near_optima(best, delta, sign, tie, self.space._replace(tilts=self._tilts(form)))
            quick = dataclasses.replace(self, options=dataclasses.replace(self.options, scrambles=0))
            return [
                np.asarray(quick.describe(each, sign).gradient)
                for each in near
                if each.status == CONVERGED and sign * (best.point.value - each.point.value) <= tie
            ]


def _barrier(margins: Vector, delta: float) -> float:
    return _BARRIER_SHARE * delta / max(int(np.count_nonzero(margins)), 1)


def _with_barrier(start: Feasible, delta: float) -> Feasible:
    """Raise the barrier's weight towards its share of `delta`, as far as the point can follow."""
    system, point = start.system, start.point
    while system.barrier < (wanted := _barrier(system.margins, delta)):
        raised = dataclasses.replace(system, barrier=min(wanted, 3 * system.barrier))
        found = raised.restore(point.position, None)
        if found is None or found.divergence >= delta:
            break
        system, point = raised, found
    return start if system is start.system else Feasible(system, point, system.linearise(point), start.price)
