"""Matrices with labels, put in the order of the states, actions or parameters that the labels name."""

import itertools
import re
import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddcjax.data.names import fold, label
from ddcjax.errors import DataWarning, InputError, suggestion, warn

Labels = tuple[str, ...]
# The names along an axis, in each way that they may be written. Empty where the axis has no names.
Spellings = Sequence[Sequence[str]]
_Words = tuple[str | float, ...]

_WORD = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?(?:e[-+]\d+)?)|([^\W\d_]+)")


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers and the labels of their rows and columns. An axis without labels has none."""

    values: np.ndarray
    name: str
    rows: Labels = ()
    columns: Labels = ()

    @classmethod
    def of(cls, given: Any, name: str) -> "Labelled":
        """From an array, a series or a data frame."""
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} is not an array of numbers ({error}). Give an array or a path."
            ) from error
        axes = given.axes if hasattr(given, "iloc") else [(), getattr(given, "columns", ())]
        return cls(values, name, *(tuple(map(label, axis)) for axis in axes))

    def arranged(self, rows: Spellings = (), columns: Spellings = ()) -> "Labelled":
        """With the rows and the columns in the order of these names."""
        return self._taken(self._order("row", self.rows, rows), self._order("column", self.columns, columns))

    def square(self, names: Spellings = ()) -> "Labelled":
        """For rows and columns that stand for the same things. One axis's labels serve for both."""
        if self.values.ndim != 2 or self.values.shape[0] != self.values.shape[1]:
            return self.arranged(names, names)
        rows, columns = self.rows, self.columns
        if _matched(rows, columns) is None:
            # Programs number the axis that has no labels: 0, 1, 2 or V1, V2, V3.
            is_lone = not (rows and columns)
            rows, columns = (() if _counts_up(each) and not is_lone else each for each in (rows, columns))
        both = replace(self, rows=rows or columns, columns=columns or rows)
        if order := _matched(both.columns, both.rows):
            both, order = both._taken(None, order), both._order("row", both.rows, names)
            return both._taken(order, order)
        both = both.arranged(names, names)
        if moved := _misplaced(both.columns, both.rows):
            raise InputError(
                f"The rows and columns of {self.name} have different labels, and {moved!r} stands in another "
                "place in each. Give both the same labels."
            )
        return both

    def spellings(self) -> Spellings:
        """The labels of the rows as names for another matrix, unless they only count."""
        return [] if not self.rows or _counts_up(self.rows) else [self.rows]

    def _taken(self, rows: list[int] | None, columns: list[int] | None) -> "Labelled":
        taken = self
        if rows:
            taken = replace(taken, values=taken.values[rows], rows=tuple(self.rows[i] for i in rows))
        if columns:
            values = np.ascontiguousarray(taken.values[..., columns])
            taken = replace(taken, values=values, columns=tuple(self.columns[i] for i in columns))
        return taken

    def _order(self, axis: str, labels: Labels, spellings: Spellings) -> list[int] | None:
        """Where each name stands among the labels. A wrong length is left to the check of the shape."""
        if len(labels) < 2 or (spellings and len(labels) != len(spellings[0])):
            return None
        for names in spellings:
            if order := _matched(labels, names):
                return order
        if (order := _by_number(labels)) or not spellings:
            return order
        names = spellings[0]
        if _rise(names) and _rise(labels) and (_counts_up(names) or not _misplaced(labels, names)):
            return None
        if not any(_contradict_positions(labels, each) for each in spellings):
            pairs = ", ".join(f"{a!r} is {b}" for a, b in zip(labels[:3], names, strict=False))
            warn(
                f"The {axis} labels of {self.name} are not the names known here, so they are taken in their "
                f"order: {pairs}. If that is right, use those names or none. If not, reorder the matrix.",
                DataWarning,
            )
            return None
        known = {fold(name) for name in names}
        odd = next((each for each in labels if fold(each) not in known), None)
        fault = f"repeats a label of a {axis}"
        if odd is not None:
            fault = f"has the {axis} label {odd!r}, which names nothing here"
        raise InputError(
            f"{self.name} {fault}, and its labels are not in the order of the names. "
            f"{suggestion(odd or '', names)} Correct the labels, or remove them to have the matrix read by position."
        )


def positions(count: int) -> Spellings:
    """The names of states that have only numbers."""
    return [list(map(str, range(count)))]


def in_order(given: Any, name: str, rows: Spellings = (), columns: Spellings | None = None) -> Any:
    """A series or a data frame as an array in the order of these names, and anything else as it is.

    Without `columns`, the columns stand for the same things as the rows.
    """
    if not is_labelled(given):
        return given
    matrix = Labelled.of(given, name)
    return (matrix.square(rows) if columns is None else matrix.arranged(rows, columns)).values


def counts_in_order(given: Any) -> tuple[Any, Labels]:
    """Counts by step, by state and action, or from state to state; and the labels of any actions."""
    if not is_labelled(given):
        return in_state_order(given, "A table of counts"), ()
    table = Labelled.of(given, "The table of counts")
    if table.values.ndim == 1 and all(re.fullmatch("[0-9]{1,6}", each) for each in table.rows):
        # A step that was never seen has no row.
        return np.bincount(np.array(table.rows, dtype=int), table.values), ()
    return replace(table, columns=()).arranged(positions(len(table.values))).values, table.columns


def is_labelled(given: Any) -> bool:
    """Whether this is a pandas series or frame, or a frame of another library."""
    return hasattr(given, "iloc") or (hasattr(given, "columns") and hasattr(given, "__arrow_c_stream__"))


def in_state_order(matrices: Any, name: str) -> Any:
    """Matrices from state to state, with each data frame among them as an array in the states' order."""
    if not isinstance(matrices, list | tuple):
        return matrices
    ordered, names = list(matrices), None
    for i, each in enumerate(matrices):
        if is_labelled(each):
            matrix = Labelled.of(each, name).square(names or positions(len(each)))
            ordered[i], names = matrix.values, names or matrix.spellings()
    return ordered


def state_spellings(variables: Iterable[Any]) -> Spellings:
    """The states of these variables by their labels and by their values, with and without the variables' names."""
    variables = list(variables)
    values = [[label(value) for value in each.values.tolist()] for each in variables]
    labels = [each.labels or own for each, own in zip(variables, values, strict=True)]
    named = [[f"{each.name}={text}" for text in own] for each, own in zip(variables, labels, strict=True)]
    return [list(map(", ".join, itertools.product(*parts))) for parts in (labels, values, named)]


def _words(labels: Sequence[str]) -> list[_Words]:
    """The words and numbers of each label, less any first word that all share, as in to_low and to_high."""
    words = [tuple(float(n) if n else word for n, word in _WORD.findall(fold(each))) for each in labels]
    while len(words) > 1 and all(
        len(each) > 1 and isinstance(each[0], str) and each[0] == words[0][0] for each in words
    ):
        words = [each[1:] for each in words]
    return words


def _numbers(text: str) -> list[float]:
    return [float(number) for number, _ in _WORD.findall(fold(text)) if number]


def _matched(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The position of each name among the labels, if they pair off."""
    if tuple(labels) == tuple(names):
        return list(range(len(labels)))
    for keys in (list, lambda texts: list(map(fold, texts)), _words):
        position = {key: i for i, key in enumerate(keys(labels))}
        order = [position.get(key, -1) for key in keys(names)]
        if sorted(order) == list(range(len(labels))):
            return order
    return None


def _misplaced(labels: Sequence[str], names: Sequence[str]) -> str | None:
    """A label that is the name of another position than its own."""
    known, pairs = set(map(fold, names)), zip(labels, names, strict=True)
    return next((each for each, name in pairs if fold(each) in known and fold(each) != fold(name)), None)


def _contradict_positions(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the labels are in another order than the names: by a name, by their numbers or as abbreviations."""
    if _misplaced(labels, names):
        return True
    numbers = [list(map(_numbers, each)) for each in (labels, names)]
    if all(map(all, numbers)):
        ranks = [sorted(range(len(each)), key=each.__getitem__) for each in numbers]
        return ranks[0] != ranks[1]
    short, long = ([" ".join(map(str, words)) for words in _words(each)] for each in (labels, names))
    if string.ascii_lowercase.startswith("".join(short)):  # A, B, C only count.
        return False
    fits = [[i for i, name in enumerate(long) if name.startswith(s) or s.startswith(name)] for s in short]
    # One label may begin like some name by chance.
    return sum(map(bool, fits)) > len(fits) / 2 and any(each and i not in each for i, each in enumerate(fits))


def _by_number(labels: Sequence[str]) -> list[int] | None:
    """The order of labels that number the positions from 0 or 1, such as s1, s10, s2, ..."""
    numberings = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
    return _matched(labels, next(numberings)) or _matched(labels, next(numberings))


def _counts_up(labels: Sequence[str]) -> bool:
    return _by_number(labels) == list(range(len(labels)))


def _rise(labels: Sequence[str]) -> bool:
    numbers = list(map(_numbers, labels))
    return all(numbers) and numbers == sorted(numbers)
