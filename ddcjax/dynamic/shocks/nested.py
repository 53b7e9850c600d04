"""Nested logit shocks: Gumbel shocks that are correlated within groups of actions."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.shocks.base import Shocks
from ddcjax.errors import InputError, require_known, suggestion
from ddcjax.runtime.packing import as_numbers
from ddcjax_kernels import Choice, logit
from ddcjax_kernels.arrays import is_traced

_LEAST_ESTIMATED_SCALE = 1e-3


class NestedLogit(Shocks):
    """Mean-zero Gumbel shocks whose correlation within a nest is 1 - scale ** 2.

    Args:
        nests: Lists of actions, by name or position. An action that is in no nest stands alone.
        scales: For each nest, a number in (0, 1] or the name of a parameter, which may be estimated.
            A scale of one is the plain logit.
    """

    nests: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    names: tuple[str | None, ...] = eqx.field(static=True)
    scales: Float[Array, " nests"]

    def __init__(
        self, nests: Sequence[Sequence[str | int]], scales: Sequence[float | str] | float | str
    ) -> None:
        if (
            not isinstance(nests, list | tuple)
            or not nests
            or not all(isinstance(each, list | tuple) and len(each) > 1 for each in nests)
        ):
            raise InputError(
                f"nests must be lists of two or more actions, such as [['bus', 'train']], not {nests!r:.60}."
            )
        given = list(scales) if isinstance(scales, list | tuple) or np.ndim(scales) else [scales] * len(nests)  # type: ignore[arg-type]
        if len(given) != len(nests):
            raise InputError(f"Give one scale for each of the {len(nests)} nests, not {len(given)}.")
        self.nests = tuple(map(tuple, nests))
        self.names = tuple(each if isinstance(each, str) else None for each in given)
        numbers = [1.0 if isinstance(each, str) else each for each in given]
        self.scales = (
            jnp.array(numbers, float) if is_traced(numbers) else _as_scales(numbers, "A nest's scale")
        )

    def _positions(self, actions: Sequence[str] | int) -> tuple[tuple[int, ...], ...]:
        """The nests' members by position, given the actions' names or only their number."""
        names, size = ([], actions) if isinstance(actions, int) else (list(actions), len(actions))

        def position(action: Any) -> int:
            if isinstance(action, int | np.integer) and 0 <= action < size:
                return int(action)
            if not names:
                raise InputError(
                    f"Outside a model, nests hold positions from 0 to {size - 1}, not {action!r}."
                )
            require_known(action, names, "action in a nest")
            return names.index(action)

        nests = tuple(tuple(map(position, nest)) for nest in self.nests)
        if len(set().union(*nests)) < sum(map(len, nests)):
            raise InputError(f"An action may be in one nest only, and once: got {self.nests}.")
        return nests

    def _with(self, **fields: Any) -> "NestedLogit":
        shocks = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(shocks, name, value)
        return shocks

    def for_actions(self, actions: Sequence[str]) -> "NestedLogit":
        return self._with(nests=self._positions(actions))

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (_LEAST_ESTIMATED_SCALE, 1.0) for name in self.names if name is not None}

    def check_values(self, name: str, values: Any) -> None:
        if name in self.names:
            _as_scales(np.ravel(values), f"The nest's scale {name!r}")

    def admissible(self) -> Bool[Array, ""]:
        return ((self.scales > 0) & (self.scales <= 1)).all()

    def bind(self, params: Mapping[str, Any]) -> "NestedLogit":
        for name in filter(None, self.names):
            if name not in params:
                raise InputError(f"The nest's scale {name!r} was not given. {suggestion(name, params)}")
            if np.ndim(params[name]):
                raise InputError(
                    f"The nest's scale {name!r} must be one number. Give each nest its own name."
                )
        scales = [
            own if name is None else params[name] for name, own in zip(self.names, self.scales, strict=True)
        ]
        return self._with(names=(None,) * len(scales), scales=jnp.array(scales, float))

    def _groups(
        self, actions: int
    ) -> tuple[Bool[np.ndarray, "groups actions"], np.ndarray, Float[Array, " groups"]]:
        """The nests and then the lone actions: their members, each action's group, and their scales."""
        if any(self.names):
            raise InputError("Outside a model, the scales of NestedLogit must be numbers, not names.")
        nests = self._positions(actions)
        alone = [(action,) for action in range(actions) if not any(action in nest for nest in nests)]
        members = np.array([np.isin(np.arange(actions), group) for group in (*nests, *alone)])
        return members, members.argmax(axis=0), jnp.concatenate([self.scales, jnp.ones(len(alone))])

    def choose(self, values: Float[Array, "actions states"]) -> Choice:
        members, group, scales = self._groups(len(values))
        absent = jnp.isneginf(values)
        scaled = jnp.where(absent, 0, values) / scales[group, None]
        inclusive, empty = _log_totals(scaled, absent, members)
        upper = logit(jnp.where(empty, -jnp.inf, scales[:, None] * inclusive))
        logs = jnp.where(absent, -jnp.inf, upper.log_probabilities[group] + scaled - inclusive[group])
        return Choice(upper.expected_maximum, jnp.exp(logs), logs)

    def corrections(
        self, log_probabilities: Float[Array, "actions states"]
    ) -> Float[Array, "actions states"]:
        members, group, scales = self._groups(len(log_probabilities))
        absent, scale = jnp.isneginf(log_probabilities), scales[group, None]
        own = jnp.where(absent, 0, log_probabilities)
        return jnp.where(absent, 0, -scale * own - (1 - scale) * _log_totals(own, absent, members)[0][group])

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        """A nest shares the logarithm of a positive stable variable, drawn from an angle and an exponential."""
        _, group, scales = self._groups(shape[-1])
        keys, size = jax.random.split(key, 3), (*shape[:-1], len(scales))
        angle = jax.random.uniform(keys[0], size, minval=1e-12, maxval=np.pi - 1e-12)
        rest = jnp.where(scales < 1, 1 - scales, 1)
        spread = jnp.log(jnp.sin(rest * angle) / jax.random.exponential(keys[1], size))
        shared = scales * jnp.log(jnp.sin(scales * angle)) - jnp.log(jnp.sin(angle)) + (1 - scales) * spread
        return shared[..., group] + scales[group] * jax.random.gumbel(keys[2], shape) - np.euler_gamma


def _log_totals(
    logs: Float[Array, "actions states"], absent: Bool[Array, "actions states"], members: np.ndarray
) -> tuple[Float[Array, "groups states"], Bool[Array, "groups states"]]:
    """The log of each group's sum of exponentials, and where it has no available action to sum."""
    counted = members[:, :, None] & ~absent
    empty = ~counted.any(axis=1)
    return logsumexp(jnp.where(counted | empty[:, None], logs, -jnp.inf), axis=1), empty


def _as_scales(given: Any, what: str) -> Any:
    scales = as_numbers(given, what)
    if scales.ndim != 1 or not ((scales > 0) & (scales <= 1)).all():
        raise InputError(
            f"{what} must be a number in (0, 1], or the shocks have no distribution; got {scales.tolist()!r:.60}."
        )
    return scales
