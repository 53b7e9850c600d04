"""Matrices and vectors from files."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data import sniffing
from ddcjax.data.columns import Format
from ddcjax.data.delimited import numbered_rows, prepared, ragged
from ddcjax.data.files import is_workbook
from ddcjax.data.formats import content, parsing, sheet_rows
from ddcjax.data.numerals import Notation, is_missing, is_number, parse_numbers
from ddcjax.data.sniffing import Row
from ddcjax.errors import DataWarning, InputError, warn

Shape = Sequence[int | None] | None
_TOTAL = re.compile(r"(grand )?totals?|sum", re.IGNORECASE)


def read_matrix(
    path: Any,
    shape: Shape = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Float[np.ndarray, "..."]:
    """Read a matrix of finite numbers, such as transitions, weights or a table of matches.

    The file is delimited text, an Excel workbook or a NumPy .npy file. A title, column names and row
    names are left out, and so are totals, with a warning. The result has two axes, unless `shape` says
    otherwise or a .npy file has more.

    Args:
        path: The file.
        shape: The shape expected, with None for any length. It settles whether a first row or column
            of rising whole numbers holds names. A vector may be a row or a column. With three axes,
            the file holds the matrices one below the other.
        encoding, delimiter, decimal, sheet, header_line: As in `read_panel`.
    """
    form, (data, name) = Format(encoding, delimiter, decimal, sheet, header_line), content(path)
    if data.startswith(b"\x93NUMPY"):
        return _shaped(_read_npy(data, name), shape, name)
    if is_workbook(data):
        rows = [(line, row) for line, row in enumerate(sheet_rows(data, name, sheet), 1) if any(row)]
        word, delimiter = "row", ","
    else:
        data, delimiter = prepared(data, name, form)
        if (
            delimiter == ","
            and form.delimiter is None
            and _is_column_with_decimal_commas(data, shape, decimal)
        ):
            delimiter = ";"
        rows = [(line, [cell.strip() for cell in row]) for line, row in numbered_rows(data, name, delimiter)]
        word = "line"
    rows = [(line, row) for line, row in rows if not sniffing.is_comment(row) and line >= (header_line or 0)]
    header, rows = (rows[0][1], rows[1:]) if header_line and rows else _below_titles(rows)
    if not rows:
        raise InputError(f"{name} holds no numbers. Export the matrix again.")
    columns = _used_columns(header, rows, name, delimiter)
    if header is None and _is_numeric_header(rows, columns, shape):
        header, rows = rows[0][1], rows[1:]
    totals = []
    if header is not None and len(columns) > 1 and _TOTAL.fullmatch(next(filter(None, reversed(header)))):
        totals, columns = ["column"], columns[:-1]
    if len(rows) > 1 and _TOTAL.fullmatch(rows[-1][1][columns[0]]):
        totals, rows = [*totals, "row"], rows[:-1]
    if totals:
        warn(f"The totals in the last {' and '.join(totals)} of {name} are left out.", DataWarning)
    if "row" in totals and len(columns) > 1 or _has_row_names(header, rows, columns, shape):
        columns = columns[1:]

    cells = [row[i] for _, row in rows for i in columns]

    def where(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"Column {columns[column] + 1} holds {cells[cell][:60]!r} in {word} {rows[row][0]} of {name}"

    numbers = parse_numbers(cells, Notation(decimal, None, delimiter), where)
    return _shaped(numbers.astype(np.float64).reshape(len(rows), len(columns)), shape, name)


def _read_npy(data: bytes, name: str) -> np.ndarray:
    with parsing(name, "an array of numbers"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values. Save an array of real numbers.")
    if not np.isfinite(array).all():
        cell = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} holds {array[cell]} at {cell}. It must be a finite number.")
    return array.astype(np.float64).reshape(array.shape if array.ndim > 1 else (-1, 1))


def _is_column_with_decimal_commas(data: bytes, shape: Shape, decimal: str | None) -> bool:
    """Lines such as 3,25 are two columns, unless the caller or a line such as 3,05 says otherwise."""
    lines = [line.strip() for line in data[: 2**16].decode(errors="ignore").split("\n")[:200]]
    lines = [line for line in lines if re.match(r"[-+\d]", line)]
    if not all(map(is_number, lines)) or (decimal == "." and not (shape and len(shape) == 1)):
        return False
    one_column = shape is not None and (len(shape) == 1 or shape[-1] == 1) and len(lines) > 1
    telling = any(re.search(r"^-0,|,0\d", line) or "," not in line for line in lines)
    return decimal == "," or one_column or (telling and not (shape and shape[-1] == 2))


def _is_word(cell: str) -> bool:
    """Text that can be a name. A missing or mistyped number cannot, so that its row is never skipped."""
    mistyped = re.fullmatch(r"(?i)[-+]?inf(inity)?|\W*[\d.,]+\W*|\d+/\d+|.*\s[-+]?\d+[.,]\d+", cell)
    if re.fullmatch(r"\d+\+|[<>]=?\d+", cell):
        return True
    return not (is_number(cell) or is_missing(cell) or mistyped)


def _below_titles(rows: list[tuple[int, Row]]) -> tuple[Row | None, list[tuple[int, Row]]]:
    """The column names, if they are words, and the rows below them and below any titles."""
    usual = sniffing.usual_width([[cell for cell in row if cell] for _, row in rows[:200]])
    header, named_rows = None, bool(rows) and _is_word(next(filter(None, rows[-1][1])))
    for i, (_, row) in enumerate(rows):
        cells = list(filter(None, row))
        if all(map(_is_word, cells)):
            header = row if len(cells) >= usual - 1 else None
            continue
        above_names = (
            header is None and i + 1 < len(rows) and all(map(_is_word, filter(None, rows[i + 1][1])))
        )
        if not _is_title(cells, usual, named_rows and not above_names):
            return header, rows[i:]
    return header, []


def _is_title(cells: Row, usual: int, named_rows: bool) -> bool:
    """A line such as "Table 3 of 1987", unlike a row with a name or with one mistyped number."""
    if not _is_word(cells[0]):
        return False
    others = [cell for cell in cells if not _is_word(cell)]
    if len(others) == 1 and re.fullmatch(r"(18|19|20)\d\d([-/]\d+)*", others[0]):
        return len(cells) != usual or not named_rows
    words = len(cells) - len(others)
    return words > 2 if len(cells) == usual else words > 1 or (len(cells) < usual - 1 and not named_rows)


def _used_columns(header: Row | None, rows: list[tuple[int, Row]], name: str, delimiter: str) -> range:
    """The columns between empty margins. A row of another length is refused."""
    width = sniffing.usual_width([row for _, row in rows[:200]])
    named = len(header) if header and header[-1] else 1
    while width > named and not any(len(row) >= width and row[width - 1] for _, row in rows):
        width -= 1
    first = rows[0][1]
    if len(first) == width - 1 and _rises(first) and len(rows) > 1:
        first.insert(0, "")
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise ragged(line, name, row, width, delimiter)
    return range(next(i for i in range(width) if any(row[i] for _, row in rows)), width)


def _rises(cells: Row) -> bool:
    """Whether the cells are whole numbers in equal rising steps, as ages and positions are."""
    cells = cells[:-1] if cells and _TOTAL.fullmatch(cells[-1]) else cells
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    steps = set(np.diff([int(cell) for cell in cells]).tolist())
    return bool(cells) and len(steps) <= 1 and min(steps, default=1) > 0


def _is_numeric_header(rows: list[tuple[int, Row]], columns: range, shape: Shape) -> bool:
    corner, *rest = (rows[0][1][i] for i in columns)
    if len(rows) < 2:
        return False
    if not is_number(corner):
        if corner and not _is_word(corner):
            return False
        names = [row[columns[0]] for _, row in rows[1:]]
        return _rises(rest) and (_rises(names) or (not corner and all(map(_is_word, names))))
    lengths = [] if shape is None else shape[:-1] or shape
    expected = None if not lengths or None in lengths else int(np.prod(np.array(lengths)))
    return len(rows) - 1 == expected and _rises([corner, *rest]) and (len(rest) > 1 or corner == "0")


def _has_row_names(header: Row | None, rows: list[tuple[int, Row]], columns: range, shape: Shape) -> bool:
    names = [row[columns[0]] for _, row in rows]
    if len(columns) < 2:
        return False
    if all(map(_is_word, names)):
        return True
    if shape is not None and shape[-1] is not None and len(shape) > 1:
        return len(columns) - 1 == shape[-1] and _rises(names)
    if shape is not None and len(shape) == 1 and len(columns) == 2 and len(rows) > 1:
        return _rises(names)
    if header is None:
        return False
    corner, rest = header[columns[0] : columns[0] + 1], header[columns[0] + 1 : columns.stop]
    unnamed = corner == [""] or (len(header) == columns.stop - 1 and len(header) > 1)
    return _rises(names) and (unnamed or (_rises(rest) and not _rises(corner)))


def _shaped(array: np.ndarray, shape: Shape, name: str) -> np.ndarray:
    if shape is None:
        return array
    found = array.shape
    if len(shape) == 1 and array.ndim == 2 and 1 in found:
        array = array.ravel()
    elif len(shape) == 3 and array.ndim == 2 and shape[1] and len(array) % shape[1] == 0:
        array = array.reshape(-1, shape[1], found[1])
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        expected = " x ".join("any" if length is None else str(length) for length in shape)
        raise InputError(
            f"{name} holds {' x '.join(map(str, found))} numbers where {expected} are expected. "
            "Check the file, or set delimiter, decimal or header_line."
        )
    return array
