"""One dynamic model for each member of a population, and counterfactual quantities across the members."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.counterfactual import Counterfactual, Path, Scenario, Target
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.model import Model
from ddcjax.dynamic.paths import of_member
from ddcjax.dynamic.stack import Stack
from ddcjax.errors import InputError, suggestion
from ddcjax.runtime.packing import Params
from ddcjax_kernels.arrays import is_traced

LOGITS = "share_logits"


class Groups(eqx.Module):
    """The distinct sets of covariates among the units."""

    covariates: dict[str, Float[Array, " groups"]]

    @classmethod
    def of(
        cls, covariates: Mapping[str, np.ndarray], units: int
    ) -> tuple["Groups | None", Int[np.ndarray, " units"]]:
        """The groups, if there are covariates, and each unit's."""
        if not covariates:
            return None, np.zeros(units, int)
        distinct, of_unit = np.unique(np.column_stack([*covariates.values()]), axis=0, return_inverse=True)
        return cls(dict(zip(covariates, distinct.T, strict=True))), of_unit.ravel()

    def __len__(self) -> int:
        return len(next(iter(self.covariates.values())))

    def of_rows(self, groups: Any) -> dict[str, Any]:
        return {
            name: (jnp.asarray(each) if is_traced(groups) else each)[groups]
            for name, each in self.covariates.items()
        }


class MixtureModel(AbstractModel):
    """`types` who each solve `model` with their own values of the `varying` parameters, in each of the `groups`.

    A *member* is one type in one group. The groups vary fastest.
    """

    model: Model
    shares: "Shares | None"
    groups: Groups | None
    varying: tuple[str, ...] = eqx.field(static=True)
    types: int = eqx.field(static=True)
    actions: tuple[str, ...] = eqx.field(static=True)
    #: The covariates that are the last features of the shares.
    shares_by: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        varying: tuple[str, ...],
        types: int,
        shares: "Shares | None" = None,
        groups: Groups | None = None,
        shares_by: tuple[str, ...] = (),
    ) -> None:
        self.model, self.varying, self.types, self.actions = model, varying, types, model.actions
        self.shares, self.groups, self.shares_by = shares, groups, shares_by

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    @property
    def count(self) -> int:
        return self.types * self.n_groups

    @property
    def declares_start(self) -> bool:
        return self.model.declares_start

    def first_states(self, initial: Any) -> Any:
        return self.model.first_states(initial)

    def across_members(self, target: Any) -> Any:
        # A share of the population has only one meaning. So has any target, if there is one type.
        is_mean = isinstance(target, Path) or (self.types == 1 and not isinstance(target, AcrossTypes))
        return AcrossTypes(target, self.shares) if is_mean else target

    def own(self, params: Params) -> Params:
        """The varying parameters, with the types first. One number stands for every type."""
        own = {name: params[name] for name in self.varying}
        for name, value in own.items():
            if np.shape(value)[:1] not in ((), (self.types,)):
                raise InputError(
                    f"{name!r} varies by type, so it needs one value for each of the {self.types} types, "
                    f"not the shape {np.shape(value)}."
                )
        return {name: value if np.ndim(value) else value * np.ones(self.types) for name, value in own.items()}

    def of_type(self, params: Params, index: Any) -> Params:
        own = self.own(params)
        return params | {
            name: (jnp.asarray(each) if is_traced(index) else each)[index] for name, each in own.items()
        }

    def member(self, params: Params, index: Any) -> tuple[Model, Params]:
        if self.groups is None:
            return self.model, self.of_type(params, index)
        covariates = self.groups.of_rows(index % self.n_groups)
        return self.model.with_covariates(covariates), self.of_type(params, index // self.n_groups)

    def map(self, function: Callable[..., Any], params: Params, *states: State) -> Any:
        """`function(model, params, *states)` for each member, stacked."""
        if self.count == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(*self.member(params, 0), *states))
        own = {name: jnp.repeat(each, self.n_groups, 0) for name, each in self.own(params).items()}
        covariates = (
            {}
            if self.groups is None
            else {name: jnp.tile(x, self.types) for name, x in self.groups.covariates.items()}
        )

        def of_member(own: Params, covariates: Params, *rows: State) -> Any:
            return function(
                self.model.with_covariates(covariates) if covariates else self.model, params | own, *rows
            )

        rows = (state.reshape(self.count, -1) for state in states)
        return jax.vmap(of_member, axis_size=self.count)(own, covariates, *rows)

    def started(self, start: Params, fixed: Params, bounds: Mapping[str, tuple[float, float]]) -> Params:
        """The start, with a value of each varying parameter for each type, and with the shares' logits."""
        start, features = dict(start), self.shares and self.shares.features
        for name in self.varying:
            if name not in start | fixed:
                raise InputError(
                    f"{name!r} varies by type, but was not given. {suggestion(name, start | fixed)}"
                )
            if name in start and not np.ndim(start[name]):
                start[name] = _spread(start[name], self.types, *bounds.get(name, (-np.inf, np.inf)))
        shape = (self.types - 1, *(() if features is None else np.shape(features)[1:]))  # type: ignore[arg-type]
        if LOGITS not in fixed:
            start.setdefault(LOGITS, np.zeros(shape))
        if (found := np.shape((start | fixed)[LOGITS])) != shape:
            raise InputError(
                f"{LOGITS!r} must have the shape {shape}, one row per type but type 0, not {found}."
            )
        self.own(start | fixed)
        return start

    def equations(self) -> Equations:
        return Stack(self)

    def replace(self, **fields: Any) -> "MixtureModel":
        return super().replace(model=self.model.replace(**fields))

    def replaced_by(self, model: Any) -> "MixtureModel":
        return super().replace(model=model, actions=model.actions)

    def solution(self, params: Params, state: State) -> Any:
        raise InputError(
            "There is one solution for each type and set of covariates. Use a counterfactual's quantity, in a mixture "
            "wrapped in mixture.by_type(...) or mixture.average(...); or a function of the parameters alone."
        )

    def check(self, params: Params) -> Bool[np.ndarray, "types states actions"] | None:
        model = self.member(params, 0)[0]
        try:
            model.operators({name: value for name, value in params.items() if name not in self.varying})
        except InputError:
            model.operators(self.of_type(params, 0))  # If this fails too, the cause is another.
            raise InputError(
                "The transitions depend on a parameter that varies by type. The moves would then reveal the type, "
                "which this likelihood of the choices leaves out. Let only utility, beta and shocks vary."
            ) from None
        return self._checked("check", params)

    def check_long_run(self, params: Params) -> Bool[np.ndarray, "types states"] | None:
        return self._checked("check_long_run", params)

    def _checked(self, check: str, params: Params) -> Any:
        """The check for each type. Among many groups, the first and the last stand for all."""
        indices = [
            at * self.n_groups + group for at in range(self.types) for group in sorted({0, self.n_groups - 1})
        ]
        found = [
            getattr(model, check)(own) for model, own in (self.member(params, index) for index in indices)
        ]
        return None if any(each is None for each in found) else np.array(found)


def log_shares(
    logits: Array, features: Float[Array, "states features"] | None
) -> Float[Array, "types states"]:
    """The log of each type's share among units that start in each state; one column if that does not matter."""
    index = logits[:, None] if features is None else logits @ features.T
    return jax.nn.log_softmax(jnp.pad(index, ((1, 0), (0, 0))), axis=0)


class Shares(eqx.Module):
    """The types' shares as a function of the parameters, among units like those of the sample.

    The units fall into cells, each with its `features`, its weight and, if there are groups, its `group`.
    """

    features: Any
    weights: Any
    group: Any = None

    def __call__(self, params: Params) -> Float[Array, " types"]:
        return self.by_cell(params).sum(axis=1)

    def by_cell(self, params: Params) -> Float[Array, "types cells"]:
        return (
            jnp.exp(log_shares(params.get(LOGITS, jnp.zeros(0)), self.features))
            * self.weights
            / self.weights.sum()
        )

    def by_member(self, params: Params, groups: int) -> Float[Array, "types groups"]:
        if self.group is None:
            return self(params)[:, None]
        return jax.ops.segment_sum(self.by_cell(params).T, self.group, groups).T


class AcrossTypes(Target):
    """A counterfactual's quantity for each type or, given their `shares`, its mean."""

    target: Target
    shares: Shares | None

    def __init__(self, target: Target, shares: Shares | None) -> None:
        if not isinstance(target, Target) or isinstance(target, AcrossTypes):
            raise InputError(
                f"Give a counterfactual's quantity, such as change.welfare_change(), not a {type(target).__name__}."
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
        population, params = scenarios[0].model, scenarios[0].params

        def at(index: Array, *states: State) -> Array:
            pairs = zip(scenarios, states, strict=True)
            own = (
                Scenario._make((*each.model.member(each.params, index), state, None)) for each, state in pairs
            )
            return of_member(self.target, index).evaluate(*own)

        values = jax.vmap(at)(
            jnp.arange(population.count), *(each.state.reshape(population.count, -1) for each in scenarios)
        )
        if self.shares is None and population.groups is None:
            return values
        weights = population.shares.by_member(params, population.n_groups)
        means = jnp.einsum("tg,tg...->t...", weights, values.reshape(*weights.shape, *values.shape[1:]))
        return (means.T / weights.sum(axis=1)).T if self.shares is None else means.sum(axis=0)


def _spread(value: Any, types: int, lower: float, upper: float) -> Any:
    """Different starts for the types, around one number and inside its natural bounds."""
    module: Any = jnp if is_traced(value) else np
    reach = module.maximum(abs(value), 1) / 2
    low, high = (
        module.maximum(value - reach, (value + lower) / 2),
        module.minimum(value + reach, (value + upper) / 2),
    )
    return low + (high - low) * np.linspace(0, 1, types)
