"""Long columns at little cost. At millions of rows, touching fresh memory costs more than the arithmetic."""

import mmap
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from ddcjax._collector import collector_paused
from ddcjax.runtime.parallel.cores import cores

Item = TypeVar("Item")
Output = TypeVar("Output")

CHUNK_ROWS = 2**18
# Parts of the work hold the interpreter's lock, so more threads would only queue for it.
_MOST_THREADS = 8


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


def chunks(length: int) -> list[slice]:
    """Runs of rows whose temporaries stay in cache."""
    return [slice(start, min(start + CHUNK_ROWS, length)) for start in range(0, length, CHUNK_ROWS)]


def in_threads(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """`function` of each item. Items are begun in order, so one may wait for an earlier one."""
    if len(items) < 2:
        return list(map(function, items))
    with collector_paused(), ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        # After a failure `pool.map` could cancel an item that a later one, already begun, waits for.
        futures = [pool.submit(function, item) for item in items]
        return [future.result() for future in futures]


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and last the number of values."""

    def starts(rows: slice) -> np.ndarray:
        return np.flatnonzero(values[1:][rows] != values[rows]) + rows.start + 1

    return np.concatenate([[0], *in_threads(starts, chunks(len(values) - 1)), [len(values)]])


def looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]`, without widening all the codes at once."""
    values = zeros(len(codes), table.dtype)
    in_threads(lambda rows: np.copyto(values[rows], table.take(codes[rows])), chunks(len(codes)))
    return values
