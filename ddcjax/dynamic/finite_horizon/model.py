"""A model with a last period, whose utility and transitions may depend on age."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.data import Panel
from ddcjax.dynamic import checks
from ddcjax.dynamic.finite_horizon.ageing import Ageing, BackwardInduction
from ddcjax.dynamic.model import ByAge, Model, describe_result
from ddcjax.dynamic.shocks import Shocks
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.dynamic.transitions.moves import Moves
from ddcjax.dynamic.transitions.recoding import changed
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params, as_count
from ddcjax.runtime.tracing import Function, HostOnly
from ddcjax_kernels.linalg.operators import Operator, expectations


class FiniteHorizon(Model):
    """An agent who chooses at the ages 0, 1, ..., `horizon` - 1. Beta may be one or more.

    The age is part of the state, whose index is age * states_per_age + state. So every estimator and
    analysis works as for `Model`. `state_index`, `by_age` and `with_ages` convert.

    Args:
        utility: A function from the parameters to an (ages, states, actions) array, or to a
            (states, actions) array that holds at every age.
        transitions: As for `Model`, among the states of one age. For moves that depend on age: an
            (ages, actions, states, states) array, a list with one list of matrices per age, or a function
            that returns either. Entry t is the move after age t; without `final_value`, the last
            may be left out.
        horizon: The number of ages.
        final_value: A function from the parameters to the value of each state that is reached after the
            last age, such as a bequest. The default is zero.
        states_per_age: Needed only if transitions is a function and some parameter is an array.

    The other arguments are those of `Model`.
    """

    shortcuts = Model.shortcuts

    final_value: Function | None
    ages: int = eqx.field(static=True)

    def __init__(
        self,
        utility: Callable[[Params], Any],
        transitions: Any,
        actions: Sequence[str] | None = None,
        *,
        horizon: int,
        final_value: Callable[[Params], Any] | None = None,
        terminal: Sequence[str | int] | str = (),
        shocks: Shocks | None = None,
        states_per_age: int | None = None,
        detect_structure: bool = True,
    ) -> None:
        self.ages = as_count(horizon, "horizon")
        self.final_value = None if final_value is None else Function(final_value, "final_value")
        super().__init__(
            utility,
            transitions,
            actions,
            terminal=terminal,
            shocks=shocks,
            n_states=None if states_per_age is None else as_count(states_per_age, "states_per_age"),
            detect_structure=detect_structure,
        )
        self.n_states *= self.ages
        if isinstance(self.transitions, EstimatedTransitions):
            self.transitions = _AtEveryAge.of(self.transitions)

    @property
    def horizon(self) -> int:
        return self.ages

    @property
    def states_per_age(self) -> int:
        return self.n_states // self.ages

    def state_index(self, age: Any, state: Any) -> Any:
        """The model's index of this state at this age. Both count from 0, and may be arrays."""
        for name, given, size in (("age", age, self.ages), ("state", state, self.states_per_age)):
            array = np.asarray(given)
            if array.dtype.kind not in "iu" or array.min(initial=0) < 0 or array.max(initial=0) >= size:
                raise InputError(f"{name} must be a whole number from 0 to {size - 1}, not {given!r:.60}.")
        return (np.asarray(age, np.int64) * self.states_per_age + np.asarray(state, np.int64))[()]

    def by_age(self, array: Any) -> Any:
        """An array over the model's states, such as a solution's `value`, with the ages as its first axis."""
        if np.shape(array)[:1] != (self.n_states,):
            raise InputError(f"The array must have {self.n_states} rows, not the shape {np.shape(array)}.")
        return array.reshape(self.ages, self.states_per_age, *array.shape[1:])

    def with_ages(self, panel: Panel, first_period: int = 0) -> Panel:
        """A panel whose period is the age, with that age put into its states. `first_period` is age 0."""
        if not isinstance(panel, Panel):
            raise InputError(f"with_ages takes a Panel, not a {type(panel).__name__}.")
        panel.choice_counts(self.states_per_age, self.actions)  # Checks the states before they are folded.
        if isinstance(first_period, bool) or not isinstance(first_period, int | np.integer):
            raise InputError(f"first_period must be a whole number, not {first_period!r}.")
        age = panel.period.astype(np.int64) - first_period
        outside = (age < 0) | (age >= self.ages)
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"Period {panel.period[row]} in {panel.locate(row)} is not among the model's ages, periods "
                f"{first_period} to {first_period + self.ages - 1}. Set first_period, or lengthen the horizon."
            )
        origin = dataclasses.replace(panel.origin, first_state=0)
        return changed(panel, state=self.state_index(age, panel.state), variables=(), origin=origin)

    def check_panel(self, panel: Panel) -> None:
        age = panel.state // self.states_per_age
        wrong = (np.diff(age) != np.diff(panel.period)) & (np.diff(panel.unit) == 0)
        # With one row per unit, the periods alone show that the age was left out.
        if wrong.any() or (self.ages > 1 and not age.any() and np.ptp(panel.period) > 0):
            raise InputError(
                f"The age must be part of the state, as age * {self.states_per_age} + state, and rise by one each "
                f"period; see {panel.locate(int(np.append(wrong, False).argmax()))}. If the period is the age, "
                "use model.with_ages(panel)."
            )

    def mean_weights(self) -> Float[np.ndarray, " states"]:
        return (np.arange(self.n_states) < self.states_per_age) / self.states_per_age

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return super().natural_bounds() | {"beta": (0.0, np.inf)}

    def check_values(self, name: str, values: Any) -> None:
        if name != "beta":
            super().check_values(name, values)
        elif np.min(values) < 0:
            raise InputError(f"beta must not be negative, but is {np.min(values):g}.")

    def admissible(self, params: Params) -> Bool[Array, ""]:
        valid = (params["beta"] >= 0) & self.shocks.bind(params).admissible()
        if not isinstance(self.transitions, Function):
            return valid
        operators, utility = self.operators(params), self.by_age(self.flow_utility(params))

        def at(age: Array, utility: Array) -> Array:
            return checks.are_probabilities([each.at(age) for each in operators], utility.T)

        return valid & jax.vmap(at)(jnp.arange(self._moves), utility[: self._moves]).all()

    @property
    def _moves(self) -> int:
        """The number of ages after which it matters where the state goes."""
        return self.ages - (self.final_value is None)

    def operators(self, params: Params) -> tuple[Ageing, ...]:
        operators, size = [], self.states_per_age
        for action, given in zip(self.actions, self._given_operators(params, size), strict=True):
            stacked = isinstance(given, ByAge)
            if isinstance(given, ByAge) and given.ages not in (self._moves, self.ages):
                raise InputError(
                    f"The transitions of {action!r} cover {given.ages} ages, but the horizon is {self.ages}. "
                    "Give one move for each age; the last may be left out only if there is no final_value."
                )
            operators.append(Ageing(getattr(given, "step", given), self.ages, size, stacked))
        return tuple(operators)

    def flow_utility(self, params: Params) -> Float[Array, "states actions"]:
        """The utility at every age. That of the last age includes the discounted `final_value`."""
        utility, expected = self.utility(params), (self.ages, self.states_per_age, len(self.actions))
        if getattr(utility, "shape", None) not in (expected, expected[1:]):
            raise InputError(
                f"utility must return an array of shape (ages, states, actions) = {expected} or {expected[1:]}, "
                f"not {describe_result(utility)}."
            )
        utility = jnp.broadcast_to(utility.astype(float), expected)
        if self.final_value is not None:
            final = self.final_value(params)
            if getattr(final, "shape", None) != expected[1:2]:
                raise InputError(
                    f"final_value must return one number for each of the {expected[1]} states, "
                    f"not {describe_result(final)}."
                )
            last = [each.at(self.ages - 1) for each in self.operators(params)]
            utility = utility.at[-1].add(params["beta"] * expectations(last, jnp.asarray(final, float)).T)
        return utility.reshape(self.n_states, -1)

    def _standard_bellman(self, params: Params) -> Any:
        if self.final_value is not None and not self.is_exponential:
            raise InputError(
                "final_value is discounted by beta alone. Put it into the last age's utility instead."
            )
        return BackwardInduction(*super()._standard_bellman(params))

    def _check_transitions(self, operators: Sequence[Any], available: Any) -> None:
        available = None if available is None else self.by_age(available)[: self._moves]
        if not any(each.stacked for each in operators):
            needed = None if available is None else available.any(axis=0)
            return checks.check_transitions([each.step for each in operators], self.actions, needed)
        operators = jax.tree.map(np.asarray, operators)
        for age in range(self._moves):
            try:
                needed = None if available is None else available[age]
                checks.check_transitions([each.at(age) for each in operators], self.actions, needed)
            except InputError as error:
                raise InputError(f"At age {age}: {error}") from None

    def _check_utility(self, utility: Float[np.ndarray, "states actions"]) -> None:
        for age, table in enumerate(self.by_age(utility)):
            try:
                checks.check_utility(table, self.actions)
            except InputError as error:
                raise InputError(f"At age {age}: {error}") from None


class _AtEveryAge(EstimatedTransitions):
    """Transitions among the states of one age, estimated from the moves at all ages."""

    pooled: EstimatedTransitions

    @classmethod
    def of(cls, given: EstimatedTransitions) -> EstimatedTransitions:
        pooled = eqx.tree_at(lambda each: each.source, given, HostOnly())
        return cls(given.counts, given.source, given.actions, given.n_states, pooled)

    def operators(self) -> tuple[Operator, ...]:
        return self.pooled.with_counts(self.counts).operators()

    def contradictions(self, moves: Moves) -> list[str]:
        return self.pooled.contradictions(moves)

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        return self.pooled.outcome(state % self.n_states, action, following % self.n_states)
