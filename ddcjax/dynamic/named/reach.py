"""Following a law of motion from the initial states, on the host, to find every state that it reaches."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ddcjax.data import limits
from ddcjax.dynamic.named.space import AGE, State, States, Variable, describe, keys_of, levels_of
from ddcjax.errors import InputError, suggestion

Keys = Int[np.ndarray, " states"]
Columns = dict[str, np.ndarray]
# A function that accepts arrays is also called on this many single states, to see that it means the same.
_PROBES = 4


class Reached(NamedTuple):
    """`following` is the state after the motion, before any Markov step. It is len(states) where none follows."""

    states: States
    available: Bool[np.ndarray, "actions states"]
    following: Int[np.ndarray, "actions events states"]


@dataclass(frozen=True)
class Law:
    """The user's rules. The last `chains` variables are Markov chains, and the first is the age if there is one.

    `hidden` names the chains whose values depend on the parameters.
    """

    variables: tuple[Variable, ...]
    chains: int
    hidden: tuple[str, ...]
    actions: tuple[str, ...]
    terminal: tuple[str, ...]
    events: tuple[Any, ...] | None
    motion: Callable[..., Any] | None
    available: Callable[..., Any] | None
    horizon: int | None

    @property
    def grid(self) -> int:
        """The number of combinations of the chains' values. All of them are kept."""
        return math.prod(len(each.values) for each in self.variables[len(self.variables) - self.chains :])

    def reach(self, initial: Keys) -> Reached:
        steps, seen, frontier = [], set(), np.unique(initial // self.grid).tolist()
        while frontier:
            seen.update(frontier)
            limits.STATES.check(len(seen) * self.grid, "The number of reachable states")
            keys = (np.array(frontier)[:, None] * self.grid + np.arange(self.grid)).ravel()
            steps.append((keys, *self._step(keys)))
            following = np.unique(steps[-1][2] // self.grid).tolist()
            frontier = [each for each in following if each >= 0 and each not in seen]
        keys, available, following = (np.concatenate(each, axis=-1) for each in zip(*steps, strict=True))
        order = np.argsort(keys)
        keys, available, following = keys[order], available[:, order], following[..., order]
        following = np.where(following < 0, len(keys), np.searchsorted(keys, following)).astype(np.int32)
        states = States(levels_of(self.variables, keys).astype(np.int32), self.variables)
        return Reached(states, available, following)

    def _step(self, keys: Keys) -> tuple[Bool[np.ndarray, "actions states"], Any]:
        """Where each action is available, and the keys that it leads to, or -1."""
        levels = levels_of(self.variables, keys)
        available = self._availability(levels)
        following = np.full((len(self.actions), len(self.events or [None]), len(keys)), -1)
        if self.horizon and levels[0, 0] == self.horizon - 1:
            return available, following
        for index, action in enumerate(self.actions):
            if action not in self.terminal and available[index].any():
                for at, event in enumerate([()] if self.events is None else zip(self.events)):
                    moved = self._moved(levels[:, available[index]], action, *event)
                    following[index, at, available[index]] = keys_of(self.variables, moved)
        return available, following

    def _availability(self, levels: np.ndarray) -> Bool[np.ndarray, "actions states"]:
        available = np.ones((len(self.actions), levels.shape[1]), bool)
        if self.available is None:
            return available
        always = dict(zip(self.actions, available, strict=True))
        for action, allowed in self._tabulated("available", self.available, levels, always).items():
            if not np.isin(allowed, (0, 1)).all():
                raise InputError(f"available must give True or False for {action!r}.")
            available[self.actions.index(action)] = allowed
        if (stuck := ~available.any(axis=0)).any():
            raise InputError(
                f"No action is available at {describe(self.variables, levels[:, stuck.argmax()])}."
            )
        return available

    def _moved(self, levels: np.ndarray, action: str, *event: Any) -> np.ndarray:
        moved, motion, names = levels.copy(), self.motion, [each.name for each in self.variables]
        moved[0] += self.horizon is not None
        if motion is None:
            return moved
        movable = {k: v for k, v in self._values(levels).items() if k != AGE or self.horizon is None}
        found = self._tabulated("motion", lambda s: motion(s, action, *event), levels, movable)
        for name, values in found.items():
            variable = self.variables[at := names.index(name)]
            moved[at] = variable.levels(values)
            if moved[at].min() < 0:
                row, cause = int(moved[at].argmin()), f" and the event {event[0]!r}" if event else ""
                raise InputError(
                    f"motion takes {name!r} to {values.tolist()[row]!r} after {action!r}{cause} at "
                    f"{describe(self.variables, levels[:, row])}, but its values are {variable.span()}. Add that "
                    "value to states, cap the variable in motion, or make the action unavailable there."
                )
        return moved

    def _values(self, levels: np.ndarray) -> Columns:
        pairs = zip(self.variables, levels, strict=True)
        return {each.name: each.array[level] for each, level in pairs if each.name not in self.hidden}

    def _tabulated(
        self, role: str, function: Callable[[State], Any], levels: np.ndarray, defaults: Columns
    ) -> Columns:
        """A function of one state that returns a dict, in many states. It gets whole arrays if it takes them."""
        values, size = self._values(levels), levels.shape[1]

        def at(row: int) -> Mapping[str, Any]:
            try:
                found = function(State({name: column[row] for name, column in values.items()}))
                if not isinstance(found, Mapping):
                    raise InputError(f"It must return a dict, not {found!r:.60}.")
                for name, value in found.items():
                    if name not in defaults:
                        raise InputError(f"It cannot set {name!r}. {suggestion(name, defaults)}")
                    if np.ndim(value):
                        raise InputError(f"It must give {name!r} one value, not the shape {np.shape(value)}.")
            except Exception as error:
                cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                raise InputError(
                    f"{role} failed at {describe(self.variables, levels[:, row])}. {cause}"
                ) from error
            return found

        probes = {row: at(row) for row in {(size - 1) * k // (_PROBES - 1) for k in range(_PROBES)}}
        try:
            whole = function(State({name: column.copy() for name, column in values.items()}))
            whole = {name: np.broadcast_to(value, size) for name, value in whole.items()}
            if all({name: each[row] for name, each in whole.items()} == own for row, own in probes.items()):
                return whole
        except Exception:  # It branches on the state, as with `if` or `min`.
            pass
        rows = [at(row) for row in range(size)]
        names = dict.fromkeys(name for found in rows for name in found)
        return {
            name: np.array([found.get(name, kept) for found, kept in zip(rows, defaults[name], strict=True)])
            for name in names
        }
