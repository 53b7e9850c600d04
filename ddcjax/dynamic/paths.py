"""A cohort followed through time: d(t + 1) = d(t) F, with F the moves under a solution's choices."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data.labels import in_order, positions
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.named.primitives import Parameters, as_number, required_arguments
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.packing import Params, as_count, as_numbers
from ddcjax.runtime.tracing import Function, owned
from ddcjax_kernels.arrays import is_traced

Distribution = Float[Array, " states"]
# Where a cohort starts, besides a distribution: as the model says, as in the data, or in the long run.
OWN, DATA, STATIONARY = "model", "data", "stationary"


class Quantity(eqx.Module):
    """What is counted in each state after each action: some actions, a table, or a user's function."""

    source: Any
    actions: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(self, given: Any) -> None:
        listed = given if isinstance(given, list | tuple | set | frozenset | range) else (given,)
        self.source, self.actions = None, ()
        if callable(given):
            if required_arguments(given) not in (None, 2, 3):
                raise InputError("A quantity that is a function must take (s, action) or (s, action, p).")
            self.source = Function(given, "The quantity")
        elif listed and all(isinstance(each, str | int | np.integer) for each in listed):
            self.actions = tuple(sorted(listed, key=str))
        else:
            self.source = given if is_traced(given) else owned(as_numbers(given, "The quantity"))
            if self.source.ndim < 2:
                raise InputError(
                    "Give an action, a list of actions, a (states, actions) array or a function (s, action), "
                    f"not {given!r:.60}."
                )

    def table(self, model: Any, params: Params, states: int) -> Float[Array, "states actions"]:
        shape = (states, len(model.actions))
        if self.source is None:
            chosen = np.isin(range(shape[1]), [model.action_index(action) for action in self.actions])
            return jnp.broadcast_to(chosen * 1.0, shape)
        if isinstance(self.source, Function):
            more = (Parameters(params),) * (required_arguments(self.source.wrapped) == 3)

            def column(action: str) -> Array:
                def entry(state: Any) -> Array:
                    found = self.source(state, action, *more)
                    if model.players and np.shape(found) in ((), (len(model.players),)):
                        return jnp.broadcast_to(jnp.asarray(found, float), len(model.players))
                    return as_number(found, f"The quantity for {action!r}")

                return model.state_function(entry, params)

            return jnp.stack(list(map(column, model.actions)), axis=-1)
        table = self.source
        ages = getattr(model, "ages", None)
        if ages and table.shape in ((states // ages, shape[1]), (ages, states // ages, shape[1])):
            return jnp.broadcast_to(table, (ages, *table.shape[-2:])).reshape(shape)
        if table.shape not in (shape, (len(model.players), *shape)):
            raise InputError(
                f"The quantity must have the shape (states, actions) = {shape}, not {table.shape}."
            )
        return table


class Visits(eqx.Module):
    """The distribution of the states in the data. Leading axes run over a population's members."""

    shares: Float[Array, "*members states"]

    @classmethod
    def of(cls, counts: np.ndarray) -> "Visits":
        """A member that was never seen takes the distribution of them all."""
        pooled = counts.reshape(-1, counts.shape[-1]).sum(axis=0)
        if not pooled.any():
            raise InputError(
                "initial='data' needs rows at the first age, and the data have none. Give a distribution."
            )
        counts = np.where(counts.any(axis=-1, keepdims=True), counts, pooled)
        return cls(counts / counts.sum(axis=-1, keepdims=True))  # type: ignore[arg-type]


def of_member(tree: Any, index: Array) -> Any:
    """`tree` with each `Visits` cut down to one member's."""

    def own(node: Any) -> Any:
        return Visits(jnp.asarray(node.shares)[index]) if isinstance(node, Visits) else node

    return jax.tree.map(own, tree, is_leaf=lambda node: isinstance(node, Visits))


class Start(eqx.Module):
    """Where a cohort starts. `rule` is a word, a state, pairs of a variable and its values, or None.

    `weights` is the distribution, where it is given or has been looked up.
    """

    rule: Any = eqx.field(static=True)
    weights: Any = None

    @classmethod
    def of(cls, initial: Any) -> "Start":
        if initial is None:
            return cls(None)
        if isinstance(initial, str):
            require_known(initial, (DATA, STATIONARY), "initial")
            return cls(initial)
        if isinstance(initial, Mapping):
            return cls(tuple((name, tuple(np.ravel(values).tolist())) for name, values in initial.items()))
        if isinstance(initial, int | np.integer):
            return cls(as_count(initial, "initial", least=0))
        if not is_traced(initial):
            initial = as_numbers(in_order(initial, "initial", positions(np.size(initial))), "initial")
            if initial.ndim != 1 or initial.min(initial=0) < 0 or not initial.any():
                raise InputError(
                    "initial must be a state, {variable: value}, 'data', 'stationary', or one weight per state, "
                    "none negative and not all zero."
                )
        return cls(None, initial / initial.sum())

    def for_model(self, model: Any, visits: Callable[[], np.ndarray] | None = None) -> "Start":
        """With the default settled, names looked up, and the data's distribution filled in if there are data."""
        if self.rule is None and self.weights is None:
            return Start(OWN if model.declares_start else STATIONARY)
        if isinstance(self.rule, tuple) and self.weights is None:
            if isinstance(weights := model.first_states(dict(self.rule)), Mapping):
                raise InputError(
                    "This model's states have no names. Give initial as a state or a distribution."
                )
            return Start(self.rule, weights)
        is_wanted = self.rule == DATA and self.weights is None and visits is not None
        return Start(DATA, Visits.of(visits())) if is_wanted else self  # type: ignore[misc]

    @property
    def needs_baseline(self) -> bool:
        return self.rule in (None, STATIONARY) and self.weights is None

    def at_first_age(self, model: Any) -> bool:
        is_named = isinstance(self.rule, tuple) and "age" not in dict(self.rule)
        return bool(model.horizon) and (is_named or self.rule in (OWN, DATA))

    def distribution(self, model: Any, before: Any, states: int) -> Distribution:
        """`before` is the solution without the change."""
        if self.rule == STATIONARY:
            found = before.stationary_distribution()
        elif self.rule == OWN:
            found = model.mean_weights()
        elif self.rule == DATA:
            if self.weights is None:
                raise InputError(
                    "initial='data' needs a fit. Pass the target to an analysis such as delta_method, or give "
                    "the distribution as an array."
                )
            found = self.weights.shares
        elif self.weights is not None:
            found = self.weights
        elif self.rule < states:
            found = np.eye(1, states, self.rule)[0]
        else:
            raise InputError(f"State {self.rule} is out of range: the states are 0 to {states - 1}.")
        if len(found) != states:
            raise InputError(
                f"initial is a distribution over {len(found):,} states, but the model has {states:,}. If the change "
                "alters the states, start from {variable: value}, or take the two paths one at a time."
            )
        return jnp.asarray(found, float)


def follow(scenario: Any, quantity: Quantity, start: Start, before: Any, periods: int | None) -> Array:
    """The quantity's mean in each period, over all who start. One who has left adds nothing."""
    model, params, solution = scenario.model, scenario.params, scenario.solution()
    if (periods := periods or model.horizon) is None:
        raise InputError("This model has no last period. Say how many to follow, as in periods=20.")
    states = solution.choice_probabilities.shape[-2]
    start = start.for_model(model)
    first = start.distribution(model, before, states)
    means = solution.mean_over_choices(quantity.table(model, params, states))
    if isinstance(model, Model) and start.at_first_age(model):
        # The period is then the age, so one pass through the states serves them all.
        visits = model.visits(params, solution.choice_probabilities.T, first)
        return jax.ops.segment_sum(visits * means, model.state_function(lambda s: s["age"], params), periods)
    return means_over_time(solution, means, first, periods)


def means_over_time(
    solution: Any, means: Float[Array, "*rows states"], first: Distribution, periods: int
) -> Float[Array, "*rows periods"]:
    def period(distribution: Distribution, _: None) -> tuple[Distribution, Array]:
        return solution.advance(distribution), means @ distribution

    return jnp.moveaxis(jax.lax.scan(period, first, length=periods)[1], 0, -1)
