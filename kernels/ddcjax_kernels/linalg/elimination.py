"""Expected visits to the states of a chain that ends, by elimination that never subtracts.

Each function solves x (D - moves) = start for every row of `starts`. `moves` holds the chances of going from
one state to another, `exits` those of ending, and the diagonal D their sum in each state. Grassmann, Taksar and
Heyman (1985) take every pivot as such a sum, so each entry of x keeps its digits however slowly the chain
mixes. Derivatives go through the elimination itself, since an implicit one would subtract.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import shifted
from ddcjax_kernels.linalg.banded import substitute
from ddcjax_kernels.linalg.factors import Rows, combine, inner_products
from ddcjax_kernels.linalg.reduction import BLOCK, CyclicReduction, Matrix, Vector, invert_chain, reciprocal
from ddcjax_kernels.xla.platforms import platform

Visits = Callable[[Vector, Rows], Rows]


def negligible(like: Array) -> float:
    """A chance that keeps a pivot above zero, and whose reciprocal is far from overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.9


def dense_visits(moves: Matrix, exits: Vector, starts: Rows, panels: int = 3) -> Rows:
    """The visits for any matrix. Eliminating it in `panels` saves most of the cost of an inverse."""
    if panels == 1 or len(exits) <= BLOCK:
        return combine(starts, invert_chain(moves, exits))
    cut = len(exits) // panels
    inverse = invert_chain(moves[:cut, :cut], exits[:cut] + moves[:cut, cut:].sum(axis=1))
    onward, back = inverse @ moves[:cut, cut:], moves[cut:, :cut]
    later = dense_visits(
        moves[cut:, cut:] + back @ onward,
        exits[cut:] + back @ (inverse @ exits[:cut]),
        starts[:, cut:] + starts[:, :cut] @ onward,
        panels - 1,
    )
    return jnp.concatenate([(starts[:, :cut] + later @ back) @ inverse, later], axis=1)


def band_visits(diagonals: dict[int, Vector], exits: Vector, starts: Rows) -> Rows:
    """The visits when `diagonals[offset][s]` is the chance of going from s to s + offset."""
    lower, upper, zero = -min([0, *diagonals]), max([0, *diagonals]), jnp.zeros_like(exits)
    down = [diagonals.get(-lag, zero) for lag in range(1, lower + 1)]
    up = [diagonals.get(lag, zero) for lag in range(1, upper + 1)]
    if lower and upper and platform() != "cpu":
        return CyclicReduction.of(diagonals, exits).solve_transposed(starts)
    if lower and upper:

        def eliminate(earlier: Float[Array, "lower upper+1"], row: Array) -> tuple[Array, Array]:
            for column in range(lower):
                reached = jnp.append(
                    jnp.pad(earlier[column, :-1], (column + 1, lower - column)), earlier[column, -1]
                )
                row = row + row[column] * reached
            onward = row[None, lower + 1 :]
            return jnp.concatenate([earlier[1:], onward * reciprocal(onward.sum())]), row

        rows = jnp.stack([*down[::-1], zero, *up, exits], axis=1)
        band = list(jax.lax.scan(eliminate, jnp.zeros((lower, upper + 1), rows.dtype), rows)[1].T)
        down, up, exits = band[:lower][::-1], band[lower + 1 : -1], band[-1]
    inverse = reciprocal(sum(up or down, exits))
    passed = _accumulate([shifted(each * inverse, -lag) for lag, each in enumerate(up, 1)], starts, -1)
    return _accumulate(
        [shifted(each, lag) * inverse for lag, each in enumerate(down, 1)], passed * inverse, 1
    )


def _accumulate(weights: list[Vector], rows: Rows, side: int) -> Rows:
    """Solve y[s] = rows[s] + sum over j of weights[j][s] y[s + side (j + 1)], with derivatives."""
    if not weights:
        return rows
    lags = [side * lag for lag in range(1, len(weights) + 1)]
    mirrored = [shifted(weight, -lag) for weight, lag in zip(weights, lags, strict=True)]
    return jax.lax.custom_linear_solve(
        lambda y: y - sum(weight * shifted(y, lag) for weight, lag in zip(weights, lags, strict=True)),
        rows,
        lambda _, given: substitute(weights, given, reverse=side > 0),
        lambda _, given: substitute(mirrored, given, reverse=side < 0),
    )


def renewal_visits(between: Visits, lefts: Rows, rights: Rows, exits: Vector, starts: Rows) -> Rows:
    """The visits when `lefts.T @ rights` is added to the moves that `between` solves for.

    Each row of `rights` is a law of restarting. The restarts form a small chain of their own.
    """
    mass = rights.sum(axis=1, keepdims=True)
    lefts, rights = lefts * mass, rights / jnp.where(mass == 0, 1, mass)
    visits = between(exits + lefts.sum(axis=0), jnp.concatenate([starts, rights]))
    direct, restarted = visits[: len(starts)], visits[len(starts) :]
    ending = (restarted * exits).sum(axis=1) + negligible(exits)
    restarts = dense_visits(inner_products(restarted, lefts), ending, inner_products(direct, lefts))
    return direct + combine(restarts, restarted)
