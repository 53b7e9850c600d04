"""A study whose state variables move by formulas or as AR(1) chains, with any horizon, covariates and outcomes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import ddcjax as dj
from ddcjax.data.panel import StateVariable
from ddcjax.dynamic.states import StateSpace
from ddcjax.errors import InputError, require_known
from ddcjax.study.build.evaluation import bind, evaluate
from ddcjax.study.build.observations import Observations, read_by_name
from ddcjax.study.spec.formulas import Expression
from ddcjax.study.spec.schema import DataSpec, StateSpec, StudySpec, refuse_keys
from ddcjax.study.spec.source import StudyFile


def is_named(study: StudySpec) -> bool:
    moves = any(state.given("next", "ar1") for state in study.states.values())
    return bool(moves or study.horizon or study.outcomes or (study.data and study.data.covariates))


def action_variable(name: str, actions: tuple[str, ...]) -> StateVariable:
    return StateVariable(name, np.array(actions, object))


def declared(name: str, state: StateSpec) -> Any:
    """A variable's values, or its chain."""
    if state.ar1 is not None:
        refuse_keys(state, ["size", "levels", "next"], "beside ar1")
        return dj.Markov.ar1(
            state.ar1.rho, state.ar1.sigma, state.ar1.points, **state.ar1.given("mean", "method")
        )
    if state.size is not None:
        return range(state.first_state or 0, (state.first_state or 0) + state.size)
    if state.levels is None or isinstance(state.levels[0], str):
        raise InputError(f"Give {name!r} its size, or its levels as numbers, or ar1.")
    return state.levels


def _laws(study: StudySpec) -> Callable[[Any, str], dict[str, Any]]:
    actions, names = tuple(study.actions), [*study.states, *["age"] * bool(study.horizon)]
    variables = {"action": action_variable("action", actions)}
    formulas = {name: bind(each.next, names, variables) for name, each in study.states.items() if each.next}
    return lambda s, action: {
        name: evaluate(each, {**s, "action": float(actions.index(action))}) for name, each in formulas.items()
    }


def observe_named(data: DataSpec, study: StudySpec, path: Path | None) -> Observations:
    """A variable with `derived` has no column: it starts at its `initial` value and follows its law."""
    states = {name: declared(name, each) for name, each in study.states.items()}
    columns = {name: each.column or name for name, each in study.states.items() if not each.derived}
    chains = {name: each for name, each in states.items() if isinstance(each, dj.Markov)}
    outcomes = {name: each.column or name for name, each in study.outcomes.items()}
    panel = read_by_name(data, path, columns, bins=chains, outcomes=outcomes)
    kept, actions = (
        panel.period >= (-np.inf if data.first_period is None else data.first_period),
        tuple(study.actions),
    )
    if not kept.any():
        raise InputError(f"No row has a period of {data.first_period} or more. Lower first_period.")
    values, choices = panel.state_values, panel.choice_codes(actions)
    values = {name: each[kept] for name, each in values.items()}
    unit, age, choices = panel.unit[kept], panel.period[kept] - (data.first_period or 0), choices[kept]
    if derived := [name for name in states if name not in columns]:
        _derive(
            study,
            derived,
            values,
            unit,
            age,
            choices,
            lambda row: panel.locate(int(np.flatnonzero(kept)[row])),
        )
    own = {
        key: {name: each[kept] for name, each in getattr(panel, key).items()}
        for key in ("covariates", "outcomes")
    }
    panel = dj.Panel(
        unit=panel.unit_labels[unit],
        period=age,
        state=values,
        choice=choices,
        choice_labels=actions,
        weight=None if panel.weight is None else panel.weight[kept],
        row=None if panel.row is None else panel.row[kept],
        origin=panel.origin,
        **own,  # type: ignore[arg-type]
    )
    space = {
        name: StateVariable(name, np.array(getattr(each, "values", each))) for name, each in states.items()
    }
    return Observations(Path(str(path)).name, StateSpace(space), panel, False, by_name=True)


def _derive(
    study: StudySpec, names: list[str], values: dict[str, Any], unit: Any, age: Any, choices: Any, place: Any
) -> None:
    """Add these variables to `values`, one step of every history at a time."""
    follows = np.r_[False, unit[1:] == unit[:-1]]
    if (gap := age != np.where(follows, np.roll(age, 1) + 1, 0 if study.horizon else age)).any():
        raise InputError(
            f"{names[0]!r} is derived from whole histories, but a period is missing before {place(int(gap.argmax()))}. "
            "Give it a column, or set first_period to the period in which every unit starts."
        )
    for name in names:
        if len(first := list(study.states[name].initial or ())) != 1:
            raise InputError(f"{name!r} is derived, so it needs one initial value.")
        values[name] = np.full(len(unit), float(first[0]))
    laws, rows = _laws(study), np.flatnonzero(~follows)
    while len(rows := rows[np.r_[follows[1:], False][rows]]):
        for position, action in enumerate(study.actions):
            own = rows[choices[rows] == position]
            moved = laws({name: each[own] for name, each in values.items()} | {"age": age[own]}, action)
            for name in names:
                values[name][own + 1] = moved.get(name, values[name][own])
        rows = rows + 1


def named_model(
    study: StudySpec, source: StudyFile, parameters: list[str], shocks: Any
) -> tuple[dj.Model, set[str]]:
    """The model, and the names that it reads. In a formula `shock` is the action's own standard normal shock."""
    assert study.data is not None
    actions, known = tuple(study.actions), [*study.states, *["age"] * bool(study.horizon)]
    scope = [*parameters, *known, *study.data.covariates, "shock", *(f"shock_{each}" for each in actions)]

    def formula(text: str, names: list[str], *keys: str) -> Expression:
        with source.at(*keys):
            return bind(text, names, {})

    utilities = {
        name: formula(each.utility, scope, "actions", name, "utility") for name, each in study.actions.items()
    }
    allowed = {
        name: formula(each.available, known, "actions", name, "available")
        for name, each in study.actions.items()
        if each.available
    }
    seen = {
        name: {
            action: formula(text, scope, "outcomes", name, "value", action)
            for action, text in each.value.items()
        }
        for name, each in study.outcomes.items()
    }
    read = {
        name.partition("[")[0]
        for each in (utilities, *seen.values())
        for tree in each.values()
        for name in tree.names()
    }

    def of_actions(formulas: dict[str, Expression]) -> Callable[..., dict[str, Any]]:
        def values(s: Any, p: Any, e: Any) -> dict[str, Any]:
            given = {**p, **s} | {f"shock_{action}": e[at] for at, action in enumerate(actions)}
            return {
                name: evaluate(each, given | {"shock": given[f"shock_{name}"]})
                for name, each in formulas.items()
            }

        return values if has_shocks else lambda s, p: values(s, p, jnp.zeros(len(actions)))

    if has_shocks := any(name == "shock" or name.startswith("shock_") for name in read - {*parameters}):
        shocks = shocks or dj.shocks.Normal()
    outcomes = {}
    for name, each in study.outcomes.items():
        with source.at("outcomes", name):
            if not each.value:
                raise InputError("Give the outcome's formula for each action that has it, as value.ACTION.")
            if isinstance(each.error, str):
                require_known(each.error, parameters, "parameter")
            outcomes[name] = dj.Outcome(
                tuple(each.value), of_actions(seen[name]), log=each.log, error=each.error
            )
    with source.at("states"):
        refuse_keys(study, ["transitions"], "where the states have laws of their own")
        for state in study.states.values():
            refuse_keys(state, ["transitions", "since_reset", "bins"], "beside next, ar1 or a horizon")
        model = dj.build_model(
            of_actions(utilities),
            _laws(study),
            states={name: declared(name, each) for name, each in study.states.items()},
            actions=actions,
            available=lambda s: {name: evaluate(each, s) != 0 for name, each in allowed.items()},
            horizon=study.horizon,
            initial={name: each.initial for name, each in study.states.items() if each.initial} or None,
            terminal=[name for name, each in study.actions.items() if each.terminal],
            shocks=shocks,
            outcomes=outcomes,
        )
    return model, read | {str(each.error) for each in study.outcomes.values()}
