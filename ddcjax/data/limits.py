"""Limits on input, far above real use. Each is checked before the memory is spent."""

import os
from dataclasses import dataclass

from ddcjax.errors import InputError


@dataclass
class Limit:
    """A stated limit. Assign to `most` to move it."""

    name: str
    most: int
    unit: str
    remedy: str

    def check(self, size: float, subject: str) -> None:
        """Refuse a `size` above the limit. `subject` opens the message."""
        if size > self.most:
            raise InputError(
                f"{subject} exceeds the limit of {self.most:,} {self.unit} "
                f"(ddcjax.data.limits.{self.name}). {self.remedy}"
            )


def _memory() -> int:
    """The bytes that this machine has, or 16 GiB where it does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30


_FEWER_COLUMNS = "Keep only the columns that the model needs, or pass a data frame."
_IN_PYTHON = "Write the model in a Python file."

FILE_SIZE = Limit("FILE_SIZE", 8 * 2**30, "bytes in a file", _FEWER_COLUMNS)
DECOMPRESSED_SIZE = Limit("DECOMPRESSED_SIZE", 8 * 2**30, "bytes after decompression", _FEWER_COLUMNS)
COMPRESSION_RATIO = Limit(
    "COMPRESSION_RATIO", 500, "bytes per compressed byte", "If the file is sound, decompress it first."
)
TEXT_SIZE = Limit("TEXT_SIZE", 16 * 2**20, "bytes in a text file", "Check that this is the right file.")
LINE_LENGTH = Limit("LINE_LENGTH", 4 * 2**20, "bytes in a line", "Check that this is a table.")
SHEET_CELLS = Limit("SHEET_CELLS", 50_000_000, "cells in a worksheet", "Save the table as CSV or Parquet.")
STATES = Limit("STATES", 10_000_000, "states", "Use fewer state columns, or put a column into bins.")
TABLE_CELLS = Limit("TABLE_CELLS", 500_000_000, "cells in a dense table", "Use sparse transitions.")
GAME_MEMORY = Limit(
    "GAME_MEMORY",
    _memory(),
    "bytes of memory",
    "Use fewer players, actions or values. A payoff that reads only the player's own last action takes far less.",
)
GRID_POINTS = Limit("GRID_POINTS", 100_000_000, "points", "Use a coarser grid, or interval_bounds.")
FORMULA_LENGTH = Limit("FORMULA_LENGTH", 20_000, "characters in a formula", _IN_PYTHON)
FORMULA_DEPTH = Limit("FORMULA_DEPTH", 32, "levels of nesting", _IN_PYTHON)
