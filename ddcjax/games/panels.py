"""A panel of markets, matched to a game's states and checked against its law of motion."""

from typing import Any

import numpy as np
from jaxtyping import Int

from ddcjax.data import Counts, Panel
from ddcjax.data.counts import count_cells
from ddcjax.data.names import counted, fold, label
from ddcjax.data.variables import StateVariable
from ddcjax.errors import DataWarning, InputError, suggestion, warn
from ddcjax.games.motion import Motion
from ddcjax.games.stage import Situations
from ddcjax.games.variables import Grid, Variable


def _levels(panel: Panel, column: StateVariable, codes: np.ndarray, variable: Variable) -> np.ndarray:
    """Each row's position among the values of the game's variable."""
    renamed = (panel.origin.renamed_choices or {}) if variable.law == "last" else {}

    def level(at: int) -> int:
        spellings = [*([column.labels[at]] if column.labels else []), column.values.tolist()[at]]
        found = (variable.level(renamed.get(fold(label(each)), each)) for each in spellings)
        return next((each for each in found if each is not None), -1)

    levels = np.array([level(at) for at in range(len(column.values))])[codes]
    if levels.min() < 0:
        row = int(levels.argmin())
        value = label(column.values.tolist()[codes[row]])
        raise InputError(
            f"{column.name!r} is {value} in {panel.locate(row)}, which is not among its values in the game. "
            f"{suggestion('', variable.labels)} Correct the row, or recode the column."
        )
    return levels


def states_of(panel: Panel, grid: Grid) -> Int[np.ndarray, " rows"]:
    """Each row's state in the game's numbering."""
    if not any(each.closed for each in panel.variables):
        panel._check_states(grid.size)
        return panel.state
    wanted, given = [each.name for each in grid.columns()], [each.name for each in panel.variables]
    if sorted(wanted) != sorted(given):
        example = ", ".join(
            f"{each.name!r}: " + (f"[{counted(grid.players, 'column')}]" if each.per_player else "column")
            for each in grid.variables
        )
        raise InputError(
            f"The game's state is {', '.join(wanted)}, but the panel's is {', '.join(given)}. "
            f"Read it with state={{{example}}}."
        )
    codes = np.unravel_index(panel.state, [len(each.values) for each in panel.variables])
    levels = [
        _levels(panel, panel.variables[given.index(name)], codes[given.index(name)], variable)
        for name, (variable, _) in zip(wanted, grid.axes, strict=True)
    ]
    return np.ravel_multi_index(levels, grid.shape)


def actions_of(panel: Panel, players: int, actions: tuple[str, ...]) -> Int[np.ndarray, "rows players"]:
    if panel.n_players != players:
        raise InputError(
            f"The game has {counted(players, 'player')}, but {panel.locate(0)} has "
            f"{counted(panel.n_players, 'choice')}, as every row does. Give choice= one column for each player."
        )
    return np.column_stack([panel.of_player(player).choice_codes(actions) for player in range(players)])


def check_moves(panel: Panel, states: np.ndarray, choices: np.ndarray, motion: Motion, actions: Any) -> None:
    """Raise where a row contradicts what the row before it made certain. Warn of chance moves that cannot happen."""
    grid, rows = motion.grid, np.flatnonzero(panel.has_next)
    if not grid.shape:
        return
    before, taken = states[rows], choices[rows]
    if motion.moved is not None:
        before = np.asarray(motion.moved)[
            np.ravel_multi_index(taken.T, (grid.actions,) * grid.players), before
        ]
    pairs = (np.unravel_index(each, grid.shape) for each in (before, states[rows + 1]))
    for (variable, player), column, old, new in zip(grid.axes, grid.columns(), *pairs, strict=True):
        if variable.law in ("last", "motion"):
            expected = taken[:, player] if variable.law == "last" else old
            if (wrong := new != expected).any():
                at = int(wrong.argmax())
                cause = (
                    f"player {player} chose {actions[expected[at]]!r}"
                    if variable.law == "last"
                    else f"the game's motion leads to {variable.labels[expected[at]]} from the choices"
                )
                raise InputError(
                    f"{column.name!r} is {variable.labels[new[at]]!r} in {panel.locate(rows[at] + 1)}, but {cause} "
                    f"one period before, in {panel.locate(rows[at])} ({counted(int(wrong.sum()), 'such row')} in "
                    "all). Correct the data, and check that the columns are in the same order of players."
                )
        elif isinstance(matrix := motion.matrices.get(variable.name), np.ndarray):
            chances = matrix[old, new] if player is None else matrix[player, taken[:, player], old, new]
            if (never := chances == 0).any():
                at = int(never.argmax())
                warn(
                    f"{column.name!r} moves from {variable.labels[old[at]]} to {variable.labels[new[at]]} after "
                    f"{panel.locate(rows[at])}, which the game gives no chance "
                    f"({counted(int(never.sum()), 'such move')} in all). Check its matrix.",
                    DataWarning,
                )


def count_choices(panel: Panel, situations: Situations, motion: Motion, actions: tuple[str, ...]) -> Counts:
    """Every player's choices by (situation, action), market by market."""
    grid = situations.grid
    choices, states = actions_of(panel, grid.players, actions), states_of(panel, grid)
    places = np.asarray(situations.numbers())[:, states].T
    if (barred := ~np.asarray(situations.available)[choices, places]).any():
        row, player = np.argwhere(barred)[0]
        raise InputError(
            f"In {panel.locate(row)}, player {player} chooses {actions[choices[row, player]]!r}, which is not "
            f"available in the state {grid.describe(states[row])}. Correct the data or available=."
        )
    check_moves(panel, states, choices, motion, actions)
    cells = (places * grid.actions + choices).ravel()
    weight = None if panel.weight is None else np.repeat(panel.weight, grid.players)
    starts = panel.unit_starts.astype(np.int64) * grid.players
    return count_cells(cells.__getitem__, starts, weight, (situations.count, grid.actions))
