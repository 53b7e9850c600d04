"""A study's data, and the states that its variables span."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddcjax.data import Counts, Panel, limits, read_panel, read_rust
from ddcjax.data.names import find, label
from ddcjax.data.panel import StateVariable
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.models import bus
from ddcjax.study.evaluation import is_text, numbers_of
from ddcjax.study.schema import Data, State, Study, refuse_keys
from ddcjax.study.source import Source

_READER_OPTIONS = (
    "weight",
    "increment",
    "choices",
    "period_step",
    "day_first",
    "drop_missing",
    "drop_duplicates",
)


@dataclass(frozen=True)
class StateSpace:
    """Every combination of the variables' values. The last variable varies fastest."""

    variables: dict[str, StateVariable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.values) for variable in self.variables.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def levels(self) -> dict[str, Int[np.ndarray, " states"]]:
        """The position of each variable's value, in each state."""
        return dict(zip(self.variables, np.unravel_index(np.arange(self.size), self.shape), strict=True))

    def numbers(self) -> dict[str, Float[np.ndarray, " states"]]:
        return {name: numbers_of(self.variables[name])[at] for name, at in self.levels().items()}

    def labels(self, name: str) -> list[str]:
        variable = self.variables[name]
        return list(variable.labels or map(label, variable.values.tolist()))

    def index(self, given: Any) -> int:
        """The state with these values. One variable's value may stand alone."""
        if not isinstance(given, Mapping):
            if len(self.variables) > 1:
                example = ", ".join(f"{name} = ..." for name in self.variables)
                raise InputError(f"Give a value for each state variable: {{ {example} }}.")
            given = dict.fromkeys(self.variables, given)
        for name in given:
            require_known(name, self.variables, "state variable")
        if missing := [name for name in self.variables if name not in given]:
            raise InputError(f"Give a value for the state variable {missing[0]!r} too.")
        return int(
            np.ravel_multi_index([self._level(name, given[name]) for name in self.variables], self.shape)
        )

    def _level(self, name: str, value: Any) -> int:
        variable, labels = self.variables[name], self.labels(name)
        position = find(label(value), labels)
        if position is None and not is_text(variable):
            position = find(label(value), [label(each) for each in variable.values.tolist()])
        if position is None:
            span = f"Its values run from {labels[0]!r} to {labels[-1]!r}."
            hint = suggestion(value, labels) if isinstance(value, str) else span
            raise InputError(f"{name!r} has no value {value!r}. {hint}")
        return position

    def facts(self) -> dict[str, str]:
        facts = {}
        for name in self.variables:
            labels = self.labels(name)
            listed = labels if len(labels) <= 6 else [*labels[:2], "...", labels[-1]]
            facts[f"Values of {name}"] = f"{len(labels):,}: {'; '.join(listed)}"
        return facts


@dataclass(frozen=True)
class Observations:
    """What was read. The package's copy of Rust's data has `choices` and `increments`, but no panel."""

    origin: str
    space: StateSpace
    panel: Panel | None
    skip_first: bool
    choices: Counts | None = None
    increments: Counts | None = None

    def for_estimator(self, n_states: int, actions: Sequence[str]) -> Panel | Counts:
        if self.panel is None:
            assert self.choices is not None
            return self.choices
        return self.panel.choice_counts(n_states, actions, skip_first=True) if self.skip_first else self.panel

    def facts(self, n_states: int | None, actions: Sequence[str] | None) -> dict[str, str]:
        if self.panel is not None:
            facts = self.panel.describe(n_states, actions)
        else:
            assert self.choices is not None
            total = self.choices.total
            chosen = zip(bus.ACTIONS, total.sum(axis=0), strict=True)
            facts = {
                "Rows": f"{total.sum():,.0f}",
                "States": f"{len(total):,}",
                "States never visited": f"{np.sum(~total.any(axis=1)):,}",
                "Choices": ", ".join(f"{name}: {count:,.0f}" for name, count in chosen),
            }
        if self.skip_first:
            facts["Left out of the likelihood"] = "the first row of each unit"
        return {"Source": self.origin, **facts, **self.space.facts()}


def observe(study: Study, source: Source, path: Path | None) -> Observations | None:
    """Read the data. `path` takes the place of the file that the study names."""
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
        return (_rust if study.data.format == "rust" else _panel)(study.data, study.states, path)


def _numbered(name: str, state: State, size: int) -> StateVariable:
    return StateVariable(name, np.arange(size) + (state.first_state or 0), closed=False)


def _rust(data: Data, states: dict[str, State], folder: Path | None) -> Observations:
    reason = "on Rust's files"
    refuse_keys(data, sorted(data.model_fields_set - {"format", "file", "groups", "skip_first"}), reason)
    if len(states) > 1:
        raise InputError("Rust's files hold one state variable, the mileage.")
    ((name, state),) = states.items()
    refuse_keys(state, ["column", "bins", "levels"], reason)
    size, groups = state.size or 90, ", ".join(map(str, data.groups))
    space, origin = StateSpace({name: _numbered(name, state, size)}), f"Rust (1987), bus group {groups}"
    if folder is None:
        counts = bus.counts(data.groups, "rust" if data.skip_first else "lau", n_states=size)
        return Observations(f"{origin}, as counted in this package", space, None, data.skip_first, *counts)
    if folder.expanduser().is_file() and folder.suffix.casefold() != ".asc":
        raise InputError(
            f"This study reads the folder of Rust's .asc files. For a panel, type: ddcjax new --from {folder}"
        )
    panel = read_rust(folder, data.groups, size)
    steps = panel.increment_counts(bus.ACTIONS)
    return Observations(f"{origin}, from his files", space, panel, data.skip_first, increments=steps)


def _panel(data: Data, states: dict[str, State], path: Path | None) -> Observations:
    refuse_keys(data, ["groups"], "unless format = 'rust'")
    if path is None:
        raise InputError("The key 'file' is missing. Add it, or give --data PATH.")
    if data.unit is None or data.period is None or data.choice is None:
        key = next(key for key in ("unit", "period", "choice") if getattr(data, key) is None)
        raise InputError(f"The key {key!r} is missing. Set it to the name of a column.")
    columns = {state.column or name: state for name, state in states.items()}
    if len(columns) < len(states):
        raise InputError("Two state variables are read from one column. Give each its own.")
    bins = {column: state.bins for column, state in columns.items() if state.bins is not None}
    levels: dict[str, Any] = {
        column: state.levels for column, state in columns.items() if state.levels is not None
    }
    first_state = None
    for column, state in columns.items():
        if len(columns) == 1 and state.first_state in (None, 0, 1):
            first_state = state.first_state
        elif state.size is not None:
            levels[column] = range(state.first_state or 0, (state.first_state or 0) + state.size)
        elif state.first_state is not None:
            raise InputError(f"first_state needs size beside it, for the column {column!r}.")
    panel = read_panel(
        path,
        unit=data.unit,
        period=data.period,
        state=list(columns),
        choice=data.choice,
        bins=bins,
        levels=levels,
        first_state=first_state,
        **data.given(*_READER_OPTIONS),
        **data.form(),
    )
    variables = {name: replace(each, name=name) for name, each in zip(states, panel.variables, strict=True)}
    for name, state in states.items():
        if state.size is not None and is_text(variables[name]):
            raise InputError(
                f"The state variable {name!r} holds labels, so give its levels and not its size."
            )
        if state.size is not None and not variables[name].closed:
            known = variables[name].labels
            variables[name] = _numbered(name, state, state.size)
            if known:
                rest = map(label, variables[name].values[len(known) :].tolist())
                variables[name] = replace(variables[name], labels=(*known[: state.size], *rest))
    return Observations(path.name, StateSpace(variables), panel, data.skip_first)
