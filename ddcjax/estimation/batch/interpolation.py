"""Starts at new points, as weighted sums of the solutions at the points of a grid."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from ddcjax.runtime.parallel.devices import devices

Where = Float[np.ndarray, "axes points"]
Stencil = tuple[Int[np.ndarray, "points terms"], Float[np.ndarray, "points terms"]]

# A polynomial's most anchors along one axis, and along all of them.
_MOST_PER_AXIS, _MOST_TERMS = 10, 64
# Among uneven anchors a polynomial's weights can add up to far more than one, and magnify every error.
_MOST_WEIGHT = 100
# A gap is cut more finely than its error asks, since derivatives are rougher than values; but only so far at once.
_SPARE, _MOST_PIECES = 1.3, 4


class Table:
    """Solutions in rows, and then one to use in place of a failure. Each accelerator keeps a copy."""

    def __init__(self, rows: Float[np.ndarray, "rows start"], fallback: Float[np.ndarray, " start"]) -> None:
        self.failed = np.isnan(rows[:, 0])
        self.rows = np.concatenate([rows, fallback[None]])
        self._copies: dict[Any, Array] = {}

    def on_device(self) -> Array:
        if (device := devices()[0]) not in self._copies:
            # With few sizes, other grids need no new program.
            spare = (1 << (len(self.rows) - 1).bit_length()) - len(self.rows)
            self._copies[device] = jax.device_put(np.pad(self.rows, ((0, spare), (0, 0))))
        return self._copies[device]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}

    def predict(self, stencil: Stencil) -> "Prediction":
        rows, weights = stencil
        if self.failed.any():
            failed = self.failed[rows].any(axis=1, keepdims=True)
            rows, weights = (
                np.where(failed, len(self.failed), rows),
                np.where(failed, 1 / rows.shape[1], weights),
            )
        return Prediction(self, rows, weights)


class Prediction:
    """Starts that are not computed until they are used, so that an accelerator is sent only their weights."""

    def __init__(self, table: Table, rows: np.ndarray, weights: np.ndarray) -> None:
        self.table, self.rows, self.weights = table, rows, weights

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, points: Any) -> "Prediction":
        return Prediction(self.table, self.rows[points], self.weights[points])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Float[np.ndarray, "points start"]:
        edges = np.arange(len(self) + 1) * self.rows.shape[1]
        entries = self.weights.ravel(), self.rows.ravel(), edges
        return scipy.sparse.csr_array(entries, (len(self), len(self.table.rows))) @ self.table.rows

    def on_device(self) -> Float[Array, "points start"]:
        return _weighted_sums(self.table.on_device(), self.rows, self.weights)


@jax.jit
def _weighted_sums(table: Array, rows: Array, weights: Array) -> Array:
    return jnp.sum(table[rows] * weights[..., None], axis=1)


def nearest(axis: Float[np.ndarray, " values"], at: np.ndarray) -> np.ndarray:
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, at)


def hermite(axes: list[np.ndarray], where: Where) -> Stencil:
    """Cubic along the longest axis, and linear from the nearest anchor in the others.

    Each anchor has a row for its solution, and then one for its slope along each axis.
    """
    shape, rows, weights = tuple(map(len, axes)), [], []
    main = int(np.argmax(shape))
    place = np.interp(where[main], axes[main], np.arange(shape[main]))
    left = place.astype(int)
    right, share = np.minimum(left + 1, shape[main] - 1), place - left
    index = [left if k == main else nearest(each, where[k]) for k, each in enumerate(axes)]
    for corner, near in ((left, 1 - share), (right, share)):
        index[main] = corner
        row, level = np.ravel_multi_index(index, shape) * (1 + len(axes)), near**2 * (3 - 2 * near)
        rows += [row + entry for entry in range(1 + len(axes))]
        weights.append(level)
        weights += [
            (near**2 if k == main else level) * (where[k] - axes[k][index[k]]) for k in range(len(axes))
        ]
    return np.stack(rows, axis=1), np.stack(weights, axis=1)


def lagrange(axes: list[np.ndarray], where: Where, most: int = _MOST_PER_AXIS) -> Stencil:
    """A polynomial through the nearest anchors along each axis. It needs no slopes."""
    varied = max(1, sum(len(axis) > 1 for axis in axes))
    most = min(most, int(_MOST_TERMS ** (1 / varied) + 1e-9))

    def along(axis: np.ndarray, at: np.ndarray) -> Stencil:
        count = min(most, len(axis))
        rows = np.clip(axis.searchsorted(at) - count // 2, 0, len(axis) - count)[:, None] + np.arange(count)
        knots, same = axis[rows], np.eye(count, dtype=bool)
        spans = np.where(same, 1, knots[:, :, None] - knots[:, None])
        weights = np.where(same, 1, (at[:, None] - knots)[:, None] / spans).prod(axis=2)
        unstable = np.abs(weights).sum(axis=1, keepdims=True) > _MOST_WEIGHT
        return rows, np.where(unstable, rows == nearest(axis, at)[:, None], weights)

    def joined(so_far: Stencil, k: int) -> Stencil:
        rows, weights = along(axes[k], where[k])
        return (
            (so_far[0][:, :, None] * len(axes[k]) + rows[:, None]).reshape(len(rows), -1),
            (so_far[1][:, :, None] * weights[:, None]).reshape(len(rows), -1),
        )

    return reduce(joined, range(1, len(axes)), along(axes[0], where[0]))


def missing_anchors(
    axis: Float[np.ndarray, " anchors"], values: Float[np.ndarray, "anchors entries"], tolerance: float
) -> Float[np.ndarray, " more"]:
    """Where along an axis `lagrange` needs more anchors to predict these values within a relative tolerance.

    A polynomial of higher degree shows the error, which falls with a power of the spacing.
    """
    middles, table = (axis[1:] + axis[:-1])[None] / 2, Table(values, values[0])
    usual, better = (
        np.asarray(table.predict(lagrange([axis], middles, _MOST_PER_AXIS + more))) for more in (0, 2)
    )
    excess = np.max(np.abs(usual - better) / (1 + np.abs(better)), axis=1) / tolerance
    pieces = np.where(
        excess > 1, np.minimum(np.ceil(_SPARE * excess ** (1 / _MOST_PER_AXIS)), _MOST_PIECES), 1
    )
    cuts = zip(axis[:-1], axis[1:], pieces.astype(int), strict=True)
    return np.concatenate([np.linspace(low, high, count + 1)[1:-1] for low, high, count in cuts])
