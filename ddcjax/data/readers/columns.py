"""Columns as they stand in a source, and what every format's reader hands on."""

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data.arrays import chunks, index_type, looked_up
from ddcjax.data.checks import refuse
from ddcjax.data.names import find, label
from ddcjax.data.readers.numerals import Notation, parse_numbers, which_missing, which_numbers
from ddcjax.errors import InputError, suggestion


@dataclass(frozen=True)
class Format:
    """The user's word on a file's format. None is left to detection."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_line: int | None = None

    def __post_init__(self) -> None:
        mark = self.delimiter
        if mark is not None and not (isinstance(mark, str) and re.fullmatch(r"[\t !#-/:-@\\^_|~]", mark)):
            raise InputError(
                f"delimiter must be one character, such as ',', ';', '\\t' or ' ', not {mark!r}."
            )


@dataclass(frozen=True)
class Table:
    """Columns by name. Row i is number `first_row + rows[i]` of its source, or `first_row + i`."""

    name: str
    word: str
    columns: dict[str, pd.Series]
    first_row: int = 0
    rows: np.ndarray | None = None
    notation: Notation = Notation()
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    names: Sequence[str] = ()  # Of all the source's columns, wanted or not.
    categorical: Collection[str] = ()  # The columns whose categories are in the user's order.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: int) -> str:
        return f"{self.word} {self.first_row + (row if self.rows is None else self.rows[row])} of {self.name}"

    def without(self, dropped: np.ndarray) -> "Table":
        kept = np.flatnonzero(~dropped)
        columns = {key: series.iloc[kept] for key, series in self.columns.items()}
        return replace(self, columns=columns, rows=kept if self.rows is None else self.rows[kept])

    def column(self, name: str) -> "Column":
        series, labels = self.columns[name], self.value_labels.get(name, {})
        ordered = name in self.categorical
        zone = pd.DatetimeIndex(series[:1]).tz if series.dtype.kind == "M" else None
        (values, texts), marked = _coded(series, ordered), ordered and series.dtype.ordered
        return Column(name, values, texts, self.place, self.notation, labels, ordered, marked, zone)


# The wanted columns of the source, or all, given those that are identifiers.
Load = Callable[[Sequence[str], Sequence[str]], Table]


class MissingColumn(InputError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def find_columns(names: Sequence[object], wanted: Sequence[str], source: str) -> dict[str, int]:
    """Where each wanted column stands. With none wanted, every column under a name of its own."""
    found: dict[str, int] = {}
    for name in wanted:
        position = find(name, names)
        if position is None:
            hint = suggestion(name, [str(each)[:40] for each in names if each != ""])
            raise MissingColumn(f"There is no column {name!r} in {source}. {hint}", name)
        found[name] = position
    for i, each in enumerate(() if wanted else names):
        name = str(each).strip() or f"column {i + 1}"
        found[f"{name} (column {i + 1})" if name in found else name] = i
    return found


def as_text(cell: Any) -> str:
    """A cell of a worksheet, or of a column of mixed types, as a text file would hold it."""
    if cell is None or isinstance(cell, str):
        return (cell or "").strip()
    if isinstance(cell, float | np.floating | Decimal):
        text = repr(float(cell)).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being taken for thousands.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _coded(series: pd.Series, ordered: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Numbers or dates, and None; or codes, with -1 for null, and the distinct texts that they index."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.PeriodDtype):
        series, kind = series.dt.start_time, "M"
    if kind == "M":
        dates = pd.DatetimeIndex(series)
        return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy(), None
    if kind in "iub" and not series.hasnans:
        if kind != "u" or not len(series) or series.max() < 2**63:
            return series.to_numpy(dtype=np.int32 if series.dtype == np.int32 else np.int64), None
    elif kind in "iubf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan), None
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, values = series.array.codes, series.array.categories
        used = np.zeros(len(values) + 1, dtype=bool)
        for rows in chunks(len(codes)):
            used[codes[rows]] = True
            if len(used) < 1000 and used[:-1].all():
                break
        used = used[:-1]
    else:
        try:
            codes, values = pd.factorize(series)
        except (TypeError, NotImplementedError):
            raise InputError(f"Column {series.name!r} holds lists. Give one value per cell.") from None
        used = np.ones(len(values), dtype=bool)
    texts = np.array([as_text(value) for value in values[used].to_numpy(dtype=object)], dtype=object)
    merged = np.full(len(values) + 1, -1, index_type(len(values)))
    merged[:-1][used], texts = pd.factorize(texts, sort=not ordered)
    return looked_up(merged, codes), texts


@dataclass(frozen=True)
class Column:
    """Numbers, dates, or codes into `texts`, so that each distinct text is interpreted once."""

    name: str
    values: np.ndarray
    texts: np.ndarray | None
    place: Callable[[int], str]
    notation: Notation
    value_labels: dict[float, str]
    ordered: bool  # Whether `texts` are in the order of the user's categories, and not sorted.
    marked_ordered: bool = False  # Whether the source says that this order is meant.
    zone: Any = None  # With a time zone, `values` are in UTC.

    def local(self, times: np.ndarray) -> np.ndarray:
        """Some of a column's times, on its own clock."""
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(self.zone).tz_localize(None).to_numpy()

    def days(self) -> np.ndarray:
        return self.local(self.values).astype("datetime64[D]")

    def labels(self, values: np.ndarray) -> tuple[str, ...]:
        return tuple(self.value_labels.get(value, label(value)) for value in values.tolist())

    def missing(self) -> np.ndarray:
        return pd.isna(self.values) if self.texts is None else np.append(self._absent, True)[self.values]

    def has_missing(self) -> bool:
        """`missing().any()`, without a mask where the type or the texts settle it."""
        if self.texts is None:
            return self.values.dtype.kind != "i" and bool(self.missing().any())
        return bool(self.missing().any() if self._absent.any() else self.values.min(initial=0) < 0)

    @cached_property
    def _absent(self) -> np.ndarray:
        """Which of the texts stand for a missing value."""
        assert self.texts is not None
        absent = which_missing(self.texts)
        # Among two-letter codes, NA is Namibia or North America.
        others = self.texts[~absent]
        if len(others) and all(re.fullmatch("[A-Z]{2}", text) for text in others):
            return absent & (self.texts != "NA")
        return absent

    def blank(self) -> np.ndarray:
        return pd.isna(self.values) if self.texts is None else np.append(self.texts == "", True)[self.values]

    def holds(self, row: int) -> str:
        shown = label(self.values[row]) if self.texts is None else repr(self.texts[self.values[row]][:60])
        return f"Column {self.name!r} holds {shown} in {self.place(row)}"

    def holds_text(self, code: int) -> str:
        return self.holds(int(np.argmax(self.values == code)))

    def numbers(self) -> np.ndarray:
        """The column as finite numbers. It must have no missing values."""
        if self.texts is not None:
            truths = [text.casefold() for text in self.texts[:8]]
            if len(self.texts) < 8 and set(truths) <= {"true", "false"}:
                return np.array([text == "true" for text in truths], dtype=np.int64)[self.values]
            return parse_numbers(self.texts, self.notation, self.holds_text)[self.values]
        if self.values.dtype.kind == "M":
            raise InputError(f"{self.holds(0)}. It must be a number, not a date.")
        if self.values.dtype.kind == "f":
            refuse(np.isinf(self.values), self.values, self.name, self.place, "It must be a finite number.")
        return self.values

    def is_words(self) -> bool:
        """Whether the column holds labels rather than numbers, going by most of its rows."""
        if self.texts is None:
            return False
        numeric = which_numbers(self.texts)
        if numeric.all() or all(text.casefold() in ("true", "false") for text in self.texts):
            return False
        return not numeric.any() or bool(numeric[self.values].mean() < 0.9)
