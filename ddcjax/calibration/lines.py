"""Following targets along a line: their turning points, and where they cross a level.

Two values and two exact slopes fix a cubic on each interval. The cubic only says where to look next.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.calibration.surface import Places, Sample, Surface

_ROUNDS, _ROOT_STEPS, _MOST_GROWTH = 24, 100, 64
_NARROWEST = 1e-9
# The share of a target's local variation by which a cubic may miss it.
_MISS = 0.01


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


def follow(
    surface: Surface, line: Sample, columns: Any = slice(None), level: float | None = None
) -> tuple[Sample, Bool[np.ndarray, "intervals columns"]]:
    """Add points to a sorted line until cubics describe these targets and their turning points are solved.

    Only turning points that could be extremes are solved; or, given a `level`, that could cross it.
    Also returns the intervals where a target is still not described.
    """
    noise, most = surface.noise[columns], _MOST_GROWTH * max(len(line.places), 128)
    for rounds_left in range(_ROUNDS, -1, -1):
        at, value, slope = line.places[:, 0], line.value[:, columns], line.slope[:, columns, 0]
        width, rough = np.diff(at), _rough(at, value, slope, noise)
        # The edge of a failed stretch is narrowed too, as a target often runs away there.
        edge = (np.isnan(value[1:]) != np.isnan(value[:-1])).any(axis=1) & (width > 1e-6)
        split = (rough.any(axis=1) | edge) & (width > 4 * _NARROWEST)
        quarters = at[:-1][split, None] + width[split, None] * [0.25, 0.5, 0.75]
        turns = _turning_points(at, value, slope, noise, level)
        turns[:, split] = np.nan
        new = np.unique(np.concatenate([quarters.ravel(), turns[np.isfinite(turns)]]))
        new = new[np.diff(new, prepend=-1) > _NARROWEST]
        if not len(new) or not rounds_left or len(at) + len(new) > most:
            break
        line = line.joined(surface(new[:, None]))
        line = line.take(np.argsort(line.places[:, 0]))
    return line, rough | np.isfinite(turns).any(axis=0)


def _rough(at: np.ndarray, value: np.ndarray, slope: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The intervals beside a point that the cubic through its two neighbours misses."""
    cubics = Cubics.through(at, value, slope, skip=2)
    width = (at[2:] - at[:-2])[:, None]
    t = (at[1:-1] - at[:-2])[:, None] / width
    bend = cubics.first + t * (2 * cubics.second + 3 * t * cubics.third) - width * slope[1:-1]
    miss = np.abs(cubics(t) - value[1:-1]) + np.abs(bend) / 4
    missed = np.pad(miss > _MISS * cubics.variation + noise, ((1, 1), (0, 0)))
    return missed[1:] | missed[:-1]


def _turning_points(
    at: np.ndarray, value: np.ndarray, slope: np.ndarray, noise: np.ndarray, level: float | None
) -> Float[np.ndarray, "2 intervals columns"]:
    cubics, width = Cubics.through(at, value, slope), np.diff(at)[:, None]
    turns = cubics.turns()
    height, margin = cubics(turns), cubics.variation
    if level is None:
        matters = (height + margin >= np.fmax.reduce(value)) | (height - margin <= np.fmin.reduce(value))
    else:
        matters = np.abs(height - level) <= margin
    matters &= (margin > 1e-3 * noise) & (np.minimum(turns, 1 - turns) * width > 10 * _NARROWEST)
    return np.where(matters, at[:-1, None] + turns * width, np.nan)


def cross(
    surface: Surface, column: int, level: float, below: Places, above: Places, guess: np.ndarray
) -> tuple[Places, Float[np.ndarray, " points"]]:
    """Where a target meets `level` on each segment, by Newton's method inside a bracket.

    `guess` is a share of the way from `below` to `above`. Also returns the target less the level at each
    place, which is not small at a jump, and is NaN where a point failed.
    """
    low, high, share = np.zeros(len(guess)), np.ones(len(guess)), guess.copy()
    places, gap, last = below.copy(), np.zeros(len(guess)), np.ones(len(guess))
    direction, rows = above - below, np.arange(len(guess))
    for _ in range(_ROOT_STEPS):
        if not len(rows):
            break
        now = share[rows]
        found = surface(below[rows] + now[:, None] * direction[rows])
        places[rows], gap[rows] = found.places, found.value[:, column] - level
        low[rows], high[rows] = np.where(gap[rows] < 0, (now, high[rows]), (low[rows], now))
        with np.errstate(all="ignore"):
            step = -gap[rows] / np.sum(found.slope[:, column] * direction[rows], axis=1)
        trusted = (now + step >= low[rows]) & (now + step <= high[rows]) & (np.abs(step) <= last[rows] / 2)
        step = np.where(trusted, step, (low[rows] + high[rows]) / 2 - now)
        share[rows], last[rows] = now + step, np.abs(step)
        rows = rows[np.isfinite(gap[rows]) & (np.abs(step) * np.abs(direction[rows]).sum(axis=1) > 1e-12)]
    return places, gap
