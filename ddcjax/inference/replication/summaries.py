"""What this package's results share: levels, columns of draws, and statistics that skip failures."""

import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from ddcjax.errors import InputError
from ddcjax.runtime.packing import Packing, Params, as_numbers, plain

MOST_PANELS = 12


def tail_of(level: float) -> float:
    """The probability that an interval of this level leaves on each side."""
    if np.ndim(level) or not 0 < as_numbers(level, "level") < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level}.")
    return (1 - level) / 2


def critical_value(level: float) -> float:
    return -NormalDist().inv_cdf(tail_of(level))


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def columns(arrays: Params, leading: int = 0) -> dict[str, np.ndarray]:
    """Each entry of each array under its label, such as "cost[0]". The first `leading` axes are kept."""
    found: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        array = np.asarray(array)
        labels = Packing((name,), (array.shape[leading:],)).labels
        found |= zip(
            labels, np.moveaxis(array.reshape(*array.shape[:leading], len(labels)), -1, 0), strict=True
        )
    return found


def over_replicates(statistic: Callable[..., Any], draws: np.ndarray, **options: Any) -> Any:
    """One of NumPy's nan-statistics along the first axis. It is NaN where too few draws are finite."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return plain(statistic(np.where(np.isfinite(draws), draws, np.nan), axis=0, **options))


def failure_notes(converged: np.ndarray, at_bound: np.ndarray, value: Params, what: str) -> list[str]:
    """How many re-estimates are missing, and why. `what` is their name in the plural."""
    failed = np.sum(~converged)
    notes = [f"{failed:,} of {converged.size:,} {what} did not converge and are left out."] * bool(failed)
    notes += [f"A bound is active in {at_bound.sum():,} {what}."] * bool(at_bound.any())
    for name, draws in value.items():
        undefined = converged & ~np.isfinite(draws).reshape(*converged.shape, -1).all(axis=-1)
        notes += [f"{name} is not finite in {undefined.sum():,} {what}, which are left out."] * bool(
            undefined.any()
        )
    return notes or [f"All {what} converged."]
