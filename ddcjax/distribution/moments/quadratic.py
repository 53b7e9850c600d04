"""The quadratic step that the inner and outer searches share."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]


def solve_regularised(matrix: Matrix, right: np.ndarray, ridge: Vector | None = None) -> np.ndarray:
    """Solve with a positive semidefinite matrix plus the least multiple of `ridge` that makes it definite."""
    if not len(matrix):
        return np.zeros_like(right)
    ridge = 1e-14 * np.diag(matrix) if ridge is None else ridge
    for power in range(0, 16, 3):
        ridged = np.array(matrix, float, order="C")
        ridged.ravel()[:: len(matrix) + 1] += 10.0**power * ridge
        # LAPACK reads columns, so the transpose needs no copy.
        _, solution, failed = lapack.dposv(ridged.T, right, lower=True, overwrite_a=True)
        if not failed:
            return solution
    return np.full_like(right, np.nan)


def support(multipliers: Vector, lower: Vector, upper: Vector) -> float:
    """The largest value of multipliers′z over lower ≤ z ≤ upper."""
    return float(multipliers @ np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0)))


def binding(multipliers: Vector, lower: Vector, upper: Vector) -> Bool[np.ndarray, " size"]:
    return (lower == upper) | (multipliers != 0)


def next_multipliers(
    hessian: Matrix, means: Vector, start: Vector, lower: Vector, upper: Vector, ridge: Vector
) -> Vector:
    """Minimise ½d′Hd − means′d + support(start + d), and return start + d.

    The step moves the constrained quantities from `means` to means − Hd, which it puts within their limits.
    A multiplier is positive at an upper limit, negative at a lower one and zero between. This is an active
    set method: it adds the worst violation, and drops a multiplier that would change sign.
    """
    equal = lower == upper
    if equal.all():
        return start + solve_regularised(hessian, means - upper, ridge)
    current, sign = start.copy(), np.where(equal, 1, np.sign(start))
    for _ in range(10 * len(start) + 10):
        free, step = sign != 0, np.zeros_like(start)
        gap = (
            means - hessian @ (current - start) - ridge * (current - start) - np.where(sign > 0, upper, lower)
        )
        step[free] = solve_regularised(hessian[np.ix_(free, free)], gap[free], ridge[free])
        crossing = np.flatnonzero(~equal & (sign * (current + step) < 0))
        if crossing.size:
            shares = -current[crossing] / step[crossing]
            current += shares.min() * step
            dropped = crossing[shares <= shares.min()]
            current[dropped] = sign[dropped] = 0
            current[~equal & (sign * current < 0)] = 0
            continue
        current += step
        moved = means - hessian @ (current - start)
        violation = np.where(free, 0, np.maximum(moved - upper, lower - moved) / np.sqrt(ridge))
        worst = np.argmax(violation)
        # The ridge is tiny beside the Hessian, so this threshold only filters rounding.
        if not violation[worst] > 1e-6:
            break
        sign[worst] = 1 if moved[worst] > upper[worst] else -1
    return current
