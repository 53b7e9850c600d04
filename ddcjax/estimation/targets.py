"""The quantities that an analysis reports, and their derivatives."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.changes import Changes, form, form_of_change, grouped, map_alike
from ddcjax.dynamic.counterfactual import Counterfactual, Scenario, Target
from ddcjax.dynamic.equations import NOISY_STEP, State
from ddcjax.dynamic.stack import Stack
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.covariance import MOVES
from ddcjax.estimation.fit import Fit
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.packing import Packing, Params
from ddcjax.runtime.tracing import Function
from ddcjax_kernels.arrays import is_traced, largest_relative
from ddcjax_kernels.bellman.equation import most_policy_steps
from ddcjax_kernels.linalg.roots import settled
from ddcjax_kernels.xla.lanes import until_all_end

# After a Newton step this small, a solution is exact to rounding and its tangents to about this size.
_LAST_STEP = 1e-9


_Solved = tuple[State, Float[Array, "varied state"], Bool[Array, " members"]]


def _started(stack: Stack, params: Params, start: State) -> State:
    if stack.has_one_root:
        return jnp.where(jnp.isfinite(start), start, stack.initial(params))
    # Here a cold start follows a path. A loop of one pass skips it unless some lane needs it, as a branch could not.
    cold = ~jnp.isfinite(start).all()
    return jax.lax.while_loop(
        lambda now: now[1], lambda _: (stack.initial(params), jnp.array(False)), (start, cold)
    )[0]


def _find(stack: Stack, params_at: Callable[[Array], Params], varied: Array, start: State) -> _Solved:
    roots = stack.each("find", params_at(varied), start)
    response = stack.respond(params_at, varied, roots.value.ravel())
    return roots.value.ravel() + response.correction, response.tangents, roots.converged


def _follow(stack: Stack, params_at: Callable[[Array], Params], varied: Array, start: State) -> _Solved:
    """Policy iteration that takes the tangents at every step, so that a good start costs one factorisation."""
    count = stack.members.count

    def running(now: tuple[Array, ...]) -> Bool[Array, " members"]:
        return ~settled(now[3], now[4], _LAST_STEP, NOISY_STEP) & jnp.isfinite(now[3])

    def advance(now: tuple[Array, ...]) -> tuple[Array, Array, Array, Array, Array]:
        state = jnp.where(running(now)[:, None], now[0] + now[1], now[0])
        correction, tangents, _ = stack.respond(params_at, varied, state.ravel())
        correction, before = correction.reshape(count, -1), jnp.where(running(now), now[3], now[4])
        return state, correction, tangents, jax.vmap(largest_relative)(correction, state), before

    rows, ones = start.reshape(count, -1), jnp.ones(count)
    blank = (rows, jnp.zeros_like(rows), jnp.zeros((len(varied), len(start))), ones, ones)
    state, correction, tangents, last, before = until_all_end(
        lambda now: running(now).any(), advance, blank, most_policy_steps(rows[0])
    )
    converged = settled(last, before, _LAST_STEP, NOISY_STEP)
    return (
        (state + correction).ravel(),
        tangents,
        converged & stack.each("resolved", params_at(varied), state.ravel()),
    )


class Expansion(NamedTuple):
    """Targets and counterfactual solutions, with their partial derivatives in the varied parameters."""

    value: Float[Array, " targets"]
    jacobian: Float[Array, "targets varied"]
    states: list[State]
    tangents: list[Float[Array, "varied state"]]


class Targets(eqx.Module):
    """The estimated parameters, followed by the user's targets.

    `changes` lists the distinct models that must be solved. `slots` gives, for each target, the positions
    in that list of those that it takes, with -1 for the problem's own state. `shared` marks the changes that
    bring a copy of the problem's estimated transitions, which must be estimated again with them.
    `stacks` groups the changes that are solved together, and `batches` the targets that are evaluated together.
    """

    items: tuple[Any, ...]
    changes: tuple[Counterfactual, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    slots: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shared: tuple[bool, ...] = eqx.field(static=True)
    stacks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    batches: tuple[tuple[int, ...], ...] = eqx.field(static=True)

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
                target = problem.target_for(target, params, fit.point.state)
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
        self.shared = tuple(_shares_estimate(change, problem) for change in changes)
        # Forms are compared here, because different functions of one source are equal once they are stamped.
        forms = [form_of_change(each, model, params) if len(changes) > 1 else None for each in changes]  # type: ignore[arg-type]
        self.stacks = grouped(forms)
        stack_of = {slot: index for index, stack in enumerate(self.stacks) for slot in stack}
        self.batches = grouped(
            [
                (form(_whole(target)), [stack_of.get(slot) for slot in own])
                if isinstance(target, Target)
                else None
                for target, own in zip(items, slots, strict=True)
            ]
        )

    def _change(self, slot: int, problem: AbstractProblem) -> Counterfactual:
        change = self.changes[slot]
        if not self.shared[slot]:
            return change
        current = _transitions(change).with_counts(problem.statistics()[MOVES])
        return eqx.tree_at(_transitions, change, current)

    def _members(self, problem: AbstractProblem) -> list[Changes]:
        model: Any = problem.dynamic_model()
        return [Changes(model, tuple(self._change(slot, problem) for slot in stack)) for stack in self.stacks]

    def systems(self, problem: AbstractProblem) -> list[Stack]:
        return list(map(Stack, self._members(problem)))

    def values(self, problem: AbstractProblem, params: Params, state: State, states: list[State]) -> Params:
        """The user's targets, given the roots of the problem's equations and of `systems`."""
        model, values = problem.dynamic_model(), dict[int, Any]()
        scenarios = {-1: Scenario(model, params, problem.model_state(params, state))}  # type: ignore[arg-type]
        for stack, members, roots in zip(self.stacks, self._members(problem), states, strict=True):
            parts = zip(stack, members.applied(params), jnp.split(roots, len(stack)), strict=True)
            scenarios |= {slot: Scenario(*changed, root) for slot, changed, root in parts}

        for batch in self.batches:
            target, own = self.items[batch[0]], [scenarios[slot] for slot in self.slots[batch[0]]]
            if len(batch) > 1:
                values |= self._together(batch, scenarios)
            elif isinstance(target, Target):
                values[batch[0]] = target.evaluate(*own)
            elif own and model is None:
                values[batch[0]] = target(params, problem.equations().reported(params, state))  # type: ignore[union-attr]
            else:
                values[batch[0]] = target(params, *(each.solution() for each in own))
        return {name: _as_value(name, values[index]) for index, name in enumerate(self.names)}

    def _together(self, batch: tuple[int, ...], scenarios: dict[int, Scenario]) -> dict[int, Array]:
        """Targets of one form, by one mapped evaluation. Those that are parts of one table share it."""
        cases: list[Any] = [
            (_whole(self.items[at]), *(scenarios[slot] for slot in self.slots[at])) for at in batch
        ]
        groups = grouped([list(map(id, jax.tree.leaves(case))) for case in cases])
        tables = map_alike(lambda whole, *own: whole.evaluate(*own), [cases[group[0]] for group in groups])
        return {
            batch[at]: self.items[batch[at]].pick(table, cases[at][-1].model)
            for group, table in zip(groups, jnp.unstack(tables), strict=True)
            for at in group
        }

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
        for stack, start in zip(self.systems(problem.at_estimate(params, point.state)), starts, strict=True):
            start = _started(stack, params, start)
            state, slope, converged = (_follow if near else _find)(stack, params_at, varied, start)
            valid = jnp.where(converged & stack.each("admissible", params), 1, jnp.nan)
            states.append((state.reshape(len(valid), -1) * valid[:, None]).ravel())
            slopes.append(slope)
        return self.differentiate(problem, layout, point, tangents, states, slopes)

    def differentiate(
        self,
        problem: AbstractProblem,
        layout: Layout,
        point: Point,
        tangents: Array,
        states: list[State],
        slopes: list[Array],
    ) -> Expansion:
        """`expand`, given each counterfactual's solution and its tangents."""
        params_at, varied = layout.varied(point)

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


def _whole(target: Target) -> Target:
    """What is left to evaluate once the counterfactual is solved."""
    return eqx.filter(
        target.whole(),
        lambda node: not isinstance(node, Counterfactual),
        is_leaf=lambda node: isinstance(node, Counterfactual),
    )


def _as_value(name: str, value: Any) -> Array:
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"The target {name!r} must return a number or an array, not {value!r:.60}."
        ) from None


def _transitions(change: Counterfactual) -> Any:
    """The transitions that a change brings, or None."""
    return getattr(change.model, "transitions", None) if change.transitions is None else change.transitions


def _shares_estimate(change: Counterfactual, problem: AbstractProblem) -> bool:
    both: Any = _transitions(change), problem.estimated_transitions()
    if not all(isinstance(each, EstimatedTransitions) for each in both) or is_traced(both):
        return False
    is_joint = problem.sampling_design().sample.likelihood_has_moves
    return MOVES in problem.statistics() and not is_joint and np.array_equal(both[0].counts, both[1].counts)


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
