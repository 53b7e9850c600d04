"""The layout of a table, from its first lines: the delimiter, and which line holds the names."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from ddcjax.data import limits
from ddcjax.data.names import fold
from ddcjax.data.numerals import is_missing, is_number
from ddcjax.errors import InputError

Row = list[str]

# In order of preference: a comma may be a decimal mark, and a space may be part of a label.
DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**17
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


def filled(row: Row) -> int:
    return sum(map(bool, row))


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
        return named, weight * tidy / max(len(cells), 1) * (_preference(delimiter, decimal))

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=scores.__getitem__)
    return best if scores[best] > (0, 0.0) else "\t"


def _doubt(cell: str) -> float:
    """Words with spaces between them are a likelier cell than text that holds another delimiter."""
    return 0.0 if re.search(r'[\t;|,"]|\d +[-\d]', cell) else 0.9


def _preference(delimiter: str, decimal: str | None) -> float:
    return 0.5 if delimiter == decimal else 0.85 if delimiter == " " else 1.0


def find_header(rows: Sequence[Row], name: str, wanted: Sequence[str], header_line: int | None) -> int:
    """The position of the row of column names."""
    if header_line is not None:
        if not isinstance(header_line, int) or not 1 <= header_line <= len(rows):
            raise InputError(f"header_line must be from 1 to {len(rows)} for {name}, not {header_line!r}.")
        return header_line - 1
    width = usual_width(rows)
    found = [(names_found(row, wanted), -abs(len(uncommented(row)) - width)) for row in rows]
    if max(found)[0] > len(set(wanted)) / 2:
        return found.index(max(found))
    usual = usual_width([[cell for cell in row if cell] for row in rows])
    full = [i for i, row in enumerate(rows) if filled(row) > usual / 2 and abs(len(row) - width) <= 1]
    if not full:
        raise InputError(f"{name} holds no table. Export the data again.")
    data = (i for i in full if filled(rows[i]) >= usual and any(map(is_number, rows[i])))
    first = next((i for i in data if not is_comment(rows[i])), 0)
    above = [i for i in full if i < first] or full[:1]

    def likeness(i: int) -> tuple[int, int, bool]:
        names = uncommented(rows[i])
        worded = sum(
            not is_number(cell) and not re.search(r"[,;:]$|^\(.*\)$", cell) for cell in set(names) - {""}
        )
        return -(len(names) > width), worded, not is_comment(rows[i])

    # Of equally likely rows, the header is the one nearest the data.
    return max(reversed(above), key=likeness)
