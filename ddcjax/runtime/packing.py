"""Named arrays laid end to end in one vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import InputError, require_known
from ddcjax_kernels.arrays import is_traced

Params = dict[str, Any]


def as_params(given: Any, what: str) -> Params:
    """A dict of finite float64 arrays, from the user's dict of numbers. `what` names the argument."""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict of names and values, not a {type(given).__name__}.")
    params = {}
    for name, value in given.items():
        if not isinstance(name, str):
            raise InputError(f"The names in {what} must be text, not {name!r}.")
        params[name] = (
            jnp.asarray(value, float) if is_traced(value) else as_numbers(value, f"{name!r} in {what}")
        )
    return params


def as_numbers(value: Any, what: str) -> Float[np.ndarray, "..."]:
    """`value` as an array of finite floats."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r:.60}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but holds {array[~np.isfinite(array)].flat[0]}.")
    return array.astype(np.float64)


def as_count(value: Any, what: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def plain(array: Any) -> Any:
    """An array as NumPy, with a scalar in place of no dimensions. A tracer stays as it is."""
    return array if is_traced(array) else np.asarray(array)[()]


@dataclass(frozen=True)
class Packing:
    """The order and shapes of named arrays. It is hashable, so it can be a static argument."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> "Packing":
        return cls(tuple(arrays), tuple(tuple(np.shape(array)) for array in arrays.values()))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def labels(self) -> list[str]:
        """One label per entry: "RC", or "cost[0]" and "cost[1]" for a vector."""
        return [
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def position(self, label: str, what: str) -> int:
        """Where the entry with this label lies. `what` names the kind of thing, for the error."""
        labels = self.labels
        if label in self.names and label not in labels:
            first = next(each for each in labels if each.startswith(f"{label}["))
            raise InputError(f"The {what} {label!r} is an array. Name one entry of it, such as {first!r}.")
        require_known(label, labels, what)
        return labels.index(label)

    def pack(self, arrays: Mapping[str, Any]) -> Float[Array, " size"]:
        values = [arrays[name] for name in self.names]
        module: Any = jnp if is_traced(values) else np
        return module.concatenate([module.ravel(value) for value in values] or [np.zeros(0)]).astype(float)

    def unpack(self, vector: Any, axis: int = -1) -> Params:
        """Split `axis` of `vector` into the named shapes. The other axes stay where they are."""
        axis, arrays, start = axis % vector.ndim, {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            part = vector[(slice(None),) * axis + (slice(start, start + math.prod(shape)),)]
            arrays[name] = plain(part.reshape(vector.shape[:axis] + shape + vector.shape[axis + 1 :]))
            start += math.prod(shape)
        return arrays

    def unpack_jacobian(self, columns: "Packing", matrix: Any) -> dict[str, Params]:
        """From (..., self.size, columns.size) to a dict of dicts: row name, then column name."""
        return {name: columns.unpack(rows) for name, rows in self.unpack(matrix, axis=-2).items()}
