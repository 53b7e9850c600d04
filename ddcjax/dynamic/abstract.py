"""What solving, simulating, counterfactuals and bounds ask of any dynamic model."""

import abc
import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from ddcjax.data import Panel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.errors import require_known
from ddcjax.runtime.packing import Params


class _OwnStart(int):
    """State 0, unless the model says where its agents start."""


OWN_START = _OwnStart(0)


class AbstractModel(eqx.Module):
    """Equations in the parameters, and the behaviour that a root of them stands for.

    A root is one vector, whose layout is the model's own. It may hold several agents: types, or players.
    """

    actions: eqx.AbstractVar[tuple[str, ...]]

    @property
    def players(self) -> tuple[str, ...]:
        """The names of a game's players, over whom its tables have a leading axis. Other models have none."""
        return ()

    @property
    def horizon(self) -> int | None:
        """The number of periods in which the agent chooses, or None if there is no last one."""
        return None

    @abc.abstractmethod
    def equations(self) -> Equations: ...

    @abc.abstractmethod
    def solution(self, params: Params, state: State) -> Any:
        """The values and choice probabilities at a root, with the transitions that simulation follows."""

    @abc.abstractmethod
    def check(self, params: Params) -> Any:
        """Raise unless the model makes sense at `params`. Return where each action is available, or None if traced."""

    @abc.abstractmethod
    def check_long_run(self, params: Params) -> Any:
        """Raise unless there is one stationary distribution. Return the states that it reaches, or None if traced."""

    def solve(self, params: Params, *options: Any) -> tuple[State, Any]:
        """A root and its solution, which hold NaN if none was found. `options` are those of `ddcjax.solve`."""
        state = self.equations().solve(params)
        return state, self.solution(params, state)

    def first_states(self, initial: Any) -> Any:
        """The `initial` argument of `simulate`, with any names turned into numbers."""
        return initial

    @property
    def declares_start(self) -> bool:
        """Whether the model says where its agents start. `mean_weights()` is then their distribution."""
        return bool(self.horizon)

    def across_members(self, target: Any) -> Any:
        """A counterfactual's target as it applies to this model: a mean, if the model is a population of several."""
        return target

    def each_member(self, function: Callable[..., Any], params: Params, *states: State) -> Any:
        """`function(model, params, *states)`, with a leading axis for each way in which members differ."""
        return function(self, params, *states)

    def replaced_by(self, model: "AbstractModel") -> "AbstractModel":
        """What a counterfactual's whole new model makes of this one. A population keeps its units."""
        return model

    def following(self, model: "AbstractModel", params: Params) -> Self:
        """This model after a change from `model` at `params`. Of several solutions, it follows the one in force."""
        return self

    def at_root(self, params: Params, state: State) -> Self:
        """The same model, whose solution at `params` is this root if it has several."""
        return self

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        """The model of a unit with these covariates. One without named states cannot read them."""
        return self

    def observed_choices(self, choice: Any) -> Any:
        """Simulated choices as the user knows them."""
        return choice

    def named(self, panel: Panel) -> Panel:
        """A simulated panel, with its states as the user knows them."""
        return panel

    def with_utility_at(self, params: Params) -> Self:
        """The same model at `params`, with its utility held as numbers where it can be, so that it stacks."""
        return self

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields, which must already be in the form that a model holds."""
        model = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(model, name, value)
        return model

    def action_index(self, action: Any) -> int:
        """The position of an action given by name or position."""
        return position_among(action, self.actions, "action")


class JointMoves(eqx.Module):
    """The transitions of a solution in which several players move the state together."""

    @abc.abstractmethod
    def samplers(self, probabilities: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Functions that draw a number for all the actions, from (key, states); and the next states, from
        (key, those numbers, states).
        """


def position_among(given: Any, names: tuple[str, ...], what: str) -> int:
    if isinstance(given, int | np.integer) and 0 <= given < len(names):
        return int(given)
    require_known(given, names, what)
    return names.index(given)
