"""A two-firm entry game of complete information: Example 2.2 of Christensen and Connault (2023).

Firm i earns x′profitᵢ + Uᵢ alone in a market of kind x, and competitionᵢ less beside its rival. Where either
firm alone is an equilibrium the model does not say which, so it only caps each monopoly's probability.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from ddcjax.data import read_table
from ddcjax.distribution import MomentModel, Normalisation, indicator
from ddcjax.dynamic.shocks import Normal
from ddcjax.errors import InputError, require_known
from ddcjax.models.static_choice import shares_and_covariance


def _profits_alone(shocks: Array, params: Mapping[str, Any]) -> Float[Array, "firms kinds"]:
    return params["profit"] @ params["covariates"].T + shocks[:, None]


def _profitable(shocks: Array, params: Mapping[str, Any]) -> tuple[Array, Array]:
    alone = _profits_alone(shocks, params)
    return indicator(alone), indicator(alone - params["competition"][:, None])


def _neither_and_both(shocks: Array, params: Mapping[str, Any]) -> Array:
    alone, beside = _profitable(shocks, params)
    return jnp.stack([(1 - alone[0]) * (1 - alone[1]), beside[0] * beside[1]])


def _minus_monopolies(shocks: Array, params: Mapping[str, Any]) -> Array:
    alone, beside = _profitable(shocks, params)
    return -jnp.stack([alone[0] * (1 - beside[1]), alone[1] * (1 - beside[0])])


def model(counts: Any, covariates: Any, *, correlation: float = 0.0) -> MomentModel:
    """The model for `counts[kind, first firm in, second firm in]` of markets, and a row of `covariates` each.

    The parameters are "profit" (firms, covariates) and "competition" (firms,), which is not negative. The
    base distribution is normal with the given `correlation`. Means stay at zero and variances at one.
    """
    covariates = np.asarray(covariates, dtype=float)
    is_table = covariates.ndim == 2 and np.isfinite(covariates).all()
    if not is_table or np.shape(counts) != (len(covariates), 2, 2):
        raise InputError(
            f"Give counts of shape (kinds, 2, 2) and finite covariates of shape (kinds, covariates), not "
            f"{np.shape(counts)} and {covariates.shape}."
        )
    shares, covariance = shares_and_covariance(np.reshape(counts, (-1, 4)))
    present = np.stack([shares[:, 2] + shares[:, 3], shares[:, 1] + shares[:, 3]], axis=1)
    probit = np.linalg.lstsq(covariates, ndtri(present.clip(0.01, 0.99)))[0].T
    # Neither, both, the first alone, the second alone; the caps change sign to read as "at most".
    order, signs = [0, 3, 2, 1], np.repeat([1, 1, -1, -1], len(shares))
    data = (signs * shares.T[order].ravel()).reshape(2, 2, -1)
    covariance = covariance.transpose(1, 0, 3, 2)[order][:, :, order].reshape(len(signs), -1)
    return MomentModel(
        Normal([[1.0, correlation], [correlation, 1.0]]),
        equalities=[(_neither_and_both, data[0]), Normalisation(variance=1.0)],
        inequalities=(_minus_monopolies, data[1]),
        start={"profit": probit, "competition": np.full(2, 0.1)},
        fixed={"covariates": covariates},
        bounds={"competition": (0.0, None)},
        covariance=covariance * np.outer(signs, signs),
    )


class _MayEnter(eqx.Module):
    firm: int = eqx.field(static=True)
    market: int = eqx.field(static=True)
    subsidy: Array

    def __call__(self, shocks: Array, params: Mapping[str, Any]) -> Array:
        alone = _profits_alone(shocks, params)
        if self.firm not in range(2) or self.market not in range(alone.shape[1]):
            raise InputError(f"firm must be 0 or 1, and market a kind from 0 to {alone.shape[1] - 1}.")
        return indicator(alone[self.firm, self.market] + self.subsidy)


def may_enter(firm: int, market: int, *, subsidy: float = 0.0) -> _MayEnter:
    """The target P(`firm` would profit alone in a `market` of this kind), which caps its entry probability."""
    return _MayEnter(firm, market, jnp.asarray(subsidy, float))


def read_markets(
    source: Any,
    firms: tuple[str, str] = ("airlinedl", "airlinewn"),
    covariates: Sequence[str] = ("population",),
) -> tuple[Float[np.ndarray, "kinds 2 2"], Float[np.ndarray, "kinds covariates"]]:
    """The arguments of `model`, from a file or data frame with a row per market.

    `firms` name two columns of 0 and 1. Each of `covariates` becomes 1 above its median, and a constant comes
    first. The defaults suit markets_final.csv of github.com/anhdanggit/airline-entry-model.
    """
    if isinstance(firms, str) or len(firms) != 2 or isinstance(covariates, str):
        raise InputError("firms must name two columns, and covariates must be a list of column names.")
    frame = read_table(source)
    for name in (*firms, *covariates):
        require_known(name, frame.columns, "column")
        if frame[name].dtype.kind not in "biuf" or frame[name].isna().any():
            raise InputError(f"Column {name!r} has text or missing values. Mend or drop those markets.")
    present, values = frame[list(firms)].to_numpy(float), frame[list(covariates)].to_numpy(float)
    if not np.isin(present, (0, 1)).all():
        raise InputError(f"The columns {list(firms)} must hold only 0 (absent) and 1 (present).")
    rows = np.column_stack([np.ones(len(frame)), values > np.median(values, axis=0)])
    kinds, kind = np.unique(rows, axis=0, return_inverse=True)
    counts = np.zeros((len(kinds), 2, 2))
    np.add.at(counts, (kind.ravel(), *present.astype(int).T), 1)
    return counts, kinds
