"""The equations that tie parameters, value functions and a distribution of the shocks together.

A *position* stacks the parameters, a tilt on the features, the multipliers of the matched moments and the
value functions. The first two are free. Given them, the last two solve a square system: the moments match,
and Bellman's equation holds under the implied distribution.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ddcjax.distribution.dynamic.economy import Economy, choices, derivatives, value
from ddcjax.distribution.dynamic.integrals import Integrand, integrate, integrate_jacobian
from ddcjax.runtime.tracing import Stamped

Vector = Float[np.ndarray, " entries"]
Matrix = Float[np.ndarray, "rows columns"]

_TOLERANCE = 2e-12
_IMPLIED_TOLERANCE = 1e-7


class Evaluation(NamedTuple):
    """A position and what holds there."""

    position: Vector
    means: Vector
    #: The residuals of the square system, then the divergence, then the target.
    outputs: Vector

    @property
    def residuals(self) -> Vector:
        return self.outputs[:-2]

    @property
    def divergence(self) -> float:
        return float(self.outputs[-2])

    @property
    def value(self) -> float:
        return float(self.outputs[-1])


class Slopes(NamedTuple):
    """The system linearised at a point."""

    jacobian: Matrix
    factors: tuple[Matrix, Vector]
    #: How the divergence and the target respond to a shift in each equation's right-hand side.
    adjoints: Matrix
    #: The derivative of the means in the multipliers: the metric on tilts.
    information: Matrix
    target_by_means: Vector
    #: The derivative of the outputs in the gaps.
    by_gaps: Matrix

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """The change of position that offsets `residuals` and leaves the free entries alone."""
        # SciPy shifts the pivots in place while it solves, and both sides' threads use those of the origin.
        solved = -scipy.linalg.lu_solve(
            (self.factors[0], self.factors[1].copy()), residuals, check_finite=False
        )
        return np.concatenate([np.zeros((self.jacobian.shape[1] - len(solved), *solved.shape[1:])), solved])

    def follow(self, directions: np.ndarray) -> np.ndarray:
        """Directions completed so that the equations hold to first order."""
        return directions + self.solve(self.jacobian[:-2] @ directions)


@dataclasses.dataclass(frozen=True)
class System:
    """The square system. Each feature must have its `required` mean, give or take its margin.

    A margin is kept by a logarithmic barrier of weight `barrier`, which counts towards the divergence.
    """

    economy: Stamped[Economy]
    integrand: Integrand
    n_params: int
    matched: Int[np.ndarray, " moments"]
    #: The mean required of every feature, or NaN. Some are not in `matched`, because those imply them.
    required: Float[np.ndarray, " features"]
    margins: Float[np.ndarray, " features"]
    barrier: float = 1.0
    #: Weights on the gaps, to take the place of the economy's target.
    aim: Vector | None = None

    @cached_property
    def margin(self) -> Vector:
        return self.margins[self.matched]

    @cached_property
    def n_gaps(self) -> int:
        return self.integrand.others.size

    @cached_property
    def surpluses(self) -> slice:
        return slice(self.n_gaps, self.n_gaps + len(self.integrand.others))

    @cached_property
    def n_free(self) -> int:
        return self.n_params + self.surpluses.stop + len(self.integrand.shape.average)

    def split(self, position: np.ndarray) -> list[np.ndarray]:
        """The parameters, the tilt, the multipliers and the value functions."""
        first, second, third = self.n_params, self.n_free, self.n_free + len(self.matched)
        return [position[:first], position[first:second], position[second:third], position[third:]]

    def unpack(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The economy's inputs, and the whole multiplier on each feature."""
        params, tilt, multipliers, values = self.split(position)
        whole = tilt.copy()
        whole[self.matched] += multipliers
        return np.concatenate([params, values]), whole

    def choices(self, inputs: Vector) -> list[Vector]:
        """The gaps, and what each Bellman equation adds to its surplus to give zero."""
        both = np.asarray(choices(self.economy, inputs))
        return [both[: self.n_gaps], both[self.n_gaps :]]

    def _deviations(self, position: Vector) -> tuple[Vector, Vector, float]:
        """How far its multiplier lets each moment miss, the slope of that, and the barrier's cost."""
        scaled = self.split(position)[2] * self.margin / self.barrier
        root = np.hypot(1, scaled)
        slope = self.margin**2 / (self.barrier * root * (1 + root))
        return self.margin * scaled / (1 + root), slope, self.barrier * np.log((1 + root) / 2).sum()

    def barrier_cost(self, position: Vector) -> float:
        return self._deviations(position)[2]

    def evaluate(self, position: Vector) -> Evaluation:
        inputs, whole = self.unpack(position)
        gaps, bellman = self.choices(inputs)
        integrals = np.asarray(integrate(self.integrand, gaps, whole))
        means, divergence = integrals[:-1], integrals[-1:]
        deviations, _, cost = self._deviations(position)
        residuals = (means - self.required)[self.matched] + deviations, means[self.surpluses] + bellman
        target = float(value(self.economy, inputs, means))
        target = target if self.aim is None else 0 * target + self.aim @ gaps
        outputs = np.concatenate([*residuals, divergence + cost, [target]])
        return Evaluation(position, means, outputs)

    def error(self, point: Evaluation) -> float:
        """The worst violation of a required mean or of Bellman's equation."""
        misses = np.abs(point.means - self.required) - self.margins
        return max(float(np.nanmax(misses)), float(np.abs(point.residuals[len(self.matched) :]).max()))

    def information(self, position: Vector) -> tuple[Matrix, Matrix]:
        """The derivatives of the means and the divergence in the gaps, and in the multipliers."""
        inputs, whole = self.unpack(position)
        gaps = self.choices(inputs)[0]
        jacobian = np.asarray(integrate_jacobian(self.integrand.thinned(), gaps, whole))
        return jacobian[:, : self.n_gaps], jacobian[:, self.n_gaps :]

    def linearise(self, point: Evaluation, information: tuple[Matrix, Matrix] | None = None) -> Slopes:
        by_gaps, by_whole = information or self.information(point.position)
        inputs, count = self.unpack(point.position)[0], len(self.matched)
        of_choices, target_by_inputs, target_by_means = map(
            np.asarray, derivatives(self.economy, inputs, point.means)
        )

        if self.aim is not None:
            target_by_inputs, target_by_means = self.aim @ of_choices[: self.n_gaps], 0 * target_by_means

        def outputs(of_means: Matrix) -> Matrix:
            rows = of_means[self.matched], of_means[self.surpluses], of_means[-1]
            return np.vstack([*rows, target_by_means @ of_means[:-1]])

        by_gaps, by_tilt = outputs(by_gaps), outputs(by_whole)
        by_inputs = by_gaps @ of_choices[: self.n_gaps]
        by_inputs[count:-2] += of_choices[self.n_gaps :]
        by_inputs[-1] += target_by_inputs
        by_multipliers, slope = by_tilt[:, self.matched], self._deviations(point.position)[1]
        by_multipliers[:count] += np.diag(slope)
        by_multipliers[-2] += slope * self.split(point.position)[2]
        by_params, by_values = np.split(by_inputs, [self.n_params], axis=1)
        jacobian = np.hstack([by_params, by_tilt, by_multipliers, by_values])
        # LAPACK's own routine, because a singular matrix is an ordinary failed step and needs no warning.
        factors = scipy.linalg.lapack.dgetrf(jacobian[:-2, self.n_free :])[:2]
        adjoints = scipy.linalg.lu_solve(factors, jacobian[-2:, self.n_free :].T, trans=1, check_finite=False)
        return Slopes(jacobian, factors, adjoints.T, by_whole[:-1], target_by_means, by_gaps)

    def metric(self, point: Evaluation, slopes: Slopes, directions: Matrix) -> Matrix:
        """The inner products of directions, by how far they move the distribution."""
        whole, multipliers = self.unpack(directions)[1], self.split(directions)[2]
        return (
            whole.T @ slopes.information @ whole
            + multipliers.T * self._deviations(point.position)[1] @ multipliers
        )

    def best_tilts(self, point: Evaluation, slopes: Slopes) -> tuple[Vector, Vector]:
        """The tilt is optimal where the first of these, plus the second over the price of δ, is zero."""
        by_bellman = np.zeros((2, len(point.means)))
        by_bellman[:, self.surpluses] = slopes.adjoints[:, len(self.matched) :]
        return by_bellman[0] - self.split(point.position)[1], slopes.target_by_means - by_bellman[1]

    @np.errstate(all="ignore")
    def restore(
        self, position: Vector, slopes: Slopes | None, level: float | None = None, along: Vector | None = None
    ) -> Evaluation | None:
        """Solve the square system from `position`, or return None.

        With a `level`, also move `along` a direction until the divergence equals it. An old Jacobian serves,
        with Anderson's acceleration, for as long as the residuals fall quickly.
        """
        history: list[tuple[Vector, Vector]] = []
        refreshes, last = 0, np.inf
        for _ in range(60):
            point = self.evaluate(position)
            excess = 0.0 if level is None else point.divergence - level
            errors = np.append(point.residuals, 0.0 if level is None else 1e-3 * excess / (level + 1e-4))
            error = np.abs(errors).max() / (1 + 0.01 * np.abs(self.split(position)[3]).max())
            if not (np.isfinite(point.outputs).all() and error < 10):
                return None
            if error < _TOLERANCE or (error < 100 * _TOLERANCE and error > last / 2):
                return point if self.error(point) < _IMPLIED_TOLERANCE else None
            # A Jacobian from few of the lines is slow however new it is.
            slow = len(history) > 2 and error > 0.6 * last and not self.integrand.is_large
            if slopes is None or slow or error > 3 * last:
                if (refreshes := refreshes + 1) > 4:
                    return None
                slopes, history = self.linearise(point), []
            step = slopes.solve(point.residuals)
            if along is not None:
                tangent, gradient = slopes.follow(along), slopes.jacobian[-2]
                step -= tangent * (excess + gradient @ step) / (gradient @ tangent)
            if not np.isfinite(step).all():
                return None
            history, last = [*history[-7:], (errors, position + step)], error
            misses, images = (np.array(each).T for each in zip(*history, strict=True))
            position = (
                images[:, -1] - np.diff(images) @ np.linalg.lstsq(np.diff(misses), errors, rcond=1e-10)[0]
            )
        return None
