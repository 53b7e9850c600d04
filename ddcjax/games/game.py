"""A dynamic game with private shocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.data import Counts, Panel
from ddcjax.dynamic import checks
from ddcjax.dynamic.abstract import AbstractModel, position_among
from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.shocks import Gumbel, Shocks
from ddcjax.dynamic.transitions.recoding import changed
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.games import roots
from ddcjax.games.equations import GameEquations, ImpliedChoiceValues, settle, state_of
from ddcjax.games.homotopy import followed
from ddcjax.games.motion import Motion, check_chances, checked_matrices, tabulate_motion
from ddcjax.games.panels import count_choices
from ddcjax.games.payoffs import check_memory, check_payoffs, payoff_tables, tabulate_available
from ddcjax.games.solution import Equilibrium
from ddcjax.games.stability import spectral_radius
from ddcjax.games.stage import Situations, Stage, Table
from ddcjax.games.targets import for_players
from ddcjax.games.variables import Grid
from ddcjax.runtime.packing import Params, as_count, as_numbers
from ddcjax.runtime.tracing import Function, owned
from ddcjax_kernels import Choice
from ddcjax_kernels.arrays import frozen, is_traced


class Game(ChoiceModel):
    """Players who each pick one of finitely many actions at the same time, in every period, for ever.

    All see the state, and each sees its own shocks. A solution is a Markov perfect equilibrium.

    Args:
        payoff: A JAX function (i, s, a, p) that gives player i's payoff, before its shock. `i` is a whole number
            from 0, `s` the state as a dict, `a` the position of each player's action, and `p` the dict of all
            parameters. The discount factor is the parameter "beta".
        players: Their number, or their names.
        actions: The actions' names.
        states: The state variables by name. Each is a `Markov` chain, `LastActions()`, a `PerPlayer`, or a list of
            values. The last varies fastest in the numbering of states, and within it the last player's.
        motion: A JAX function (s, a) that gives a dict of next period's values, for the variables that have no law
            of their own. One that it leaves out stays as it is.
        available: A JAX function (i, s) that gives a dict from actions to whether player i may take them. An action
            that it leaves out is available.
        terminal: The actions after which a player gets nothing more. A newcomer takes its place.
        shocks: The distribution of each player's additive shocks, mean-zero Gumbel by default.
        symmetric: Declares that the players differ in nothing but their state variables. Only symmetric equilibria
            are then sought, with one unknown for all the states that differ only in the players' names.
    """

    # A counterfactual's `utility` replaces the field of this name.
    utility: Function
    situations: Situations
    matrices: dict[str, Any]
    moved: Int[Array, "profiles states"] | None
    shocks: Shocks
    beliefs: Table | None
    # The game and the parameters whose equilibrium this one continues.
    origin: tuple["Game", Params] | None
    actions: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    n_states: int = eqx.field(static=True)
    terminal: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        payoff: Callable[[int, dict[str, Array], Array, Params], Any],
        players: int | Sequence[str],
        actions: Sequence[str],
        states: Mapping[str, Any],
        *,
        motion: Callable[[dict[str, Array], Array], Mapping[str, Any]] | None = None,
        available: Callable[[int, dict[str, Array]], Mapping[str, Any]] | None = None,
        terminal: Sequence[str | int] | str = (),
        shocks: Shocks | None = None,
        symmetric: bool = False,
    ) -> None:
        self.utility, self.actions = Function(payoff, "payoff"), _names(actions, "actions")
        is_list = isinstance(players, Sequence | np.ndarray)
        self.names = _names(players if is_list else range(as_count(players, "players")), "players")
        if not isinstance(shocks, Shocks | None):
            raise InputError(f"shocks must come from ddcjax.shocks, such as Gumbel(); got {shocks!r}.")
        self.shocks = (Gumbel() if shocks is None else shocks).for_actions(self.actions)
        terminal = (terminal,) if isinstance(terminal, str | int) else terminal
        self.terminal = tuple(self.actions[self.action_index(action)] for action in terminal)
        grid = Grid.of(states, len(self.players), self.actions)
        self.n_states = grid.size
        last = grid.n_profiles if grid.axes_of("last") and motion is None else 1
        check_memory(grid, grid.size // last)
        allowed = tabulate_available(available, grid, self.actions)
        self.situations, self.beliefs, self.origin = (
            Situations.of(grid, allowed, bool(symmetric)),
            None,
            None,
        )
        if (differs := self.situations.by_player(self.situations.available) != allowed.swapaxes(0, 1)).any():
            _, player, state = np.argwhere(differs)[0]
            raise InputError(
                f"The game is not symmetric: what is available to player {player} in the state "
                f"{grid.describe(state)} depends on the players' names. Remove symmetric=True."
            )
        self.moved = tabulate_motion(motion, grid, allowed)  # type: ignore[assignment]
        self.matrices = {}
        for each in grid.variables:
            if each.law == "chance":
                self.matrices[each.name] = states[each.name].matrix
            elif each.law == "own action" and callable(given := states[each.name].matrices):
                self.matrices[each.name] = Function(given, f"The matrices of {each.name!r}")
            elif each.law == "own action":
                given = given if is_traced(given) else as_numbers(given, f"The matrices of {each.name!r}")
                self.matrices[each.name] = owned(checked_matrices(each.name, given, grid, len(each.numbers)))

    @property
    def grid(self) -> Grid:
        return self.situations.grid

    @property
    def players(self) -> tuple[str, ...]:
        return self.names

    @property
    def has_rivals(self) -> bool:
        return len(self.names) > 1

    @property
    def n_players(self) -> int:
        return len(self.players)

    @property
    def state_variables(self) -> dict[str, np.ndarray]:
        """Each variable's number in each state: a vector, or (states, players)."""
        return self.grid.named()

    def state_index(self, values: Mapping[str, Any]) -> int:
        """The number of the state with these values, such as {"size": 3, "last": ["in", "out"]}."""
        return self.grid.index(values)

    def player_index(self, player: Any) -> int:
        return position_among(player, self.players, "player")

    def near(self, equilibrium: Any) -> Self:
        """The same game, whose solution is the equilibrium that Newton's method reaches from this behaviour.

        Give an equilibrium, or choice probabilities as (players, states, actions).
        """
        given = equilibrium.choice_probabilities if isinstance(equilibrium, Equilibrium) else equilibrium
        shape = (self.n_players, self.n_states, len(self.actions))
        table = given if is_traced(given) else as_numbers(given, "The choice probabilities")
        if table.shape != shape or not (
            is_traced(table) or (table.min() >= 0 and np.allclose(table.sum(2), 1))
        ):
            raise InputError(
                f"Give an equilibrium, or choice probabilities of shape {shape} that sum to one."
            )
        xp: Any = jnp if is_traced((table, self.situations)) else np
        logs = xp.log(xp.maximum(self.situations.from_players(xp.moveaxis(table, 2, 0)), 1e-300))
        return self.believing(xp.where(self.situations.available, logs, -np.inf))

    def believing(self, log_probabilities: Table) -> Self:
        return self.replace(beliefs=log_probabilities, origin=None)

    def at_root(self, params: Params, state: State) -> Self:
        return self.believing(frozen(self.choice(params, state).log_probabilities))

    def following(self, model: AbstractModel, params: Params) -> Self:
        """A game of another shape has no path from the old one."""
        if not isinstance(model, Game) or model.situations.available.shape != self.situations.available.shape:
            return self
        return (
            self
            if self.beliefs is not None and self.beliefs is not model.beliefs
            else self.replace(origin=(model, params))
        )

    def across_members(self, target: Any) -> Any:
        return for_players(target)

    def instability(self, params: Params, log_probabilities: Table) -> float:
        stage = self.stage(params)
        return spectral_radius(stage, settle(stage, state_of(stage, log_probabilities), True))

    def replace(self, **fields: Any) -> Self:
        if "transitions" in fields:
            raise InputError(
                "A game has no transitions= to replace. Give the counterfactual a new game, as model=."
            )
        return super().replace(**fields)

    # The game in numbers.

    def _motion(self, params: Params | None) -> Motion:
        """With no parameters, the matrices that depend on them are left out."""
        sizes, matrices = {each.name: len(each.numbers) for each in self.grid.variables}, {}
        for name, given in self.matrices.items():
            if not isinstance(given, Function):
                matrices[name] = given
            elif params is not None:
                matrices[name] = checked_matrices(name, jnp.asarray(given(params)), self.grid, sizes[name])
        return Motion(self.grid, matrices, self.moved)

    def stage(self, params: Params, whole: bool = False) -> Stage:
        """The game at these parameters. If `whole`, no use is made of symmetry."""
        checks.require_beta(params)
        situations = self.situations.unreduced() if whole else self.situations
        payoffs = payoff_tables(self.utility, params, situations, compress=self.moved is None)
        ends = tuple(action in self.terminal for action in self.actions)
        return Stage(
            situations,
            self._motion(params),
            payoffs,
            params["beta"],
            self.shocks.bind(params),
            ends,
        )

    def equations(self) -> Equations:
        return GameEquations(self, self.beliefs, self.origin)

    def solution(self, params: Params, state: State) -> Equilibrium:
        return roots.equilibrium(
            self.stage(params, True), self.situations, state, 0, self.actions, self.players
        )

    def solve(self, params: Params, *options: Any) -> tuple[State, Equilibrium]:
        if any(each not in (None, "policy") for each in options):
            raise InputError(
                "A game is solved by Newton's method, to rounding: leave out method and its limits."
            )
        start = None if self.origin is None else self.equations().initial(params)
        state, steps = roots.solve(self.stage(params), self.beliefs, start)
        state = state * jnp.where(self.admissible(params), 1, jnp.nan) if is_traced(state) else state
        found = roots.equilibrium(
            self.stage(params, True), self.situations, state, steps, self.actions, self.players
        )
        if not is_traced(found.converged) and not found.converged:
            raise ConvergenceError(self._failure(), found)
        return state, found

    def _failure(self) -> str:
        if self.beliefs is not None:
            return (
                "Newton's method found no equilibrium near the given one. See ddcjax.equilibria for others."
            )
        return "No equilibrium was found, by Newton's method or by homotopy. Rescale the payoffs, or try equilibria."

    # Checks.

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return {"beta": (0.0, checks.LARGEST_BETA)} | self.shocks.natural_bounds()

    def check_values(self, name: str, values: Any) -> None:
        if name == "beta":
            checks.check_beta(values)
        self.shocks.check_values(name, values)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the game means anything at parameters that may be traced."""
        valid = (params["beta"] >= 0) & (params["beta"] < 1) & self.shocks.bind(params).admissible()
        valid &= self._motion(params).admissible()
        if self.situations.alike is None:
            return valid
        return valid & roots.is_symmetric(frozen(self.stage(params, True)), self.situations)

    def check(self, params: Params) -> Any:
        for name, value in params.items():
            if not is_traced(value):
                self.check_values(name, value)
        stage = self.stage(params, True)
        if is_traced(stage):
            return None
        check_payoffs(stage, self.actions)
        check_chances(stage.motion, self.actions)
        if self.situations.alike is not None and not roots.is_symmetric(stage, self.situations):
            raise InputError(
                "The game is not symmetric at these parameters: a payoff or a law of motion changes when two players "
                "swap names. Remove symmetric=True."
            )
        if self.origin is not None and not is_traced(self.origin):
            self._check_path(params, *self.origin)
        return np.asarray(self.situations.available).T

    def _check_path(self, params: Params, game: "Game", before: Params) -> None:
        share = float(followed(game.stage(before), self.stage(params), game.solve(before)[0])[1])
        if share < 1:
            raise ConvergenceError(
                f"The equilibrium ends at a fold, {share:.1%} of the way from the old payoffs to the new. Past it the "
                "players must jump to another one, and the model does not say which. See equilibrium_bounds, or choose "
                "one with Counterfactual(model=game.near(equilibrium))."
            )

    def check_long_run(self, params: Params) -> Any:
        # Whether the long run is unique shows when it is solved for.
        return None if self.check(params) is None else np.ones(self.n_states, bool)

    # Data.

    @property
    def n_situations(self) -> int:
        return self.situations.count

    def choice(self, params: Params, state: State) -> Choice:
        return self.shocks.bind(params).choose(self.choice_values(params, state))

    def choice_values(self, params: Params, state: State) -> Table:
        return self.situations.masked(state.reshape(len(self.actions), -1), -jnp.inf)

    def available_at(self, params: Params) -> Bool[Array, "actions situations"]:
        return self.situations.available

    def implied_values(self, log_probabilities: Table, policy: Table) -> Equations:
        return ImpliedChoiceValues(self, log_probabilities, policy)

    def count_choices(self, panel: Panel) -> Counts:
        return count_choices(panel, self.situations, self._motion(None), self.actions)

    def visits_in(self, counts: np.ndarray) -> np.ndarray:
        """Under symmetry, the states that differ only in the players' names share their visits equally."""
        numbers = np.asarray(self.situations.numbers())
        return (counts.sum(axis=1) / np.bincount(numbers.ravel()))[numbers].mean(axis=0)

    def state_name(self, state: int) -> str:
        player, at = np.argwhere(np.asarray(self.situations.numbers()) == state)[0]
        return f"the state {self.grid.describe(at)}, for player {self.players[player]}"

    def state_function(self, function: Callable[[Any], Array], params: Params) -> Array:
        return jax.vmap(function, 0, -1, axis_size=self.n_states)(self.state_variables)

    def by_situation(self, table: Any, what: str, pooled: bool = False) -> Any:
        if np.ndim(table) != 3:
            return table
        if np.shape(table)[:2] != (self.n_players, self.n_states):
            raise InputError(
                f"{what} must have the leading axes (players, states) = {self.n_players, self.n_states}, "
                f"not {np.shape(table)[:2]}."
            )
        table = table if is_traced(table) else np.asarray(table)
        if not pooled or self.situations.alike is None:
            return self.situations.from_players(table.transpose(2, 0, 1)).T
        return jnp.zeros((self.n_situations, table.shape[2])).at[self.situations.alike].add(table)

    def situation_features(self, data: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
        shape, columns = (self.n_players, self.n_states), list[np.ndarray]()
        for values in self.state_variables.values():
            own = values.T
            columns += [np.broadcast_to(values, shape)] if values.ndim == 1 else [own, own.sum(axis=0) - own]
        names = [np.broadcast_to(each[:, None], shape) for each in np.eye(self.situations.solved_players)[1:]]
        pick = self.situations.from_players
        return [pick(each).astype(float) for each in columns], list(map(pick, names))

    def observed_choices(self, choice: Int[Array, "..."]) -> Int[Array, "... players"]:
        weights = len(self.actions) ** np.arange(self.n_players)[::-1]
        return (choice[..., None] // weights % len(self.actions) + 1) * (choice[..., None] >= 0) - 1

    def cells(self, state: Int[Array, "..."], choice: Int[Array, "..."]) -> Int[Array, "... players"]:
        places = jnp.asarray(self.situations.numbers()).T[state]
        return jnp.where(
            state[..., None] >= 0, places * len(self.actions) + self.observed_choices(choice), -1
        )

    def mean_weights(self) -> Float[np.ndarray, " states"]:
        return np.full(self.n_states, 1 / self.n_states)

    def first_states(self, initial: Any) -> Any:
        return self.state_index(initial) if isinstance(initial, Mapping) else initial

    def named(self, panel: Panel) -> Panel:
        return changed(panel, variables=self.grid.columns())


def _names(given: Any, what: str) -> tuple[str, ...]:
    names = () if isinstance(given, str) or not isinstance(given, Iterable) else tuple(map(str, given))
    if not 0 < len(names) == len(set(names)):
        raise InputError(f"{what} must be a sequence of different names, not {given!r}.")
    return names
