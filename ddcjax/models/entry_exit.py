"""Entry into and exit from a market with sunk costs, as in Abbring and Klein's course notes.

Profitability x = 1, ..., K follows a Markov chain that the firm cannot affect. Being "in" the market pays
intercept + slope * x, less `entry_cost` if the firm was out last period. Being "out" pays nothing, less
`exit_cost` if it was in. State x - 1 is a firm that was out, and state K + x - 1 one that was in.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import ddcjax as dj
from ddcjax.errors import require_known
from ddcjax.runtime.packing import as_count, as_numbers

ACTIONS = ("out", "in")

# Abbring and Klein's values. Only the sum of the two sunk costs is identified, so one of them is fixed.
TRUTH = {"intercept": -0.5, "slope": 0.2, "entry_cost": 1.0}
FIXED = {"exit_cost": 0.0, "beta": 0.95}
START = {"intercept": -1.0, "slope": -0.1, "entry_cost": 0.5}


class Utility(eqx.Module):
    """The flow of profit, net of sunk costs."""

    levels: int = eqx.field(static=True)

    def __call__(self, p: dict[str, Any]) -> Float[Array, "states 2"]:
        was_in, level = np.divmod(np.arange(2.0 * self.levels), self.levels)
        serving = p["intercept"] + p["slope"] * (level + 1) - p["entry_cost"] * (1 - was_in)
        return jnp.stack([-p["exit_cost"] * was_in, serving], axis=1)


def _by_action(chain: Any) -> list[Any]:
    """The state's transition matrices: profitability moves by `chain`, and today's action is remembered."""
    module = np if isinstance(chain, np.ndarray) else jnp
    return [module.kron(np.tile(action, (2, 1)), chain) for action in np.eye(2)]


class EstimatedChain(dj.transitions.EstimatedTransitions):
    """The chain of profitability, from the moves of all firms whatever they chose."""

    fallback: Float[Array, "1 levels levels"]

    def operators(self) -> tuple[Any, ...]:
        module, total = self._module(), self.counts.sum(axis=-1, keepdims=True)
        chain = module.where(total > 0, self.counts / module.where(total > 0, total, 1), self.fallback)
        return tuple(map(dj.transitions.Dense, _by_action(chain[0])))

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        levels = self.n_states // 2
        return state % levels * levels + following % levels


def profit_chain(levels: int = 5) -> Float[np.ndarray, "levels levels"]:
    """The true chain: the chance of moving from level i to j is proportional to 1 / (1 + |i - j|)."""
    levels = as_count(levels, "levels", 2)
    weights = 1 / (1 + np.abs(np.arange(levels) - np.arange(levels)[:, None]))
    return weights / weights.sum(axis=1, keepdims=True)


def model(data: dj.Panel | dj.Counts | None = None, *, levels: int = 5) -> dj.Model:
    """The model with the true chain of profitability, or with one estimated from `data`.

    `data` is a panel, or the counts of moves between levels with shape (levels, levels).
    """
    chain = profit_chain(levels)
    if data is None:
        return dj.Model(Utility(levels), _by_action(chain), ACTIONS)
    if isinstance(data, dj.Panel):
        data.choice_counts(2 * levels, ACTIONS)  # Checks the states before they are folded.
        data = dj.Panel(
            unit=data.unit_labels[data.unit],
            period=data.period,
            state=data.state % levels,
            choice=np.zeros(len(data), int),
            weight=data.weight,
        )
    elif isinstance(data, dj.Counts) and data.total.shape == chain.shape:
        data = dj.Counts(data.total[None], data.by_unit, None if data.squared is None else data.squared[None])
    else:
        raise dj.InputError(f"data must be a Panel, or Counts of shape {chain.shape}.")
    pooled = dj.transitions.frequencies(data, levels, ["any"])
    estimated = EstimatedChain(pooled.counts, pooled.source, ACTIONS, 2 * levels, pooled.fallback)
    return dj.Model(Utility(levels), estimated, ACTIONS)


def initial_distribution(levels: int = 5) -> Float[np.ndarray, " states"]:
    """Every firm starts out of the market, with profitability drawn from its long-run distribution."""
    # The chain is reversible, so a level's long-run share is proportional to its row's total weight.
    totals = 1 / np.diag(profit_chain(levels))
    return np.concatenate([totals / totals.sum(), np.zeros(levels)])


def simulate(
    params: Mapping[str, Any] | None = None,
    *,
    units: int = 1000,
    periods: int = 100,
    seed: Any = 0,
    levels: int = 5,
) -> dj.Panel:
    """A panel of firms. `params` replaces some of the values in `TRUTH` and `FIXED`."""
    for name in params or {}:
        require_known(name, TRUTH | FIXED, "parameter")
    values, initial = {**TRUTH, **FIXED, **(params or {})}, initial_distribution(levels)
    return dj.simulate(model(levels=levels), values, units=units, periods=periods, seed=seed, initial=initial)


def simulate_types(
    entry_costs: Sequence[float],
    shares: Sequence[float],
    *,
    units: int = 1000,
    periods: int = 100,
    seed: int = 0,
) -> dj.Panel:
    """A panel in which each firm draws its entry cost once, with these probabilities."""
    weights = as_numbers(shares, "shares")
    is_distribution = weights.ndim == 1 and (weights >= 0).all() and abs(weights.sum() - 1) <= 1e-9
    if not is_distribution or np.shape(entry_costs) != weights.shape:
        raise dj.InputError(
            f"shares must hold one probability for each entry cost and sum to one, not be {shares}."
        )
    # Each firm keeps one of its histories, so the types can share their random numbers.
    panels = [simulate({"entry_cost": cost}, units=units, periods=periods, seed=seed) for cost in entry_costs]
    kind = np.random.default_rng(seed).choice(len(panels), units, p=weights)[panels[0].unit]
    state, choice = (
        np.choose(kind, [getattr(each, name) for each in panels]) for name in ("state", "choice")
    )
    return dj.Panel(
        unit=panels[0].unit, period=panels[0].period, state=state, choice=choice, choice_labels=ACTIONS
    )
