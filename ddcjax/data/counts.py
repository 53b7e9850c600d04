"""Tables of counts: all that a likelihood without unobserved types needs of the data."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ddcjax.data.arrays import BLOCK_ROWS, index_type, zeros
from ddcjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Counts:
    """A table of counts. `Counts(total)` builds one from a published table.

    Attributes:
        total: The weighted count in each cell.
        by_unit: One row per unit of the panel and one column per cell of `total.ravel()`, or None
            where only totals are known. Row i is the same unit in every table of one panel.
        squared: The sum of squared weights in each cell, or None if the rows have no weights.
    """

    total: Float[np.ndarray, "*table"]
    by_unit: csr_array | None = None
    squared: Float[np.ndarray, "*table"] | None = None

    def __post_init__(self) -> None:
        try:
            total = np.asarray(self.total, dtype=np.float64).view()
        except (TypeError, ValueError):
            raise InputError("Counts must be a rectangular table of numbers.") from None
        bad = ~np.isfinite(total) | (total < 0)
        if bad.any():
            cell = tuple(np.argwhere(bad)[0].tolist())
            raise InputError(f"Counts must be finite and not negative, but cell {cell} holds {total[cell]}.")
        if self.by_unit is not None and self.by_unit.shape[1] != total.size:
            raise InputError(f"by_unit has {self.by_unit.shape[1]} columns; give one per cell, {total.size}.")
        if self.squared is not None and np.shape(self.squared) != total.shape:
            raise InputError(
                f"squared has shape {np.shape(self.squared)}; give it that of total, {total.shape}."
            )
        total.flags.writeable = False
        object.__setattr__(self, "total", total)


def count_cells(
    cell: np.ndarray, starts: np.ndarray, weight: np.ndarray | None, shape: tuple[int, ...]
) -> Counts:
    """Count rows by unit and cell. Unit i has the rows from `starts[i]`, and cell -1 is left out."""
    size, units = math.prod(shape), len(starts) - 1
    index = index_type(max(len(cell), size))
    columns, entries, ends = zeros(len(cell), index), zeros(len(cell), np.float64), np.zeros(units + 1, index)
    # Blocks of whole units keep the temporaries in cache, whatever the size of the panel.
    edges = np.unique(np.append(np.searchsorted(starts, np.arange(0, len(cell), BLOCK_ROWS)), units))

    def count(first: int, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = slice(starts[first], starts[last])
        offsets = np.arange(last - first + 1, dtype=index_type(int(last - first) * size)) * size
        kept = cell[rows] >= 0
        keys = np.repeat(offsets[:-1], np.diff(starts[first : last + 1]))
        keys = (keys + cell[rows].astype(keys.dtype, copy=False))[kept]
        if weight is None:
            keys.sort()
            runs = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [len(keys) > 0]]))
            keys, sums = keys.take(runs[:-1]), np.diff(runs)
        else:
            keys, position = np.unique(keys, return_inverse=True)
            sums = np.bincount(position, weight[rows][kept], len(keys))
        bounds = np.searchsorted(keys, offsets)
        return keys - np.repeat(offsets[:-1], np.diff(bounds)), sums, bounds

    # Two threads count about as fast as this one can store their results.
    with ThreadPoolExecutor(2) as pool:
        for first, (cells, sums, bounds) in zip(edges, pool.map(count, edges[:-1], edges[1:]), strict=False):
            done = ends[first]
            columns[done : done + len(cells)], entries[done : done + len(cells)] = cells, sums
            ends[first : first + len(bounds)] = done + bounds
    by_unit = csr_array((entries[: ends[-1]], columns[: ends[-1]], ends), shape=(units, size))
    total = (np.ones(units) @ by_unit).reshape(shape)
    if weight is None:
        return Counts(total, by_unit)
    return Counts(
        total, by_unit, np.bincount(cell.astype(np.intp) + 1, weight**2, size + 1)[1:].reshape(shape)
    )
