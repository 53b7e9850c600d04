"""Matrix-free solves of a policy's linear system: GMRES, preconditioned on two levels.

The preconditioner solves a model with merged states exactly, then takes a few steps of value iteration.
Each restart that ends unsolved takes more such steps, so the worst case is value iteration, not a stall.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.linalg.aggregation import Groups, Parts
from ddcjax_kernels.linalg.factors import Factorisation, Rows, factorise_dense, preconditioner
from ddcjax_kernels.linalg.roots import default_tolerance, rounding
from ddcjax_kernels.xla.platforms import platform

Vector = Float[Array, " states"]
Linear = Callable[[Vector], Vector]
_Carried = tuple[Array, Array, Array, Array]

_BASIS, _LONG_BASIS, _RESTARTS = 40, 160, 12
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 1024
# A restart that meets its goal gains many digits, so this many count as one that does not.
_SLOW_COST = 3


class _TwoLevel(eqx.Module):
    """I + sum of diag(weight) @ part over `parts`, with its first column replaced unless `absolute`.

    Attributes:
        merged: The factors of the same matrix for the model with merged states.
        gain_per_level: What a level of one in the values is worth in the gain, which is 1 - beta.
        rough: Whether a solve is only one pass of the preconditioner.
    """

    parts: Parts
    first_column: Vector
    absolute: Any
    merged: Factorisation
    gain_per_level: Float[Array, ""]
    groups: Groups = eqx.field(static=True)
    rough: bool = eqx.field(static=True, default=False)

    def _is_gain(self) -> Array:
        return (jnp.arange(len(self.first_column)) == 0) & jnp.logical_not(self.absolute)

    def apply(self, x: Vector) -> Vector:
        rest = jnp.where(self._is_gain(), 0, x)
        own = self.first_column * jnp.where(self.absolute, 0, x[0]) + rest
        return sum((weight * part.mv(rest) for weight, part in self.parts), own)

    def coarse(self, residual: Vector) -> Vector:
        """The small model's answer to a residual."""
        found = self.groups.spread(self.merged.solve(self.groups.mean(residual)[None])[0])
        return jnp.where(self._is_gain() | (self.groups.labels() > 0) | self.absolute, found, 0)

    def sweep(self, residual: Vector) -> Vector:
        """Value iteration's answer to a residual."""
        level = jnp.where(self.absolute, 0, residual[0])
        return jnp.where(self._is_gain(), self.gain_per_level * level, residual - level)

    def solve(self, rows: Rows) -> Rows:
        return _Solver(self.apply, self.coarse, self.sweep).solve(rows, self.rough)

    def solve_transposed(self, rows: Rows) -> Rows:
        like = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)

        def transposed(function: Linear) -> Linear:
            return lambda vector: jax.linear_transpose(lambda x: function(x), like)(vector)[0]

        return _Solver(*map(transposed, (self.apply, self.coarse, self.sweep))).solve(rows, self.rough)


class _Solver(NamedTuple):
    """The maps of a `_TwoLevel`, or their transposes."""

    apply: Linear
    coarse: Linear
    sweep: Linear

    def solve(self, rows: Rows, rough: bool) -> Rows:
        if rough:
            return jax.vmap(lambda row: self._precondition(row, _FIRST_SWEEPS))(rows)
        return _one_at_a_time(lambda row: self._solve(row), rows)

    def _precondition(self, residual: Vector, sweeps: Any) -> Vector:
        # Not a scan, which a batch could not keep on its last axis.
        return jax.lax.while_loop(
            lambda now: now[0] < sweeps,
            lambda now: (now[0] + 1, now[1] + self.sweep(residual - self.apply(now[1]))),
            (0, self.coarse(residual)),
        )[1]

    def _solve(self, given: Vector) -> Vector:
        """The solution, or NaN unless its true residual is small, both as a whole and in every entry."""
        # Scaled, so that the squares in a norm neither overflow nor vanish.
        scale = jnp.abs(given).max()
        scale = jnp.where(scale > 0, scale, 1)
        given, tolerance = given / scale, default_tolerance(given)
        # Values are in units of the shocks, so a huge entry elsewhere excuses no error that is large beside one.
        allowed = tolerance**0.75 * (jnp.abs(given) + jnp.minimum(1, 1 / scale))

        def goal(x: Vector) -> Array:
            return tolerance * jnp.linalg.norm(given) + rounding(x) * jnp.linalg.norm(x)

        def unsolved(x: Vector) -> Vector:
            """The residual or, once that is small as a whole, those of its entries that are not."""
            residual, size = given - self.apply(x), jnp.abs(x)
            terms = 2 * size + jnp.abs(self.apply(size.at[0].multiply(-1)))
            small = jnp.abs(residual) <= allowed + rounding(x) * terms
            return jnp.where(small & (jnp.linalg.norm(residual) <= goal(x)), 0, residual)

        def restart(now: _Carried) -> _Carried:
            x, residual, sweeps, count = now
            size = jnp.abs(residual).max()
            length = jnp.linalg.norm(residual / size)
            wanted = jnp.where(length * size > goal(x), goal(x) / size / 2, tolerance**0.75 * length)
            step, solved = _gmres(
                self.apply, lambda v: self._precondition(v, sweeps), residual / size, wanted
            )
            sweeps = jnp.where(solved, sweeps, jnp.minimum(4 * sweeps, _MOST_SWEEPS))
            return (
                x + size * step,
                unsolved(x + size * step),
                sweeps,
                count + jnp.where(solved, 1, _SLOW_COST),
            )

        x, residual, _, _ = jax.lax.while_loop(
            lambda now: (jnp.abs(now[1]).max() > 0) & (now[3] < _RESTARTS * _SLOW_COST),
            restart,
            (jnp.zeros_like(given), given, jnp.array(_FIRST_SWEEPS), jnp.array(0)),
        )
        # A singular system can meet the goal with a huge solution whose residual is not small at all.
        regular = jnp.linalg.norm(given - self.apply(x)) <= tolerance**0.5 * jnp.linalg.norm(given)
        return jnp.where((residual == 0).all() & regular, x * scale, jnp.nan)


@preconditioner.register
def _(factors: _TwoLevel, size: int) -> Factorisation:
    return dataclasses.replace(
        factors, merged=preconditioner(factors.merged, factors.groups.n_groups), rough=True
    )


def _gmres(
    apply: Linear, precondition: Linear, residual: Vector, goal: Array, most: int = _BASIS
) -> tuple[Vector, Array]:
    """One cycle, preconditioned on the right: the step, and whether it should bring the residual to `goal`.

    JAX's and Lineax's versions orthogonalise against the whole basis at each step, filled or not.
    """
    length, dtype = jnp.linalg.norm(residual), residual.dtype

    def extend(now: _Carried) -> _Carried:
        basis, triangle, rotation, size = now

        def project(index: Array, found: tuple[Vector, Array]) -> tuple[Vector, Array]:
            overlap = jnp.dot(basis[index], found[0])
            return found[0] - overlap * basis[index], found[1].at[index].set(overlap)

        start = apply(precondition(basis[size])), jnp.zeros(most + 1, dtype)
        vector, column = jax.lax.fori_loop(0, size + 1, project, start)
        norm, column = jnp.linalg.norm(vector), rotation @ column
        # A Givens rotation keeps the least-squares problem triangular.
        radius = jnp.hypot(column[size], norm)
        turn = jnp.array([[column[size], norm], [-norm, column[size]]]) / radius
        pair = turn @ jax.lax.dynamic_slice_in_dim(rotation, size, 2)
        return (
            basis.at[size + 1].set(vector / jnp.where(norm > 0, norm, 1)),
            triangle.at[:, size].set(column.at[size].set(radius)),
            jax.lax.dynamic_update_slice_in_dim(rotation, pair, size, 0),
            size + 1,
        )

    def unsolved(now: tuple[Array, ...]) -> Array:
        return length * jnp.abs(now[2][now[3], 0]) > goal

    basis, identity = jnp.zeros((most + 1, len(residual)), dtype), jnp.eye(most + 1, dtype=dtype)
    basis, triangle, rotation, size = last = jax.lax.while_loop(
        lambda now: unsolved(now) & (now[3] < most),
        extend,
        (basis.at[0].set(residual / length), identity, identity, jnp.array(0)),
    )
    projected = jnp.where(jnp.arange(most + 1) < size, length * rotation[:, 0], 0)
    weights = jax.scipy.linalg.solve_triangular(triangle, projected)
    return precondition(weights @ basis), ~unsolved(last)


def solve_unstructured(apply: Linear, rows: Rows) -> Rows:
    """Solve `apply(x) = row` for each row, given nothing but products. A failure holds NaN.

    The matrix may have eigenvalues on both sides of zero, where short cycles stall, so the basis is long.
    """

    def solve(given: Vector) -> Vector:
        scale = jnp.abs(given).max()
        given, tolerance = given / jnp.where(scale > 0, scale, 1), default_tolerance(given)

        def goal(x: Vector) -> Array:
            return tolerance * jnp.linalg.norm(given) + rounding(x) * jnp.linalg.norm(x)

        def restart(now: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            x = now[0] + _gmres(apply, lambda v: v, now[1], goal(now[0]) / 2, _LONG_BASIS)[0]
            return x, given - apply(x), now[2] + 1

        x, residual, _ = jax.lax.while_loop(
            lambda now: (jnp.linalg.norm(now[1]) > goal(now[0])) & (now[2] < _RESTARTS),
            restart,
            (jnp.zeros_like(given), given, jnp.array(0)),
        )
        solved = jnp.linalg.norm(residual) <= jnp.minimum(goal(x), tolerance**0.5 * jnp.linalg.norm(given))
        return jnp.where(solved, x * scale, jnp.nan)

    return _one_at_a_time(solve, rows)


def _one_at_a_time(solve: Linear, rows: Rows) -> Rows:
    """Map `solve` over the rows. A CPU takes turns even under `vmap`: a batched loop copies its basis each step."""
    if platform() != "cpu":
        return jax.vmap(solve)(rows)
    arrays, static = eqx.partition(eqx.filter_closure_convert(solve, rows[0]), eqx.is_array)

    @jax.custom_batching.sequential_vmap
    def run(arrays: Any, rows: Rows) -> Rows:
        return jax.lax.map(eqx.combine(arrays, static), rows)

    return run(arrays, rows)


def factorise_iteratively(parts: Parts, first_column: Vector, absolute: Any) -> Factorisation:
    """A solver for the matrix that `_TwoLevel` describes."""
    groups = Groups.of(parts, len(first_column))
    identity, first = jnp.eye(groups.n_groups, dtype=first_column.dtype), groups.mean(first_column)
    matrix = sum((groups.merge(weight, part) for weight, part in parts), identity)
    merged = factorise_dense(matrix.at[:, 0].set(jnp.where(absolute, matrix[:, 0], first)))
    return _TwoLevel(parts, first_column, absolute, merged, matrix[0].sum() / first[0], groups)
