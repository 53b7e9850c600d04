"""Simulating states and choices from a model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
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
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.named.motion import Motion
from ddcjax.dynamic.population import Groups, MixtureModel
from ddcjax.dynamic.solution import solve
from ddcjax.errors import ConvergenceError, InputError
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Params, as_count, as_numbers, as_params
from ddcjax.runtime.tracing import Stamped, stamp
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
    covariates: Mapping[str, Any] | None = None,
) -> Any:
    """Simulate a `Panel` from the model. A unit's rows end with a terminal action.

    `initial` is a state, one state per unit, a distribution over states, or "stationary". A model from
    `build_model` by default starts in its own initial states. It and a `Game` also take {variable: value}. `seed` is a
    whole number or a JAX key. Under `jit` or `vmap` the number of rows cannot vary, so the result is
    `Paths`: `state` and `choice` as (units, periods) arrays, with -1 after a terminal action and
    everywhere if the model was not solved. In a game a unit is a market, and `choice` has a last axis of players.
    `covariates` gives a value of each for each unit. The panel holds them, and the model's outcomes.
    """
    units, periods = as_count(units, "units"), as_count(periods, "periods")
    if covariates or (isinstance(model, Model) and model.prefers_rows):
        return _simulate_rows(
            model, as_params(params, "params"), units, periods, seed, initial, covariates or {}
        )
    solution = solve(model, params)
    start = starting_point(model.first_states(initial), solution, units)
    paths = draw_paths(
        as_key(seed), solution.transitions, solution.choice_probabilities, start, units, periods
    )
    paths = paths._replace(choice=model.observed_choices(paths.choice))
    if is_traced(paths):
        return Paths(*(jnp.where(solution.converged, array, -1) for array in paths))
    return model.named(as_panel(paths, model.actions))


def _simulate_rows(
    model: Any, params: Params, units: int, periods: int, seed: Any, initial: Any, covariates: Any
) -> Panel:
    if not (isinstance(model, Model) and model.reads_covariates) or is_traced((model, params, covariates)):
        raise InputError(
            "Covariates and outcomes are simulated for a model from build_model, outside jit and vmap."
        )
    given = {name: as_numbers(each, f"The covariate {name!r}") for name, each in covariates.items()}
    if wrong := [name for name, each in given.items() if each.shape not in ((), (units,))]:
        raise InputError(
            f"The covariate {wrong[0]!r} must be one number, or one for each of the {units:,} units."
        )
    given = {name: np.broadcast_to(each, units) for name, each in given.items()}
    groups, members = Groups.of(given, units)
    return _members_panel(
        MixtureModel(model, (), 1, None, groups), params, members, given, periods, seed, initial
    )


def simulate_members(
    population: MixtureModel, params: Params, units: int, periods: int, seed: int, initial: Any
) -> Panel:
    """A panel of units whose types and covariates are drawn by the population's shares."""
    shares: Any = population.shares
    chances = np.asarray(shares.by_cell(params))
    types, cells = np.unravel_index(
        np.random.default_rng(seed).choice(chances.size, units, p=chances.ravel()), chances.shape
    )
    groups = 0 * cells if population.groups is None else shares.group[cells]
    covariates = {} if population.groups is None else population.groups.of_rows(groups)
    if shares.features is not None and shares.features.shape[1] > 1 + len(population.shares_by):
        raise InputError(
            "The types' shares depend on the first state, which a simulation does not follow. Give draw=."
        )
    covariates |= {name: shares.features[cells, 1 + at] for at, name in enumerate(population.shares_by)}
    return _members_panel(
        population, params, types * population.n_groups + groups, covariates, periods, seed, initial
    )


def _members_panel(
    population: MixtureModel,
    params: Params,
    members: np.ndarray,
    covariates: Any,
    periods: int,
    seed: Any,
    initial: Any,
) -> Panel:
    population.check(params)
    model, (first, second) = population.model, jax.random.split(as_key(seed))
    initial = model.first_states(initial)
    if isinstance(initial, str) and population.count > 1:
        raise InputError(
            "Each type and set of covariates has its own long run. Give initial as a state or a distribution."
        )
    sizes = SimpleNamespace(choice_probabilities=np.empty((model.n_states, 0)))
    start = starting_point(
        initial, solve(*population.member(params, 0)) if isinstance(initial, str) else sizes, len(members)
    )
    if not jnp.issubdtype(start.dtype, jnp.integer):
        start = categorical(jnp.asarray(start)[None])(first, jnp.zeros(len(members), int))
    inputs = (
        population,
        params,
        members,
        start,
        jax.random.key_data(jax.random.split(second, (len(members), periods))),
    )
    paths, outcomes, solved = jax.device_get(_histories(stamp(inputs, _draw_histories)))
    if not solved:
        raise ConvergenceError("The model could not be solved for some of the units.")
    unit, period = np.nonzero(paths.state >= 0)
    columns = {
        "covariates": {name: np.asarray(each)[unit] for name, each in covariates.items()},
        "outcomes": {name: each[unit, period] for name, each in outcomes.items()},
    }
    return model.named(as_panel(paths, model.actions, **columns))


def _draw_histories(inputs: tuple[Any, ...]) -> tuple[Paths, dict[str, Array], Array]:
    population, params, members, start, keys = inputs
    root = population.equations().solve(params)
    tables = population.map(lambda model, *at: model.row_table(*at), params, root)

    def history(member: Array, first: Array, keys: Array) -> tuple[Paths, dict[str, Array]]:
        model, own = population.member(params, member)
        samplers = list(map(_sampler, model.operators(own)))

        def period(state: Array, key: Array) -> tuple[Array, Any]:
            (one, two), known = jax.random.split(jax.random.wrap_key_data(key)), jnp.maximum(state, 0)
            choice, seen = model.drawn_row(own, known, tables[member, :, known], one)
            following = _one_of(samplers, two, choice[None], known[None])[0]
            return jnp.where(state >= 0, following, -1), (Paths(state, choice), seen)

        return jax.lax.scan(period, first.astype(int), keys)[1]

    return *jax.vmap(history)(members, start, keys), jnp.isfinite(root).all()


@compiled()
def _histories(inputs: Stamped[Any]) -> Any:
    return _draw_histories(inputs.open())


def as_panel(paths: Paths, actions: Sequence[str], **columns: Any) -> Panel:
    state, choice = map(np.asarray, paths)
    unit, period = np.nonzero(state >= 0)
    return Panel(
        unit=unit,
        period=period,
        state=state[unit, period],
        choice=choice[unit, period],
        choice_labels=actions,
        **columns,
    )
