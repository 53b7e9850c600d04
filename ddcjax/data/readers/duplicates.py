"""Rows that share a unit and a period: copies, or valid rows that a column which was not named tells apart."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from ddcjax.data.checks import repeats, sorting_order
from ddcjax.data.names import counted, find
from ddcjax.data.readers.columns import Column, Load, Table
from ddcjax.data.readers.dates import PARTS, part_named
from ddcjax.data.readers.recognition import alternatives_advice
from ddcjax.data.readers.shapes import occasions
from ddcjax.errors import DataWarning, InputError, warn


class Repeats:
    """The rows of a table that repeat a unit and a period, each beside the row before it."""

    def __init__(
        self, table: Table, units: np.ndarray, periods: np.ndarray, times: list[str], load: Load
    ) -> None:
        self.table, self.units, self.periods, self.times, self.load = table, units, periods, times, load
        order = _order(units, periods)
        later = repeats(units[order], periods[order])
        self.later, self.earlier = order[later], order[later - 1]

    def remedy(self) -> str:
        """What to do. Dropping rows is advised only where each is a copy."""
        differing = self._differing(self._own)
        if advice := self._alternatives or self._missing_column():
            return advice
        if not differing and (others := self._differing(self._others)):
            return (
                f"Of those, {others:,} differ from the row before in columns that are not read here. Check that the "
                "columns of the unit and the period tell all rows apart, and remove any true copies."
            )
        if not differing:
            return "The rows are copies, so set drop_duplicates=True to keep one of each."
        if differing > max(1, len(self.units) / 100):
            part = part_named(self.times[0]) if len(self.times) == 1 else None
            year = f" If {self.times[0]!r} starts again each year, add the year: period=['year', {self.times[0]!r}]."
            return (
                f"Of those, {differing:,} hold other values than the row before, so they are no copies. Check that "
                "the columns of the unit and the period, and period_step, tell all rows apart."
            ) + year * (part not in (None, "year"))
        return (
            f"Of those, {differing:,} held other values than the row before, which drop_duplicates would lose. "
            "Correct the unit or the period there, or remove the wrong row."
        )

    def dropped(self) -> np.ndarray:
        """Which rows follow another of their unit and period, with a warning of what goes with them."""
        repeated = np.zeros(len(self.units), dtype=bool)
        repeated[self.later] = True
        if len(self.later):
            differing, first = self._differing(self._own), self.table.place(int(repeated.argmax()))
            advice = self._alternatives or self._missing_column()
            if self._alternatives or (advice and _year_column(self.table, self.times) in self._telling):
                raise InputError(f"drop_duplicates would discard {counted(len(self.later), 'row')}. {advice}")
            warn(
                f"Dropped {counted(len(self.later), 'duplicate row')} (the first is {first}), "
                f"of which {differing:,} held other values than the row before. {advice}".strip(),
                DataWarning,
            )
        return repeated

    @cached_property
    def _alternatives(self) -> str:
        if len(self.later) < len(self.units) / 3:
            return ""
        return alternatives_advice([*self._own, *self._others], occasions(self.units, self.periods))

    @cached_property
    def _own(self) -> list[Column]:
        return list(map(self.table.column, self.table.columns))

    @cached_property
    def _others(self) -> list[Column]:
        """The source's other columns, but for those that number its rows."""
        columns = _other_columns(self.table, self.load, ())
        return [each for each in columns if part_named(each.name) or not _numbers_rows(each)]

    def _differing(self, columns: Sequence[Column]) -> int:
        codes = (pd.factorize(column.values)[0] for column in columns)
        return int(np.logical_or.reduce([each[self.later] != each[self.earlier] for each in codes]).sum())

    @cached_property
    def _telling(self) -> list[str]:
        """Other columns that tell most of the rows apart, those of the calendar first."""
        others = self._others
        counts = {column.name: self._differing([column]) for column in others}
        # A continuous variable differs between any two rows.
        few = {column.name for column in others if len(pd.unique(column.values)) <= len(self.units) / 2}
        telling = [name for name, count in counts.items() if count > len(self.later) / 2]
        return [name for name in telling if part_named(name)] or [name for name in telling if name in few]

    def _missing_column(self) -> str:
        if not self._telling:
            return ""
        if part_named(self._telling[0]) and all(map(part_named, self.times)):
            names = sorted(
                [*self.times, *self._telling], key=lambda name: list(PARTS).index(str(part_named(name)))
            )
            return f"Column {self._telling[0]!r} tells these rows apart, so set period={names}."
        return (
            f"Column {self._telling[0]!r} tells these rows apart. If it is part of the date, list it in period. If "
            "it is part of the unit, join the two columns into one identifier."
        )


def require_the_year(
    table: Table, units: np.ndarray, periods: np.ndarray, times: list[str], load: Load
) -> None:
    """Refuse months or quarters alone where they put a unit's rows out of order, as January before December."""
    year = _year_column(table, times)
    if year is None or periods.max() > (53 if part_named(times[0]) == "week" else 12):
        return
    for column in _other_columns(table, load, [year]):
        order = _order(units, periods)
        years, own = column.values[order], units[order]
        falls = (years[1:] < years[:-1]) & (own[1:] == own[:-1])
        # Small numbers are ages or spells, not years of the calendar.
        if column.texts is None and years.dtype.kind != "M" and falls.any() and years.min() > 50:
            raise InputError(
                f"Column {times[0]!r} starts again each year, as in {table.place(int(order[falls.argmax()]))}. "
                f"Set period={[year, *times]}."
            )


def _numbers_rows(column: Column) -> bool:
    values = column.values
    return values.dtype.kind == "i" and column.texts is None and bool((np.diff(values) == 1).all())


def _order(units: np.ndarray, periods: np.ndarray) -> np.ndarray:
    order = sorting_order(units, periods)
    return np.arange(len(units)) if order is None else order


def _year_column(table: Table, times: list[str]) -> str | None:
    """A column of years beside periods that are named as parts of a year."""
    if any(part_named(name) in (None, "year") for name in times):
        return None
    return next((name for name in table.names if part_named(name) == "year" and len(name.split()) == 1), None)


def _other_columns(table: Table, load: Load, wanted: Sequence[str]) -> list[Column]:
    """Further columns of the source, in the table's rows. They only explain a fault, so any may be left out."""
    columns = []
    with suppress(InputError):
        whole = load(wanted, ())
        whole = whole.without(~np.isin(_row_numbers(whole), _row_numbers(table)))
        for name in whole.columns:
            with suppress(InputError):
                if wanted or find(name, list(table.columns)) is None:
                    columns.append(whole.column(name))
    return [column for column in columns if len(column.values) == len(_row_numbers(table))]


def _row_numbers(table: Table) -> np.ndarray:
    return table.first_row + (np.arange(len(table)) if table.rows is None else table.rows)
