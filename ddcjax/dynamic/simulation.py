"""Simulating states and choices from a model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddcjax.data import Panel
from ddcjax.data.labels import in_order, positions
from ddcjax.dynamic.abstract import OWN_START, AbstractModel, JointMoves
from ddcjax.dynamic.finite_horizon.ageing import Ageing
from ddcjax.dynamic.named.motion import Motion
from ddcjax.dynamic.solution import solve
from ddcjax.errors import InputError
from ddcjax.runtime.packing import as_count, as_numbers
from ddcjax_kernels import Banded, Kronecker, LowRank, Sparse, Terminal
from ddcjax_kernels.arrays import frozen, is_traced
from ddcjax_kernels.linalg.operators import Operator, summands

States = Int[Array, " units"]
Sampler = Callable[[Array, States], States]


class Paths(NamedTuple):
    """Simulated histories. After a terminal action, both arrays hold -1."""

    state: Int[Array, "units periods"]
    choice: Int[Array, "units periods"]


def categorical(weights: Float[Array, "rows outcomes"]) -> Sampler:
    """Draws a column from each given row, in proportion to the weights."""
    cumulative = jnp.cumsum(weights, axis=1)
    outcomes = cumulative.shape[1]

    def draw(key: Array, rows: States) -> States:
        level = jax.random.uniform(key, rows.shape) * cumulative[rows, -1]
        below = jnp.zeros_like(rows)
        for bit in reversed(range((outcomes - 1).bit_length())):
            trial = jnp.minimum(below + (1 << bit), outcomes - 1)
            below = jnp.where(cumulative[rows, trial - 1] <= level, trial, below)
        return below

    return draw


def _one_of(samplers: Sequence[Sampler], key: Array, which: States, states: States) -> States:
    # Only one draw per unit is kept, so the samplers can share their random numbers.
    return jnp.stack([sampler(key, states) for sampler in samplers])[which, jnp.arange(len(states))]


def _chain(first: Sampler, second: Callable[[Array, States, States], States]) -> Sampler:
    def draw(key: Array, states: States) -> States:
        one, two = jax.random.split(key)
        return second(two, first(one, states), states)

    return draw


def _sampler(operator: Operator) -> Sampler:
    """Draws next states. A structured operator is never made dense."""
    if isinstance(operator, Ageing | Motion):
        return operator.sampler(_sampler)
    if isinstance(operator, Terminal):
        return lambda key, states: jnp.full_like(states, -1)
    size, parts = operator.in_size(), summands(operator)
    if len(parts) > 1:
        masses, samplers = (
            jnp.stack([part.mv(jnp.ones(size)) for part in parts], 1),
            list(map(_sampler, parts)),
        )
        return _chain(categorical(masses), lambda key, part, states: _one_of(samplers, key, part, states))
    if isinstance(operator, Banded):
        targets = jnp.arange(size)[:, None] + jnp.array(operator.offsets)
        diagonal = categorical(jnp.where((targets >= 0) & (targets < size), operator.diagonals.T, 0))
        return lambda key, states: targets[states, diagonal(key, states)]
    if isinstance(operator, LowRank):
        following = categorical(operator.right)
        component = categorical(operator.left * operator.right.sum(axis=1))
        return _chain(component, lambda key, chosen, _: following(key, chosen))
    if isinstance(operator, Sparse):
        return _sparse_sampler(operator)
    if isinstance(operator, Kronecker):
        sizes, samplers = [each.in_size() for each in operator.factors], list(map(_sampler, operator.factors))

        def draw(key: Array, states: States) -> States:
            parts = zip(
                samplers, jax.random.split(key, len(sizes)), jnp.unravel_index(states, sizes), strict=True
            )
            return jnp.ravel_multi_index([sampler(*given) for sampler, *given in parts], sizes, mode="clip")

        return draw
    return categorical(operator.as_matrix())


def _sparse_sampler(operator: Sparse) -> Sampler:
    order = jnp.argsort(operator.rows)
    edges = jnp.searchsorted(operator.rows[order], jnp.arange(operator.n_states + 1))
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(operator.values[order])])

    def draw(key: Array, states: States) -> States:
        low, high = cumulative[edges[states]], cumulative[edges[states + 1]]
        entry = jnp.searchsorted(
            cumulative, low + (high - low) * jax.random.uniform(key, states.shape), side="right"
        )
        return operator.columns[order[jnp.minimum(entry, edges[states + 1]) - 1]].astype(states.dtype)

    return draw


@eqx.filter_jit
def draw_paths(
    key: Array,
    transitions: Sequence[Operator] | JointMoves,
    probabilities: Float[Array, "states actions"],
    initial: Float[Array, " states"] | States,
    units: int,
    periods: int,
) -> Paths:
    """Histories under given choice probabilities. `initial` holds a distribution, or each unit's state."""
    transitions, probabilities, initial = frozen((transitions, probabilities, initial))
    first, *keys = jax.random.split(key)
    if not jnp.issubdtype(initial.dtype, jnp.integer):
        initial = categorical(initial[None])(first, jnp.zeros(units, int))
    if isinstance(transitions, JointMoves):
        choose, move = transitions.samplers(probabilities)
    else:
        choose, move = categorical(probabilities), partial(_one_of, list(map(_sampler, transitions)))

    def period(states: States, key: Array) -> tuple[States, Paths]:
        one, two = jax.random.split(key)
        present, known = states >= 0, jnp.maximum(states, 0)
        choices = choose(one, known)
        following = move(two, choices, known)
        return jnp.where(present, following, -1), Paths(states, jnp.where(present, choices, -1))

    paths = jax.lax.scan(period, initial.astype(int), jax.random.split(keys[0], periods))[1]
    return Paths(paths.state.T, paths.choice.T)


def as_key(seed: Any) -> Array:
    """A JAX key from a whole number or a key."""
    if isinstance(seed, jax.Array):
        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) or seed.ndim == 1
        return seed if is_key else jax.random.key(seed)
    return jax.random.key(as_count(seed, "seed", least=0))


def starting_point(initial: Any, solution: Any, units: int) -> Array:
    """The `initial` argument of `simulate`, as `draw_paths` takes it."""
    states = solution.choice_probabilities.shape[-2]
    if isinstance(initial, str) and initial == "stationary":
        return solution.stationary_distribution()
    if is_traced(initial):
        return jnp.broadcast_to(initial, units) if jnp.issubdtype(initial.dtype, jnp.integer) else initial
    given = as_numbers(initial, "initial")
    if np.asarray(initial).dtype.kind in "iu" and given.shape in ((), (units,)):
        if given.min() >= 0 and given.max() < states:
            return np.broadcast_to(given.astype(int), units)  # type: ignore[return-value]
    elif given.shape == (states,) and given.min() >= 0 and abs(given.sum() - 1) < 1e-6:
        return np.asarray(in_order(initial, "initial", positions(states)), float)  # type: ignore[return-value]
    raise InputError(
        f"initial must be a state from 0 to {states - 1}, one such whole number per unit, "
        f"{states} probabilities that sum to one, or 'stationary'."
    )


def simulate(
    model: AbstractModel,
    params: Mapping[str, Any],
    *,
    units: int,
    periods: int,
    seed: Any = 0,
    initial: Any = OWN_START,
) -> Any:
    """Simulate a `Panel` from the model. A unit's rows end with a terminal action.

    `initial` is a state, one state per unit, a distribution over states, or "stationary". A model from
    `build_model` by default starts in its own initial states. It and a `Game` also take {variable: value}. `seed` is a
    whole number or a JAX key. Under `jit` or `vmap` the number of rows cannot vary, so the result is
    `Paths`: `state` and `choice` as (units, periods) arrays, with -1 after a terminal action and
    everywhere if the model was not solved. In a game a unit is a market, and `choice` has a last axis of players.
    """
    units, periods = as_count(units, "units"), as_count(periods, "periods")
    solution = solve(model, params)
    start = starting_point(model.first_states(initial), solution, units)
    paths = draw_paths(
        as_key(seed), solution.transitions, solution.choice_probabilities, start, units, periods
    )
    paths = paths._replace(choice=model.observed_choices(paths.choice))
    if is_traced(paths):
        return Paths(*(jnp.where(solution.converged, array, -1) for array in paths))
    return model.named(as_panel(paths, model.actions))


def as_panel(paths: Paths, actions: Sequence[str]) -> Panel:
    state, choice = map(np.asarray, paths)
    unit, period = np.nonzero(state >= 0)
    return Panel(
        unit=unit,
        period=period,
        state=state[unit, period],
        choice=choice[unit, period],
        choice_labels=actions,
    )
