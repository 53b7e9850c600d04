"""The search for a fitted dynamic model's bounds, one delta and side at a time."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.dynamic.ascent import Stage, maximise_target
from ddcjax.distribution.dynamic.assembly import Options
from ddcjax.distribution.dynamic.economy import Estimand
from ddcjax.distribution.dynamic.integrals import integrate, weighted_points
from ddcjax.distribution.dynamic.lines import Lines, build_lines
from ddcjax.distribution.dynamic.sampling import simulate_target
from ddcjax.distribution.dynamic.subspace import Feasible, SearchSpace
from ddcjax.distribution.dynamic.system import Matrix, System, Vector
from ddcjax.distribution.search import CONVERGED, FAILED, SLACK, STALLED, Bound
from ddcjax.dynamic.counterfactual import ChoiceProbability
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.blas import one_blas_thread

# The share of delta, spread over the moments, that weighs the barrier of a projection set.
_BARRIER_SHARE = 2e-3
# A projection set at delta = 0 is taken at this delta, which can only widen it.
_NEARLY_ZERO = 1e-5
# Two searches found one optimum if they differ by less than this share of its distance from the baseline.
_TIE = 1e-3
# A probability has reached its limit within this share of that distance, if the thresholds are still apart.
_REACHED = 1e-4
_APART = 1e-6


@dataclasses.dataclass
class DynamicSearch:
    """Bounds for a dynamic model. Each is sought as if it were the only one, and earlier ones can only widen it.

    The *data moments* are the matched choice probabilities, and then the estimated parameters that are held.
    """

    estimand: Estimand
    estimated: Packing
    space: SearchSpace
    covariance: Matrix | None
    options: Options
    origin: Feasible
    value: float
    divergence: Divergence
    fingerprint: str
    _solved: dict[tuple[str, str], dict[float, Feasible]] = dataclasses.field(
        default_factory=dict, init=False
    )
    _stages: dict[tuple[str, str], list[Stage]] = dataclasses.field(default_factory=dict, init=False)

    def baseline(self) -> float:
        return self.value

    def least_delta(self) -> float:
        """Zero: the probabilities are the model's own, so the base distribution fits them."""
        return 0.0

    @property
    def _observed(self) -> np.ndarray:
        system = self.origin.system
        return np.flatnonzero(np.isfinite(system.required[: system.n_gaps]))

    def _tilts(self, form: str) -> Matrix | None:
        """The paper's form tilts the distribution only by a target that is itself a mean over shocks."""
        direction = self.origin.slopes.target_by_means[:, None]
        if form == "mpec" and isinstance(self.estimand.target, ChoiceProbability):
            return direction
        return None if form == "full" else direction[:, :0]

    def _nearest(self, form: str, side: str, delta: float) -> Feasible:
        solved = self._solved.setdefault((form, side), {})
        return solved.get(max((each for each in solved if each <= delta), default=-1.0), self.origin)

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
        return found._replace(status=SLACK) if self._meets_neighbour(found, sign) else found

    def _meets_neighbour(self, found: Feasible, sign: int) -> bool:
        """Whether a binary choice's probability has reached that of the next matched threshold.

        It cannot pass while the thresholds keep their order, so this is a local optimum. The ascent cannot
        tell, because the shocks between the two have no mass left and the multipliers are without bound.
        """
        system, point, slopes = found[:3]
        others = np.asarray(system.integrand.others)
        if not isinstance(self.estimand.target, ChoiceProbability) or others.shape[1] > 1:
            return False
        own = int(np.abs(slopes.target_by_means).argmax())
        # Turn each choice to face the action whose probability the search pushes up.
        facing = np.where(others[:, 0] == others[own, 0], 1, -1) * sign * slopes.target_by_means[own]
        advantage = facing * system.choices(system.unpack(point.position)[0])[0]
        chance = facing * (point.means[: system.n_gaps] - 0.5)
        ahead = self._observed[advantage[self._observed] > advantage[own] + _APART]
        room = chance[ahead].min(initial=0.5) - chance[own]
        return bool(room <= _REACHED * abs(point.value - self.origin.point.value))

    def _best(self, ends: list[Feasible], sign: int) -> Feasible:
        """The furthest end, or one that ties with it and has converged."""
        top = max(sign * each.point.value for each in ends)
        near = top - _TIE * abs(top - sign * self.origin.point.value)
        tied = [each for each in ends if sign * each.point.value >= near]
        return max(tied, key=lambda each: (each.status != STALLED, sign * each.point.value))

    def bound(self, delta: float, side: str) -> Bound:
        with one_blas_thread():
            return self._bound(delta, side)

    def _bound(self, delta: float, side: str) -> Bound:
        sign = 1 if side == "upper" else -1
        if delta == 0 and not self.origin.system.margins.any():
            return self._at_base()
        delta = delta or _NEARLY_ZERO
        if delta <= self.origin.point.divergence * 1.001:
            # The rule's own error already costs more than delta.
            return Bound(FAILED)
        form = self.options.form if self._is_tilted else "untilted"
        inside = self._nearest("untilted", side, delta), self._nearest(form, side, delta)
        guide, found = self._ascents(self.origin, self.origin, delta, side)
        # A probability has a local optimum between any two matched ones.
        doubtful = found.status != CONVERGED or isinstance(self.estimand.target, ChoiceProbability)
        if inside[1] is not self.origin and (
            doubtful or sign * (found.point.value - inside[1].point.value) < 0
        ):
            continued = self._ascents(*inside, delta, side)
            guide, found = (
                self._best(list(pair), sign) for pair in zip((guide, found), continued, strict=True)
            )
        self._solved["untilted", side][delta], self._solved[form, side][delta] = guide, found
        return self.describe(found, sign)

    @property
    def _is_tilted(self) -> bool:
        return self.options.form == "full" or isinstance(self.estimand.target, ChoiceProbability)

    def _ascents(
        self, untilted: Feasible, tilted: Feasible, delta: float, side: str
    ) -> tuple[Feasible, Feasible]:
        """The optimum with no tilt and the bound itself, from a start for each."""
        # With no tilt the search follows the ridge quickly, and passes the points where thresholds cross.
        guide, sign = self._maximise(untilted, delta, side, "untilted"), 1 if side == "upper" else -1
        if not self._is_tilted:
            return guide, guide
        is_probability = isinstance(self.estimand.target, ChoiceProbability)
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
        return self.describe(at_base, 1)._replace(value=self.value, simulation_error=0.0)

    def describe(self, found: Feasible, sign: int) -> Bound:
        """A point of the system with its certificate and diagnostics."""
        system, point, slopes, price, status = found
        inputs, multipliers = system.unpack(point.position)
        gaps, observed = system.choices(inputs)[0], self._observed
        draws, base_weights, weights = weighted_points(system.integrand, gaps, multipliers)
        untilted = np.asarray(integrate(system.integrand, gaps, 0 * multipliers))

        # The envelope theorem: the bound moves as the target less the price of the divergence.
        prices = np.array([-sign * price, 1.0])
        response = np.append(-prices @ slopes.adjoints, prices)
        by_feature = np.zeros(len(system.required))
        by_feature[system.matched] = -response[: len(system.matched)]
        by_held = response @ slopes.jacobian[:, : system.n_params][:, ~self.space.moving]
        changes = [
            response @ (other.evaluate(point.position).outputs - point.outputs)
            for other in self._rules(system)
        ]

        params = self.estimand.params | self.estimated.unpack(inputs[: system.n_params])
        return Bound(
            status,
            point.value,
            params,
            draws,
            base_weights / base_weights.sum(),
            weights,
            divergence_used=max(point.divergence - system.barrier_cost(point.position), 0.0),
            moment_error=system.error(point),
            simulation_error=float(np.sqrt(np.mean(np.square(changes)))) if changes else np.nan,
            size=float(np.abs(untilted[observed] - system.required[observed]).max()),
            gradient=np.concatenate([by_feature[observed], by_held]),
            auxiliary=self._auxiliary(system, params, inputs[system.n_params :]),
        )

    def _rules(self, system: System) -> list[System]:
        """The system under independent quadrature rules."""
        model, options = self.estimand.model, self.options

        def lines(index: int) -> Lines:
            return build_lines(
                model.shocks, len(model.actions), options.resolution, (options.seed, index + 1)
            )

        integrands = (
            eqx.tree_at(lambda each: each.lines, system.integrand, lines(i))
            for i in range(options.scrambles or 0)
        )
        return [dataclasses.replace(system, integrand=each) for each in integrands]

    def _auxiliary(self, system: System, params: Any, stored: Any) -> dict[str, Any]:
        """What a check needs: which probabilities were matched, and each regime's value function."""
        n_states, others = self.estimand.model.n_states, np.asarray(system.integrand.others)
        matched = np.full((len(others), others.shape[1] + 1), np.nan)
        np.put_along_axis(matched, others, system.required[: others.size].reshape(others.shape), axis=1)
        auxiliary = {"matched_probabilities": matched[:n_states]}
        for index, (model, at) in enumerate(self.estimand.regimes(params)):
            own, stored = np.split(stored, [model.n_states])
            _, gain, relative = jax.device_get(model.bellman(at).unpack(jax.device_put(own)))
            prefix = "counterfactual_" * index
            auxiliary |= {prefix + "gain": gain, prefix + "relative_value": relative}
        return auxiliary

    def moment_covariance(self) -> Float[np.ndarray, "data data"] | None:
        if self.covariance is None:
            return None
        system, position = self.origin.system, self.origin.point.position
        by_inputs = system.means_by_inputs(position)
        by_params, by_values = np.split(by_inputs, [system.n_params], axis=1)
        bellman = system.surpluses
        implied = by_params - by_values @ np.linalg.solve(by_values[bellman], by_params[bellman])
        jacobian = np.vstack([implied[self._observed], np.eye(system.n_params)[~self.space.moving]])
        return jacobian @ self.covariance @ jacobian.T

    def relaxed(self, margin: Float[np.ndarray, " data"]) -> "DynamicSearch":
        if not self.space.moving.all():
            held = np.array(self.estimated.labels)[~self.space.moving].tolist()
            raise InputError(
                f"A projection set cannot allow for the sampling error of {held}, which are estimated but held. "
                "Use method='bootstrap', or fix them in the fit."
            )
        margins = np.zeros(len(self.origin.system.required))
        margins[self._observed] = margin
        system = dataclasses.replace(
            self.origin.system, margins=margins, barrier=_barrier(margins, _NEARLY_ZERO)
        )
        point = system.restore(self._untilted(), None)
        if point is None:
            raise InputError("The projection set has no starting point. Check the fit's standard errors.")
        return dataclasses.replace(self, origin=Feasible(system, point, system.linearise(point)))

    def simulate(self, replicates: int, seed: int) -> Float[np.ndarray, " replicates"]:
        if self.covariance is None:
            raise InputError("The fit has no covariance, so its sampling distribution cannot be simulated.")
        return simulate_target(self.estimand, self.estimated, self.covariance, replicates, seed)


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
