"""A dynamic model and its target, as functions of parameters, value functions and choice probabilities.

Only `under_base` knows the distribution of the shocks. A *regime* is the baseline or a counterfactual.
Its value function is held as a root of its model's equations is.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.counterfactual import ChoiceProbability, Scenario, Target
from ddcjax.dynamic.model import Model
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.tracing import Function, Stamped


class Estimand(eqx.Module):
    """A model, its parameters at the estimate, and a target or one `entry` of it."""

    model: Model
    params: Params
    target: Target | Function
    entry: Int[np.ndarray, ""] | None = None

    @property
    def is_probability(self) -> bool:
        return isinstance(self.target, ChoiceProbability)

    def at(self, params: Params) -> "Estimand":
        return dataclasses.replace(self, params=params)

    def _picked(self, value: Array) -> Array:
        return value if self.entry is None else value.ravel()[self.entry]

    def regimes(self, params: Params) -> list[tuple[Model, Params]]:
        """The baseline, and then each counterfactual that differs from it."""
        changes = self.target.needs() if isinstance(self.target, Target) else ()
        changed: list[Any] = [each.apply(self.model, params) for each in changes if not each.changes_nothing]
        return [(self.model, params), *changed]

    def evaluate(self, scenarios: list[Any]) -> Array:
        """The target, from one scenario for each regime."""
        if isinstance(self.target, Function):
            return self._picked(jnp.asarray(self.target(scenarios[0].params), float))
        changed = iter(scenarios[1:])
        needs = self.target.needs()
        given = (scenarios[0] if each.changes_nothing else next(changed) for each in needs)
        return self._picked(self.target.evaluate(*given))

    def under_base(self, params: Params) -> Array:
        """The target under the model's own shocks."""
        regimes = self.regimes(self.params | params)
        return self.evaluate([Scenario(model, own, model.equations().solve(own)) for model, own in regimes])

    def exactly(self) -> Array:
        """The target at the estimate, from the programs that `solve` has already compiled."""
        if isinstance(self.target, Function):
            return self.evaluate([Scenario(self.model, self.params, jnp.zeros(0))])
        return self._picked(self.target(self.model, self.params))


class Economy(eqx.Module):
    """The regimes' states, one after another. `inputs` are the `estimated` parameters, then the values.

    `packing` lays out all the parameters at the estimate, with the estimated ones first.
    """

    estimand: Estimand
    reference: Int[np.ndarray, " choices"]
    others: Int[np.ndarray, "choices others"]
    available: Bool[Array, "choices actions"]
    estimated: Packing = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)

    def at(self, estimate: Float[Array | np.ndarray, " params"]) -> "Economy":
        """The same economy about another estimate, or with other fixed parameters."""
        return dataclasses.replace(self, estimand=self.estimand.at(self.packing.unpack(estimate)))

    def _regimes(self, inputs: Array) -> list[tuple[Model, Params, Array]]:
        regimes = self.estimand.regimes(
            self.estimand.params | self.estimated.unpack(inputs[: self.estimated.size])
        )
        ends = np.cumsum([model.n_states for model, _ in regimes])
        stored = jnp.split(inputs[self.estimated.size :], ends[:-1])
        return [(*regime, values) for regime, values in zip(regimes, stored, strict=True)]

    def choices(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        """The gaps, and then what each Bellman equation adds to its surplus to give zero."""
        parts = [model.bellman(params).centred(stored) for model, params, stored in self._regimes(inputs)]
        values, excess = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        values = jnp.where(self.available, values.T, 0)
        reference = jnp.take_along_axis(values, self.reference[:, None], axis=1)
        gaps = jnp.take_along_axis(jnp.where(self.available, values - reference, 0), self.others, axis=1)
        return jnp.concatenate([gaps.ravel(), reference[:, 0] - excess])

    def value(self, inputs: Float[Array, " inputs"], means: Float[Array, " means"]) -> Float[Array, ""]:
        """The target given the means of the features, or NaN at parameters that make no sense."""
        chosen, actions = means[: self.others.size].reshape(self.others.shape), self.available.shape[1]
        probabilities = jax.nn.one_hot(self.reference, actions) * (1 - chosen.sum(1, keepdims=True))
        probabilities += jnp.einsum("co,coa->ca", chosen, jax.nn.one_hot(self.others, actions))
        scenarios, allowed = [], jnp.array(True)
        for model, params, stored in self._regimes(inputs):
            own, probabilities = jnp.split(probabilities, [model.n_states])
            scenarios.append(Scenario(model, params, stored, own))
            allowed &= model.equations().admissible(params)
        return jnp.where(allowed, self.estimand.evaluate(scenarios).reshape(()), jnp.nan)


@compiled()
def choices(economy: Stamped[Economy], inputs: Any) -> Array:
    """`Economy.choices`, compiled."""
    return economy.open().choices(inputs)


@compiled()
def value(economy: Stamped[Economy], inputs: Any, means: Any) -> Array:
    """`Economy.value`, compiled."""
    return economy.open().value(inputs, means)


@compiled()
def derivatives(economy: Stamped[Economy], inputs: Any, means: Any) -> tuple[Array, ...]:
    """The Jacobian of `choices`, and the gradients of `value` in its two arguments."""
    opened = economy.open()
    return jax.jacfwd(opened.choices)(inputs), *jax.grad(opened.value, (0, 1))(inputs, means)
