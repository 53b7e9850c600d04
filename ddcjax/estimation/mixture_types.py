"""One dynamic model for each unobserved type, and counterfactual quantities across the types."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.counterfactual import Counterfactual, Scenario, Target
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params
from ddcjax_kernels.linear import Factorisation, Rows
from ddcjax_kernels.roots import Root

LOGITS = "share_logits"


class Types(Equations):
    """Bellman's equation for every type. The state holds their solutions one after another.

    It also stands in for the model when a `Counterfactual` is applied to a mixture.
    """

    model: Model
    varying: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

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

    def of_type(self, params: Params, index: Any) -> Params:
        return params | {name: value[index] for name, value in self.own(params).items()}

    def each(self, function: Callable[..., Any], params: Params, *states: State) -> Any:
        """`function(params, *states)` for each type, stacked."""
        rows = (state.reshape(self.count, -1) for state in states)
        return jax.vmap(lambda own, *rows: function(params | own, *rows))(self.own(params), *rows)

    def initial(self, params: Params) -> State:
        return jnp.zeros(self.count * self.model.n_states)

    def residual(self, params: Params, state: State) -> State:
        return self.each(self.model.equations().residual, params, state).ravel()

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return self.each(self.model.admissible, params).all()

    def reported(self, params: Params, state: State) -> Float[Array, "types states"]:
        return self.each(self.model.value, params, state)

    def factorise(self, params: Params, state: State) -> Factorisation:
        others = []

        def arrays(own: Params, row: State) -> Any:
            found, rest = eqx.partition(self.model.equations().factorise(own, row), eqx.is_array)
            others.append(rest)
            return found

        return _BlockDiagonal(self.each(arrays, params, state), others[0], self.count)

    def find(self, params: Params, start: State) -> Root:
        roots = self.each(self.model.equations().find, params, start)
        return Root(roots.value.ravel(), roots.converged.all(), roots.steps.max())

    # What a counterfactual asks of a model.

    def equations(self) -> "Types":
        return self

    def replace(self, **fields: Any) -> "Types":
        return Types(self.model.replace(**fields), self.varying, self.count)

    @property
    def actions(self) -> tuple[str, ...]:
        return self.model.actions

    def operators(self, params: Params) -> Any:
        return self.model.operators(self.of_type(params, 0))

    def bellman(self, params: Params) -> "_Unresolved":
        return _Unresolved(self.model.bellman(self.of_type(params, 0)))

    def check(self, params: Params) -> Any:
        """Raise unless every type's model makes sense. Return where each action is available to all of them."""
        available = self.available(params)
        return None if available is None else available.all(axis=0)

    def available(self, params: Params) -> Bool[np.ndarray, "types states actions"] | None:
        try:
            self.model.operators({name: value for name, value in params.items() if name not in self.varying})
        except InputError:
            self.operators(params)  # If this fails too, the cause is another.
            raise InputError(
                "The transitions depend on a parameter that varies by type. The moves would then reveal the type, "
                "which this likelihood of the choices leaves out. Let only utility, beta and shocks vary."
            ) from None
        found = [self.model.check(self.of_type(params, index)) for index in range(self.count)]
        return None if any(each is None for each in found) else np.array(found)


class _Unresolved(NamedTuple):
    """Shows a counterfactual which parameters are read, but gives no solution until a type is chosen."""

    numbers: Any

    def choice(self, state: State) -> Any:
        raise InputError(
            "A mixture has one solution for each type. Wrap a counterfactual's quantity in "
            "mixture.by_type(...) or mixture.average(...), or use a function of the parameters alone."
        )


class _BlockDiagonal(eqx.Module):
    """One factorisation for each type, with their arrays stacked."""

    arrays: Any
    others: Any = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def _each(self, method: str, rows: Rows) -> Rows:
        def solve(arrays: Any, block: Rows) -> Rows:
            return getattr(eqx.combine(arrays, self.others), method)(block)

        return jax.vmap(solve, (0, 1), 1)(self.arrays, rows.reshape(len(rows), self.count, -1)).reshape(
            rows.shape
        )

    def solve(self, rows: Rows) -> Rows:
        return self._each("solve", rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return self._each("solve_transposed", rows)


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

    def check(self, model: Any, params: Params) -> None:
        if not isinstance(model, Types):
            raise InputError("by_type and average make targets for the fit of a Mixture only.")
        self.target.check(model, params)  # type: ignore[arg-type]

    def evaluate(self, *scenarios: Any) -> Array:
        def of_type(*parts: tuple[Mapping[str, Any], State]) -> Array:
            pairs = zip(scenarios, parts, strict=True)
            return self.target.evaluate(
                *(Scenario(each.model.model, each.params | own, row) for each, (own, row) in pairs)
            )

        parts = (
            (each.model.own(each.params), each.state.reshape(each.model.count, -1)) for each in scenarios
        )
        values = jax.vmap(of_type)(*parts)
        return values if self.shares is None else jnp.tensordot(self.shares(scenarios[0].params), values, 1)
