"""A user's payoff function as tables of numbers, each over only the part of the state that it reads."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Bool, Float

from ddcjax.data import limits
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.games.stage import Situations, Stage
from ddcjax.games.variables import Grid
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Function

# Up to this many payoffs in all, every player's are held for every state, which makes the shortest program.
_FEW_PAYOFFS = 2**16
# Derivatives hold about this many copies of each table, and a search this many of the unknowns.
_TABLE_COPIES, _UNKNOWN_COPIES = 32, 400


def _payoff(
    function: Function, player: int, state: dict[str, Array], actions: Array, params: Params
) -> Array:
    try:
        value = function(player, state, actions, params)
    except InputError as error:
        if not (isinstance(error.__cause__, KeyError) and error.__cause__.args):
            raise
        name = error.__cause__.args[0]
        raise InputError(
            f"payoff reads {name!r}, which is no state variable and was not given as a parameter. "
            f"{suggestion(name, [*params, *state])}"
        ) from error.__cause__
    if value is None or isinstance(value, Mapping | tuple | list) or jnp.shape(value):
        found = (
            f"shape {value.shape}" if isinstance(value, Array | np.ndarray) else f"a {type(value).__name__}"
        )
        raise InputError(f"payoff(i, s, a, p) must return one number, the payoff to player i; got {found}.")
    return jnp.asarray(value, float)


def _last_actions_read(function: Function, player: int, grid: Grid, name: str, params: Params) -> set[int]:
    """The players whose last action the payoff reads. Any use but a plain index counts as reading them all."""
    state = {key: each[0] for key, each in grid.named((1,) * len(grid.shape)).items()}
    jaxpr = jax.make_jaxpr(
        lambda last, rest, actions: _payoff(function, player, rest | {name: last}, actions, params)
    )(state[name], state, np.zeros(grid.players, int)).jaxpr
    last, read = jaxpr.invars[0], set[int]()
    for equation in jaxpr.eqns:
        if not any(each is last for each in equation.invars):
            continue
        options, start = equation.params, equation.invars[-1]
        if equation.primitive.name == "slice":
            read.update(range(options["start_indices"][0], options["limit_indices"][0]))
        elif equation.primitive.name == "dynamic_slice" and isinstance(start, Literal):
            first = int(np.clip(start.val, 0, grid.players - options["slice_sizes"][0]))
            read.update(range(first, first + options["slice_sizes"][0]))
        else:
            return set(range(grid.players))
    return read


def payoff_tables(
    function: Function, params: Params, situations: Situations, compress: bool
) -> tuple[Float[Array, "profiles *axes"], ...]:
    """The payoffs of the players who have equations of their own, with zero for an action that is not available.

    If we may `compress`, a last action that a payoff does not read has an axis of length one.
    """
    grid, players = situations.grid, situations.solved_players
    shapes, last = [grid.shape] * players, grid.axes_of("last")
    if compress and last and grid.players * grid.size * grid.n_profiles > _FEW_PAYOFFS:
        for player in range(players):
            read = _last_actions_read(function, player, grid, last[0][1].name, params)
            kept = situations.barring[player]
            unread = [axis for axis, _, other in last if other not in read and axis not in kept]
            shapes[player] = tuple(1 if axis in unread else size for axis, size in enumerate(grid.shape))
    check_memory(grid, sum(map(math.prod, shapes)) // players)
    profiles = grid.profiles()

    def table(player: int, shape: tuple[int, ...]) -> Array:
        def one(state: Any, actions: Any) -> Array:
            return _payoff(function, player, state, actions, params)

        by_state = jax.vmap(one, (0, None), axis_size=math.prod(shape))
        found = jax.vmap(by_state, (None, 0))(grid.named(shape), profiles).reshape(-1, *shape)
        if situations.all_available:
            return found
        allowed = situations.by_player(situations.available)[:, player].reshape(-1, *grid.shape)
        return jnp.where(allowed[(slice(None), *map(slice, shape))][profiles[:, player]], found, 0)

    return tuple(map(table, range(players), shapes))


def check_payoffs(stage: Stage, actions: tuple[str, ...]) -> None:
    grid = stage.motion.grid
    for player, table in enumerate(map(np.asarray, stage.payoffs)):
        if not np.isfinite(table).all():
            profile, *levels = at = np.argwhere(~np.isfinite(table))[0]
            state = np.ravel_multi_index(levels, grid.shape) if levels else 0
            taken = ", ".join(actions[each] for each in grid.profiles()[profile])
            raise InputError(
                f"The payoff of player {player} is {table[tuple(at)]} in the state {grid.describe(int(state))}, when "
                f"the players choose ({taken}). It must be finite whatever the rivals do. To rule out a player's own "
                "action, use available=."
            )


def check_memory(grid: Grid, distinct: int) -> None:
    """Refuse a game whose tables, each over this many `distinct` states, would not fit."""
    half_averaged = grid.size * grid.actions ** -(-grid.players // 2)
    tables = max(distinct * grid.n_profiles, half_averaged)
    size = 8 * grid.players * (_TABLE_COPIES * tables + _UNKNOWN_COPIES * grid.size * grid.actions)
    if size > limits.GAME_MEMORY.most:
        states, profiles, needed = map(_rounded, (grid.size, grid.n_profiles, size // 10**9))
        limits.GAME_MEMORY.check(
            size,
            f"A game of {grid.players:,} players, {states} states and {profiles} profiles of actions needs about "
            f"{needed} GB, which",
        )


def _rounded(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"10^{math.log10(count):.0f}"


def tabulate_available(
    available: Any, grid: Grid, actions: tuple[str, ...]
) -> Bool[np.ndarray, "players actions states"]:
    """Where each player may take each action, from the user's function of a player and a state."""
    table = np.ones((grid.players, grid.actions, grid.size), bool)
    if available is None:
        return table
    function, states = Function(available, "available"), grid.named()
    for player in range(grid.players):

        def one(state: Any, player: int = player) -> dict[str, Array]:
            found = function(player, state)
            if not isinstance(found, Mapping) or any(map(jnp.ndim, found.values())):
                raise InputError(
                    'available(i, s) must return a dict with one truth value for an action, such as {"in": True}.'
                )
            return {name: jnp.asarray(each, bool) for name, each in found.items()}

        with jax.ensure_compile_time_eval():
            for name, allowed in jax.vmap(one, axis_size=grid.size)(states).items():
                require_known(name, actions, "action in available")
                table[player, actions.index(name)] = allowed
    if not table.any(axis=1).all():
        player, state = np.argwhere(~table.any(axis=1))[0]
        raise InputError(f"No action is available to player {player} in the state {grid.describe(state)}.")
    return table
