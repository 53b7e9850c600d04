"""A linear recurrence for accelerators, where each step of a scan costs a kernel launch.

The states are cut into short chunks that advance side by side. Each chunk is solved from zero and from
every unit history. Joining chunks in pairs, again and again, then finds the history that each starts from.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.linalg.factors import Rows
from ddcjax_kernels.linalg.reduction import small_product

_LEAST_LENGTH = 8


def in_chunks(weights: list[Float[Array, " states"]], rows: Rows, reverse: bool) -> Rows:
    """y[s] = rows[s] + sum over j of weights[j][s] * y[s - j - 1], or y[s + j + 1] if `reverse`."""
    if reverse:
        return in_chunks([each[::-1] for each in weights], rows[:, ::-1], False)[:, ::-1]
    (count, states), width = rows.shape, len(weights)
    length = max(_LEAST_LENGTH, width)

    def cut(array: Float[Array, "n states"]) -> Float[Array, "length chunks n"]:
        padded = jnp.pad(array, ((0, 0), (0, -states % length)))
        return padded.reshape(len(array), -1, length).T

    def after(history: Float[Array, "chunks width n"], values: Float[Array, "chunks any all"]) -> Array:
        """`values` in terms of what came before `history`. Their last `width` columns answer to unit histories."""
        own = jnp.pad(values[..., :count], ((0, 0), (0, 0), (0, history.shape[-1] - count)))
        return own + small_product(values[..., count:], history)

    given, found = cut(jnp.pad(rows, ((0, width), (0, 0)))), []
    recent = jnp.tile(jnp.eye(width, count + width, count, dtype=rows.dtype), (given.shape[1], 1, 1))
    for weight, value in zip(cut(jnp.stack(weights)), given, strict=True):
        found.append(value[:, None] + small_product(weight[:, None], recent))
        recent = jnp.concatenate([found[-1], recent[:, :-1]], axis=1)
    histories = jnp.pad(jax.lax.associative_scan(after, recent)[:-1, :, :count], ((1, 0), (0, 0), (0, 0)))
    return after(histories, jnp.concatenate(found, axis=1)).reshape(-1, count)[:states].T
