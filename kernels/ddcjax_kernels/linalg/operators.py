"""Transition matrices with a known structure, as Lineax operators. Rows are today's states."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float, Int

from ddcjax_kernels.arrays import as_array, is_traced

Operator: TypeAlias = lx.AbstractLinearOperator


class Transition(lx.AbstractLinearOperator):
    """A square operator. `mv(v)` is the expectation of `v` next period, given each state."""

    def _shape(self) -> tuple[int, Any]:
        """The number of states, and the dtype."""
        raise NotImplementedError

    def in_size(self) -> int:
        return self._shape()[0]

    def out_size(self) -> int:
        return self._shape()[0]

    def in_structure(self) -> jax.ShapeDtypeStruct:
        states, dtype = self._shape()
        return jax.ShapeDtypeStruct((states,), jax.dtypes.canonicalize_dtype(dtype))

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()

    def as_matrix(self) -> Float[Array, "states states"]:
        like = self.in_structure()
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(like.shape[0], dtype=like.dtype))

    def transpose(self) -> Operator:
        like = self.in_structure()
        return lx.FunctionLinearOperator(lambda x: jax.linear_transpose(self.mv, like)(x)[0], like)


class Dense(Transition):
    """A matrix taken as it is. `triangle` may declare it "upper" or "lower" triangular."""

    matrix: Float[Array, "states states"] = eqx.field(converter=as_array)
    triangle: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"A transition matrix must be square, not of shape {self.matrix.shape}.")
        if self.triangle not in (None, "upper", "lower"):
            raise ValueError(f"triangle must be 'upper', 'lower' or None, not {self.triangle!r}.")

    def _shape(self) -> tuple[int, Any]:
        return len(self.matrix), self.matrix.dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        return self.as_matrix() @ vector

    def as_matrix(self) -> Float[Array, "states states"]:
        # Entries outside a declared triangle are dropped, so a false claim shows in the row sums.
        if self.triangle is None:
            return jnp.asarray(self.matrix)
        return jnp.triu(self.matrix) if self.triangle == "upper" else jnp.tril(self.matrix)


class Banded(Transition):
    """`diagonals[k, s]` is the probability of moving from state s to s + `offsets[k]`.

    Entries that point past either end are dropped.
    """

    diagonals: Float[Array, "diagonals states"] = eqx.field(converter=as_array)
    offsets: tuple[int, ...] = eqx.field(static=True, converter=lambda given: tuple(map(int, given)))

    def __check_init__(self) -> None:
        if self.diagonals.ndim != 2 or not 0 < len(self.diagonals) == len(self.offsets):
            raise ValueError(
                f"Banded needs one row of diagonals per offset: got shape {self.diagonals.shape} "
                f"for {len(self.offsets)} offsets."
            )

    def _shape(self) -> tuple[int, Any]:
        return self.diagonals.shape[1], self.diagonals.dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        return _banded_product(self.diagonals, self.offsets, jnp.asarray(vector))


# An iterative solve traces this hundreds of times, so JAX keeps the trace.
@partial(jax.jit, static_argnums=1)
def _banded_product(
    diagonals: Float[Array, "diagonals states"], offsets: tuple[int, ...], vector: Float[Array, " states"]
) -> Float[Array, " states"]:
    # Padded once for all the diagonals, since XLA would keep a copy for each padding.
    before, states = max(-min(offsets), 0), len(vector)
    padded = jax.lax.pad(vector, jnp.zeros((), vector.dtype), [(before, max(*offsets, 0), 0)])
    terms = (
        diagonals[k] * padded[before + offset : before + offset + states] for k, offset in enumerate(offsets)
    )
    return reduce(jnp.add, terms)


class LowRank(Transition):
    """The product `left @ right`. A renewal has rank one: `left` is ones, `right` the restart law."""

    left: Float[Array, "states rank"] = eqx.field(converter=as_array)
    right: Float[Array, "rank states"] = eqx.field(converter=as_array)

    def __check_init__(self) -> None:
        if self.left.ndim != 2 or self.left.shape != self.right.shape[::-1]:
            raise ValueError(
                "LowRank needs shapes (states, rank) and (rank, states), "
                f"not {self.left.shape} and {self.right.shape}."
            )

    def _shape(self) -> tuple[int, Any]:
        return len(self.left), self.left.dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        if len(self.right) == 1:
            return self.left[:, 0] * jnp.dot(self.right[0], vector)
        return jnp.dot(self.left, jnp.dot(self.right, vector))


def _as_indices(given: Any) -> Any:
    indices = given if is_traced(given) else np.asarray(given)
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(f"The rows and columns of Sparse must be whole numbers, not {indices.dtype}.")
    return indices


class Sparse(Transition):
    """A matrix given by its non-zero entries. Entries in one place add up."""

    rows: Int[Array, " entries"] = eqx.field(converter=_as_indices)
    columns: Int[Array, " entries"] = eqx.field(converter=_as_indices)
    values: Float[Array, " entries"] = eqx.field(converter=as_array)
    n_states: int = eqx.field(static=True, converter=int)

    def __check_init__(self) -> None:
        if self.values.ndim != 1 or not self.rows.shape == self.columns.shape == self.values.shape:
            raise ValueError("Sparse needs rows, columns and values of one length.")
        for name, indices in (("rows", self.rows), ("columns", self.columns)):
            # JAX would move an index that is out of range to the nearest state.
            if isinstance(indices, np.ndarray) and ((indices < 0) | (indices >= self.n_states)).any():
                raise ValueError(f"The {name} of Sparse must lie between 0 and {self.n_states - 1}.")

    def _shape(self) -> tuple[int, Any]:
        return self.n_states, self.values.dtype

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        return jax.ops.segment_sum(self.values * jnp.asarray(vector)[self.columns], self.rows, self.n_states)


class EvenSparse(Sparse):
    """A sparse matrix listed row by row, with equally many entries in each, so that no scatter is needed."""

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        return self._products(vector, slice(None))

    def _products(self, vector: Float[Array, " states"], rows: Any) -> Float[Array, " rows"]:
        columns, values = (
            jnp.reshape(each, (self.n_states, -1))[rows] for each in (self.columns, self.values)
        )
        reached = jnp.asarray(vector).at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (values * reached).sum(axis=1)


class RepeatingSparse(EvenSparse):
    """Row s equals row `distinct[kind[s]]`, as when a renewal resets one of several state variables."""

    distinct: Int[Array, " kinds"] = eqx.field(converter=_as_indices)
    kind: Int[Array, " states"] = eqx.field(converter=_as_indices)

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        # The scatter moves nothing. Without it XLA computes a row's product again for each of its copies,
        # and on a CPU an optimisation barrier does not prevent that.
        products, kind = self._products(vector, self.distinct), jnp.asarray(self.kind)
        return jax.ops.segment_sum(products, kind[self.distinct], len(products))[kind]


class Terminal(Transition):
    """An action that ends the decision problem: nothing follows it."""

    n_states: int = eqx.field(static=True)

    def _shape(self) -> tuple[int, Any]:
        return self.n_states, float

    def mv(self, vector: Float[Array, " states"]) -> Float[Array, " states"]:
        return jnp.zeros_like(vector)


def summands(operator: Operator) -> list[Operator]:
    """The parts of a sum such as `Banded(...) + LowRank(...)`. A terminal action has none."""
    if isinstance(operator, lx.AddLinearOperator):
        return summands(operator.operator1) + summands(operator.operator2)
    return [] if isinstance(operator, Terminal) else [operator]


def expectations(
    transitions: Sequence[Operator], vector: Float[Array, " states"]
) -> Float[Array, "actions states"]:
    """The expectation of `vector` next period, after each action in each state."""
    return jnp.stack([operator.mv(vector) for operator in transitions])


# Lineax asks every operator class these questions.
for _question in (
    lx.is_symmetric,
    lx.is_diagonal,
    lx.is_tridiagonal,
    lx.is_lower_triangular,
    lx.is_upper_triangular,
    lx.is_positive_semidefinite,
    lx.is_negative_semidefinite,
    lx.has_unit_diagonal,
):
    _question.register(Transition, lambda operator: False)
for _unchanged in (lx.linearise, lx.conj):
    _unchanged.register(Transition, lambda operator: operator)
lx.materialise.register(Transition, lambda operator: lx.MatrixLinearOperator(operator.as_matrix()))
lx.diagonal.register(Transition, lambda operator: jnp.diag(operator.as_matrix()))
