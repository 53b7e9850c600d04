"""Outcomes that are observed with a choice, and the likelihood of one row of both.

An outcome, or its logarithm, is linear in the normal shocks. So it has a normal density, and given it the shocks are
normal again. The chance of the choice is a mean over draws of those, with the event smoothed into a logit.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.data import Panel
from ddcjax.dynamic.named.expectation import Draws
from ddcjax.dynamic.named.primitives import Parameters, Rewards, as_number, required_arguments
from ddcjax.dynamic.named.space import State
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.runtime.packing import Params, as_numbers
from ddcjax.runtime.tracing import Function

# The logit's scale at 128 draws, in standard deviations of the difference between two actions.
_SCALE = 0.1
# Without it XLA repeats all that precedes a table for each sum that reads it, and a gradient has many.
stored = jax.lax.optimization_barrier


class Outcome(eqx.Module):
    """Something that is seen along with some choices, such as a wage.

    Args:
        actions: The actions with which it is seen.
        value: A JAX function `(s, p)` or `(s, p, e)` that gives {action: the outcome}. The default is the reward.
        log: Whether it is the logarithm that is linear in the shocks, and that the error adds to.
        error: The standard deviation of a normal measurement error: a number, or the name of a parameter.
    """

    value: Function | None
    actions: tuple[str, ...] = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    error: str | float = eqx.field(static=True)

    def __init__(
        self,
        actions: Sequence[str] | str,
        value: Callable[..., Any] | None = None,
        *,
        log: bool = False,
        error: str | float = 0.0,
    ) -> None:
        if not isinstance(error, str) and (as_numbers(error, "error").ndim or error < 0):
            raise InputError(f"error must be a standard deviation or the name of a parameter, not {error!r}.")
        self.actions, self.log = (actions,) if isinstance(actions, str) else tuple(actions), bool(log)
        self.value, self.error = None if value is None else Function(value, "An outcome's value"), error

    def deviation(self, params: Params) -> Any:
        return jnp.abs(Parameters(params)[self.error]) if isinstance(self.error, str) else self.error

    def seen_with(self, actions: tuple[str, ...]) -> Bool[np.ndarray, " actions"]:
        return np.isin(actions, self.actions)

    def index(
        self, rewards: Rewards, state: State, params: Params, choice: Array, shocks: Array
    ) -> Float[Array, ""]:
        """The outcome of this choice before its error, or its logarithm. It is zero where none is seen."""
        if self.value is None:
            values = dict(zip(rewards.actions, rewards.of(state, params, shocks), strict=True))
        else:
            more = (shocks,) * (required_arguments(self.value.wrapped) == 3)
            values = self.value(State(state), Parameters(params), *more)
            if not isinstance(values, Mapping) or not set(self.actions) <= values.keys():
                raise InputError(
                    f"An outcome's value must return a dict with an entry for each of {self.actions}."
                )
        found: Any = float(self.log)
        for action in self.actions:
            found = jnp.where(
                choice == rewards.actions.index(action), as_number(values[action], "An outcome"), found
            )
        return jnp.log(found) if self.log else found


def checked_outcomes(given: Any, actions: tuple[str, ...], has_draws: bool) -> dict[str, Outcome]:
    if not isinstance(given, Mapping) or not all(isinstance(each, Outcome) for each in given.values()):
        raise InputError(
            "outcomes must map each name to an Outcome, such as {'wage': Outcome('work', log=True)}."
        )
    for name, outcome in given.items():
        for action in outcome.actions:
            require_known(action, actions, f"action of the outcome {name!r},")
        if not has_draws and not outcome.error:
            raise InputError(
                f"The outcome {name!r} reads no shock, so it needs an error=. Or write reward(s, p, e)."
            )
    return dict(given)


def check_panel_outcomes(outcomes: Mapping[str, Outcome], panel: Panel, actions: tuple[str, ...]) -> None:
    for name, outcome in outcomes.items():
        if name not in panel.outcomes:
            raise InputError(
                f"The model has the outcome {name!r}, and the panel does not. {suggestion(name, panel.outcomes)} "
                "Name its column in read_panel(outcomes=)."
            )
        values, choices = panel.outcomes[name], panel.choice_codes(actions)
        faults = {"has no such outcome": ~outcome.seen_with(actions)[choices] & ~np.isnan(values)}
        faults["has an outcome whose logarithm is taken"] = (values <= 0) & outcome.log
        for cause, wrong in faults.items():
            if wrong.any():
                row = int(wrong.argmax())
                raise InputError(
                    f"{name!r} is {values[row]:g} in {panel.locate(row)}, where the choice {actions[choices[row]]!r} "
                    f"{cause} ({wrong.sum():,} such rows). Make it missing there."
                )


def check_linear(outcomes: Mapping[str, Outcome], rewards: Rewards, params: Params, root: Array) -> None:
    """Raise unless each outcome is linear in the shocks, in a few states, and moves with them or has an error."""
    shocks = np.random.default_rng(0).normal(size=(2, len(root))) @ root.T
    points = jnp.stack([shocks[0], shocks[1], shocks.mean(axis=0)])
    states = np.unique(np.linspace(0, len(rewards.setting.states) - 1, 16).astype(int))
    for name, outcome in outcomes.items():
        for action in outcome.actions:
            choice = jnp.array(rewards.actions.index(action))

            def at(state: State, outcome: Outcome = outcome, choice: Array = choice) -> Array:
                return jax.vmap(lambda each: outcome.index(rewards, state, params, choice, each))(points)

            one, other, middle = np.asarray(rewards.setting.map(at, params, states))
            if np.any(np.abs(one + other - 2 * middle) > 1e-8 * (np.abs(one) + np.abs(other))):
                raise InputError(
                    f"The outcome {name!r} of {action!r}{' in logarithms' * outcome.log} is not linear in the shocks, "
                    f"so it has no normal density. "
                    + ("Give it a value= that is." if outcome.log else "For a wage, set log=True.")
                )
            if not outcome.error and np.all(one == other):
                raise InputError(f"No shock moves the outcome {name!r} of {action!r}. Give it an error=.")


def row_log_likelihood(
    rewards: Rewards,
    outcomes: Mapping[str, Outcome],
    draws: Draws | None,
    params: Params,
    state: State,
    entries: Float[Array, " actions"],
    choice: Array,
    seen: Mapping[str, Array],
    row: Array,
) -> Float[Array, ""]:
    """`entries` are the log-probabilities or, with `draws`, what the future adds to each action."""
    root = jnp.zeros((0, 0)) if draws is None else draws.root(params)
    mean, density = jnp.zeros(len(root)), jnp.zeros(())
    for name, outcome in outcomes.items():
        known = ~jnp.isnan(seen[name])
        value = jnp.where(known, seen[name], 1.0)
        value = jnp.log(value) if outcome.log else value
        expected, slope = jax.value_and_grad(
            lambda at, own=outcome: own.index(rewards, state, params, choice, at)
        )(mean)
        loading, error = known * (slope[:, None] * root).sum(axis=0), outcome.deviation(params)
        variance = jnp.where(known, (loading * loading).sum() + error**2, 1)
        surprise, moved = jnp.where(known, value - expected, 0), (root * loading).sum(axis=1)
        density -= (
            known * (surprise**2 / variance + jnp.log(2 * np.pi * variance) + 2 * outcome.log * value) / 2
        )
        # Potter's update: the root of the covariance given this outcome.
        mean, root = (
            mean + moved * surprise / variance,
            root - moved[:, None] * loading / (variance + error * jnp.sqrt(variance)),
        )
    if draws is None:
        return density + entries[choice]
    root = (root[..., None] * jnp.asarray(draws.rotations)[..., row % draws.rotations.shape[-1]]).sum(axis=1)
    shocks = [
        mean[at] + sum(root[at, k] * draws.row_nodes[:, k] for k in range(len(root)))
        for at in range(len(root))
    ]
    drawn = stored(jax.vmap(lambda *each: rewards.of(state, params, jnp.stack(each)))(*stored(shocks)))
    return density + _log_chance(drawn, entries, choice, draws.row_weights)


def _log_chance(rewards: list[Array], future: Array, choice: Array, weights: Array) -> Float[Array, ""]:
    """The log of the chance that `choice` is best. It is finite however far the data lie from the model.

    A logit of scale h smooths each comparison, and errs by about h². So the result is (4 L(h) − L(2h)) / 3.
    """
    scale, there = _SCALE * (128 / len(weights)) ** (1 / 3), future > -jnp.inf
    future = jnp.where(there, future, 0)
    totals = [jnp.where(there[action], each + future[action], 0) for action, each in enumerate(rewards)]
    own: Any = sum(jnp.where(choice == action, each, 0) for action, each in enumerate(totals))
    leads = []
    for action, lead in enumerate(stored([each - own for each in totals])):
        lead *= 1 / (2 * scale * _bulk_deviation(lead, weights))
        leads.append(jnp.where(~there[action] | (choice == action), -1e4, lead))
    leads = stored(leads)
    shift = jax.lax.stop_gradient(jnp.maximum(jnp.min(functools.reduce(jnp.maximum, leads)), 0))
    odds = [jnp.exp(-shift), *stored([jnp.exp(jnp.clip(each - shift, -50, 50)) for each in leads])]
    wide, narrow = stored((1 / sum(odds), 1 / sum(each * each for each in odds)))
    wide, narrow = jnp.log(wide @ weights) - shift, jnp.log(narrow @ weights) - 2 * shift
    return jnp.where(there[choice], (4 * narrow - wide) / 3, -jnp.inf)


def _bulk_deviation(values: Array, weights: Array) -> Float[Array, ""]:
    """The standard deviation if the values are symmetric, and less if a long tail, such as a wage's, inflates it."""
    middle = values @ weights
    above, below = (
        jnp.square(side(values - middle, 0)) @ weights + 1e-18 * (1 + middle**2)
        for side in (jnp.maximum, jnp.minimum)
    )
    return 4 * above * below / (above + below) ** 1.5
