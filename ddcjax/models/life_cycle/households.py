"""Averages over simulated households.

A draw `uniform < zero_income` has derivative zero in that probability. So years without income are
drawn at a rate that never moves, and each history is weighted by its likelihood ratio.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.models.life_cycle.economy import GROWTH, LOG_INCOME, Params
from ddcjax.models.life_cycle.rule import Rule


class Year(NamedTuple):
    """All households at one age."""

    # What each would consume with income, and the weight of its earlier years.
    log_consumption: Float[Array, " households"]
    earlier_weight: Float[Array, " households"]
    wealth: Float[Array, " households"]
    weight: Float[Array, " households"]


def simulate(
    p: Params, rules: Rule, households: int, key: Array, rate: Array | float, record: Callable[[Year], Any]
) -> Any:
    """Stack `record(year)` over ages. Only one year's draws are in memory at a time."""

    @jax.checkpoint
    def one_year_later(state: tuple[Array, Array, Array], year: tuple) -> tuple[tuple, Any]:
        (wealth, log_shocks, earlier), (rule, growth, log_income, scale, key) = state, year
        normal_key, uniform_key = jax.random.split(key)
        permanent, transitory = jax.random.normal(normal_key, (2, households), jnp.float32).astype(float)
        idle = jax.random.uniform(uniform_key, (households,)) < rate

        log_shocks += p["permanent_sd"] * permanent
        wealth *= jnp.exp(-scale * p["permanent_sd"] * permanent)
        income = jnp.exp(p["transitory_sd"] * transitory)
        employed = rule(wealth + income)
        assets = wealth + jnp.where(idle, -rule(wealth), income - employed)
        chance = p["zero_income"]
        weight = earlier * jnp.where(idle, chance / jnp.where(rate > 0, rate, 1), (1 - chance) / (1 - rate))

        log_level = log_income + log_shocks
        now = Year(jnp.log(employed) + log_level, earlier, assets * jnp.exp(log_level), weight)
        return ((1 + p["interest_rate"]) * assets / growth, log_shocks, weight), record(now)

    keys = jax.random.split(key, len(LOG_INCOME) + 1)
    initial = p["initial_wealth"] * jnp.exp(
        p["initial_wealth_sd"] * jax.random.normal(keys[0], (households,))
    )
    # Initial wealth is already in units of the first year's permanent income.
    scale = np.append(0.0, np.ones_like(GROWTH))
    years = (rules, np.append(GROWTH, 1.0), LOG_INCOME, scale, keys[1:])
    return jax.lax.scan(one_year_later, (initial, jnp.zeros(households), jnp.ones(households)), years)[1]


def mean_log_consumption(year: Year) -> Float[Array, ""]:
    return jnp.average(year.log_consumption, weights=year.earlier_weight)


def mean_wealth(year: Year) -> Float[Array, ""]:
    return jnp.average(year.wealth, weights=year.weight)
