"""Solves with a diagonally dominant band matrix, which needs no pivoting.

Each is a scan over states. Under `vmap` the batch goes on the last axis, so that every step of the
scan is one run of vector instructions over the whole batch.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import shifted
from ddcjax_kernels.chunked import by_platform

Rows = Float[Array, "rows states"]


@cache
def _recurrence(reverse: bool) -> Any:
    """y[s] = given[s] + sum over j of weights[s, j] * y[s -/+ (j + 1)], with states on the first axis."""

    @jax.custom_batching.custom_vmap
    def run(weights: Float[Array, "states width ..."], given: Float[Array, "states rows ..."]) -> Array:
        def step(recent: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
            weight, value = inputs
            for lag, earlier in enumerate(recent):
                value = value + weight[lag] * earlier
            return (value, *recent[:-1]), value

        zero = jnp.zeros(given.shape[1:], given.dtype)
        return jax.lax.scan(step, (zero,) * weights.shape[1], (weights, given), reverse=reverse)[1]

    @run.def_vmap
    def batch_last(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        weights, given = (
            jnp.moveaxis(array, 0, -1) if has_batch else array[..., None]
            for array, has_batch in zip(arrays, batched, strict=True)
        )
        return jnp.moveaxis(run(weights, jnp.broadcast_to(given, (*given.shape[:-1], size))), -1, 0), True

    return run


def _scanned(weights: list[Array], rows: Rows, reverse: bool) -> Rows:
    return _recurrence(reverse)(jnp.stack(weights, axis=1), rows.T).T


def _substitute(weights: list[Array], rows: Rows, reverse: bool) -> Rows:
    return by_platform(_scanned, weights, rows, reverse) if weights else rows


class BandFactors(NamedTuple):
    """The matrix (I - L) D (I - U). `below[j]` and `above[j]` hold the entries j + 1 off the diagonal."""

    below: list[Array]
    inverse_diagonal: Float[Array, " states"]
    above: list[Array]

    def solve(self, rows: Rows) -> Rows:
        rows = _substitute(self.below, rows, reverse=False) * self.inverse_diagonal
        return _substitute(self.above, rows, reverse=True)

    def solve_transposed(self, rows: Rows) -> Rows:
        below = [shifted(entries, -lag) for lag, entries in enumerate(self.above, 1)]
        above = [shifted(entries, lag) for lag, entries in enumerate(self.below, 1)]
        return BandFactors(below, self.inverse_diagonal, above).solve(rows)


def factorise_band(diagonals: dict[int, Float[Array, " states"]]) -> BandFactors:
    """Factorise the matrix whose entry (s, s + offset) is `diagonals[offset][s]`."""
    lower, upper = -min(diagonals), max(diagonals)
    zero = jnp.zeros_like(diagonals[0])
    band = [diagonals.get(offset, zero) for offset in range(-lower, upper + 1)]
    if lower and upper:
        band = _eliminate(band, lower)
    inverse = 1 / band[lower]
    below = [-band[lower - lag] * shifted(inverse, -lag) for lag in range(1, lower + 1)]
    return BandFactors(below, inverse, [-entries * inverse for entries in band[lower + 1 :]])


def _eliminate(band: list[Array], lower: int) -> list[Array]:
    """Gaussian elimination by rows. Below the diagonal, each entry is left as it was when eliminated."""
    upper = len(band) - lower - 1

    def step(earlier: Float[Array, "lower upper"], row: Array) -> tuple[Array, Array]:
        for column in range(lower):
            row = row - jnp.pad(row[column] * earlier[column], (column + 1, lower - column))
        return jnp.concatenate([earlier[1:], row[None, lower + 1 :] / row[lower]]), row

    rows = jnp.stack(band, axis=1)
    return list(jax.lax.scan(step, jnp.zeros((lower, upper), rows.dtype), rows)[1].T)
