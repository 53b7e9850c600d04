"""A long linear recurrence for accelerators, where each step of a scan costs a kernel launch.

The states are cut into about sqrt(states) chunks that advance side by side. Each chunk is solved from
zero and from every unit history; a second short scan then finds the histories that join the chunks.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.linear import Rows

Recurrence = Callable[[list[Array], Rows, bool], Rows]

# A model with fewer states runs in blocks wide enough to pay for the launches.
_LEAST_STATES = 1024


def by_platform(sequential: Recurrence, weights: list[Array], rows: Rows, reverse: bool) -> Rows:
    """`sequential` on a CPU, and in chunks elsewhere. The choice is made when the program is lowered."""
    if rows.shape[1] < _LEAST_STATES:
        return sequential(weights, rows, reverse)
    return jax.lax.platform_dependent(
        weights,
        rows,
        cpu=lambda weights, rows: sequential(weights, rows, reverse),
        default=lambda weights, rows: in_chunks(weights, rows, reverse),
    )


def in_chunks(weights: list[Float[Array, " states"]], rows: Rows, reverse: bool) -> Rows:
    """y[s] = rows[s] + sum over j of weights[j][s] * y[s - j - 1], or y[s + j + 1] if `reverse`."""
    if reverse:
        return in_chunks([each[::-1] for each in weights], rows[:, ::-1], False)[:, ::-1]
    (count, states), width = rows.shape, len(weights)
    length = math.isqrt(states) + 1

    def cut(array: Float[Array, "n states"]) -> Float[Array, "length n chunks"]:
        padded = jnp.pad(array, ((0, 0), (0, -states % length)))
        return padded.reshape(len(array), -1, length).transpose(2, 0, 1)

    def advance(recent: Float[Array, "width n chunks"], inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value = inputs[1] + (inputs[0][:, None] * recent).sum(axis=0)
        return jnp.concatenate([value[None], recent[:-1]]), value

    def join(history: Float[Array, "width count"], end: Float[Array, "width n"]) -> tuple[Array, Array]:
        return end[:, :count] + end[:, count:] @ history, history

    given = cut(jnp.pad(rows, ((0, width), (0, 0))))
    units = jnp.eye(width, count + width, count, dtype=rows.dtype)
    start = jnp.broadcast_to(units[..., None], (width, *given.shape[1:]))
    ends, found = jax.lax.scan(advance, start, (cut(jnp.stack(weights)), given))
    histories = jax.lax.scan(join, jnp.zeros((width, count), rows.dtype), jnp.moveaxis(ends, -1, 0))[1]
    whole = found[:, :count] + jnp.einsum("lwc,cwr->lrc", found[:, count:], histories)
    return whole.transpose(1, 2, 0).reshape(count, -1)[:, :states]
