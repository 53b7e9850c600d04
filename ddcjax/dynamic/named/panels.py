"""A panel's named values as a model's states, and back."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from ddcjax.data import Panel
from ddcjax.data.names import find, label
from ddcjax.dynamic.named.space import AGE, States
from ddcjax.dynamic.transitions.recoding import changed
from ddcjax.errors import InputError, suggestion

_REMEDY = "Correct the row, or change states, initial or motion."


def states_of(panel: Panel, states: States, has_age: bool) -> Int[np.ndarray, " rows"]:
    """Each row's state. The age is the panel's variable of that name, or else its period."""
    columns = panel.state_values
    names, levels = list(columns), []
    for variable in states.variables:
        at, remedy = find(variable.name, names), _REMEDY
        if has_age and variable.name == AGE:
            remedy = (
                "The age counts from 0. It is the state variable 'age' if there is one, or else the period."
            )
        elif at is None:
            raise InputError(
                f"The data have no state variable {variable.name!r}. {suggestion(variable.name, names)} "
                f"Name its column, as in read_panel(state={{{variable.name!r}: 'column', ...}})."
            )
        values = panel.period if at is None else columns[names[at]]
        levels.append(variable.levels(values))
        if levels[-1].min() < 0:
            row = int(levels[-1].argmin())
            raise InputError(
                f"{variable.name!r} is {label(values.tolist()[row])} in {panel.locate(row)}, but its values in the "
                f"model are {variable.span()}. {remedy}"
            )
    found = states.find(table := np.array(levels))
    if found.min() < 0:
        row = int(found.argmin())
        raise InputError(
            f"The model cannot reach the state in {panel.locate(row)}: {states.obstacle(table[:, row])}. {_REMEDY}"
        )
    return found


def numbered(panel: Panel, states: States, has_age: bool) -> Panel:
    """The panel with the model's own numbers for its states. One that names no variable already has them."""
    is_named = panel.has_named_states or any(
        each.closed or each.name in states.names for each in panel.variables
    )
    if not is_named:
        return panel
    origin = dataclasses.replace(panel.origin, first_state=0)
    return changed(panel, state=states_of(panel, states, has_age), variables=(), origin=origin)


def named(panel: Panel, states: States, has_age: bool) -> Panel:
    """The reverse of `numbered`. The period becomes the age."""
    values = states.values(panel.state)
    period = values.pop(AGE) if has_age and len(values) > 1 else panel.period
    return changed(panel, state=values, period=period)


def check_moves(panel: Panel, states: States, following: Any, grid: int, actions: tuple[str, ...]) -> None:
    """Raise if a row does not follow from the one before. The last `grid` states in a run differ only by chance."""
    rows = np.flatnonzero(panel.has_next)
    choices = panel.choice_codes(actions)[rows]
    expected = np.asarray(following)[choices, :, panel.state[rows]]
    wrong = (expected // grid != panel.state[rows + 1, None] // grid).all(axis=1)
    if not wrong.any():
        return
    first = int(wrong.argmax())
    row, action, levels = rows[first], actions[choices[first]], np.asarray(states.levels)
    if expected[first, 0] == len(states):
        raise InputError(
            f"Nothing follows {action!r} at {states.describe(panel.state[row])}, but the unit is seen again in "
            f"{panel.locate(row + 1)}. Drop the rows that follow it, or change the model."
        )
    found, possible = levels[:, panel.state[row + 1]], levels[:, expected[first]]
    at = int(np.logical_and.accumulate(possible == found[:, None]).any(axis=1).argmin())
    variable = states.variables[at]
    leads = " or ".join(label(variable.values[each]) for each in np.unique(possible[at])[:6])
    raise InputError(
        f"{variable.name!r} is {label(variable.values[found[at]])} in {panel.locate(row + 1)}, but motion takes it "
        f"to {leads} after {action!r} at {states.describe(panel.state[row])}. A row holds the state in which its "
        "choice was made. Correct the row or the motion, or allow for the move with events."
    )
