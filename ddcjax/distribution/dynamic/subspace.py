"""One step of the outer search: a quadratic model in a few directions, and its best point.

The directions are the parameters, the tilts that the first-order conditions point to, and the last step.
Along them the divergence and the target have exact gradients and differenced Hessians.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ddcjax.distribution.dynamic.system import Evaluation, Matrix, Slopes, System, Vector
from ddcjax.distribution.search import STALLED

_DIFFERENCE = 1e-3
_CENTRAL_DIFFERENCE = 3e-3


class Feasible(NamedTuple):
    """A feasible point of a search. `price` is the derivative of the signed bound in δ."""

    system: System
    point: Evaluation
    slopes: Slopes
    price: float = 0.0
    status: str = STALLED


class SearchSpace(NamedTuple):
    """What a search may change."""

    moving: np.ndarray
    lower: Vector
    upper: Vector
    #: The only directions in which the tilt may move, or None if it is free.
    tilts: Matrix | None = None

    def holds(self, params: Vector) -> bool:
        return bool(np.all((params >= self.lower - 1e-10) & (params <= self.upper + 1e-10)))


class SubspaceModel(NamedTuple):
    """The divergence and the signed target, to second order in the columns of `basis`."""

    basis: Matrix
    gradients: Matrix
    hessians: np.ndarray
    #: The second derivatives of the residuals, which bend a step along the ridge.
    bends: np.ndarray
    #: A step keeps the parameters in their box if `walls @ step <= clearance`.
    walls: Matrix
    clearance: Vector

    def change(self, step: Vector) -> Vector:
        return (self.gradients + self.hessians @ step / 2) @ step

    def slope(self, step: Vector) -> Matrix:
        return self.gradients + self.hessians @ step

    def free_slope(self, step: Vector) -> Matrix:
        """The slopes along the walls that `step` touches."""
        touched = self.walls[self.walls @ step > self.clearance - 1e-7]
        return self.slope(step) - self.slope(step) @ np.linalg.pinv(touched) @ touched

    def price(self, step: Vector) -> float:
        cost, gain = self.free_slope(step)
        return max(float(cost @ gain / (cost @ cost + 1e-300)), 0.0)

    def best_step(self, room: float, level: float, radius: float) -> Vector:
        """The step within `radius` that gains most while adding at most `room` to the divergence."""
        scale, size = radius * np.linalg.norm(self.gradients[1]) + 1e-300, level * min(radius, 1.0)

        def slack(unit: Vector) -> Vector:
            unused = (room - self.change(radius * unit)[0]) / size
            return np.append([unused, 1 - unit @ unit], self.clearance / radius - self.walls @ unit)

        def slack_slopes(unit: Vector) -> Matrix:
            return -np.vstack([self.slope(radius * unit)[0] * radius / size, 2 * unit, self.walls])

        found = scipy.optimize.minimize(
            lambda unit: -self.change(radius * unit)[1] / scale,
            np.zeros(self.basis.shape[1]),
            jac=lambda unit: -self.slope(radius * unit)[1] * radius / scale,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
            options={"ftol": 1e-11, "maxiter": 200},
        )
        return radius * found.x / max(1.0, float(np.linalg.norm(found.x)))


def find_basis(here: Feasible, sign: int, space: SearchSpace, last: Vector | None, level: float) -> Matrix:
    """Directions that keep the equations, scaled so that a unit step from the base costs about `level`."""
    system, point, slopes, price, _ = here
    towards_base, towards_target = system.best_tilts(point, slopes)
    tilts, size = space.tilts, len(point.position)
    if tilts is None:
        columns = [towards_target, price * towards_base + sign * towards_target]
        tilts = np.column_stack(columns + ([] if last is None else [system.split(last)[1]]))
    padded = np.pad(tilts, ((system.n_params, size - system.n_free), (0, 0)))
    basis = np.hstack([np.eye(size, system.n_params)[:, space.moving], padded])

    # The multipliers absorb most of a tilt, but only while the thresholds stay put. So a step may change
    # the tilt by no more than a few times its optimal size, however little that moves the distribution.
    stiffness = 0.1 * level * price**2 / (abs(towards_target @ slopes.information @ towards_target) + 1e-300)
    # The floor is rounding error. Without it, a direction that cancels exactly would grow without limit.
    on_tilts = stiffness * slopes.information + 1e-13 * np.diag(np.diag(slopes.information))
    # Twice, because the ridge makes the first metric ill-conditioned.
    for _ in range(2):
        if not basis.size:
            return basis
        basis = slopes.follow(basis)
        tilts = system.split(basis)[1]
        metric = system.metric(point, slopes, basis) + tilts.T @ on_tilts @ tilts
        moves = np.diag(metric) > 0
        scale = np.sqrt(np.diag(metric)[moves])
        values, vectors = np.linalg.eigh(metric[np.ix_(moves, moves)] / np.outer(scale, scale))
        kept = values > 1e-13
        basis = basis[:, moves] / scale @ (vectors[:, kept] / np.sqrt(values[kept]))
    return slopes.follow(basis) * np.sqrt(level) if basis.size else basis


def subspace_model(
    here: Feasible, sign: int, space: SearchSpace, basis: Matrix, central: bool
) -> SubspaceModel:
    """The quadratic model about `here`. `central` differences cost twice as much, and cancel the cubic term."""
    system, point, slopes = here[:3]
    params = point.position[: system.n_params]

    def second_difference(direction: Vector) -> Vector:
        if central:
            step = _CENTRAL_DIFFERENCE * direction
            ahead, behind = (system.evaluate(point.position + each).outputs for each in (step, -step))
            return (ahead + behind - 2 * point.outputs) / _CENTRAL_DIFFERENCE**2
        step = _DIFFERENCE * direction
        moved = system.evaluate(point.position + step).outputs
        return 2 * (moved - point.outputs - slopes.jacobian @ step) / _DIFFERENCE**2

    count = basis.shape[1]
    second = np.zeros((len(point.outputs), count, count))
    for i in range(count):
        second[:, i, i] = second_difference(basis[:, i])
    for i, j in itertools.combinations(range(count), 2):
        both = second_difference(basis[:, i] + basis[:, j])
        second[:, i, j] = second[:, j, i] = (both - second[:, i, i] - second[:, j, j]) / 2
    # Beside parameters that make no sense, such as a discount factor of one, the model is merely linear.
    second = np.nan_to_num(second, nan=0.0, posinf=0.0, neginf=0.0)
    signs, first = np.array([[1], [sign]]), slopes.jacobian @ basis
    gradients = signs * (first[-2:] - slopes.adjoints @ first[:-2])
    hessians = signs[..., None] * (second[-2:] - np.tensordot(slopes.adjoints, second[:-2], 1))

    walls = np.vstack([-basis[: system.n_params], basis[: system.n_params]])
    clearance, length = (np.append(params - space.lower, space.upper - params), np.linalg.norm(walls, axis=1))
    real = np.isfinite(clearance) & (length > 0)
    walls, clearance = walls[real] / length[real, None], np.maximum(clearance[real] / length[real] - 1e-8, 0)
    return SubspaceModel(basis, gradients, hessians, second[:-2], walls, clearance)
