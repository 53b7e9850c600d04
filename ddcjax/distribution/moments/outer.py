"""The search over parameters: first for the least divergence, then for a bound.

The search sees smoothed indicators. `solve_unsmoothed` restores the exact ones and the exact budget at its end.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ddcjax.distribution.moments.inner import Budget
from ddcjax.distribution.moments.profile import Objective, Profiled
from ddcjax.distribution.moments.quadratic import Matrix, Vector, solve_regularised
from ddcjax.distribution.moments.sqp import LocalMaximum, Trial, maximise
from ddcjax.distribution.search import SLACK

#: The price of divergence rises by this many powers of e across the room above the least divergence.
_STIFFNESS = 4.0
#: The precision sought in a bound, as a share of its distance from the best-fitting value.
PRECISION = 1e-6
#: How closely the equilibrium conditions of the MPEC form must hold, relative to their size.
_EQUILIBRIUM_TOLERANCE = 1e-5


class Optimum(NamedTuple):
    """A local optimum of the smoothed problem, with the objective whose price of divergence supports it."""

    trial: Trial
    converged: bool
    multipliers: Vector
    objective: Objective
    metric: Matrix
    #: The bound that it implies at exactly delta, to first order.
    value: float
    #: Whether it has no use for the rest of delta.
    spare: bool
    curvature: Matrix


def fit_base(profile: Profiled, position: Vector, tolerance: float = 1e-4) -> tuple[Vector, bool]:
    """Fit the moments under the base distribution by least squares, which needs no feasible start."""
    (lower, upper, scale), zero = profile.all_limits, np.zeros(1 + len(profile.is_data))

    def residuals(point: Vector) -> Vector:
        means = profile.base_table(point).sums(zero)[1][1:]
        return (means - np.clip(means, lower, upper)) / scale

    def jacobian(point: Vector) -> np.ndarray:
        active = (lower == upper) | (residuals(point) != 0)
        return np.nan_to_num(profile.base_table(point).slopes(zero)[0][1:] * (active / scale)[:, None])

    if not len(position) or not 0 < np.abs(residuals(position)).max() < np.inf:
        return position, True
    box = profile.region[:2]
    with np.errstate(all="ignore"):
        fit = least_squares(residuals, position, jacobian, box, gtol=1e-14, ftol=tolerance, max_nfev=100)
    return fit.x, fit.success


def _maximise(
    profile: Profiled, objective: Objective, trial: Trial, *rest: Any, **options: Any
) -> LocalMaximum:
    evaluate, differentiate = partial(profile.evaluate, objective), partial(profile.differentiate, objective)
    return maximise(evaluate, differentiate, trial, profile.region, *rest, **options)


def _enter_domain(profile: Profiled, position: Vector, first: int) -> Trial:
    """Find parameters at which some distribution fits, by making it ever dearer to miss the moments."""
    trial, elastic = profile.evaluate(Objective(), position), None
    for softness in 10.0 ** -np.arange(first, 7):
        if np.isfinite(trial.value) or not len(position):
            break
        objective = Objective(softness=softness)
        elastic = profile.evaluate(objective, position, elastic)
        if not np.isfinite(elastic.value):
            break
        metric, tolerance = profile.geometry(elastic).metric, 1e-14 - 1e-5 * elastic.value
        elastic = _maximise(profile, objective, elastic, metric, tolerance).trial
        position = elastic.position
        trial = profile.evaluate(Objective(), position, elastic)
    return trial


def best_fit(profile: Profiled, position: Vector, direct: bool = False) -> LocalMaximum | None:
    """A local minimum of the least divergence over the parameters, or None if nothing feasible is met.

    A `direct` search skips the fit under the base distribution, which would draw every start to one point.
    """
    objective, position = Objective(), position if direct else fit_base(profile, position)[0]
    trial = _enter_domain(profile, position, 3 if direct else 1)
    if not np.isfinite(trial.value):
        return None
    if not len(position):
        return LocalMaximum(trial, True, np.zeros((0, 0)), np.zeros(0))
    metric = profile.geometry(trial).metric
    while True:
        end = _maximise(
            profile, objective, trial, metric, 1e-14 - 1e-8 * trial.value, acceptable=-1e-3 * trial.value
        )
        # The tolerance is relative to the divergence, so a long fall calls for another look.
        if not 1e-12 < -end.trial.value < -0.01 * trial.value:
            return end
        trial = end.trial


def meet_budget(
    profile: Profiled,
    objective: Objective,
    start: Trial,
    level: float,
    precision: float = PRECISION,
    near: Optimum | None = None,
) -> Optimum:
    """Maximise under an exponential penalty on the divergence, and move its price until the budget is met.

    This is the exponential method of multipliers. `level` is the signed target at the best fit. An optimum
    `near` the start lends its curvature.
    """
    trial, curvature, previous, budget = start, None, -math.inf, objective.budget
    delta, room = budget.delta, budget.slope * _STIFFNESS
    if near is None:
        metric, accuracy = profile.geometry(trial).metric, max(precision, 1e-4)
    else:
        metric, accuracy, curvature = (
            near.metric,
            precision,
            near.curvature * near.objective.budget.tilt / budget.tilt,
        )
    for _ in range(40):
        tilt = budget.tilt
        width = max(abs(trial.detail.target - level), min(room, 1) / tilt, 1e-9 * profile.spread)
        end = _maximise(
            profile,
            objective,
            trial,
            metric / tilt,
            accuracy * width,
            curvature=curvature,
            acceptable=1e-2 * width,
        )
        trial, point = end.trial, end.trial.detail.point
        excess, gained = (point.divergence - delta) / room, trial.detail.target - previous
        unused = -excess * room / point.tilt
        # With room to spare, stop once it is worth little or a fivefold cut in its price has bought nothing.
        spare = excess < -0.05 and (unused < 1e-3 * width or abs(gained) < accuracy * width)
        settled = spare or excess**2 < 30 * precision
        value = trial.detail.target + (0.0 if excess < -0.05 else unused)
        # The tilt has a ceiling. It is the ceiling that binds if more divergence would still buy much.
        capped = (
            point.status == SLACK
            and point.divergence / point.tilt
            > 1e-2 * abs(trial.detail.target - level) + 1e-4 * profile.spread
        )
        converged = end.converged and settled and not capped
        optimum = Optimum(trial, converged, end.multipliers, objective, metric, value, spare, end.curvature)
        if settled and accuracy <= precision:
            break
        if not end.converged and abs(gained) < 1e-3 * width:
            break
        accuracy = precision if settled else max(precision, min(1e-4, 1e-3 * excess**2))
        if spare:
            curvature = end.curvature
            continue
        # Locally the divergence grows as the square of the tilt.
        new = point.tilt / math.sqrt(max(1 + excess, 0.04)) if excess > -0.3 else 5 * tilt
        budget = budget._replace(tilt=min(new, 5 * tilt))
        moved = objective._replace(budget=budget)
        again = profile.evaluate(moved, trial.position, trial)
        if not np.isfinite(again.value):
            break
        previous = trial.detail.target if excess < -0.3 else -math.inf
        objective, trial, curvature = moved, again, end.curvature * tilt / budget.tilt
        if abs(excess) > 0.3:
            metric = profile.geometry(trial).metric
    return optimum


def penalised(sign: int, delta: float, least: float, tilt: float) -> Objective:
    return Objective(sign, Budget(delta, (delta - least) / _STIFFNESS, tilt))


def _restore(profile: Profiled, objective: Objective, trial: Trial, correction: np.ndarray) -> Trial:
    """Restore the side constraints by Newton steps with the smoothed Jacobian."""
    scale = profile.all_limits.scale[profile.inner_size :]

    def error(each: Trial) -> float:
        return np.abs(each.constraints / scale).max(initial=0) if np.isfinite(each.value) else math.inf

    for _ in range(20):
        if not 1e-10 < error(trial) < math.inf:
            break
        position = profile.region.clip(trial.position - correction @ trial.constraints)
        moved = profile.evaluate(objective, position, trial)
        if not error(moved) < error(trial):
            break
        trial = moved
    return trial if error(trial) <= _EQUILIBRIUM_TOLERANCE else trial._replace(value=-math.inf)


def solve_unsmoothed(
    profile: Profiled, optimum: Optimum, fallback: Vector, unused: float = 2e-8
) -> Trial | None:
    """The best point near `optimum` that fits the exact moments within exactly delta.

    Where the target hardly depends on the shocks, the bound lies on the edge of the feasible parameters, and
    the change of indicators moves that edge. So the parameters move until the budget is met again, but
    for an `unused` share of it.
    """
    exact, trial, soft = profile.unsmoothed, optimum.trial, optimum.objective
    delta, (lower, upper) = soft.budget.delta * (1 - 1e-9), profile.region[:2]
    hard, tilt = Objective(soft.sign, Budget(delta)), trial.detail.point.tilt
    # So steep a budget pins the tilt, at the price of divergence that the smooth search found.
    pinned = Objective(soft.sign, Budget(delta, 1e4 * (1 + delta), tilt))

    best = exact.evaluate(hard, trial.position, trial)
    price_holds = np.isfinite(best.value) and abs(math.log(best.detail.point.tilt / tilt)) < 0.1
    if price_holds and not len(trial.constraints):
        return best

    inside = (lower < trial.position) & (trial.position < upper)
    gradient, jacobian = profile.differentiate(soft, trial)
    slope, metric = profile.geometry(trial).slope, optimum.metric[np.ix_(inside, inside)]
    response = np.zeros((len(inside), 1 + len(jacobian)))
    response[inside] = solve_regularised(metric, np.vstack([slope, jacobian]).T[inside])
    correction = response[:, 1:] @ np.linalg.pinv(jacobian @ response[:, 1:], hermitian=True)
    direction = response[:, 0] - correction @ (jacobian @ response[:, 0])

    def at(objective: Objective, position: Vector, near: Trial) -> Trial:
        return _restore(
            exact, objective, exact.evaluate(objective, exact.region.clip(position), near), correction
        )

    best = _restore(exact, hard, best, correction)
    price_holds = np.isfinite(best.value) and abs(math.log(best.detail.point.tilt / tilt)) < 0.1
    rate = tilt * (slope - gradient) @ direction
    if not price_holds and rate > 0 and trial.detail.point.divergence > delta - 0.2 * soft.budget.slope:
        shifted = _root_along(
            lambda share, near: at(pinned, trial.position + share * direction / rate, near),
            trial,
            delta,
            unused,
        )
        if shifted is not None:
            polished = at(hard, shifted.position, shifted)
            options = [each for each in (best, polished, shifted) if np.isfinite(each.value)]
            best = max(options, key=lambda each: each.detail.target)
    for share in (1e-4, 1e-3, 1e-2, 0.1, 0.5, 1.0):
        if np.isfinite(best.value):
            break
        best = at(hard, trial.position + share * (fallback - trial.position), trial)
    return best if np.isfinite(best.value) else None


def search_again(profile: Profiled, optimum: Optimum, minimum: Trial) -> float:
    """The signed bound on other draws, from as near `optimum` as they fit. It is -inf if they fit nowhere."""
    (sign, budget, _), position = optimum.objective, optimum.trial.position
    for share in (0.0, 0.03, 0.1, 0.3, 1.0):
        start = profile.evaluate(optimum.objective, position + share * (minimum.position - position))
        if np.isfinite(start.value) and start.detail.point.divergence < budget.delta + 2 * budget.slope:
            found = meet_budget(profile, optimum.objective, start, sign * minimum.detail.target, 1e-4)
            trial = solve_unsmoothed(profile, found, minimum.position)
            return -math.inf if trial is None else trial.detail.target
    return -math.inf


def _root_along(
    evaluate: Callable[[float, Trial], Trial], near: Trial, delta: float, unused: float
) -> Trial | None:
    """Find where the divergence, which rises at about unit rate along the path, just stays within delta."""
    share, rate, inside, outside, best, last = 0.0, 1.0, -math.inf, math.inf, None, None
    for attempt in range(14):
        trial = evaluate(share, near)
        excess = trial.detail.point.divergence - delta if np.isfinite(trial.value) else math.inf
        if excess <= 0:
            inside, best = share, trial
        else:
            outside = share
        # Exact indicators make the divergence a staircase, so the demand eases with each attempt.
        if (
            -min(unused * 8**attempt, max(unused, 1e-3)) * delta <= excess <= 0
            or outside - inside < 1e-8 * delta
        ):
            break
        if math.isinf(excess):
            share = share - max(0.01 * delta, 2 * abs(share))
        else:
            if last is not None and share != last[0]:
                rate = float(np.clip((excess - last[1]) / (share - last[0]), 0.3, 30))
            near, last = trial, (share, excess)
            share -= (excess + unused / 2 * delta) / rate * (2 if best is None and attempt > 2 else 1)
        if not inside < share < outside:
            share = (inside + outside) / 2
    return best
