"""A game in numbers, and the value of each action when rivals behave in a given way.

A *situation* is a player in a state or, under symmetry, all such pairs that differ only in the players' names.
The unknowns are the choice-specific values of every situation, as in Dearing and Blevins (2025):

    v_i(s, a_i) = sum over a_-i of P_-i(a_-i | s) [payoff_i(s, a) + beta E(V_i(s') | s, a)],

where V and P are the expected maximum and the choice probabilities at v. They are held as w = v - k, with the
constant k = beta mean(w) / (1 - beta) for each player, so that they stay small as beta nears one.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.equations import State
from ddcjax.dynamic.shocks import Shocks
from ddcjax.games.motion import Motion, mean_over_players
from ddcjax.games.variables import Grid
from ddcjax.runtime.packing import Params
from ddcjax_kernels import Choice
from ddcjax_kernels.arrays import frozen

Table = Float[Array, "actions situations"]


class Situations(eqx.Module):
    """The numbering of situations, and the actions available in each.

    Attributes:
        alike: Under symmetry, the situation of each player in each state. Otherwise situations run over the
            states of each player in turn, and this is None.
        examples: Under symmetry, a state in which each situation is the first player's.
        barring: For each player, the axes of the grid on which its available actions depend.
    """

    grid: Grid = eqx.field(static=True)
    available: Bool[Array, "actions situations"]
    alike: Int[Array, "players states"] | None
    examples: Int[Array, " situations"] | None
    all_available: bool = eqx.field(static=True)
    barring: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, grid: Grid, available: Bool[np.ndarray, "players actions states"], symmetric: bool) -> Self:
        alike, examples = grid.alike() if symmetric else (None, None)
        table = available[0][:, examples] if symmetric else np.concatenate(available, axis=1)
        barring = tuple(
            tuple(axis for axis in range(len(grid.shape)) if np.diff(own, axis=1 + axis).any())
            for own in available.reshape(*available.shape[:2], *grid.shape)
        )
        return cls(grid, table, alike, examples, bool(available.all()), barring)  # type: ignore[arg-type]

    @property
    def count(self) -> int:
        return self.available.shape[1]

    @property
    def solved_players(self) -> int:
        """How many of the players, from the first on, have equations of their own."""
        return self.grid.players if self.alike is None else 1

    def numbers(self) -> Int[np.ndarray, "players states"]:
        return np.arange(self.count).reshape(self.grid.players, -1) if self.alike is None else self.alike  # type: ignore[return-value]

    def by_player(self, table: Any) -> Any:
        """From (..., situations) to (..., players, states)."""
        if self.alike is None:
            return table.reshape(*table.shape[:-1], self.grid.players, self.grid.size)
        is_host = isinstance(table, np.ndarray) and isinstance(self.alike, np.ndarray)
        return (table if is_host else jnp.asarray(table))[..., self.alike]

    def from_players(self, table: Any) -> Any:
        """From (..., players, states) to (..., situations)."""
        return table.reshape(*table.shape[:-2], -1) if self.alike is None else table[..., 0, self.examples]

    def unreduced(self) -> "Situations":
        """With every player in every state as a situation of its own."""
        available = self.by_player(self.available).reshape(self.grid.actions, -1)
        return Situations(self.grid, available, None, None, self.all_available, self.barring)

    def masked(self, table: Table, otherwise: float) -> Table:
        return table if self.all_available else jnp.where(self.available, table, otherwise)


class Stage(eqx.Module):
    """A game at given parameters. `payoffs` holds a table for each player who has equations of its own.

    `reaction` multiplies the derivative of the beliefs about rivals, so with 0 the Jacobian holds them fixed.
    """

    situations: Situations
    motion: Motion
    payoffs: tuple[Float[Array, "profiles *axes"], ...]
    beta: Any
    shocks: Shocks
    terminal: tuple[bool, ...] = eqx.field(static=True)
    reaction: Any = None

    def stage(self, params: Params) -> Self:
        """So that equations take a stage in place of a game."""
        return self

    @property
    def work(self) -> int:
        """About how many numbers one evaluation of `values` holds."""
        grid = self.motion.grid
        return sum(max(each.size, grid.size * math.isqrt(grid.n_profiles)) for each in self.payoffs)

    def table(self, state: State) -> Table:
        return state.reshape(self.motion.grid.actions, -1)

    def choice(self, state: State) -> Choice:
        return self.shocks.choose(self.situations.masked(self.table(state), -jnp.inf))

    def level(self, state: State) -> Float[Array, " solved_players"]:
        """(1 - beta) k. A terminal action's value is known outright, so with one k is zero."""
        count = self.situations.solved_players
        table = self.table(state).reshape(self.motion.grid.actions, count, -1)
        return jnp.zeros(count) if any(self.terminal) else self.beta * table.mean(axis=(0, 2))

    def values(self, beliefs: Table, ahead: Float[Array, " situations"], state: State) -> State:
        """The right side of the equation for w: rivals follow `beliefs`, and situations are worth `ahead`."""
        situations, grid = self.situations, self.motion.grid
        count, players = situations.solved_players, grid.players
        future = self.motion.expected(self.beta * situations.by_player(ahead)[:count])
        probabilities = situations.by_player(beliefs).swapaxes(0, 1)

        def own_first(player: int) -> Array:
            """The player's table, with the actions in the order: its own, then those of the players after it."""
            continued = future[player]
            if any(self.terminal):
                ends = np.array(self.terminal)[grid.profiles()[:, player]]
                continued = jnp.where(ends.reshape(-1, *(1,) * len(grid.shape)), 0, continued)
            table = self.payoffs[player] + continued
            return (
                table.reshape(grid.actions**player, -1, *table.shape[1:]).swapaxes(0, 1).reshape(table.shape)
            )

        def mean(tables: list[Array], first: int) -> Array:
            twice = jnp.concatenate([probabilities, probabilities])
            rivals = [twice[first + turn :][: len(tables)] for turn in range(1, players)]
            return mean_over_players(jnp.stack(tables), rivals, grid.shape)

        tables = list(map(own_first, range(count)))
        if all(each.shape[1:] == grid.shape for each in tables):
            found = mean(tables, 0)
        else:
            found = jnp.concatenate([mean([each], player) for player, each in enumerate(tables)])
        found = (found - self.level(state)[:, None, None]).swapaxes(0, 1)
        return situations.masked(situations.from_players(found), 0).ravel()

    def residual(self, state: State) -> State:
        choice = self.choice(state)
        beliefs, held = choice.probabilities, frozen(choice.probabilities)
        beliefs = beliefs if self.reaction is None else held + self.reaction * (beliefs - held)
        return state - self.values(beliefs, choice.expected_maximum, state)
