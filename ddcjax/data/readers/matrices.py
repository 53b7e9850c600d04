"""Matrices and vectors from files."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ddcjax.data.labels import Labelled, Spellings
from ddcjax.data.names import fold
from ddcjax.data.readers import sniffing
from ddcjax.data.readers.columns import Format
from ddcjax.data.readers.files import parsing
from ddcjax.data.readers.formats import sheets, workspaces
from ddcjax.data.readers.formats.delimited import numbered_rows, prepared, ragged
from ddcjax.data.readers.numerals import Notation, is_missing, is_number, parse_numbers
from ddcjax.data.readers.sniffing import TOTAL, Row, rises
from ddcjax.data.readers.tables import content
from ddcjax.errors import DataWarning, InputError, warn

Lengths = Sequence[int | None] | None
# What people call the columns of a list of moves. A name has the first role that it fits.
_MOVE_COLUMNS = {
    2: r"prob.*|p|pr|share|value",
    1: r"to|next|tomorrow|dest.*|new|end|col|column|j",
    0: r"from|today|origin|current|old|start|row|i",
}


def read_matrix(
    path: Any,
    shape: Lengths = None,
    *,
    rows: Sequence[Any] | None = None,
    columns: Sequence[Any] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Float[np.ndarray, "..."]:
    """Read a matrix of finite numbers, such as transitions, weights or a table of matches.

    The file is delimited text, a workbook, or a file of NumPy, R or MATLAB. A title, column names and row
    names are left out, and so are totals, with a warning. The result has two axes, unless `shape` says
    otherwise or an array has more. Columns that have the rows' labels are put in the rows' order.

    Args:
        path: The file.
        shape: The shape expected, with None for any length. It settles whether a first row or column
            of rising whole numbers holds names. A vector may be a row or a column. With three axes,
            the file holds the matrices one below the other.
        rows, columns: The names in the order wanted, such as `panel.state_labels`. The file's labels are
            matched to them. Other labels are read by position with a warning, unless they show another order.
        encoding, delimiter, decimal, sheet, header_line: As in `read_panel`.
    """
    names: list[Spellings] = [[] if each is None else [list(map(str, each))] for each in (rows, columns)]
    if shape is None and names[0] and names[1]:
        shape = len(names[0][0]), len(names[1][0])
    read = read_labelled(path, shape, Format(encoding, delimiter, decimal, sheet, header_line))
    if read.values.ndim < 3:
        return _in_order(read, *names).values
    size, blocks = read.values.shape[1], list[Labelled]()
    for i, values in enumerate(read.values):
        block = Labelled(values, read.name, read.rows[i * size : (i + 1) * size], read.columns)
        if blocks and not names[0] and sorted(block.rows) == sorted(blocks[0].rows):
            block = block.arranged(blocks[0].spellings())
        blocks.append(_in_order(block, *names))
    return np.array([block.values for block in blocks]).reshape(read.values.shape)


def _in_order(matrix: Labelled, rows: Spellings, columns: Spellings) -> Labelled:
    if rows or columns:
        return matrix.square(rows) if rows == columns else matrix.arranged(rows, columns)
    alike = sorted(map(fold, matrix.rows)) == sorted(map(fold, matrix.columns))
    return matrix.arranged([matrix.rows], [matrix.rows]) if alike else matrix


def read_moves(path: Any, form: Format) -> Float[np.ndarray, "moves 3"]:
    """Rows of today's state, tomorrow's state and the probability, in whatever order a header puts them."""
    read, place = read_labelled(path, (None, 3), form), dict[int, int]()
    for i, name in enumerate(read.columns):
        words = re.findall("[a-z]+", fold(name))
        roles = (role for role, usual in _MOVE_COLUMNS.items() if any(re.fullmatch(usual, w) for w in words))
        place.setdefault(next(roles, -1), i)
    place.pop(-1, None)
    others = (i for i in range(3) if i not in place.values())
    return read.values[:, [place[role] if role in place else next(others) for role in range(3)]]


def read_labelled(path: Any, shape: Lengths, form: Format) -> Labelled:
    """The numbers of a file in the order in which they stand, and their labels."""
    (data, name), decimal, header_line = content(path), form.decimal, form.header_line
    if data.startswith(b"\x93NUMPY"):
        return Labelled(_shaped(_read_npy(data, name), shape, name), name)
    if workspaces.recognises(data):
        read = workspaces.read_array(data, name, form)
        values = _shaped(_finite(read.values, name), shape, name)
        return replace(read, values=values) if values.shape == read.values.shape else Labelled(values, name)
    if sheets.recognises(data):
        rows = [
            (line, row) for line, row in enumerate(sheets.sheet_rows(data, name, form.sheet), 1) if any(row)
        ]
        word, delimiter = "row", ","
    else:
        data, delimiter = prepared(data, name, form)
        is_guessed = delimiter == "," and form.delimiter is None
        if is_guessed and _is_column_with_decimal_commas(data, shape, decimal):
            delimiter = ";"
        rows = [(line, [cell.strip() for cell in row]) for line, row in numbered_rows(data, name, delimiter)]
        word = "line"
    rows = [(line, row) for line, row in rows if not sniffing.is_comment(row) and line >= (header_line or 0)]
    header = None
    if header_line != 0:
        header, rows = (rows[0][1], rows[1:]) if header_line and rows else _below_titles(rows)
    if not rows:
        raise InputError(f"{name} holds no numbers. Export the matrix again.")
    columns = _used_columns(header, rows, name, delimiter)
    if header is None and header_line != 0 and _is_numeric_header(rows, columns, shape):
        header, rows = rows[0][1], rows[1:]
    totals = []
    if header is not None and len(columns) > 1 and TOTAL.fullmatch(next(filter(None, reversed(header)))):
        totals, columns = ["column"], columns[:-1]
    if len(rows) > 1 and TOTAL.fullmatch(rows[-1][1][columns[0]]):
        totals, rows = [*totals, "row"], rows[:-1]
    if totals:
        warn(f"The totals in the last {' and '.join(totals)} of {name} are left out.", DataWarning)
    row_labels: Row = []
    if "row" in totals and len(columns) > 1 or _has_row_names(header, rows, columns, shape):
        row_labels, columns = [row[columns[0]] for _, row in rows], columns[1:]
    column_labels = list(filter(None, header or []))[: -1 if "column" in totals else None][-len(columns) :]

    cells = [row[i] for _, row in rows for i in columns]

    def where(cell: int) -> str:
        row, column = divmod(cell, len(columns))
        return f"Column {columns[column] + 1} holds {cells[cell][:60]!r} in {word} {rows[row][0]} of {name}"

    numbers = parse_numbers(cells, Notation(decimal, None, delimiter), where)
    values = _shaped(numbers.astype(np.float64).reshape(len(rows), len(columns)), shape, name)
    labels = tuple(row_labels), tuple(column_labels if len(column_labels) == len(columns) else ())
    return Labelled(values, name, *([labels[len(rows) == 1]] if values.ndim == 1 else labels))


def _read_npy(data: bytes, name: str) -> np.ndarray:
    with parsing(name, "an array of numbers"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values. Save an array of real numbers.")
    return _finite(array, name)


def _finite(array: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(array).all():
        cell = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} holds {array[cell]} at {cell}. It must be a finite number.")
    return array.astype(np.float64).reshape(array.shape if array.ndim > 1 else (-1, 1))


def _is_column_with_decimal_commas(data: bytes, shape: Lengths, decimal: str | None) -> bool:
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
    if re.fullmatch(r"\d+\+|[<>]=?\d+|[\[(].+,.+[\])]", cell):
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
        below = rows[i + 1 : i + 2] if header is None else []
        above_names = any(all(map(_is_word, filter(None, names))) for _, names in below)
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
    if len(first) == width - 1 and rises(first) and len(rows) > 1:
        first.insert(0, "")
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise ragged(line, name, row, width, delimiter)
    return range(next(i for i in range(width) if any(row[i] for _, row in rows)), width)


def _same_labels(columns: Row, rows: Row) -> bool:
    """Whether two or more cells head the rows and the columns alike, in any order."""
    columns, rows = ([cell for cell in each if not TOTAL.fullmatch(cell)] for each in (columns, rows))
    return len(set(rows)) == len(rows) > 1 and sorted(columns) == sorted(rows)


def _is_numeric_header(rows: list[tuple[int, Row]], columns: range, shape: Lengths) -> bool:
    corner, *rest = (rows[0][1][i] for i in columns)
    if len(rows) < 2:
        return False
    if not is_number(corner):
        if corner and not _is_word(corner):
            return False
        names = [row[columns[0]] for _, row in rows[1:]]
        if _same_labels(rest, names):
            return True
        return rises(rest) and (rises(names) or (not corner and all(map(_is_word, names))))
    lengths = [] if shape is None else shape[:-1] or shape
    expected = None if not lengths or None in lengths else int(np.prod(np.array(lengths)))
    return len(rows) - 1 == expected and rises([corner, *rest]) and (len(rest) > 1 or corner == "0")


def _has_row_names(header: Row | None, rows: list[tuple[int, Row]], columns: range, shape: Lengths) -> bool:
    names = [row[columns[0]] for _, row in rows]
    if len(columns) < 2:
        return False
    if all(map(_is_word, names)) or _same_labels((header or [])[columns[0] + 1 : columns.stop], names):
        return True
    if shape is not None and shape[-1] is not None and len(shape) > 1:
        return len(columns) - 1 == shape[-1] and rises(names)
    if shape is not None and len(shape) == 1 and len(columns) == 2 and len(rows) > 1:
        return rises(names)
    if header is None:
        return False
    corner, rest = header[columns[0] : columns[0] + 1], header[columns[0] + 1 : columns.stop]
    unnamed = corner == [""] or (len(header) == columns.stop - 1 and len(header) > 1)
    return rises(names) and (unnamed or (rises(rest) and not rises(corner)))


def _shaped(array: np.ndarray, shape: Lengths, name: str) -> np.ndarray:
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
