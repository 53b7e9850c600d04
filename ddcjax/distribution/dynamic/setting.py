"""What a fitted dynamic model's bounds are about, and the report on one that has been found."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.dynamic.ascent import USED
from ddcjax.distribution.dynamic.assembly import Options
from ddcjax.distribution.dynamic.conditions import Conditions, Findings, Lane, findings
from ddcjax.distribution.dynamic.economy import Estimand, derivatives
from ddcjax.distribution.dynamic.envelope import (
    Base,
    Sensitivity,
    by_gap,
    direct_effect,
    solve_base,
    total_derivative,
)
from ddcjax.distribution.dynamic.integrals import integrate, weighted_points
from ddcjax.distribution.dynamic.lines import Lines
from ddcjax.distribution.dynamic.sampling import simulate_target
from ddcjax.distribution.dynamic.subspace import Feasible, SearchSpace
from ddcjax.distribution.dynamic.system import Matrix, System, Vector
from ddcjax.distribution.search import CONVERGED, Bound
from ddcjax.errors import InputError
from ddcjax.estimation.fit import Fit
from ddcjax.runtime.packing import Packing


@dataclasses.dataclass
class Setting:
    """A fit and a target. The *data moments* are the matched probabilities, and then the estimates that are held.

    With a `base`, each bound has its derivatives along that base's directions.
    """

    estimand: Estimand
    estimated: Packing
    space: SearchSpace
    fit: Fit
    options: Options
    origin: Feasible
    value: float
    divergence: Divergence
    fingerprint: str
    base: Base | None = None
    one_sided = False
    threaded = True
    follows_from = 24

    @cached_property
    def covariance(self) -> Matrix | None:
        covariance = np.asarray(self.fit.covariance(self.options.covariance))
        return covariance if np.isfinite(covariance).all() else None

    def baseline(self) -> float:
        return self.value

    def least_delta(self) -> float:
        """Zero: the probabilities are the model's own, so the base distribution fits them."""
        return 0.0

    @property
    def observed(self) -> np.ndarray:
        system = self.origin.system
        return np.flatnonzero(np.isfinite(system.required[: system.n_gaps]))

    @property
    def has_all_tilts(self) -> bool:
        """Whether any distribution that matches exactly will do."""
        return self.options.form == "full" and not self.origin.system.margins.any()

    @property
    def has_smooth_conditions(self) -> bool:
        """Whether a bound is a root of `conditions`. A probability of one of two actions lies at a kink instead."""
        at_kink = self.estimand.is_probability and len(self.estimand.model.actions) == 2
        return self.has_all_tilts and not at_kink

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.origin.system.economy, self.origin.system.integrand, *self.space[:3])

    @cached_property
    def rules(self) -> Lines | None:
        """Independent rules of quadrature, stacked."""
        model, options = self.estimand.model, self.options
        shocks = model.shocks.bind(self.estimand.params)
        rules = [
            options.lines(shocks, len(model.actions), 1 + each) for each in range(options.scrambles or 0)
        ]
        return jax.tree.map(lambda *each: np.stack(each), *rules) if rules else None

    def lane(self, delta: float) -> Lane:
        system, estimate = self.origin.system, Packing.of(self.estimand.params).pack(self.estimand.params)
        matched = np.isin(np.arange(len(system.required)), system.matched)
        return Lane(np.asarray(estimate), system.required, matched, np.array(USED * delta))

    def unknowns(self, found: Feasible, sign: int) -> Vector:
        """A point of the search, as a start for the root of `conditions`."""
        inputs, multipliers = found.system.unpack(found.point.position)
        gradient = np.concatenate(derivatives(found.system.economy, inputs, found.point.means)[1:])
        strength = sign * np.linalg.norm(gradient) / found.price if found.price else 0.0
        return np.concatenate([inputs, multipliers, [strength]])

    def describe(self, found: Feasible, sign: int) -> Bound:
        """A point of the search with its certificate and diagnostics."""
        system, point, slopes, price, status = found
        inputs, multipliers = system.unpack(point.position)
        # The envelope theorem: the bound moves as the target less the price of the divergence.
        prices = np.array([-sign * price, 1.0])
        response = np.append(-prices @ slopes.adjoints, prices)
        by_feature, direct = np.zeros(len(system.required)), None
        by_feature[system.matched] = -response[: len(system.matched)]
        if self.base is not None:
            on_choices = np.append(response @ slopes.by_gaps, response[len(system.matched) : -2])
            direct = np.asarray(
                direct_effect(system.economy, self.base.estimate, inputs, point.means, on_choices)
            )
        others = (
            dataclasses.replace(
                system, integrand=system.integrand.on(jax.tree.map(lambda x, i=i: x[i], self.rules))
            )
            for i in range(self.options.scrambles or 0)
        )
        changes = [response @ (other.evaluate(point.position).outputs - point.outputs) for other in others]
        numbers: Any = (
            point.value,
            sign * price,
            max(point.divergence - system.barrier_cost(point.position), 0.0),
            system.error(point),
            float(np.sqrt(np.mean(np.square(changes)))) if changes else np.nan,
            direct,
            response @ slopes.jacobian[:, : system.n_params] * ~self.space.moving,
            by_feature,
        )
        return self._reported(system, status, inputs, multipliers, Findings(*numbers))

    def describe_root(self, unknowns: Vector, lane: Lane) -> Bound:
        """As `describe`, for a root of `conditions`."""
        found = findings(self.conditions, unknowns[None], jax.tree.map(lambda x: x[None], lane), self.rules)
        found = jax.tree.map(lambda each: np.asarray(each)[0], found)
        return self._reported(self.origin.system, CONVERGED, *self.conditions.split(unknowns)[:2], found)

    def _reported(self, system: System, status: str, inputs: Any, multipliers: Any, found: Any) -> Bound:
        gaps, observed, derivative = system.choices(inputs)[0], self.observed, None
        untilted = np.asarray(integrate(system.integrand, gaps, 0 * multipliers))
        if self.base is not None:
            effects = Sensitivity(found.direct, found.held, found.matched)
            derivative = total_derivative(self.base, np.asarray(system.integrand.others), effects)
        params = self.estimand.params | self.estimated.unpack(inputs[: system.n_params])
        bound = Bound(
            status,
            float(found.value),
            params,
            divergence_used=float(found.divergence_used),
            moment_error=float(found.moment_error),
            simulation_error=float(found.simulation_error),
            size=float(np.abs(untilted[observed] - system.required[observed]).max()),
            gradient=np.concatenate([found.matched[observed], found.held[~self.space.moving]]),
            price=float(found.price),
            derivative=derivative,
            auxiliary=self._auxiliary(system, params, inputs[system.n_params :]),
            points=partial(weighted_points, system.integrand, gaps, multipliers),
        )
        return bound if system.integrand.is_large else bound.with_points()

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
        system, estimate = self.origin.system, self.lane(1.0).estimate
        base = solve_base(system.economy, estimate[None], np.eye(system.n_params, len(estimate))[None]).take(
            0
        )
        implied = by_gap(base.probability_slopes, np.asarray(system.integrand.others)).T
        jacobian = np.vstack([implied[self.observed], np.eye(system.n_params)[~self.space.moving]])
        return jacobian @ self.covariance @ jacobian.T

    def simulate(self, replicates: int, seed: int) -> Float[np.ndarray, " replicates"]:
        if self.covariance is None:
            raise InputError("The fit has no covariance, so its sampling distribution cannot be simulated.")
        return simulate_target(self.estimand, self.estimated, self.covariance, replicates, seed)
