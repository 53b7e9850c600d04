"""The kernels as plain functions of NumPy, JAX or DLPack arrays, in the precision of their inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax_kernels.arrays import as_array, frozen, is_traced
from ddcjax_kernels.bellman import METHODS, Bellman
from ddcjax_kernels.choice import Choice, logit
from ddcjax_kernels.operators import Operator, Terminal
from ddcjax_kernels.policy import Policy, relative
from ddcjax_kernels.stationary import stationary
from ddcjax_kernels.structure import as_operator

# Wide enough for probabilities held in single precision.
_ROW_SUM_TOLERANCE = 1e-5


class Values(NamedTuple):
    """A value function V = gain / (1 - beta) + relative_value, with relative_value[0] = 0."""

    value: Float[Array, " states"]
    gain: Float[Array, ""]
    relative_value: Float[Array, " states"]


class BellmanSolution(NamedTuple):
    """The solution of Bellman's equation. It holds NaN unless `converged`."""

    value: Float[Array, " states"]
    gain: Float[Array, ""]
    relative_value: Float[Array, " states"]
    choice_probabilities: Float[Array, "states actions"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def unpack(packed: Float[Array, " states"], beta: Any) -> Values:
    return Values(packed[0] / (1 - beta) + relative(packed), packed[0], relative(packed))


def hard_maximum(values: Float[Array, "actions states"]) -> Choice:
    """The choice without shocks: the best action, or the first of several that tie."""
    best = jnp.arange(len(values))[:, None] == values.argmax(axis=0)
    probabilities = best.astype(values.dtype)
    return Choice(jnp.where(best, values, 0).sum(axis=0), probabilities, jnp.log(probabilities))


def _prepare(
    table: Any, unused: float, transitions: Any, beta: Any = 0.0
) -> tuple[Array, tuple[Operator, ...], Array]:
    """Check a (states, actions) table against the transitions, and bring all to the table's precision.

    Where the table holds `unused`, the action is never taken and its row of transitions is not checked.
    """
    table = as_array(table)
    if table.dtype == np.float64 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "The input is float64, which JAX would round to float32. Call inside `with jax.enable_x64(True):`, "
            "or pass float32."
        )
    stacked = hasattr(transitions, "__dlpack__")
    operators = tuple(as_operator(each) for each in (as_array(transitions) if stacked else transitions))
    sizes = [operator.in_size() for operator in operators]
    if table.ndim != 2 or sizes != [table.shape[0]] * table.shape[1]:
        raise ValueError(
            f"A (states, actions) table of shape {table.shape} does not fit {len(sizes)} transition matrices "
            f"of sizes {sizes}."
        )
    beta = as_array(beta)
    if not is_traced(beta) and not 0 <= float(beta) < 1:
        raise ValueError(f"beta must lie in [0, 1), not {float(beta)}.")
    operators, beta = jax.tree.map(
        lambda leaf: leaf.astype(table.dtype) if eqx.is_inexact_array(leaf) else leaf, (operators, beta)
    )
    sums, wrong = _row_sums(frozen(operators), unused != table.T)
    if is_traced(wrong):
        return table.T * jnp.where(wrong.any(), jnp.nan, 1), operators, beta
    if np.any(np.asarray(wrong)):
        action, state = np.argwhere(np.asarray(wrong))[0]
        raise ValueError(
            f"Row {state} of the transitions of action {action} sums to {np.asarray(sums)[action, state]:.9g}, "
            "not 1. Rows are today's states; an action that ends the problem is Terminal(states)."
        )
    return table.T, operators, beta


@eqx.filter_jit
def _row_sums(operators: tuple[Operator, ...], used: Bool[Array, "actions states"]) -> tuple[Array, Array]:
    """The sum of each row, and whether it is wrong. Relative values are valid only if rows sum to one."""
    ones = jnp.ones(used.shape[1], jnp.result_type(*(each.in_structure().dtype for each in operators)))
    sums = jnp.stack([ones if isinstance(each, Terminal) else each.mv(ones) for each in operators])
    return sums, ~jnp.isfinite(sums) | (used & (jnp.abs(sums - 1) > _ROW_SUM_TOLERANCE))


def bellman_step(
    utility: Any, transitions: Any, beta: Any, value: Any, *, choose: Callable[[Array], Choice] = logit
) -> tuple[Float[Array, " states"], Float[Array, "states actions"]]:
    """One application of the Bellman operator to `value`, and the choice probabilities that it implies.

    Without terminal actions, passing relative values h gives T(h), whose first entry is the next gain.
    """
    bellman = Bellman(*_prepare(utility, -np.inf, transitions, beta), choose)
    return _step(bellman, _by_state(value, bellman.utility, "value"))


def _by_state(given: Any, table: Float[Array, "actions states"], name: str) -> Float[Array, " states"]:
    vector = as_array(given)
    if vector.shape != table.shape[1:]:
        raise ValueError(
            f"{name} must hold one number per state, {table.shape[1]}, not the shape {vector.shape}."
        )
    return vector.astype(table.dtype)


@eqx.filter_jit
def _step(bellman: Bellman, value: Array) -> tuple[Array, Array]:
    level = value[0]
    choice = bellman.choice((value - level).at[0].set((1 - bellman.beta) * level))
    return choice.expected_maximum + bellman.beta * level, choice.probabilities.T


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
    the residual of Bellman's equation, relative to one plus the largest relative value.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    return _solve(
        Bellman(*_prepare(utility, -np.inf, transitions, beta), choose), method, tolerance, max_steps
    )


@eqx.filter_jit
def _solve(bellman: Bellman, method: str, tolerance: float | None, max_steps: int | None) -> BellmanSolution:
    packed, converged, steps = bellman.solve(None, method, tolerance, max_steps)
    return BellmanSolution(
        *unpack(packed, bellman.beta), bellman.choice(packed).probabilities.T, converged, steps
    )


def _probabilities(given: Any) -> Float[Array, "states actions"]:
    table = as_array(given)
    if table.ndim == 2 and not is_traced(table):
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
    return unpack(policy.evaluate(flow), policy.beta)


def stationary_distribution(choice_probabilities: Any, transitions: Any) -> Float[Array, " states"]:
    """The long-run distribution of the state. If there are several, the one reached from state 0."""
    probabilities, operators, _ = _prepare(_probabilities(choice_probabilities), 0, transitions)
    if any(isinstance(operator, Terminal) for operator in operators):
        raise ValueError(
            "With a terminal action every agent leaves in the end: there is no stationary distribution."
        )
    return _stationary(operators, jnp.asarray(probabilities))


_stationary = eqx.filter_jit(stationary)
