"""The bound on a probability of one of two actions, which depends on the order of the thresholds.

All states share one distribution function, so a probability lies between those of the matched states whose
thresholds are on either side of its own. It can pass one only if the two thresholds change places.
"""

import dataclasses

import numpy as np

from ddcjax.distribution.dynamic.ascent import Stage, maximise_target
from ddcjax.distribution.dynamic.subspace import Feasible, SearchSpace
from ddcjax.distribution.dynamic.system import Vector

# A probability has reached its limit within this share of its distance from the baseline, if the thresholds
# are still apart.
_REACHED, _APART = 1e-4, 1e-6


def lead_over_neighbour(found: Feasible, sign: int, baseline: float) -> Vector | None:
    """If the probability has reached the next matched one, the weights on the gaps that give its threshold's lead.

    The ascent cannot tell, because the shocks between the two have no mass left and the multipliers are
    without bound.
    """
    system, point, slopes = found[:3]
    others, own = np.asarray(system.integrand.others), int(np.abs(slopes.target_by_means).argmax())
    observed = np.flatnonzero(np.isfinite(system.required[: system.n_gaps]))
    # Turn each choice to face the action whose probability the search pushes up.
    facing = np.where(others[:, 0] == others[own, 0], 1, -1) * sign * slopes.target_by_means[own]
    advantage = facing * system.choices(system.unpack(point.position)[0])[0]
    chance = facing * (point.means[: system.n_gaps] - 0.5)
    ahead = observed[advantage[observed] > advantage[own] + _APART]
    if chance[ahead].min(initial=0.5) - chance[own] > _REACHED * abs(point.value - baseline):
        return None
    lead = np.zeros(system.n_gaps)
    if len(ahead):
        neighbour = ahead[advantage[ahead].argmin()]
        lead[own], lead[neighbour] = facing[own], -facing[neighbour]
    return lead


def overtaken(origin: Feasible, lead: Vector, delta: float, space: SearchSpace) -> Feasible | None:
    """A point within `delta` at which the lead is as large as it can be, if it is positive there."""
    if not lead.any():
        return None
    system = dataclasses.replace(origin.system, aim=lead)
    point = system.evaluate(origin.point.position)
    stages = [Stage(Feasible(system, point, system.linearise(point)))]
    end = maximise_target(stages, delta, 1, point.value, space._replace(tilts=None))
    if not end.point.value > _APART:
        return None
    point = origin.system.evaluate(end.point.position)
    return Feasible(origin.system, point, origin.system.linearise(point))
