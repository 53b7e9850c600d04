"""The outer search: a trust-region ascent of the target in which every iterate is feasible.

The allowed divergence grows by stages, so that the search follows the thin ridge of feasible points.
"""

from typing import NamedTuple

import numpy as np

from ddcjax.distribution.dynamic.subspace import (
    Feasible,
    SearchSpace,
    SubspaceModel,
    find_basis,
    subspace_model,
)
from ddcjax.distribution.dynamic.system import Evaluation, Vector
from ddcjax.distribution.search import CONVERGED, SLACK, STALLED

#: A bound uses this share of delta, so that rounding leaves its certificate inside.
USED = 1 - 1e-5
_FIRST_LEVEL = 2e-3
_GROWTH = 2.5
_MAX_STEPS = 150
# The gains at which the search stops, as shares of what doubling delta would bring: while steps succeed,
# and once they fail, as they do at the kinks where two thresholds cross.
_SMOOTH_GAIN = 1e-5
_KINKED_GAIN = 1e-3
# A target can only approach its limit as a region of the shocks is emptied. The search ends once two
# successive steps each add less than this share of the distance travelled, and were not cut short: they
# were unrestricted, or left part of delta unused where the target is all but flat.
_IDLE_GAIN = 1e-3
_FLAT_SLOPE = 1e-2


class Stage(NamedTuple):
    """An ascent as it is about to raise the allowed divergence above `level`."""

    here: Feasible
    level: float = 0.0
    steps: int = 0
    radius: float = 1.0
    last: Vector | None = None
    idle: int = 0
    central: bool = False


def _take(
    here: Feasible, model: SubspaceModel, step: Vector, level: float, space: SearchSpace
) -> Evaluation | None:
    """The feasible point that a step leads to. A step to the edge of the neighbourhood lands on it."""
    system, point, slopes = here[:3]
    guess = point.position + model.basis @ step + slopes.solve(model.bends @ step @ step / 2)
    if point.divergence + model.change(step)[0] > level * (1 - 1e-6):
        found = system.restore(guess, slopes, level, model.basis @ model.free_slope(step)[0])
    else:
        found = system.restore(guess, slopes)
    if found is None or found.divergence > level * (1 + 5e-7) + 1e-12:
        return None
    return found if space.holds(found.position[: system.n_params]) else None


def maximise_target(
    stages: list[Stage], delta: float, sign: int, baseline: float, space: SearchSpace
) -> Feasible:
    """Push `sign` times the target as high as a divergence of `delta` allows, from the feasible `stages[0]`.

    The stages below delta do not depend on it. So new ones are added to the list, and an ascent that takes up
    the last of them ends exactly where one from the start would.
    """
    limit = USED * delta
    here, level, taken, radius, last, idle, central = [each for each in stages if each.level < limit][-1]
    here, settled = here._replace(status=STALLED), True
    for steps in range(taken, _MAX_STEPS):
        system, point, slopes = here[:3]
        if not np.isfinite(slopes.adjoints).all():
            return here
        if settled and (raised := min(limit, max(_FIRST_LEVEL, _GROWTH * point.divergence))) > level:
            if steps > stages[-1].steps:
                stages.append(Stage(here, level, steps, radius, last, idle, central))
            level = raised
        room, distance = level - point.divergence, abs(point.value - baseline) + 1e-6 * abs(baseline)
        slack = here._replace(price=0.0, status=SLACK)
        if not (basis := find_basis(here, sign, space, last, level)).size:
            return slack
        model = subspace_model(here, sign, space, basis, central)
        reach = np.clip(np.linalg.norm(model.gradients[1]), 1e-2 * distance, distance)
        ideal = model.best_step(room, level, max(radius, 0.3))
        promise, binding = model.change(ideal)[1], room < 1e-5 * level
        # The price at the point itself: beside a kink, the model's slopes a step away mean nothing.
        here = here._replace(price=model.price(0 * ideal)) if binding else here
        finished = here._replace(status=CONVERGED) if binding else slack
        last_stage = level == limit or not binding
        if last_stage and (promise <= _SMOOTH_GAIN * reach or idle >= 2):
            return finished

        while True:
            step = (
                ideal
                if np.linalg.norm(ideal) <= radius * (1 + 1e-9)
                else model.best_step(room, level, radius)
            )
            gain, length = model.change(step)[1], float(np.linalg.norm(step))
            found = _take(here, model, step, level, space)
            share = sign * (found.value - point.value) / gain if found is not None and gain > 0 else -1.0
            if share > 0.05:
                break
            radius = min(radius, length) / 3
            central |= radius < 0.1
            # A feasible step that promised little and gave less has met a kink, which the model cannot see.
            at_kink = found is not None and gain <= _KINKED_GAIN * reach and (binding or length > 0.01)
            if at_kink or radius < 1e-4 or not gain > _SMOOTH_GAIN * reach:
                found = None
                break
        if found is None:
            if last_stage:
                return finished if at_kink or promise <= _KINKED_GAIN * reach else here
            radius, settled, last = 0.3, True, None
            continue
        scale = min(distance, abs(point.value))
        unrestricted = step is ideal and share > 0.3 and length < 0.99 * radius
        flat = np.linalg.norm(model.gradients[1]) < _FLAT_SLOPE * scale and found.divergence < 0.9 * level
        idle = idle + 1 if share * gain < _IDLE_GAIN * scale and (unrestricted or flat) else 0
        settled = length < 0.99 * radius or promise < 0.02 * reach
        radius = max(radius, 2 * length) if share > 0.7 else radius if share > 0.3 else length / 2
        here = Feasible(system, found, system.linearise(found), model.price(step))
        last = found.position - point.position
    return here


def move_to(start: Feasible, params: Vector) -> Feasible | None:
    """Follow the square system along the straight line to `params`, or return None where it breaks off."""
    here, system, left, step = start, start.system, 1.0, 0.25
    direction = np.zeros(len(start.point.position))
    direction[: system.n_params] = params - start.point.position[: system.n_params]
    for _ in range(_MAX_STEPS):
        step = min(step, left)
        found = system.restore(here.point.position + step * here.slopes.follow(direction), here.slopes)
        if found is not None:
            here, left, step = Feasible(system, found, system.linearise(found)), left - step, 2 * step
        elif (step := step / 4) < 1e-5:
            break
        if left <= 0:
            return here
    return None
