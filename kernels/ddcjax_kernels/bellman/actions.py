"""The transitions of all the actions together. Alike ones are stacked, so a program does not grow with their number."""

import operator
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.linalg import operators
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator, Terminal, summands
from ddcjax_kernels.linalg.structure import MAX_DENSE_STATES

Parts = list[tuple[Float[Array, " states"], Any]]

# Fewer alike operators than this are left apart, where the compiler fuses each with its neighbours.
_FEWEST_ALIKE = 4
# Rows in up to this many runs are sliced, which also fuses. Others are gathered.
_MOST_RUNS = 4


def _rows(array: Array, index: Sequence[int]) -> Array:
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        return array[np.array(index)]
    return jnp.concatenate([array[run[0] : run[-1] + 1] for run in runs])


class _Alike(eqx.Module):
    """Operators of one form. Each array of `stacked` has a leading axis, with an entry for each of `actions`.

    Bands may differ in their `offsets`, which is empty for any other operator.
    """

    stacked: Any
    actions: tuple[int, ...] = eqx.field(static=True)
    offsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def member(self, index: int) -> Operator:
        found = jax.tree.map(lambda leaf: leaf[index], self.stacked)
        return Banded(found.diagonals, self.offsets[index]) if self.offsets else found

    def _map(self, method: str, *arguments: Any) -> Array:
        return jax.vmap(lambda each: getattr(each, method)(*arguments))(self.stacked)

    def products(self, vector: Float[Array, " states"]) -> Float[Array, "members states"]:
        if len(set(self.offsets)) < 2:
            return self._map("mv", vector)
        distinct, before = np.unique(self.offsets), max(-np.min(self.offsets), 0)
        padded = jnp.pad(vector, (before, max(distinct[-1], 0)))
        reached = padded[before + distinct[:, None] + np.arange(len(vector))]
        by_diagonal = np.searchsorted(distinct, self.offsets).T
        terms = (self.stacked.diagonals[:, k] * _rows(reached, index) for k, index in enumerate(by_diagonal))
        return reduce(jnp.add, terms)

    def mixed(self, weights: Float[Array, "members states"]) -> Parts:
        """The sum of diag(weight) @ member, as one operator of their kind where there is one."""
        stacked, ones = self.stacked, jnp.ones_like(weights[0])
        if isinstance(stacked, Banded):
            distinct, terms = np.unique(self.offsets), weights[:, None] * stacked.diagonals
            if len(set(self.offsets)) < 2:
                return [(ones, Banded(terms.sum(axis=0), stacked.offsets))]
            places = (distinct[:, None] == np.ravel(self.offsets)).astype(terms.dtype)
            return [(ones, Banded(places @ terms.reshape(-1, len(ones)), distinct))]
        if isinstance(stacked, LowRank):
            left = jnp.moveaxis(weights[:, :, None] * stacked.left, 0, 1).reshape(len(ones), -1)
            return [(ones, LowRank(left, stacked.right.reshape(-1, len(ones))))]
        if isinstance(stacked, Dense) or len(ones) <= MAX_DENSE_STATES:
            # Written out, it is one pass over the matrices. As a product or a sum it is several times slower.
            weighted = map(
                jnp.multiply, jnp.unstack(weights[:, :, None]), jnp.unstack(self._map("as_matrix"))
            )
            matrix = reduce(jnp.add, weighted)
            return [(ones, Dense(matrix, getattr(stacked, "triangle", None)))]
        return [(weight, self.member(index)) for index, weight in enumerate(weights)]


class ByAction(eqx.Module, Sequence[Any]):
    """A sequence of one operator per action, whose summands are held in `stacks`.

    `places` lists each action's summands as (stack, member). A terminal action has none.
    """

    stacks: tuple[_Alike, ...]
    places: tuple[tuple[tuple[int, int], ...], ...] = eqx.field(static=True)
    n_states: int = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, action: Any) -> Any:
        if isinstance(action, slice):
            return tuple(self)[action]
        if not (places := self.places[action]):
            return Terminal(self.n_states)
        return reduce(operator.add, (self.stacks[stack].member(index) for stack, index in places))


def _form(part: Any) -> Any:
    leaves, structure = jax.tree.flatten(part)
    return Banded if type(part) is Banded else structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def by_action(transitions: Sequence[Any]) -> Sequence[Any]:
    """The same operators, stacked if enough of them are alike."""
    if isinstance(transitions, ByAction) or len(transitions) < _FEWEST_ALIKE:
        return transitions
    parts = list(map(summands, transitions))
    # Another library's operator may hold what cannot be stacked.
    if not all(_is_own(part) for each in parts for part in each):
        return transitions
    counts = Counter(_form(part) for each in parts for part in each)
    if max(counts.values(), default=0) < _FEWEST_ALIKE:
        return transitions
    members: list[list[tuple[int, Any]]] = [[] for _ in counts]

    def place(action: int, part: Operator) -> tuple[int, int]:
        stack = list(counts).index(_form(part))
        members[stack].append((action, part))
        return stack, len(members[stack]) - 1

    def stacked(actions: tuple[int, ...], alike: tuple[Any, ...]) -> _Alike:
        join = jnp.stack if is_traced(alike) else np.stack
        arrays = map(join, zip(*map(jax.tree.leaves, alike), strict=True))
        offsets = tuple(part.offsets for part in alike if isinstance(part, Banded))
        return _Alike(jax.tree.unflatten(jax.tree.structure(alike[0]), arrays), actions, offsets)

    places = tuple(tuple(place(action, part) for part in own) for action, own in enumerate(parts))
    return ByAction(
        tuple(stacked(*zip(*each, strict=True)) for each in members), places, transitions[0].in_size()
    )


def _is_own(part: Any) -> bool:
    """Whether an operator is made of this package's alone."""
    inner = [each for factor in getattr(part, "factors", ()) for each in summands(factor)]
    return type(part).__module__.startswith("ddcjax_kernels.") and all(map(_is_own, inner))


def held_parts(transitions: Sequence[Operator]) -> list[Any]:
    """The summands of all the actions, stacked where they are held so."""
    if isinstance(transitions, ByAction):
        return [each.stacked for each in transitions.stacks]
    return [part for each in transitions for part in summands(each)]


def are_terminal(transitions: Sequence[Operator]) -> list[bool]:
    if isinstance(transitions, ByAction):
        return [not places for places in transitions.places]
    return [isinstance(each, Terminal) for each in transitions]


def expectations(
    transitions: Sequence[Operator], vector: Float[Array, " states"]
) -> Float[Array, "actions states"]:
    """The expectation of `vector` next period, after each action in each state."""
    if not isinstance(transitions, ByAction):
        return operators.expectations(transitions, vector)
    places = transitions.places
    first = np.cumsum([0, *(len(each.actions) for each in transitions.stacks)])
    rows = jnp.concatenate([each.products(vector) for each in transitions.stacks])
    if len(set(map(len, places))) > 1:
        rows = jnp.pad(rows, ((0, 1), (0, 0)))
    # An action with fewer summands than others takes the row of zeros.
    index = [
        [first[each[k][0]] + each[k][1] if k < len(each) else first[-1] for each in places]
        for k in range(max(map(len, places)))
    ]
    return reduce(jnp.add, (_rows(rows, each) for each in index))


def weighted_parts(transitions: Sequence[Operator], probabilities: Float[Array, "actions states"]) -> Parts:
    """The transition matrix under these choices, as the terms of a sum of diag(weight) @ part."""
    if not isinstance(transitions, ByAction):
        pairs = zip(probabilities, transitions, strict=True)
        return [(weight, part) for weight, each in pairs for part in summands(each)]
    return [part for each in transitions.stacks for part in each.mixed(_rows(probabilities, each.actions))]
