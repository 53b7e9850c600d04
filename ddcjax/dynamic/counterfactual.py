"""Counterfactual changes to a model, and the quantities that describe their effect."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.abstract import AbstractModel, position_among
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import as_transitions
from ddcjax.dynamic.paths import STATIONARY, Quantity, Start, follow, means_over_time
from ddcjax.dynamic.solution import Solution, require_model, root_and_solution, solve
from ddcjax.errors import ConvergenceError, InputError, require_known, suggestion
from ddcjax.runtime.packing import Params, as_count, as_numbers, as_params
from ddcjax.runtime.tracing import Function
from ddcjax_kernels import Values
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg.roots import least_accuracy


class Counterfactual(eqx.Module):
    """A change to a model. With no arguments it is the model as estimated.

    Args:
        params: A function from the parameters to the changed ones, or a dict of new values. Those that
            it leaves out keep their values.
        utility: A new utility function. It sees the changed parameters.
        transitions: New transitions, in any form that `Model` takes.
        model: A whole new model, which may have other actions and states.
    """

    params: Any
    utility: Function | None
    transitions: Any
    model: AbstractModel | None

    def __init__(
        self,
        *,
        params: Callable[[Params], Mapping[str, Any]] | Mapping[str, Any] | None = None,
        utility: Callable[[Params], Any] | None = None,
        transitions: Any = None,
        model: AbstractModel | None = None,
    ) -> None:
        if isinstance(params, Mapping):
            self.params = as_params(params, "the counterfactual's params")
        else:
            self.params = None if params is None else Function(params, "The counterfactual's params")
        self.utility = None if utility is None else Function(utility, "The counterfactual's utility")
        self.transitions = None if transitions is None else as_transitions(transitions)
        if model is not None:
            require_model(model)
        self.model = model

    @property
    def changes_nothing(self) -> bool:
        return all(part is None for part in (self.params, self.utility, self.transitions, self.model))

    def apply(self, model: AbstractModel, params: Params) -> tuple[AbstractModel, Params]:
        """The model and the parameters after the change."""
        changed = self.params(params) if isinstance(self.params, Function) else self.params or {}
        if not isinstance(changed, Mapping):
            raise InputError(
                f"The counterfactual's params must return a dict, not a {type(changed).__name__}."
            )
        parts = {"utility": self.utility, "transitions": self.transitions}
        after = model if self.model is None else model.replaced_by(self.model)
        after = after.replace(**{name: part for name, part in parts.items() if part is not None})
        return after if self.changes_nothing else after.following(model, params), {**params, **changed}

    def solve(self, model: AbstractModel, params: Mapping[str, Any]) -> Solution:
        """The solution after the change."""
        params = as_params(params, "params")
        self.check(model, params)
        return solve(*self.apply(model, params))

    def check(self, model: AbstractModel, params: Params) -> Any:
        """Raise unless the changed model makes sense. Return where each of its actions is available."""
        model, changed = self.apply(model, params)
        try:
            available = model.check(changed)
        except InputError as error:
            raise InputError(f"In the counterfactual: {error}") from error
        for name in changed.keys() - params.keys():
            if not _reads(model, changed, name):
                raise InputError(
                    f"The counterfactual sets {name!r}, which the model never reads. {suggestion(name, params)}"
                )
        return available

    def welfare_change(self, weights: Any = "mean") -> "WelfareChange":
        """The change in the value function, averaged over states.

        `weights` is "mean", "stationary" (the long-run distribution before the change), or one weight
        per state, which are scaled to sum to one. If the change alters the number of states, give a
        pair: the weights before and after.
        """
        return WelfareChange(self, weights)

    def choice_probability(
        self, state: int | None = None, action: str | int | None = None
    ) -> "ChoiceProbability":
        """The probability of `action` in `state` after the change. Leave either out to get them all."""
        return ChoiceProbability(self, _as_state(state), action)

    def long_run_demand(self, action: str | int) -> "LongRunDemand":
        """The share of periods in which `action` is taken in the long run, after the change."""
        return LongRunDemand(self, action=action)

    def value(self, state: int | None = None) -> "Value":
        """The value function after the change, in one state or in all."""
        return Value(self, _as_state(state))

    def path(
        self, quantity: Any, *, periods: int | None = None, initial: Any = None, change: bool = False
    ) -> "Path":
        """The mean of a quantity in each period after the change, over all who start. The first is period 0.

        Args:
            quantity: An action or a list of actions, for the share who choose one of them; a (states, actions)
                array; or a JAX function `(s, action)` or `(s, action, p)` of a state's dict and an action's name.
            periods: How many to follow. The default is the horizon.
            initial: Where agents are in period 0: a state, {variable: value}, a distribution, "data", or
                "stationary" (before the change). The default is the model's own start, or else "stationary".
            change: Whether to subtract the path that they would follow without the change.
        """
        return Path(self, quantity, periods, initial, change, summed=False)

    def total(
        self, quantity: Any, *, periods: int | None = None, initial: Any = None, change: bool = False
    ) -> "Path":
        """The sum of `path` over its periods, not discounted. For an action, the number of times it is chosen."""
        return Path(self, quantity, periods, initial, change, summed=True)

    def market_structure(
        self, action: str | int, *, periods: int | None = None, initial: Any = None
    ) -> "Structure":
        """In a game, the chances that 0, 1, 2, ... players take `action` after the change.

        They are those of the long run or, with `periods`, of each period from `initial`, as in `path`.
        """
        return Structure(self, action, periods, initial)

    def target(self, function: Callable[[Params, Any, Any], Any]) -> "Comparison":
        """Any JAX `function(p, before, after)` of the parameters before the change and the two solutions."""
        return Comparison(self, Function(function, "The target"))


def _as_state(state: int | None) -> int | None:
    return None if state is None else as_count(state, "state", least=0)


def _reads(model: AbstractModel, params: Params, name: str) -> bool:
    """Whether the parameter enters any operation of the model."""

    def numbers(value: Array) -> Any:
        equations, at = model.equations(), {**params, name: value}
        return equations.residual(at, equations.initial(at))

    try:
        jaxpr = jax.make_jaxpr(numbers)(jnp.asarray(params[name], float)).jaxpr
    except InputError:
        return True
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return any(variable is jaxpr.invars[0] for variable in used)


class Scenario(NamedTuple):
    """A model, its parameters, and the root of its equations. `probabilities` come from other shocks, if given."""

    model: Any
    params: Params
    state: State
    probabilities: Float[Array, "states actions"] | None = None

    def solution(self) -> Solution:
        found = self.model.solution(self.params, self.state)
        if self.probabilities is None:
            return found
        return eqx.tree_at(lambda each: each.choice_probabilities, found, self.probabilities)


class Target(eqx.Module):
    """A quantity that depends on solved models. Targets of one counterfactual share its solution."""

    counterfactual: Counterfactual

    def needs(self) -> tuple[Counterfactual, ...]:
        """The changes whose solutions `evaluate` takes."""
        return (self.counterfactual,)

    @abc.abstractmethod
    def evaluate(self, *scenarios: Scenario) -> Array: ...

    def for_model(self, model: AbstractModel, visits: Callable[[], np.ndarray] | None = None) -> "Target":
        """The target with all that depends on the model settled. `visits` counts the states in the data."""
        return model.across_members(self.settled(model, visits))

    def settled(self, model: AbstractModel, visits: Callable[[], np.ndarray] | None) -> "Target":
        """`for_model`, for one member of a population."""
        return self

    def whole(self) -> "Target":
        """The target in every state and for every action, of which `pick` takes this one's part."""
        return self

    def pick(self, whole: Array, model: AbstractModel) -> Array:
        return whole

    def check(self, model: AbstractModel, params: Params) -> None:
        """Raise unless the target is defined. Errors of shape are left to `evaluate`."""

    def simulation_error(self, model: Any, params: Mapping[str, Any], scrambles: int = 4) -> Any:
        """For a model whose rewards read their shocks: the target's standard deviation over other draws of them."""
        others = (model.reseeded(seed) for seed in range(1, 1 + as_count(scrambles, "scrambles")))
        return np.std([self(each, params) for each in (model, *others)], axis=0, ddof=1)

    def of_player(self, player: str | int) -> "Target":
        """In a game, this target for one player, by name or position."""
        return _OverPlayers(self.counterfactual, self, player)

    def over_players(self) -> "Target":
        """In a game, the sum of this target over the players."""
        return _OverPlayers(self.counterfactual, self, None)

    def __call__(self, model: AbstractModel, params: Mapping[str, Any]) -> Array:
        """The target at these parameters, with no estimation."""
        given, scenarios = as_params(params, "params"), []
        target = self.for_model(model)
        target.check(model, given)
        for change in target.needs():
            change.check(model, given)
            changed = change.apply(model, given)
            scenarios.append(Scenario(*changed, root_and_solution(*changed)[0]))
        return target.evaluate(*scenarios)


class _OverPlayers(Target):
    target: Target
    player: str | int | None = eqx.field(static=True)

    def needs(self) -> tuple[Counterfactual, ...]:
        return self.target.needs()

    def settled(self, model: AbstractModel, visits: Callable[[], np.ndarray] | None) -> Target:
        return _OverPlayers(self.counterfactual, self.target.for_model(model, visits), self.player)

    def check(self, model: AbstractModel, params: Params) -> None:
        self.target.check(model, params)

    def evaluate(self, *scenarios: Scenario) -> Array:
        if not (players := scenarios[-1].model.players) or isinstance(self.target, Structure | _OverPlayers):
            raise InputError("Only a game's targets are by player, and market structure is not.")
        found = self.target.evaluate(*scenarios)
        return (
            found.sum(axis=0)
            if self.player is None
            else found[position_among(self.player, players, "player")]
        )


def _as_weights(weights: Any) -> Any:
    if isinstance(weights, str):
        require_known(weights, ("mean", "stationary"), "weights")
        return weights
    if not is_traced(weights):
        weights = as_numbers(weights, "weights")
        if weights.ndim != 1 or weights.min(initial=0) < 0 or not weights.any():
            raise InputError("weights must hold one number per state, none negative and not all zero.")
    return weights / weights.sum()


class WelfareChange(Target):
    weights: Any
    weights_after: Any

    def __init__(self, counterfactual: Counterfactual, weights: Any) -> None:
        is_pair = (
            isinstance(weights, tuple | list) and len(weights) == 2 and all(np.ndim(each) for each in weights)
        )
        self.counterfactual = counterfactual
        self.weights = _as_weights(weights[0] if is_pair else weights)
        self.weights_after = _as_weights(weights[1]) if is_pair else None

    def needs(self) -> tuple[Counterfactual, ...]:
        return Counterfactual(), self.counterfactual

    def check(self, model: AbstractModel, params: Params) -> None:
        if isinstance(self.weights, str) and self.weights == "stationary":
            model.check_long_run(params)

    def weights_for(self, model: Any, before: Any, after: Any) -> tuple[Array, Array]:
        """The weights on the states of the solutions before the change and after it."""
        weights, sizes = self.weights, (before.value.shape[-1], after.value.shape[-1])
        if isinstance(weights, str):
            weights = before.stationary_distribution() if weights == "stationary" else model.mean_weights()
        weights_after = weights if self.weights_after is None else self.weights_after
        if (len(weights), len(weights_after)) != sizes:
            raise InputError(
                f"The model has {sizes[0]} states before the change and {sizes[1]} after it, but the weights have "
                f"{len(weights)} and {len(weights_after)}. If those sizes differ, give weights=(before, after)."
            )
        return weights, weights_after

    def evaluate(self, *scenarios: Scenario) -> Float[Array, ""]:
        before, after = (scenario.solution() for scenario in scenarios)
        weights, weights_after = self.weights_for(scenarios[0].model, before, after)
        # A finite horizon has no gain, and may have beta = 1.
        betas = [0.0 if each.model.horizon else each.params["beta"] for each in scenarios]
        forms = [each.model.bellman(each.params).absolute for each in scenarios]
        values = [Values(each.value, each.gain, each.relative_value) for each in (before, after)]
        change, lost = _weighted_change(*values, weights, weights_after, *betas, forms)
        if not is_traced(lost) and lost:
            raise ConvergenceError(
                "The welfare change is lost in the rounding of huge values. Give those states no weight."
            )
        return change


@jax.jit
def _weighted_change(
    before: Values,
    after: Values,
    weights: Array,
    weights_after: Array,
    beta: Any,
    beta_after: Any,
    forms: Any,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """weights_after V' - weights V, and whether rounding swamps it. `forms` says which states are absolute."""
    # Two values near beta = 1 are large and close, so subtract before dividing by 1 - beta.
    level = (after.gain - before.gain + before.gain * (beta_after - beta) / (1 - beta)) / (1 - beta_after)
    absolute = jnp.logical_or(*forms)
    old, new = (jnp.where(absolute, each.value, each.relative_value) for each in (before, after))
    change = weights_after @ new - weights @ old + jnp.where(absolute, 0, level)
    lost = np.finfo(float).eps * (weights @ jnp.abs(old)) > least_accuracy(change) * (1 + jnp.abs(change))
    return change * jnp.where(lost, jnp.nan, 1), lost


class Path(Target):
    """`starts` holds the start without the change, and then with it."""

    quantity: Quantity
    starts: tuple[Start, Start]
    periods: int | None = eqx.field(static=True)
    change: bool = eqx.field(static=True)
    summed: bool = eqx.field(static=True)

    def __init__(
        self,
        counterfactual: Counterfactual,
        quantity: Any,
        periods: Any,
        initial: Any,
        change: bool,
        summed: bool,
    ) -> None:
        self.counterfactual, self.quantity = counterfactual, Quantity(quantity)
        self.starts = (Start.of(initial),) * 2
        self.periods = None if periods is None else as_count(periods, "periods")
        self.change, self.summed = bool(change), summed

    def settled(self, model: AbstractModel, visits: Callable[[], np.ndarray] | None) -> Target:
        models = model, self.counterfactual.model or model
        before, after = self.starts if self.change else (None, self.starts[1])
        starts = before and before.for_model(models[0], visits), after.for_model(models[1], visits)
        return eqx.tree_at(lambda each: each.starts, self, starts)

    def needs(self) -> tuple[Counterfactual, ...]:
        return (Counterfactual(),) * (self.change or self.starts[1].needs_baseline) + (self.counterfactual,)

    def check(self, model: AbstractModel, params: Params) -> None:
        if any(start and start.rule == STATIONARY for start in self.starts):
            try:
                model.check_long_run(params)
            except InputError as error:
                raise InputError(f"{error} Say where the path starts, with initial=.") from error

    def evaluate(self, *scenarios: Scenario) -> Array:
        before = scenarios[0].solution()
        path = follow(scenarios[-1], self.quantity, self.starts[1], before, self.periods)
        if self.change:
            old = follow(scenarios[0], self.quantity, self.starts[0], before, self.periods)
            if old.shape != path.shape and not self.summed:
                raise InputError(
                    "The change alters the horizon. Say how many periods to compare, with periods=."
                )
            return path.sum(axis=-1) - old.sum(axis=-1) if self.summed else path - old
        return path.sum(axis=-1) if self.summed else path


class Structure(Path):
    def __init__(self, counterfactual: Counterfactual, action: Any, periods: Any, initial: Any) -> None:
        super().__init__(counterfactual, action, periods, initial, change=False, summed=False)

    def needs(self) -> tuple[Counterfactual, ...]:
        return super().needs() if self.periods else (self.counterfactual,)

    def evaluate(self, *scenarios: Scenario) -> Array:
        after: Any = scenarios[-1].solution()
        if not scenarios[-1].model.players or len(self.quantity.actions) != 1:
            raise InputError("Market structure counts the players of a game who take one action.")
        chances = after.market_structure(self.quantity.actions[0]).T
        if not self.periods:
            return chances @ after.stationary_distribution()
        first = self.starts[1].distribution(scenarios[-1].model, scenarios[0].solution(), chances.shape[1])
        return means_over_time(after, chances, first, self.periods)


class Comparison(Target):
    function: Function

    def needs(self) -> tuple[Counterfactual, ...]:
        return Counterfactual(), self.counterfactual

    def evaluate(self, *scenarios: Scenario) -> Array:
        value = self.function(scenarios[0].params, *(each.solution() for each in scenarios))
        try:
            return jnp.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"The target must return a number or an array, not {value!r:.60}.") from None


class _Entry(Target):
    """Part of a table by state, by action or by both. None keeps that axis."""

    state: int | None = eqx.field(default=None, static=True)
    action: str | int | None = eqx.field(default=None, static=True)

    @abc.abstractmethod
    def table(self, solution: Solution) -> Array: ...

    def whole(self) -> Target:
        return type(self)(self.counterfactual)

    def pick(self, whole: Array, model: AbstractModel) -> Array:
        if self.state is not None and self.state >= len(whole):
            raise InputError(f"State {self.state} is out of range: the states are 0 to {len(whole) - 1}.")
        found = whole if self.state is None else whole[self.state]
        return found if self.action is None else found[..., model.action_index(self.action)]

    def evaluate(self, *scenarios: Scenario) -> Array:
        return self.pick(self.table(scenarios[0].solution()), scenarios[0].model)


class ChoiceProbability(_Entry):
    def table(self, solution: Solution) -> Float[Array, "states actions"]:
        return solution.choice_probabilities


class LongRunDemand(_Entry):
    def check(self, model: AbstractModel, params: Params) -> None:
        self.counterfactual.check(model, params)
        model, params = self.counterfactual.apply(model, params)
        model.check_long_run(params)

    def table(self, solution: Solution) -> Float[Array, " actions"]:
        return (solution.choice_probabilities.T * solution.stationary_distribution()).sum(axis=1)


class Value(_Entry):
    def table(self, solution: Solution) -> Float[Array, " states"]:
        return solution.value
