"""The model under its own shocks at any estimate, and a bound's derivative as that estimate moves.

By the envelope theorem the parameters, values and distribution that attain a bound may be held. What is left
is the direct effect on the target and on Bellman's equation, and the change in what must be matched.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddcjax.distribution.dynamic.economy import Economy
from ddcjax.dynamic.counterfactual import Scenario
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.tracing import Stamped


class Base(NamedTuple):
    """The solution under the base distribution at some estimates, and its slopes along `directions`."""

    estimate: Float[np.ndarray, "*points params"]
    directions: Float[np.ndarray, "*points varied params"]
    #: The estimated parameters and then every regime's values.
    inputs: Float[np.ndarray, "*points inputs"]
    probabilities: Float[np.ndarray, "*points states actions"]
    value: Float[np.ndarray, "*points"]
    probability_slopes: Float[np.ndarray, "*points varied states actions"]
    value_slopes: Float[np.ndarray, "*points varied"]

    def take(self, rows: int | np.ndarray) -> "Base":
        return Base(*(each[rows] for each in self))


class Sensitivity(NamedTuple):
    """A bound's partial derivatives: in the model's parameters, in the held estimates, and in what is matched."""

    direct: Float[np.ndarray, "*points params"]
    held: Float[np.ndarray, "*points estimated"]
    matched: Float[np.ndarray, "*points gaps"]


@compiled()
def _solved(stamped: Stamped[Economy], estimate: Array, direction: Array) -> tuple[Array, ...]:
    def solve(at: Array) -> tuple[tuple[Array, Array], Array]:
        estimand = stamped.open().at(at).estimand
        regimes = estimand.regimes(estimand.params)
        scenarios = [Scenario(model, params, model.equations().solve(params)) for model, params in regimes]
        inputs = jnp.concatenate([at[: stamped.open().estimated.size], *(each.state for each in scenarios)])
        return (
            scenarios[0].solution().choice_probabilities,
            estimand.evaluate(scenarios).reshape(()),
        ), inputs

    solved, slopes, inputs = jax.jvp(solve, (estimate,), (direction,), has_aux=True)
    return inputs, *solved, *slopes


def solve_base(economy: Stamped[Economy], estimates: np.ndarray, directions: np.ndarray) -> Base:
    """The base at each row of `estimates`. It is NaN where the model cannot be solved."""

    def at(estimate: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
        # One direction at a time, so that any number of them share a program.
        found = [
            jax.device_get(_solved(economy, estimate, each)) for each in (own if len(own) else [0 * estimate])
        ]
        return [*found[0][:3], *(np.array(each)[: len(own)] for each in [*zip(*found, strict=True)][3:])]

    return Base(estimates, directions, *map(np.array, zip(*map(at, estimates, directions), strict=True)))


def direct_gradient(
    economy: Economy, estimate: Array | np.ndarray, inputs: Array, means: Array, on_choices: Array
) -> Array:
    """The gradient of the target plus `on_choices` times `Economy.choices`, in the parameters that are not inputs."""

    def lagrangian(at: Array) -> Array:
        return economy.at(at).value(inputs, means) + on_choices @ economy.at(at).choices(inputs)

    return jax.grad(lagrangian)(estimate)


@compiled()
def direct_effect(
    economy: Stamped[Economy], estimate: Array, inputs: Array, means: Array, on_choices: Array
) -> Array:
    """`direct_gradient`, compiled."""
    return direct_gradient(economy.open(), estimate, inputs, means, on_choices)


def by_gap(
    table: Float[np.ndarray, "... states actions"], others: Int[np.ndarray, "choices others"]
) -> np.ndarray:
    """The baseline's entries of a table, in the order of the gaps."""
    states = table.shape[-2]
    return table[..., np.arange(states)[:, None], others[:states]].reshape(*table.shape[:-2], -1)


def total_derivative(
    base: Base, others: np.ndarray, effects: Sensitivity
) -> Float[np.ndarray, "*points varied"]:
    moved, held = by_gap(base.probability_slopes, others), base.directions[..., : effects.held.shape[-1]]
    parts = (
        (base.directions, effects.direct),
        (held, effects.held),
        (moved, effects.matched[..., : moved.shape[-1]]),
    )
    return np.sum([np.vecdot(slopes, effect[..., None, :]) for slopes, effect in parts], axis=0)
