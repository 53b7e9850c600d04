"""Averages over households with no simulation: the distribution is carried forward on a grid.

Mass that falls between grid points is shared out with cubic B-spline weights, sharpened so that the
first three moments are kept. The usual split between two neighbours would blur the distribution and,
being linear, would hide second derivatives. The probability of zero income multiplies mass, so its
derivative is exact too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.models.life_cycle.economy import (
    GROWTH,
    INITIAL_NODES,
    LOG_INCOME,
    Params,
    even_nodes,
    gauss_hermite,
)
from ddcjax.models.life_cycle.rule import Rule
from ddcjax.models.life_cycle.solution import SHOCK_NODES, log_consumption

# Row k holds the coefficients of t^k in the four B-splines that are not zero in a cell.
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class _Grid:
    """Points that are evenly spaced in asinh((x - centre) / 0.1): dense at the centre, geometric far out."""

    def __init__(self, centre: float, lower: float, spacing: float) -> None:
        self.centre, self.spacing = centre, spacing
        self.first = np.arcsinh((lower - centre) / 0.1) - 2 * spacing
        self.points = centre + 0.1 * np.sinh(np.arange(self.first, np.arcsinh(2e5), spacing))

    def shares(self, x: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """The four points near each `x`, and the share of its mass that each receives."""
        position = (jnp.arcsinh((x - self.centre) / 0.1) - self.first) / self.spacing
        position = jnp.clip(position, 2, len(self.points) - 4)[..., None]
        cell = position.astype(jnp.int32)
        t, (constant, linear, square, cube) = position - cell, _B_SPLINES
        return cell + np.arange(-1, 3, dtype=np.int32), constant + t * (linear + t * (square + t * cube))

    def gather(self, index: Array, mass: Array) -> Float[Array, " points"]:
        """The distribution on the grid, given `mass` for the points `index`."""
        blurred = jnp.zeros(len(self.points) + 2).at[index + 1].add(mass, mode="promise_in_bounds")
        return (8 * blurred[1:-1] - blurred[2:] - blurred[:-2]) / 6

    def distribution(self, x: Float[Array, " nodes"], probability: Array | np.ndarray) -> Array:
        index, share = self.shares(x)
        return self.gather(index, share * probability[:, None])


_INCOME_NODES = even_nodes(-5.0, 5.0, 21)


def _grids(rules: Rule) -> tuple[_Grid, _Grid]:
    """The grids of wealth and of resources.

    A finer rule has sharper bends, and grids that did not keep pace would misjudge second derivatives.
    They stop at four times the usual density, for memory grows with its square.
    """
    density = float(np.clip(rules.points.shape[-1] / 300, 1, 4))
    return _Grid(0.0, lower=-0.01, spacing=0.1 / density), _Grid(1.0, lower=0.0, spacing=0.06 / density)


def _carry_forward(p: Params, rules: Rule, by_income: bool) -> tuple[Array, Array, Array]:
    """By age and resources: consumption, the mass of all households, and that of those with income.

    With `by_income`, each household counts in proportion to its permanent shocks since age 26.
    """
    by_wealth, by_resources = _grids(rules)
    wealth, resources = by_wealth.points, by_resources.points
    nodes, weights = gauss_hermite(SHOCK_NODES)
    permanent = jnp.exp(p["permanent_sd"] * nodes)
    rescale = jax.vmap(by_wealth.distribution, (0, None))(
        wealth[:, None] / permanent, weights * permanent if by_income else weights
    )
    add_income = jax.vmap(by_resources.distribution, (0, None))
    earn = add_income(wealth[:, None] + jnp.exp(p["transitory_sd"] * _INCOME_NODES[0]), _INCOME_NODES[1])
    either = (1 - p["zero_income"]) * earn + p["zero_income"] * add_income(wealth[:, None], np.ones(1))

    consumption = jax.vmap(lambda rule: rule(jnp.asarray(resources)))(rules)
    saved = (1 + p["interest_rate"]) * (resources - consumption) / np.append(GROWTH, 1.0)[:, None]

    def one_year_later(start: Array, shares: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, share = shares
        mass = start @ either
        return by_wealth.gather(index, share * mass[:, None]) @ rescale, (start, mass)

    initial = p["initial_wealth"] * jnp.exp(p["initial_wealth_sd"] * INITIAL_NODES[0])
    start = by_wealth.distribution(initial, INITIAL_NODES[1])
    starts, mass = jax.lax.scan(one_year_later, start, by_wealth.shares(saved))[1]
    return consumption, mass, starts @ earn


def mean_log_consumption(p: Params, rules: Rule) -> Float[Array, " ages"]:
    """The mean of log consumption among households with income."""
    consumption, _, mass = _carry_forward(p, rules, by_income=False)
    return LOG_INCOME + jnp.sum(mass * log_consumption(consumption), axis=1)


def mean_wealth(p: Params, rules: Rule) -> Float[Array, " ages"]:
    """Mean assets at the end of each year, in thousands of dollars."""
    consumption, mass, _ = _carry_forward(p, rules, by_income=True)
    first_income = jnp.exp(LOG_INCOME + p["permanent_sd"] ** 2 / 2)
    return first_income * jnp.sum(mass * (_grids(rules)[1].points - consumption), axis=1)


def mean_wealth_without_risk(p: Params, rules: Rule, borrowing: float) -> Float[Array, " ages"]:
    """The same where households differ in initial wealth alone, so that each node is followed exactly."""

    def one_year_later(wealth: Array, year: tuple) -> tuple[Array, Array]:
        rule, growth = year
        assets = wealth + 1 - rule(wealth + 1 + borrowing)
        return (1 + p["interest_rate"]) * assets / growth, assets @ INITIAL_NODES[1]

    initial = p["initial_wealth"] * jnp.exp(p["initial_wealth_sd"] * INITIAL_NODES[0])
    return np.exp(LOG_INCOME) * jax.lax.scan(one_year_later, initial, (rules, np.append(GROWTH, 1.0)))[1]
