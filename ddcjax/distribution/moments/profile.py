"""A moment model with its distribution optimised out, as a function of the parameters."""

import copy
import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ddcjax.distribution.moments.indicators import smoothing
from ddcjax.distribution.moments.inner import (
    Elastic,
    Limits,
    Tilting,
    largest_mean,
    least_divergence,
    project_target,
    ridge_for,
)
from ddcjax.distribution.moments.integrals import Features, FeatureTable, Scramble
from ddcjax.distribution.moments.model import MomentFunction, MomentModel
from ddcjax.distribution.moments.quadratic import Matrix, Vector, binding, solve_regularised
from ddcjax.distribution.moments.sqp import Region, Trial
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.tracing import stamp


class Objective(NamedTuple):
    """Maximise `sign` × the target within a `Budget`; or, with none, minimise the divergence."""

    sign: int = 1
    budget: Any = None
    #: With no budget: how freely the standardised moments may miss, as in `Elastic`.
    softness: float = 0.0


class Solved(NamedTuple):
    """The inner problem behind a trial. `target` is the signed mean of the target."""

    table: FeatureTable
    point: Tilting
    target: float


class Profiled:
    """Solves the inner problem at any parameters, and differentiates the solution in them.

    In the MPEC form the equilibrium conditions stay out of the inner problem. Their means under its
    solution are side constraints on the parameters.
    """

    def __init__(
        self,
        model: MomentModel,
        target: MomentFunction,
        sample: Scramble,
        held: Collection[str],
        bandwidth: float,
        mpec: bool,
    ) -> None:
        self.sample, self.bandwidth = sample, bandwidth
        free = {name: value for name, value in model.start.items() if name not in held}
        constants = model.fixed | {name: model.start[name] for name in held}
        features = Features(
            target,
            tuple(block.function for block in model.blocks),
            {name: jnp.asarray(value) for name, value in constants.items()},
            None if model.group is None else jnp.asarray(model.group),
            Packing.of(free),
        )
        self.start = np.asarray(features.packing.pack(free))
        with smoothing(bandwidth):
            stamped = stamp(features, Features.__call__, np.zeros((model.dimension, 1)), self.start, 0.0)
        self.whole, self.fingerprint = (
            stamped.open(),
            stamped.fingerprint(self.start, model.data, sample.points),
        )
        inner = [block for block in model.blocks if not (mpec and block.kind == "equilibrium")]
        self.features = dataclasses.replace(self.whole, functions=self.whole.functions[: len(inner)])
        self.inner_size = 1 + sum(block.size for block in inner)

        def per_moment(first: bool, flags: list[bool]) -> np.ndarray:
            return np.repeat([first, *flags], [1, *sample.sizes])

        self.is_data = per_moment(False, [block.data is not None for block in model.blocks])
        upper = np.zeros(len(self.is_data))
        upper[0], upper[self.is_data] = 1.0, model.data
        lower = np.where(
            per_moment(False, [each.kind == "inequalities" for each in model.blocks]), -np.inf, upper
        )
        means, second = self.base_table(self.start, exact=True).at_base()
        if not np.isfinite(second).all():
            raise InputError(
                "The target or a moment is NaN or infinite at some draws, at the starting parameters. Check "
                "for logarithms, roots and quotients of shocks, which range over the whole base distribution."
            )
        scale = np.maximum(np.sqrt(np.diag(second)[1:]), np.abs(upper))
        self.all_limits = Limits(lower, upper, np.where(scale > 0, scale, 1.0))
        table = self.base_table(self.start)
        slopes = np.nan_to_num(table.slopes(np.zeros(table.size))[0], posinf=0, neginf=0)
        #: How strongly the standardised moments respond to each parameter at the start, under the base.
        self._base_information = self.all_limits.scale**-2 @ slopes[1:] ** 2
        step = 1 / np.maximum(np.sqrt(self._base_information), 1 / (1 + np.abs(self.start)))
        deviation = math.sqrt(max(second[0, 0] - means[0] ** 2, 0))
        #: The target's own unit: how much it varies with the shocks, or with a typical step in a parameter.
        self.spread = max(deviation, *np.abs(slopes[0] * step), 1e-6 * abs(table.centre)) or 1.0
        box = {name: model.bounds.get(name, (value - np.inf, value + np.inf)) for name, value in free.items()}
        low, high = (features.packing.pack({name: box[name][end] for name in box}) for end in (0, 1))
        side = np.zeros(len(upper) - self.inner_size)
        self.region = Region(np.asarray(low), np.asarray(high), side, side)

    def changed(self, **attributes: object) -> "Profiled":
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    @property
    def unsmoothed(self) -> "Profiled":
        return self.changed(bandwidth=0.0)

    @property
    def limits(self) -> Limits:
        return Limits(*(each[: self.inner_size] for each in self.all_limits))

    def base_table(self, position: Vector, sign: int = 1, exact: bool = False) -> FeatureTable:
        """The table of every moment, equilibrium conditions included."""
        return self.sample.table(self.whole, position, sign, 0.0 if exact else self.bandwidth)

    def _padded(self, point: Tilting) -> Vector:
        return np.pad(point.coefficients, (0, len(self.region.constraint_lower)))

    def evaluate(
        self, objective: Objective, position: Vector, near: Trial | None = None, floor: float = -math.inf
    ) -> Trial:
        """The inner optimum, started from that of `near`. Its value is -inf if unsolved or below `floor`."""
        table = self.sample.table(self.features, position, objective.sign, self.bandwidth)
        start, centre = None if near is None else near.detail.point, objective.sign * table.centre
        if objective.budget is None:
            softness = np.concatenate([[0.0, 0.0], objective.softness * self.limits.scale[1:] ** 2])
            elastic = Elastic(table, softness) if objective.softness else table
            point = least_divergence(elastic, self.limits, start=start, ceiling=min(-floor, 1e6))
            value = point.value
        else:
            point = largest_mean(
                table, self.limits, objective.budget, self.spread, start=start, floor=floor - centre
            )
            value = point.value + centre
        constraints = self.region.constraint_lower
        if point.solved and len(constraints):
            means = self.base_table(position, objective.sign).sums(self._padded(point), False)[1]
            constraints = means[1 + self.inner_size :]
        solved = Solved(table, point, centre + point.means[0])
        return Trial(position, value if point.solved else -math.inf, constraints, solved)

    def slopes(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """`FeatureTable.slopes` for every moment, under the trial's distribution."""
        table, point, _ = trial.detail
        return self.base_table(trial.position, table.sign).slopes(self._padded(point))

    def differentiate(
        self, objective: Objective, trial: Trial, shifts: bool = False
    ) -> tuple[Vector, np.ndarray]:
        """Derivatives of the value and the side constraints: in the parameters, or in shifts of the limits."""
        table, point, _ = trial.detail
        unit = 1.0 if objective.budget is None else point.tilt
        if not len(trial.constraints):
            gradient = point.multipliers if shifts else table.gradient(point.coefficients)
            return gradient / unit, np.zeros((0, len(gradient)))
        coefficients, split = self._padded(point), 1 + self.inner_size
        direct, indirect = (-np.eye(len(coefficients))[:, 1:], 0.0) if shifts else self.slopes(trial)
        total, gradient = direct + indirect, coefficients @ direct
        hessian = self.base_table(trial.position, objective.sign).sums(coefficients)[2]
        assert hessian is not None
        # The inner problem may have ended on a secant estimate of its Hessian.
        point = point._replace(hessian=hessian[:split, :split])
        # The implicit function theorem: the binding moments go on holding, and the budget on being spent.
        slope, variance = project_target(point, self.limits)
        tilt = np.zeros_like(gradient)
        if objective.budget is not None and objective.budget.slope:
            moved = total[0] - slope @ total[1:split]
            tilt = (gradient - point.tilt * moved) / (
                point.tilt * variance + objective.budget.slope / point.tilt
            )
        multipliers = self._solve_binding(point, total[1:split]) + np.outer(slope, tilt)
        return gradient / unit, total[split:] + hessian[split:, :split] @ np.vstack([tilt, -multipliers])

    def _solve_binding(self, point: Tilting, right: np.ndarray) -> np.ndarray:
        free, solution = binding(point.multipliers, *self.limits[:2]), np.zeros_like(right)
        hessian, ridge = point.hessian[1:, 1:], ridge_for(point.hessian, self.limits)
        solution[free] = solve_regularised(hessian[np.ix_(free, free)], right[free], ridge[free])
        return solution

    def geometry(self, trial: Trial) -> "Geometry":
        """The local quadratic model of the divergence and the target."""
        point, (direct, _) = trial.detail.point, self.slopes(trial)
        moments, standardised = direct[1 : 1 + self.inner_size], direct[1:] / self.all_limits.scale[:, None]
        # Slack inequalities and side constraints add no curvature here, but they do bound a sensible step.
        metric = moments.T @ self._solve_binding(point, moments) + 0.02 * standardised.T @ standardised
        # A far distribution can have a gap at a margin of choice, where no moment feels a small step.
        diagonal = 1e-7 * np.diag(metric) + 1e-3 * self._base_information
        metric += np.diag(np.where(diagonal > 0, diagonal, 0.1 / (1 + np.abs(trial.position)) ** 2))
        slope, variance = project_target(point, self.limits)
        return Geometry((metric + metric.T) / 2, direct[0] - slope @ moments, variance)


class Geometry(NamedTuple):
    """The Gauss-Newton Hessian of the divergence; the target's slope; its variance given the moments."""

    metric: Matrix
    slope: Vector
    variance: float

    def reach(self, room: float) -> float:
        """How far the target moves, to first order, if the divergence may rise by `room`."""
        moved = solve_regularised(self.metric, self.slope)
        return math.sqrt(2 * room * max(self.variance + self.slope @ moved, 0))
