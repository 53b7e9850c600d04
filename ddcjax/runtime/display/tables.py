"""Data frames for a terminal, a notebook and a CSV file. Whatever the labels hold stays text."""

import html
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def format_cell(cell: Any) -> str:
    """Six significant digits for a float, an empty cell for None."""
    if isinstance(cell, float | np.floating):
        return f"{cell + 0.0:.6g}"
    return "" if cell is None else str(cell)


def _rewritten(frame: pd.DataFrame, rewrite: Callable[[Any], Any]) -> pd.DataFrame:
    """Apply `rewrite` to every cell, label and axis name."""
    frame = frame.astype(object).map(rewrite).rename(index=rewrite, columns=rewrite)
    index, columns = ([name and rewrite(name) for name in axis.names] for axis in frame.axes)
    return frame.rename_axis(index=index, columns=columns)


def has_labels(frame: pd.DataFrame) -> bool:
    return not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None


def _one_header_row(frame: pd.DataFrame) -> pd.DataFrame:
    """Put the name of the rows' labels in the corner, where pandas would give it a row of its own."""
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1 or frame.columns.name or not frame.index.name:
        return frame
    return frame.rename_axis(index=None, columns=frame.index.name)


def to_text(frame: pd.DataFrame) -> str:
    def printable(cell: Any) -> str:
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", format_cell(cell))

    return _one_header_row(_rewritten(frame, printable)).to_string(index=has_labels(frame))


def to_html(frame: pd.DataFrame, title: str = "", notes: Sequence[str] = ()) -> str:
    with pd.option_context("display.max_colwidth", None):
        cells = _one_header_row(_rewritten(frame, format_cell))
        table = cells.to_html(border=0, index=has_labels(frame), escape=True)
    heading = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    # MathJax would otherwise typeset a label that holds two dollar signs.
    body = heading + table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def to_csv(frame: pd.DataFrame) -> str:
    """CSV at full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell

    return _rewritten(frame, inert).to_csv(index=has_labels(frame), lineterminator="\n")
