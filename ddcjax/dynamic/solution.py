"""Solving a model at given parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.abstract import AbstractModel
from ddcjax.dynamic.checks import check_stationary
from ddcjax.dynamic.equations import State
from ddcjax.errors import ConvergenceError, InputError, require_known
from ddcjax.runtime.packing import as_count, as_numbers, as_params
from ddcjax.runtime.parallel.blas import one_blas_thread
from ddcjax.runtime.results import Result, live
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.actions import expectations
from ddcjax_kernels.bellman.equation import METHODS
from ddcjax_kernels.bellman.stationary import stationary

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
            available = np.asarray(self.choice_probabilities) > 0 if concrete else None
            check_stationary(self.transitions, available, self.horizon)
        found = stationary(self.transitions, self.choice_probabilities.T)
        if not is_traced(found) and not np.isfinite(found).all():
            raise ConvergenceError(
                "The stationary distribution cannot be told from others: the state passes too rarely between some "
                "sets of states. Give the weights of the states as an array."
            )
        return found

    def advance(self, distribution: Float[Array, " states"]) -> Float[Array, " states"]:
        """The distribution of the state one period later. It sums to less than one once agents have left."""
        if self.transitions is None:
            raise InputError("A loaded solution does not hold its transitions. Solve the model again.")
        flows = jnp.asarray(distribution, float) * self.choice_probabilities.T
        transposed = jax.vjp(lambda each: expectations(self.transitions, each), jnp.zeros_like(flows[0]))[1]
        return transposed(flows)[0]

    def mean_over_choices(self, table: Float[Array, "states actions"]) -> Float[Array, " states"]:
        """The mean of `table` in each state. Its entry for an action that is never taken may be anything."""
        usable = jnp.isfinite(table) | (self.choice_probabilities > 0)
        return (self.choice_probabilities * jnp.where(usable, table, 0)).sum(axis=-1)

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
        from ddcjax.runtime.display.figures import panels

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


def solve(
    model: AbstractModel,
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
        tolerance: The largest error in any state's value, relative to the size of the terms in its
            equation. By default the solution is exact to rounding.
        max_steps: The most steps to take.
    """
    require_model(model)
    require_known(method, METHODS, "method")
    if tolerance is not None and not as_numbers(tolerance, "tolerance") > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
    return root_and_solution(model, params, method, tolerance, max_steps)[1]


def root_and_solution(
    model: AbstractModel, params: Mapping[str, Any], method: str = "policy", *limits: Any
) -> tuple[State, Solution]:
    """`solve`, with the root of the model's equations."""
    params = as_params(params, "params")
    model.check(params)
    with one_blas_thread(getattr(model, "n_states", 0) ** 2):
        state, solution = jax.block_until_ready(model.solve(params, method, *limits))
    if not is_traced(solution) and not solution.converged:
        raise ConvergenceError(
            f"Bellman's equation was not solved in {solution.steps} steps of {method} iteration. "
            "Allow more steps, use method='policy', or rescale the utility: a close choice between values "
            "above about 1e9 is lost in rounding.",
            solution,
        )
    return state, solution


def require_model(model: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise InputError(f"model must be a ddcjax.Model, not a {type(model).__name__}.")
