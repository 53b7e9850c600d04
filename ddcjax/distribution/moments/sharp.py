"""With no limit on the divergence, a bound at given parameters and points is a linear programme."""

import numpy as np
import scipy.optimize

from ddcjax.distribution.moments.inner import Limits
from ddcjax.distribution.moments.profile import Profiled
from ddcjax.distribution.moments.quadratic import Matrix, Vector
from ddcjax.distribution.moments.setting import MomentSetting, deviation_of
from ddcjax.distribution.search import EMPTY, FAILED, SLACK, SOLVED, Bound
from ddcjax.errors import InputError

_LARGEST_TABLE = 2**27
_NEW_POINTS, _MOST_ROUNDS = 256, 200
# The price of missing a standardised moment by one, in units of the target's largest value.
_PENALTY = 1e5
_TOLERANCE = 1e-8


def largest_on_points(target: Vector, moments: Matrix, limits: Limits) -> tuple[Vector, Vector, float] | None:
    """The weights that maximise the target's mean, its slope in each limit, and how much more the dual allows.

    An optimum has no more points than there are moments, so points are brought in as their prices call for them.
    The first moment is the constant. None means that no weights fit.
    """
    unit, count = np.abs(target).max() or 1.0, len(moments)
    target, moments = target / unit, moments / limits.scale[:, None]
    lower, upper = limits.lower / limits.scale, limits.upper / limits.scale
    used = np.arange(0, len(target), max(1, len(target) // _NEW_POINTS))
    # Each moment has a slack within its limits, and two dear ones beyond them.
    slacks, ranges = (
        np.hstack([-np.eye(count), np.eye(count), -np.eye(count)]),
        [*zip(lower, upper, strict=True)],
    )
    for _ in range(_MOST_ROUNDS):
        found = scipy.optimize.linprog(
            np.concatenate([np.zeros(count), np.full(2 * count, _PENALTY), -target[used]]),
            A_eq=np.hstack([slacks, moments[:, used]]),
            b_eq=np.zeros(count),
            bounds=ranges + [(0, None)] * (2 * count + len(used)),
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not found.success:
            return None
        prices = -found.eqlin.marginals
        gains = target - prices @ moments
        new = np.setdiff1d(np.argsort(-gains)[: min(_NEW_POINTS, np.sum(gains > _TOLERANCE))], used)
        if not len(new):
            break
        used = np.append(used, new)
    if found.x[count : 3 * count].max() > _TOLERANCE or len(new):
        return None
    weights = np.zeros(len(target))
    weights[used] = np.maximum(found.x[3 * count :], 0)
    return weights, unit * prices / limits.scale, unit * max(gains.max(), 0)


def _table(profile: Profiled, position: Vector) -> tuple[Vector, Matrix]:
    table = profile.base_table(position, exact=True)
    if table.weights.size * table.size > _LARGEST_TABLE:
        raise InputError(
            f"delta=inf holds every moment at every point: at most {_LARGEST_TABLE:,} numbers. Use fewer draws."
        )
    rows = np.moveaxis(np.asarray(table.rows), 2, 0).reshape(table.size, -1)[
        :, : len(profile.sample.points.weights)
    ]
    return rows[0] + table.centre, rows[1:]


def sharp_bound(setting: MomentSetting, position: Vector, sign: int, status: str) -> Bound:
    """The bound at these parameters, which a search left with this `status`."""
    limits, held, values = setting.profile.all_limits, not len(position), []
    target, moments = _table(setting.profile, position)
    if (found := largest_on_points(sign * target, moments, limits)) is None:
        return Bound(EMPTY if held else FAILED)
    weights, prices, gap = found
    for other in setting.other_scrambles():
        its_target, its_moments = _table(other, position)
        again = largest_on_points(sign * its_target, its_moments, limits)
        values.append(np.inf if again is None else its_target @ again[0])
    return setting.bound_of(SLACK if status in SOLVED else status, position, weights)._replace(
        value=float(target @ weights),
        moment_error=float(limits.violation(moments @ weights).max()),
        simulation_error=deviation_of([target @ weights, *values]),
        gradient=sign * prices[setting.profile.is_data],
        price=0.0,
        gap=gap if held else np.nan,
    )
