"""A counterfactual's targets in a game. Each gains a leading axis of players."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.counterfactual import (
    ChoiceProbability,
    Counterfactual,
    LongRunDemand,
    Scenario,
    Target,
    Value,
    WelfareChange,
)
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params


class ByPlayer(Target):
    """`target`, which is written for one agent, for each player."""

    target: Any

    def needs(self) -> tuple[Counterfactual, ...]:
        return self.target.needs()

    def settled(self, model: AbstractModel, visits: Any) -> Target:
        return self

    def check(self, model: AbstractModel, params: Params) -> None:
        self.target.check(model, params)

    def evaluate(self, *scenarios: Scenario) -> Array:
        target, model, after = self.target, scenarios[-1].model, scenarios[-1].solution()
        if isinstance(target, WelfareChange):
            before = scenarios[0].solution()
            if len(before.value) != len(after.value):
                raise InputError(
                    "The change alters the players. Compare their values with Counterfactual.target."
                )
            weights, weights_after = target.weights_for(scenarios[0].model, before, after)
            return after.value @ weights_after - before.value @ weights
        table: Any = after.value if isinstance(target, Value) else after.choice_probabilities
        if isinstance(target, LongRunDemand):
            table = after.stationary_distribution() @ table
        return jnp.stack([target.pick(own, model) for own in table])


def for_players(target: Any) -> Any:
    """Paths, market structure and the user's own functions already know the players."""
    is_for_one = isinstance(target, WelfareChange | ChoiceProbability | LongRunDemand | Value)
    return ByPlayer(target.counterfactual, target) if is_for_one else target
