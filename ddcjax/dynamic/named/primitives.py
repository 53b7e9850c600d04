"""A user's functions of one named state and the parameters, mapped over the states inside a program."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.markov import Markov
from ddcjax.dynamic.named.motion import Blocks, Motion
from ddcjax.dynamic.named.space import State, States, Variable
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Function


class Parameters(dict[str, Any]):
    """The `p` that a user's function reads."""

    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"The model reads the parameter {name!r}, which was not given. {suggestion(name, self)}"
        )


class Category:
    """A traced value of a variable whose values are text. It can only be compared with one of them."""

    def __init__(self, variable: Variable, level: Array) -> None:
        self.variable, self.level = variable, level

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Category):
            return jnp.asarray(other.variable.levels(self.variable.array))[self.level] == other.level
        require_known(other, self.variable.values, f"value of {self.variable.name!r},")
        return self.level == self.variable.values.index(other)

    def __ne__(self, other: object) -> Any:
        return ~self.__eq__(other)


def required_arguments(function: Callable[..., Any]) -> int | None:
    """The number of positional arguments with no default, or None if the function takes any number."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(each.kind == each.VAR_POSITIONAL for each in arguments):
        return None
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments)


def as_number(value: Any, what: str) -> Float[Array, ""]:
    if isinstance(value, str | Category | None) or np.ndim(value):
        found = f"the shape {np.shape(value)}" if np.ndim(value) else f"a {type(value).__name__}"
        raise InputError(f"{what} must be one number in each state, not {found}.")
    return jnp.asarray(value, float)


class Setting(eqx.Module):
    """What `s` is made from: the states, their Markov chains, and one unit's covariates.

    A chain is its matrix, or a function from the parameters to a `Markov`. They are the last variables.
    """

    states: States
    chains: tuple[Any, ...]
    covariates: dict[str, Any]

    def _chains(self, params: Params) -> list[Any]:
        return [each(params) if isinstance(each, Function) else each for each in self.chains]

    def matrices(self, params: Params) -> tuple[Any, ...]:
        return tuple(each.matrix if isinstance(each, Markov) else each for each in self._chains(params))

    def state(self, params: Params, levels: Int[Array, " variables"], covariates: Any = None) -> State:
        variables, found = self.states.variables, State(self.covariates | (covariates or {}))
        chains = [None] * (len(variables) - len(self.chains)) + self._chains(params)
        for variable, level, chain in zip(variables, levels, chains, strict=True):
            if variable.is_text:
                found[variable.name] = Category(variable, level)
                continue
            values: Any = chain.values if isinstance(chain, Markov) else variable.array
            if isinstance(values, np.ndarray) and values.dtype.kind == "i" and (np.diff(values) == 1).all():
                found[variable.name] = level.astype(int) + values[0]
            else:
                found[variable.name] = jnp.asarray(values)[level]
        return found

    def map(self, function: Callable[[State], Any], params: Params, at: Any = None) -> Any:
        """`function(s)` in every state, or in the states `at`, which are the last axis of the result."""
        levels = jnp.asarray(self.states.levels)
        mapped = jax.vmap(lambda each: function(self.state(params, each)), 1, -1)
        return mapped(levels if at is None else levels[:, at])


class Rewards(eqx.Module):
    """The user's `reward`. Called on the parameters, it is the model's utility."""

    function: Function
    setting: Setting
    available: Bool[Array, "actions states"]
    actions: tuple[str, ...] = eqx.field(static=True)
    #: The number of shocks that are drawn, and whether the function reads them. If it does not, they are added.
    drawn: int = eqx.field(static=True, default=0)
    reads_shocks: bool = eqx.field(static=True, default=False)

    def of(self, state: State, params: Params, shocks: Array | None = None) -> list[Float[Array, ""]]:
        """Each action's reward in one state. By default the shocks are zero."""
        shocks = jnp.zeros(self.drawn) if shocks is None and self.drawn else shocks
        found = self.function(State(state), Parameters(params), *(shocks,) * self.reads_shocks)
        if not isinstance(found, Mapping):
            raise InputError(
                f"reward must return a dict with a number for each of {self.actions}, not a {type(found).__name__}."
            )
        for action in found:
            require_known(action, self.actions, "action in the result of reward,")
        if missing := [action for action in self.actions if action not in found]:
            raise InputError(
                f"reward gives nothing for {missing[0]!r}. Give every action a reward, even if 0."
            )
        rewards = [as_number(found[action], f"The reward of {action!r}") for action in self.actions]
        is_added = self.drawn and not self.reads_shocks
        return [each + shocks[at] for at, each in enumerate(rewards)] if is_added else rewards  # type: ignore[index]

    def __call__(self, params: Params) -> Float[Array, "states actions"]:
        table = jnp.stack(self.setting.map(lambda state: self.of(state, params), params))
        return jnp.where(self.available, table, -jnp.inf).T


class Motions(eqx.Module):
    """The law of motion. Called on the parameters, it gives one operator per action.

    `chances` is None without events, their constant chances, or the user's function of (s, action, p).
    """

    following: Int[Array, "actions events states"]
    chances: Any
    setting: Setting
    blocks: Blocks | None
    actions: tuple[str, ...] = eqx.field(static=True)

    @property
    def is_constant(self) -> bool:
        return not any(isinstance(each, Function) for each in (self.chances, *self.setting.chains))

    def _chances(self, params: Params, action: str) -> Any:
        shape = self.following.shape[1:]
        if not isinstance(self.chances, Function):
            xp: Any = np if isinstance(self.chances, np.ndarray) else jnp
            return None if self.chances is None else xp.broadcast_to(self.chances[:, None], shape)

        def at(state: State) -> Array:
            found = jnp.asarray(self.chances(state, action, Parameters(params)), float)
            if found.shape != shape[:1]:
                raise InputError(
                    f"chances must return one number for each of the {shape[0]} events, not the shape {found.shape}."
                )
            return found

        return self.setting.map(at, params)

    def __call__(self, params: Params) -> tuple[Motion, ...]:
        chains = self.setting.matrices(params)
        return tuple(
            Motion(self.following[index], self._chances(params, action), chains, self.blocks)
            for index, action in enumerate(self.actions)
        )
