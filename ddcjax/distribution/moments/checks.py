"""Faults in a moment model that would otherwise give wrong bounds without a word."""

from typing import Any

import numpy as np

from ddcjax.distribution.divergences import KullbackLeibler, warn_kl_invalid
from ddcjax.distribution.moments.groups import ByGroup
from ddcjax.distribution.moments.integrals import Scramble
from ddcjax.distribution.moments.profile import Profiled
from ddcjax.dynamic.shocks import Shocks, WeightedPoints
from ddcjax.dynamic.shocks.points import Points
from ddcjax.errors import InputError


def _with_draws(sample: Scramble, stretch: Any = 1.0) -> Scramble:
    """A sample small enough to hold as a table. Where it is the whole one, nothing compiles again."""
    while sample.weights.size * (2 + sum(sample.sizes)) > 2**23 and sample.weights.size > 2048:
        sample = sample.thinned
    points = Points(stretch * sample.points.draws, sample.points.weights)
    return Scramble(points, sample.divergence, sample.sizes, sample.members)


def check_exponential_moments(profile: Profiled, shocks: Shocks) -> None:
    """Warn where Kullback-Leibler bounds do not exist, judged by how the moments grow far in the tails."""
    if not isinstance(profile.sample.divergence, KullbackLeibler) or isinstance(shocks, WeightedPoints):
        return
    # A group's label is no shock.
    moves = np.arange(shocks.resolve_dimension()) < shocks.resolve_dimension() - isinstance(shocks, ByGroup)
    near, far = (
        np.abs(
            _with_draws(profile.sample, stretch**moves)
            .table(profile.whole, profile.start, 1, profile.bandwidth)
            .rows
        ).max(axis=(0, 1, 3))
        for stretch in (1e3, 1e5)
    )
    power, growth = (1.9, "grows as the square of") if shocks.light_tails else (0.9, "is unbounded in")
    if np.any((far > near * 100**power) | np.isinf(far)):
        warn_kl_invalid(f"a moment or the target {growth} {type(shocks).__name__} shocks")


def check_continuity(profile: Profiled) -> None:
    """Refuse a moment that jumps with the parameters, since its derivative says nothing of the jump."""
    if not len(profile.start):
        return
    sample, (lower, upper) = _with_draws(profile.sample), profile.region[:2]
    step = np.random.default_rng(0).uniform(0.5, 1, len(lower)) * 0.01 * (1 + np.abs(profile.start))
    first, last = (np.clip(profile.start + sign * step, lower, upper) for sign in (-1, 1))

    def rows(share: float) -> np.ndarray:
        table = sample.table(profile.whole, first + share * (last - first), 1, profile.bandwidth)
        flat = np.array(table.rows).swapaxes(2, 3).reshape(-1, table.size)
        flat[:, 0] += table.centre
        return flat / np.concatenate([[profile.spread], profile.all_limits.scale])

    low, high, left, right = 0.0, 1.0, rows(0.0), rows(1.0)
    # Halving shrinks a smooth change. A jump keeps its size however short the interval.
    for _ in range(40):
        change = np.nan_to_num(np.abs(right - left), posinf=0)
        if change.max() < 0.05:
            return
        worst, middle = np.unravel_index(change.argmax(), change.shape), rows((low + high) / 2)
        if abs(middle[worst] - left[worst]) > abs(right[worst] - middle[worst]):
            high, right = (low + high) / 2, middle
        else:
            low, left = (low + high) / 2, middle
    what = "The target" if worst[1] == 0 else f"Moment {worst[1] - 2} (counting from 0, equalities first)"
    raise InputError(
        f"{what} jumps as the parameters move, so its derivative would mislead the search. Write an event "
        "a <= b as indicator(b - a), and a best alternative as distribution.chosen(values)."
    )
