"""The kernels as plain functions of NumPy, JAX or DLPack arrays, in the precision of their inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax_kernels.arrays import as_array, is_traced
from ddcjax_kernels.bellman import METHODS, Bellman
from ddcjax_kernels.choice import Choice, logit
from ddcjax_kernels.operators import Operator, Terminal
from ddcjax_kernels.policy import Policy, relative
from ddcjax_kernels.stationary import stationary
from ddcjax_kernels.structure import as_operator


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


def _prepare(table: Any, transitions: Any, beta: Any = 0.0) -> tuple[Array, tuple[Operator, ...], Array]:
    """Check a (states, actions) table against the transitions, and bring all to the table's precision."""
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
    return table.T, operators, beta


def bellman_step(
    utility: Any, transitions: Any, beta: Any, value: Any, *, choose: Callable[[Array], Choice] = logit
) -> tuple[Float[Array, " states"], Float[Array, "states actions"]]:
    """One application of the Bellman operator to `value`, and the choice probabilities that it implies.

    Without terminal actions, passing relative values h gives T(h), whose first entry is the next gain.
    """
    return _step(Bellman(*_prepare(utility, transitions, beta), choose), as_array(value))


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
    return _solve(Bellman(*_prepare(utility, transitions, beta), choose), method, tolerance, max_steps)


@eqx.filter_jit
def _solve(bellman: Bellman, method: str, tolerance: float | None, max_steps: int | None) -> BellmanSolution:
    packed, converged, steps = bellman.solve(None, method, tolerance, max_steps)
    return BellmanSolution(
        *unpack(packed, bellman.beta), bellman.choice(packed).probabilities.T, converged, steps
    )


def policy_value(choice_probabilities: Any, transitions: Any, beta: Any, flow: Any) -> Values:
    """The discounted sum of a (states,) `flow` when choices follow (states, actions) probabilities."""
    probabilities, operators, beta = _prepare(choice_probabilities, transitions, beta)
    return _evaluate(Policy(operators, probabilities, beta), as_array(flow).astype(probabilities.dtype))


@eqx.filter_jit
def _evaluate(policy: Policy, flow: Array) -> Values:
    return unpack(policy.evaluate(flow), policy.beta)


def stationary_distribution(choice_probabilities: Any, transitions: Any) -> Float[Array, " states"]:
    """The long-run distribution of the state. If there are several, the one reached from state 0."""
    probabilities, operators, _ = _prepare(choice_probabilities, transitions)
    if any(isinstance(operator, Terminal) for operator in operators):
        raise ValueError(
            "With a terminal action every agent leaves in the end: there is no stationary distribution."
        )
    return _stationary(operators, jnp.asarray(probabilities))


_stationary = eqx.filter_jit(stationary)
