"""Laws of motion of named state variables, and the product of those that are independent given the action."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ddcjax.data import Counts
from ddcjax.dynamic.states import StateSpace
from ddcjax.dynamic.transitions.contradictions import of_exogenous, of_independence, of_matrices
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions, frequencies, increments
from ddcjax.dynamic.transitions.moves import Moves
from ddcjax.dynamic.transitions.recoding import changed
from ddcjax.errors import InputError
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels import Kronecker
from ddcjax_kernels.linalg.operators import Operator


def estimated_law(
    data: Any, space: StateSpace, name: str | None, actions: tuple[str, ...], method: str, **options: Any
) -> Any:
    """The law of one variable, or if `name` is None of the whole state, by "increments" or "frequency".

    `options` are those of `increments` or `frequencies`, or `exogenous` to pool the actions' moves.
    """
    size, is_whole = space.size, name is None or len(space.variables) == 1
    if name is not None and not is_whole:
        if data.increment is not None and method == "increments":
            raise InputError("A column of increments can only serve a model with one state variable.")
        size = len(space.variables[name].values)
        data = changed(data, state=space.levels()[name][data.state], variables=())
    # One variable among several is compared with the data beside the others, as part of their product.
    if not options.pop("exogenous", False):
        estimate: Any = increments if method == "increments" else frequencies
        return estimate(data, size, actions, check=is_whole, **options)
    pooled = changed(data, choice=np.zeros(len(data), np.int32), choice_labels=None)
    chain = frequencies(pooled, size, ["any action"], unvisited=options.get("unvisited", "stay"), check=False)
    return independent([chain], (size,), actions) if is_whole else chain


class Independent(EstimatedTransitions):
    """The product of factors, of which some are estimated. One with a single action serves every action.

    `counts` stacks the rows of the estimated factors' tables, padded with zeros to the widest.
    """

    factors: tuple[Any, ...]

    def operators(self) -> tuple[Operator, ...]:
        parts, row = [], 0
        for factor in self.factors:
            if isinstance(factor, EstimatedTransitions):
                *conditions, width = factor.counts.shape
                own = self.counts[row : (row := row + math.prod(conditions)), :width]
                factor = factor.with_counts(own.reshape(factor.counts.shape)).operators()
            parts.append(factor)
        return _products(parts, len(self.actions))

    def resets(self) -> tuple[str, ...]:
        estimated = (each for each in self.factors if isinstance(each, EstimatedTransitions))
        return tuple(action for each in estimated for action in each.resets())

    def broken_assumptions(self, moves: Moves) -> Iterator[str]:
        sizes = (f.n_states if isinstance(f, EstimatedTransitions) else f[0].in_size() for f in self.factors)
        parts = moves.by_variable(list(sizes))
        for part, factor in zip(parts, self.factors, strict=True):
            if not isinstance(factor, EstimatedTransitions):
                yield from of_matrices(part, factor)
            else:
                yield from factor.broken_assumptions(part) if len(factor.actions) > 1 else of_exogenous(part)
        yield from of_independence(parts)

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        """A move is counted once for each estimated factor, along a new first axis."""
        sizes = [f.n_states if isinstance(f, EstimatedTransitions) else f[0].in_size() for f in self.factors]
        cells, row, width = [], 0, self.counts.shape[1]
        levels = (jnp.unravel_index(jnp.maximum(each, 0), sizes) for each in (state, following))
        for factor, now, later in zip(self.factors, *levels, strict=True):
            if isinstance(factor, EstimatedTransitions):
                own, outcomes = (
                    factor.outcome(now, action % len(factor.actions), later),
                    factor.counts.shape[-1],
                )
                cells.append(jnp.where(own >= 0, (row + own // outcomes) * width + own % outcomes, -1))
                row += factor.counts.size // outcomes
        return jnp.stack(cells)

    def leading_rows(self) -> np.ndarray:
        rows = [each.leading_rows() for each in self.factors if isinstance(each, EstimatedTransitions)]
        return np.concatenate(
            [each + first for each, first in zip(rows, np.cumsum([0, *map(len, rows)]), strict=False)]
        )


def _products(parts: Sequence[Sequence[Operator]], n_actions: int) -> tuple[Operator, ...]:
    by_action = ([part[action % len(part)] for part in parts] for action in range(n_actions))
    return tuple(Kronecker(*each) if len(each) > 1 else each[0] for each in by_action)


def independent(factors: Sequence[Any], shape: tuple[int, ...], actions: tuple[str, ...]) -> Any:
    """Transitions of the whole state. A factor is an estimate, or one operator per action."""
    sources = [each.source.value for each in factors if isinstance(each, EstimatedTransitions)]
    if not sources:
        return _products(factors, len(actions))
    tables: list[Counts] = [counts for counts, _ in sources]
    width = max(table.total.shape[-1] for table in tables)

    def stacked(arrays: Sequence[Any]) -> np.ndarray:
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        return np.vstack([np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in rows])

    def widened(table: Counts) -> Any:
        cells, own = scipy.sparse.coo_array(table.by_unit), table.total.shape[-1]
        columns = cells.col.astype(np.int64) // own * width + cells.col % own
        return scipy.sparse.csr_array(
            (cells.data, (cells.row, columns)), (cells.shape[0], table.total.size // own * width)
        )

    counts = Counts(
        stacked([table.total for table in tables]),
        scipy.sparse.hstack([widened(table) for table in tables], format="csr"),
        None if tables[0].squared is None else stacked([table.squared for table in tables]),
    )
    source = HostOnly((counts, sources[0][1]))
    return Independent(counts.total, source, actions, math.prod(shape), tuple(factors))
