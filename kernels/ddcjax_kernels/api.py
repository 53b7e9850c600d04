"""The kernels as plain functions of NumPy, JAX or DLPack arrays, in the precision of their inputs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax_kernels.arrays import frozen, is_traced, read_array, refuse_rounding
from ddcjax_kernels.bellman.choice import Choice, choose_centred, logit
from ddcjax_kernels.bellman.equation import METHODS, Bellman
from ddcjax_kernels.bellman.policy import Policy, Values, continuation, spans_scales, unpack
from ddcjax_kernels.bellman.stationary import stationary
from ddcjax_kernels.linalg.kronecker import Kronecker
from ddcjax_kernels.linalg.operators import Banded, Dense, Operator, Sparse, Terminal
from ddcjax_kernels.linalg.roots import default_tolerance
from ddcjax_kernels.linalg.structure import MAX_DENSE_STATES, as_operator

# Wide enough for probabilities held in single precision.
_ROW_SUM_TOLERANCE = 1e-5


class BellmanSolution(NamedTuple):
    """The solution of Bellman's equation. It holds NaN unless `converged`."""

    value: Float[Array, " states"]
    gain: Float[Array, ""]
    relative_value: Float[Array, " states"]
    choice_probabilities: Float[Array, "states actions"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _operators(transitions: Any) -> tuple[Operator, ...]:
    if hasattr(transitions, "__dlpack__") and getattr(transitions, "dtype", None) != np.dtype(object):
        transitions = read_array(transitions, "transitions")
    if isinstance(transitions, str | Mapping) or not np.iterable(transitions):
        raise ValueError(
            f"transitions must hold one matrix per action, not be a {type(transitions).__name__}."
        )
    operators = []
    for action, given in enumerate(transitions):
        try:
            operators.append(as_operator(given))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The transitions of action {action}: {error} Give one matrix per action, or Terminal(states) "
                "for an action that ends the problem."
            ) from error
    return tuple(operators)


def _prepare(
    table: Any, unused: float, transitions: Any, beta: Any = 0.0
) -> tuple[Array, tuple[Operator, ...], Array]:
    """Check a (states, actions) table against the transitions, and bring all to the table's precision.

    Where the table holds `unused`, the action is never taken and its row of transitions is not checked.
    """
    refuse_rounding(table)
    operators = _operators(transitions)
    sizes = [operator.in_size() for operator in operators]
    if table.ndim != 2 or not table.size or sizes != [table.shape[0]] * table.shape[1]:
        raise ValueError(
            f"A (states, actions) table of shape {table.shape} does not fit {len(sizes)} transition matrices "
            f"of sizes {sizes}."
        )
    beta = read_array(beta, "beta")
    if beta.ndim:
        raise ValueError(f"beta must be one number, not of shape {beta.shape}. Use jax.vmap for several.")
    if not is_traced(beta) and not 0 <= float(beta) < 1:
        raise ValueError(f"beta must lie in [0, 1), not {float(beta)}.")
    operators, beta = jax.tree.map(
        lambda leaf: leaf.astype(table.dtype) if eqx.is_inexact_array(leaf) else leaf, (operators, beta)
    )
    sums, wrong, negative = _row_sums(frozen(operators), unused != table.T)
    if is_traced(wrong):
        return table.T * jnp.where(wrong.any() | negative.any(), jnp.nan, 1), operators, beta
    if np.any(np.asarray(wrong)):
        action, state = np.argwhere(np.asarray(wrong))[0]
        raise ValueError(
            f"Row {state} of the transitions of action {action} sums to {np.asarray(sums)[action, state]:.9g}, "
            "not 1. Rows are today's states; an action that ends the problem is Terminal(states)."
        )
    if np.any(np.asarray(negative)):
        raise ValueError(
            f"The transitions of action {np.asarray(negative).argmax()} have a negative probability."
        )
    return table.T, operators, beta


def _has_negative(operator: Operator) -> Bool[Array, ""]:
    """Whether an entry is negative, as far as that shows without multiplying factors out."""
    if isinstance(operator, Kronecker):
        return jnp.stack(list(map(_has_negative, operator.factors))).any()
    if isinstance(operator, Banded):
        reached = np.add.outer(operator.offsets, np.arange(operator.in_size()))
        entries = jnp.where((reached >= 0) & (reached < operator.in_size()), operator.diagonals, 0)
    elif isinstance(operator, Sparse):
        entries = operator.values
    elif isinstance(operator, Dense) or operator.in_size() <= MAX_DENSE_STATES:
        entries = operator.as_matrix()
    else:
        entries = jnp.zeros(0)
    return (entries < -default_tolerance(entries)).any()


@eqx.filter_jit
def _row_sums(operators: tuple[Operator, ...], used: Bool[Array, "actions states"]) -> tuple[Array, ...]:
    """The sum of each row, whether it is wrong, and which actions have a negative entry."""
    ones = jnp.ones(used.shape[1], jnp.result_type(*(each.in_structure().dtype for each in operators)))
    sums = jnp.stack([ones if isinstance(each, Terminal) else each.mv(ones) for each in operators])
    wrong = ~jnp.isfinite(sums) | (used & (jnp.abs(sums - 1) > _ROW_SUM_TOLERANCE))
    return sums, wrong, jnp.stack(list(map(_has_negative, operators)))


def _utility(given: Any) -> Float[Array, "states actions"]:
    table = read_array(given, "utility")
    if table.ndim == 2 and table.size and not is_traced(table):
        host = np.asarray(table)
        if (bad := ~(host < np.inf)).any():
            state, action = np.argwhere(bad)[0]
            raise ValueError(
                f"The utility of action {action} in state {state} is {host[state, action]}. "
                "An action that is not available is -inf."
            )
        if (stuck := (host == -np.inf).all(axis=1)).any():
            raise ValueError(
                f"No action is available in state {stuck.argmax()}: every utility there is -inf."
            )
    return table


def bellman_step(
    utility: Any, transitions: Any, beta: Any, value: Any, *, choose: Callable[[Array], Choice] = logit
) -> tuple[Float[Array, " states"], Float[Array, "states actions"]]:
    """One application of the Bellman operator to `value`, and the choice probabilities that it implies.

    Without terminal actions, passing relative values h gives T(h), whose first entry is the next gain.
    """
    bellman = Bellman(*_prepare(_utility(utility), -np.inf, transitions, beta), choose)
    return _step(bellman, _by_state(value, bellman.utility, "value"))


def _by_state(given: Any, table: Float[Array, "actions states"], name: str) -> Float[Array, " states"]:
    vector = read_array(given, name)
    if vector.shape != table.shape[1:]:
        raise ValueError(
            f"{name} must hold one number per state, {table.shape[1]}, not the shape {vector.shape}."
        )
    if not is_traced(vector) and not (finite := np.isfinite(vector)).all():
        raise ValueError(
            f"{name} must be finite, but is {vector[finite.argmin()]} in state {finite.argmin()}."
        )
    return vector.astype(table.dtype)


@eqx.filter_jit
def _step(bellman: Bellman, value: Array) -> tuple[Array, Array]:
    beta, absolute = bellman.beta, spans_scales(value)
    level = jnp.where(absolute, 0, value[0])
    packed = jnp.where(absolute, value, (value - level).at[0].set((1 - beta) * level))
    choice = choose_centred(
        bellman.choose, bellman.utility, continuation(bellman.transitions, beta, packed, absolute)
    )
    return choice.expected_maximum + beta * level, choice.probabilities.T


def solve_bellman(
    utility: Any,
    transitions: Any,
    beta: Any,
    *,
    choose: Callable[[Array], Choice] = logit,
    method: str = "policy",
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> BellmanSolution:
    """Solve an infinite-horizon decision problem. It works under `jit`, `vmap` and `grad`.

    `utility` is (states, actions), with -inf where an action is not available. `transitions` has one
    matrix or operator per action, whose rows must sum to one. `choose` maps (actions, states) values
    to a `Choice`. `method` is "policy" (Newton-Kantorovich), "value" or "hybrid". `tolerance` bounds
    the error of each state's value, relative to the size of the terms in its equation.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}.")
    if max_steps is not None and not max_steps >= 1:
        raise ValueError(f"max_steps must be at least 1, not {max_steps}.")
    return _solve(
        Bellman(*_prepare(_utility(utility), -np.inf, transitions, beta), choose),
        method,
        tolerance,
        max_steps,
    )


@eqx.filter_jit
def _solve(bellman: Bellman, method: str, tolerance: float | None, max_steps: int | None) -> BellmanSolution:
    packed, converged, steps = bellman.solve(None, method, tolerance, max_steps)
    return BellmanSolution(*bellman.unpack(packed), bellman.choice(packed).probabilities.T, converged, steps)


def _probabilities(given: Any) -> Float[Array, "states actions"]:
    table = read_array(given, "choice_probabilities")
    if table.ndim == 2 and not is_traced(table):
        if (negative := (np.asarray(table) < -default_tolerance(table)).any(axis=1)).any():
            raise ValueError(f"A choice probability of state {negative.argmax()} is negative.")
        sums = np.asarray(table).sum(axis=1)
        if (wrong := ~(np.abs(sums - 1) <= _ROW_SUM_TOLERANCE)).any():
            state = wrong.argmax()
            raise ValueError(f"The choice probabilities of state {state} sum to {sums[state]:.9g}, not 1.")
    return table


def policy_value(choice_probabilities: Any, transitions: Any, beta: Any, flow: Any) -> Values:
    """The discounted sum of a (states,) `flow` when choices follow (states, actions) probabilities."""
    probabilities, operators, beta = _prepare(_probabilities(choice_probabilities), 0, transitions, beta)
    return _evaluate(Policy(operators, probabilities, beta), _by_state(flow, probabilities, "flow"))


@eqx.filter_jit
def _evaluate(policy: Policy, flow: Array) -> Values:
    policy = policy._replace(absolute=spans_scales(flow))
    return unpack(policy.evaluate(flow), policy.beta, policy.absolute)


def stationary_distribution(choice_probabilities: Any, transitions: Any) -> Float[Array, " states"]:
    """The long-run distribution of the state. If there are several, the one reached from state 0."""
    probabilities, operators, _ = _prepare(_probabilities(choice_probabilities), 0, transitions)
    if any(isinstance(operator, Terminal) for operator in operators):
        raise ValueError(
            "With a terminal action every agent leaves in the end: there is no stationary distribution."
        )
    return stationary(operators, jnp.asarray(probabilities), from_first=True)
