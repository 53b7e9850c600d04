"""Small array helpers that the kernels share."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

_DLPACK_CPU = 1


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(given: Any) -> Any:
    """A floating array from NumPy, JAX, DLPack or nested lists. Host data stays on the host."""
    if isinstance(given, jax.Array) or is_traced(given):
        given = jnp.asarray(given)
    elif hasattr(given, "__dlpack__") and not isinstance(given, np.ndarray):
        # JAX would round float64 without a word while its 64-bit mode is off.
        given = (np if given.__dlpack_device__()[0] == _DLPACK_CPU else jnp).from_dlpack(given)
    else:
        given = np.asarray(given)
    if jnp.issubdtype(given.dtype, jnp.floating):
        return given
    if given.dtype.kind in "biuO":
        with suppress(TypeError, ValueError):
            return given.astype(float)
    raise ValueError(f"An array must hold real numbers, not {given.dtype} such as {given.ravel()[:1]!r:.60}.")


def read_array(given: Any, name: str) -> Any:
    """`as_array`, with errors that name the argument."""
    try:
        return as_array(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from error


def refuse_rounding(array: Any) -> None:
    if array.dtype == np.float64 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "The input is float64, which JAX would round to float32. Call inside `with jax.enable_x64(True):`, "
            "or pass float32."
        )


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative flowing through its arrays."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def shifted(array: Float[Array, "... states"], offset: int) -> Float[Array, "... states"]:
    """Entry s of the result is entry s + `offset` of `array`, or zero past either end."""
    if offset == 0:
        return array
    if abs(offset) >= array.shape[-1]:
        return jnp.zeros_like(array)
    edges = [(0, 0, 0)] * (array.ndim - 1) + [(-offset, offset, 0)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), edges)


def largest(vector: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest magnitude, or infinity if there is a NaN, which XLA's own maximum can skip."""
    return jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)), initial=0.0)


def largest_relative(change: Float[Array, " n"], vector: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest change in any entry, relative to one plus that entry's own size."""
    return largest(change / (1 + jnp.abs(vector)))
