"""The distributions that replicates' data are drawn from. What a seed draws from each must not change.

Calling one draws some replicates with NumPy. `on_device()` gives a JAX function from a key to one replicate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox import Partial
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float
from scipy.sparse import issparse

from ddcjax.data import Counts
from ddcjax.errors import InputError
from ddcjax.runtime.parallel.blocks import Arrays

# A dense product beats a sparse one until fewer than this share of the entries are filled.
_DENSE_SHARE, _DENSE_ENTRIES = 0.1, 2**22


class Multinomial:
    """Redraws each row of a table with its total held, from these probabilities or else from its own shares."""

    def __init__(self, name: str, counts: Counts, probabilities: np.ndarray | None = None) -> None:
        if counts.squared is not None or np.any(counts.total != counts.total.round()):
            raise InputError(
                f"The counts of {name} are weighted or are not whole numbers, so they cannot be redrawn from "
                "their totals. Give the panel and resample its units, or give unweighted counts. Transitions "
                "that are known, not estimated, should be given as matrices."
            )
        table = counts.total.reshape(-1, counts.total.shape[-1])
        self.name, self.shape, self.rows = name, counts.total.shape, np.flatnonzero(table.any(axis=1))
        self.totals = table[self.rows].sum(axis=1).astype(np.int64)
        weights = (table if probabilities is None else probabilities)[self.rows]
        self.probabilities = weights / weights.sum(axis=1, keepdims=True)

    def _tables(self, rows: Float[np.ndarray, "count rows outcomes"]) -> np.ndarray:
        table = np.zeros((len(rows), np.prod(self.shape[:-1], dtype=int), self.shape[-1]))
        table[:, self.rows] = rows
        return table.reshape(-1, *self.shape)

    def mean(self) -> np.ndarray:
        return self._tables((self.totals[:, None] * self.probabilities)[None])[0]

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        # With the replicates innermost, NumPy prepares each row's distribution once.
        drawn = rng.multinomial(self.totals[:, None], self.probabilities[:, None], (len(self.rows), count))
        return {self.name: self._tables(drawn.swapaxes(0, 1))}

    def on_device(self) -> Partial:
        return Partial(_multinomial, self.name, self.shape, self.rows, self.totals, self.probabilities)


def _multinomial(
    name: str, shape: tuple[int, ...], rows: Array, totals: Array, shares: Array, key: Array
) -> Any:
    table = jnp.zeros(shape).reshape(-1, shape[-1])
    return {name: table.at[rows].set(jax.random.multinomial(key, totals, shares)).reshape(shape)}


class Units:
    """Draws units with replacement, and sums their counts. If `keep_weights`, "units" counts each one's draws."""

    def __init__(self, units: int, tables: dict[str, Counts], keep_weights: bool) -> None:
        self.units, self.keep_weights = units, keep_weights
        self.tables: dict[str, tuple[Any, tuple[int, ...]]] = {}
        for name, counts in tables.items():
            if (rows := counts.by_unit) is not None:
                is_dense = units * rows.shape[1] <= min(_DENSE_ENTRIES, rows.nnz / _DENSE_SHARE)
                self.tables[name] = (rows.toarray() if is_dense else rows, counts.total.shape)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        picks = rng.integers(self.units, size=(count, self.units)) + self.units * np.arange(count)[:, None]
        weights = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)
        drawn = {name: (weights @ rows).reshape(-1, *shape) for name, (rows, shape) in self.tables.items()}
        return drawn | ({"units": weights} if self.keep_weights else {})

    def on_device(self) -> Partial:
        tables = {
            name: (BCOO.from_scipy_sparse(rows) if issparse(rows) else rows, shape)
            for name, (rows, shape) in self.tables.items()
        }
        return Partial(_units, self.units, tables, self.keep_weights)


def _units(units: int, tables: dict[str, Any], keep_weights: bool, key: Array) -> Any:
    weights = jnp.zeros(units).at[jax.random.randint(key, (units,), 0, units)].add(1)
    drawn = {name: (weights @ rows).reshape(shape) for name, (rows, shape) in tables.items()}
    return drawn | ({"units": weights} if keep_weights else {})


class Normal(NamedTuple):
    """Draws a vector of mean zero and covariance root'root."""

    name: str
    root: Float[np.ndarray, "factors entries"]

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        return {self.name: rng.standard_normal((count, len(self.root))) @ self.root}

    def on_device(self) -> Partial:
        return Partial(_normal, self.name, self.root)


def _normal(name: str, root: Array, key: Array) -> Any:
    return {name: jax.random.normal(key, (len(root),)) @ root}
