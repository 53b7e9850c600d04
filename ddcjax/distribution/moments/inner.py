"""The inner problem: the best distribution at given parameters, by Newton's method on the convex dual.

With features a = (k, 1, g), the distribution that maximises τ E k − D(F) subject to lower ≤ E(1, g) ≤ upper
has density ratio φ*′(τk − x′(1, g)), where x minimises f(τ, x) = E* φ*(τk − x′(1, g)) + support(x).
At τ = 0, −min f is the least divergence, (16) in Christensen and Connault (2023). The largest E k within δ
is the minimum of (f + δ)/τ over both: their (14), with η = 1/τ and (ζ, λ) = x/τ.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ddcjax.distribution.moments.quadratic import (
    Matrix,
    Vector,
    binding,
    next_multipliers,
    solve_regularised,
    support,
)
from ddcjax.distribution.search import CONVERGED, EMPTY, SLACK, STALLED
from ddcjax.numerics.bfgs import bfgs_update

#: A least divergence above this is taken as infinite.
LARGEST_DIVERGENCE = 1e6

_RIDGE = 1e-13
_TOLERANCE = 1e-10
#: The tilt, per unit of the target's spread, that stands for η = 0. The value lost is below δ over this.
_LARGEST_TILT = 1e6
_STEPS = 200


class Table(Protocol):
    """The features of every draw at given parameters."""

    @property
    def costly(self) -> bool:
        """Whether a Hessian costs many gradients, so that it pays to update an old one."""

    def sums(self, coefficients: Vector, hessian: bool = True) -> tuple[float, Vector, Matrix | None]:
        """E* φ*(a′c), its gradient and, if asked for, its Hessian."""

    def subsample(self) -> "Table | None":
        """A part of the draws, where that is much cheaper than the whole."""


class Elastic(NamedTuple):
    """A table whose moments may miss their limits, at a cost of miss² / (2 × `softness`) in divergence."""

    table: Table
    softness: Vector
    costly: bool = False

    def sums(self, coefficients: Vector, hessian: bool = True) -> tuple[float, Vector, Matrix | None]:
        total, means, second = self.table.sums(coefficients, hessian)
        miss = self.softness * coefficients
        return (
            total + miss @ coefficients / 2,
            means + miss,
            None if second is None else second + np.diag(self.softness),
        )

    def subsample(self) -> None:
        return None


class Limits(NamedTuple):
    """What the constant and the moments must average to, and the typical size of each."""

    lower: Vector
    upper: Vector
    scale: Vector

    def violation(self, means: Vector) -> Vector:
        return np.maximum(np.maximum(means - self.upper, self.lower - means), 0)


class Budget(NamedTuple):
    """The divergence allowed at tilt τ: `delta` + `slope` log(`tilt`/τ). With no slope it is a hard limit.

    A slope turns the limit into an exponential penalty, which keeps the outer search smooth and unconstrained.
    """

    delta: float
    slope: float = 0.0
    tilt: float = 1.0

    def at(self, tilt: float) -> float:
        return self.delta + self.slope * math.log(self.tilt / tilt) if self.slope else self.delta


class Tilting(NamedTuple):
    """A solution of the inner problem. `value` is the dual's: an upper bound on the primal at any status."""

    status: str
    value: float
    tilt: float
    multipliers: Vector
    divergence: float
    means: Vector
    hessian: Matrix

    @property
    def solved(self) -> bool:
        return self.status in (CONVERGED, SLACK)

    @property
    def coefficients(self) -> Vector:
        return np.concatenate([[self.tilt], -self.multipliers])


def ridge_for(hessian: Matrix, limits: Limits) -> Vector:
    return _RIDGE * (hessian.diagonal()[1:] + 1e-3 * limits.scale**2)


def project_target(point: Tilting, limits: Limits) -> tuple[Vector, float]:
    """Regress the target on the binding moments: the coefficients, dx/dτ, and the residual, dEk/dτ."""
    free, slope = binding(point.multipliers, *limits[:2]), np.zeros_like(point.multipliers)
    hessian, cross = point.hessian[1:, 1:], point.hessian[1:, 0]
    ridge = ridge_for(point.hessian, limits)
    slope[free] = solve_regularised(
        hessian if free.all() else hessian[free][:, free], cross[free], ridge[free]
    )
    variance = float(point.hessian[0, 0] - cross @ slope - ridge @ slope**2)
    # What is left of a target that the moments determine is rounding, which a large tilt would magnify.
    return slope, variance if variance > 1e-13 * point.hessian[0, 0] else 0.0


def _next_tilt(tilt: float, divergence: float, variance: float, budget: Budget, largest: float) -> float:
    """Solve D + v(t² − τ²)/2 = budget(t), within a range where that model of D can be trusted."""
    low, high = tilt / 10, min(tilt * (3 + 27 / (1 + 30 * variance * tilt**2)), largest)

    def excess(guess: float) -> float:
        return divergence + variance * (guess - tilt) * (guess + tilt) / 2 - budget.at(guess)

    if excess(low) >= 0:
        return low
    guess = high
    # The excess is convex in log t, so Newton's steps fall to the root from above.
    for _ in range(50):
        if excess(guess) <= 0 or (step := excess(guess) / (variance * guess**2 + budget.slope)) < 1e-14:
            break
        guess *= math.exp(-step)
    return guess


class _Newton:
    """One inner problem. With no budget the tilt stays where it starts."""

    def __init__(self, table: Table, limits: Limits, budget: Budget | None, spread: float) -> None:
        self.table, self.limits, self.budget = table, limits, budget
        self.largest_tilt = _LARGEST_TILT / spread

    def evaluate(self, tilt: float, multipliers: Vector, old: Tilting | None = None) -> Tilting:
        """The dual at a point. Given an `old` point, its Hessian is updated and not computed anew."""
        coefficients = np.concatenate([[tilt], -multipliers])
        total, means, hessian = self.table.sums(coefficients, old is None)
        value = total + support(multipliers, *self.limits[:2])
        if self.budget is not None:
            value = (value + self.budget.at(tilt) - self.budget.slope) / tilt
        if hessian is None:
            assert old is not None
            step, change, hessian = coefficients - old.coefficients, means - old.means, old.hessian
            if 1e-3 * (expected := step @ hessian @ step) < step @ change < 1e3 * expected:
                hessian = bfgs_update(hessian, step, change, damping=0)
        value = value if np.isfinite(hessian).all() and np.isfinite(value) else math.inf
        return Tilting(STALLED, value, tilt, multipliers, coefficients @ means - total, means, hessian)

    def error(self, point: Tilting) -> float:
        """The worst breach of a moment or of complementary slackness, relative to the moment's size."""
        lower, upper, scale = self.limits
        means, x = point.means[1:], point.multipliers
        wanted = np.where(x > 0, upper, np.where(x < 0, lower, means.clip(lower, upper)))
        return float((np.abs(means - wanted) / scale).max())

    def propose(self, point: Tilting) -> tuple[float, Vector, float]:
        """The next tilt and multipliers, and the decrease in the dual that they promise."""
        (lower, upper, _), x, tilt = self.limits, point.multipliers, point.tilt
        hessian, cross, means = point.hessian[1:, 1:], point.hessian[1:, 0], point.means[1:]
        ridge = ridge_for(point.hessian, self.limits)
        target = next_multipliers(hessian, means, x, lower, upper, ridge)
        decrease = means @ (target - x) + support(x, lower, upper) - support(target, lower, upper)
        if self.budget is None:
            return tilt, target, decrease
        # The tilt moves only once the moments nearly hold; otherwise it can outrun them for good.
        if not decrease < 1.0:
            return tilt, target, decrease / tilt
        slope, variance = project_target(point._replace(multipliers=target), self.limits)
        step = np.concatenate([[0.0], x - target])
        bend = point.hessian @ step
        divergence = point.divergence + point.coefficients @ bend + step @ bend / 2
        new = _next_tilt(tilt, divergence, variance, self.budget, self.largest_tilt)
        if (lower == upper).all():
            target = target + slope * (new - tilt)
        else:
            target = next_multipliers(hessian, means + cross * (new - tilt), x, lower, upper, ridge)
        gain = (self.budget.at(tilt) - divergence) * (1 - tilt / new) / 2
        return new, target, decrease / new + max(gain, 0.0) / tilt

    def verdict(self, point: Tilting, error: float, tolerance: float) -> str | None:
        # A large index is rounded more coarsely, which limits how well the moments can hold.
        rounding = 1e-15 * np.abs(point.multipliers) @ self.limits.scale
        if not error <= tolerance + min(rounding, 1e-7):
            return None
        if self.budget is None:
            return CONVERGED
        unused = self.budget.at(point.tilt) - point.divergence
        if abs(unused) <= tolerance * (self.budget.delta + self.budget.slope) + 10 * rounding + 1e-14:
            return CONVERGED
        return SLACK if unused > 0 and point.tilt >= self.largest_tilt * (1 - 1e-9) else None

    def advance(self, point: Tilting, reuse: bool) -> Tilting | None:
        tilt, target, decrease = self.propose(point)
        size = 1 + np.abs(point.multipliers) @ self.limits.scale
        noise = 1e-14 * (abs(point.value) + size / (1 if self.budget is None else point.tilt))
        # Where the tilted weights leave a moment without mass, Newton's step is far too long to be of use.
        share = min(1.0, 10 * size / (np.abs(target - point.multipliers) @ self.limits.scale))
        while share > (0.1 if reuse else 1e-20) and np.isfinite(target).all():
            multipliers = target if share == 1 else point.multipliers + share * (target - point.multipliers)
            trial = self.evaluate(
                point.tilt + share * (tilt - point.tilt), multipliers, point if reuse else None
            )
            if trial.value <= point.value - 1e-4 * share * decrease + noise:
                return trial
            promised = share * abs(decrease)
            share *= min(0.5, max(0.1, promised / (2 * (trial.value - point.value + promised))))
        return None

    def run(self, point: Tilting, floor: float, tolerance: float, exact: bool = True) -> Tilting:
        """Iterate from `point`, whose Hessian is `exact` or borrowed, until the dual falls below `floor`."""
        first_tilt, errors = point.tilt, [math.inf] * 3
        for _ in range(_STEPS):
            if point.value < floor:
                return point._replace(status=EMPTY)
            errors.append(self.error(point))
            if status := self.verdict(point, errors[-1], tolerance):
                return point._replace(status=status)
            if point.tilt < first_tilt / 50 and self.budget is not None:
                # The tilt falls for ever if no distribution fits within the budget.
                ceiling = LARGEST_DIVERGENCE if self.budget.slope else self.budget.delta
                if least_divergence(self.table, self.limits, ceiling=ceiling).status == EMPTY:
                    return point._replace(status=EMPTY, value=-math.inf)
                first_tilt = 0.0
            reuse = self.table.costly and errors[-1] < min(0.15, errors[-4] / 4)
            trial = self.advance(point, reuse)
            if trial is None and exact and not reuse:
                break
            if trial is None:
                trial, reuse = self.evaluate(point.tilt, point.multipliers), False
            elif exact and np.array_equal(trial.coefficients, point.coefficients):
                break
            point, exact = trial, not reuse
        return point


def _solve(
    table: Table,
    limits: Limits,
    budget: Budget | None,
    tilt: float,
    spread: float,
    start: Tilting | None,
    floor: float,
    tolerance: float = _TOLERANCE,
) -> Tilting:
    newton, zero = _Newton(table, limits, budget, spread), np.zeros_like(limits.scale)
    with np.errstate(all="ignore"):
        part = table.subsample() if start is None else None
        if part is not None:
            rough = _solve(part, limits, budget, tilt, spread, None, floor, 1e-3)
            start = rough if rough.solved else None
            if start is not None and table.costly:
                # The whole borrows this Hessian, and one exact pass over the part saves several of its own.
                start = _Newton(part, limits, budget, spread).evaluate(start.tilt, start.multipliers)
        if start is not None:
            borrow = start if table.costly else None
            first = min(start.tilt, newton.largest_tilt) if budget is not None and start.tilt else tilt
            point = newton.evaluate(
                first, start.multipliers * (first / start.tilt if start.tilt else 1), borrow
            )
            if np.isfinite(point.value) and newton.error(point) < 10:
                point = newton.run(point, floor, tolerance, exact=borrow is None)
                if point.status != STALLED:
                    return point
        # Near the base, the first step learns how much of the target the moments explain before it tilts.
        point = newton.evaluate(tilt if budget is None else min(tilt, 1 / spread) / 10, zero)
        return newton.run(point, floor, tolerance) if np.isfinite(point.value) else point


def least_divergence(
    table: Table, limits: Limits, *, start: Tilting | None = None, ceiling: float = LARGEST_DIVERGENCE
) -> Tilting:
    """The distribution nearest the base that fits the moments. It is "empty" if further than `ceiling`."""
    return _solve(table, limits, None, 0.0, 1.0, start, -ceiling)


def largest_mean(
    table: Table,
    limits: Limits,
    budget: Budget,
    spread: float,
    *,
    start: Tilting | None = None,
    floor: float = -math.inf,
) -> Tilting:
    """The distribution within `budget` that fits the moments and maximises the mean of the first feature.

    `spread` is that feature's typical size. The search gives up, as "empty", once the optimum is known
    to lie below `floor`.
    """
    tilt = budget.tilt if budget.slope else math.sqrt(2 * budget.delta) / spread
    return _solve(table, limits, budget, tilt, spread, start, max(floor, -1e12 * spread))
