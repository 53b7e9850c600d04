"""The life-cycle model as functions of a dict of parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ddcjax.errors import InputError, require_known
from ddcjax.models.life_cycle import households, population
from ddcjax.models.life_cycle.economy import AGES, CALIBRATION, PREFERENCES, Params
from ddcjax.models.life_cycle.solution import solve
from ddcjax.runtime.packing import as_count

# The economy without risk may borrow this many years of permanent income.
_BORROWING = 5.0

_POSITIVE = ("beta", "risk_aversion", "retirement_slope")


class LifeCycle(eqx.Module):
    """Consumption and saving from age 26 to 65 (Gourinchas and Parker 2002; Jørgensen 2021).

    Each method takes a dict of parameters that holds "beta" and "risk_aversion"; the others default to
    `CALIBRATION`. All can be differentiated twice, and work under `jit` and `vmap`. Money is in
    thousands of 1987 dollars.

    Args:
        grid_points: The size of the asset grid. The estimates depend on it; the paper uses 300.
        households: Average over this many simulated households. By default nothing is simulated: the
            distribution of resources is carried forward on a grid.
        seed: Fixes the simulated households.
        sampling_rate: How often a simulated household has no income. Histories are reweighted to the
            parameter "zero_income", so the noise is least when the two are close.
    """

    grid_points: int = eqx.field(static=True)
    households: int | None = eqx.field(static=True)
    seed: np.ndarray
    sampling_rate: np.ndarray

    def __init__(
        self,
        grid_points: int = 300,
        households: int | None = None,
        *,
        seed: int = 0,
        sampling_rate: float = CALIBRATION["zero_income"],
    ) -> None:
        self.grid_points = as_count(grid_points, "grid_points", 20)
        self.households = None if households is None else as_count(households, "households", 2)
        self.seed = np.asarray(as_count(seed, "seed", 0))
        if not 0 < sampling_rate < 1:
            raise InputError(f"sampling_rate is {sampling_rate}. Give a probability between 0 and 1.")
        self.sampling_rate = np.asarray(sampling_rate, float)

    def consumption(self, p: Params, resources: ArrayLike) -> Float[Array, "ages *shape"]:
        """The consumption rule at each age. Both it and `resources` are in units of permanent income."""
        return _consumption(self, complete(p), jnp.asarray(resources, float))

    def log_consumption(self, p: Params) -> Float[Array, " ages"]:
        """The model's moments: mean log consumption at each age, among households with income."""
        return _log_consumption(self, complete(p))

    def wealth(self, p: Params) -> dict[str, Float[Array, " ages"]]:
        """Mean wealth at the end of each year: "total", and its parts "life_cycle" and "buffer".

        Life-cycle wealth is that of an economy with no income risk that may borrow five years of income.
        """
        return _wealth(self, complete(p))

    def motive_gap(self, age: int) -> "MotiveGap":
        """A target: mean buffer saving less mean life-cycle saving at `age`."""
        if age not in AGES[1:].tolist():
            raise InputError(f"Saving is defined at ages {AGES[1]} to {AGES[-1]}, not at {age!r}.")
        return MotiveGap(self, np.asarray(int(age) - AGES[0]))

    def simulate(self, p: Params, households: int, seed: int = 0) -> Float[Array, "households ages"]:
        """Log consumption of each household at each age, as it is when that year brings income."""
        seed_array = np.asarray(as_count(seed, "seed", 0))
        return _simulate(self, complete(p), as_count(households, "households", 1), seed_array)


class MotiveGap(eqx.Module):
    model: LifeCycle
    year: np.ndarray

    def __call__(self, p: Params) -> Float[Array, ""]:
        wealth = self.model.wealth(p)
        return jnp.diff(wealth["buffer"] - wealth["life_cycle"])[self.year - 1]


def _is_valid(name: str, value: Any) -> Any:
    if name == "interest_rate":
        return value > -1
    if name == "zero_income":
        return (value >= 0) & (value < 1)
    return value > 0 if name in _POSITIVE else value >= 0


def complete(p: Params) -> dict[str, Array]:
    """`p` with the calibration filled in. An impossible value raises, or under a trace gives NaN."""
    for name in p:
        require_known(name, [*PREFERENCES, *CALIBRATION], "life-cycle parameter")
    for name in PREFERENCES:
        if name not in p:
            raise InputError(f"The life-cycle model needs a value for {name!r}. Add it to the parameters.")
    filled: dict[str, Any] = {}
    traced = []
    for name, value in {**CALIBRATION, **p}.items():
        if np.shape(value) != ():
            raise InputError(f"{name!r} has shape {np.shape(value)}. Give one number, or use jax.vmap.")
        if isinstance(value, jax.core.Tracer):
            filled[name] = value
            traced.append(_is_valid(name, value))
        elif np.isfinite(value) and _is_valid(name, float(value)):
            filled[name] = np.asarray(value, float)
        else:
            raise InputError(
                f"{name!r} cannot be {value}. {', '.join(_POSITIVE)} are positive, interest_rate is "
                "above -1, zero_income is below 1, and no other parameter is negative."
            )
    if traced:
        # Every result depends on beta. A product, unlike a selection, spoils the derivatives too.
        filled["beta"] = filled["beta"] * jnp.where(jnp.all(jnp.stack(traced)), 1.0, jnp.nan)
    return filled


@eqx.filter_jit
def _consumption(model: LifeCycle, p: Params, resources: Array) -> Array:
    return jax.vmap(lambda rule: rule(resources))(solve(p, model.grid_points))


def _mean(model: LifeCycle, p: Params, on_grid: Any, simulated: Any) -> Array:
    rules = solve(p, model.grid_points)
    if model.households is None:
        return on_grid(p, rules)
    key = jax.random.key(model.seed)
    return households.simulate(p, rules, model.households, key, jnp.asarray(model.sampling_rate), simulated)


@eqx.filter_jit
def _log_consumption(model: LifeCycle, p: Params) -> Array:
    return _mean(model, p, population.mean_log_consumption, households.mean_log_consumption)


@eqx.filter_jit
def _wealth(model: LifeCycle, p: Params) -> dict[str, Array]:
    total = _mean(model, p, population.mean_wealth, households.mean_wealth)
    certain = solve(p, model.grid_points, _BORROWING, risk=False)
    life_cycle = population.mean_wealth_without_risk(p, certain, _BORROWING)
    return {"total": total, "life_cycle": life_cycle, "buffer": total - life_cycle}


@eqx.filter_jit
def _simulate(model: LifeCycle, p: Params, count: int, seed: np.ndarray) -> Array:
    rules, key = solve(p, model.grid_points), jax.random.key(seed)
    return households.simulate(p, rules, count, key, p["zero_income"], lambda year: year.log_consumption).T
