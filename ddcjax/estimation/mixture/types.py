"""One dynamic model for each unobserved type, and counterfactual quantities across the types."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.counterfactual import Counterfactual, Path, Scenario, Target
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.paths import of_member
from ddcjax.dynamic.stack import Stack
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params

LOGITS = "share_logits"


class MixtureModel(AbstractModel):
    """`count` types, who each solve `model` with their own values of the `varying` parameters."""

    model: Model
    varying: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    actions: tuple[str, ...] = eqx.field(static=True)
    shares: "Shares | None"

    def __init__(
        self, model: Model, varying: tuple[str, ...], count: int, shares: "Shares | None" = None
    ) -> None:
        self.model, self.varying, self.count, self.actions = model, varying, count, model.actions
        self.shares = shares

    @property
    def declares_start(self) -> bool:
        return self.model.declares_start

    def first_states(self, initial: Any) -> Any:
        return self.model.first_states(initial)

    def across_members(self, target: Any) -> Any:
        # A share of the population has only one meaning.
        return AcrossTypes(target, self.shares) if isinstance(target, Path) else target

    def own(self, params: Params) -> Params:
        """The varying parameters, with the types first. One number stands for every type."""
        own = {name: params[name] for name in self.varying}
        for name, value in own.items():
            if np.shape(value)[:1] not in ((), (self.count,)):
                raise InputError(
                    f"{name!r} varies by type, so it needs one value for each of the {self.count} types, "
                    f"not the shape {np.shape(value)}."
                )
        return {name: value if np.ndim(value) else value * np.ones(self.count) for name, value in own.items()}

    def of_type(self, params: Params, index: int) -> Params:
        return params | {name: value[index] for name, value in self.own(params).items()}

    def map(self, function: Callable[..., Any], params: Params, *states: State) -> Any:
        """`function(model, params, *states)` for each type, stacked."""
        rows = (state.reshape(self.count, -1) for state in states)
        return jax.vmap(lambda own, *rows: function(self.model, params | own, *rows))(self.own(params), *rows)

    def equations(self) -> Equations:
        return Stack(self)

    def replace(self, **fields: Any) -> "MixtureModel":
        return MixtureModel(self.model.replace(**fields), self.varying, self.count, self.shares)

    def solution(self, params: Params, state: State) -> Any:
        raise InputError(
            "A mixture has one solution for each type. Wrap a counterfactual's quantity in "
            "mixture.by_type(...) or mixture.average(...), or use a function of the parameters alone."
        )

    def check(self, params: Params) -> Bool[np.ndarray, "types states actions"] | None:
        try:
            self.model.operators({name: value for name, value in params.items() if name not in self.varying})
        except InputError:
            self.model.operators(self.of_type(params, 0))  # If this fails too, the cause is another.
            raise InputError(
                "The transitions depend on a parameter that varies by type. The moves would then reveal the type, "
                "which this likelihood of the choices leaves out. Let only utility, beta and shocks vary."
            ) from None
        return self._checked(self.model.check, params)

    def check_long_run(self, params: Params) -> Bool[np.ndarray, "types states"] | None:
        return self._checked(self.model.check_long_run, params)

    def _checked(self, check: Callable[[Params], Any], params: Params) -> Any:
        found = [check(self.of_type(params, index)) for index in range(self.count)]
        return None if any(each is None for each in found) else np.array(found)


def log_shares(
    logits: Array, features: Float[Array, "states features"] | None
) -> Float[Array, "types states"]:
    """The log of each type's share among units that start in each state; one column if that does not matter."""
    index = logits[:, None] if features is None else logits @ features.T
    return jax.nn.log_softmax(jnp.pad(index, ((1, 0), (0, 0))), axis=0)


class Shares(eqx.Module):
    """The types' shares as a function of the parameters, among units that start as those of the sample do."""

    features: Float[Array, "states features"] | None
    first_states: Float[Array, " states"]

    def __call__(self, params: Params) -> Float[Array, " types"]:
        shares = jnp.exp(log_shares(params[LOGITS], self.features))
        return shares[:, 0] if self.features is None else shares @ self.first_states


class AcrossTypes(Target):
    """A counterfactual's quantity for each type or, given their `shares`, its mean."""

    target: Target
    shares: Shares | None

    def __init__(self, target: Target, shares: Shares | None) -> None:
        if not isinstance(target, Target) or isinstance(target, AcrossTypes):
            raise InputError(
                f"Give a counterfactual's quantity, such as change.welfare_change(), not a {type(target).__name__}."
            )
        if target.counterfactual.model is not None:
            raise InputError(
                "For a mixture, state the change with params=, utility= or transitions=, not model=."
            )
        self.counterfactual, self.target, self.shares = target.counterfactual, target, shares

    def needs(self) -> tuple[Counterfactual, ...]:
        return self.target.needs()

    def settled(self, model: AbstractModel, visits: Callable[[], np.ndarray] | None) -> Target:
        return AcrossTypes(self.target.settled(model, visits), self.shares)

    def check(self, model: Any, params: Params) -> None:
        if not isinstance(model, MixtureModel):
            raise InputError("by_type and average make targets for the fit of a Mixture only.")
        self.target.check(model, params)

    def evaluate(self, *scenarios: Any) -> Array:
        def of_type(index: Array, *parts: tuple[Mapping[str, Any], State]) -> Array:
            pairs = zip(scenarios, parts, strict=True)
            return of_member(self.target, index).evaluate(
                *(Scenario(each.model.model, each.params | own, row) for each, (own, row) in pairs)
            )

        parts = (
            (each.model.own(each.params), each.state.reshape(each.model.count, -1)) for each in scenarios
        )
        values = jax.vmap(of_type)(jnp.arange(scenarios[0].model.count), *parts)
        return values if self.shares is None else jnp.tensordot(self.shares(scenarios[0].params), values, 1)
