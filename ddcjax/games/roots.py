"""Solving a game that is already in numbers, with compiled programs that every parameter value shares."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ddcjax.dynamic.equations import State
from ddcjax.games.equations import GameEquations
from ddcjax.games.homotopy import Tracing, trace
from ddcjax.games.solution import Equilibrium
from ddcjax.games.stage import Situations, Stage, Table
from ddcjax_kernels.arrays import frozen, is_traced, largest_relative
from ddcjax_kernels.linalg.roots import Root

_ASYMMETRY = 1e-10


@eqx.filter_jit
def newton(stage: Stage, start: State) -> Root:
    return GameEquations(stage).find({}, start)


@eqx.filter_jit
def traced(stage: Stage, prior: Table) -> State:
    """A point near the equilibrium to which the tracing procedure leads from `prior`."""
    return trace(Tracing(stage, prior), jnp.zeros(prior.size))[0]


def solve(stage: Stage, beliefs: Table | None, start: State | None = None) -> tuple[State, Int[Array, ""]]:
    """An equilibrium, or NaN, and Newton's steps. With no beliefs to stay near, the homotopy is a second try."""
    still = frozen(stage)
    root = newton(still, GameEquations(still, beliefs).initial({}) if start is None else start)
    if is_traced((stage, root)):
        return GameEquations(stage).differentiable({}, root.value) * jnp.where(
            root.converged, 1, jnp.nan
        ), root.steps
    if not root.converged and beliefs is None and start is None:
        # An irregular prior, since a symmetric one may lead to a point where the curve branches.
        weights = np.random.default_rng(0).uniform(1, 1.2, stage.situations.available.shape)
        weights *= stage.situations.available
        root = newton(stage, traced(stage, weights / weights.sum(axis=0)))
    return (root.value if root.converged else root.value * np.nan), root.steps


def _unreduced(situations: Situations, state: State) -> State:
    return situations.by_player(state.reshape(situations.grid.actions, -1)).ravel()


def equilibrium(
    whole: Stage,
    situations: Situations,
    state: State,
    steps: Any,
    actions: tuple[str, ...],
    players: tuple[str, ...],
) -> Equilibrium:
    """What a root in the numbering of `situations` stands for. `whole` has every player's payoffs."""
    root, *found = _behaviour(dataclasses.replace(whole, payoffs=()), situations, state)
    return Equilibrium(*found, steps, situations.grid.named(), actions, players, stage=whole, root=root)  # type: ignore[call-arg, misc, arg-type]


@eqx.filter_jit
def _behaviour(whole: Stage, situations: Situations, state: State) -> tuple[Array, ...]:
    reduced = dataclasses.replace(whole, situations=situations)
    choice, level = reduced.choice(state), reduced.level(state) / (1 - whole.beta)
    value = situations.by_player(choice.expected_maximum) + level[:, None]
    probabilities = situations.by_player(choice.probabilities).transpose(1, 2, 0)
    # The mean that fixes the level is another one over all the states, and the root is shifted to suit.
    root = _unreduced(situations, state)
    if situations.alike is not None and not any(whole.terminal):
        share = whole.beta * whole.situations.available.mean()
        shift = (reduced.level(state)[0] - whole.level(root)[0]) / (1 - whole.beta + share)
        root = root + shift * whole.situations.available.ravel()
    return root, value, probabilities, jnp.isfinite(state).all()


@eqx.filter_jit
def is_symmetric(whole: Stage, situations: Situations) -> Bool[Array, ""]:
    """Whether irregular behaviour that ignores the players' names has a best response that does too."""
    probe = jnp.sin(np.arange(situations.available.size) ** 2 + 1.0)
    state = _unreduced(situations, situations.masked(probe.reshape(situations.available.shape), 0).ravel())
    found = whole.situations.by_player(whole.table(whole.residual(state)))
    expected = situations.by_player(situations.from_players(found))
    return largest_relative((found - expected).ravel(), jnp.abs(found).max()) <= _ASYMMETRY
