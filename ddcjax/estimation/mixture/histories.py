"""Units' histories, reduced to what a mixture's likelihood needs: their counts of choices and first states."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from ddcjax.data import Counts, Panel
from ddcjax.errors import DataWarning, InputError, warn

# A dense product beats a sparse one until fewer than this share of the entries are filled.
_DENSE_SHARE, _ALWAYS_DENSE = 1 / 16, 2**16


class Histories(eqx.Module):
    """A table with one row per distinct history: its choices by (state, action), then a 1 at its first state.

    The table is dense, or else `entries` lie at `places`. Empty rows and entries round its size up, so
    that other data of about the same size need no new program.
    """

    entries: Float[Array, "..."]
    places: tuple[Int[Array, " entries"], Int[Array, " entries"]] | None
    shape: tuple[int, int] = eqx.field(static=True)

    def sums(self, by_cell: Float[Array, "types cells"]) -> Float[Array, "types histories"]:
        """The sum of `by_cell` over each history."""
        if self.places is None:
            return jnp.einsum("tc,hc->th", by_cell, self.entries)
        rows, columns = self.places
        return jax.ops.segment_sum(self.entries[:, None] * by_cell.T[columns], rows, self.shape[0]).T


class Tabulated(NamedTuple):
    """The distinct histories, how many units have each, and which one each unit has."""

    histories: Histories
    counts: Counts
    of_unit: Int[np.ndarray, " units"]
    first_states: Float[np.ndarray, " states"]


def _rounded_up(count: int) -> int:
    return 1 << (count - 1).bit_length()


def unit_weights(panel: Panel) -> Float[np.ndarray, " units"]:
    if panel.weight is None:
        return np.ones(panel.n_units)
    weights = panel.weight[panel.unit_starts[:-1]]
    differs = panel.weight != weights[panel.unit]
    if differs.any():
        raise InputError(
            f"The weight changes within a unit at {panel.locate(int(differs.argmax()))}. A mixture's likelihood "
            "is over whole histories, so give each unit one weight."
        )
    return weights


def _distinct(table: scipy.sparse.csr_array) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " rows"]]:
    """One row of each kind, and each row's kind."""
    rows = np.split(np.column_stack([table.indices, table.data]), table.indptr[1:-1])
    seen: dict[bytes, int] = {}
    kinds = np.fromiter((seen.setdefault(row.tobytes(), len(seen)) for row in rows), int, len(rows))
    return np.unique(kinds, return_index=True)[1], kinds


def tabulate(panel: Panel, n_states: int, actions: tuple[str, ...]) -> Tabulated:
    units, weights, first = panel.n_units, unit_weights(panel), panel.state[panel.unit_starts[:-1]]
    if gaps := len(panel) - units - int(panel.has_next.sum()):
        warn(
            f"The histories have {gaps:,} gaps. The state after a gap is taken to say nothing about the type, "
            "though it depends on the choices that were missed.",
            DataWarning,
        )
    choices, everyone = n_states * len(actions), np.arange(units)
    cells = panel.state.astype(np.int64) * len(actions) + panel.choice_codes(actions)
    places = np.concatenate([panel.unit, everyone]), np.concatenate([cells, choices + first])
    table = scipy.sparse.csr_array((np.ones(len(panel) + units), places), (units, choices + n_states))
    table.sum_duplicates()
    examples, of_unit = _distinct(table)
    table, shape = table[examples].tocoo(), (min(units, _rounded_up(len(examples))), table.shape[1])

    if shape[0] * shape[1] <= max(_ALWAYS_DENSE, table.nnz / _DENSE_SHARE):
        histories = Histories(np.pad(table.toarray(), ((0, shape[0] - len(examples)), (0, 0))), None, shape)  # type: ignore[arg-type]
    else:
        entries, rows, columns = (
            np.pad(each, (0, _rounded_up(table.nnz) - table.nnz))
            for each in (table.data, table.row, table.col)
        )
        histories = Histories(entries, (rows, columns), shape)  # type: ignore[arg-type]
    counts = Counts(
        np.bincount(of_unit, weights, shape[0]),
        scipy.sparse.csr_array((weights, (everyone, of_unit)), (units, shape[0])),
        None if panel.weight is None else np.bincount(of_unit, weights**2, shape[0]),
    )
    return Tabulated(histories, counts, of_unit, np.bincount(first, weights, n_states) / weights.sum())
