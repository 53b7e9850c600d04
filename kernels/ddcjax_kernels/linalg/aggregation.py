"""A small model that stands in for a large one, made by merging neighbouring states into groups.

The errors that value iteration removes slowly are smooth across states, so the small model sees them.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddcjax_kernels.linalg.kronecker import Kronecker
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator, Sparse, summands

# The small model's dense factorisation should cost no more than a few products with the large one.
_MOST_GROUPS, _LEAST_STATES_PER_GROUP = 768, 16

Parts = list[tuple[Float[Array, " states"], Operator]]


class Groups(NamedTuple):
    """A grid of `fine` states cut into a grid of `coarse` boxes. State 0 is in group 0."""

    fine: tuple[int, ...]
    coarse: tuple[int, ...]

    @classmethod
    def of(cls, parts: Parts, states: int) -> "Groups":
        """Boxes in the state variables, if a Kronecker product shows them; otherwise runs of states."""
        shapes = [_shape(part) for _, part in parts if isinstance(part, Kronecker)]
        fine = shapes[0] if shapes else (states,)
        coarse, room = list(fine), max(1, min(_MOST_GROUPS, states // _LEAST_STATES_PER_GROUP))
        order = sorted(range(len(fine)), key=fine.__getitem__)
        for done, axis in enumerate(order):
            ratio = (math.prod(fine[each] for each in order[done:]) / room) ** (1 / (len(fine) - done))
            coarse[axis] = max(1, min(fine[axis], room, round(fine[axis] / ratio)))
            room //= coarse[axis]
        return cls(fine, tuple(coarse))

    @property
    def n_groups(self) -> int:
        return math.prod(self.coarse)

    def labels(self) -> Int[Array, " states"]:
        """The group of each state."""
        labels = jnp.zeros(1, jnp.int32)
        for fine, coarse in zip(self.fine, self.coarse, strict=True):
            # The first `extra` runs are one state longer.
            (length, extra), state = divmod(fine, coarse), jnp.arange(fine, dtype=jnp.int32)
            along = jnp.maximum(state // (length + 1), (state - extra) // length)
            labels = (labels[:, None] * coarse + along).ravel()
        return labels

    def total(self, values: Float[Array, "states ..."]) -> Float[Array, "groups ..."]:
        """The sum over each group, by reshaping: XLA would run a scatter one state at a time."""
        rest, values = values.shape[1:], values.reshape(*self.fine, -1)
        for axis, (fine, coarse) in enumerate(zip(self.fine, self.coarse, strict=True)):
            length, extra = divmod(fine, coarse)
            runs = zip(
                jnp.split(values, [extra * (length + 1)], axis),
                (extra, coarse - extra),
                (length + 1, length),
                strict=True,
            )
            before, after = values.shape[:axis], values.shape[axis + 1 :]
            sums = [
                part.reshape(*before, count, size, *after).sum(axis + 1)
                for part, count, size in runs
                if count
            ]
            values = jnp.concatenate(sums, axis)
        return values.reshape(self.n_groups, *rest)

    def spread(self, values: Float[Array, " groups"]) -> Float[Array, " states"]:
        """Each state's group's value."""
        like = jax.ShapeDtypeStruct((math.prod(self.fine),), values.dtype)
        return jax.linear_transpose(self.total, like)(values)[0]

    def mean(self, values: Float[Array, "states ..."]) -> Float[Array, "groups ..."]:
        sizes = self.total(jnp.ones(len(values), values.dtype))
        return self.total(values) / jnp.expand_dims(sizes, range(1, values.ndim))

    def merge(self, weight: Float[Array, " states"], part: Operator) -> Float[Array, "groups groups"]:
        """diag(weight) @ part, with its rows averaged and its columns summed by group."""
        states, labels = len(weight), self.labels()
        if isinstance(part, Kronecker) and _shape(part) == self.fine:
            factors = map(_merge_factor, part.factors, self.coarse)
            return self.mean(weight)[:, None] * reduce(jnp.kron, factors)
        if isinstance(part, LowRank):
            return self.mean(weight[:, None] * part.left) @ self.total(part.right.T).T
        if isinstance(part, Dense):
            return self.mean(weight[:, None] * self.total(part.as_matrix().T).T)
        if isinstance(part, Banded):
            rows = jnp.arange(states)
            columns = rows + jnp.array(part.offsets)[:, None]
            values = jnp.where((columns >= 0) & (columns < states), part.diagonals, 0)
        elif isinstance(part, Sparse):
            rows, columns, values = part.rows, part.columns, part.values
        else:
            # Nothing is known but the row sums, so the next state is taken to be drawn at random.
            sums = self.mean(weight * part.mv(jnp.ones_like(weight)))
            return jnp.outer(sums, self.total(jnp.ones_like(weight)) / states)
        share = weight / self.total(jnp.ones_like(weight))[labels]
        merged = jnp.zeros((self.n_groups, self.n_groups), weight.dtype)
        return merged.at[labels[rows], labels[columns]].add(share[rows] * values)


def _shape(product: Kronecker) -> tuple[int, ...]:
    return tuple(factor.in_size() for factor in product.factors)


def _merge_factor(factor: Operator, count: int) -> Float[Array, "count count"]:
    ones = jnp.ones(factor.in_size(), factor.in_structure().dtype)
    groups = Groups((len(ones),), (count,))
    return reduce(jnp.add, (groups.merge(ones, part) for part in summands(factor)))
