"""The outer search: sequential quadratic steps with a secant Hessian, for a function with a ragged domain.

Library optimisers assume that the objective is defined everywhere. Here it is minus infinity wherever no
distribution fits, and an evaluation can stop as soon as it is known to be worse than the incumbent.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddcjax.distribution.moments.quadratic import Matrix, Vector, next_multipliers, solve_regularised
from ddcjax.numerics.bfgs import bfgs_update


class Trial(NamedTuple):
    """A point, with the objective, the side constraints and whatever `differentiate` needs."""

    position: Vector
    value: float
    constraints: Vector
    detail: Any = None


class Region(NamedTuple):
    """Limits on the parameters and on the side constraints."""

    lower: Vector
    upper: Vector
    constraint_lower: Vector
    constraint_upper: Vector

    def violation(self, constraints: Vector) -> Vector:
        return np.abs(constraints - np.clip(constraints, self.constraint_lower, self.constraint_upper))

    def clip(self, position: Any) -> Vector:
        return np.clip(position, self.lower, self.upper)


class LocalMaximum(NamedTuple):
    """Where an ascent ended, with its curvature estimate and the multipliers of the side constraints."""

    trial: Trial
    converged: bool
    curvature: Matrix
    multipliers: Vector


def _step(
    trial: Trial, gradient: Vector, jacobian: np.ndarray, curvature: Matrix, region: Region
) -> tuple[Vector, Vector]:
    """Maximise the quadratic model within the linearised limits, through its dual."""
    boxed = np.isfinite(region.lower) | np.isfinite(region.upper)
    rows = np.concatenate([jacobian, np.eye(len(gradient))[boxed]])
    solved = solve_regularised(curvature, np.column_stack([gradient, rows.T]))
    step, response = solved[:, 0], solved[:, 1:]
    if not len(rows):
        return step, np.zeros(0)
    hessian = rows @ response
    multipliers = next_multipliers(
        hessian,
        np.concatenate([trial.constraints, trial.position[boxed]]) + rows @ step,
        np.zeros(len(rows)),
        np.concatenate([region.constraint_lower, region.lower[boxed]]),
        np.concatenate([region.constraint_upper, region.upper[boxed]]),
        1e-13 * np.diag(hessian) + 1e-30,
    )
    return step - response @ multipliers, multipliers[: len(jacobian)]


def maximise(
    evaluate: Callable[[Vector, Trial, float], Trial],
    differentiate: Callable[[Trial], tuple[Vector, np.ndarray]],
    trial: Trial,
    region: Region,
    metric: Matrix,
    tolerance: float,
    *,
    curvature: Matrix | None = None,
    acceptable: float = 0.0,
    steps: int = 200,
) -> LocalMaximum:
    """Maximise from `trial` until a step promises less than `tolerance`.

    `evaluate(position, incumbent, floor)` may return minus infinity for any value below `floor`. `metric` is
    a rough negative Hessian. A secant estimate can overstate the curvature and so understate the promise:
    convergence needs a small promise under `metric` too, or a failure to gain along its direction.
    """
    curvature = metric if curvature is None else curvature
    gradient, jacobian = differentiate(trial)
    prices, multipliers = np.zeros(len(jacobian)), np.zeros(len(jacobian))
    mark, reach = -math.inf, math.inf

    def merit(point: Trial) -> float:
        return point.value - prices @ region.violation(point.constraints)

    def promise(step: Vector) -> float:
        return gradient @ step + prices @ region.violation(trial.constraints)

    for _ in range(steps):
        step, multipliers = _step(trial, gradient, jacobian, curvature, region)
        if not np.isfinite(step).all():
            break
        prices = np.maximum(2 * np.abs(multipliers), prices / 2)
        gain, found = promise(step), None
        length = math.sqrt(max(step @ metric @ step, 1e-300))
        share = min(1.0, reach / length)
        for _ in range(25 if gain > tolerance else 0):
            floor = merit(trial) + 1e-4 * share * gain
            position = region.clip(trial.position + share * step)
            candidate = evaluate(position, trial, floor - 3 * share * gain)
            if merit(candidate) >= floor:
                found = candidate
                break
            shortfall = merit(trial) + share * gain - merit(candidate)
            share *= max(0.2, min(0.5, share * gain / (2 * shortfall)))
            if share * gain < tolerance / 10:
                break
        if found is None:
            plain = promise(_step(trial, gradient, jacobian, metric, region)[0])
            if plain <= 100 * tolerance:
                return LocalMaximum(trial, True, curvature, multipliers)
            if merit(trial) <= mark + 10 * tolerance:
                # A fresh start gained nothing: a sharp maximum or a kink, if little is promised beyond it.
                return LocalMaximum(
                    trial, min(gain, plain) <= max(100 * tolerance, acceptable), curvature, multipliers
                )
            mark, curvature = merit(trial), metric
            continue
        new_gradient, new_jacobian = differentiate(found)
        change = gradient - new_gradient - multipliers @ (jacobian - new_jacobian)
        curvature = bfgs_update(curvature, found.position - trial.position, change)
        reach = 4 * share * length if share < 1 else max(reach, 4 * length)
        trial, gradient, jacobian = found, new_gradient, new_jacobian
    return LocalMaximum(trial, False, curvature, multipliers)
