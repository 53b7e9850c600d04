"""Periods as whole numbers, so that consecutive periods differ by one."""

import datetime
import re
import unicodedata
from numbers import Real

import numpy as np
import pandas as pd

from ddcjax.data.checks import refuse, whole_numbers
from ddcjax.data.columns import Column
from ddcjax.data.numerals import which_numbers
from ddcjax.errors import InputError, require_known

Step = float | str | None

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_STEPS = ("day", "weekday", "week", *_MONTHS)
# Written out, because the names in the calendar module follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i + 1 for i, name in enumerate(_NAMES.split()) for n in (3, 4, None)}
_TIME = re.compile(r"[ t]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
# Each spelling as its shape (9 for a number, Y for four digits, M for a month's name) and its parts.
_ORDERS = {
    **{"Y99": "ymd", "YM9": "ymd", "9MY": "dmy", "9M9": "dmy", "M9Y": "mdy", "M99": "mdy"},
    **{"Y9": "ym", "9Y": "my", "YM": "ym", "MY": "my", "M9": "my", "Ym9": "ym", "m9Y": "my"},
    **{"Yq9": "yq", "q9Y": "qy", "9qY": "qy", "Yh9": "yh", "h9Y": "hy", "Yw9": "yw", "w9Y": "wy"},
}


def read_periods(column: Column, step: Step, day_first: bool | None) -> tuple[np.ndarray, str]:
    """The periods, and a sentence on how they were read unless they are the numbers given."""
    if isinstance(step, str):
        require_known(step, _STEPS, "period_step")
    elif step is not None and not (isinstance(step, Real) and 0 < step < np.inf):
        raise InputError(f"period_step must be a positive number or one of {_STEPS}, not {step!r}.")
    if column.texts is not None and column.is_words():
        codes, (dates, implied) = column.values, _spelt_dates(column, step, day_first)
    elif column.values.dtype.kind == "M":
        codes, days = pd.factorize(column.values.view(np.int64))
        dates, implied = days.astype("datetime64[D]"), None
    else:
        numbers = column.numbers()
        if step is not None and not isinstance(step, str):
            return _in_steps(numbers, step, column), f"One period is {step:g} in column {column.name!r}."
        numbers = whole_numbers(
            numbers, column.name, column.place, "For periods such as 1985.25, set period_step."
        )
        packed = _packed_dates(numbers, step) or _serial_dates(numbers)
        if packed is None:
            if step not in (None, "year") and _looks_like_years(numbers):
                raise InputError(
                    f"Column {column.name!r} holds years, which period_step={step!r} cannot divide."
                )
            return numbers, ""
        codes, dates, implied = packed
    if step is not None and not isinstance(step, str):
        raise InputError(f"Column {column.name!r} holds dates, so period_step must be one of {_STEPS}.")
    periods, length = _date_periods(dates, step or implied, column)
    return periods[codes], f"Column {column.name!r} holds dates, and one period is {length}."


def _looks_like_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= 1800 and numbers.max() <= 2200)


def _in_steps(numbers: np.ndarray, step: float, column: Column) -> np.ndarray:
    steps = (numbers - float(numbers.min())) / step
    # Months written as 1985.083 are rounded, whereas whole numbers must fall on the steps exactly.
    off = np.abs(steps - np.rint(steps)) > (0 if float(step).is_integer() else 0.1)
    remedy = f"It is not a whole number of steps of {step:g} from {numbers.min():g}. Check period_step."
    refuse(off, numbers, column.name, column.place, remedy)
    return whole_numbers(np.rint(steps), column.name, column.place)


def _packed_dates(numbers: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray, Step] | None:
    """Dates written 19850301, 198503 or 19851. As plain numbers they would have a gap at each new year."""
    digits = len(str(numbers.min())) - 4
    if digits not in (1, 2, 4) or not _looks_like_years(
        np.array([numbers.min(), numbers.max()]) // 10**digits
    ):
        return None
    codes, distinct = pd.factorize(numbers)
    years, rest = np.divmod(distinct, 10**digits)
    if digits < 4 and step is None and years.min() == years.max():
        return None
    quarters = digits == 1 or (digits == 2 and step == "quarter" and rest.max() <= 4)
    months, days = np.divmod(rest, 100) if digits == 4 else (3 * rest - 2 if quarters else rest, rest * 0 + 1)
    try:
        dates = [datetime.date(*parts) for parts in zip(years, months, days, strict=True)]
    except ValueError:
        return None
    return codes, np.array(dates, dtype="datetime64[D]"), "quarter" if quarters else None


def _serial_dates(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, Step] | None:
    """Firsts or lasts of months that have lost their format and count days, as Excel, Stata and R do."""
    if not 50 < int(numbers.max()) - int(numbers.min()) < 10**5 or abs(numbers[0]) > 10**5:
        return None
    # Ordinary periods are told at a glance, without a pass over all rows.
    if (np.diff(np.unique(numbers[:1000])) < 28).any():
        return None
    codes, distinct = pd.factorize(numbers)
    for epoch in ("1899-12-30", "1960-01-01", "1970-01-01"):
        dates = np.datetime64(epoch) + distinct
        if len(dates) > 2 and any(
            (each == each.astype("datetime64[M]")).all() for each in (dates, dates + np.timedelta64(1, "D"))
        ):
            return codes, dates, None
    return None


def _spelt_dates(column: Column, step: Step, day_first: bool | None) -> tuple[np.ndarray, Step]:
    """The date on which each distinct text begins, and the period that its spelling implies."""
    assert column.texts is not None
    texts = [_TIME.sub("", unicodedata.normalize("NFKC", text).casefold()) for text in column.texts]
    shapes, numbers = zip(*map(_parts, texts), strict=True)
    unordered = [i for i, shape in enumerate(shapes) if shape in ("99Y", "999")]
    if unordered and day_first is None:
        firsts, seconds = (max(numbers[i][part] for i in unordered) for part in (0, 1))
        if (firsts > 12) == (seconds > 12):
            code = max(unordered, key=lambda i: numbers[i][0] != numbers[i][1])
            raise InputError(
                f"{column.holds_text(code)}, where the day or the month may come first. "
                "Set day_first=True or day_first=False."
            )
        day_first = firsts > 12
    orders = _ORDERS | dict.fromkeys(("99Y", "999"), "dmy" if day_first else "mdy")
    colons = [i for i, text in enumerate(texts) if re.fullmatch(r"\d{4}:\d+", text)]
    if colons and max(numbers[i][1] for i in colons) <= 4 and step != "month":
        if step != "quarter":
            raise InputError(f"{column.holds_text(colons[0])}. Set period_step to 'quarter' or 'month'.")
        orders["Y9"] = "yq"
    dates, kinds = [], set()
    for code, (text, shape, parts) in enumerate(zip(texts, shapes, numbers, strict=True)):
        try:
            dates.append(_date(dict(zip(orders[shape], parts, strict=True)), iso="-w" in text))
        except (KeyError, ValueError, OverflowError):
            mixed = " The column mixes numbers and text." if which_numbers(column.texts).any() else ""
            raise InputError(
                f"{column.holds_text(code)}, which is not a period.{mixed} Write periods as 7, 1985-03-01, "
                "1985m3 or 1985Q1, and check day_first if it is set."
            ) from None
        kinds.add("m" if "m" in shape else "q" if "q" in orders[shape] else "")
    return np.array(dates, dtype="datetime64[D]"), {"m": "month", "q": "quarter"}.get("".join(kinds))


def _parts(text: str) -> tuple[str, list[int]]:
    shape, numbers = "", []
    for word in re.findall(r"[0-9]+|[^\W\d_]+", text[:40]):
        if word.isascii() and word.isdigit():
            shape += "Y" if len(word) == 4 else "9"
            numbers.append(int(word))
        elif word in _MONTH_NUMBERS:
            shape += "M"
            numbers.append(_MONTH_NUMBERS[word])
        elif word not in ("st", "nd", "rd", "th"):
            shape += word
    return shape, numbers


def _date(parts: dict[str, int], iso: bool) -> datetime.date:
    year = parts["y"]
    if year < 100:
        year += 1900 if year >= 30 else 2000
    if "w" in parts:
        if iso:
            return datetime.date.fromisocalendar(year, parts["w"], 1)
        if not 1 <= parts["w"] <= 52:
            raise ValueError
        return datetime.date(year, 1, 1) + datetime.timedelta(weeks=parts["w"] - 1)
    month = 3 * parts["q"] - 2 if "q" in parts else 6 * parts["h"] - 5 if "h" in parts else parts["m"]
    return datetime.date(year, month, parts.get("d", 1))


def _date_periods(dates: np.ndarray, step: Step, column: Column) -> tuple[np.ndarray, str]:
    """Distinct dates as periods. Without a step, it is the longest that the calendar shows."""
    days, months = dates.astype(np.int64), dates.astype("datetime64[M]").astype(np.int64)
    if step in _MONTHS:
        return months // _MONTHS[str(step)], f"a {step}"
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
