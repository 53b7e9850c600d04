"""The simplest law of motion that a panel does not contradict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ddcjax.data import Panel
from ddcjax.dynamic.transitions import contradictions
from ddcjax.dynamic.transitions.moves import Moves

# A law that is chosen for the user must pass a harder test than one that the user declares.
_SOME_DOUBT = 6.0
_LONGEST_STEP = 10


def select_laws(panel: Panel, actions: Sequence[str], counts: bool) -> tuple[int, list[dict[str, Any]]]:
    """By how many rows the choices are late, and the method and options of a law for the state or each variable.

    `counts` says that the states are whole numbers, which may climb by increments.
    """
    moves = Moves.of(panel, actions)
    # An action after which, on some reading of the timing, the state ends low is taken for a reset.
    renews = any(_renewals(part) for lag in (1, -1) for part in moves.lagged(lag).by_variable())
    lag = contradictions.choice_lag(moves, actions if renews else ())[0]
    moves = replace(moves.lagged(lag), beyond_doubt=_SOME_DOUBT)
    parts = moves.by_variable()
    laws = [_law(part, size, counts) for part, (_, size) in zip(parts, moves.variables, strict=True)]
    if len(parts) == 1:
        return lag, laws
    # Frequencies of the whole state assume nothing, but cannot pool the moves that follow a reset.
    if not any("reset" in law for law in laws) or any(contradictions.of_independence(parts)):
        return lag, [{"method": "frequency"}]
    for part, law in zip(parts, laws, strict=True):
        is_plain = law == {"method": "frequency"}
        if is_plain and not part.association(part.action, part.direction, part.state)[0]:
            law["exogenous"] = True
    return lag, laws


def _renewals(moves: Moves) -> list[str]:
    """The actions after which the state ends low, wherever it was."""
    found = []
    for action in moves.actions:
        own = moves.where(moves.after(action))
        falls = (
            len(own) and own.mean(own.direction == 0) > 0.5 * own.mean(own.state > own.following.min()) > 0
        )
        if falls and own.following.max() < own.state.max() and not any(contradictions.of_reset(own, action)):
            found.append(action)
    return found if len(found) < len(moves.actions) else []


def _law(moves: Moves, size: int, counts: bool) -> dict[str, Any]:
    reset = _renewals(moves)
    options: dict[str, Any] = {"reset": reset} if reset else {}
    renewed, ordinary = moves.where(moves.after(*reset)), moves.where(~moves.after(*reset))
    steps = ordinary.following - ordinary.state
    longest = max(steps.max(initial=0), renewed.following.max(initial=0))
    # Increments are counted only from states where the longest of them is not cut short.
    if counts and 0 < longest <= _LONGEST_STEP and (ordinary.state + longest < size).any():
        step_after_reset = not reset or bool(renewed.following.any())
        if not any(contradictions.of_increments(moves, size, reset, step_after_reset)):
            certain = {} if step_after_reset else {"step_after_reset": False}
            return {"method": "increments"} | options | certain
    return {"method": "frequency"} | options
