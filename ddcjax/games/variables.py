"""The state variables of a game, and the grid of states that they span."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Int

from ddcjax.data.names import find, label
from ddcjax.data.variables import StateVariable
from ddcjax.dynamic.markov import Markov
from ddcjax.errors import InputError, require_known, suggestion


@dataclass(frozen=True)
class LastActions:
    """A state variable of a game: the position of the action that each player took last period."""


@dataclass(frozen=True, eq=False)
class PerPlayer:
    """A state variable of a game of which each player has its own, such as capital.

    Attributes:
        values: The distinct numbers, or labels, that it takes.
        matrices: How a player's own action moves it by chance, independently of the other players' variables:
            an (actions, values, values) array whose rows are today's values, one such array for each player, or
            a function of the parameters that returns either. Without them the game's `motion` moves it.
    """

    values: Any
    matrices: Any = None


class Variable(NamedTuple):
    """`numbers` are what the user's functions see: the values or, for text, their positions."""

    name: str
    law: Literal["chance", "last", "own action", "motion"]
    per_player: bool
    numbers: tuple[Any, ...]
    labels: tuple[str, ...]

    def level(self, value: Any) -> int | None:
        """The position of a value given by its label or its number."""
        found = find(label(value), self.labels)
        if found is not None or isinstance(value, str):
            return found
        # Stata keeps single precision, so its 0.1 is not Python's.
        gaps = np.abs(np.array(self.numbers, float) - value)
        return int(gaps.argmin()) if gaps.min() <= 1e-7 * abs(value) * bool(value % 1) else None


def _variable(name: str, given: Any, actions: tuple[str, ...]) -> Variable:
    if isinstance(given, LastActions):
        return Variable(name, "last", True, tuple(range(len(actions))), actions)
    values = given.values if isinstance(given, Markov | PerPlayer) else given
    listed = np.asarray(values) if isinstance(values, Collection) else np.zeros(0)
    is_text = all(isinstance(each, str) for each in listed.flat)
    is_finite = listed.dtype.kind in "iufb" and np.isfinite(listed).all()
    if listed.ndim != 1 or not (is_text or is_finite) or not 0 < len(listed) == len(set(listed.tolist())):
        raise InputError(
            f"The state variable {name!r} must be a Markov, a LastActions(), a PerPlayer or a list of its values, "
            f"each once; got {given!r:.60}."
        )
    law: Any = "chance" if isinstance(given, Markov) else "motion"
    law = "own action" if isinstance(given, PerPlayer) and given.matrices is not None else law
    numbers = range(len(listed)) if is_text else (listed + 0).tolist()
    return Variable(
        name, law, isinstance(given, PerPlayer), tuple(numbers), tuple(map(label, listed.tolist()))
    )


@dataclass(frozen=True)
class Grid:
    """Every combination of the variables' values, with an axis for each player's own. The last varies fastest."""

    variables: tuple[Variable, ...]
    players: int
    actions: int

    @classmethod
    def of(cls, states: Any, players: int, actions: tuple[str, ...]) -> "Grid":
        if not isinstance(states, Mapping) or not all(isinstance(name, str) for name in states):
            raise InputError('states must be a dict of named variables, such as {"last": LastActions()}.')
        variables = tuple(_variable(name, given, actions) for name, given in states.items())
        if sum(each.law == "last" for each in variables) > 1:
            raise InputError("Only one state variable can hold the last actions. Drop the other.")
        return cls(variables, players, len(actions))

    @property
    def axes(self) -> list[tuple[Variable, int | None]]:
        """The variable on each axis, and the player whose it is."""
        return [
            (each, player)
            for each in self.variables
            for player in (range(self.players) if each.per_player else [None])
        ]

    def axes_of(self, law: str) -> list[tuple[int, Variable, Any]]:
        return [(axis, each, player) for axis, (each, player) in enumerate(self.axes) if each.law == law]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each.numbers) for each, _ in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_profiles(self) -> int:
        return self.actions**self.players

    def profiles(self) -> Int[np.ndarray, "profiles players"]:
        """Every combination of the players' actions. The last player's varies fastest."""
        return np.indices((self.actions,) * self.players).reshape(self.players, -1).T

    def levels(self, shape: tuple[int, ...] | None = None) -> Int[np.ndarray, "axes states"]:
        """Each state's position on each axis. `shape` may cut some axes to their first value."""
        shape = self.shape if shape is None else shape
        return np.indices(shape).reshape(len(shape), math.prod(shape))

    def named(self, shape: tuple[int, ...] | None = None) -> dict[str, np.ndarray]:
        """Each variable's number in each state: a vector, or (states, players)."""
        levels, found = iter(self.levels(shape)), {}
        for each in self.variables:
            at = np.stack([next(levels) for _ in range(self.players)], 1) if each.per_player else next(levels)
            found[each.name] = np.array(each.numbers)[at]
        return found

    def columns(self) -> tuple[StateVariable, ...]:
        """The axes as a panel holds them. A player's own is named as in "last[0]"."""

        def values(each: Variable) -> np.ndarray:
            is_text = each.law != "last" and each.labels != tuple(map(label, each.numbers))
            return np.array(each.labels, object) if is_text else np.array(each.numbers)

        return tuple(
            StateVariable(each.name if player is None else f"{each.name}[{player}]", values(each), named=True)
            for each, player in self.axes
        )

    def describe(self, state: int) -> str:
        """A state in words, such as "size=3, last=(out, in)"."""
        levels, parts = iter(np.unravel_index(state, self.shape) if self.shape else ()), []
        for each in self.variables:
            text = ", ".join(each.labels[next(levels)] for _ in range(self.players if each.per_player else 1))
            parts.append(f"{each.name}=({text})" if each.per_player else f"{each.name}={text}")
        return ", ".join(parts) or "0"

    def index(self, given: Mapping[str, Any]) -> int:
        """The state with these values. One value stands for every player's."""
        for name in given:
            require_known(name, [each.name for each in self.variables], "state variable")
        state = 0
        for each, player in self.axes:
            if each.name not in given:
                raise InputError(f"Give a value for the state variable {each.name!r} too.")
            value = given[each.name]
            if np.ndim(value) and (player is None or len(value) != self.players):
                wanted = (
                    "one value" if player is None else f"one value for each of the {self.players} players"
                )
                raise InputError(f"Give {wanted} for {each.name!r}, not {value!r}.")
            value = value[player] if np.ndim(value) else value
            if (level := each.level(value)) is None:
                raise InputError(f"{each.name!r} has no value {value!r}. {suggestion(value, each.labels)}")
            state = state * len(each.numbers) + level
        return state

    def alike(self) -> tuple[Int[np.ndarray, "players states"], Int[np.ndarray, " situations"]]:
        """Number the pairs (player, state) so that those which differ only in the players' names share a number.

        The second array holds, for each number, a state in which it is the first player's.
        """
        common, kinds = np.zeros(self.size, int), np.zeros((self.players, self.size), int)
        for (each, player), at in zip(self.axes, self.levels(), strict=True):
            row = common if player is None else kinds[player]
            row[:] = row * len(each.numbers) + at
        keys = [
            np.column_stack([common, kinds[player], *np.sort(np.delete(kinds, player, 0), axis=0)])
            for player in range(self.players)
        ]
        _, first, numbers = np.unique(np.concatenate(keys), axis=0, return_index=True, return_inverse=True)
        return numbers.reshape(self.players, self.size), first
