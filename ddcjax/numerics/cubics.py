"""Hermite cubics: two values and two slopes fix one on each interval."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Cubics(NamedTuple):
    """On each interval, with t from 0 to 1: start + t (first + t (second + t third))."""

    start: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray

    @classmethod
    def through(cls, at: np.ndarray, value: np.ndarray, slope: np.ndarray, skip: int = 1) -> "Cubics":
        """From each row of `value` and `slope` to the one `skip` rows on."""
        width, rise = (at[skip:] - at[:-skip])[:, None], value[skip:] - value[:-skip]
        left, right = width * slope[:-skip], width * slope[skip:]
        return cls(value[:-skip], left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.start + t * (self.first + t * (self.second + t * self.third))

    @property
    def variation(self) -> np.ndarray:
        return np.abs(self.first) + np.abs(self.second) + np.abs(self.third)

    def turns(self) -> Float[np.ndarray, "2 intervals columns"]:
        """Where the slope is zero inside each interval, or NaN."""
        with np.errstate(all="ignore"):
            root = np.sqrt(self.second**2 - 3 * self.first * self.third)
            pivot = -(self.second + np.copysign(root, self.second))
            turns = np.stack([pivot / (3 * self.third), self.first / pivot])
        return np.where((turns > 0) & (turns < 1), turns, np.nan)
