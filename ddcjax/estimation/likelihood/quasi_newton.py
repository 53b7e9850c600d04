"""An approach to the maximum by gradients alone, for a likelihood whose exact Hessian costs a hundred of them.

The curvature starts as the outer product of the scores (Berndt, Hall, Hall and Hausman 1974), and is updated by BFGS.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.search import Settings, step_sizes
from ddcjax.numerics.bfgs import bfgs_update
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.tracing import Stamped

# The outer product is taken again after this many steps, while a step still gains more than this.
_RENEWAL, _FAR = 10, 10.0
_HALVINGS = 12


def _logs(problem: Any, layout: Layout, point: Point, free: Array) -> tuple[Array, Array]:
    params = layout.params(point._replace(free=free))
    state = problem.equations().solve(params, point.state)
    return problem.cell_logs(params, state), state


@compiled(2, batch=True)
def criterion_and_gradient(stamped: Stamped[Any], point: Point, layout: Layout) -> Any:
    def criterion(free: Array) -> tuple[Array, Array]:
        logs, state = _logs(stamped.open(), layout, point, free)
        return -stamped.open().counts @ logs, state

    return jax.value_and_grad(criterion, has_aux=True)(point.free)


@compiled(2, batch=True)
def _outer_product(stamped: Stamped[Any], point: Point, layout: Layout) -> Array:
    scores = jax.jacfwd(lambda free: _logs(stamped.open(), layout, point, free)[0])(point.free)
    return scores.T * stamped.open().counts @ scores


def approach(
    stamped: Stamped[Any], layout: Layout, point: Point, settings: Settings, curvature: Any = None
) -> tuple[Point, Any]:
    """A point from which Newton's method has little left to do, and the curvature learnt on the way.

    It stops at a bound, and wherever it gains nothing. A `curvature` that is given is never renewed.
    """
    (value, state), gradient = jax.device_get(criterion_and_gradient(stamped, point, layout))
    if not np.isfinite(np.append(gradient, value)).all():
        return point, curvature
    point, gain, length, renews = point._replace(state=state), np.inf, 1.0, curvature is None
    for count in range(int(settings.max_steps)):
        if renews and count % _RENEWAL == 0 and gain > _FAR:
            curvature = np.asarray(_outer_product(stamped, point, layout))
        scale = np.sqrt(np.diag(curvature)) + 1e-300
        step = -np.linalg.lstsq(curvature / np.outer(scale, scale), gradient / scale, rcond=1e-12)[0] / scale
        if not np.any(step_sizes(step, point.free, scale**2, value) > settings.tolerance / 4):
            break
        for share in min(1.0, 4 * length) * 0.3 ** np.arange(_HALVINGS):
            trial = point._replace(free=point.free + share * step)
            if np.any((trial.free <= settings.lower) | (trial.free >= settings.upper)):
                continue
            (reached, state), slope = jax.device_get(criterion_and_gradient(stamped, trial, layout))
            if (
                reached <= value + 1e-4 * share * gradient @ step + 1e-13 * abs(value)
                and np.isfinite(slope).all()
            ):
                break
        else:
            break
        curvature = bfgs_update(curvature, share * step, slope - gradient)
        point, gain, length, value, gradient = (
            trial._replace(state=state),
            value - reached,
            share,
            reached,
            slope,
        )
    return point, curvature
