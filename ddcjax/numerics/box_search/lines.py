"""Following targets along a line: their turning points, and where they cross a level.

Two values and two exact slopes fix a cubic on each interval. The cubic only says where to look next.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ddcjax.numerics.box_search.surveys import BoxFunction, Evaluations, Places
from ddcjax.numerics.cubics import Cubics
from ddcjax.numerics.roots import bracketed_roots

_ROUNDS, _MOST_GROWTH = 24, 64
# The share of a target's local variation by which a cubic may miss it.
_MISS = 0.01


def refine_line(
    surface: BoxFunction,
    line: Evaluations,
    columns: Any = slice(None),
    level: float | None = None,
    narrowest: float = 1e-9,
    frugal: bool = False,
) -> tuple[Evaluations, Bool[np.ndarray, "intervals columns"]]:
    """Add points to a sorted line until cubics describe these targets and their turning points are solved.

    Only turning points that could be extremes are solved; or, given a `level`, that could cross it.
    Also returns the intervals where a target is still not described. No interval is cut below `narrowest`.
    If points are dear, a `frugal` search leaves alone each interval over which a target plainly moves one way.
    """
    noise, most = surface.noise[columns], _MOST_GROWTH * max(len(line.places), 128)
    for rounds_left in range(_ROUNDS, -1, -1):
        at, value, slope = line.places[:, 0], line.value[:, columns], line.slope[:, columns, 0]
        plain = _one_way(at, value, slope) & frugal
        width, rough = np.diff(at), _rough(at, value, slope, noise) & ~plain
        # The edge of a failed stretch is narrowed too, as a target often runs away there.
        edge = (np.isnan(value[1:]) != np.isnan(value[:-1])).any(axis=1) & (width > max(1e-6, 4 * narrowest))
        split = (rough.any(axis=1) | edge) & (width > 4 * narrowest)
        quarters = at[:-1][split, None] + width[split, None] * [0.25, 0.5, 0.75]
        turns = _turning_points(at, value, slope, noise, level, narrowest)
        turns[:, split[:, None] | plain] = np.nan
        new = np.unique(np.concatenate([quarters.ravel(), turns[np.isfinite(turns)]]))
        new = new[np.diff(new, prepend=-1) > narrowest]
        if not len(new) or not rounds_left or len(at) + len(new) > most:
            break
        line = line.joined(surface(new[:, None]))
        line = line.take(np.argsort(line.places[:, 0]))
    return line, rough | np.isfinite(turns).any(axis=0)


def _one_way(at: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The intervals whose secant and two slopes have one sign, and fit a curve that does not turn."""
    secant, left, right = np.diff(value, axis=0) / np.diff(at)[:, None], slope[:-1], slope[1:]
    turns = np.isfinite(Cubics.through(at, value, slope).turns()).any(axis=0)
    return (left * secant > 0) & (right * secant > 0) & (((left - secant) * (right - secant) <= 0) | ~turns)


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
    at: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    noise: np.ndarray,
    level: float | None,
    narrowest: float,
) -> Float[np.ndarray, "2 intervals columns"]:
    cubics, width = Cubics.through(at, value, slope), np.diff(at)[:, None]
    turns = cubics.turns()
    height, margin = cubics(turns), cubics.variation
    if level is None:
        matters = (height + margin >= np.fmax.reduce(value)) | (height - margin <= np.fmin.reduce(value))
    else:
        matters = np.abs(height - level) <= margin
    matters &= (margin > 1e-3 * noise) & (np.minimum(turns, 1 - turns) * width > 10 * narrowest)
    return np.where(matters, at[:-1, None] + turns * width, np.nan)


def crossings(
    surface: BoxFunction, column: int, level: float, below: Places, above: Places, guess: np.ndarray
) -> tuple[Places, Float[np.ndarray, " points"]]:
    """Solve target(place) = `level` on each segment.

    `guess` is a share of the way from `below` to `above`. Also returns the target less the level at each
    place, which is not small at a jump, and is NaN where a point failed.
    """
    direction = above - below

    def evaluate(rows: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = surface(below[rows] + share[:, None] * direction[rows])
        return found.value[:, column] - level, np.vecdot(found.slope[:, column], direction[rows])

    share, gap = bracketed_roots(evaluate, guess, 1e-12 / (np.abs(direction).sum(axis=1) + 1e-300))
    return below + share[:, None] * direction, gap
