"""A journal's table as LaTeX that needs only booktabs, and fits the width of a page."""

import math

from ddcjax.runtime.display.journal import Cell, Column, Table
from ddcjax.runtime.display.latex_text import escape
from ddcjax.runtime.display.numerals import MINUS, MISSING, Numeral

#: In ems. In 10-point type that is the width of an A4 page with margins of an inch.
PAGE_WIDTH = 45.0
_GAP = 1.2
# The widths to which text is wrapped, until the table fits. If none does, it is cut into panels.
_WRAPS, _PANEL_WRAP = (math.inf, 32.0, 26.0, 21.0, 17.0, 14.0, 11.0), 14.0
# Computer Modern's widths in ems, rounded up. Any other character counts as a wide one.
_WIDTHS = {
    character: width
    for width, characters in {
        0.28: "il.,:;'![]|",
        0.34: " fj-",
        0.4: "rst()I⁰¹²³⁴⁵⁶⁷⁸⁹",
        0.45: "cez",
        0.5: '0123456789ago/*"$\\{}^~–',
        0.56: "bdhknpquvxyJS_",
        0.63: "⁻",
        0.79: "wABCDEFGHKLNOPQRTUVXYZ−×+=<>&@?",
        0.84: "m%#",
    }.items()
    for character in characters
}


def _width(text: str) -> float:
    return sum(_WIDTHS.get(character, 1.03 if character < "\u0400" else 2.1) for character in text)


def _tail(column: Column) -> float:
    return max(_width(cell.tail) for cell in column.cells if isinstance(cell, Numeral))


def _column_width(column: Column, wrap: float) -> float:
    """With a finite `wrap`, text is no wider than that, and a heading is no wider than it must be."""
    widths = [
        _width(cell.head) + _tail(column) if isinstance(cell, Numeral) else min(_width(cell), wrap)
        for cell in set(column.cells)
    ]
    heading = _width(column.heading)
    if wrap < math.inf:
        heading = min(wrap, max([heading / 2.5, *map(_width, column.heading.split())]))
    return max([heading, *widths])


def _span(columns: list[Column], wrap: float) -> float:
    return sum(_column_width(column, wrap) + _GAP for column in columns)


def _split(groups: list[tuple[list[Column], float]], room: float) -> list[list[Column]]:
    panels, used = [list[Column]()], 0.0
    for columns, width in groups:
        if panels[-1] and used + width > room:
            panels, used = [*panels, []], 0.0
        panels[-1] += columns
        used += width
    return panels


def _panels(table: Table) -> tuple[list[Table], float]:
    """The table in as few parts as fit the page, each with the stub, and the width to which they wrap text."""
    for wrap in _WRAPS:
        if _span(table.stub + table.body, wrap) - _GAP <= PAGE_WIDTH:
            return [table], wrap
    wrap, together = min(_PANEL_WRAP, 0.5 * PAGE_WIDTH / max(1, len(table.stub)) - _GAP), list[list[Column]]()
    for column in table.body:
        together += [[]] * (not column.attached)
        together[-1].append(column)
    groups = [(columns, _span(columns, wrap)) for columns in together]
    room = PAGE_WIDTH + _GAP - _span(table.stub, wrap)
    # The narrowest room that takes no more panels makes them about equally wide.
    count = len(_split(groups, room))
    while room > 1 and len(_split(groups, room - 1)) == count:
        room -= 1
    return [Table(table.stub, body) for body in _split(groups, room)], wrap


def _numeral(cell: Numeral) -> str:
    if cell.whole == MISSING:
        return escape(str(cell))
    head = cell.head.replace(MINUS, "{-}").replace(",", "{,}").replace("∞", r"\infty")
    power = "" if cell.exponent is None else rf"{{\times}}10^{{{cell.exponent}}}"
    return f"${head}{'.' * bool(cell.fraction)}{cell.fraction}{power}{')' * cell.bracketed}$"


def _text(text: str, width: float, place: str, ragged: str = r"\raggedright") -> str:
    if _width(text) <= width + 1e-9:
        return escape(text)
    return rf"\parbox[{place}]{{{width:.1f}em}}{{{ragged}\hspace{{0pt}}\strut {escape(text)}\strut}}"


def _cells(column: Column, wrap: float) -> list[str]:
    """The heading, then the cells. Numbers are padded on the right, so that their decimal points line up."""
    width, tail = _column_width(column, wrap), _tail(column) if column.is_numeric else 0.0

    def written(cell: Cell) -> str:
        if not isinstance(cell, Numeral):
            return _text(cell, width, "t")
        gap = tail - _width(cell.tail)
        return _numeral(cell) + rf"\hspace*{{{gap:.2f}em}}" * (gap > 0.005)

    heading = _text(column.heading, width, "b", r"\raggedleft" if column.is_numeric else r"\raggedright")
    return [heading, *map(written, column.cells)]


def _tabular(table: Table, wrap: float) -> str:
    columns = table.stub + table.body
    heads, *rows = zip(*(_cells(column, wrap) for column in columns), strict=True)
    lines = [
        rf"\begin{{tabular}}{{@{{}}{''.join('r' if each.is_numeric else 'l' for each in columns)}@{{}}}}",
        r"\toprule",
        *[" & ".join(heads) + r" \\", r"\midrule"] * any(heads),
    ]
    for number, row in enumerate(rows):
        # booktabs would take a bracket that opens a row for its own.
        lines += [r"\addlinespace"] * table.opens_group(number) + [
            "{}" * row[0].startswith("(") + " & ".join(row) + r" \\"
        ]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def tabulars(table: Table, most_rows: int | None = None) -> list[str]:
    """One `tabular` for each panel of columns, and for each run of at most `most_rows` rows."""
    if not table.stub + table.body:
        return ["\\begin{tabular}{l}\n\\end{tabular}"]
    panels, wrap = _panels(table)
    rows = max(table.n_rows, 1)
    step = rows if most_rows is None else math.ceil(rows / math.ceil(rows / most_rows))
    return [
        _tabular(panel.rows(start, start + step), wrap) for panel in panels for start in range(0, rows, step)
    ]


def to_latex(table: Table) -> str:
    """One `tabular`. Columns that do not fit beside each other go in panels, one beneath another."""
    first, *others = tabulars(table)
    if not others:
        return first + "\n"
    stacked = " \\\\\n\\addlinespace[2ex]\n".join([first, *others])
    return f"\\begin{{tabular}}{{@{{}}l@{{}}}}\n{stacked}\n\\end{{tabular}}\n"
