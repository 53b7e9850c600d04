"""Tables that do not have one row per unit and period, brought to that shape."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ddcjax.data.checks import refuse
from ddcjax.data.names import find, fold
from ddcjax.data.readers.columns import Column, Load, Table
from ddcjax.errors import InputError

# The names of columns that a shape supplies, and that the source lacks.
UNIT, PERIOD, CHOICE = "(unit)", "(period)", "(choice)"
_TIME = r"(?:t|w|y|wave|year|period)?[_ ]?(\d{1,8}(?:[-mqhw]\d\d?)?)"


def with_column(table: Table, name: str, values: np.ndarray | pd.Categorical) -> Table:
    return replace(table, columns=table.columns | {name: pd.Series(values, name=name)})


def by_period(stub: str, names: Sequence[str]) -> dict[str, str]:
    """{period: column} for the columns such as wage1990, wage_1990 or 1990.wage."""
    stub, found = re.escape(fold(stub)), dict[str, str]()
    for name in names:
        if match := re.fullmatch(rf"{stub}[-_. ]?{_TIME}|{_TIME}[-_. ]{stub}", fold(name)):
            period = match[1] or match[2]
            if found.setdefault(period, name) != name:
                raise InputError(f"Columns {found[period]!r} and {name!r} are of one period. Rename one.")
    return found


def from_wide(load: Load, wanted: Sequence[str], unit: str | None) -> Table:
    """From a row per unit. A wanted name is the stub of one column per period, or a column for all periods."""
    names = load((), ()).names
    families = {name: by_period(name, names) for name in wanted if name != unit}
    families = {name: each for name, each in families.items() if len(each) > (find(name, names) is not None)}
    periods = list(dict.fromkeys(period for each in families.values() for period in each))
    constant = [name for name in wanted if name not in families]
    if not periods:
        raise InputError(
            f"With wide=True, columns must be named by variable and period, such as '{wanted[-1]}_1990', and "
            f"each option names the part without the period. The columns are {list(names)[:12]}."
        )
    source = load(
        [*constant, *(name for each in families.values() for name in each.values())], [unit] if unit else []
    )
    length = len(source)
    row, period = np.tile(np.arange(length), len(periods)), np.repeat(np.arange(len(periods)), length)
    columns = {name: source.columns[name].iloc[row] for name in constant}
    value_labels, categorical = dict(source.value_labels), set(source.categorical)
    for name, family in families.items():
        own = [source.columns[each].reset_index(drop=True) for each in family.values()]
        positions = np.array([list(family).index(each) if each in family else -1 for each in periods])[period]
        joined = pd.concat(own, ignore_index=True)
        columns[name] = joined.reindex(np.where(positions < 0, -1, positions * length + row))
        value_labels[name] = _common_labels(source, list(family.values()))
        if joined.dtype == "category" and categorical >= set(family.values()):
            categorical.add(name)
    rows = row if source.rows is None else source.rows[row]
    table = replace(source, columns=columns, rows=rows, value_labels=value_labels, categorical=categorical)
    table = with_column(
        with_column(table, UNIT, row + 1), PERIOD, np.array(_in_full(periods), object)[period]
    )
    # A unit need not be seen in every period.
    return table.without(np.logical_and.reduce([table.column(name).missing() for name in families]))


def _common_labels(source: Table, names: list[str]) -> dict[float, str]:
    labels = dict[float, str]()
    for name in names:
        for value, text in source.value_labels.get(name, {}).items():
            if fold(labels.setdefault(value, text)) != fold(text):
                raise InputError(
                    f"In column {name!r} the value {value:g} is labelled {text!r}, but {labels[value]!r} in an "
                    "earlier period. Recode one of them."
                )
    return labels


def _in_full(periods: list[str]) -> list[str]:
    """Years such as 98, 99, 00 with their centuries."""
    if all(re.fullmatch(r"[0-26-9]\d", each) for each in periods) and min(periods) < "3" < max(periods):
        return [("19" if each > "3" else "20") + each for each in periods]
    return periods


def indicator(column: Column) -> np.ndarray:
    """Where a column of 0 and 1, or of no and yes, is set."""
    if column.texts is not None and {fold(each) for each in column.texts} <= {"yes", "no", "y", "n"}:
        return np.array([fold(each)[0] == "y" for each in column.texts])[column.values]
    values = column.numbers()
    refuse((values != 0) & (values != 1), values, column.name, column.place, "It must be 0 or 1.")
    return values == 1


def from_indicators(table: Table, actions: Mapping[str, str | None]) -> Table:
    """From a column of 0 and 1 for each action. One action may have none, and is chosen where no other is."""
    names, columns = list(actions), list(actions.values())
    ones = np.array(
        [indicator(table.column(each)) if each else np.zeros(len(table), bool) for each in columns]
    )
    ones[[not each for each in columns]] = ~ones.any(axis=0)
    if (faulty := ones.sum(axis=0) != 1).any():
        row = int(faulty.argmax())
        marked = [columns[i] for i in np.flatnonzero(ones[:, row])]
        remedy = (
            "Correct it." if marked else "If that stands for another action, add it to choice with no column."
        )
        raise InputError(
            f"One column of {list(filter(None, columns))} must hold 1, but in {table.place(row)} "
            f"{' and '.join(map(repr, marked)) + ' do' if marked else 'none does'}. {remedy}"
        )
    return with_column(table, CHOICE, pd.Categorical.from_codes(ones.argmax(axis=0), names))


def occasions(units: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A number from 0 for each pair of unit and period."""
    units, periods = pd.factorize(units)[0], pd.factorize(periods)[0]
    return pd.factorize(units * (periods.max() + 1) + periods)[0]


def chosen_rows(table: Table, occasion: np.ndarray, chosen: str, common: Sequence[str]) -> np.ndarray:
    """Which of the rows, one per alternative, were chosen. The `common` columns must not differ by alternative."""
    ones = indicator(table.column(chosen))
    counts = np.bincount(occasion, ones).astype(int)[occasion]
    if (counts != 1).any():
        row = int(np.argmax(counts != 1))
        raise InputError(
            f"Column {chosen!r} must mark one alternative for each unit and period, but marks {counts[row]} for "
            f"those of {table.place(row)}."
        )
    taken = np.empty(occasion.max() + 1, int)
    taken[occasion[ones]] = np.flatnonzero(ones)
    for column in map(table.column, common):
        if (differs := column.values != column.values[taken[occasion]]).any():
            row = int(differs.argmax())
            raise InputError(
                f"{column.holds(row)}, but another value in the chosen {table.place(int(taken[occasion[row]]))}. A "
                "state is common to all alternatives: give each alternative's value a column of its own."
            )
    return ones


def units_from_restarts(periods: np.ndarray, table: Table, has_alternatives: bool) -> np.ndarray:
    """Units from 1 for rows in the order of time, where a new unit starts when the period goes back."""
    steps = np.diff(periods)
    if not has_alternatives and (steps == 0).any():
        raise InputError(
            f"The period in {table.place(int(np.argmax(steps == 0)) + 1)} repeats that of the row before. With no "
            "unit column, each unit's rows must stand together in the order of time."
        )
    if np.sum(steps < 0) > np.sum(steps > 0):
        raise InputError(
            f"The periods of {table.name} mostly go back. With no unit column, sort the rows by time."
        )
    return np.r_[1, 1 + np.cumsum(steps < 0)]
