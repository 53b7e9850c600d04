"""Tables of counts: all that a likelihood without unobserved types needs of the data."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ddcjax.data import limits
from ddcjax.data.arrays import chunks, in_threads, index_type, zeros
from ddcjax.data.labels import Labelled, counts_in_order
from ddcjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Counts:
    """A table of counts. `Counts(total)` builds one from a published table, which it copies.

    Attributes:
        total: The weighted count in each cell.
        by_unit: One row per unit of the panel and one column per cell of `total.ravel()`, or None
            where only totals are known. Row i is the same unit in every table of one panel.
        squared: The sum of squared weights in each cell, or None if the rows have no weights.
        action_labels: The labels of the columns, if `total` was a data frame. Not an argument.
    """

    total: Float[np.ndarray, "*table"]
    by_unit: csr_array | None = None
    squared: Float[np.ndarray, "*table"] | None = None
    action_labels: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        ordered, columns = counts_in_order(self.total)
        if ordered is not self.total:
            self._require_one_order(ordered)
        object.__setattr__(self, "action_labels", columns)
        try:
            total = np.array(ordered, dtype=np.float64)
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
        object.__setattr__(self, "total", _read_only(total))
        if self.squared is not None:
            object.__setattr__(self, "squared", _read_only(np.array(self.squared, dtype=np.float64)))
        # A table by unit can be large, so one that nobody can change is shared.
        if self.by_unit is not None and not (
            isinstance(self.by_unit, csr_array) and not self.by_unit.data.flags.writeable
        ):
            by_unit = csr_array(self.by_unit, copy=True)
            by_unit.sum_duplicates()
            _read_only(by_unit.data)
            object.__setattr__(self, "by_unit", by_unit)

    def for_actions(self, actions: Sequence[str]) -> "Counts":
        """With labelled columns in the order of these actions."""
        if not self.action_labels:
            return self
        table = Labelled(self.total, "The table of counts", (), self.action_labels)
        total = table.arranged((), [actions]).values
        self._require_one_order(total)
        return Counts(total, self.by_unit, self.squared)

    def _require_one_order(self, ordered: object) -> None:
        has_more = self.by_unit is not None or self.squared is not None
        if has_more and not np.array_equal(np.asarray(ordered), self.total):
            raise InputError(
                "The labels of the counts are not in the model's order, which by_unit and squared must "
                "follow. Put all three in that order."
            )


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def count_cells(
    cells: Callable[[slice], np.ndarray],
    starts: np.ndarray,
    weight: np.ndarray | None,
    shape: tuple[int, ...],
) -> Counts:
    """Count rows by unit and cell. Unit i has the rows from `starts[i]`, and cell -1 is left out.

    `cells` gives the cells of a run of whole units, so that no array of them all is needed.
    """
    size, units, length = math.prod(shape), len(starts) - 1, int(starts[-1])
    limits.TABLE_CELLS.check(size, f"A table of shape {shape}")
    index = index_type(max(length, size))
    columns, entries, ends = zeros(length, index), zeros(length, np.float64), np.zeros(units + 1, index)
    # Chunks of whole units keep the temporaries in cache, whatever the size of the panel.
    edges = np.unique(np.append(np.searchsorted(starts, [rows.start for rows in chunks(length)]), units))
    # A chunk learns from the one before where its entries go, and tells the next before it stores them.
    places: list[Future[int]] = [Future() for _ in edges]
    places[0].set_result(0)

    def count(chunk: int) -> None:
        first, last = edges[chunk : chunk + 2]
        rows = slice(starts[first], starts[last])
        try:
            offsets = np.arange(last - first + 1, dtype=index_type(int(last - first) * size)) * size
            cell, keys = cells(rows), np.repeat(offsets[:-1], np.diff(starts[first : last + 1]))
            keys += cell.astype(keys.dtype, copy=False)
            kept = cell >= 0 if cell.min() < 0 else slice(None)
            keys, sums = _sums_by_key(keys[kept], None if weight is None else weight[rows][kept])
            begin = places[chunk].result()
        except BaseException as error:
            places[chunk + 1].set_exception(error)
            raise
        places[chunk + 1].set_result(begin + len(keys))
        bounds, stored = np.searchsorted(keys, offsets), slice(begin, begin + len(keys))
        np.subtract(keys, np.repeat(offsets[:-1], np.diff(bounds)), out=columns[stored])
        entries[stored], ends[first + 1 : last + 1] = sums, begin + bounds[1:]

    in_threads(count, range(len(edges) - 1))
    by_unit = csr_array((entries[: ends[-1]], columns[: ends[-1]], ends), shape=(units, size))
    _read_only(by_unit.data)
    total = (np.ones(units) @ by_unit).reshape(shape)
    if weight is None:
        return Counts(total, by_unit)
    squared = np.bincount(cells(slice(0, length)).astype(np.intp) + 1, weight**2, size + 1)
    return Counts(total, by_unit, squared[1:].reshape(shape))


def _sums_by_key(keys: np.ndarray, weight: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and the weight or the number of each. `keys` may be reordered."""
    if weight is not None:
        keys, position = np.unique(keys, return_inverse=True)
        return keys, np.bincount(position, weight, len(keys))
    keys.sort()
    runs = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [len(keys) > 0]]))
    return keys.take(runs[:-1]), np.diff(runs)
