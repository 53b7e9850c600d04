"""A data frame as a journal's table: rounded, labelled, and ready for LaTeX or HTML."""

import html
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddcjax.errors import InputError
from ddcjax.runtime.display import numerals
from ddcjax.runtime.display.labels import Labels
from ddcjax.runtime.display.numerals import Numeral
from ddcjax.runtime.display.tables import has_labels

Cell = Numeral | str

#: A column with this heading holds the standard errors of the column before it.
ERROR = "std. error"
# The pairs of columns that hold the ends of a range.
_RANGES = (("lower", "upper"), ("lower bound", "upper bound"), ("uniform lower", "uniform upper"))


class Column(NamedTuple):
    heading: str
    cells: list[Cell]
    # Whether it must stay beside the column before it.
    attached: bool = False

    @property
    def is_numeric(self) -> bool:
        return any(isinstance(cell, Numeral) for cell in self.cells)


class Table(NamedTuple):
    """The `stub` columns name the rows, and the `body` holds the rest."""

    stub: list[Column]
    body: list[Column]

    @property
    def n_rows(self) -> int:
        return max((len(column.cells) for column in self.stub + self.body), default=0)

    def rows(self, start: int, stop: int) -> "Table":
        """Some rows, in which a label that heads a group of rows is given only once."""
        stub, body = ([each._replace(cells=each.cells[start:stop]) for each in part] for part in self)
        keys = list(zip(*(column.cells for column in stub), strict=True))
        for depth, column in enumerate(stub[:-1], 1):
            for row in range(1, len(keys)):
                if keys[row][:depth] == keys[row - 1][:depth]:
                    column.cells[row] = ""
        return Table(stub, body)

    def opens_group(self, row: int) -> bool:
        """For a table from `rows`, whether this row begins a group, if the rows come in groups."""
        return row > 0 and len(self.stub) > 1 and self.stub[0].cells[row] != "" and "" in self.stub[0].cells


def require_digits(digits: Any) -> None:
    if not isinstance(digits, int | np.integer) or isinstance(digits, bool) or not 1 <= digits <= 6:
        raise InputError(
            f"digits counts those of a standard error, and must be from 1 to 6, not {digits!r:.40}."
        )


def tabulate(frame: pd.DataFrame, labels: Mapping[str, str] | None = None, digits: int = 2) -> Table:
    """Round each estimate to `digits` digits of its standard error, and any other number to two digits more."""
    require_digits(digits)
    label = Labels(labels)
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    values = [frame.iloc[:, place].astype(object).tolist() for place in range(len(names))]
    cells: list[Any] = [_rounded(each, digits + 2, label) for each in values]
    numbers = {
        place: np.array(each, float) for place, each in enumerate(values) if all(map(_is_number, each))
    }
    errors = [place for place in numbers if names[place] == ERROR and place - 1 in numbers]
    for place in errors:
        pairs = [
            numerals.with_error(*pair, digits)
            for pair in zip(numbers[place - 1], numbers[place], strict=True)
        ]
        cells[place - 1], cells[place] = ([pair[side] for pair in pairs] for side in (0, 1))
    places = {names[place]: place for place in numbers}
    for lower, upper in (
        (places[low], places[high]) for low, high in _RANGES if {low, high} <= places.keys()
    ):
        with np.errstate(invalid="ignore"):
            scales = numbers[errors[0]] if len(errors) == 1 else numbers[upper] - numbers[lower]
        for place in (lower, upper):
            cells[place] = [
                numerals.to_error(end, scale, digits)
                if len(errors) == 1
                else numerals.significant(end, digits + 2, scale)
                for end, scale in zip(numbers[place], scales, strict=True)
            ]
    body = [
        Column(
            "(s.e.)" if place in errors else numerals.typeset(label.within(name)),
            cells[place],
            place in errors,
        )
        for place, name in enumerate(names)
    ]
    levels = range(frame.index.nlevels if has_labels(frame) else 0)
    stub = [
        Column(
            label(str(frame.index.names[level] or "")), _naming(frame.index.get_level_values(level), label)
        )
        for level in levels
    ]
    return Table(stub, body)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool)


def _text(cell: Any, label: Labels) -> Cell:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return cell if isinstance(cell, Numeral) else "" if cell is None or cell is pd.NA else label(str(cell))


def _naming(level: pd.Index, label: Labels) -> list[Cell]:
    """The cells that name the rows. Whole numbers may be years, so they get no commas."""
    if level.dtype.kind == "f":
        return list(numerals.distinct(level.tolist()))
    return [
        Numeral(numerals.typeset(str(cell))) if _is_number(cell) else _text(cell, label) for cell in level
    ]


def _rounded(cells: list[Any], digits: int, label: Labels) -> list[Cell]:
    finite = [float(cell) for cell in cells if _is_number(cell) and math.isfinite(cell)]
    # Counts, and short numbers that someone chose, are not padded with zeros.
    is_exact = all(
        value == float(f"{value:.{digits}g}") or value.is_integer() and abs(value) < 1e9 for value in finite
    )
    # A log-likelihood, for one, varies only in its later digits.
    spread = (max(finite) - min(finite)) / 10 if finite else math.nan
    return [
        _text(cell, label)
        if not _is_number(cell)
        else numerals.exact(cell, 9)
        if is_exact
        else numerals.significant(cell, digits, spread)
        for cell in cells
    ]


def to_html(table: Table) -> str:
    """A `table` element. Aligned decimals need the style `td span { display: inline-block; text-align: left }`."""
    table = table.rows(0, table.n_rows)
    heads, columns = [], []
    for place, column in enumerate(table.stub + table.body):
        tag, kind = "th" if place < len(table.stub) else "td", "" if column.is_numeric else ' class="text"'
        # The point, brackets and raised digits are about half as wide as a digit.
        tails = [cell.tail for cell in column.cells if isinstance(cell, Numeral)]
        room = max(
            (
                sum(1 if each in "0123456789" else 1.3 if each == "×" else 0.65 for each in tail)
                for tail in tails
            ),
            default=0,
        )
        heads.append(f'<th scope="col"{kind}>{html.escape(column.heading)}</th>')
        columns.append(
            [
                f'<{tag}>{cell.head}<span style="width:{room:.1f}ch">{cell.tail}</span></{tag}>'
                if isinstance(cell, Numeral)
                else f"<{tag}{kind}>{html.escape(cell)}</{tag}>"
                for cell in column.cells
            ]
        )
    rows = [
        ('<tr class="group">' if table.opens_group(row) else "<tr>") + "".join(cells) + "</tr>\n"
        for row, cells in enumerate(zip(*columns, strict=True))
    ]
    return f"<table>\n<thead><tr>{''.join(heads)}</tr></thead>\n<tbody>\n{''.join(rows)}</tbody>\n</table>"
