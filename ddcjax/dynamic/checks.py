"""Checks of a model's numbers. All but `are_probabilities` run on the host, before anything is solved."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from ddcjax.errors import InputError, suggestion
from ddcjax_kernels.bellman.actions import are_terminal, expectations, held_parts
from ddcjax_kernels.linalg.kronecker import Kronecker
from ddcjax_kernels.linalg.operators import Banded, Dense, LowRank, Operator, Sparse, Terminal, summands
from ddcjax_kernels.linalg.structure import MAX_DENSE_STATES

# Wide enough for probabilities held in single precision.
ROW_SUM_TOLERANCE = 1e-6
LARGEST_BETA = 1 - 1e-8


def require_beta(params: Mapping[str, Any]) -> None:
    if "beta" not in params:
        hint = suggestion("beta", params).replace("Did you mean", "Is it misspelt as")
        hint = hint if hint.startswith("Is it") else "Add it to the parameters."
        raise InputError(f"The discount factor 'beta' was not given. {hint}")
    if np.ndim(params["beta"]):
        raise InputError("beta must be one number. To try several values, use sweep or jax.vmap.")


def check_beta(beta: Any) -> None:
    values = np.ravel(beta)
    outside = ~((values >= 0) & (values < 1))
    if outside.any():
        raise InputError(
            f"beta must lie in [0, 1), not {values[outside][0]:g}. Give a discount factor below one."
        )


def check_utility(utility: Float[np.ndarray, "states actions"], actions: Sequence[str]) -> None:
    bad = np.isnan(utility) | (utility == np.inf)
    if bad.any():
        state, action = np.argwhere(bad)[0]
        found = "NaN" if np.isnan(utility[state, action]) else "+inf"
        raise InputError(
            f"The utility of {actions[action]!r} in state {state} is {found}. "
            "Check the utility function at these parameters; an unavailable action is -inf."
        )
    stuck = np.isneginf(utility).all(axis=1)
    if stuck.any():
        raise InputError(f"No action is available in state {stuck.argmax()}: every utility there is -inf.")


def as_sparse(operator: Operator) -> Any:
    """A concrete operator as a SciPy matrix."""
    states = operator.in_size()
    total = scipy.sparse.csr_array((states, states))
    for part in summands(operator):
        if isinstance(part, Banded):
            for offset, diagonal in zip(part.offsets, np.asarray(part.diagonals), strict=True):
                if abs(offset) < states:
                    kept = diagonal[max(0, -offset) : states - max(0, offset)]
                    total = total + scipy.sparse.diags_array(kept, offsets=offset)
        elif isinstance(part, LowRank):
            total = total + scipy.sparse.csr_array(np.asarray(part.left)) @ scipy.sparse.csr_array(
                np.asarray(part.right)
            )
        elif isinstance(part, Sparse):
            places = np.asarray(part.rows), np.asarray(part.columns)
            total = total + scipy.sparse.coo_array((np.asarray(part.values), places), shape=total.shape)
        else:
            is_plain = isinstance(part, Dense) and part.triangle is None
            total = total + scipy.sparse.csr_array(np.asarray(part.matrix if is_plain else part.as_matrix()))  # type: ignore[attr-defined]
    return total


def _sums_and_least(operator: Operator) -> tuple[Float[np.ndarray, " states"], float]:
    """The row sums, and the least entry where that is cheap to find."""
    if isinstance(operator, Kronecker):
        sums, least = zip(*map(_sums_and_least, operator.factors), strict=True)
        return reduce(np.kron, sums), min(least)
    states = operator.in_size()
    if states <= MAX_DENSE_STATES or isinstance(operator, Banded | Sparse | Dense):
        matrix = as_sparse(operator)
        return matrix.sum(axis=1), matrix.data.min(initial=0)
    return np.asarray(operator.mv(np.ones(states))), 0.0


def check_transitions(operators: Sequence[Operator], actions: Sequence[str], available: Any = None) -> None:
    """Rows must be probabilities that sum to one. A row may be empty if its action is not `available`."""
    for index, (operator, action) in enumerate(zip(operators, actions, strict=True)):
        if isinstance(operator, Terminal):
            continue
        sums, least = _sums_and_least(operator)
        if least < -1e-12:
            raise InputError(f"The transition matrix of {action!r} has a negative probability, {least:g}.")
        needed = sums != 0 if available is None else available[:, index]
        wrong = ~np.isfinite(sums) | (needed & (np.abs(sums - 1) > ROW_SUM_TOLERANCE))
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"Row {row} of the transition matrix of {action!r} sums to {sums[row]:.9g}, not 1. Rows are "
                "today's states and columns tomorrow's; an action that ends the problem goes in terminal=."
            )


def are_probabilities(
    operators: Sequence[Operator], utility: Float[Array, "actions states"]
) -> Bool[Array, ""]:
    """What `check_transitions` asks, for numbers that may be traced."""
    error = jnp.abs(expectations(operators, jnp.ones(utility.shape[1])) - 1)
    valid = ((error <= ROW_SUM_TOLERANCE) | jnp.isneginf(utility) | np.c_[are_terminal(operators)]).all()
    # Only our own operators can be seen into.
    own = [part for part in held_parts(operators) if type(part).__module__ == Dense.__module__]
    for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(own)):
        valid &= (leaf >= -1e-12).all()
    return valid


def check_stationary(
    operators: Sequence[Operator], available: Any, horizon: int | None
) -> Bool[np.ndarray, " states"]:
    """The state must settle into one distribution, wherever it starts. Return where it may then be."""
    from scipy.sparse.csgraph import connected_components

    if horizon:
        raise InputError("With a finite horizon there is no long run, and so no stationary distribution.")
    if any(isinstance(operator, Terminal) for operator in operators):
        raise InputError(
            "With a terminal action every agent leaves in the end: there is no stationary distribution."
        )
    if len(available) > MAX_DENSE_STATES and not all(
        isinstance(each, Banded | Sparse | Dense) for each in operators
    ):
        return np.ones(len(available), bool)  # Listing the moves could take more memory than the model.
    moves = sum(
        scipy.sparse.diags_array(available[:, a] * 1.0) @ as_sparse(each) for a, each in enumerate(operators)
    )
    origin, destination = moves.nonzero()  # type: ignore[union-attr]
    count, group = connected_components(moves > 0, connection="strong")
    closed = np.setdiff1d(np.arange(count), group[origin[group[origin] != group[destination]]])
    if len(closed) > 1:
        first, second = (int(np.argmax(group == each)) for each in closed[:2])
        raise InputError(
            f"The stationary distribution is not unique: states {first} and {second} never reach each other. "
            "Give the weights of the states as an array."
        )
    return group == closed[0]
