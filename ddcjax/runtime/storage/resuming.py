"""Whether a store holds the work of this very call, on whatever machine it was begun.

Computed numbers differ in their last bits between processors, and traces between versions of JAX. So a
store is identified by the exact inputs alone, and the model is confirmed by computing some points again.
"""

from typing import NamedTuple

import numpy as np

from ddcjax.runtime.parallel.devices import Arrays

# Two searches for one estimate, its derivatives or its errors agree far more closely than this.
_RELATIVE = 1e-6
# What rounding leaves of a zero: relative to the largest number in its array, and to the largest in any.
_ZERO_IN_ARRAY, _ZERO_IN_ALL = 1e-10, 1e-13
# A search on the edge of failure may fail on one machine only. This share of the points may do so.
_BORDERLINE = 0.25


class Identity(NamedTuple):
    """What a batch is known by.

    Attributes:
        fingerprint: A digest of everything, traces and computed numbers included.
        inputs: A digest of the inputs that are the same, bit for bit, on every machine and in every version.
            Without one, a store must have the same fingerprint.
        labels: The names of the columns of the array "value".
        rough: The arrays that are not computed to full precision, and so confirm nothing.
    """

    fingerprint: str
    inputs: str = ""
    labels: tuple[str, ...] = ()
    rough: tuple[str, ...] = ()


def evenly_spaced(points: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of these, evenly from the first to the last."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).round().astype(int)]


def has_numbers(arrays: Arrays) -> bool:
    """A point that failed has none, and says little about the model."""
    floats = [each for each in arrays.values() if each.dtype.kind == "f"]
    return any(np.isfinite(each).any() for each in floats)


def agree(stored: Arrays, computed: Arrays) -> bool:
    """Whether two computations of some points differ by no more than two machines' would."""
    count = len(next(iter(stored.values())))
    pairs = [(stored[name].reshape(count, -1), computed[name].reshape(count, -1)) for name in stored]
    sizes = [np.where(np.isfinite(old), np.abs(old, dtype=float), 0) for old, _ in pairs]
    largest = max(
        size.max(initial=0) * (old.dtype.kind == "f") for (old, _), size in zip(pairs, sizes, strict=True)
    )
    borderline = np.zeros(count, bool)
    for (old, new), size in zip(pairs, sizes, strict=True):
        if old.dtype.kind != "f":
            borderline |= (old != new).any(axis=1)
            continue
        borderline |= (np.isfinite(old) != np.isfinite(new)).any(axis=1)
        zero = _ZERO_IN_ARRAY * size.max(initial=0) + _ZERO_IN_ALL * min(largest, 1 / _RELATIVE)
        # A column's usual size is the scale of an entry that happens to lie near zero.
        allowed = _RELATIVE * (size + np.median(size, axis=0)) + zero
        both = np.isfinite(old) & np.isfinite(new)
        if (np.abs(old[both] - new[both]) > allowed[both]).any():
            return False
    return bool(borderline.mean() <= _BORDERLINE)
