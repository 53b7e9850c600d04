"""One state number from one or several columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data import limits
from ddcjax.data.checks import refuse, whole_numbers
from ddcjax.data.columns import Column
from ddcjax.data.names import find, fold, label
from ddcjax.data.panel import StateVariable
from ddcjax.errors import InputError, suggestion

Coded = tuple[np.ndarray, StateVariable]


def read_states(
    columns: Sequence[Column],
    bins: Mapping[str, Any] | None,
    levels: Mapping[str, Any] | None,
    first_state: int | None,
) -> tuple[np.ndarray, tuple[StateVariable, ...]]:
    """Each row's state, and the variables that define it. The last column varies fastest."""
    names = [column.name for column in columns]
    edges, values = _by_column(bins, names, "bins"), _by_column(levels, names, "levels")
    if both := edges.keys() & values.keys():
        raise InputError(f"Column {both.pop()!r} has both bins and levels. Give one of them.")
    if len(columns) == 1 and not (edges or values or columns[0].is_words()):
        state, variable = _numbered(columns[0], first_state or 0)
        return state, (variable,)
    if first_state:
        raise InputError(
            "first_state applies to one column of state numbers. Here bins or levels number the states."
        )
    coded = [
        _binned(column, edges[name]) if name in edges else _levelled(column, values.get(name))
        for name, column in zip(names, columns, strict=True)
    ]
    sizes = [len(variable.values) for _, variable in coded]
    limits.STATES.check(math.prod(sizes), f"A grid of {' x '.join(map(str, sizes))} values of {names}")
    return np.ravel_multi_index([codes for codes, _ in coded], sizes), tuple(
        variable for _, variable in coded
    )


def _by_column(option: Mapping[str, Any] | None, names: list[str], what: str) -> dict[str, Any]:
    if option is not None and not isinstance(option, Mapping):
        raise InputError(f"{what} maps the name of a state column to its {what}: {{{names[0]!r}: ...}}.")
    found = {}
    for name, value in (option or {}).items():
        position = find(name, names)
        if position is None:
            raise InputError(f"{what} names {name!r}, which is not a state column. {suggestion(name, names)}")
        found[names[position]] = value
    return found


def _whole(column: Column) -> np.ndarray:
    remedy = f"For a continuous state, set bins={{{column.name!r}: edges}}; for a few values, set levels."
    return whole_numbers(column.numbers(), column.name, column.place, remedy)


def _value_labels(column: Column, values: np.ndarray) -> tuple[str, ...] | None:
    known = column.value_labels
    return tuple(known.get(value, label(value)) for value in values.tolist()) if known else None


def _numbered(column: Column, first: int) -> Coded:
    numbers = _whole(column)
    remedy = f"States count from {first}. Check first_state, or list the column's values in levels."
    if numbers.min() < first:
        refuse(numbers < first, numbers, column.name, column.place, remedy)
    last = int(numbers.max())
    if last - first >= limits.STATES.most:
        limits.STATES.check(last + 1.0 - first, f"{column.holds(int(numbers.argmax()))}, which")
    values = np.arange(first, last + 1)
    variable = StateVariable(column.name, values, _value_labels(column, values), closed=False)
    return numbers - first if first else numbers, variable


def _binned(column: Column, bins: Any) -> Coded:
    numbers = column.numbers()
    if isinstance(bins, int | np.integer):
        limits.STATES.check(int(bins), f"The number of bins of {column.name!r}")
        bins = np.linspace(numbers.min(), numbers.max(), max(bins, 0) + 1)
    try:
        edges = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.array([])
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all() or np.isinf(edges).all():
        raise InputError(
            f"The bins of {column.name!r} must be rising edges, or a number of bins for a column that varies."
        )
    remedy = f"The bins run from {edges[0]:g} to {edges[-1]:g}. Widen them: an edge may be infinite."
    refuse((numbers < edges[0]) | (numbers > edges[-1]), numbers, column.name, column.place, remedy)
    finite = np.clip(edges, *edges[np.isfinite(edges)][[0, -1]])
    labels = [f"[{label(low)}, {label(high)})" for low, high in zip(edges[:-1], edges[1:], strict=True)]
    if np.isfinite(edges[-1]):
        labels[-1] = labels[-1][:-1] + "]"
    variable = StateVariable(column.name, (finite[:-1] + finite[1:]) / 2, tuple(labels))
    return np.searchsorted(edges[1:-1], numbers, side="right"), variable


def _levelled(column: Column, levels: Any) -> Coded:
    if levels is not None:
        if isinstance(levels, str) or not isinstance(levels, Iterable):
            raise InputError(f"The levels of {column.name!r} must be a list of its values, not {levels!r}.")
        if isinstance(levels, range):
            limits.STATES.check(len(levels), f"The number of levels of {column.name!r}")
        levels = list(levels)
    if any(isinstance(level, str) for level in levels) if levels else column.is_words():
        return _named_levels(column, levels)
    if levels is None:
        codes, values = pd.factorize(_whole(column), sort=True)
        values = values.astype(np.int64)
    else:
        values, numbers = np.array(levels), column.numbers()
        if values.ndim != 1 or values.dtype.kind not in "iufb" or not np.isfinite(values).all():
            raise InputError(f"The levels of {column.name!r} must be finite numbers or text.")
        # Stata keeps single precision, so its 0.1 is not Python's.
        precision = np.float32 if (values != np.rint(values)).any() else np.float64
        index = pd.Index(values.astype(precision))
        _require_distinct(index.tolist(), column)
        codes = index.get_indexer(numbers.astype(precision))
        refuse(codes < 0, numbers, column.name, column.place, "Add it to the levels, or correct the row.")
    return codes, StateVariable(column.name, values, _value_labels(column, values))


def _named_levels(column: Column, levels: list[Any] | None) -> Coded:
    codes, texts = column.values, column.texts
    if texts is None:
        codes, values = pd.factorize(codes, sort=True)
        texts = np.array(_value_labels(column, values) or [label(value) for value in values.tolist()])
    if levels is None:
        # Spellings of one label are one level, named by the commonest.
        counts, spellings = np.bincount(codes), dict[str, str]()
        for code in np.argsort(-counts, kind="stable"):
            spellings.setdefault(fold(texts[code]), texts[code])
        order = map(fold, texts) if column.ordered else sorted(spellings)
        levels = [spellings[key] for key in dict.fromkeys(order)]
    names = [label(level) for level in levels]
    _require_distinct(list(map(fold, names)), column)
    position = {fold(name): i for i, name in enumerate(names)}
    found = np.array([position.get(fold(text), -1) for text in texts])[codes]
    if found.min() < 0:
        row = int(found.argmin())
        raise InputError(
            f"{column.holds(row)}, which is not among its levels. {suggestion(texts[codes[row]], names)}"
        )
    return found, StateVariable(column.name, np.array(names, dtype=object))


def _require_distinct(levels: list[Any], column: Column) -> None:
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"The levels of {column.name!r} must list each of its values once.")
