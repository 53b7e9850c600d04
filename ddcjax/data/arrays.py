"""Long columns at little cost. At millions of rows, touching fresh memory costs more than the arithmetic."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

BLOCK_ROWS = 2**16


def index_type(size: int) -> type[np.signedinteger]:
    """The narrower of the integer types that can index `size` cells."""
    return np.int32 if size < 2**31 else np.int64


def zeros(length: int, dtype: Any) -> np.ndarray:
    """Zeros that cost nothing until written.

    NumPy asks for huge pages for a long array. A virtual machine may take several times as long to
    supply those, and a column that is written once gains nothing from them.
    """
    size = length * np.dtype(dtype).itemsize
    if size < 2**22:
        return np.zeros(length, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype)


def blocks(length: int) -> Iterator[slice]:
    """Runs of rows whose temporaries stay in cache."""
    return (slice(start, min(start + BLOCK_ROWS, length)) for start in range(0, length, BLOCK_ROWS))


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and last the number of values."""
    inner = (
        np.flatnonzero(values[1:][rows] != values[rows]) + rows.start + 1 for rows in blocks(len(values) - 1)
    )
    return np.concatenate([[0], *inner, [len(values)]])


def looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]`, without widening all the codes at once."""
    values = zeros(len(codes), table.dtype)
    for rows in blocks(len(codes)):
        values[rows] = table.take(codes[rows])
    return values
