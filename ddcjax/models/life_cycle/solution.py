"""Backward induction by the endogenous grid method (Carroll 2006)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.models.life_cycle.economy import GROWTH, Params, gauss_hermite
from ddcjax.models.life_cycle.rule import Rule

_MOST_ASSETS = 15.0
SHOCK_NODES = 5


def asset_grid(points: int, span: float) -> np.ndarray:
    """Points from 0 to `span`. Each step covers the share (steps left)^-1.1 of what remains."""
    remaining = np.cumprod(1 - np.arange(points - 1, 0, -1.0) ** -1.1)
    return span * (1 - np.concatenate([[1.0], remaining]))


@jax.custom_jvp
def _log(x: Array) -> Array:
    """The logarithm of a positive normal float64 in plain arithmetic; XLA's is a scalar library call."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 atanh(s), and |s| < 0.172 leaves ten terms of its series.
    s = (mantissa - 1) / (mantissa + 1)
    series = functools.reduce(lambda total, k: total * s**2 + 2 / k, range(17, 0, -2), jnp.asarray(2 / 19))
    return jnp.where(jnp.isfinite(x), s * series + exponent.astype(jnp.int32) * np.log(2), x)


_log.defjvps(lambda tangent, _, x: tangent / x)


def log_consumption(consumption: Array) -> Array:
    """Finite even for a household with no assets and no income. Unlike XLA's maximum, this keeps NaN."""
    return _log(jnp.where(consumption < 1e-6, 1e-6, consumption))


def solve(p: Params, points: int, borrowing: float = 0.0, risk: bool = True) -> Rule:
    """The consumption rules at all ages, stacked, in units of permanent income."""
    assets = asset_grid(points, _MOST_ASSETS + borrowing)
    gross, curvature = 1 + p["interest_rate"], p["risk_aversion"]
    patience = p["beta"] * gross
    if risk:
        nodes, weights = map(jnp.asarray, gauss_hermite(SHOCK_NODES))
        permanent, employed = (
            jnp.exp(p[sd] * nodes - p[sd] ** 2 / 2) for sd in ("permanent_sd", "transitory_sd")
        )
        chance = jnp.append((1 - p["zero_income"]) * weights, p["zero_income"])
        weights, income = weights * permanent**-curvature, jnp.append(employed, 0)
    else:
        weights = chance = permanent = income = jnp.ones(1)

    def one_year_earlier(consumption: Array, growth: Array) -> tuple[Array, Rule]:
        rule = Rule.through(assets, consumption)

        def resources(shock: Array) -> Array:
            return gross / (growth * shock) * (assets - borrowing) + income[:, None] + borrowing

        def log_later(pair: tuple[Array, Array]) -> Array:
            return log_consumption(rule.near(pair[0], resources(pair[1])))

        # Three loops, because XLA cannot vectorise the single loop into which it would fuse these steps.
        index = jax.lax.map(lambda shock: rule.nearest(resources(shock)), permanent)
        marginal_utility = jnp.exp(-curvature * jax.lax.map(log_later, (index, permanent)))
        expected = jnp.outer(weights, chance).ravel() @ marginal_utility.reshape(-1, points)
        return growth * jnp.exp(-jnp.log(patience * expected) / curvature), rule

    retired = p["retirement_intercept"] + p["retirement_slope"] * gross * assets
    last = patience ** (-1 / curvature) * retired
    # The step to age 25 is discarded. It saves compiling the rule for age 26 separately.
    return jax.lax.scan(one_year_earlier, last, jnp.append(1.0, GROWTH), reverse=True)[1]
