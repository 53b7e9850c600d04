"""The layout of a table, from its first lines: the delimiter, and which line holds the names."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile

from ddcjax.data import limits
from ddcjax.data.names import fold
from ddcjax.data.readers.numerals import is_missing, is_number
from ddcjax.errors import DataWarning, InputError, warn

Row = list[str]

# In order of preference: a comma may be a decimal mark, and a space may be part of a label.
DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**17
TOTAL = re.compile(r"(grand )?totals?|sum", re.IGNORECASE)
_DATE = re.compile(r"\d{4}[-/:]?[mqhw]\d\d?|\d{1,4}([-/.])\d\d?\1\d{1,4}([ t].*)?|\d{4}-\d\d", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#|%|//|```)")


def first_lines(data: bytes, name: str) -> list[str]:
    lines, start = list[str](), 0
    while start < len(data) and len(lines) < SAMPLE_LINES and (start < _SAMPLE_BYTES or len(lines) < 12):
        end = data.find(b"\n", start)
        end = len(data) if end < 0 else end
        limits.LINE_LENGTH.check(end - start, f"Line {len(lines) + 1} of {name}")
        lines.append(data[start:end].decode())
        start = end + 1
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty. Export the data again.")
    # A row with line ends inside quotes stands in the place of its last line.
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[\t;|, ])"', line):
            last = next((j for j in range(i + 1, len(lines)) if lines[j].count('"') % 2), None)
            if last is not None:
                lines[i : last + 1] = [""] * (last - i) + [" ".join(lines[i : last + 1])]
    return lines


def split(line: str, delimiter: str) -> Row:
    """The cells of one line. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        line = re.sub("[ \t]+", " ", line).strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_comment(row: Row) -> bool:
    return bool(row) and bool(_COMMENT.match(row[0])) and not is_missing(row[0])


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. Later rows weigh more, as titles come first."""
    votes: Counter[int] = Counter()
    for i, row in enumerate(rows):
        if any(row):
            votes[len(row)] += 0 if is_comment(row) else i + 1
    return max(votes, key=votes.__getitem__, default=0)


def uncommented(row: Row) -> Row:
    """A header without the # that NumPy writes before it."""
    if row and row[0] == "#":
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]] if row else row


def names_found(row: Row, wanted: Sequence[str]) -> int:
    return len(set(map(fold, wanted)) & set(map(fold, set(uncommented(row))))) if wanted else 0


def choose_delimiter(lines: Sequence[str], wanted: Sequence[str] = (), decimal: str | None = None) -> str:
    """The delimiter that finds the wanted names, and then gives rows of one width and tidy cells."""
    if declared := re.fullmatch(r'"?sep=(.)"?.?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]

    def score(delimiter: str) -> tuple[int, float]:
        rows = [split(line, delimiter) for line in lines]
        width, body = usual_width(rows), [row for row in rows if any(row) and not is_comment(row)]
        regular = [row for row in body if len(row) == width]
        if width < 2 or not regular:
            return 0, 0.0
        # Empty cells do not count against a delimiter, or for it: tabs that align columns leave many.
        cells = [cell for row in regular[-20:] for cell in row[:100] if cell]
        tidy = sum(1.0 if is_number(c) or not re.search("[\t;|, ]", c) else _doubt(c) for c in cells)
        weight = sum(i + 1 for i, row in enumerate(body) if len(row) == width) / sum(range(len(body) + 1))
        named = max(names_found(row, wanted) for row in rows if abs(len(row) - width) <= 1)
        preference = 0.5 if delimiter == decimal else 0.85 if delimiter == " " else 1.0
        return named, weight * tidy / max(len(cells), 1) * preference

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=scores.__getitem__)
    return best if scores[best] > (0, 0.0) else "\t"


def _doubt(cell: str) -> float:
    """Words with spaces between them are a likelier cell than text that holds another delimiter."""
    return 0.0 if re.search(r'[\t;|,"]|\d +[-\d]', cell) else 0.9


def find_header(rows: Sequence[Row], name: str, wanted: Sequence[str], header_line: int | None) -> int:
    """The position of the row of column names, or -1 if `header_line` is 0, which says that there is none."""
    if header_line is not None:
        if not isinstance(header_line, int) or not 0 <= header_line <= len(rows):
            raise InputError(
                f"header_line must be from 1 to {len(rows)} for {name}, or 0 for none, not {header_line!r}."
            )
        return header_line - 1
    width = usual_width(rows)
    found = [(names_found(row, wanted), -abs(len(uncommented(row)) - width)) for row in rows]
    if max(found)[0] > len(set(wanted)) / 2:
        return found.index(max(found))
    filled = [list(filter(None, row)) for row in rows]
    usual = usual_width(filled)
    full = [i for i, row in enumerate(rows) if len(filled[i]) > usual / 2 and abs(len(row) - width) <= 1]
    if not full:
        raise InputError(f"{name} holds no table. Export the data again.")
    data = (i for i in full if len(filled[i]) >= usual and any(map(_is_value, rows[i])))
    first = next((i for i in data if not is_comment(rows[i])), 0)
    above = [i for i in full if i < first] or full[:1]
    above = list(takewhile(lambda i: not _is_data(rows, i, full), above))
    if not above:
        raise InputError(
            f"{name} seems to have no header: its first row, {' '.join(rows[full[0]])[:60]!r}, looks like data. "
            "Set header_line=0 to call the columns 'column 1', 'column 2', ..., or "
            f"header_line={full[0] + 1} if that row holds their names."
        )

    def likeness(i: int) -> tuple[int, int, bool]:
        names = uncommented(rows[i])
        worded = sum(
            not (_is_value(cell) or is_missing(cell) or re.search(r"[,;:]$|^\(.*\)$", cell))
            for cell in set(names) - {""}
        )
        return -(len(names) > width), worded, not is_comment(rows[i])

    # Of equally likely rows, the header is the one nearest the data.
    header = max(reversed(above), key=likeness)
    if all(map(is_number, filter(None, rows[header]))) and not wanted:
        warn(
            f"The numbers in row {header + 1} of {name} are taken as the names of its columns. Set "
            f"header_line={header + 1} to confirm this, or header_line=0 if they are data.",
            DataWarning,
        )
    return header


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_DATE.fullmatch(cell))


def _is_data(rows: Sequence[Row], at: int, full: Sequence[int]) -> bool:
    """Whether a row is like those below it: no name of its own stands above a column of values."""
    row, below = rows[at], [rows[i] for i in full if i > at and len(rows[i]) == len(rows[at])]
    cells = {i: cell for i, cell in enumerate(row) if cell}
    # Three or more years, ages or positions in a row are the names of a wide table.
    values = list(filter(_is_value, row))
    if is_comment(row) or not below or (len(values) > 2 and rises(values)):
        return False
    # Files that were joined end to end repeat their header.
    below, alike = [other for other in below if other != row], 0
    for i, cell in cells.items():
        column = [other[i] for other in below if not is_missing(other[i])]
        if _is_value(cell) or is_missing(cell) or cell in column:
            alike += 1
        elif column and all(map(_is_value, column)):
            return False
    return alike >= len(cells) / 2


def rises(cells: Row) -> bool:
    """Whether the cells are whole numbers in equal rising steps, as ages and positions are."""
    cells = cells[:-1] if cells and TOTAL.fullmatch(cells[-1]) else cells
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    steps = {b - a for a, b in pairwise(map(int, cells))}
    return bool(cells) and len(steps) <= 1 and min(steps, default=1) > 0


def names_at(rows: Sequence[Row], header: int) -> Row:
    """The cells of the header, or else a name for each column."""
    return rows[header] if header >= 0 else [f"column {i + 1}" for i in range(usual_width(rows))]
