"""The first-order conditions of a dynamic model's bound, as one square system that a device can evaluate.

With inputs x (the parameters and value functions), multipliers y on the features and a tilt t, the Lagrangian is

    t T(x, m) − D + λ′(m − required) + μ′(surplus + b(x)),

where m and D are the means and the divergence under the density ratio φ*′(y′g), T is the target and b is the rest
of Bellman's equation. At its root y = t ∂T/∂m + (λ, μ), D = δ, and 1/t is the derivative of the bound in δ.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.distribution.dynamic.economy import Economy
from ddcjax.distribution.dynamic.envelope import direct_gradient
from ddcjax.distribution.dynamic.integrals import (
    Integrand,
    dual_curvature,
    dual_slopes,
    integrate_jacobian,
    means_and_divergence,
)
from ddcjax.distribution.dynamic.lines import Lines
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.tracing import Stamped

Unknowns = Float[Array, " unknowns"]

# The conditions for an optimum may miss by this many times more than the constraints: the loss is of second order.
_LOOSER = 100


class Lane(NamedTuple):
    """What one bound is about. A feature that has no required mean has NaN."""

    estimate: Float[np.ndarray, "*lanes params"]
    required: Float[np.ndarray, "*lanes features"]
    matched: Bool[np.ndarray, "*lanes features"]
    level: Float[np.ndarray, "*lanes"]


class Findings(NamedTuple):
    """A root, with the partial derivatives that `total_derivative` takes."""

    value: Array
    price: Array
    divergence_used: Array
    moment_error: Array
    simulation_error: Array
    direct: Float[Array, "*lanes params"]
    held: Float[Array, "*lanes estimated"]
    matched: Float[Array, "*lanes features"]


class _Parts(NamedTuple):
    residual: Unknowns
    value: Array
    tilt: Array
    on_features: Array
    on_choices: Array
    by_inputs: Array


class Conditions(eqx.Module):
    """The unknowns are x, y, and t times the length of the target's gradient, which has no unit."""

    economy: Stamped[Economy]
    integrand: Integrand
    moving: Bool[np.ndarray, " estimated"]
    lower: Float[np.ndarray, " estimated"]
    upper: Float[np.ndarray, " estimated"]

    def admits(self, unknowns: np.ndarray, lane: Lane) -> bool:
        params = unknowns[: len(self.moving)]
        return bool(np.all((self.lower <= params) & (params <= self.upper) | ~self.moving))

    def split(self, unknowns: Any) -> tuple[Any, Any, Any]:
        first = len(self.moving) + len(self.integrand.others)
        return unknowns[..., :first], unknowns[..., first:-1], unknowns[..., -1]

    def gaps(self, unknowns: Unknowns, lane: Lane) -> Array:
        return (
            self.economy.open()
            .at(lane.estimate)
            .choices(self.split(unknowns)[0])[: self.integrand.others.size]
        )

    def _parts(self, unknowns: Unknowns, lane: Lane, totals: Array, by_gaps: Array) -> _Parts:
        (inputs, multipliers, strength), economy = self.split(unknowns), self.economy.open().at(lane.estimate)
        count, estimated = self.integrand.others.size, len(self.moving)
        surpluses, means = slice(count, count + len(self.integrand.others)), totals[:-1]
        required = jnp.where(lane.matched, lane.required, means)
        value, gradient = jax.value_and_grad(economy.value, (0, 1))(inputs, required)
        tilt = strength / jnp.sqrt(sum(each @ each for each in gradient))
        on_features = multipliers - tilt * gradient[1]
        on_choices = jnp.concatenate([by_gaps, on_features[surpluses]])
        choices, pull = jax.vjp(economy.choices, inputs)
        by_inputs = tilt * gradient[0] + pull(on_choices)[0]

        held = inputs[:estimated] - lane.estimate[:estimated]
        features = jnp.where(lane.matched, means - required, on_features / _LOOSER)
        residual = [
            jnp.where(self.moving, by_inputs[:estimated] / _LOOSER, held),
            by_inputs[estimated:] / _LOOSER,
            features.at[surpluses].set(means[surpluses] + choices[count:]),
            (totals[-1:] - lane.level) / (_LOOSER * lane.level),
        ]
        # The target is NaN at parameters that make no sense.
        return _Parts(jnp.concatenate(residual) + 0 * value, value, tilt, on_features, on_choices, by_inputs)

    def _integrals(self, unknowns: Unknowns, lane: Lane) -> tuple[Array, Array]:
        return dual_slopes(self.integrand, self.gaps(unknowns, lane), self.split(unknowns)[1])

    def residual(self, unknowns: Unknowns, lane: Lane) -> Unknowns:
        return self._parts(unknowns, lane, *self._integrals(unknowns, lane)).residual

    def findings(self, unknowns: Unknowns, lane: Lane, rules: Lines | None) -> Findings:
        """What holds at a root. The simulation error is the Lagrangian's change under each of the other `rules`."""
        (inputs, multipliers, _), (totals, by_gaps) = self.split(unknowns), self._integrals(unknowns, lane)
        parts, gaps, error = (
            self._parts(unknowns, lane, totals, by_gaps),
            self.gaps(unknowns, lane),
            jnp.array(jnp.nan),
        )
        if rules is not None:
            others = jax.lax.map(
                lambda each: means_and_divergence(self.integrand.on(each), gaps, multipliers), rules
            )
            error = jnp.sqrt(
                jnp.mean(jnp.square((others - totals) @ jnp.append(multipliers, -1) / parts.tilt))
            )
        bellman = self.split(parts.residual)[1][gaps.size : gaps.size + len(self.integrand.others)]
        return Findings(
            parts.value,
            1 / parts.tilt,
            totals[-1],
            jnp.maximum(jnp.nanmax(jnp.abs(totals[:-1] - lane.required)), jnp.abs(bellman).max()),
            error,
            direct_gradient(
                self.economy.open(), lane.estimate, inputs, totals[:-1], parts.on_choices / parts.tilt
            ),
            jnp.where(self.moving, 0, parts.by_inputs[: len(self.moving)] / parts.tilt),
            jnp.where(lane.matched, -parts.on_features / parts.tilt, 0),
        )

    def jacobian(self, unknowns: np.ndarray, lane: Lane) -> Float[np.ndarray, "unknowns unknowns"]:
        """The residual's derivative. That of the integrals is taken apart, where their structure makes it cheap."""
        few = dataclasses.replace(self, integrand=self.integrand.thinned())
        gaps, integrals = _at(few, unknowns, lane)
        at = few.integrand, gaps, self.split(unknowns)[1]
        return np.asarray(
            _composed(few, unknowns, lane, integrals, integrate_jacobian(*at), dual_curvature(*at))
        )


@compiled(batch=True)
def _at(conditions: Conditions, unknowns: Unknowns, lane: Lane) -> tuple[Array, tuple[Array, Array]]:
    return conditions.gaps(unknowns, lane), conditions._integrals(unknowns, lane)


@compiled(batch=True, products=True)
def _composed(
    conditions: Conditions,
    unknowns: Unknowns,
    lane: Lane,
    integrals: tuple,
    of_totals: Array,
    curvature: Array,
) -> Array:
    def arguments(at: Unknowns) -> Array:
        return jnp.concatenate([conditions.gaps(at, lane), conditions.split(at)[1]])

    # The means are the dual's derivative in y, so its mixed derivative is theirs in the gaps.
    of_slopes, origin = jnp.hstack([curvature, of_totals[:-1, : len(curvature)].T]), arguments(unknowns)

    def residual(at: Unknowns) -> Unknowns:
        change = arguments(at) - origin
        return conditions._parts(
            at, lane, integrals[0] + of_totals @ change, integrals[1] + of_slopes @ change
        ).residual

    return jax.jacfwd(residual)(unknowns)


@compiled(batch=True)
def findings(conditions: Conditions, unknowns: Array, lanes: Lane, rules: Lines | None) -> Findings:
    """`Conditions.findings` for many lanes."""
    return jax.vmap(conditions.findings, (0, 0, None))(unknowns, lanes, rules)
