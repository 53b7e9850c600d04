"""Static multinomial choice and its social surplus: Example 2.1 of Christensen and Connault (2023).

A person in group x picks the alternative j with the largest hⱼ(x) + Uⱼ. The shocks have one distribution in
every group, with the mean and variance of the Gumbel.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.distribution import MomentModel, Normalisation, chosen
from ddcjax.dynamic.shocks import Gumbel
from ddcjax.errors import InputError


def _utilities(params: Mapping[str, Any]) -> Float[Array, "groups alternatives"]:
    if "coefficients" in params:
        return params["characteristics"] @ params["coefficients"]
    return jnp.pad(params["utilities"], ((0, 0), (1, 0)))


def _choices(shocks: Array, params: Mapping[str, Any]) -> Array:
    return chosen(_utilities(params) + shocks)[:, 1:]


def shares_and_covariance(counts: Any) -> tuple[Float[np.ndarray, "groups outcomes"], np.ndarray]:
    """Each row of a table of counts as shares, and their multinomial covariance, (groups, outcomes) twice."""
    try:
        counts = np.asarray(counts, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The counts must be a table of numbers.") from None
    if counts.ndim != 2 or counts.shape[1] < 2 or not len(counts):
        raise InputError(
            f"The counts need a row per group and at least two columns, not shape {counts.shape}."
        )
    if not (np.isfinite(counts).all() and (counts >= 0).all() and counts.any(axis=1).all()):
        raise InputError("The counts must be finite and not negative, and no group may be empty.")
    totals = counts.sum(axis=1)
    shares = counts / totals[:, None]
    within = shares[:, :, None] * (np.eye(counts.shape[1]) - shares[:, None, :]) / totals[:, None, None]
    return shares, np.einsum("gh,gij->gihj", np.eye(len(counts)), within)


def model(counts: Any, characteristics: Any = None, *, invariance: Any = None) -> MomentModel:
    """The model for a table of `counts`, with a row per group and a column per alternative.

    Without `characteristics` the parameter "utilities" is free in every group, relative to the first
    alternative. With a (groups, alternatives, features) array, utility is linear in "coefficients", and the
    model is usually over-identified. `invariance` is as in `MomentModel`.
    """
    shares, covariance = shares_and_covariance(counts)
    if not shares.all():
        group, alternative = np.argwhere(shares == 0)[0]
        raise InputError(
            f"Nobody in group {group} chose alternative {alternative}, which no finite utility explains. "
            "Merge that group or that alternative with another."
        )
    log_odds = np.log(shares[:, 1:] / shares[:, :1])
    start, fixed = {"utilities": log_odds}, {}
    if characteristics is not None:
        table = np.asarray(characteristics, dtype=float)
        if table.ndim != 3 or table.shape[:2] != shares.shape or not np.isfinite(table).all():
            raise InputError(
                f"characteristics must be finite, of shape {shares.shape} + (features,), not {table.shape}."
            )
        differences = (table[:, 1:] - table[:, :1]).reshape(log_odds.size, -1)
        start = {"coefficients": np.linalg.lstsq(differences, log_odds.ravel())[0]}
        fixed = {"characteristics": table}
    return MomentModel(
        Gumbel(shares.shape[1]),
        equalities=[(_choices, shares[:, 1:]), Normalisation(variance=np.pi**2 / 6)],
        start=start,
        fixed=fixed,
        covariance=covariance[:, 1:, :, 1:].reshape(log_odds.size, -1),
        invariance=invariance,
    )


class _Surplus(eqx.Module):
    group: int = eqx.field(static=True)
    less: int | None = eqx.field(static=True)

    def __call__(self, shocks: Array, params: Mapping[str, Any]) -> Array:
        best = jnp.max(_utilities(params) + shocks, axis=1)
        for each in (self.group, self.less or 0):
            if each not in range(len(best)):
                raise InputError(f"There is no group {each!r}: they count from 0 to {len(best) - 1}.")
        return best[self.group] - (0 if self.less is None else best[self.less])


def surplus(group: int, *, less: int | None = None) -> _Surplus:
    """The target E max(h + U) in `group`, or its excess over that in group `less`."""
    return _Surplus(group, less)
