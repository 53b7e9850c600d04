"""A model whose states have names. `build_model` makes it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.data import Panel
from ddcjax.dynamic.abstract import OWN_START
from ddcjax.dynamic.checks import ROW_SUM_TOLERANCE
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.named import panels
from ddcjax.dynamic.named.expectation import Draws, OverDraws, in_chunks
from ddcjax.dynamic.named.induction import BlockInduction
from ddcjax.dynamic.named.motion import Motion, simplified
from ddcjax.dynamic.named.outcomes import Outcome, check_linear, check_panel_outcomes, row_log_likelihood
from ddcjax.dynamic.named.primitives import Motions, Rewards
from ddcjax.dynamic.named.solution import NamedSolution
from ddcjax.dynamic.named.space import States
from ddcjax.dynamic.observed import Observed
from ddcjax.dynamic.shocks import Shocks
from ddcjax.dynamic.solution import Solution
from ddcjax.errors import InputError
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Function, Stamped, stamp
from ddcjax_kernels import Choice
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.choice import Table

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_DRAWS = 32


class NamedModel(Model):
    """An agent who chooses for ever among states with names. See `build_model`."""

    shortcuts = ("logit derivatives",)

    rewards: Rewards
    motions: Motions
    initial: Int[Array, " initial"]
    outcomes: dict[str, Outcome]

    def __init__(
        self,
        rewards: Rewards,
        motions: Motions,
        initial: Any,
        shocks: Shocks,
        terminal: tuple[str, ...],
        outcomes: dict[str, Outcome],
    ) -> None:
        self.outcomes = outcomes
        self.rewards, self.motions, self.initial = rewards, motions, initial
        self.actions, self.terminal, self.n_states = rewards.actions, terminal, len(rewards.setting.states)
        self.utility, self.shocks = Function(rewards, "utility"), shocks.for_actions(rewards.actions)
        self.transitions = Function(motions, "transitions")
        if motions.is_constant and not self.horizon:
            self.transitions = tuple(map(simplified, motions({})))
            self.transitions = self.operators({})

    @property
    def space(self) -> States:
        return self.rewards.setting.states

    @property
    def states(self) -> "pd.DataFrame":
        """One row per state, in the model's order, with the value of each variable."""
        return self.space.to_frame()

    def state_index(self, values: Mapping[str, Any]) -> int:
        """The number of the one state with these values."""
        found = np.flatnonzero(self.state_weights(values))
        if len(found) > 1:
            raise InputError(
                f"{len(found):,} states have {dict(values)}. Give a value for each of {self.space.names}."
            )
        return int(found[0])

    def state_weights(self, values: Mapping[str, Any]) -> Float[np.ndarray, " states"]:
        """Equal weights, which sum to one, on the states with these values. A list stands for any of its values."""
        kept = self.space.matching(values)
        if not kept.any():
            raise InputError(f"The model reaches no state with {dict(values)}. See model.states.")
        return kept / kept.sum()

    def state_name(self, state: int) -> str:
        return self.space.describe(state)

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        """The model of a unit with these covariates, which appear in `s`. They may be traced."""
        if clash := values.keys() & set(self.space.names):
            raise InputError(f"{clash.pop()!r} is both a covariate and a state variable. Rename one.")
        numbers = {
            name: each if is_traced(each) else np.asarray(each, float) for name, each in values.items()
        }
        setting = dataclasses.replace(
            self.rewards.setting, covariates=self.rewards.setting.covariates | numbers
        )
        rewards, motions = (
            dataclasses.replace(each, setting=setting) for each in (self.rewards, self.motions)
        )
        fields: dict[str, Any] = {"rewards": rewards, "motions": motions}
        # What a counterfactual has replaced stays as it is.
        for role, own in (("utility", rewards), ("transitions", motions)):
            if type(getattr(getattr(self, role), "module", None)) is type(own):
                fields[role] = Function(own, role)
        return self.replace(**fields)

    # Shocks that the rewards read, and outcomes.

    @property
    def _draws(self) -> Draws | None:
        return self.shocks if isinstance(self.shocks, Draws) else None

    @property
    def is_simulated(self) -> bool:
        return self._draws is not None

    @property
    def reads_covariates(self) -> bool:
        return True

    @property
    def outcome_names(self) -> tuple[str, ...]:
        return tuple(self.outcomes)

    @property
    def prefers_rows(self) -> bool:
        return self.is_simulated or bool(self.outcomes)

    def reseeded(self, seed: int) -> Self:
        return (
            super().reseeded(seed) if self._draws is None else self.replace(shocks=self._draws.reseeded(seed))
        )

    def cheaper(self, rows: int) -> Self | None:
        if self._draws is None:
            return None
        count = max(_FEWEST_DRAWS, rows * len(self._draws.row_nodes) // self.n_states)
        return (
            self.replace(shocks=self._draws.thinned(count)) if 4 * count <= len(self._draws.nodes) else None
        )

    def _chooser(self, params: Params) -> Callable[[Array], Choice]:
        if self._draws is None:
            return super()._chooser(params)
        return OverDraws(self.rewards, params, self._draws, self.space.levels)

    def check(self, params: Params) -> Any:
        available = super().check(params)
        if (
            self._draws is not None
            and available is not None
            and not is_traced(root := self._draws.root(params))
        ):
            if not np.isfinite(root).all():
                raise InputError("The covariance of the shocks is not positive definite at these parameters.")
            check_linear(self.outcomes, self.rewards, params, root)
        return available

    def check_outcomes(self, panel: Panel) -> None:
        check_panel_outcomes(self.outcomes, panel, self.actions)

    def row_table(self, params: Params, state: State) -> Table:
        """With draws, what is added to each action's own reward: the future, and any counterfactual's change."""
        if self._draws is None:
            return super().row_table(params, state)
        values, own = self.bellman(params).values(state), self.rewards(params).T
        return jnp.where(own > -jnp.inf, values - jnp.where(own > -jnp.inf, own, 0), -jnp.inf)

    def row_log_likelihoods(
        self,
        params: Params,
        entries: Float[Array, "actions rows"],
        rows: Observed,
        covariates: dict[str, Array],
    ) -> Float[Array, " rows"]:
        def one(levels: Array, own: Array, choice: Array, seen: Any, covariates: Any, row: Array) -> Array:
            state = self.rewards.setting.state(params, levels, covariates)
            return row_log_likelihood(
                self.rewards, self.outcomes, self._draws, params, state, own, choice, seen, row
            )

        arrays = (
            jnp.asarray(self.space.levels)[:, rows.state],
            entries,
            rows.choice,
            rows.outcomes,
            covariates,
            jnp.arange(len(rows.choice)),
        )
        return in_chunks(jax.vmap(one, -1), 1 if self._draws is None else len(self._draws.row_nodes), *arrays)

    def drawn_row(
        self, params: Params, state: Array, entries: Array, key: Array
    ) -> tuple[Array, dict[str, Array]]:
        first, *keys = jax.random.split(key, 1 + len(self.outcomes))
        named, shocks = (
            self.rewards.setting.state(params, jnp.asarray(self.space.levels)[:, state]),
            jnp.zeros(0),
        )
        if self._draws is None:
            choice = super().drawn_row(params, state, entries, first)[0]
        else:
            shocks = self._draws.root(params) @ self._draws.sample(first, (1,))
            totals = jnp.stack(self.rewards.of(named, params, shocks)) + entries
            choice = jnp.where(entries > -jnp.inf, totals, -jnp.inf).argmax()
        seen = {}
        for (name, outcome), own in zip(self.outcomes.items(), keys, strict=True):
            index = outcome.index(self.rewards, named, params, choice, shocks)
            index += outcome.deviation(params) * jax.random.normal(own)
            is_seen = jnp.asarray(outcome.seen_with(self.actions))[choice]
            seen[name] = jnp.where(is_seen, jnp.exp(index) if outcome.log else index, jnp.nan)
        return choice, seen

    # The states.

    def mean_weights(self) -> Float[np.ndarray, " states"]:
        if is_traced(self.initial):
            return jnp.zeros(self.n_states).at[self.initial].set(1 / len(self.initial))  # type: ignore[return-value]
        return np.bincount(self.initial, minlength=self.n_states) / len(self.initial)

    def first_states(self, initial: Any) -> Any:
        if initial is OWN_START:
            return self.mean_weights()
        if not isinstance(initial, Mapping):
            return initial
        return self.state_weights(({"age": 0} if self.horizon else {}) | dict(initial))

    def numbered(self, panel: Panel) -> Panel:
        return panels.numbered(panel, self.space, bool(self.horizon))

    def named(self, panel: Panel) -> Panel:
        return panels.named(panel, self.space, bool(self.horizon))

    def check_panel(self, panel: Panel) -> None:
        if is_traced(self.motions):
            return
        panel.choice_counts(self.n_states, self.actions)  # Checks that the states are in range.
        choices = panel.choice_codes(self.actions)
        if not (allowed := np.asarray(self.rewards.available)[choices, panel.state]).all():
            row = int(allowed.argmin())
            raise InputError(
                f"The data choose {self.actions[choices[row]]!r} in {panel.locate(row)}, but it is not available at "
                f"{self.state_name(panel.state[row])}. Correct the row, or change available."
            )
        ends = np.isin(self.actions, self.terminal)[:, None, None]
        chains = self.space.variables[len(self.space.variables) - len(self.motions.setting.chains) :]
        grid = int(np.prod([len(each.values) for each in chains]))
        panels.check_moves(
            panel, self.space, np.where(ends, self.n_states, self.motions.following), grid, self.actions
        )

    @property
    def declares_start(self) -> bool:
        return bool(self.horizon) or len(self.initial) < self.n_states

    def state_function(self, function: Callable[[Any], Array], params: Params) -> Float[Array, " states"]:
        return self.rewards.setting.map(function, params)

    def state_columns(self) -> list[np.ndarray]:
        pairs = zip(self.space.variables, np.asarray(self.space.levels), strict=True)
        return [level if each.is_text else each.array[level] for each, level in pairs]

    def solution(self, params: Params, state: State) -> Solution:
        return self._with_names(super().solution(params, state))

    def solve(self, params: Params, *options: Any) -> tuple[State, Solution]:
        if self.is_simulated and not is_traced((self, params)):
            # The rewards then run inside the program, which must be traced again to see an edit to them.
            return _solved(
                stamp(
                    (self, params),
                    lambda pair: pair[0].equations().residual(pair[1], np.zeros(self.n_states)),
                )
            )
        state, solution = super().solve(params, *options)
        return state, self._with_names(solution)

    def _with_names(self, solution: Solution) -> NamedSolution:
        fields = {each.name: getattr(solution, each.name) for each in dataclasses.fields(solution)}
        return NamedSolution(
            **fields,
            levels=self.space.levels,
            variables=tuple((each.name, each.values) for each in self.space.variables),
        )  # type: ignore[arg-type]

    def _check_utility(self, utility: Float[np.ndarray, "states actions"]) -> None:
        if not (utility < np.inf).all():
            state, action = np.argwhere(~(utility < np.inf))[0]
            raise InputError(
                f"The reward of {self.actions[action]!r} is {utility[state, action]} at {self.state_name(state)}. "
                "Check reward at these parameters, or make the action unavailable there."
            )
        if (stuck := (utility == -np.inf).all(axis=1)).any():
            raise InputError(
                f"No action is available at {self.state_name(stuck.argmax())}: every reward is -inf."
            )

    def _check_transitions(self, operators: Sequence[Any], available: Any) -> None:
        if not any(isinstance(each, Motion) for each in operators):
            return super()._check_transitions(operators, available)
        for action, motion in zip(self.actions, operators, strict=True):
            if isinstance(motion, Motion) and motion.chances is not None:
                chances = np.asarray(motion.chances)
                wrong = ~_are_chances(chances)
                if wrong.any():
                    raise InputError(
                        f"The chances of the events after {action!r} at {self.state_name(wrong.argmax())} are "
                        f"{chances[:, wrong.argmax()]}. They must sum to one, and none may be negative."
                    )


@compiled()
def _solved(pair: Stamped[tuple[NamedModel, Params]]) -> tuple[State, Solution]:
    model, params = pair.open()
    state = model.equations().solve(params)
    return state, dataclasses.replace(model.solution(params, state), steps=jnp.array(model.horizon or 0))


def _are_chances(chances: Any) -> Any:
    return (abs(chances.sum(axis=0) - 1) <= ROW_SUM_TOLERANCE) & (chances >= 0).all(axis=0)


class NamedFiniteHorizon(NamedModel):
    """The same with a last age. The age is the first state variable, and beta may be one or more."""

    shortcuts = ("logit derivatives",)

    @property
    def horizon(self) -> int:
        return self.motions.blocks.horizon  # type: ignore[union-attr]

    def replace(self, **fields: Any) -> Self:
        if "transitions" in fields and not isinstance(
            getattr(fields["transitions"], "module", None), Motions
        ):
            raise InputError(
                "A finite-horizon model from build_model has no transition matrices to replace. Build the changed "
                "model and give it as model=."
            )
        return super().replace(**fields)

    def operators(self, params: Params) -> tuple[Motion, ...]:
        return self.transitions(params)

    def _standard_bellman(self, params: Params) -> Any:
        return BlockInduction(*super()._standard_bellman(params))

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return super().natural_bounds() | {"beta": (0.0, np.inf)}

    def check_values(self, name: str, values: Any) -> None:
        if name != "beta":
            super().check_values(name, values)
        elif np.min(values) < 0:
            raise InputError(f"beta must not be negative, but is {np.min(values):g}.")

    def admissible(self, params: Params) -> Bool[Array, ""]:
        valid = (params["beta"] >= 0) & self.shocks.bind(params).admissible()
        if self.motions.is_constant:
            return valid
        motions = self.operators(params)
        tables = [each.T for each in motions[0].chains] + [each.chances for each in motions]
        return valid & jnp.array([_are_chances(each).all() for each in jax.tree.leaves(tables)]).all()
