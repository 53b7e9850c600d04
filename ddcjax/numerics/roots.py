"""Many bracketed roots at once."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " roots"]
Rows = Int[np.ndarray, " roots"]


def bracketed_roots(
    evaluate: Callable[[Rows, Vector], tuple[Vector, Vector]], guess: Vector, tolerance: Vector | float
) -> tuple[Vector, Vector]:
    """Solve fᵢ(t) = 0 on [0, 1], where fᵢ(0) < 0 < fᵢ(1), by Newton's method with bisection as its safeguard.

    `evaluate(rows, t)` gives those functions and their slopes. Returns the last t at which each was evaluated,
    and its value there, which is not small at a jump. A NaN ends that row's search.
    """
    low, high, last = np.zeros(len(guess)), np.ones(len(guess)), np.ones(len(guess))
    root, value, rows, t = guess.copy(), np.zeros(len(guess)), np.arange(len(guess)), guess
    for _ in range(100):
        if not len(rows):
            break
        root[rows], (value[rows], slope) = t, evaluate(rows, t)
        low[rows], high[rows] = np.where(value[rows] < 0, (t, high[rows]), (low[rows], t))
        with np.errstate(all="ignore"):
            step = -value[rows] / slope
        trusted = (t + step >= low[rows]) & (t + step <= high[rows]) & (np.abs(step) <= last[rows] / 2)
        step = np.where(trusted, step, (low[rows] + high[rows]) / 2 - t)
        last[rows] = np.abs(step)
        going = (np.isfinite(value) & (last > tolerance))[rows]
        rows, t = rows[going], (t + step)[going]
    return root, value
