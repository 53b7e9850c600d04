"""Dynamic marriage matching by age, in the manner of Choo (Econometrica 2015).

Of m_i men and f_j women, the shares exp(a_i) and exp(b_j) stay single, and there are μ_ij marriages:

    log μ_ij = Π_ij + log(m_i f_j) / 2 + Σ_k (βS)ᵏ (a_{i+k} + b_{j+k}) / 2,

where S is the chance that a marriage survives a year, and k runs until the elder reaches the last age. In
equilibrium, singles and spouses add up to m and f. At β = 0 this is Choo and Siow (JPE 2006). It is a
smaller model than that of Chen and Choo which Lau (2024) studies: people differ in age alone.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ddcjax as dj
from ddcjax.errors import require_known, warn
from ddcjax.runtime.packing import as_params
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels.arrays import is_traced

Params = Mapping[str, Any]
# The log shares of men and of women who stay single, by age.
Singles = Float[Array, "2 ages"]
Couples = Float[Array, "ages ages"]

AGES = np.arange(16, 76)
# Surplus is piecewise linear in the couple's mean age ("by_age") and in the husband's lead ("by_gap").
AGE_KNOTS = (16, 18, 20, 22, 25, 30, 40, 55, 75)
GAP_KNOTS = (-59, -15, -5, -1, 5, 10, 20, 59)
# The lead at which "by_gap" is zero.
USUAL_GAP = 2

FIXED = {"beta": 0.95, "survival": 0.97}
# Without the public files, the data are drawn from these values.
TRUTH = {
    "by_age": np.array([-0.1, 0.5, 0.5, 0.1, -0.7, -1.5, -2.9, -4.6, -6.9]),
    "by_gap": np.array([-15.0, -4.5, -3.2, -0.8, -1.0, -1.8, -3.0, -9.4]),
}
_SIMULATED = (
    "The data are simulated, not Choo and Siow's: they are drawn from matching.TRUTH and matching.FIXED."
)
_WEIGHTED = "The errors take each household as an independent draw. They are too small for weighted counts."

_HUSBAND, _WIFE = np.indices((len(AGES), len(AGES)))
_YEARS = len(AGES) - np.maximum(_HUSBAND, _WIFE)


def _hats(at: np.ndarray, knots: Any) -> Float[np.ndarray, "at knots"]:
    return np.column_stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))])


def _bases() -> tuple[np.ndarray, np.ndarray]:
    """A row for each sum of the spouses' positions, and a row for each difference."""
    steps, knots = np.arange(2 * len(AGES) - 1), sorted([*GAP_KNOTS, USUAL_GAP])
    by_gap = np.delete(_hats(steps - (len(AGES) - 1), knots), knots.index(USUAL_GAP), axis=1)
    return _hats(AGES[0] + steps / 2, AGE_KNOTS), by_gap


_BY_AGE, _BY_GAP = _bases()
_SUM, _DIFFERENCE = _HUSBAND + _WIFE, _HUSBAND - _WIFE + len(AGES) - 1


def surplus(p: Params) -> Couples:
    """The surplus Π of a whole marriage, by the ages of husband and wife. It can serve as a target."""
    return jnp.dot(_BY_AGE, p["by_age"])[_SUM] + jnp.dot(_BY_GAP, p["by_gap"])[_DIFFERENCE]


def surplus_differences(p: Params) -> Float[Array, "3 25"]:
    """A target: for a man of 25, 30 or 35, the surplus with a wife of 20 less that with one of 21 to 45."""
    rows = surplus(p)[np.array([25, 30, 35]) - AGES[0], 20 - AGES[0] : 46 - AGES[0]]
    return rows[:, :1] - rows[:, 1:]


def _powers(base: Array) -> Float[Array, " ages+1"]:
    """base ** (0, 1, ...) by products, whose derivatives of every order are finite at zero."""
    exponents, powers = np.arange(len(AGES) + 1), jnp.ones(len(AGES) + 1)
    for bit in range(len(AGES).bit_length()):
        powers, base = powers * jnp.where(exponents >> bit & 1, base, 1), base * base
    return powers


def _options_given_up(p: Params, singles: Singles) -> Couples:
    """Σ_k (βS)ᵏ (a_{i+k} + b_{j+k}) / 2: each spouse's sum to the last age, less the part after the marriage."""
    powers = _powers(p["beta"] * p["survival"])
    ahead = jnp.pad(singles @ jnp.tril(powers[np.abs(_HUSBAND - _WIFE)]), ((0, 0), (0, 1)))
    after = ahead[0, _HUSBAND + _YEARS] + ahead[1, _WIFE + _YEARS]
    return (ahead[0, :-1, None] + ahead[1, :-1] - powers[_YEARS] * after) / 2


class Market(eqx.Module):
    """Who could marry, and who did.

    Args:
        available: The numbers of men and of women at each age, as (ages, 2).
        marriages: The number of marriages, by the ages of husband and wife.
    """

    available: Float[np.ndarray, "ages 2"]
    marriages: Float[np.ndarray, "ages ages"]

    def __init__(self, available: Any, marriages: Any) -> None:
        self.available, self.marriages = np.asarray(available, float), np.asarray(marriages, float)
        shapes = (len(AGES), 2), (len(AGES), len(AGES))
        if (self.available.shape, self.marriages.shape) != shapes:
            raise dj.InputError(
                f"For ages {AGES[0]} to {AGES[-1]}, available and marriages need the shapes {shapes[0]} and "
                f"{shapes[1]}, not {self.available.shape} and {self.marriages.shape}."
            )
        if not (np.isfinite(self.available).all() and (self.marriages >= 0).all()):
            raise dj.InputError("The numbers of people and of marriages must be finite, and none negative.")
        if len(short := np.argwhere(self.singles <= 0)):
            sex, age = short[0]
            raise dj.InputError(
                f"No {('man', 'woman')[sex]} of {AGES[age]} stays single. available must count those who marry "
                "and those who do not."
            )

    @property
    def singles(self) -> Float[np.ndarray, "2 ages"]:
        """The numbers of men and of women who did not marry."""
        return self.available.T - _spouses(self.marriages)

    def log_marriages(self, p: Params, singles: Singles) -> Couples:
        """The model's log μ, given the equilibrium's log shares of singles. It can serve as a target."""
        men, women = jnp.log(self.available.T)
        return surplus(p) + (men[:, None] + women) / 2 + _options_given_up(p, singles)


class _Clearing(eqx.Module):
    """Each log share of singles, less the log of the share of people that it accounts for."""

    market: Market

    def __call__(self, p: Params, singles: Singles) -> Singles:
        married = _spouses(jnp.exp(self.market.log_marriages(p, singles)))
        return singles - jnp.log(jnp.exp(singles) + married / self.market.available.T)


def _spouses(marriages: Any) -> Any:
    return marriages.__array_namespace__().stack([marriages.sum(axis=1), marriages.sum(axis=0)])


class _Deviance(eqx.Module):
    """Minus the Poisson log-likelihood of the counts of couples and singles, from that of a perfect fit."""

    market: Market

    def __call__(self, p: Params, singles: Singles) -> Float[Array, ""]:
        def deviance(counts: np.ndarray, log_expected: Array) -> Array:
            log_counts = jnp.log(jnp.where(counts > 0, counts, 1))
            return jnp.sum(counts * (log_counts - log_expected - 1) + jnp.exp(log_expected))

        market = self.market
        couples = deviance(market.marriages, market.log_marriages(p, singles))
        return couples + deviance(market.singles, singles + jnp.log(market.available.T))


class _Matching(dj.Problem):
    note: HostOnly

    def __init__(self, market: Market, note: str = "") -> None:
        super().__init__(_Deviance(market), _Clearing(market), np.log(market.singles / market.available.T))
        self.note = HostOnly(note)

    def name(self) -> str:
        return "Dynamic matching"

    def check(self, params: dict[str, Any]) -> None:
        for name in FIXED:
            if not is_traced(params[name]):
                self.check_fixed(name, params[name])

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        if name in FIXED and not 0 <= np.min(values) <= np.max(values) <= 1:
            raise dj.InputError(f"{name!r} must lie between 0 and 1.")

    def notes(self, fit: Any) -> list[str]:
        return [self.note.value]


def read(data: str | Path) -> Market:
    """Choo and Siow's marr.txt and n_avail.txt, from their folder or one that holds a folder "choo-siow"."""
    folder = Path(data) / "choo-siow" if (Path(data) / "choo-siow").is_dir() else Path(data)
    return Market(
        dj.data.read_matrix(folder / "n_avail.txt", (len(AGES), 2)),
        dj.data.read_matrix(folder / "marr.txt", (len(AGES), len(AGES))),
    )


@eqx.filter_jit
def _expected(market: Market, equations: Any, p: Params) -> Couples:
    root = equations.find(p, equations.initial(p))
    return jnp.where(
        root.converged, jnp.exp(market.log_marriages(p, equations.reported(p, root.value))), jnp.nan
    )


def expected_marriages(market: Market, params: Params) -> Couples:
    """The equilibrium's marriages among the people available in `market`.

    `params` replaces some of the values in `TRUTH` and `FIXED`.
    """
    defaults: dict[str, Any] = {**TRUTH, **FIXED}
    values = as_params({**defaults, **params}, "params")
    for name, value in values.items():
        require_known(name, defaults, "parameter")
        if value.shape != np.shape(defaults[name]):
            raise dj.InputError(f"{name!r} needs the shape {np.shape(defaults[name])}, not {value.shape}.")
    problem = _Matching(market)
    problem.check(values)
    found = _expected(market, problem.equations(), values)
    if not np.isfinite(found).all():
        raise dj.ConvergenceError("No equilibrium was found at these parameters.")
    return found


def simulate(params: Params | None = None, *, seed: int = 0) -> Market:
    """Poisson marriages among a million men and women of 16, and fewer at later ages."""
    available = np.round([8e4, 1e5] + [9.2e5, 9e5] * np.exp(-0.2 * (AGES - AGES[0]))[:, None])
    expected = expected_marriages(Market(available, np.zeros(_SUM.shape)), params or {})
    return Market(available, np.random.default_rng(seed).poisson(expected))


def _start(market: Market, fixed: Params) -> dict[str, np.ndarray]:
    """Weighted least squares on the surplus that the observed singles imply."""
    singles = np.log(market.singles / market.available.T)
    zero = {name: np.zeros_like(value) for name, value in TRUTH.items()}
    implied = np.log(market.marriages + 0.5) - eqx.filter_jit(Market.log_marriages)(
        market, zero | dict(fixed), singles
    )
    root = np.sqrt(market.marriages + 0.5).ravel()
    terms = np.hstack([_BY_AGE[_SUM.ravel()], _BY_GAP[_DIFFERENCE.ravel()]])
    found = np.linalg.lstsq(terms * root[:, None], np.ravel(implied) * root, rcond=None)[0]
    return dict(zip(TRUTH, np.split(found, [len(AGE_KNOTS)]), strict=True))


def fit(
    data: str | Path | Market | None = None,
    *,
    beta: float = FIXED["beta"],
    survival: float = FIXED["survival"],
) -> dj.Fit:
    """Estimate the surplus by maximum likelihood, subject to the equilibrium.

    Args:
        data: A `Market`, or a folder as in `read`. If None, the data are simulated, and a warning says so.
        beta: The discount factor.
        survival: The chance that a marriage survives a year. Only its product with `beta` matters.
    """
    if data is None:
        warn(f"{_SIMULATED} Give data= the folder of the public files to use those.", dj.DataWarning)
    market = simulate() if data is None else data if isinstance(data, Market) else read(data)
    problem = _Matching(market, _SIMULATED if data is None else _WEIGHTED)
    fixed = as_params({"beta": beta, "survival": survival}, "fixed")
    problem.check(fixed)
    return dj.estimate(problem, _start(market, fixed), fixed)
