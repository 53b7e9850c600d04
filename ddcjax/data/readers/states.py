"""One state number from one or several columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data import limits
from ddcjax.data.arrays import chunks
from ddcjax.data.checks import refuse, whole_numbers
from ddcjax.data.names import find, fold, label
from ddcjax.data.readers.columns import Column
from ddcjax.data.variables import StateVariable, state_numbers
from ddcjax.errors import DataWarning, InputError, suggestion, warn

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
    codes, variables = zip(*coded, strict=True)
    sizes = [len(variable.values) for variable in variables]
    limits.STATES.check(math.prod(sizes), f"A grid of {' x '.join(map(str, sizes))} values of {names}")
    return np.ravel_multi_index(codes, sizes), variables


def read_named_states(
    columns: Mapping[str, Column], bins: Mapping[str, Any] | None, levels: Mapping[str, Any] | None
) -> tuple[np.ndarray, tuple[StateVariable, ...]]:
    """As `read_states`, from {variable: column}. Numbers stand for themselves, whole or not.

    `bins` and `levels` may name a variable or its column.
    """
    names, sources = list(columns), [column.name for column in columns.values()]
    edges, values = _by_column(bins, names, "bins", sources), _by_column(levels, names, "levels", sources)
    if both := edges.keys() & values.keys():
        raise InputError(f"The state variable {both.pop()!r} has both bins and levels. Give one of them.")
    codes, variables = [], []
    for name, column in columns.items():
        if name in edges:
            code, variable = _binned(column, edges[name])
        elif name in values or column.is_words():
            code, variable = _levelled(column, values.get(name))
        else:
            code, seen = pd.factorize(column.numbers(), sort=True)
            variable = StateVariable(name, seen, column.labels(seen) if column.value_labels else None)
        codes.append(code)
        variables.append(replace(variable, name=name, named=True))
    return state_numbers(codes, variables), tuple(variables)


def _by_column(
    option: Mapping[str, Any] | None, names: list[str], what: str, aliases: Sequence[str] = ()
) -> dict[str, Any]:
    if option is not None and not isinstance(option, Mapping):
        raise InputError(f"{what} maps the name of a state column to its {what}: {{{names[0]!r}: ...}}.")
    found = {}
    for name, value in (option or {}).items():
        position = find(name, names)
        position = find(name, aliases) if position is None else position
        if position is None:
            raise InputError(f"{what} names {name!r}, which is not a state column. {suggestion(name, names)}")
        found[names[position]] = value
    return found


def _whole(column: Column) -> np.ndarray:
    remedy = f"For a continuous state, set bins={{{column.name!r}: edges}}; for a few values, set levels."
    return whole_numbers(column.numbers(), column.name, column.place, remedy)


def _numbered(column: Column, first: int) -> Coded:
    numbers = _whole(column)
    remedy = f"States count from {first}. Check first_state, or list the column's values in levels."
    if numbers.min() < first:
        refuse(numbers < first, numbers, column.name, column.place, remedy)
    last = int(numbers.max())
    if last - first >= limits.STATES.most:
        limits.STATES.check(last + 1.0 - first, f"{column.holds(int(numbers.argmax()))}, which")
    values = np.arange(first, last + 1)
    labels = column.labels(values) if column.value_labels else None
    variable = StateVariable(column.name, values, labels, closed=False)
    return numbers - first if first else numbers, variable


def _binned(column: Column, bins: Any) -> Coded:
    numbers = column.numbers()
    if hasattr(bins, "matrix"):
        return _nearest(column, np.asarray(bins.values))
    if isinstance(bins, int | np.integer):
        limits.STATES.check(int(bins), f"The number of bins of {column.name!r}")
        ends = np.array([numbers.min(), numbers.max()])
        low, high = _as_single(ends)[1] if _is_single(numbers) else ends
        bins = np.linspace(low, high, max(bins, 0) + 1)
    try:
        edges = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.array([])
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all() or np.isinf(edges).all():
        raise InputError(
            f"The bins of {column.name!r} must be rising edges, or a number of bins for a column that varies."
        )
    remedy = f"The bins run from {edges[0]:g} to {edges[-1]:g}. Widen them: an edge may be infinite."
    lowest, highest = _stored_range(edges, numbers)
    refuse((numbers < lowest[0]) | (numbers > highest[-1]), numbers, column.name, column.place, remedy)
    finite = np.clip(edges, *edges[np.isfinite(edges)][[0, -1]])
    labels = [f"[{label(low)}, {label(high)})" for low, high in zip(edges[:-1], edges[1:], strict=True)]
    if np.isfinite(edges[-1]):
        labels[-1] = labels[-1][:-1] + "]"
    variable = StateVariable(column.name, (finite[:-1] + finite[1:]) / 2, tuple(labels))
    return np.searchsorted(lowest[1:-1], numbers, side="right"), variable


def _nearest(column: Column, values: np.ndarray) -> Coded:
    """Each number as the nearest of a Markov chain's values."""
    if values.dtype == object:
        raise InputError(f"The chain for {column.name!r} has labels, not numbers. Give its values as levels.")
    order = np.argsort(values)
    halfway = (values[order][1:] + values[order][:-1]) / 2
    return order[np.searchsorted(halfway, column.numbers(), side="right")], StateVariable(column.name, values)


def _stored_range(edges: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest number that stands for each edge's decimal value.

    An edge computed as 3 * 0.1 is a little above 0.3, and 0.7 in single precision is a little below 0.7.
    """
    decimal = np.array([float(f"{edge:.15g}") for edge in edges])
    # Whole numbers are exact, however many digits they have.
    decimal = np.where(edges == np.rint(edges), edges, decimal)
    forms = [edges, decimal]
    stored, shown = _as_single(decimal)
    if _is_single(numbers):
        # A single's decimal value may be beside an edge that has more digits.
        forms.append(np.where(np.sign(shown - decimal) != np.sign(stored - decimal), stored, decimal))
    return np.fmin.reduce(forms), np.fmax.reduce(forms)


def _as_single(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest numbers in single precision, and the shortest decimals that give those."""
    single = np.clip(numbers, -3e38, 3e38).astype(np.float32)
    return single.astype(np.float64), single.astype(str).astype(np.float64)


def _is_single(numbers: np.ndarray) -> bool:
    """Whether the numbers were stored in single precision, even if a program has widened them since."""
    with np.errstate(over="ignore"):
        parts = (numbers[rows] for rows in chunks(len(numbers)))
        return numbers.dtype.kind == "f" and all((part == part.astype(np.float32)).all() for part in parts)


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
    return codes, StateVariable(column.name, values, column.labels(values) if column.value_labels else None)


def _named_levels(column: Column, levels: list[Any] | None) -> Coded:
    codes, texts = column.values, column.texts
    if texts is None:
        codes, values = pd.factorize(column.days() if codes.dtype.kind == "M" else codes, sort=True)
        texts = np.array(column.labels(values))
    if levels is None:
        # Spellings of one label are one level, named by the commonest.
        counts, spellings = np.bincount(codes), dict[str, str]()
        for code in np.argsort(-counts, kind="stable"):
            spellings.setdefault(fold(texts[code]), texts[code])
        order = map(fold, texts) if column.ordered else sorted(spellings)
        levels = [spellings[key] for key in dict.fromkeys(order)]
        _warn_of_row_order(column, levels)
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


def _warn_of_row_order(column: Column, levels: list[str]) -> None:
    """Categories that Arrow or Polars handed to pandas are in the order in which the rows first have them."""
    is_unsorted = levels not in (sorted(levels), sorted(levels, key=fold))
    if is_unsorted and not column.marked_ordered and (np.diff(pd.unique(column.values)) > 0).all():
        warn(
            f"The categories of {column.name!r} are not marked as ordered, and are listed as the rows first have "
            f"them. The states are numbered in that order ({', '.join(levels[:5])}). Set levels to confirm or "
            "change it.",
            DataWarning,
        )


def _require_distinct(levels: list[Any], column: Column) -> None:
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"The levels of {column.name!r} must list each of its values once.")
