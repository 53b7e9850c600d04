"""Finding the structure of a concrete transition matrix. Only exact structure counts."""

from typing import Any

import numpy as np
import scipy.sparse

from ddcjax_kernels.arrays import as_array, is_traced
from ddcjax_kernels.linalg.operators import (
    Banded,
    Dense,
    EvenSparse,
    LowRank,
    Operator,
    RepeatingSparse,
    Sparse,
)

# Past these, the structured solve costs more than it saves.
MAX_BAND = 16
MAX_RANK = 16
# Up to this many states, a dense factorisation beats an iterative solve.
MAX_DENSE_STATES = 1500
# Filling short rows with zeros pays, up to this many times the entries.
_MOST_PADDING = 1.5
# A diagonal needs no indices, so it can hold more zeros. Each one lengthens the compiled program.
_MOST_DIAGONAL_PADDING, _MOST_DIAGONALS = 3, 100


def as_operator(matrix: Any, detect: bool = True) -> Operator:
    """An operator for a dense or sparse matrix, in the cheapest form that reproduces it.

    Operators pass through. A traced matrix stays dense, because its zeros cannot be seen.
    """
    if isinstance(matrix, Operator):  # type: ignore[misc]
        return matrix
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if hasattr(matrix, "nse"):
        _require_square(matrix.shape)
        if is_traced(matrix) or not detect:
            # JAX pads a sparse matrix with entries that lie outside it.
            real = (matrix.indices < matrix.shape[0]).all(axis=1)
            rows, columns = (matrix.indices * real[:, None]).T
            return Sparse(rows, columns, matrix.data * real, matrix.shape[0])
        inside = (np.asarray(matrix.indices) < matrix.shape[0]).all(axis=1)
        places = tuple(np.asarray(matrix.indices)[inside].T)
        matrix = scipy.sparse.coo_array((np.asarray(matrix.data)[inside], places), shape=matrix.shape)
    if not scipy.sparse.issparse(matrix):
        matrix = as_array(matrix)
        if is_traced(matrix) or not detect:
            return Dense(matrix)
        matrix = np.asarray(matrix)
    _require_square(matrix.shape)
    entries = scipy.sparse.csr_array(matrix, copy=True)
    entries.data = as_array(entries.data)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    found = detect and (_repeated_rows(entries) or _band_and_columns(entries.tocoo()))
    return found or _unstructured(entries.tocoo(), detect)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"A transition matrix must be square, not of shape {shape}.")


def _repeated_rows(matrix: Any) -> LowRank | None:
    """Few distinct rows: the next state forgets most of the present one, as after a renewal."""
    states = matrix.shape[0]
    seen: dict[tuple[bytes, bytes], int] = {}
    first_like = np.empty(states, int)
    for state in range(states):
        row = slice(*matrix.indptr[state : state + 2])
        first_like[state] = seen.setdefault(
            (matrix.indices[row].tobytes(), matrix.data[row].tobytes()), state
        )
        if len(seen) > min(MAX_RANK, states // 4):
            return None
    distinct = np.array(list(seen.values()))
    return LowRank((first_like[:, None] == distinct).astype(matrix.dtype), matrix[distinct].toarray())


def _band_and_columns(matrix: Any) -> Operator | None:
    """A narrow band (wear, capital), plus a few states that can be reached from afar (breakdown)."""
    states = matrix.shape[0]
    offset = matrix.col.astype(int) - matrix.row
    reach, most = min(MAX_BAND, states // 4), min(MAX_RANK, states // 4)
    far = np.unique(matrix.col[np.abs(offset) > reach])
    if len(far) > most:
        return None
    in_band = ~np.isin(matrix.col, far)
    parts: list[Operator] = []
    if in_band.any():
        offsets, diagonal = np.unique(offset[in_band], return_inverse=True)
        if max(offsets[-1], 0) - min(offsets[0], 0) > reach:
            return None
        diagonals = np.zeros((len(offsets), states), matrix.dtype)
        diagonals[diagonal, matrix.row[in_band]] = matrix.data[in_band]
        parts.append(Banded(diagonals, offsets))
    if len(far):
        targets = (far[:, None] == np.arange(states)).astype(matrix.dtype)
        parts.append(LowRank(matrix.tocsc()[:, far].toarray(), targets))
    return sum(parts[1:], parts[0]) if parts else None


def _unstructured(matrix: Any, detect: bool) -> Operator:
    states = matrix.shape[0]
    upper, lower = (matrix.col >= matrix.row).all(), (matrix.col <= matrix.row).all()
    # A smaller matrix is factorised in full, so its zeros count only in products, where BLAS is hard to beat.
    few = detect and matrix.nnz < states**2 / 16 and not (upper or lower)
    if few or (states > MAX_DENSE_STATES and matrix.nnz < states**2 / 8):
        return (detect and _on_diagonals(matrix)) or _sparse(matrix, detect)
    return Dense(matrix.toarray(), None if not detect else "upper" if upper else "lower" if lower else None)


def _on_diagonals(matrix: Any) -> Banded | None:
    """Few diagonals, however far apart: several state variables that each move a little."""
    states = matrix.shape[0]
    offsets, diagonal = np.unique(matrix.col.astype(int) - matrix.row, return_inverse=True)
    if not 0 < len(offsets) <= min(_MOST_DIAGONALS, _MOST_DIAGONAL_PADDING * matrix.nnz / states):
        return None
    diagonals = np.zeros((len(offsets), states), matrix.dtype)
    diagonals[diagonal, matrix.row] = matrix.data
    return Banded(diagonals, offsets)


def _sparse(matrix: Any, detect: bool) -> Sparse:
    """`matrix` lists its entries row by row."""
    states = matrix.shape[0]
    lengths = np.bincount(matrix.row, minlength=states)
    if not 0 < lengths.max() * states <= _MOST_PADDING * matrix.nnz:
        return Sparse(matrix.row, matrix.col, matrix.data, states)
    filled = (np.arange(lengths.max()) < lengths[:, None]).ravel()
    rows = np.repeat(np.arange(states, dtype=matrix.row.dtype), lengths.max())
    columns, values = np.zeros_like(rows), np.zeros(len(rows), matrix.dtype)
    columns[filled], values[filled] = matrix.col, matrix.data
    if detect:
        contents = np.hstack([each.reshape(states, -1).view(np.uint8) for each in (columns, values)])
        _, distinct, kind = np.unique(contents.view(f"V{contents.shape[1]}").ravel(), True, True)
        if len(distinct) <= states // 4:
            return RepeatingSparse(rows, columns, values, states, distinct, kind)
    return EvenSparse(rows, columns, values, states)
