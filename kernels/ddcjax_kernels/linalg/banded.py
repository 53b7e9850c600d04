"""Solves with a diagonally dominant band matrix, which needs no pivoting.

On a CPU each is a scan over states. Under `vmap` the batch goes on the last axis, so that every step
of the scan is one run of vector instructions over the whole batch. An accelerator takes all states at once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import shifted
from ddcjax_kernels.linalg.chunked import in_chunks
from ddcjax_kernels.linalg.factors import Factorisation, Rows
from ddcjax_kernels.linalg.reduction import CyclicReduction
from ddcjax_kernels.xla.platforms import platform

# From this size, a program that is traced for a CPU also holds the form for an accelerator, in case it is
# exported. For a smaller one, tracing both would add too much to the first call.
_BOTH_FORMS = 1024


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
    return set_xla_metadata(jax.jit(loop)(), xla_cpu_small_call="true", inlineable="false")


def _entry(array: Array, index: Any, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def substitute(weights: list[Array], rows: Rows, reverse: bool) -> Rows:
    if not weights:
        return rows
    scanned, chunked = _recurrence(reverse), partial(in_chunks, reverse=reverse)
    if platform() != "cpu":
        return chunked(weights, rows)
    if rows.shape[1] < _BOTH_FORMS:
        return scanned(weights, rows)
    return jax.lax.platform_dependent(weights, rows, cpu=scanned, default=chunked)


class BandFactors(NamedTuple):
    """The matrix (I - L) D (I - U). `below[j]` and `above[j]` hold the entries j + 1 off the diagonal."""

    below: list[Array]
    inverse_diagonal: Float[Array, " states"]
    above: list[Array]

    def solve(self, rows: Rows) -> Rows:
        rows = substitute(self.below, rows, reverse=False) * self.inverse_diagonal
        return substitute(self.above, rows, reverse=True)

    def solve_transposed(self, rows: Rows) -> Rows:
        below = [shifted(entries, -lag) for lag, entries in enumerate(self.above, 1)]
        above = [shifted(entries, lag) for lag, entries in enumerate(self.below, 1)]
        return BandFactors(below, self.inverse_diagonal, above).solve(rows)


def factorise_band(diagonals: dict[int, Float[Array, " states"]]) -> Factorisation:
    """Factorise the matrix whose entry (s, s + offset) is `diagonals[offset][s]`."""
    lower, upper = -min(diagonals), max(diagonals)
    zero = jnp.zeros_like(diagonals[0])
    if lower and upper and platform() != "cpu":
        inside = {offset: entries * shifted(zero + 1, offset) for offset, entries in diagonals.items()}
        return CyclicReduction.of(
            {offset: -each for offset, each in inside.items()}, sum(inside.values(), zero)
        )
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
