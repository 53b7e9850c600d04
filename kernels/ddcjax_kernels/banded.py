"""Solves with a diagonally dominant band matrix, which needs no pivoting.

Each is a scan over states. Under `vmap` the batch goes on the last axis, so that every step of the
scan is one run of vector instructions over the whole batch.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import shifted
from ddcjax_kernels.chunked import by_platform

Rows = Float[Array, "rows states"]


@cache
def _recurrence(reverse: bool) -> Any:
    """y[:, s] = given[:, s] + sum over j of weights[j][s] * y[:, s -/+ (j + 1)], in the place of `given`."""

    @jax.custom_batching.custom_vmap
    def run(weights: list[Float[Array, "states ..."]], given: Float[Array, "rows states ..."]) -> Array:
        def step(done: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
            (rows, *recent), state = now, given.shape[1] - 1 - done if reverse else done
            value = _entry(rows, state, 1)
            for weight, earlier in zip(weights, recent, strict=True):
                value += _entry(weight, state, 0) * earlier
            rows = jax.lax.dynamic_update_slice_in_dim(rows, value, state, 1, allow_negative_indices=False)
            return rows, value, *recent[:-1]

        history = [jnp.zeros_like(given[:, :1])] * len(weights)
        # Unrolled, this loop would copy all the rows at each step.
        return _as_one_kernel(lambda: jax.lax.fori_loop(0, given.shape[1], step, (given, *history))[0])

    @run.def_vmap
    def batch_last(size: int, batched: list[Any], *arrays: Any) -> tuple[Array, bool]:
        weights, given = jax.tree.map(
            lambda array, has_batch: jnp.moveaxis(array, 0, -1) if has_batch else array[..., None],
            list(arrays),
            batched,
        )
        return jnp.moveaxis(run(weights, jnp.broadcast_to(given, (*given.shape[:-1], size))), -1, 0), True

    return run


def _as_one_kernel(loop: Callable[[], Array]) -> Array:
    """On a CPU, XLA would otherwise dispatch each operation of each step. It does this only for tiny loops."""
    if jax.default_backend() != "cpu":
        return loop()
    return set_xla_metadata(jax.jit(loop)(), xla_cpu_small_call="true", inlineable="false")


def _entry(array: Array, index: Any, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def _scanned(weights: list[Array], rows: Rows, reverse: bool) -> Rows:
    return _recurrence(reverse)(weights, rows)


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
