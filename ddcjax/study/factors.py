"""State variables that move independently of one another, given the action."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ddcjax.data import Counts
from ddcjax.dynamic.estimated import EstimatedTransitions
from ddcjax.errors import InputError
from ddcjax.runtime.tracing import HostOnly
from ddcjax_kernels import Kronecker
from ddcjax_kernels.operators import Operator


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

    def require_whole(self) -> None:
        """A move is counted once for each factor, and whatever counts moves anew expects one cell each."""
        if len(self.factors) > 1:
            raise InputError(
                "This needs transitions estimated for the whole state, in one [transitions] table."
            )

    def outcome(self, state: Array, action: Array, following: Array) -> Array:
        self.require_whole()
        return self.factors[0].outcome(state, jnp.zeros_like(action), following)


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
