"""A study's data, and their usual source: a panel in one file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddcjax.data import Counts, Panel, limits, read_panel
from ddcjax.data.names import label
from ddcjax.dynamic.states import StateSpace, is_text, numbered
from ddcjax.dynamic.transitions.recoding import align_choices, since_reset
from ddcjax.errors import InputError
from ddcjax.study.spec.schema import DataSpec, StateSpec, StudySpec, refuse_keys
from ddcjax.study.spec.source import StudyFile

_READER_OPTIONS = DataSpec.model_fields.keys() - {
    "file",
    "format",
    "groups",
    "skip_first",
    "choice_lag",
    "first_period",
}


@dataclass(frozen=True)
class Observations:
    """What was read. A source may fix the actions, count its own increments, or have counts and no panel."""

    origin: str
    space: StateSpace
    panel: Panel | None
    skip_first: bool
    actions: tuple[str, ...] = ()
    choices: Counts | None = None
    increments: Counts | None = None
    # Whether the model numbers the states itself.
    by_name: bool = False

    def require_panel(self, user: str) -> Panel:
        if self.panel is None:
            raise InputError(f"{user} needs the panel. Give the folder of the original files with --data.")
        return self.panel

    def for_estimator(self, n_states: int, actions: Sequence[str]) -> Panel | Counts:
        if self.panel is None:
            assert self.choices is not None
            return self.choices
        return self.panel.choice_counts(n_states, actions, skip_first=True) if self.skip_first else self.panel

    def facts(self, n_states: int | None, actions: Sequence[str] | None) -> dict[str, str]:
        if self.panel is not None:
            facts = self.panel.describe(*(None, None) if self.by_name else (n_states, actions))
        else:
            assert self.choices is not None
            total = self.choices.total
            chosen = zip(self.actions, total.sum(axis=0), strict=True)
            facts = {
                "Rows": f"{total.sum():,.0f}",
                "States": f"{len(total):,}",
                "States never visited": f"{np.sum(~total.any(axis=1)):,}",
                "Choices": ", ".join(f"{name}: {count:,.0f}" for name, count in chosen),
            }
        if self.skip_first:
            facts["Left out of the likelihood"] = "the first row of each unit"
        return {"Source": self.origin, **facts, **self.space.facts()}


def observe(
    study: StudySpec, source: StudyFile, path: Path | None, readers: Mapping[str, Any]
) -> Observations | None:
    """Read the data by the reader of their format. `path` takes the place of the file that the study names."""
    if study.data is None:
        if path is not None:
            raise source.error(
                [], "--data was given, but the study has no [data] table to say how to read it."
            )
        return None
    if not study.states:
        raise source.error(
            ["data"], "Name each state variable in a table of its own, such as [states.mileage]."
        )
    for name, state in study.states.items():
        if len(given := list(state.given("size", "bins", "levels"))) > 1:
            raise source.error(["states", name, given[1]], f"Give {given[0]} or {given[1]}, not both.")
        with source.at("states", name):
            limits.STATES.check(state.size or 0, "size")
            if state.bins is not None or state.levels is not None:
                refuse_keys(state, ["first_state"], f"beside {given[0]}")
    with source.at("data"):
        if path is None and study.data.file is not None:
            path = source.beside(study.data.file)
        return readers[study.data.format](study.data, study, path)


def read_study_panel(source: Any, data: DataSpec, states: Mapping[str, StateSpec]) -> Panel:
    columns = {state.column or name: state for name, state in states.items()}
    if len(columns) < len(states):
        raise InputError("Two state variables are read from one column. Give each its own.")
    bins = {column: state.bins for column, state in columns.items() if state.bins is not None}
    levels: dict[str, Any] = {name: each.levels for name, each in columns.items() if each.levels is not None}
    first_state = None
    for column, state in columns.items():
        if len(columns) == 1 and state.first_state in (None, 0, 1):
            first_state = state.first_state
        elif state.size is not None:
            levels[column] = range(state.first_state or 0, (state.first_state or 0) + state.size)
        elif state.first_state is not None:
            raise InputError(f"first_state needs size beside it, for the column {column!r}.")
    return read_panel(
        source, state=list(columns), bins=bins, levels=levels, first_state=first_state, **_options(data)
    )


def _options(data: DataSpec) -> dict[str, Any]:
    """TOML has no None, so `unit = false` and a choice's empty column stand for it."""
    options = data.given(*_READER_OPTIONS) | {"unit": data.unit or None}
    if isinstance(data.choice, dict):
        options["choice"] = {action: column or None for action, column in data.choice.items()}
    return options


def _require_columns(data: DataSpec, path: Path | None) -> None:
    refuse_keys(data, ["groups"], "with format = 'panel'")
    if path is None:
        raise InputError("The key 'file' is missing. Add it, or give --data PATH.")
    needed = ("unit", "choice") if data.wide else ("unit", "period", "choice")
    if missing := [key for key in needed if getattr(data, key) is None]:
        raise InputError(f"The key {missing[0]!r} is missing. Set it to the name of a column.")


def read_by_name(data: DataSpec, path: Path | None, columns: Mapping[str, Any], **options: Any) -> Panel:
    """The panel of a model that numbers its own states."""
    _require_columns(data, path)
    refuse_keys(
        data, ["skip_first", "choice_lag", "increment"], "on a game, or where states have laws of their own"
    )
    if not columns:
        raise InputError("At least one state variable must be read from a column.")
    return read_panel(path, state=columns, **_options(data), **options)


def from_panel(data: DataSpec, study: StudySpec, path: Path | None) -> Observations:
    states, actions = study.states, tuple(study.actions)
    _require_columns(data, path)
    assert path is not None
    refuse_keys(data, ["first_period"], "without a horizon")
    for state in states.values():
        refuse_keys(state, ["initial", "derived", "last_actions"], "without next, a horizon or a game")
    panel = read_study_panel(path, data, states)
    if data.choice_lag:
        panel = align_choices(panel, data.choice_lag)
    for reset in filter(None, (state.since_reset for state in states.values())):
        if not actions:
            raise InputError("since_reset needs [actions]. In Python, call transitions.since_reset.")
        panel = since_reset(panel, actions, reset)
    variables = {name: replace(each, name=name) for name, each in zip(states, panel.variables, strict=True)}
    for name, state in states.items():
        if state.size is not None and is_text(variables[name]):
            raise InputError(
                f"The state variable {name!r} holds labels, so give its levels and not its size."
            )
        if state.size is not None and not variables[name].closed:
            known = variables[name].labels
            variables[name] = numbered(name, state.size, state.first_state)
            if known:
                rest = map(label, variables[name].values[len(known) :].tolist())
                variables[name] = replace(variables[name], labels=(*known[: state.size], *rest))
    return Observations(path.name, StateSpace(variables), panel, data.skip_first)
