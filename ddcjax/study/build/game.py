"""A study of a game: payoffs as formulas in a player's own terms, and states that move by chance."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import ddcjax as dj
from ddcjax.data.panel import StateVariable
from ddcjax.data.readers.columns import Format
from ddcjax.data.readers.matrices import read_labelled
from ddcjax.dynamic.states import StateSpace
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params
from ddcjax.study.build.evaluation import bind, evaluate
from ddcjax.study.build.named import action_variable, declared
from ddcjax.study.build.observations import Observations, read_by_name
from ddcjax.study.spec.schema import DataSpec, StateSpec, StudySpec, refuse_keys
from ddcjax.study.spec.source import StudyFile


def observe_game(data: DataSpec, study: StudySpec, path: Path | None) -> Observations:
    columns = {name: each.last_actions or each.column or name for name, each in study.states.items()}
    values = {name: declared(name, each) for name, each in study.states.items() if not each.last_actions}
    panel = read_by_name(
        data, path, columns, bins={name: each for name, each in values.items() if isinstance(each, dj.Markov)}
    )
    space = {
        name: StateVariable(name, np.array(getattr(each, "values", each))) for name, each in values.items()
    }
    return Observations(Path(str(path)).name, StateSpace(space), panel, False, by_name=True)


def _chain(name: str, state: StateSpec, source: StudyFile) -> Any:
    """A variable with no law stays as it is. A file may hold counts of moves in place of their chances."""
    values, table = declared(name, state), state.transitions
    if table is None:
        return values
    if table.method != "file" or table.file is None or state.ar1:
        raise InputError("In a game a state moves by ar1, or by transitions with method = 'file'.")
    labelled = read_labelled(source.beside(table.file), (len(values),) * 2, Format(**table.form()))
    matrix = labelled.square([[str(each) for each in values]]).values
    are_counts = not np.any(matrix % 1) and matrix.sum(axis=1).all()
    return dj.Markov(values, matrix / matrix.sum(axis=1, keepdims=True) if are_counts else matrix)


def game_model(
    study: StudySpec, source: StudyFile, params: Params, names: list[str], shocks: Any
) -> tuple[dj.Game, set[str]]:
    """The game, and the names that it reads.

    In a formula, a parameter with an entry for each player and a variable of last actions are the player's own.
    `rivals_ACTION` counts the others who take that action.
    """
    assert study.game is not None
    players, actions, states = study.game.players, tuple(study.actions), dict[str, Any]()
    with source.at("game"):
        refuse_keys(study, ["transitions", "horizon", "outcomes"], "in a game")
    for name, state in study.states.items():
        with source.at("states", name):
            refuse_keys(state, ["next", "since_reset", "bins", "derived"], "in a game")
            states[name] = dj.LastActions() if state.last_actions else _chain(name, state, source)
    own = [name for name, value in params.items() if np.shape(value) == (len(players),)]
    lasts = {
        name: action_variable(name, actions) for name, state in study.states.items() if state.last_actions
    }
    plain = [name for name in states if name not in lasts]
    payoffs, allowed = {}, dict[str, Any]()
    for name, action in study.actions.items():
        with source.at("actions", name):
            payoffs[name] = bind(
                action.utility, [*names, *own, *plain, *(f"rivals_{each}" for each in actions)], lasts
            )
            allowed |= {name: bind(action.available, plain, lasts)} if action.available else {}

    def seen_by(i: int, s: Any) -> dict[str, Any]:
        return {name: 1.0 * (s[name][i] if name in lasts else s[name]) for name in states}

    def payoff(i: int, s: Any, a: Any, p: Any) -> Any:
        scope = {**p, **seen_by(i, s)} | {name: p[name][i] for name in own}
        scope |= {f"rivals_{each}": 1.0 * (jnp.delete(a, i) == at).sum() for at, each in enumerate(actions)}
        return sum(
            jnp.where(a[i] == at, evaluate(each, scope, a[i] == at), 0)
            for at, each in enumerate(payoffs.values())
        )

    def available(i: int, s: Any) -> dict[str, Any]:
        return {name: evaluate(each, seen_by(i, s)) != 0 for name, each in allowed.items()}

    with source.at("game"):
        terminal = [name for name, each in study.actions.items() if each.terminal]
        game = dj.Game(
            payoff,
            players,
            actions,
            states,
            available=available if allowed else None,
            terminal=terminal,
            shocks=shocks,
            symmetric=study.game.symmetric,
        )
    return game, {name.partition("[")[0] for each in payoffs.values() for name in each.names()}
