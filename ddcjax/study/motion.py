"""The transitions that a study file describes: for the whole state, or for each variable on its own."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ddcjax.data import Panel, read_matrix
from ddcjax.dynamic.estimated import frequencies, increments
from ddcjax.dynamic.model import as_operators
from ddcjax.errors import InputError, require_known
from ddcjax.study.factors import independent
from ddcjax.study.observations import Observations
from ddcjax.study.schema import Study, Transitions, refuse_keys
from ddcjax.study.source import Source

_KEYS = {
    "frequency": {"reset", "unvisited", "exogenous"},
    "increments": {"reset", "step_after_reset", "reset_from"},
    "file": {"file", "files", "reset", "encoding", "delimiter", "decimal", "sheet", "header_line"},
}
_KEYS["sparse"] = _KEYS["file"]
# The counts or the text, the shares, the model's copy, the Newton matrix and its factors.
_DENSE_COPIES = 5


def memory() -> float:
    """The bytes of memory in this machine, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return np.inf


def _refuse_dense(n_states: int, n_matrices: int) -> None:
    needed = 8.0 * _DENSE_COPIES * n_matrices * n_states**2
    if needed > memory():
        raise InputError(
            f"Dense transitions over {n_states:,} states need about {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory() / 1e9:,.0f} GB. Use sparse transitions (method = 'sparse' or 'increments'), or give each "
            "state variable its own under [states.NAME.transitions]."
        )


@dataclass(frozen=True)
class Motion:
    """Builds transitions for a model with these actions."""

    source: Source
    seen: Observations
    actions: tuple[str, ...]
    terminal: tuple[str, ...]

    def of_study(self, study: Study) -> Any:
        space = self.seen.space
        own = {
            name: state.transitions for name, state in study.states.items() if state.transitions is not None
        }
        if study.transitions is not None and own:
            place = ["states", next(iter(own)), "transitions"]
            raise self.source.error(place, "The study also has a [transitions] table. Keep one of the two.")
        if study.transitions is not None:
            with self.source.at("transitions"):
                if study.transitions.method == "increments":
                    _require_ladder(study, list(study.states))
                return self.build(study.transitions, space.size, self.seen.panel)
        factors = []
        for (name, level), size in zip(space.levels().items(), space.shape, strict=True):
            if name not in own:
                wanted = f"[states.{name}.transitions]" if own else "[transitions]"
                raise self.source.error(["states", name], f"Say how the state moves, in a table {wanted}.")
            with self.source.at("states", name, "transitions"):
                if own[name].method == "increments":
                    _require_ladder(study, [name])
                factors.append(self.build(own[name], size, self._seen_through(level, own[name])))
        return factors[0] if len(factors) == 1 else independent(factors, space.shape, self.actions)

    def _seen_through(self, level: np.ndarray, table: Transitions) -> Panel | None:
        """The panel with one variable as its whole state."""
        panel = self.seen.panel
        if panel is None or len(self.seen.space.variables) == 1:
            return panel
        if panel.increment is not None and table.method == "increments":
            raise InputError("A column of increments can only serve a study with one state variable.")
        return _changed(panel, state=level[panel.state], variables=())

    def build(self, table: Transitions, size: int, panel: Panel | None) -> Any:
        unused = table.model_fields_set - _KEYS[table.method] - {"method"}
        refuse_keys(table, sorted(unused), f"with method = {table.method!r}")
        for action in (*table.reset, *table.files):
            require_known(action, self.actions, "action")
        if table.method == "increments":
            if self.seen.increments is not None:
                refuse_keys(table, ["reset_from"], "on Rust's files, which have his own increments")
            steps = self.seen.increments or panel
            assert steps is not None
            return increments(steps, size, self.actions, **table.given(*_KEYS["increments"]))
        if table.method != "sparse":
            _refuse_dense(size, len(self.actions))
        if table.method != "frequency":
            return self._read(table, size)
        if panel is None:
            raise InputError("Frequencies need the panel. Give the folder of Rust's files with --data.")
        if not table.exogenous:
            options = table.given("reset", "unvisited")
            return frequencies(panel, size, self.actions, terminal=self.terminal, **options)
        refuse_keys(table, ["reset"], "on an exogenous state")
        pooled = _changed(panel, choice=np.zeros(len(panel), np.int32), choice_labels=None)
        chain = frequencies(pooled, size, ["any action"], unvisited=table.unvisited)
        return independent([chain], (size,), self.actions) if size == self.seen.space.size else chain

    def _read(self, table: Transitions, size: int) -> tuple[Any, ...]:
        matrices: list[Any] = []
        for action in self.actions:
            name = table.files.get(action, table.file)
            if action in table.reset and action in table.files:
                raise InputError(f"{action!r} is in both reset and files. Keep one of the two.")
            if action in table.reset or action in self.terminal:
                matrices.append(
                    scipy.sparse.csr_array((np.ones(size), (range(size), [0] * size)), (size, size))
                )
            elif name is None:
                raise InputError(f"No matrix is named for {action!r}. Set file, or add the action to files.")
            elif table.method == "file":
                matrices.append(read_matrix(self.source.beside(name), (size, size), **table.form()))
            else:
                matrices.append(
                    _sparse(read_matrix(self.source.beside(name), (None, 3), **table.form()), size, name)
                )
        return as_operators(matrices, detect=True)


def _changed(panel: Panel, **fields: Any) -> Panel:
    return replace(panel, unit=panel.unit_labels[panel.unit], unit_labels=None, **fields)


def _require_ladder(study: Study, names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError("Increments move one variable. Give each its own table, [states.NAME.transitions].")
    is_rust = study.data is not None and study.data.format == "rust"
    if not is_rust and not study.states[names[0]].given("size", "bins", "levels"):
        raise InputError(
            f"Increments stop at the last state, so it is part of the model. Set size, bins or levels under "
            f"[states.{names[0]}]."
        )


def _sparse(rows: np.ndarray, size: int, name: str) -> Any:
    """A matrix from rows of today's state, tomorrow's state and the probability."""
    places = rows[:, :2]
    wrong = ((places != np.rint(places)) | (places < 0) | (places >= size)).any(axis=1)
    if wrong.any():
        start, end = places[wrong.argmax()]
        raise InputError(
            f"{name} has a move from {start:g} to {end:g}, but the states are 0 to {size - 1}. Its columns are "
            "today's state, tomorrow's state and the probability."
        )
    matrix = scipy.sparse.csr_array((rows[:, 2], tuple(places.T.astype(int))), (size, size))
    if matrix.nnz < len(rows):
        raise InputError(f"{name} lists a move more than once. Keep one row for each pair of states.")
    return matrix
