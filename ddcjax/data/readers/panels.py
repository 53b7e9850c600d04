"""Panels from files and data frames."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data.checks import Origin, RepeatedPeriod, checked_weights, refuse, whole_numbers
from ddcjax.data.names import counted, fold, label
from ddcjax.data.panel import Panel, never_visited
from ddcjax.data.readers import shapes
from ddcjax.data.readers.columns import Column, Format, Table
from ddcjax.data.readers.duplicates import Load, Repeats, require_the_year
from ddcjax.data.readers.numerals import which_numbers
from ddcjax.data.readers.periods import read_periods
from ddcjax.data.readers.reshaping import Shape
from ddcjax.data.readers.states import read_named_states, read_states
from ddcjax.data.readers.tables import content, load_table, table_from_bytes
from ddcjax.errors import DataWarning, InputError, warn


def read_panel(
    source: Any,
    *,
    unit: str | None,
    period: str | Sequence[str] | None = None,
    state: str | Sequence[str] | Mapping[str, str | Sequence[str]],
    choice: str | Sequence[str] | Mapping[str, str | None],
    wide: bool = False,
    chosen: str | None = None,
    covariates: Sequence[str] | Mapping[str, str] = (),
    outcomes: Sequence[str] | Mapping[str, str] = (),
    weight: str | None = None,
    increment: str | None = None,
    bins: Mapping[str, Any] | None = None,
    levels: Mapping[str, Any] | None = None,
    first_state: int | None = None,
    choices: Mapping[Any, str] | None = None,
    period_step: float | str | None = None,
    day_first: bool | None = None,
    drop_missing: bool = False,
    drop_duplicates: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Panel:
    """Read a panel with one row per unit and period, in any order.

    Names of columns and choices may have any letter case and stray spaces. Where a file can be read
    in two ways, an InputError names the option that settles it.

    Args:
        source: A path or an open file (delimited text, a workbook, Stata, SPSS, SAS, R, MATLAB, Parquet or
            Arrow, compressed or not), a pandas, Polars or Arrow frame, or a dict of columns.
        unit: The column that identifies the unit. With None, a new unit starts where the period goes back.
        period: The column of periods: whole numbers, dates, times, or spellings such as 1985m3 and 198503;
            or the columns that make up a date, such as ["year", "month"].
        state: A column of state numbers from 0, or of labels; or several columns, whose combinations
            are the states, with the last column varying fastest; or {variable: column}, for a model with
            named states. In a game, a variable of which each player has its own takes a column for each.
        choice: The column of action names, or of their positions from 0; or one for each player of a game;
            or {action: its column of 0 and 1}, where one action may have None.
        wide: Whether there is a row for each unit, with columns such as "wage1990". The other options then name the
            part without the period.
        chosen: If there is a row for each alternative, the column of 0 and 1 that marks the one that was chosen.
        covariates: Columns of numbers that describe a unit and do not change, or {name: column}.
        outcomes: Columns of numbers observed with the choice, such as a wage, or {name: column}. They may
            have missing values, which are kept as NaN.
        weight: A column of sampling weights.
        increment: A column with the step from each row to the next period, empty where there is none.
        bins: For a continuous state column, its edges, or a number of equal bins over its range; or a
            `Markov` chain, whose nearest value each number then takes.
        levels: For a state column, all its values in order, including any that are never visited.
        first_state: The number of the first state, 0 or 1. It is needed if the lowest in the data is 1.
        choices: The action that each value in the choice column stands for.
        period_step: The length of a period: a number, or for dates "year", "half-year", "quarter", "month",
            "week", "weekday", "day", "hour" or the like of "15 minutes".
            By default it is 1, or what the spacing of the dates shows.
        day_first: Whether 01/02/1985 is in February.
        drop_missing: Drop rows with a missing value in these columns, and report how many.
        drop_duplicates: Keep the first row of each unit and period, and report how many others there are.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
        delimiter: The character between cells. A space stands for any white space.
        decimal: The decimal mark, "." or ",".
        sheet: The name of the worksheet, or of the object in a file of R or MATLAB.
        header_line: The line, from 1, that holds the names of the columns. With 0 there is none, and they
            are called "column 1", "column 2", ...
    """
    shape = Shape(unit, period, choice, bool(wide), chosen).checked()
    unit, period, choice = shape.roles
    named, choosers = (
        _by_name(_by_player(state), "state") if isinstance(state, Mapping) else {},
        _names(choice),
    )
    if isinstance(state, Mapping):
        bins, levels = (_for_each_player(each, state) for each in (bins, levels))
    traits, observed = _by_name(covariates, "covariates"), _by_name(outcomes, "outcomes")
    times, states = _names(period), list(named.values()) if isinstance(state, Mapping) else _names(state)
    required = [unit, *times, *states, *choosers, *traits.values(), *([weight] if weight is not None else [])]
    wanted = [*required, *observed.values(), *([increment] if increment is not None else [])]
    if not all(isinstance(name, str) for name in wanted) or not all(
        0 < len(names) == len(set(names)) for names in (times, states, choosers)
    ):
        raise InputError("unit names a column, and period, state and choice name one or several, each once.")
    if first_state not in (None, 0, 1):
        raise InputError(f"first_state must be 0 or 1, not {first_state!r}. For other numbers, set levels.")
    if named and first_state:
        raise InputError(
            "first_state applies to state numbers. Named variables keep their values: remove it."
        )
    form = Format(encoding, delimiter, decimal, sheet, header_line)
    load = _loader(source, form)
    table = shape.read(load, wanted, states)
    rows_read = len(table)
    table, columns, dropped_missing = _complete_rows(table, shape.in_source(required), drop_missing)
    empty = rows_read - dropped_missing - len(table)
    if isinstance(shape.choice, Mapping):
        table = shapes.from_indicators(table, shape.choice)
    columns |= {
        name: table.column(name) for name in required if name not in columns and name in table.columns
    }

    units, unit_labels = _units(columns[unit]) if unit in columns else (np.zeros(len(table), int), None)
    periods, note = read_periods([columns[name] for name in times], units, period_step, day_first)
    if unit not in columns:
        units = shapes.units_from_restarts(periods, table, chosen is not None)
    if chosen is not None:
        taken = shapes.chosen_rows(
            table, shapes.occasions(units, periods), chosen, [*states, *traits.values()]
        )
        table, units, periods = table.without(~taken), units[taken], periods[taken]
        columns = {name: table.column(name) for name in columns}
    dropped_duplicates = 0
    if drop_duplicates and (repeated := Repeats(table, units, periods, times, load).dropped()).any():
        dropped_duplicates, table = int(repeated.sum()), table.without(repeated)
        units, periods = units[~repeated], periods[~repeated]
        columns = {name: table.column(name) for name in columns}
    if named:
        state_codes, variables = read_named_states(
            {name: columns[each] for name, each in named.items()}, bins, levels
        )
    else:
        state_codes, variables = read_states([columns[name] for name in states], bins, levels, first_state)
    choice_codes, choice_labels, choice_values = _choices_of_players(
        [columns[name] for name in choosers], choices
    )
    origin = Origin(
        name=table.name,
        word=table.word,
        first_row=table.first_row,
        first_state=0 if variables[0].closed else first_state,
        choice_values=choice_values,
        renamed_choices=None
        if choices is None
        else {fold(label(key)): name for key, name in choices.items()},
        dropped_missing=dropped_missing,
        dropped_duplicates=dropped_duplicates,
        notes=tuple(filter(None, [note, f"Skipped {counted(empty, 'row')} with no values." * bool(empty)])),
    )
    weights = None if weight is None else checked_weights(columns[weight].numbers(), weight, table.place)
    try:
        panel = Panel(
            unit=units,
            period=periods,
            state=state_codes,
            choice=choice_codes,
            weight=weights,
            increment=None if increment is None else _increments(table, increment),
            unit_labels=unit_labels,
            choice_labels=choice_labels,
            variables=variables,
            row=table.rows,
            origin=origin,
            covariates={name: columns[each].numbers() for name, each in traits.items()},
            outcomes={name: _with_gaps(table, each) for name, each in observed.items()},
        )
    except RepeatedPeriod as error:
        if wide:
            raise RepeatedPeriod(error.fault, "With wide=True each unit must have one row.") from None
        raise RepeatedPeriod(error.fault, Repeats(table, units, periods, times, load).remedy()) from None
    if not wide and shape.unit:
        require_the_year(table, units, periods, times, load)
    _warn_of_holes(panel, " and ".join(map(repr, times)))
    return panel


def _names(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Sequence) else list(given)


def _by_player(state: Mapping[str, Any]) -> dict[str, Any]:
    """With a variable that has several columns as "name[0]", "name[1]" and so on."""
    found = dict[str, Any]()
    for name, given in state.items():
        is_list = isinstance(given, list | tuple) and len(given) > 0
        found |= {f"{name}[{i}]": each for i, each in enumerate(given)} if is_list else {name: given}
    return found


def _for_each_player(option: Any, state: Mapping[str, Any]) -> Any:
    """`bins` or `levels`, with what is given for a variable repeated for each of its columns."""
    if not isinstance(option, Mapping):
        return option
    return {key: each for name, each in option.items() for key in _by_player({name: state.get(name)})}


def _by_name(given: Any, option: str) -> dict[str, str]:
    """{name: column}, from that or from columns that keep their own names."""
    pairs = list(given.items()) if isinstance(given, Mapping) else [(each, each) for each in _names(given)]
    if not all(isinstance(each, str) for pair in pairs for each in pair) or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"{option} must name columns, each once: ['column', ...] or {{'name': 'column', ...}}."
        )
    return dict(pairs)


def _with_gaps(table: Table, name: str) -> np.ndarray:
    """A column of numbers, with NaN where a value is missing."""
    missing = table.column(name).missing()
    numbers = np.full(len(missing), np.nan)
    if not missing.all():
        numbers[~missing] = table.without(missing).column(name).numbers()
    return numbers


def _loader(source: Any, form: Format) -> Load:
    """Reads columns of the source, again if a fault is to be explained. A stream can be read only once."""
    is_pipe = isinstance(source, str | os.PathLike) and os.path.exists(source) and not os.path.isfile(source)
    if is_pipe or (hasattr(source, "read") and not hasattr(source, "columns")):
        data, name = content(source)
        return lambda wanted, text: table_from_bytes(data, name, form, wanted, text)
    if hasattr(source, "read_all"):
        source = source.read_all()
    return lambda wanted, text: load_table(source, form, wanted, text)


def _complete_rows(table: Table, required: list[str], drop: bool) -> tuple[Table, dict[str, Column], int]:
    """The table without empty rows and, on request, without incomplete ones; and how many of those."""
    columns = {name: table.column(name) for name in required}
    missing = {name: column.missing() for name, column in columns.items() if column.has_missing()}
    count = 0
    if missing:
        incomplete = reduce(np.logical_or, missing.values())
        blank = np.logical_and.reduce([column.blank() for column in columns.values()])
        faulty = incomplete & ~blank
        if count := int(faulty.sum()):
            row = int(faulty.argmax())
            name = next(name for name in missing if missing[name][row])
            if not drop:
                raise InputError(
                    f"Column {name!r} has a missing value in {table.place(row)} "
                    f"({counted(count, 'incomplete row')} in all). Fill it in, or set drop_missing=True."
                )
            first = f"the first is {table.place(row)}, column {name!r}"
            warn(f"Dropped {counted(count, 'row')} with missing values ({first}).", DataWarning)
        table = table.without(incomplete)
        columns = {name: table.column(name) for name in required}
    if not len(columns[required[0]].values):
        raise InputError(f"There are no {'complete ' if count else ''}rows of data in {table.name}.")
    return table, columns, count


def _units(column: Column) -> tuple[np.ndarray, np.ndarray | None]:
    """Whole numbers as they are, or codes and labels in sorted order."""
    if column.texts is None:
        numbers = column.days() if column.values.dtype.kind == "M" else column.numbers()
        if numbers.dtype.kind == "i":
            return numbers, None
        codes, labels = pd.factorize(numbers, sort=True)
        whole = labels.dtype.kind == "f" and (labels == np.rint(labels)).all() and abs(labels).max() < 2**63
        return codes, labels.astype(np.int64) if whole else labels
    numeric = which_numbers(column.texts)
    if numeric.all():
        try:
            numbers = replace(column, values=np.arange(len(numeric))).numbers()
            numbers = whole_numbers(numbers, column.name, column.place)
        except InputError:
            pass  # Identifiers such as 1.10 stay text.
        else:
            padded = any(text.startswith("0") and text[1:2].isdigit() for text in column.texts)
            if not padded or len(set(numbers.tolist())) == len(numbers):
                return numbers[column.values], None
    elif not column.is_words():
        odd = column.holds_text(int(numeric.argmin()))
        warn(f"{odd}, where most units are numbers. It is taken as a unit of its own.", DataWarning)
    codes, labels = pd.factorize(column.texts, sort=True)
    if len({text.casefold() for text in labels}) < len(labels):
        warn(
            f"Some units in column {column.name!r} differ only in letter case. They are kept apart.",
            DataWarning,
        )
    return codes[column.values], labels


def _choices(
    column: Column, renamed: Mapping[Any, str] | None
) -> tuple[np.ndarray, tuple[str, ...] | None, tuple[int, ...] | None]:
    """Positions; or codes, their labels, and any numbers that stand behind the labels."""
    words = column.is_words() or (
        column.texts is not None and renamed is not None and not which_numbers(column.texts).all()
    )
    if not words and not column.value_labels and renamed is None:
        return whole_numbers(column.numbers(), column.name, column.place), None, None
    codes, values = (column.values, column.texts) if words else pd.factorize(column.numbers(), sort=True)
    assert values is not None
    labels = list(column.labels(values))
    if renamed is None:
        return codes, tuple(labels), None if words else tuple(map(int, values))
    if not isinstance(renamed, Mapping) or not all(isinstance(name, str) for name in renamed.values()):
        raise InputError(
            "choices maps each value in the choice column to an action's name: {1: 'keep', ...}."
        )
    actions = {fold(label(key)): name for key, name in renamed.items()}
    if not words:
        truths = {"false": "0", "true": "1"}
        actions |= {truths[key]: name for key, name in actions.items() if key in truths}
    for code, value in enumerate(values.tolist()):
        action = actions.get(fold(labels[code]), actions.get(label(value)))
        if action is None and not (words or value in column.value_labels):
            raise InputError(f"{column.holds(int(np.argmax(codes == code)))}. Add that value to choices.")
        labels[code] = action or labels[code]
    merged, names = pd.factorize(np.array(labels, dtype=object))
    return merged[codes], tuple(names), None


def _choices_of_players(
    columns: list[Column], renamed: Mapping[Any, str] | None
) -> tuple[np.ndarray, tuple[str, ...] | None, tuple[int, ...] | None]:
    """`_choices`, with one list of labels for all the columns."""
    found = [_choices(column, renamed) for column in columns]
    if len(found) == 1:
        return found[0]
    plain = [labels is None for _, labels, _ in found]
    if all(plain):
        return np.column_stack([codes for codes, _, _ in found]), None, None
    if any(plain):
        raise InputError(
            f"Column {columns[plain.index(True)].name!r} holds numbers, but {columns[plain.index(False)].name!r} holds "
            "labels. Set choices={value: action} to say what each means."
        )
    names = list(dict.fromkeys(name for _, labels, _ in found for name in labels or ()))
    codes = [np.array([names.index(name) for name in labels or ()])[each] for each, labels, _ in found]
    numbers = {
        name: n for _, labels, values in found for name, n in zip(labels or (), values or (), strict=False)
    }
    behind = tuple(numbers[name] for name in names) if len(numbers) == len(names) else None
    return np.column_stack(codes), tuple(names), behind


def _increments(table: Table, name: str) -> np.ndarray:
    missing = table.column(name).missing()
    column = table.without(missing).column(name)
    observed = whole_numbers(column.numbers(), name, column.place)
    refuse(observed < 0, observed, name, column.place, "An increment is at least 0, or empty for none.")
    steps = np.full(len(missing), -1)
    steps[~missing] = observed
    return steps


def _warn_of_holes(panel: Panel, period: str) -> None:
    pairs, transitions = len(panel) - panel.n_units, np.count_nonzero(panel.has_next)
    if transitions < pairs / 2:
        warn(
            f"Of {pairs:,} pairs of successive rows, {pairs - transitions:,} are more than one period apart "
            f"and give no transition. If that misreads column {period}, set period_step.",
            DataWarning,
        )
    if panel.variables[0].closed and not panel.has_named_states:
        count, examples = never_visited(panel, panel.n_states)
        if count:
            warn(
                f"{count:,} of {panel.n_states:,} states are never visited ({examples}). They stay in the "
                "model and add nothing to the likelihood of the choices.",
                DataWarning,
            )
