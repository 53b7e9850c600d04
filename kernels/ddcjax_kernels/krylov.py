"""Matrix-free solves of a policy's linear system: GMRES, preconditioned on two levels.

The preconditioner solves a model with merged states exactly, then takes a few steps of value iteration.
Each restart that ends unsolved takes more such steps, so the worst case is value iteration, not a stall.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.aggregation import Groups, Parts
from ddcjax_kernels.linear import Factorisation, Rows, factorise_dense
from ddcjax_kernels.roots import default_tolerance

Vector = Float[Array, " states"]
Linear = Callable[[Vector], Vector]
_Carried = tuple[Array, Array, Array, Array]

_BASIS, _RESTARTS = 40, 12
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 1024
# Rounding alone leaves a residual of a few units in the last place of the solution.
_ROUNDING_UNITS = 32


class _TwoLevel(NamedTuple):
    """The matrix, the small model's answer to a residual, and value iteration's answer to it."""

    apply: Linear
    coarse: Linear
    sweep: Linear

    def solve(self, rows: Rows) -> Rows:
        return _one_at_a_time(self._solve, rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        like = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)

        def transposed(function: Linear) -> Linear:
            return lambda vector: jax.linear_transpose(function, like)(vector)[0]

        return _TwoLevel(*map(transposed, self)).solve(rows)

    def _precondition(self, residual: Vector, sweeps: Array) -> Vector:
        return jax.lax.fori_loop(
            0, sweeps, lambda _, x: x + self.sweep(residual - self.apply(x)), self.coarse(residual)
        )

    def _solve(self, given: Vector) -> Vector:
        """The solution, or NaN if its true residual is not small."""
        # Scaled, so that the squares in a norm neither overflow nor vanish.
        scale = jnp.abs(given).max()
        given = given / jnp.where(scale > 0, scale, 1)
        wanted = default_tolerance(given) * jnp.linalg.norm(given)

        def goal(x: Vector) -> Array:
            return wanted + _ROUNDING_UNITS * jnp.finfo(x.dtype).eps * jnp.linalg.norm(x)

        def restart(now: _Carried) -> _Carried:
            x, residual, sweeps, count = now
            step, solved = _gmres(self.apply, lambda v: self._precondition(v, sweeps), residual, goal(x) / 2)
            sweeps = jnp.where(solved, sweeps, jnp.minimum(4 * sweeps, _MOST_SWEEPS))
            return x + step, given - self.apply(x + step), sweeps, count + 1

        x, residual, _, _ = jax.lax.while_loop(
            lambda now: (jnp.linalg.norm(now[1]) > goal(now[0])) & (now[3] < _RESTARTS),
            restart,
            (jnp.zeros_like(given), given, jnp.array(_FIRST_SWEEPS), jnp.array(0)),
        )
        # A singular system can meet the goal with a huge solution whose residual is not small at all.
        most = jnp.minimum(goal(x), default_tolerance(given) ** 0.5 * jnp.linalg.norm(given))
        return jnp.where(jnp.linalg.norm(residual) <= most, x * scale, jnp.nan)


def _gmres(apply: Linear, precondition: Linear, residual: Vector, goal: Array) -> tuple[Vector, Array]:
    """One cycle, preconditioned on the right: the step, and whether it should bring the residual to `goal`.

    JAX's and Lineax's versions orthogonalise against the whole basis at each step, filled or not.
    """
    length, dtype = jnp.linalg.norm(residual), residual.dtype

    def extend(now: _Carried) -> _Carried:
        basis, triangle, rotation, size = now

        def project(index: Array, found: tuple[Vector, Array]) -> tuple[Vector, Array]:
            overlap = jnp.dot(basis[index], found[0])
            return found[0] - overlap * basis[index], found[1].at[index].set(overlap)

        start = apply(precondition(basis[size])), jnp.zeros(_BASIS + 1, dtype)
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

    basis, identity = jnp.zeros((_BASIS + 1, len(residual)), dtype), jnp.eye(_BASIS + 1, dtype=dtype)
    basis, triangle, rotation, size = last = jax.lax.while_loop(
        lambda now: unsolved(now) & (now[3] < _BASIS),
        extend,
        (basis.at[0].set(residual / length), identity, identity, jnp.array(0)),
    )
    projected = jnp.where(jnp.arange(_BASIS + 1) < size, length * rotation[:, 0], 0)
    weights = jax.scipy.linalg.solve_triangular(triangle, projected)
    return precondition(weights @ basis), ~unsolved(last)


def _one_at_a_time(solve: Linear, rows: Rows) -> Rows:
    """Map `solve` over the rows, in turn even under `vmap`: a batched loop would copy its basis each step."""
    arrays, static = eqx.partition(eqx.filter_closure_convert(solve, rows[0]), eqx.is_array)

    @jax.custom_batching.sequential_vmap
    def run(arrays: Any, rows: Rows) -> Rows:
        return jax.lax.map(eqx.combine(arrays, static), rows)

    return run(arrays, rows)


def factorise_iteratively(parts: Parts, first_column: Vector) -> Factorisation:
    """A solver for I + sum of diag(weight) @ part over `parts`, with its first column replaced."""
    groups = Groups.of(parts, len(first_column))
    labels, identity = groups.labels(), jnp.eye(groups.n_groups, dtype=first_column.dtype)
    matrix = sum((groups.merge(weight, part) for weight, part in parts), identity)
    factors = factorise_dense(matrix.at[:, 0].set(groups.mean(first_column)))
    sizes, is_gain = groups.total(jnp.ones_like(first_column)), jnp.arange(len(labels)) == 0
    # A level of one in the values is worth 1 - beta in the gain, and the weights show beta.
    gain_per_level = matrix[0].sum() / groups.mean(first_column)[0]

    def apply(x: Vector) -> Vector:
        rest = jnp.where(is_gain, 0, x)
        return sum((weight * part.mv(rest) for weight, part in parts), first_column * x[0] + rest)

    def coarse(residual: Vector) -> Vector:
        found = factors.solve((jax.ops.segment_sum(residual, labels, groups.n_groups) / sizes)[None])[0]
        return jnp.where(is_gain | (labels > 0), found[labels], 0)

    def sweep(residual: Vector) -> Vector:
        return jnp.where(is_gain, gain_per_level * residual[0], residual - residual[0])

    return _TwoLevel(apply, coarse, sweep)
