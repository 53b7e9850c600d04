"""Solving with D - moves by removing states from a chain, which never subtracts.

`moves` holds the chances of going from one state to another, `exits` those of ending, and the diagonal D
their sum in each state. The chance of staying cancels, and is never read.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.linalg.factors import Rows

Vector = Float[Array, " states"]
Matrix = Float[Array, "states states"]
Blocks = Float[Array, "blocks width any"]

# States are eliminated this many at a time, so that nearly all the work is in matrix products.
BLOCK = 32


@jax.custom_jvp
def reciprocal(pivot: Array) -> Array:
    return 1 / pivot


# JAX's own rule squares the pivot, which may underflow.
reciprocal.defjvps(lambda change, inverse, _: -(change * inverse) * inverse)


def invert_chain(moves: Matrix, exits: Vector) -> Matrix:
    """(D - moves)^-1, by Gauss-Jordan steps on blocks of states."""
    states = len(exits)
    if states == 1:
        return reciprocal(exits)[None]
    count = states if states <= BLOCK else -(-states // BLOCK)
    width = -(-states // count)
    extra = count * width - states
    table = jnp.column_stack([jnp.pad(moves, (0, extra)), jnp.pad(exits, (0, extra), constant_values=1)])
    product = jnp.multiply if width == 1 else jnp.matmul

    def eliminate(table: Array, first: Array) -> tuple[Array, None]:
        rows, columns = (jax.lax.dynamic_slice_in_dim(table, first, width, axis) for axis in (0, 1))
        place = jnp.arange(table.shape[1]) - first
        onward = jnp.where(place >= width, rows, 0).sum(axis=1)
        inverse = invert_chain(jax.lax.dynamic_slice_in_dim(rows, first, width, 1), onward)
        own = place == jnp.arange(width)[:, None]
        inside = own.any(axis=0)
        rows, columns = jnp.where(inside, own, rows), jnp.where(inside[:-1, None], own.T[:-1], columns)
        return jnp.where(inside | inside[:-1, None], 0, table) + product(
            columns, product(inverse, rows)
        ), None

    return jax.lax.scan(eliminate, table, width * jnp.arange(count))[0][:states, :states]


def small_product(left: Float[Array, "*batch a b"], right: Float[Array, "*batch b c"]) -> Array:
    """`left @ right`, in a form that fuses with its neighbours."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def _next(blocks: Blocks, side: int) -> Blocks:
    """Each block's neighbour on that side, or zeros."""
    return jax.lax.pad(blocks, jnp.zeros((), blocks.dtype), ((-side, side, 0), (0, 0, 0), (0, 0, 0)))


def _halves(blocks: Blocks, filling: int = 0) -> tuple[Blocks, Blocks]:
    """The even blocks and as many odd ones."""
    padded = jnp.pad(blocks, ((0, len(blocks) % 2), (0, 0), (0, 0)), constant_values=filling)
    pairs = padded.reshape(-1, 2, *blocks.shape[1:])
    return pairs[:, 0], pairs[:, 1]


class _Level(NamedTuple):
    """Moves from the even blocks, and where a visit to each odd one ends: in the block before it or after it."""

    down: Blocks
    up: Blocks
    inverse: Blocks
    ends_down: Blocks
    ends_up: Blocks


class CyclicReduction(NamedTuple):
    """A band as a line of square blocks, of which every other one is removed at once, until one is left.

    An accelerator takes log(states) such levels, where elimination by rows would take a launch for each state.
    """

    levels: list[_Level]
    last_inverse: Blocks

    @classmethod
    def of(cls, moves: dict[int, Vector], exits: Vector) -> "CyclicReduction":
        """`moves[offset][s]` is the chance of going from s to s + offset, and is zero where that is no state."""
        width, levels = max(map(abs, moves)), []
        extra = -len(exits) % width
        band = sum(
            jnp.pad(chances, (0, extra)).reshape(-1, width, 1)
            * jnp.eye(width, 3 * width, width + offset, dtype=exits.dtype)
            for offset, chances in moves.items()
        )
        down, within, up = jnp.split(band, 3, axis=2)
        exits = jnp.pad(exits, (0, extra), constant_values=1).reshape(-1, width, 1)
        while len(exits) > 1:
            (down, odd_down), (within, odd_within), (up, odd_up) = map(_halves, (down, within, up))
            exits, odd_exits = _halves(exits, 1)
            leaving = jnp.concatenate([odd_down, odd_up, odd_exits], axis=2)
            inverse = jax.vmap(invert_chain)(odd_within, leaving.sum(axis=2))
            ends, cuts = small_product(inverse, leaving), (width, 2 * width)
            levels.append(_Level(down, up, inverse, *jnp.split(ends, cuts, axis=2)[:2]))
            down, from_below, lost_below = jnp.split(small_product(down, _next(ends, -1)), cuts, axis=2)
            from_above, up, lost_above = jnp.split(small_product(up, ends), cuts, axis=2)
            within, exits = within + from_below + from_above, exits + lost_below + lost_above
        return cls(levels, invert_chain(within[0], exits[0, :, 0])[None])

    def solve(self, rows: Rows) -> Rows:
        def solved(levels: list[_Level], given: Blocks) -> Blocks:
            if not levels:
                return small_product(self.last_inverse, given)
            level, (even, odd) = levels[0], _halves(given)
            odd = small_product(level.inverse, odd)
            even += small_product(level.down, _next(odd, -1)) + small_product(level.up, odd)
            even = solved(levels[1:], even)
            odd += small_product(level.ends_down, even) + small_product(level.ends_up, _next(even, 1))
            return jnp.stack([even, odd], axis=1).reshape(-1, *given.shape[1:])[: len(given)]

        (count, states), width = rows.shape, self.last_inverse.shape[1]
        given = jnp.pad(rows, ((0, 0), (0, -states % width))).T.reshape(-1, width, count)
        return solved(self.levels, given).reshape(-1, count)[:states].T

    def solve_transposed(self, rows: Rows) -> Rows:
        return jax.linear_transpose(self.solve, rows)(rows)[0]
