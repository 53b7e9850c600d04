"""The quantities that an analysis reports, and their derivatives."""

import inspect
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
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.tracing import Function
from ddcjax_kernels.arrays import is_traced, largest
from ddcjax_kernels.bellman import most_policy_steps
from ddcjax_kernels.lanes import until_all_end
from ddcjax_kernels.linear import Factorisation
from ddcjax_kernels.roots import Root

# After a Newton step this small, a solution is exact to rounding and its tangents to about this size.
_LAST_STEP = 1e-9


class _Changed(Equations):
    """The equations of a model after a change, as a function of the parameters before it."""

    model: Model
    change: Counterfactual

    def _at(self, params: Params) -> tuple[Equations, Params]:
        model, params = self.change.apply(self.model, params)
        return model.equations(), params

    def initial(self, params: Params) -> State:
        equations, params = self._at(params)
        return equations.initial(params)

    def residual(self, params: Params, state: State) -> State:
        equations, params = self._at(params)
        return equations.residual(params, state)

    def admissible(self, params: Params) -> Array:
        equations, params = self._at(params)
        return equations.admissible(params)

    def factorise(self, params: Params, state: State) -> Factorisation:
        equations, params = self._at(params)
        return equations.factorise(params, state)

    def find(self, params: Params, start: State) -> Root:
        equations, params = self._at(params)
        return equations.find(params, start)


_Solved = tuple[State, Float[Array, "varied state"], Bool[Array, ""]]


def _find(equations: Equations, params_at: Callable[[Array], Params], varied: Array, start: State) -> _Solved:
    root = equations.find(params_at(varied), start)
    response = equations.respond(params_at, varied, root.value)
    return root.value + response.correction, response.tangents, root.converged


def _follow(
    equations: Equations, params_at: Callable[[Array], Params], varied: Array, start: State
) -> _Solved:
    """Policy iteration that takes the tangents at every step, so that a good start costs one factorisation."""

    def running(now: tuple[Array, ...]) -> Array:
        return (now[3] > _LAST_STEP) & jnp.isfinite(now[3])

    def advance(now: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        state = jnp.where(running(now), now[0] + now[1], now[0])
        correction, tangents, _ = equations.respond(params_at, varied, state)
        return state, correction, tangents, largest(correction) / (1 + largest(state))

    blank = (start, jnp.zeros_like(start), jnp.zeros((len(varied), len(start))), jnp.ones(()))
    state, correction, tangents, step = until_all_end(running, advance, blank, most_policy_steps(start))
    return state + correction, tangents, step <= _LAST_STEP


class Expansion(NamedTuple):
    """Targets and counterfactual solutions, with their partial derivatives in the varied parameters."""

    value: Float[Array, " targets"]
    jacobian: Float[Array, "targets varied"]
    states: list[State]
    tangents: list[Float[Array, "varied state"]]


class Targets(eqx.Module):
    """The estimated parameters, followed by the user's targets.

    `changes` lists the distinct models that must be solved. `slots` gives, for each target, the positions
    in that list of those that it takes, with -1 for the problem's own state.
    """

    items: tuple[Any, ...]
    changes: tuple[Counterfactual, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    slots: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, fit: Fit, targets: Any = None) -> None:
        problem, params = fit.problem, fit.all_params
        model = problem.dynamic_model()
        is_solved = problem.model_state(params, fit.point.state) is not None
        changes: list[Counterfactual] = []

        def slot(change: Counterfactual) -> int:
            if change.changes_nothing and is_solved:
                return -1
            for index, known in enumerate(changes):
                if known is change or (known.changes_nothing and change.changes_nothing):
                    return index
            change.check(model, params)  # type: ignore[arg-type]
            changes.append(change)
            return len(changes) - 1

        items, slots, named = [], [], _named(targets, fit)
        for name, target in named.items():
            if isinstance(target, Target):
                if model is None:
                    raise InputError(
                        f"The target {name!r} is a counterfactual, but {fit.estimator} has no dynamic model."
                    )
                slots.append(tuple(map(slot, target.needs())))
                target.check(model, params)
            else:
                takes_state = _takes_two(target)
                if takes_state and model is None and problem.equations() is None:
                    raise InputError(
                        f"The target {name!r} takes two arguments, but the problem has no fixed point."
                    )
                slots.append((-1 if model is None else slot(Counterfactual()),) if takes_state else ())
                target = Function(target, f"The target {name!r}")
            items.append(target)
        self.items, self.changes, self.names, self.slots = (
            tuple(items),
            tuple(changes),
            tuple(named),
            tuple(slots),
        )

    def systems(self, problem: AbstractProblem) -> list[Equations]:
        return [_Changed(problem.dynamic_model(), change) for change in self.changes]  # type: ignore[arg-type]

    def values(self, problem: AbstractProblem, params: Params, state: State, states: list[State]) -> Params:
        """The user's targets, given the roots of the problem's equations and of `systems`."""
        model, values = problem.dynamic_model(), {}

        def scenario(slot: int) -> Scenario:
            assert model is not None
            if slot < 0:
                return Scenario(model, params, problem.model_state(params, state))  # type: ignore[arg-type]
            return Scenario(*self.changes[slot].apply(model, params), states[slot])

        for name, target, slots in zip(self.names, self.items, self.slots, strict=True):
            if isinstance(target, Target):
                value = target.evaluate(*map(scenario, slots))
            elif slots and model is None:
                value = target(params, problem.equations().reported(params, state))  # type: ignore[union-attr]
            else:
                value = target(params, *(scenario(slot).solution() for slot in slots))
            try:
                values[name] = jnp.asarray(value, float)
            except (TypeError, ValueError):
                raise InputError(
                    f"The target {name!r} must return a number or an array, not {value!r:.60}."
                ) from None
        return values

    def expand(
        self,
        problem: AbstractProblem,
        layout: Layout,
        point: Point,
        tangents: Array,
        starts: list[State],
        near: bool = False,
    ) -> Expansion:
        """Solve each counterfactual from its start, then evaluate and differentiate every target.

        A start of NaN is a cold one. Say `near` if most starts are within a step of their solutions.
        """
        params_at, varied = layout.varied(point)
        params, states, slopes = params_at(varied), [], []
        for equations, start in zip(self.systems(problem), starts, strict=True):
            start = jnp.where(jnp.isfinite(start), start, equations.initial(params))
            state, slope, converged = (_follow if near else _find)(equations, params_at, varied, start)
            states.append(state * jnp.where(converged & equations.admissible(params), 1, jnp.nan))
            slopes.append(slope)

        def vector(varied: Array, state: State, states: list[State]) -> Array:
            values = self.values(problem, params_at(varied), state, states).values()
            return jnp.concatenate([varied[: layout.free.size], *map(jnp.ravel, values)])

        def along(*direction: Any) -> tuple[Array, Array]:
            return jax.jvp(vector, (varied, point.state, states), direction)

        value, jacobian = jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(varied)), tangents, slopes)
        return Expansion(value, jacobian, states, slopes)

    def probe(self, problem: AbstractProblem, params: Params, state: State) -> tuple[Params, list[State]]:
        """Run every user function once. The results have the shapes of the targets and of the states."""
        states = [
            equations.residual(params, equations.initial(params)) for equations in self.systems(problem)
        ]
        return self.values(problem, params, state, states), states

    def packing(self, fit: Fit, values: Mapping[str, Any]) -> Packing:
        """The layout of `Expansion.value`, given the values or their shapes."""
        shapes = tuple(tuple(values[name].shape) for name in self.names)
        return Packing(fit.layout.free.names + self.names, fit.layout.free.shapes + shapes)


def _named(targets: Any, fit: Fit) -> dict[str, Any]:
    """The targets as a dict. One target on its own is named "target"; estimates need no entry."""
    if isinstance(targets, str):
        require_known(targets, fit.layout.free.labels + list(fit.names), "estimated parameter")
        return {}
    if targets is None or not isinstance(targets, Mapping):
        targets = {} if targets is None else {"target": targets}
    for name, target in targets.items():
        if not isinstance(name, str) or name in fit.params:
            raise InputError(
                f"A target's name must be text, and not that of an estimated parameter: got {name!r}."
            )
        if not callable(target):
            raise InputError(
                f"The target {name!r} is a {type(target).__name__}. Give a function of the parameters, "
                "or a quantity such as counterfactual.welfare_change()."
            )
    return dict(targets)


def _takes_two(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return (
        sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
        == 2
    )


def not_finite(packing: Packing, array: Any) -> list[str]:
    """The names whose entries, along the last axis, are not all finite."""
    return (
        []
        if is_traced(array)
        else [name for name, part in packing.unpack(array).items() if not np.isfinite(part).all()]
    )
