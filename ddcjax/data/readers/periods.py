"""Periods as whole numbers, so that consecutive periods differ by one."""

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from ddcjax.data.checks import refuse, sorting_order, whole_numbers
from ddcjax.data.readers import dates as written
from ddcjax.data.readers.columns import Column
from ddcjax.data.readers.dates import MONTHS, SECONDS, Dated, Step
from ddcjax.errors import InputError, require_known

_STEPS = (*reversed(SECONDS), "day", "weekday", "week", *MONTHS)
_CLOCK_STEP = re.compile(r"([1-9]\d{0,5})? ?(hour|minute|second)s?")


def read_periods(
    columns: Sequence[Column], units: np.ndarray, step: Step, day_first: bool | None
) -> tuple[np.ndarray, str]:
    """The periods, and a sentence on how they were read unless they are the numbers given."""
    if isinstance(step, str):
        if not _CLOCK_STEP.fullmatch(step):
            require_known(step, _STEPS, "period_step")
    elif step is not None and not (isinstance(step, Real) and 0 < step < np.inf):
        raise InputError(f"period_step must be a positive number or one of {_STEPS}, not {step!r}.")
    column, universal, names = columns[0], None, " and ".join(repr(each.name) for each in columns)
    subject = f"Column {names} holds" if len(columns) == 1 else f"Columns {names} hold"
    if len(columns) > 1:
        codes, times, implied = written.dates_from_parts(columns, step, day_first)
    elif column.texts is not None and column.is_words():
        codes, (times, universal, implied) = column.values, written.spelt_dates(column, step, day_first)
    elif column.values.dtype.kind == "M":
        codes, distinct = pd.factorize(column.values.view(np.int64))
        universal = distinct.view(column.values.dtype)
        times, implied = column.local(universal), None
    else:
        numbers = column.numbers()
        if step is not None and not isinstance(step, str):
            return _in_steps(numbers, step, column), f"One period is {step:g} in column {column.name!r}."
        numbers, packed = _numbers_or_dates(numbers, step, column)
        if packed is None:
            return numbers, ""
        codes, times, implied = packed
    if step is not None and not isinstance(step, str):
        raise InputError(f"{subject} dates, so period_step must be one of {_STEPS}.")
    days, universal = times.astype("datetime64[D]"), times if universal is None else universal
    ticks = universal.astype("datetime64[us]").astype(np.int64)
    if step is not None and (given := _CLOCK_STEP.fullmatch(step)):
        tick = int(given[1] or 1) * SECONDS[given[2]] * 10**6
    else:
        tick = 0 if step or implied else _spacing_within_days(days, ticks, codes, units, column)
    if tick:
        # Hours begin on the local clock, which may be half an hour from UTC.
        ahead = int((times[0] - universal[0]) / np.timedelta64(1, "us"))
        periods, length = (ticks + ahead) // tick, _duration(tick)
    else:
        periods, length = _date_periods(days, step or implied, column)
    return periods[codes], f"{subject} dates, and one period is {length}."


def _numbers_or_dates(numbers: np.ndarray, step: Step, column: Column) -> tuple[np.ndarray, Dated | None]:
    """Whole numbers, and the dates that they stand for, if they do."""
    if step in ("month", "quarter") and numbers.dtype.kind == "f" and (numbers != np.rint(numbers)).any():
        shifted = numbers * (100 if step == "month" else 10)
        is_whole = np.abs(shifted - np.rint(shifted)).max() < 0.02 and written.looks_like_years(numbers)
        digits = np.rint(shifted).astype(np.int64)
        if is_whole and (packed := written.packed_dates(digits, step, column.name)):
            return numbers, packed
    remedy = "Set period_step: 0.25 for periods such as 1985.25, 'month' for 1985.12, 'quarter' for 1985.4."
    numbers = whole_numbers(numbers, column.name, column.place, remedy)
    packed = written.packed_dates(numbers, step, column.name) or written.serial_dates(numbers)
    if packed is None and step not in (None, "year") and written.looks_like_years(numbers):
        raise InputError(f"Column {column.name!r} holds years, which period_step={step!r} cannot divide.")
    return numbers, packed


def _in_steps(numbers: np.ndarray, step: float, column: Column) -> np.ndarray:
    steps = (numbers - float(numbers.min())) / step
    # Months written as 1985.083 are rounded, whereas whole numbers must fall on the steps exactly.
    off = np.abs(steps - np.rint(steps)) > (0 if float(step).is_integer() else 0.1)
    remedy = f"It is not a whole number of steps of {step:g} from {numbers.min():g}. Check period_step."
    refuse(off, numbers, column.name, column.place, remedy)
    return whole_numbers(np.rint(steps), column.name, column.place)


def _spacing_within_days(
    days: np.ndarray, ticks: np.ndarray, codes: np.ndarray, units: np.ndarray, column: Column
) -> int:
    """The microseconds from a unit's row to its next, or 0 if no unit is seen at two times of one day."""
    if len(np.unique(ticks)) == len(np.unique(days)):
        return 0
    order = sorting_order(units, np.unique(ticks, return_inverse=True)[1][codes])
    if order is not None:
        codes, units = codes[order], units[order]
    gaps = np.where(units[1:] == units[:-1], np.diff(ticks[codes]), 0)
    if not gaps[days[codes[1:]] == days[codes[:-1]]].any():
        return 0
    tick = int(gaps[gaps > 0].min())
    if (gaps % tick).any():
        raise InputError(
            f"The times in column {column.name!r} are not evenly spaced: a unit's rows are {_duration(tick)} "
            f"apart, and also {_duration(int(gaps[(gaps % tick).argmax()]))}. Set period_step, such as 'day', "
            "'hour' or '15 minutes'."
        )
    return tick


def _duration(microseconds: int) -> str:
    word = next((word for word, size in SECONDS.items() if microseconds % (size * 10**6) == 0), "second")
    count = microseconds / (SECONDS[word] * 10**6)
    return f"{count:g} {word}" + "s" * (count != 1)


def _date_periods(dates: np.ndarray, step: Step, column: Column) -> tuple[np.ndarray, str]:
    """Dates as periods. Without a step, it is the longest that the calendar shows."""
    days, months = dates.astype(np.int64), dates.astype("datetime64[M]").astype(np.int64)
    if step in MONTHS:
        return months // MONTHS[str(step)], f"a {step}"
    if step == "weekday":
        if not np.is_busday(dates).all():
            raise InputError(
                f"Column {column.name!r} holds {dates[~np.is_busday(dates)][0]}, which is no weekday."
            )
        return np.busday_count(np.datetime64(0, "D"), dates), "a weekday"
    if step is not None:
        # 1 January 1970 was a Thursday, and weeks begin on Monday.
        return ((days + 3) // 7 if step == "week" else days), f"a {step}"
    day = (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1
    # First or last working days wander a little within the month.
    monthly = day.min() == day.max() or day.max() <= 4 or day.min() >= 25
    if monthly and len(set(months)) == len(set(days)):
        length = int(np.gcd.reduce(months - months[0])) or 1
        named = {1: "a month", 3: "a quarter", 12: "a year"}
        return months // length, named.get(length, f"{length} months")
    length = int(np.gcd.reduce(days - days[0]))
    if length % 7 == 0:
        return days // length, "a week" if length == 7 else f"{length // 7} weeks"
    years = dates.astype("datetime64[Y]")
    weeks, rest = np.divmod((dates - years).astype(np.int64), 7)
    if not rest.any() and weeks.max() < 52:
        return 52 * years.astype(np.int64) + weeks, "a week, of 52 in a year as in Stata"
    if np.diff(np.unique(days)).min() == 1:
        return days, "a day"
    raise InputError(
        f"The dates in column {column.name!r} ({', '.join(map(str, np.unique(dates)[:3]))}, ...) are "
        f"not evenly spaced. Set period_step to one of {_STEPS}."
    )
