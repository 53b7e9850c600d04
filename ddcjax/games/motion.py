"""How a game's state moves, given every player's action. No (states, profiles, states) array is formed."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.abstract import JointMoves
from ddcjax.dynamic.checks import ROW_SUM_TOLERANCE
from ddcjax.dynamic.simulation import Sampler, States, categorical
from ddcjax.errors import InputError, require_known
from ddcjax.games.variables import Grid
from ddcjax.runtime.tracing import Function
from ddcjax_kernels.linalg.operators import Transition

# A map over many vectors takes about this many numbers at a time.
CHUNK = 2**20


class Motion(JointMoves):
    """The law of motion in numbers.

    Attributes:
        matrices: For each variable that moves by chance, its (values, values) matrix, or its
            (players, actions, values, values) array.
        moved: The state once the user's `motion` has moved its variables, and before any other has moved.
    """

    grid: Grid = eqx.field(static=True)
    matrices: dict[str, Any]
    moved: Int[Array, "profiles states"] | None

    def expected(self, values: Float[Array, "rows states"]) -> Float[Array, "rows profiles *axes"]:
        """E[values(s') | s, a], one variable at a time. An axis of s that plays no part has length one."""
        grid, first = self.grid, 1 + self.grid.players
        table = values.reshape(len(values), *(1,) * grid.players, *grid.shape)
        for axis, each, _ in grid.axes_of("chance"):
            table = jnp.moveaxis(
                jnp.tensordot(self.matrices[each.name], table, (1, first + axis)), 0, first + axis
            )
        for axis, _, player in grid.axes_of("last"):
            table = table.swapaxes(1 + player, first + axis)
        for axis, each, player in grid.axes_of("own action"):
            places = (1 + player, first + axis)
            front = jnp.moveaxis(table, places, (0, 1))
            front = jnp.broadcast_to(front, (grid.actions, *front.shape[1:]))
            moved = jnp.einsum("akn,an...->ak...", self.matrices[each.name][player], front)
            table = jnp.moveaxis(moved, (0, 1), places)
        axes = table.shape[first:] if self.moved is None else grid.shape
        table = jnp.broadcast_to(table, (len(values), *(grid.actions,) * grid.players, *axes))
        if self.moved is not None:
            table = table.reshape(len(values), -1)[:, self.moved + grid.size * np.c_[: grid.n_profiles]]
        return table.reshape(len(values), grid.n_profiles, *axes)

    def admissible(self) -> Bool[Array, ""]:
        """Whether the matrices hold probabilities."""
        valid = jnp.array(True)
        for matrix in self.matrices.values():
            valid &= (matrix >= -1e-12).all() & (jnp.abs(matrix.sum(-1) - 1) <= ROW_SUM_TOLERANCE).all()
        return valid

    def samplers(
        self, probabilities: Float[Array, "players states actions"]
    ) -> tuple[Sampler, Callable[[Array, States, States], States]]:
        grid = self.grid
        draw, places = categorical(probabilities.reshape(-1, grid.actions)), np.c_[: grid.players]
        weights = grid.actions ** places[::-1]

        def choose(key: Array, states: States) -> States:
            return (weights * draw(key, states + grid.size * places)).sum(axis=0)

        def move(key: Array, profiles: States, states: States) -> States:
            actions, following = profiles // weights % grid.actions, jnp.zeros_like(states)
            states = states if self.moved is None else jnp.asarray(self.moved)[profiles, states]
            for axis, (each, player) in enumerate(grid.axes):
                size = len(each.numbers)
                level = states // math.prod(grid.shape[axis + 1 :]) % size
                if each.law == "last":
                    level = actions[player]
                elif each.law != "motion":
                    row = (
                        level if player is None else (player * grid.actions + actions[player]) * size + level
                    )
                    level = categorical(self.matrices[each.name].reshape(-1, size))(
                        jax.random.fold_in(key, axis), row
                    )
                following = following * size + level
            return following

        return choose, move


def mean_over_players(
    table: Float[Array, "rows kept*profiles *some"],
    probabilities: list[Float[Array, "rows actions states"]],
    shape: Any,
) -> Float[Array, "rows kept states"]:
    """The mean of `table` over the actions of the players on its fastest axes, one player at a time.

    The states lie on a grid of this `shape`. Where the table has length one along some of its axes, the states
    that differ only there share its entries, and half of the players are averaged by one matrix product.
    """
    rows, size, remaining = len(table), math.prod(shape), list(probabilities)
    shared = [axis for axis, length in enumerate(shape) if table.shape[2 + axis] < length]
    if shared and remaining:
        order = [axis for axis in range(len(shape)) if axis not in shared] + shared
        distinct = math.prod(table.shape[2:])

        def arranged(array: Array) -> Array:
            grid = array.reshape(*array.shape[:2], *shape).transpose(0, 1, *(2 + axis for axis in order))
            return grid.reshape(*array.shape[:2], distinct, -1)

        def outer(left: Array, right: Array) -> Array:
            return (left[:, :, None] * right[:, None]).reshape(rows, -1, *left.shape[2:])

        remaining, half = list(map(arranged, remaining)), len(remaining) // 2
        joint, remaining = reduce(outer, remaining[half:]), remaining[:half]
        table = jnp.einsum("rkyc,rycu->rkcu", table.reshape(rows, -1, joint.shape[1], distinct), joint)
        table = _averaged(table, remaining).reshape(rows, -1, *(shape[axis] for axis in order))
        return table.transpose(0, 1, *(2 + np.argsort(order))).reshape(rows, -1, size)
    return _averaged(jnp.broadcast_to(table, (*table.shape[:2], *shape)).reshape(rows, -1, size), remaining)


def _averaged(table: Array, probabilities: list[Array]) -> Array:
    for each in reversed(probabilities):
        table = (table.reshape(len(table), -1, *each.shape[1:]) * each[:, None]).sum(axis=2)
    return table


class Market(Transition):
    """The transitions of the state when every player follows these choice probabilities."""

    motion: Motion
    probabilities: Float[Array, "players actions states"]

    def _shape(self) -> tuple[int, Any]:
        return self.motion.grid.size, self.probabilities.dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        table = self.motion.expected(jnp.asarray(vector)[None])
        return mean_over_players(table, list(self.probabilities[:, None]), self.motion.grid.shape)[0, 0]

    def as_matrix(self) -> Float[Array, "states states"]:
        grid = self.motion.grid
        together = max(1, CHUNK // (grid.size * grid.n_profiles))
        return map_in_chunks(self.mv, jnp.eye(grid.size), together).T


def map_in_chunks(function: Callable[[Array], Array], rows: Array, together: int) -> Array:
    """`jax.vmap`, in equal runs of at most `together` rows, so that the function is compiled once."""
    runs = -(-len(rows) // together)
    if runs == 1:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % runs), (0, 0))).reshape(runs, -1, rows.shape[1])
    return jax.lax.map(jax.vmap(function), padded).reshape(runs * padded.shape[1], -1)[: len(rows)]


def checked_matrices(name: str, given: Any, grid: Grid, size: int) -> Any:
    """The matrices of a `PerPlayer`, with an axis for the players."""
    shape = (grid.players, grid.actions, size, size)
    if jnp.shape(given) not in (shape, shape[1:]):
        raise InputError(
            f"The matrices of {name!r} must have the shape (actions, values, values) = {shape[1:]}, or {shape} "
            f"with the players first; got {jnp.shape(given)}."
        )
    return (np if isinstance(given, np.ndarray) else jnp).broadcast_to(given, shape).astype(float)


def check_chances(motion: Motion, actions: tuple[str, ...]) -> None:
    for _, each, player in motion.grid.axes_of("own action"):
        matrices = np.asarray(motion.matrices[each.name][player])
        bad = ~(np.abs(matrices.sum(-1) - 1) <= ROW_SUM_TOLERANCE) | (matrices < -1e-12).any(-1)
        if bad.any():
            action, level = np.argwhere(bad)[0]
            raise InputError(
                f"In the matrix of {each.name!r} for {actions[action]!r}, the row of value {each.labels[level]} is "
                f"{matrices[action, level]}. Give chances that sum to one."
            )


def tabulate_motion(
    motion: Any, grid: Grid, available: Bool[np.ndarray, "players actions states"]
) -> Int[np.ndarray, "profiles states"] | None:
    """`Motion.moved`, from the user's function of a state and the players' actions."""
    movable = [each.name for each in grid.variables if each.law == "motion"]
    if motion is None:
        return None
    function, profiles = Function(motion, "motion"), grid.profiles()

    def one(state: Any, actions: Any) -> dict[str, Array]:
        found = function(state, actions)
        if not isinstance(found, Mapping):
            raise InputError(f"motion must return a dict of next values, not a {type(found).__name__}.")
        return {name: jnp.asarray(value) for name, value in found.items()}

    with jax.ensure_compile_time_eval():
        found = jax.vmap(jax.vmap(one, (0, None), axis_size=grid.size), (None, 0))(grid.named(), profiles)
    for name in found:
        require_known(name, movable, "variable for motion to move (the others move by themselves)")
    possible = np.all([available[player, profiles[:, player]] for player in range(grid.players)], axis=0)
    moved = np.zeros(possible.shape, int)
    for (each, player), level in zip(grid.axes, grid.levels(), strict=True):
        if each.name in found:
            values = np.asarray(found[each.name])
            if values.shape[2:] != (grid.players,) * each.per_player:
                wanted = "one number for each player" if each.per_player else "one number"
                raise InputError(
                    f"motion must give {wanted} for {each.name!r}, not shape {values.shape[2:]}."
                )
            values, numbers = values if player is None else values[..., player], np.array(each.numbers)
            order = np.argsort(numbers)
            level = order[np.searchsorted((numbers[order][1:] + numbers[order][:-1]) / 2, values)]
            if (off := possible & ~np.isclose(numbers[level], values, rtol=1e-9, atol=1e-12)).any():
                profile, state = np.argwhere(off)[0]
                raise InputError(
                    f"In the state {grid.describe(state)}, the actions {profiles[profile].tolist()} move "
                    f"{each.name!r} to {values[profile, state]:g}, which is not among its values. Clip it in motion, "
                    "add the value, or rule the action out with available=."
                )
        moved = moved * len(each.numbers) + level
    return moved
