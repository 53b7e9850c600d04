"""Tables from Excel, Stata, Parquet and Arrow files and from data frames. Content tells the format."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddcjax.data import limits
from ddcjax.data.names import find
from ddcjax.data.readers import sniffing
from ddcjax.data.readers.columns import Format, Table, as_text, find_columns
from ddcjax.data.readers.delimited import read_delimited
from ddcjax.data.readers.files import decompressed, is_workbook, read_bytes
from ddcjax.data.readers.numerals import AmbiguousNumber, Notation, is_number
from ddcjax.data.readers.sniffing import Row
from ddcjax.errors import DataWarning, InputError, suggestion, warn

_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an Excel 97-2003 or password-protected workbook. Save it as a plain .xlsx or CSV",
    rb"\$FL[23]": "an SPSS file. Save it as Stata or CSV",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file. Save it with write.csv",
    rb"MATLAB \d": "a MATLAB file. Save it with writematrix or writetable",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS file. Save it as Stata or CSV",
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
    are left out. A Stata column with value labels keeps its numbers, and ordered categories their order.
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
            return _read_frame(source, "the data frame", form, wanted)
    return table_from_bytes(*content(source), form, wanted, text)


def table_from_bytes(
    data: bytes, name: str, form: Format, wanted: Sequence[str], text: Sequence[str]
) -> Table:
    if is_workbook(data):
        return _read_sheet(data, name, form, wanted)
    if data.startswith(b"<stata_dta>") or re.match(rb"[\x66-\x73][\x00-\x02]\x01", data):
        with parsing(name, "a Stata file"):
            return _read_stata(data, name, form, wanted)
    if re.match(rb"PAR1[\x00-\x1f]|ARROW1\x00", data):
        with parsing(name, "a Parquet or Arrow file"):
            if data.startswith(b"PAR1"):
                return _read_parquet(data, name, form, wanted)
            return replace(_read_frame(pa.ipc.open_file(data).read_all(), name, form, wanted), first_row=1)
    return read_delimited(data, name, form, wanted, text)


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Libraries raise all manner of exceptions on a damaged file. Each becomes an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {name} as {kind}: {reason}. Save it again.") from error


def _read_frame(source: Any, name: str, form: Format, wanted: Sequence[str]) -> Table:
    if isinstance(source, pd.DataFrame | Mapping):
        frame = pd.DataFrame(source)
        levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        names, found = list(map(str, frame)), find_columns(list(frame.columns), wanted, name)
        columns = {key: frame.iloc[:, i].copy().rename(key) for key, i in found.items()}
        categorical = [key for key, series in columns.items() if series.dtype == "category"]
    else:
        arrow, columns, categorical = pa.table(source), {}, []
        names, described = arrow.column_names, (arrow.schema.pandas_metadata or {}).get("columns", ())
        from_pandas = {each["name"] for each in described if each["pandas_type"] == "categorical"}
        for key, i in find_columns(names, wanted, name).items():
            column = arrow.column(i)
            if pa.types.is_dictionary(column.type):
                # Any other dictionary is in the order of the rows, which means nothing.
                categorical += [key] * (column.type.ordered or names[i] in from_pandas)
                if column.type.value_type == pa.string_view():
                    column = column.cast(pa.dictionary(pa.int64(), pa.large_string(), column.type.ordered))
            columns[key] = column.to_pandas(integer_object_nulls=True, date_as_object=False).rename(key)
    return Table(name, "row", columns, notation=Notation(form.decimal), names=names, categorical=categorical)


def _read_parquet(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    names = file.schema_arrow.names
    kept = list({names[i]: None for i in find_columns(names, wanted, name).values()})
    limits.DECOMPRESSED_SIZE.check(8 * file.metadata.num_rows * len(kept), name)
    return replace(_read_frame(file.read(kept), name, form, wanted), first_row=1, names=names)


def _read_stata(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        names, labelled = list(reader.variable_labels()), bool(reader.value_labels())
    found = {key: names[i] for key, i in find_columns(names, wanted, name).items()}
    frame = pd.read_stata(io.BytesIO(data), columns=list(set(found.values())), convert_categoricals=False)
    value_labels = {}
    # pandas does not say which set of labels a column has, so each is read again with its labels.
    for key, column in found.items() if labelled and wanted else ():
        try:
            labels = pd.read_stata(io.BytesIO(data), columns=[column])[column]
        except ValueError:
            warn(
                f"Two values of {column!r} in {name} share a label, so its labels are not used.", DataWarning
            )
            continue
        if isinstance(labels.dtype, pd.CategoricalDtype):
            values = frame[column].dropna().drop_duplicates()
            value_labels[key] = dict(zip(values.tolist(), map(as_text, labels[values.index]), strict=True))
    columns = {key: frame[column] for key, column in found.items()}
    return Table(name, "observation", columns, 1, None, Notation(form.decimal), value_labels, names)


def sheet_rows(data: bytes, name: str, sheet: str | None, wanted: Sequence[str] = ()) -> list[Row]:
    """The cells of the worksheet that is named, or else of the only one that can be meant."""
    import openpyxl

    with parsing(name, "an Excel workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets, titles = book.worksheets, [each.title for each in book.worksheets]
        if sheet is not None:
            position = find(sheet, titles)
            if position is None:
                raise InputError(f"There is no sheet {sheet!r} in {name}. {suggestion(sheet, titles)}")
            sheets = [sheets[position]]
        scores = []
        for each in sheets:
            rows = _cells(each, name, sniffing.SAMPLE_LINES)
            named = max((sniffing.names_found(row, wanted) for row in rows), default=0)
            numeric = any(is_number(cell) for row in rows for cell in row if cell)
            scores.append((named, any(map(any, rows)), numeric, each.sheet_state == "visible"))
        best = [each for each, score in zip(sheets, scores, strict=True) if score == max(scores)]
        if not max(scores)[1]:
            raise InputError(f"{name} is empty. Export the data again.")
        if len(best) > 1:
            raise InputError(f"{name} has several sheets: {[each.title for each in best]}. Set sheet to one.")
        return _cells(best[0], name)


def _cells(sheet: Any, name: str, most_rows: int | None = None) -> list[Row]:
    # Some programs record the wrong extent.
    sheet.reset_dimensions()
    rows, width = [], 0
    for cells in sheet.iter_rows(values_only=True):
        row = [as_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row), 1)
        limits.SHEET_CELLS.check(len(rows) * width, name)
        if len(rows) == most_rows:
            break
    return [row + [""] * (width - len(row)) for row in rows]


def _read_sheet(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    rows = sheet_rows(data, name, form.sheet, wanted)
    header = sniffing.find_header(rows[: sniffing.SAMPLE_LINES], name, wanted, form.header_line)
    used = [(number, row) for number, row in enumerate(rows, 1) if number > header + 1 and any(row)]
    names = sniffing.names_at(rows, header)
    found = find_columns(names, wanted, name)
    columns = {key: pd.Series([row[i] for _, row in used], dtype=object) for key, i in found.items()}
    numbers = np.array([number for number, _ in used], dtype=np.int64)
    return Table(name, "row", columns, rows=numbers, notation=Notation(form.decimal), names=names)
