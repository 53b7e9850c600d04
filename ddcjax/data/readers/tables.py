"""Tables from files and data frames. A file's content tells its format."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddcjax.data.readers import sniffing
from ddcjax.data.readers.columns import Format, Table
from ddcjax.data.readers.files import decompressed, parsing, read_bytes
from ddcjax.data.readers.formats import arrow, packages, sheets, workspaces
from ddcjax.data.readers.formats.delimited import read_delimited
from ddcjax.data.readers.numerals import AmbiguousNumber, is_number
from ddcjax.errors import DataWarning, InputError, warn

_UNREADABLE = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download the raw file, or save it as CSV",
}


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Read any source that `read_panel` reads into a data frame. The options are those of `read_panel`.

    Columns of numbers become numbers, other text is trimmed, missing values are NaN and empty rows
    are left out. A column with value labels keeps its numbers, and ordered categories their order.
    """
    table = without_blank_rows(load_table(source, Format(encoding, delimiter, decimal, sheet, header_line)))
    frame = {}
    for name, series in table.columns.items():
        column = table.column(name)
        if column.zone is not None:
            frame[name] = series.array
            continue
        if column.texts is None:
            frame[name] = column.values.astype(np.int64) if column.values.dtype == np.int32 else column.values
            continue
        missing = column.missing()
        present = replace(table, columns={name: series})
        values = np.append(column.texts, "")[column.values][~missing]
        try:
            values = present.without(missing).column(name).numbers()
        except AmbiguousNumber as error:
            warn(f"{error} The column is left as text.", DataWarning)
        except InputError:
            pass
        frame[name] = pd.Series(values, np.flatnonzero(~missing)).reindex(range(len(missing))).to_numpy()
        if column.marked_ordered and values.dtype.kind == "O":
            levels = column.texts[np.unique(column.values[~missing])]
            frame[name] = pd.Categorical(frame[name], levels, ordered=True)
    _warn_of_margins(result := pd.DataFrame(frame), table)
    return result


def _warn_of_margins(frame: pd.DataFrame, table: Table) -> None:
    """Point out a first row of units of measure, and a last row of totals."""
    if len(frame) < 3:
        return
    head = [frame[name].iloc[:20].dropna().astype(str) for name in frame]
    tops = [each.get(0) for each in head if len(each) > 1 and all(map(is_number, each.iloc[1:]))]
    has_units = len(tops) > 1 and not any(top is None or is_number(top) for top in tops)
    names = frame.iloc[-20:, 0].astype(str).map(lambda cell: bool(sniffing.TOTAL.fullmatch(str(cell))))
    has_totals = names.iloc[-1] and names.sum() == 1
    for row, kind in compress([(0, "units of measure"), (len(frame) - 1, "totals")], [has_units, has_totals]):
        warn(f"The cells in {table.place(row)} look like {kind}. If they are, remove that row.", DataWarning)


def without_blank_rows(table: Table) -> Table:
    blank = np.True_
    for name in table.columns:
        blank = blank & table.column(name).blank()
        if not blank.any():
            return table
    return table.without(np.atleast_1d(blank))


def content(source: Any) -> tuple[bytes, str]:
    """The decompressed bytes of a path or an open file, and its name."""
    if isinstance(source, str | PathLike):
        data, name = read_bytes(source), Path(source).name
    elif hasattr(source, "read"):
        data, name = source.read(), Path(str(getattr(source, "name", "the file"))).name
        data = decompressed(data.encode() if isinstance(data, str) else data, name)
    else:
        raise InputError(
            f"Cannot read a source of type {type(source).__name__}. Give a path or a data frame."
        )
    for start, kind in _UNREADABLE.items():
        if re.match(start, data[:200]):
            raise InputError(f"{name} is {kind}.")
    return data, name


def load_table(source: Any, form: Format, wanted: Sequence[str] = (), text: Sequence[str] = ()) -> Table:
    """The wanted columns of a file or a data frame, or all of them, as they stand."""
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = pd.DataFrame(source)
    if hasattr(source, "collect") and not isinstance(source, pd.DataFrame):
        source = source.collect()
    if isinstance(source, pd.DataFrame | Mapping) or hasattr(source, "__arrow_c_stream__"):
        with parsing("the data frame", "a table"):
            return arrow.read_frame(source, "the data frame", form, wanted)
    return table_from_bytes(*content(source), form, wanted, text)


def table_from_bytes(
    data: bytes, name: str, form: Format, wanted: Sequence[str], text: Sequence[str]
) -> Table:
    for kind in (sheets, packages, workspaces, arrow):
        if kind.recognises(data):
            return kind.read(data, name, form, wanted)
    return read_delimited(data, name, form, wanted, text)
