"""The maximum of a likelihood with one parameter held, and its derivatives in that parameter's value."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.errors import ValidityWarning
from ddcjax.estimation.batch.plans import repays_compiling
from ddcjax.estimation.batch.reestimation import Reestimator
from ddcjax.estimation.covariance import invert
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.fitting import run_search
from ddcjax.estimation.likelihood.ratio import Unrestricted
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, curvature_along, lagrangian
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Status
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.tracing import Stamped

# A step stands if its correction is below this share of it, plus this many standard errors.
_CORRECTION, _SLACK = 0.2, 0.02
# A profile's searches cost about this many re-estimates from a good start.
_REESTIMATES = 75
# A batch's inverse and products cost about as much as this many searches.
_SMALLEST_BATCH = 4


class ProfilePoint(NamedTuple):
    """The maximum with the parameter held at `value`, and its derivatives in that value."""

    value: float
    point: Point
    height: float
    slope: float
    curvature: float
    tangent: Float[np.ndarray, " free"]
    # The Hessian in the other estimates, which measures distance in standard errors.
    metric: Float[np.ndarray, "free free"]
    state_tangent: Float[np.ndarray, " state"]
    # What the chord method starts from at a value nearby, if it solved this one.
    derivatives: Any = 0.0


class Restricted:
    """Re-estimates with one parameter held: by a search for each value or, where that pays, in batches."""

    def __init__(self, fit: Fit, label: str) -> None:
        free, fixed = fit.layout.free, fit.layout.fixed
        both = Packing(free.names + fixed.names, free.shapes + fixed.shapes)
        self.fit, self.size, self.position = fit, free.size, both.position(label, "parameter")
        self.is_estimated = self.position < self.size
        self.own = float(np.concatenate(fit.point[:2])[self.position])
        places = both.unpack(np.arange(both.size))
        self.unrestricted = Unrestricted(
            fit, [name for name in both.names if np.any(places[name] == self.position)]
        )
        self.column = self.unrestricted.layout.free.position(label, "parameter")

    def predict(self, near: ProfilePoint, value: float) -> Float[np.ndarray, " free"]:
        settings = self.fit.settings
        return np.clip(near.point.free + near.tangent * (value - near.value), settings.lower, settings.upper)

    def search(self, value: float, free: Any, near: ProfilePoint) -> ProfilePoint | None:
        """An estimate's bounds close on it, so `estimate`'s program serves."""
        both, settings = np.concatenate([free, near.point.fixed]), self.fit.settings
        both[self.position] = value
        box: Any = np.where(np.arange(self.size) == self.position, value, [settings.lower, settings.upper])
        start = Point(both[: self.size], both[self.size :], near.point.state)  # type: ignore[arg-type]
        limits = settings._replace(lower=box[0], upper=box[1])
        found = jax.device_get(run_search(self.unrestricted.problem, start, limits, self.fit.layout))
        return self.node(value, found.point, found.criterion) if found.status == Status.CONVERGED else None

    @cached_property
    def _reestimator(self) -> Reestimator | None:
        """With the parameter as a fixed one. None if the searches would end before its program had compiled."""
        fit, others = self.fit, np.arange(self.size) != self.position
        if not others.any() or not repays_compiling(
            self.unrestricted.problem, fit.layout, fit.point, _REESTIMATES
        ):
            return None
        if self.is_estimated:
            (free, fixed, state), (lower, upper, *_) = fit.point, fit.settings
            fit = dataclasses.replace(
                fit,
                layout=_OneFixed.of(fit.layout, self.position),
                point=Point(free[others], np.append(fixed, self.own), state),  # type: ignore[arg-type]
                settings=fit.settings._replace(lower=lower[others], upper=upper[others]),
                hessian=fit.hessian[np.ix_(others, others)],
            )
        # Its warnings concern derivatives in the other fixed parameters, which a profile does not report.
        with warnings.catch_warnings(action="ignore", category=ValidityWarning):
            return Reestimator(fit)

    def solve_together(
        self, values: Sequence[float], nears: Sequence[ProfilePoint]
    ) -> dict[float, ProfilePoint]:
        """The maxima at those of `values` that a batch solves, each started along the tangent at a point near it."""
        if len(values) < _SMALLEST_BATCH or (batch := self._reestimator) is None:
            return {}
        others, at = (
            np.arange(self.size) != self.position,
            -1 if self.is_estimated else self.position - self.size,
        )
        fixed = np.tile(batch.point.fixed, (len(values), 1))
        fixed[:, at] = values
        cut, width = (
            len(batch.start),
            max(np.size(near.derivatives) * np.ndim(near.derivatives) for near in nears),
        )
        starts = np.zeros((len(values), cut + width))
        for start, value, near in zip(starts, values, nears, strict=True):
            state = near.point.state + (value - near.value) * np.nan_to_num(near.state_tangent)
            start[:cut], start[cut:] = np.append(self.predict(near, value)[others], state), near.derivatives
        found, solved = batch(fixed, None, starts, keep_starts=True, keep_derivatives=True), {}
        # The rows of a point's derivatives: the multipliers, and the tangent in each of `unrestricted`'s parameters.
        size, varied = others.sum(), others.sum() + fixed.shape[1]
        places = Point(np.arange(size), np.arange(size, varied), None)  # type: ignore[arg-type]
        rows = np.append(0, 1 + self.unrestricted.layout.free.pack(batch.layout.params(places))).astype(int)
        for row in np.flatnonzero(found["converged"]).tolist():
            value, free = values[row], np.full(self.size, values[row])
            free[others], state = np.split(found["start"][row], [size])
            point, local, derivatives = Point(free, fixed[row, : len(self.fit.point.fixed)], state), None, 0.0  # type: ignore[arg-type]
            if "start_derivatives" in found and np.isfinite(found["start_derivatives"][row]).all():
                derivatives = found["start_derivatives"][row]
                given = derivatives[: (1 + varied) * len(state)].reshape(1 + varied, -1)[rows]
                local = jax.device_get(
                    _linearise_at_solution(
                        self.unrestricted.problem,
                        self.unrestricted.packed(point),
                        given,
                        self.unrestricted.layout,
                    )
                )
            solved[value] = self.node(value, point, found["criterion"][row], local)._replace(
                derivatives=derivatives
            )
        return solved

    def node(self, value: float, point: Point, criterion: Any, local: Any = None) -> ProfilePoint:
        """With H the Hessian, the others move by t = −H⁻¹ Hᵥ, and the curvature is −(Hᵥᵥ + Hᵥ′t)."""
        local, settings, at = local or self.unrestricted.linearise(point), self.fit.settings, self.column
        hessian = np.nan_to_num(local.hessian, nan=0, posinf=0, neginf=0)
        others = np.arange(self.size) != at
        moving = np.flatnonzero(others & (point.free > settings.lower) & (point.free < settings.upper))
        tangent = np.zeros(self.size)
        tangent[moving] = np.nan_to_num(-invert(hessian[np.ix_(moving, moving)]) @ hessian[moving, at])
        curvature = -hessian[at, at] - hessian[: self.size, at] @ tangent
        # The second term makes up for what is left of the other estimates' gradient.
        slope = np.nan_to_num(
            -local.gradient[at] - local.gradient[moving] @ tangent[moving], nan=0, posinf=0, neginf=0
        )
        metric = hessian[: self.size, : self.size] * np.outer(others, others)
        state = local.tangents[at] + tangent @ local.tangents[: self.size]
        return ProfilePoint(
            value, point, -float(criterion), float(slope), float(curvature), tangent, metric, state
        )

    def agree(self, one: ProfilePoint, other: ProfilePoint | None) -> bool:
        """Whether two points predict each other, and so lie on one branch."""

        def predicts(first: ProfilePoint, second: ProfilePoint) -> bool:
            changes = second.point.free - np.stack([self.predict(first, second.value), first.point.free])
            correction, step = np.sqrt(np.abs(np.vecdot(changes @ first.metric, changes)))
            return bool(correction <= _CORRECTION * step + _SLACK)

        return other is not None and predicts(one, other) and predicts(other, one)


@dataclasses.dataclass(frozen=True)
class _OneFixed(Layout):
    """The layout `whole`, with the estimate at `position` moved to the end of the fixed parameters."""

    whole: Any = None
    position: int = 0

    @classmethod
    def of(cls, whole: Layout, position: int) -> "_OneFixed":
        places = whole.free.unpack(np.arange(whole.free.size))
        others = {name: np.extract(each != position, each) for name, each in places.items()}
        free = Packing.of({name: each for name, each in others.items() if each.size})
        fixed = Packing((*whole.fixed.names, whole.free.labels[position]), (*whole.fixed.shapes, ()))
        return cls(free, fixed, whole=whole, position=position)

    def params(self, point: Point) -> Params:
        (free, fixed, state), at = point, self.position
        return self.whole.params(
            Point(jnp.concatenate([free[:at], fixed[-1:], free[at:]]), fixed[:-1], state)
        )


@compiled(3)
def _linearise_at_solution(
    stamped: Stamped[AbstractProblem], point: Point, rows: Float[Array, "1+free state"], layout: Layout
) -> Linearisation:
    """The derivatives with no factorisation, given the multipliers and then the tangents."""
    problem, (params_at, free), moves = stamped.open(), layout.varied(point), rows.at[0].set(0)
    value, gradient, second = curvature_along(
        lambda at, state: lagrangian(problem, params_at(at), state, rows[0]),
        free,
        point.state,
        moves,
        len(free),
    )
    return Linearisation(value, gradient, second[:, 1:], moves[0], moves[1:])
