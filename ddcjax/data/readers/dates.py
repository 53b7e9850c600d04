"""Dates and times from the ways in which people write them: in words, as packed numbers, or in parts."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddcjax.data.checks import refuse, whole_numbers
from ddcjax.data.names import fold
from ddcjax.data.readers.columns import Column
from ddcjax.data.readers.numerals import which_numbers
from ddcjax.errors import DataWarning, InputError, warn

Step = float | str | None
# Each row's code, the dates or times that the codes index, and the period that the spelling implies.
Dated = tuple[np.ndarray, np.ndarray, Step]

_DAY = np.timedelta64(1, "D")
MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# The parts of a date, from the longest, and what their columns are called.
PARTS = {
    "year": r"years?|y|yrs?|yy|yyyy|jahr|ann[eé]e|a[nñ]n?o",
    "half-year": r"half|semester",
    "quarter": r"quarters?|q|qtr|quartal|trimestre",
    "month": r"months?|m|mo|mon|mth|mm|monat|mois|mes|mese",
    "week": r"weeks?|wk|woche|semaine|semana",
    "day": r"days?|d|dd|tag|jour|d[ií]a|date",
    "hour": r"hours?|h|hr|hh",
    "minute": r"minutes?|min",
    "second": r"seconds?|sec",
}
# Written out, because the names in the calendar module follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i + 1 for i, name in enumerate(_NAMES.split()) for n in (3, 4, None)}
_TIME = re.compile(
    r"(?:^|[ t])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)?$"
)
# Each spelling as its shape (9 for a number, Y for four digits, M for a month's name) and its parts.
_ORDERS = {
    **{"Y99": "ymd", "YM9": "ymd", "9MY": "dmy", "9M9": "dmy", "M9Y": "mdy", "M99": "mdy"},
    **{"Y9": "ym", "9Y": "my", "YM": "ym", "MY": "my", "M9": "my", "Ym9": "ym", "m9Y": "my"},
    **{"Yq9": "yq", "q9Y": "qy", "9qY": "qy", "Yh9": "yh", "h9Y": "hy", "Yw9": "yw", "w9Y": "wy"},
}


def part_named(name: str, letters: bool = False) -> str | None:
    """The part of a date that a column's name speaks of, as "month" for "Survey month".

    `letters` admits y, m and d, which outside a date are as likely an outcome or a decision.
    """
    for word in re.findall(r"[^\W\d_]+", fold(name))[:1] + re.findall(r"[^\W\d_]{3,}", fold(name)):
        if len(word) == 1 and not letters:
            continue
        if part := next((part for part, usual in PARTS.items() if re.fullmatch(usual, word)), None):
            return part
    return None


def looks_like_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= 1800 and numbers.max() <= 2200)


def packed_dates(numbers: np.ndarray, step: Step, name: str) -> Dated | None:
    """Dates written 19850301, 850301, 198503, 8503, 19851 or 851, which as numbers jump at each new year."""
    low, high, ends = int(numbers.min()), int(numbers.max()), numbers[:1000] % 100
    # Ordinary periods are told at a glance, without coding all rows.
    fits = (ends >= 1) & (ends <= (12 if high < 10**4 else 53))
    is_quarter = (ends % 10 >= 1) & (ends % 10 <= (4 if high < 10**4 else 9))
    if low < 1 or not 100 < high < 10**8 or not (fits | is_quarter).all():
        return None
    if looks_like_years(np.array([low, high])) and low // 100 == high // 100:
        return None
    codes, distinct = pd.factorize(numbers)
    scale = 10 ** np.maximum(np.log10(distinct).astype(np.int64) - 3, 0)
    readings = [(scale, False)] if low > 10**4 and looks_like_years(distinct // scale) else []
    if high < 10**4:
        readings += [(np.array(100), True)] + [(np.array(10), True)] * (high < 1000 and low > 10)
    elif 10**5 < high < 10**6:
        readings.append((np.array(10**4), True))
    for scale, is_short in readings:
        years, rest = np.divmod(distinct, scale)
        part = _packed_part(years, rest, int(scale.max()), is_short, step)
        if part is None:
            continue
        parts = {"month": rest // 100, "day": rest % 100} if part == "day" else {part: rest}
        dates, valid = _assembled(_full_years(years), parts)
        if not valid.all():
            continue
        doubt = {("month", 4): "quarter", ("quarter", 2): "half-year"}.get((part, rest.max()))
        if step is None and (doubt or (is_short and part == "quarter")):
            warn(
                f"Numbers such as {high} in column {name!r} are read as a year and a {part}. Set period_step="
                f"{part!r} to confirm this, or period_step={doubt or 1!r} if that is what they count.",
                DataWarning,
            )
        return codes, dates, "quarter" if part == "quarter" else None
    return None


def _packed_part(years: np.ndarray, rest: np.ndarray, scale: int, is_short: bool, step: Step) -> str | None:
    """What the digits after the year count, or None where the numbers may as well be plain."""
    if scale == 10**4:
        return "day" if not is_short or len(set(zip(years, rest // 100, strict=True))) > 1 else None
    if step is None and years.min() == years.max():
        return None
    if step in ("quarter", "half-year") and rest.max() <= 12 // MONTHS[str(step)]:
        return str(step)
    if not is_short and (step == "week" or rest.max() >= 52):
        return "week"
    part = "quarter" if scale == 10 and step != "month" else "month"
    # With two digits for the year, only its last month or quarter shows that this is a calendar.
    is_calendar = not is_short or step in MONTHS or (step is None and rest.max() == 12 // MONTHS[part])
    return part if is_calendar else None


def serial_dates(numbers: np.ndarray) -> Dated | None:
    """Dates on one day of each month that have lost their format and count days, as Excel, Stata and R do."""
    if not 50 < int(numbers.max()) - int(numbers.min()) < 10**5 or abs(numbers[0]) > 10**5:
        return None
    # Ordinary periods are told at a glance, without a pass over all rows.
    if (np.diff(np.unique(numbers[:1000])) < 28).any():
        return None
    codes, distinct = pd.factorize(numbers)
    epochs = ("1899-12-30", "1960-01-01", "1970-01-01") if len(distinct) > 2 else ()
    for dates in (np.datetime64(epoch) + distinct for epoch in epochs):
        # The day after a month's last is always the first.
        if any(np.ptp(each - each.astype("datetime64[M]")) == _DAY * 0 for each in (dates, dates + _DAY)):
            return codes, dates, None
    return None


def dates_from_parts(columns: Sequence[Column], step: Step, day_first: bool | None) -> Dated:
    """Dates and times from columns such as year and month, or date and hour."""
    found: dict[str, tuple[Column, np.ndarray]] = {}
    for column in columns:
        part, values = _part(column, step, day_first, list(found))
        if part in found:
            raise _unknown_parts(columns)
        found[part] = column, values
    calendar = {part for part in found if part not in SECONDS}
    known = [{"year", part} for part in ("half-year", "quarter", "month", "week", "day")]
    if calendar not in [{"day"}, *known, {"year", "month", "day"}, {"year", "quarter", "month"}]:
        raise _unknown_parts(columns)
    codes = np.zeros(len(columns[0].values), np.int64)
    for _, values in found.values():
        own, distinct = pd.factorize(values)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    rows = np.empty(codes.max() + 1, np.int64)
    rows[codes] = np.arange(len(codes))
    parts = {part: values[rows] for part, (_, values) in found.items()}
    dates = parts.get("day", parts.get("year"))
    assert dates is not None
    if dates.dtype.kind == "M" or calendar == {"day"}:
        dates = dates.astype("datetime64[D]")
    else:
        within = {part: parts[part] for part in calendar - {"year"}}
        dates, valid = _assembled(_full_years(parts["year"]), within)
        for part in sorted(within, key=lambda part: (_in_range(part, within[part]).all(), part != "day")):
            column, values = found[part]
            refuse(~valid[codes], values, column.name, column.place, f"That is no {part} of its year.")
    for part in SECONDS.keys() & parts.keys():
        column, values = found[part]
        refuse(~_in_range(part, values), values, column.name, column.place, f"That is no {part} of a day.")
        dates = dates + (parts[part] * SECONDS[part]).astype("timedelta64[s]")
    return codes, dates, "quarter" if calendar == {"year", "quarter"} else None


def _unknown_parts(columns: Sequence[Column]) -> InputError:
    return InputError(
        f"Cannot tell how the columns {[column.name for column in columns]} make up a date. Give a year with a "
        "quarter, month, week or day, or a date with an hour, and name the columns so or set period_step."
    )


def _part(column: Column, step: Step, day_first: bool | None, before: list[str]) -> tuple[str, np.ndarray]:
    """Which part of a date a column holds, and its values: by its spelling, its name, or else its range."""
    if column.values.dtype.kind == "M":
        return "day", column.days()
    if column.texts is not None and column.is_words():
        texts = list(map(fold, column.texts))
        if all(map(_TIME.fullmatch, texts)):
            return "second", np.array([_clock(text)[0] for text in texts], np.int64)[column.values]
        shapes, numbers = zip(*map(_parts, texts), strict=True)
        spelt = {"M": "month", "m9": "month", "q9": "quarter", "h9": "half-year", "w9": "week"}
        if shapes[0] not in spelt:
            return "day", spelt_dates(column, None, day_first)[0][column.values]
        if odd := [i for i, shape in enumerate(shapes) if shape != shapes[0]]:
            raise InputError(f"{column.holds_text(odd[0])}, which is no {spelt[shapes[0]]}. Correct it.")
        return spelt[shapes[0]], np.ravel(numbers)[column.values]
    values = whole_numbers(column.numbers(), column.name, column.place).astype(np.int64, copy=False)
    if values.min() > 10**7 and (packed := packed_dates(values, None, column.name)):
        return "day", packed[1][packed[0]]
    part = part_named(column.name, letters=True) or (
        "year" if looks_like_years(values) or not before else None
    )
    if part is None and step in PARTS and step not in before:
        part = str(step)
    ranges = {(1, 4): "quarter", (1, 12): "month", (1, 52): "week", (1, 53): "week"}
    part = part or ranges.get((values.min(), values.max()))
    if part is None:
        raise InputError(
            f"Cannot tell what part of a date column {column.name!r} holds. Set period_step to one of "
            f"{tuple(PARTS)[1:]}."
        )
    return part, values


def _in_range(part: str, values: np.ndarray) -> np.ndarray:
    most = {"week": 53, "day": 366, "hour": 24, "minute": 59, "second": 86400}.get(part) or 12 // MONTHS[part]
    return (values >= (part not in SECONDS)) & (values <= most)


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two digits stand for 1930 to 2029, unless the years run from 29 to 30."""
    if years.max() >= 100:
        return years
    return years + np.where((years < 30) & ~np.isin([29, 30], years).all(), 2000, 1900)


def _assembled(years: np.ndarray, parts: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The date on which each period begins, and whether there is such a period."""
    valid = np.logical_and.reduce([_in_range(part, values) for part, values in parts.items()])
    within = next((part for part in MONTHS if part in parts), None)
    months = (years - 1970) * 12 + (0 if within is None else (parts[within] - 1) * MONTHS[within])
    starts = months.astype("datetime64[M]")
    dates, span = starts.astype("datetime64[D]"), "datetime64[M]" if within else "datetime64[Y]"
    if "day" in parts:
        dates = dates + (parts["day"] - 1).astype("timedelta64[D]")
    elif "week" in parts:
        # A 53rd week shows the ISO calendar, in which each week belongs to the year of its Thursday.
        first = np.busday_offset(dates, 0, "forward", "Thu") if parts["week"].max() == 53 else dates
        dates = first + (7 * parts["week"] - 7).astype("timedelta64[D]")
    return dates, valid & (dates.astype(span) == starts.astype(span))


def _clock(text: str) -> tuple[float, int]:
    """The seconds since midnight of the time in which a text ends, and those by which it is ahead of UTC."""
    if (found := _TIME.search(text)) is None:
        return 0, 0
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
    ahead = (3600 * int(zone_hours) + 60 * int(zone_minutes)) * (-1 if sign == "-" else 1)
    return 3600 * hours + 60 * int(minute) + float(second.replace(",", ".")), ahead


def spelt_dates(column: Column, step: Step, day_first: bool | None) -> tuple[np.ndarray, np.ndarray, Step]:
    """When each distinct text begins, on its own clock and in UTC, and the period that its spelling implies."""
    assert column.texts is not None
    texts = [unicodedata.normalize("NFKC", text).casefold() for text in column.texts]
    clock, ahead = np.rint(np.array(list(map(_clock, texts))).T * 1e6).astype("timedelta64[us]")
    texts = [_TIME.sub("", text) for text in texts]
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
    local = np.array(dates, dtype="datetime64[D]") + clock
    return local, local - ahead, {"m": "month", "q": "quarter"}.get("".join(kinds))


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
