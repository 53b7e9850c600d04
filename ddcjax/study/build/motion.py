"""The transitions that a study file describes: for the whole state, or for each variable on its own."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ddcjax.data.labels import state_spellings
from ddcjax.data.readers.columns import Format
from ddcjax.data.readers.matrices import read_labelled, read_moves
from ddcjax.dynamic.model import as_operators
from ddcjax.dynamic.states import StateSpace
from ddcjax.dynamic.transitions.laws import estimated_law, independent
from ddcjax.errors import InputError, require_known
from ddcjax.study.build.observations import Observations
from ddcjax.study.spec.schema import FORMAT_KEYS, StudySpec, TransitionsSpec, refuse_keys
from ddcjax.study.spec.source import StudyFile

_KEYS = {
    "frequency": {"reset", "unvisited", "exogenous"},
    "increments": {"reset", "step_after_reset", "reset_from"},
    "file": {"file", "files", "reset", *FORMAT_KEYS},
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
class TransitionBuilder:
    """Builds transitions for a model with these actions."""

    study: StudySpec
    source: StudyFile
    seen: Observations
    actions: tuple[str, ...]
    terminal: tuple[str, ...]

    def of_study(self) -> Any:
        study, space = self.study, self.seen.space
        own = {name: state.transitions for name, state in study.states.items() if state.transitions}
        if study.transitions is not None and own:
            place = ["states", next(iter(own)), "transitions"]
            raise self.source.error(place, "The study also has a [transitions] table. Keep one of the two.")
        if study.transitions is not None:
            with self.source.at("transitions"):
                return self.build(study.transitions)
        factors = []
        for name in space.variables:
            if name not in own:
                wanted = f"[states.{name}.transitions]" if own else "[transitions]"
                raise self.source.error(["states", name], f"Say how the state moves, in a table {wanted}.")
            with self.source.at("states", name, "transitions"):
                factors.append(self.build(own[name], name))
        return factors[0] if len(factors) == 1 else independent(factors, space.shape, self.actions)

    def build(self, table: TransitionsSpec, name: str | None = None) -> Any:
        """The law of this variable, or of the whole state."""
        seen, keys = self.seen, _KEYS[table.method]
        part = seen.space if name is None else StateSpace({name: seen.space.variables[name]})
        unused = table.model_fields_set - keys - {"method"}
        refuse_keys(table, sorted(unused), f"with method = {table.method!r}")
        for action in (*table.reset, *table.files):
            require_known(action, self.actions, "action")
        if table.method in ("frequency", "file"):
            _refuse_dense(part.size, len(self.actions))
        if table.method in ("file", "sparse"):
            return self._read(table, part)
        options, data = table.given(*keys), seen.increments or seen.panel
        if table.method == "frequency":
            refuse_keys(table, ["reset"] * table.exogenous, "on an exogenous state")
            options["terminal"], data = self.terminal, seen.require_panel("The method 'frequency'")
        elif seen.increments is None:
            _require_last_state(self.study, list(part.variables))
        else:
            refuse_keys(table, ["reset_from"], "on data that come with their own increments")
        return estimated_law(data, seen.space, name, self.actions, table.method, **options)

    def _read(self, table: TransitionsSpec, part: StateSpace) -> tuple[Any, ...]:
        matrices, form, size = list[Any](), Format(**table.form()), part.size
        names = list(state_spellings(part.variables.values()))
        for action in self.actions:
            name = table.files.get(action, table.file)
            if action in table.reset and action in table.files:
                raise InputError(f"{action!r} is in both reset and files. Keep one of the two.")
            if action in table.reset or action in self.terminal:
                first = np.arange(size), np.zeros(size, int)
                matrices.append(scipy.sparse.csr_array((np.ones(size), first), (size, size)))
            elif name is None:
                raise InputError(f"No matrix is named for {action!r}. Set file, or add the action to files.")
            elif table.method == "file":
                matrix = read_labelled(self.source.beside(name), (size, size), form).square(names)
                matrices.append(matrix.values)
                names += matrix.spellings()  # Labels that name nothing mean the same in every file.
            else:
                matrices.append(_sparse(read_moves(self.source.beside(name), form), size, name))
        return as_operators(matrices, detect=True)


def _require_last_state(study: StudySpec, names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError("Increments move one variable. Give each its own table, [states.NAME.transitions].")
    if not study.states[names[0]].given("size", "bins", "levels"):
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
