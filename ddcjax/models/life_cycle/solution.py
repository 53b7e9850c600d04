"""Backward induction by the endogenous grid method (Carroll 2006)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.models.life_cycle.economy import GROWTH, Params, gauss_hermite
from ddcjax.models.life_cycle.rule import Rule

_MOST_ASSETS = 15.0
SHOCK_NODES = 5
# Keeps marginal utility finite for a household with no assets and no income.
LEAST_CONSUMPTION = 1e-6


def asset_grid(points: int, span: float) -> np.ndarray:
    """Points from 0 to `span`. Each step covers the share (steps left)^-1.1 of what remains."""
    remaining = np.cumprod(1 - np.arange(points - 1, 0, -1.0) ** -1.1)
    return span * (1 - np.concatenate([[1.0], remaining]))


def solve(p: Params, points: int, borrowing: float = 0.0, risk: bool = True) -> Rule:
    """The consumption rules at all ages, stacked, in units of permanent income."""
    assets = asset_grid(points, _MOST_ASSETS + borrowing)
    gross, curvature = 1 + p["interest_rate"], p["risk_aversion"]
    patience = p["beta"] * gross
    if risk:
        nodes, weights = gauss_hermite(SHOCK_NODES)
        permanent, employed = (
            jnp.exp(p[sd] * nodes - p[sd] ** 2 / 2) for sd in ("permanent_sd", "transitory_sd")
        )
        chance = jnp.append((1 - p["zero_income"]) * weights, p["zero_income"])
        probability = jnp.outer(weights * permanent**-curvature, chance).ravel()
        permanent, income = jnp.repeat(permanent, len(chance)), jnp.tile(jnp.append(employed, 0), len(nodes))
    else:
        probability = permanent = income = jnp.ones(1)

    def one_year_earlier(consumption: Array, growth: Array) -> tuple[Array, Rule]:
        rule = Rule.through(assets, consumption)
        resources = jnp.outer(gross / (growth * permanent), assets - borrowing) + income[:, None] + borrowing
        marginal = jnp.exp(-curvature * jnp.log(jnp.maximum(rule(resources), LEAST_CONSUMPTION)))
        return growth * jnp.exp(-jnp.log(patience * (probability @ marginal)) / curvature), rule

    retired = p["retirement_intercept"] + p["retirement_slope"] * gross * assets
    last = patience ** (-1 / curvature) * retired
    # The step to age 25 is discarded. It saves compiling the rule for age 26 separately.
    return jax.lax.scan(one_year_earlier, last, np.append(1.0, GROWTH), reverse=True)[1]
