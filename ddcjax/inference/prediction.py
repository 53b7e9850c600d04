"""Predicting a replicate's estimates to first order in its data, as a start for Newton's method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.estimation.covariance import invert
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.linearisation import Layout, Point, data_slopes
from ddcjax.estimation.reestimation import Analysis, stamp_targets
from ddcjax.runtime.blocks import Arrays
from ddcjax.runtime.compiling import compiled


class Predictor:
    """The start of a `Reestimator` as a linear function of the statistics, about the solved `start`."""

    def __init__(self, fit: Fit, targets: Any, observed: Arrays, start: Float[np.ndarray, " start"]) -> None:
        self.observed, self.start, self.settings = observed, start, fit.settings
        analysis, _, sizes = stamp_targets(fit, targets, fit.stamped())
        solved = np.split(start, len(fit.point.free) + np.cumsum([len(fit.point.state), *sizes]))[1:-1]
        slopes, tangents = jax.device_get(_slopes(analysis, fit.point, solved, fit.layout))
        self.hessian = np.asarray(fit.hessian)
        response = np.zeros_like(self.hessian) if np.any(fit.at_bound) else -invert(self.hessian)
        # A cell that no replicate can fill may have no slope.
        self.responses = {
            name: _finite(response @ _finite(slope).reshape(len(slope), -1)) for name, slope in slopes.items()
        }
        self.tangents = _finite(tangents)

    def __call__(
        self, statistics: Arrays
    ) -> tuple[Float[np.ndarray, "points start"], Float[np.ndarray, " points"]]:
        """The starts, and how far each lies from the estimates by the criterion's own measure."""
        # einsum treats every row alike, where BLAS would round by the size of the batch.
        moves: Any = sum(
            np.einsum(
                "pc,fc->pf", (statistics[name] - self.observed[name]).reshape(len(statistics[name]), -1), rows
            )
            for name, rows in self.responses.items()
        )
        distance = np.einsum("pf,fg,pg->p", moves, self.hessian, moves)
        free = self.start[: len(self.hessian)] + moves
        moves[((free <= self.settings.lower) | (free >= self.settings.upper)).any(axis=1)] = 0
        return self.start + np.einsum("pf,fs->ps", moves, self.tangents), distance


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


@compiled(3)
def _slopes(
    analysis: Analysis, point: Point, solved: list[Array], layout: Layout
) -> tuple[dict[str, Array], Array]:
    """The gradient's slope in the data, and each part of a start's slope in the estimates."""
    (targets, problem), (params_at, free) = analysis.open(), layout.varied(point)
    systems = zip([problem.equations(), *targets.systems(problem)], [point.state, *solved], strict=True)
    tangents = [each.respond(params_at, free, state).tangents for each, state in systems if each is not None]
    return data_slopes(problem, layout, point), jnp.concatenate([jnp.eye(len(free)), *tangents], axis=1)
