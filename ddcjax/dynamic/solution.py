"""Solving a model at given parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.ageing import BackwardInduction
from ddcjax.dynamic.checks import check_stationary
from ddcjax.dynamic.equations import State
from ddcjax.dynamic.model import Model
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.runtime.packing import as_count, as_numbers, as_params
from ddcjax.runtime.results import Result, live
from ddcjax_kernels.api import Values, unpack
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman import METHODS, Bellman
from ddcjax_kernels.stationary import stationary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Solution(Result):
    """The value function, value = gain / (1 - beta) + relative_value, and the choices that it implies.

    Near beta = 1, take differences of `gain` and `relative_value`: they keep digits that `value` loses.
    With a finite `horizon` the gain is zero, and the states run over all the ages.
    """

    kind = "solution"

    value: Float[Array, " states"]
    gain: Float[Array, ""]
    relative_value: Float[Array, " states"]
    choice_probabilities: Float[Array, "states actions"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    actions: tuple[str, ...] = eqx.field(static=True)
    horizon: int | None = eqx.field(default=None, static=True)
    transitions: Any = live()

    def stationary_distribution(self) -> Float[Array, " states"]:
        """The long-run distribution of the state under these choices."""
        if self.transitions is None:
            raise InputError("A loaded solution does not hold its transitions. Solve the model again.")
        concrete = not is_traced((self.transitions, self.choice_probabilities))
        if concrete or self.horizon:
            check_stationary(
                self.transitions, np.asarray(self.choice_probabilities) > 0 if concrete else None
            )
        found = _stationary(self.transitions, self.choice_probabilities.T)
        if not is_traced(found) and not np.isfinite(found).all():
            raise ConvergenceError("The stationary distribution was not found: the state mixes too slowly.")
        return found

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = ["value", *(f"P({action})" for action in self.actions)]
        table = np.column_stack([self.value, self.choice_probabilities])
        if self.horizon is None:
            return pd.DataFrame(table, columns=columns).rename_axis("state")
        ranges = range(self.horizon), range(len(table) // self.horizon)
        return pd.DataFrame(table, pd.MultiIndex.from_product(ranges, names=["age", "state"]), columns)

    def summary(self) -> "pd.DataFrame":
        frame = self.to_frame()
        return frame.iloc[np.unique(np.linspace(0, len(frame) - 1, 20).round().astype(int))]

    def plot(self) -> "Figure":
        from ddcjax.runtime.figures import panels

        if self.horizon is not None:
            frame = self.to_frame()
            with panels(frame.shape[1]) as (figure, axes):
                for each, (name, column) in zip(axes, frame.items(), strict=True):
                    figure.colorbar(each.imshow(column.unstack().T, origin="lower", aspect="auto"), ax=each)
                    each.set(xlabel="age", ylabel="state", title=name)
                    each.locator_params(integer=True)
                    each.grid(False)
            return figure
        with panels(2) as (figure, (left, right)):
            left.plot(self.relative_value)
            left.set(xlabel="state", title="Value, relative to state 0")
            right.legend(right.plot(self.choice_probabilities), self.actions)
            right.set(xlabel="state", title="Choice probabilities")
        return figure


def solution_at(bellman: Bellman, state: State, actions: tuple[str, ...], steps: Any = 0) -> Solution:
    """The solution that a root of Bellman's equation stands for."""
    choice, converged = bellman.choice(state), jnp.isfinite(state).all()
    if isinstance(bellman, BackwardInduction):
        value, horizon = choice.expected_maximum, bellman.transitions[0].horizon
        values = Values(value, jnp.zeros(()), value)
    else:
        values, horizon = unpack(state, bellman.beta), None
    return Solution(
        *values, choice.probabilities.T, converged, steps, actions, horizon, transitions=bellman.transitions
    )


def solve(
    model: Model,
    params: Mapping[str, Any],
    *,
    method: str = "policy",
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve Bellman's equation. It works under `jit`, `vmap` and `grad`, where a failure holds NaN.

    Args:
        model: The model.
        params: Every parameter that it reads, with the discount factor as "beta".
        method: "policy" iteration (Newton-Kantorovich), "value" iteration, or their "hybrid". A finite
            horizon is always solved exactly, by backward induction.
        tolerance: The largest residual of Bellman's equation, relative to one plus the largest
            relative value. By default the solution is exact to rounding.
        max_steps: The most steps to take.
    """
    require_model(model)
    require_known(method, METHODS, "method")
    if tolerance is not None and not as_numbers(tolerance, "tolerance") > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
    params = as_params(params, "params")
    model.check(params)
    admissible = model.equations().admissible(params) if is_traced((model, params)) else np.True_
    solution = _solve(model.bellman(params), admissible, model.actions, method, tolerance, max_steps)
    if not is_traced(solution) and not solution.converged:
        raise ConvergenceError(
            f"Bellman's equation was not solved in {solution.steps} steps of {method} iteration. "
            "Allow more steps, use method='policy', or rescale the utility.",
            solution,
        )
    return solution


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be a ddcjax.Model, not a {type(model).__name__}.")


@eqx.filter_jit
def _solve(bellman: Bellman, admissible: Any, actions: tuple[str, ...], *options: Any) -> Solution:
    root = bellman.solve(None, *options)
    return solution_at(bellman, root.value * jnp.where(admissible, 1, jnp.nan), actions, root.steps)


_stationary = eqx.filter_jit(stationary)
