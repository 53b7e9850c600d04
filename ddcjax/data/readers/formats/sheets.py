"""Workbooks of Excel and OpenDocument."""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddcjax.data import limits
from ddcjax.data.names import find
from ddcjax.data.readers import sniffing
from ddcjax.data.readers.columns import Format, Table, as_text, find_columns
from ddcjax.data.readers.files import is_open_document, is_workbook, optional_reader, parsing
from ddcjax.data.readers.numerals import Notation, is_number
from ddcjax.data.readers.sniffing import Row
from ddcjax.errors import InputError, suggestion

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]


def recognises(data: bytes) -> bool:
    return is_workbook(data) or is_open_document(data) or data.startswith(_COMPOUND_FILE)


def _xlsx_sheets(data: bytes) -> list[_Sheet]:
    import openpyxl

    def rows(sheet: Any) -> Iterable[Sequence[Any]]:
        # Some programs record the wrong extent.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return [
        _Sheet(each.title, each.sheet_state == "visible", partial(rows, each)) for each in book.worksheets
    ]


def _other_sheets(data: bytes, name: str) -> list[_Sheet]:
    if data.startswith(_COMPOUND_FILE) and "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{name} is protected by a password. Save it without one.")
    calamine = optional_reader("python_calamine", name, "an Excel 97-2003, binary or OpenDocument workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.CalamineError:
        # It tries each format in turn, and does not say why the right one failed.
        raise InputError(
            f"Cannot read {name} as a workbook: it is damaged, has a password or has too many cells. Save it as CSV."
        ) from None

    def rows(title: str) -> Iterable[Sequence[Any]]:
        sheet = book.get_sheet_by_name(title)
        height, width = sheet.end or (0, 0)
        limits.SHEET_CELLS.check((height + 1) * (width + 1), name)
        return sheet.to_python(skip_empty_area=False)

    return [
        _Sheet(each.name, each.visible == calamine.SheetVisibleEnum.Visible, partial(rows, each.name))
        for each in book.sheets_metadata
        if each.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def sheet_rows(data: bytes, name: str, sheet: str | None, wanted: Sequence[str] = ()) -> list[Row]:
    """The cells of the worksheet that is named, or else of the only one that can be meant."""
    with parsing(name, "a workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        is_xlsx = is_workbook(data) and b"xl/workbook.bin" not in data
        sheets = _xlsx_sheets(data) if is_xlsx else _other_sheets(data, name)
        titles = [each.title for each in sheets]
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
            scores.append((named, any(map(any, rows)), numeric, each.is_visible))
        best = [each for each, score in zip(sheets, scores, strict=True) if score == max(scores)]
        if not max(scores)[1]:
            raise InputError(f"{name} is empty. Export the data again.")
        if len(best) > 1:
            raise InputError(f"{name} has several sheets: {[each.title for each in best]}. Set sheet to one.")
        return _cells(best[0], name)


def _cells(sheet: _Sheet, name: str, most_rows: int | None = None) -> list[Row]:
    rows, width = [], 0
    for cells in sheet.rows():
        row = [as_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row), 1)
        limits.SHEET_CELLS.check(len(rows) * width, name)
        if len(rows) == most_rows:
            break
    return [row + [""] * (width - len(row)) for row in rows]


def read(data: bytes, name: str, form: Format, wanted: Sequence[str]) -> Table:
    rows = sheet_rows(data, name, form.sheet, wanted)
    header = sniffing.find_header(rows[: sniffing.SAMPLE_LINES], name, wanted, form.header_line)
    used = [(number, row) for number, row in enumerate(rows, 1) if number > header + 1 and any(row)]
    names = sniffing.names_at(rows, header)
    found = find_columns(names, wanted, name)
    columns = {key: pd.Series([row[i] for _, row in used], dtype=object) for key, i in found.items()}
    numbers = np.array([number for number, _ in used], dtype=np.int64)
    return Table(name, "row", columns, rows=numbers, notation=Notation(form.decimal), names=names)
