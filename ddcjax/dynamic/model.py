"""A dynamic discrete choice model."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.data import Counts, Panel
from ddcjax.data.labels import in_state_order
from ddcjax.dynamic import checks
from ddcjax.dynamic.choice_model import ChoiceModel, Table
from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.implied_values import ImpliedValues
from ddcjax.dynamic.named.primitives import Parameters, as_number
from ddcjax.dynamic.named.space import State as NamedState
from ddcjax.dynamic.observed import Observed
from ddcjax.dynamic.preferences import PRESENT_BIAS, Impatient
from ddcjax.dynamic.shocks import Gumbel, Shocks
from ddcjax.dynamic.solution import Solution
from ddcjax.dynamic.transitions.estimated import EstimatedTransitions
from ddcjax.errors import InputError, require_known
from ddcjax.runtime.compilation.compiling import run_filtered
from ddcjax.runtime.packing import Params, as_count
from ddcjax.runtime.tracing import Function
from ddcjax_kernels import Choice, Dense, Terminal, as_operator
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.actions import ByAction, by_action
from ddcjax_kernels.bellman.equation import Bellman
from ddcjax_kernels.bellman.policy import Policy
from ddcjax_kernels.linalg.factors import Factorisation
from ddcjax_kernels.linalg.operators import Operator, Transition
from ddcjax_kernels.linalg.roots import Root


class ByAge(Transition):
    """Transitions as given for each age: every array of `step` has a leading axis of `ages`."""

    step: Operator
    ages: int = eqx.field(static=True)
    n_states: int = eqx.field(static=True)

    def _shape(self) -> tuple[int, Any]:
        return self.n_states, float

    def mv(self, vector: Array) -> Array:
        raise InputError(
            "transitions must be an (actions, states, states) array or a list of matrices, but has four axes. "
            "For transitions that depend on age, use FiniteHorizon."
        )


def as_operators(given: Any, detect: bool) -> tuple[Operator | None, ...]:
    """One double-precision operator per action. None, for a terminal action, passes through."""
    if _axes(given) == 4:
        return _stacked_by_age(given, detect)
    if isinstance(given, str | dict) or not hasattr(given, "__len__") or getattr(given, "ndim", 3) != 3:
        raise InputError(
            "transitions must be an (actions, states, states) array, a list with one matrix or operator per "
            f"action, or a function of the parameters that returns one of those; got {describe_result(given)}."
        )
    given = in_state_order(given, "A transition matrix")
    try:
        operators = tuple(None if each is None else as_operator(each, detect) for each in given)
    except (ValueError, TypeError) as error:
        raise InputError(f"transitions: {error}") from error
    return jax.tree.map(lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, operators)


def _axes(given: Any) -> int:
    """The number of axes of an array, or of nested lists of arrays and operators."""
    if isinstance(given, list | tuple):
        return 1 + next((_axes(each) for each in given if each is not None), 0)
    return 2 if isinstance(given, Operator) else getattr(given, "ndim", 0)  # type: ignore[misc]


def _stacked_by_age(given: Any, detect: bool) -> tuple[Operator | None, ...]:
    """From transitions for each age, one operator per action. A structure that every age shares is kept."""
    if not len(given):
        raise InputError("transitions is empty: give the matrices of each age.")
    if hasattr(given, "ndim") and (is_traced(given) or not detect):
        return tuple(
            ByAge(
                jax.tree.map(lambda _, a=action: given[:, a].astype(float), first),
                len(given),
                given.shape[-1],
            )
            for action, first in enumerate(as_operators(given[0], detect=False))
        )
    by_age = [as_operators(each, detect) for each in given]
    sizes = {tuple(None if each is None else each.in_size() for each in operators) for operators in by_age}
    if len(sizes) > 1:
        raise InputError("Every age must have the same number of transition matrices, of the same size.")
    stack = jnp.stack if is_traced(by_age) else np.stack

    def stacked(steps: Sequence[Operator]) -> ByAge:
        forms = {(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in steps}
        if len(forms) > 1:
            steps = [
                Dense(each.as_matrix() if is_traced(each) else checks.as_sparse(each).toarray())
                for each in steps
            ]
        return ByAge(jax.tree.map(lambda *leaves: stack(leaves), *steps), len(steps), steps[0].in_size())

    return tuple(None if steps[0] is None else stacked(steps) for steps in zip(*by_age, strict=True))


def describe_result(found: Any) -> str:
    """What a user's function returned, for an error message."""
    return f"shape {found.shape}" if hasattr(found, "shape") else f"a {type(found).__name__}"


def as_transitions(given: Any, detect: bool = True) -> Any:
    """Transitions as a model holds them: operators, a first-stage estimate, or a function."""
    if isinstance(given, EstimatedTransitions):
        return given
    return Function(given, "transitions") if callable(given) else as_operators(given, detect)


class Model(ChoiceModel):
    """An agent who picks one of finitely many actions in each of finitely many states, for ever.

    Args:
        utility: A JAX function from the dict of all parameters to a (states, actions) array. -inf marks
            an action that is not available. The discount factor is the parameter "beta".
        transitions: An (actions, states, states) array; a list of dense or sparse matrices or of
            operators; an estimate from `ddcjax.transitions`; or a function of the parameters that returns
            an array or such a list. Rows are today's states.
        actions: The actions' names. The default is "0", "1", ...
        terminal: The actions that end the problem. Their matrices are ignored, and may be None.
        shocks: The distribution of the additive shocks, mean-zero Gumbel by default.
        n_states: Needed only if transitions is a function and some parameter is an array.
        detect_structure: Whether to look for banded, triangular and low-rank matrices. The result of a
            function is never searched, because a zero at one parameter value may not be one at another.
    """

    shortcuts = ("logit derivatives",)

    utility: Function
    transitions: Any
    shocks: Shocks
    actions: tuple[str, ...] = eqx.field(static=True)
    terminal: tuple[str, ...] = eqx.field(static=True)
    n_states: int = eqx.field(static=True)
    discount: Function | None = eqx.field(default=None, kw_only=True)
    present_bias: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __init__(
        self,
        utility: Callable[[Params], Any],
        transitions: Any,
        actions: Sequence[str] | None = None,
        *,
        terminal: Sequence[str | int] | str = (),
        shocks: Shocks | None = None,
        n_states: int | None = None,
        detect_structure: bool = True,
    ) -> None:
        self.utility = Function(utility, "utility")
        self.transitions = as_transitions(transitions, detect_structure)
        if not isinstance(shocks, Shocks | None):
            raise InputError(f"shocks must come from ddcjax.shocks, such as Gumbel(); got {shocks!r}.")
        self.n_states, n_actions = _dimensions(self.utility, self.transitions, n_states, actions)
        self.actions = tuple(map(str, range(n_actions) if actions is None else actions))
        if isinstance(actions, str) or len(set(self.actions)) != len(self.actions):
            raise InputError(f"actions must be a sequence of different names, not {actions!r}.")
        self.shocks = (Gumbel() if shocks is None else shocks).for_actions(self.actions)
        terminal = (terminal,) if isinstance(terminal, str | int) else terminal
        self.terminal = tuple(self.actions[self.action_index(action)] for action in terminal)
        if isinstance(self.transitions, tuple) and not self.horizon:
            # Stacked once, here, since a compiled program would copy the matrices at every step.
            operators = self.operators({})
            self.transitions = operators if isinstance(operators, ByAction) else self.transitions

    def __check_init__(self) -> None:
        estimated = self.transitions
        if isinstance(estimated, EstimatedTransitions) and estimated.actions != self.actions:
            raise InputError(
                f"The transitions were estimated for the actions {estimated.actions}, but the model has "
                f"{self.actions}. Give both the same names in the same order."
            )
        if isinstance(self.transitions, Sequence):
            operators = self.operators({})
            if not is_traced(operators):
                self._check_transitions(operators, None)

    def operators(self, params: Params) -> Sequence[Operator]:
        """One transition operator per action."""
        given = self.transitions
        if isinstance(given, ByAction) and not any(given.places[self.action_index(a)] for a in self.terminal):
            return given
        return by_action(self._given_operators(params, self.n_states))

    def _given_operators(self, params: Params, size: int) -> tuple[Operator, ...]:
        """The transitions as the user gave them, each among `size` states."""
        given = self.transitions
        if isinstance(given, EstimatedTransitions):
            given = given.operators()
        elif isinstance(given, Function):
            given = as_operators(given(params), detect=False)
        if len(given) != len(self.actions):
            raise InputError(f"There are {len(given)} transition matrices for the actions {self.actions}.")
        operators = []
        for action, operator in zip(self.actions, given, strict=True):
            if action in self.terminal:
                operator = Terminal(size)
            if operator is None:
                raise InputError(
                    f"{action!r} has no transition matrix. Give it one, or list it in terminal=."
                )
            if operator.in_size() != size or operator.out_size() != size:
                raise InputError(
                    f"The transition matrix of {action!r} is {operator.out_size()} x {operator.in_size()}, "
                    f"but the model has {size} states."
                )
            operators.append(operator)
        return tuple(operators)

    def flow_utility(self, params: Params) -> Float[Array, "states actions"]:
        """The utility function's result, with its shape checked."""
        utility, expected = self.utility(params), (self.n_states, len(self.actions))
        if getattr(utility, "shape", None) != expected:
            raise InputError(
                f"utility must return an array of shape (states, actions) = {expected}, not {describe_result(utility)}."
            )
        return utility.astype(float)

    def with_utility_at(self, params: Params) -> Self:
        table = jax.tree_util.Partial(_constant, jnp.asarray(self.utility(params), float))
        return self.replace(utility=Function(table, "utility"))

    def with_present_bias(self, kind: str) -> Self:
        """The model of an agent who discounts the whole future once more, by the parameter "present_bias".

        A "naive" agent expects to have no such bias in later periods, and a "sophisticated" one knows that it will.
        """
        require_known(kind, ("naive", "sophisticated"), "kind of present bias")
        return self.replace(present_bias=kind)

    def with_discount(self, factor: Callable[..., Any]) -> Self:
        """The model whose discount factor in each state is `factor(s, p)`, a JAX function that may read p["beta"]."""
        return self.replace(discount=Function(factor, "The discount factor"))

    @property
    def is_exponential(self) -> bool:
        """Whether the future is discounted by beta alone."""
        return self.discount is None and self.present_bias is None

    def require_standard(self, user: str) -> None:
        """Raise unless shocks are additive, there are no outcomes, and the future is discounted by beta alone."""
        if not self.is_exponential or self.prefers_rows:
            what = "present bias or a discount factor that depends on the state"
            what = "outcomes, or shocks that the rewards read" if self.is_exponential else what
            raise InputError(
                f"{user} cannot take a model with {what}. NFXP and the analyses of fixed parameters can."
            )

    def _standard_bellman(self, params: Params) -> Any:
        return Bellman(
            self.flow_utility(params).T, self.operators(params), params["beta"], self._chooser(params)
        )

    def _chooser(self, params: Params) -> Callable[[Array], Choice]:
        return self.shocks.chooser(params)

    def _discounts(self, params: Params) -> Float[Array, "#states"]:
        if (factor := self.discount) is None:
            return jnp.reshape(params["beta"], 1)
        return self.state_function(
            lambda s: as_number(factor(s, Parameters(params)), "The discount factor"), params
        )

    def bellman(self, params: Params) -> Any:
        """The model in numbers, for the kernels."""
        checks.require_beta(params)
        if self.is_exponential:
            return self._standard_bellman(params)
        bias = Parameters(params)[PRESENT_BIAS] if self.present_bias else 1.0
        return Impatient(
            self._standard_bellman(params),
            self._discounts(params),
            bias,
            self.present_bias != "sophisticated",
        )

    def has_valid_discounts(self, params: Params) -> Any:
        if self.is_exponential:
            return True
        equation = self.bellman(params)
        below = jnp.inf if self.horizon else 1
        return (equation.bias >= 0) & jnp.all((equation.discount >= 0) & (equation.discount < below))

    def policy(self, params: Params, probabilities: Float[Array, "actions states"]) -> Policy:
        """What values a flow when choices follow these probabilities."""
        return self._standard_bellman(params).policy(probabilities)

    def choice(self, params: Params, state: State) -> Choice:
        """Choice probabilities, as (actions, states), at a solution of `equations()`."""
        return self.bellman(params).choice(state)

    def choice_values(self, params: Params, state: State) -> Table:
        return self.bellman(params).values(state)

    def available_at(self, params: Params) -> Bool[Array, "actions states"]:
        return -np.inf < self.flow_utility(params).T

    def implied_values(self, log_probabilities: Table, policy: Table) -> Equations:
        return ImpliedValues(self, log_probabilities, policy)

    def equations(self) -> Equations:
        return BellmanEquations(self)

    def value(self, params: Params, state: State) -> Float[Array, " states"]:
        """The value function that a solution of `equations()` stands for."""
        return self.bellman(params).unpack(state).value

    def solution(self, params: Params, state: State) -> Solution:
        return _solution(self.bellman(params), state, 0, self.actions, self.horizon)

    def solve(self, params: Params, *options: Any) -> tuple[State, Solution]:
        admissible = self.equations().admissible(params) if is_traced((self, params)) else np.True_
        given = self.bellman(params), admissible, options, self.actions, self.horizon
        return run_filtered(_solve, *given, thorough=self.is_simulated)

    def mean_weights(self) -> Float[np.ndarray, " states"]:
        """The weights of a plain mean over the states that an agent may start in."""
        return np.full(self.n_states, 1 / self.n_states)

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """Bounds that hold whenever these parameters are estimated."""
        return {"beta": (0.0, checks.LARGEST_BETA)} | self.shocks.natural_bounds()

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the model means anything at parameters that may be traced."""
        valid = (params["beta"] >= 0) & (params["beta"] < 1) & self.shocks.bind(params).admissible()
        if not isinstance(self.transitions, Function):
            return valid
        return valid & checks.are_probabilities(self.operators(params), self.flow_utility(params).T)

    def check_values(self, name: str, values: Any) -> None:
        """Raise if the parameter may not take one of these values."""
        if name == "beta":
            checks.check_beta(values)
        self.shocks.check_values(name, values)

    def numbered(self, panel: Panel) -> Panel:
        """The panel with this model's numbers for its states."""
        return panel

    def state_function(self, function: Callable[[Any], Array], params: Params) -> Float[Array, " states"]:
        """`function(s)` in each state. `s` holds the number of the "state" and, with a horizon, the "age"."""
        age, state = jnp.divmod(jnp.arange(self.n_states), self.n_states // (self.horizon or 1))
        values = {"age": age, "state": state} if self.horizon else {"state": state}
        return jax.vmap(lambda each: function(NamedState(each)))(values)

    def visits(self, params: Params, probabilities: Table, first: Array) -> Float[Array, " states"]:
        """With a horizon, the chance that one who starts from `first` is ever in each state: d = first + d F."""
        undiscounted = self._standard_bellman(params)._replace(beta=1.0).policy(probabilities)
        return undiscounted.factorise().solve_transposed(first[None])[0]

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """What the model says is observed with a choice."""
        return ()

    @property
    def prefers_rows(self) -> bool:
        """Whether its likelihood is taken row by row, and not from a table of counts."""
        return bool(self.outcome_names)

    @property
    def reads_covariates(self) -> bool:
        return False

    @property
    def is_simulated(self) -> bool:
        """Whether the rewards read the shocks, which are then integrated over draws."""
        return False

    def reseeded(self, seed: int) -> Self:
        """The same model with other draws."""
        raise InputError("This model integrates no shocks over draws, so it has no simulation error.")

    def cheaper(self, rows: int) -> Self | None:
        """A rougher model that is as quick to solve as this many rows are to evaluate, if that saves much."""
        return None

    def row_table(self, params: Params, state: State) -> Table:
        """What the likelihood of a row needs of a solution, by action and state."""
        return self.choice(params, state).log_probabilities

    def row_log_likelihoods(
        self,
        params: Params,
        entries: Float[Array, "actions rows"],
        rows: Observed,
        covariates: dict[str, Array],
    ) -> Float[Array, " rows"]:
        """The log-density of each row's choice and outcomes, given its state's `entries` in the `row_table`."""
        return jnp.take_along_axis(entries, rows.choice[None], 0)[0]

    def drawn_row(
        self, params: Params, state: Array, entries: Array, key: Array
    ) -> tuple[Array, dict[str, Array]]:
        """A random choice in one state, and its outcomes."""
        return jax.random.categorical(key, entries), {}

    def check_outcomes(self, panel: Panel) -> None:
        """Raise if the model could not have made these outcomes, whatever its parameters."""

    def state_columns(self) -> list[np.ndarray]:
        """The variables that make up the state, as numbers."""
        return list(np.divmod(np.arange(self.n_states), self.n_states // (self.horizon or 1)))

    def situation_features(self, data: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
        data = self.numbered(data) if isinstance(data, Panel) else data
        if not (isinstance(data, Panel) and len(data.variables) > 1 and data.n_states == self.n_states):
            return self.state_columns(), []
        levels = np.unravel_index(np.arange(self.n_states), [len(each.values) for each in data.variables])
        pairs = zip(data.variables, levels, strict=True)
        return [each.values[at] if each.values.dtype.kind in "iuf" else at for each, at in pairs], []

    def count_choices(self, panel: Panel) -> Counts:
        self.check_panel(panel := self.numbered(panel))
        return panel.choice_counts(self.n_states, self.actions)

    def check_panel(self, panel: Panel) -> None:
        """Raise if the model could not have made these histories, whatever its parameters."""

    def check(self, params: Params) -> Any:
        """Raise unless the model makes sense at `params`. Return where each action is available.

        Numbers that are being traced cannot be checked; the result is then None.
        """
        for name, value in params.items():
            if not is_traced(value):
                self.check_values(name, value)
        bellman = self.bellman(params)
        if not is_traced(valid := self.has_valid_discounts(params)) and not valid:
            raise InputError(
                "present_bias and each state's discount factor must not be negative, and with no horizon that factor "
                "must be below one."
            )
        if is_traced(bellman.utility):
            return None
        utility = np.asarray(bellman.utility).T
        self._check_utility(utility)
        if not is_traced(bellman.transitions):
            self._check_transitions(bellman.transitions, np.isfinite(utility))
        return np.isfinite(utility)

    def check_long_run(self, params: Params) -> Any:
        available, operators = self.check(params), self.operators(params)
        if (available is None or is_traced(operators)) and not self.horizon:
            return None
        return checks.check_stationary(operators, available, self.horizon)

    def _check_utility(self, utility: Float[np.ndarray, "states actions"]) -> None:
        checks.check_utility(utility, self.actions)

    def _check_transitions(self, operators: Sequence[Any], available: Any) -> None:
        checks.check_transitions(operators, self.actions, available)


def _constant(table: Array, params: Params) -> Array:
    return table


def _solution(bellman: Bellman, state: State, *labels: Any) -> Solution:
    found = *bellman.unpack(state), bellman.choice(state).probabilities.T, jnp.isfinite(state).all()
    return Solution(*found, *labels, transitions=bellman.transitions)  # type: ignore[misc]


def _solve(
    bellman: Bellman, admissible: Any, options: tuple[Any, ...], *labels: Any
) -> tuple[State, Solution]:
    root = bellman.solve(None, *options)
    state = root.value * jnp.where(admissible, 1, jnp.nan)
    return state, _solution(bellman, state, root.steps, *labels)


def _dimensions(utility: Function, transitions: Any, n_states: int | None, actions: Any) -> tuple[int, int]:
    """The numbers of states and actions."""
    if n_states is not None:
        n_states = as_count(n_states, "n_states")
    if isinstance(transitions, EstimatedTransitions):
        return n_states or transitions.n_states, len(transitions.actions)
    if isinstance(transitions, tuple):
        sizes = [each.in_size() for each in transitions if each is not None]
        if sizes:
            return n_states or sizes[0], len(transitions)
    if n_states is not None and actions is not None:
        return n_states, len(actions)
    try:
        *_, states, n_actions = jax.eval_shape(
            lambda x: utility(defaultdict(lambda: x)), np.float64(0.5)
        ).shape
    except (ValueError, AttributeError) as error:
        raise InputError(
            f"The model's size could not be read from utility, which must return a (states, actions) array ({error}). "
            "If a parameter is an array, give n_states= and actions=."
        ) from error
    return n_states or states, n_actions


class BellmanEquations(Equations):
    """V = E max over a of (u(a) + shock(a) + beta F(a) V). The state is V as the model's `bellman` packs it."""

    model: Model

    @property
    def has_one_root(self) -> bool:  # type: ignore[override]
        """A sophisticated agent plays a game with its later selves. If endless, it may have several equilibria."""
        return self.model.present_bias != "sophisticated" or bool(self.model.horizon)

    def initial(self, params: Params) -> State:
        # Outside a trace, jnp.zeros would compile a program of its own.
        size = self.model.n_states
        return jnp.zeros(size) if is_traced(params) else jax.device_put(np.zeros(size))

    def residual(self, params: Params, state: State) -> State:
        return self.model.bellman(params).residual(state)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        valid = self.model.admissible(params)
        return jnp.asarray(
            valid if self.model.is_exponential else valid & self.model.has_valid_discounts(params)
        )

    def reported(self, params: Params, state: State) -> Float[Array, " states"]:
        return self.model.value(params, state)

    def factorise(self, params: Params, state: State) -> Factorisation:
        return self.model.bellman(params).factorise(state)

    def resolved(self, params: Params, state: State) -> Bool[Array, ""]:
        return self.model.bellman(params).resolved(state)

    def find(self, params: Params, start: State) -> Root:
        return self.model.bellman(params).find(start)
