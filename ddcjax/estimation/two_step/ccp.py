"""The two-step estimator of Hotz and Miller (1993), from conditional choice probabilities."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.data.labels import in_order
from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.dynamic.equations import Equations, State
from ddcjax.errors import InputError, require_known
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.two_step.first_stage import Table, TwoStepProblem
from ddcjax.runtime.packing import Params, as_numbers
from ddcjax_kernels.arrays import is_traced
from ddcjax_kernels.bellman.choice import sum_over_actions

METHODS = ("likelihood", "distance")


def value_gaps(problem: TwoStepProblem, params: Params, values: Table) -> Table:
    """Values less those that the first stage implies. In the model, each state's gaps are equal."""
    corrections = problem.model.shocks.bind(params).corrections(problem.log_probabilities)
    return jnp.where(problem.available, values + corrections, 0)


def precise_distance(problem: TwoStepProblem, gaps: Table) -> Float[Array, ""]:
    """Half the squared gaps, weighted by the inverse variance of the observed log-odds."""
    probabilities = jnp.exp(problem.log_probabilities)
    centred = gaps - sum_over_actions(probabilities * gaps)
    return problem.counts.sum(axis=1) @ sum_over_actions(probabilities * centred**2) / 2


class CCP(TwoStepProblem):
    """Estimate choice probabilities first, then the parameters, without ever solving the model.

    Args:
        model: The model.
        data: A `Panel`, or counts by (state, action).
        method: "likelihood" maximises the pseudo-likelihood of the best response to the first stage.
            "distance" brings the utilities as near as it can to those that the first stage implies,
            as in equation (22) of Lau (2024).
        first_stage: "frequency", "logit", or a (states, actions) array of probabilities. By frequency, a
            state where an available action is never chosen gets one more observation, split in the
            whole sample's shares, with a warning.
        features: The logit's regressors, one row per state. A constant is added.
        degree: Without features, the logit is a polynomial of this degree (2 by default) in the panel's
            state columns, or else in the state's number.
        weight: For "distance": "identity" (the default), "precision" (the inverse variance of the
            observed log-odds), or a positive semidefinite matrix or its diagonal. Its rows run over
            the states of each action but the reference, action by action.
        reference: For "distance": the action whose utility is taken from the model. It must be
            available in every state. The default is the last action.
    """

    shortcuts = ("plain errors",)
    takes_games = True

    weight: Any
    method: str = eqx.field(static=True)
    reference: int = eqx.field(static=True)

    def __init__(
        self,
        model: ChoiceModel,
        data: Any,
        *,
        method: str = "likelihood",
        first_stage: Any = "frequency",
        features: Any = None,
        degree: int | None = None,
        weight: Any = None,
        reference: str | int | None = None,
    ) -> None:
        super().__init__(model, data, first_stage, features, degree)
        require_known(method, METHODS, "method")
        if method != "distance" and (weight is not None or reference is not None):
            raise InputError("weight and reference belong to the minimum distance. Add method='distance'.")
        self.method = method
        self.reference = len(model.actions) - 1 if reference is None else model.action_index(reference)
        self.weight = _as_weight(
            "identity" if weight is None else weight, self.counts.size - model.n_situations
        )

    def name(self) -> str:
        return "CCP pseudo-likelihood" if self.method == "likelihood" else "CCP minimum distance"

    def fits_choices(self) -> bool:
        return self.method == "likelihood"

    def _implied_values(self) -> Equations:
        first = self.log_probabilities
        always = jnp.zeros_like(first).at[self.reference].set(1)
        return self.model.implied_values(first, jnp.exp(first) if self.method == "likelihood" else always)

    def equations(self) -> Equations | None:
        # Backward induction has no factorisation for a batch to share.
        return self._implied_values() if self.model.horizon is None else None

    def reports_state(self) -> bool:
        return False

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        state = state if self.model.horizon is None else self._implied_values().solve(params)
        if self.method == "likelihood":
            return -log_likelihood(self.counts, self.model.choice(params, state).log_probabilities)
        values = self.model.choice_values(params, state)
        gaps = value_gaps(self, params, values)
        if isinstance(self.weight, str):
            return precise_distance(self, gaps)
        gaps = jnp.delete(
            jnp.where(self.available, gaps - gaps[self.reference], 0), self.reference, 0
        ).ravel()
        return gaps @ (self.weight @ gaps if self.weight.ndim == 2 else self.weight * gaps)

    def check(self, params: Params) -> None:
        super().check(params)
        if self.method == "distance" and not is_traced(self.available):
            there = np.asarray(self.available)[self.reference]
            if not there.all():
                raise InputError(
                    f"The reference action {self.model.actions[self.reference]!r} is not available in state "
                    f"{there.argmin()}. Set reference= to one that always is, or use method='likelihood'."
                )


def _as_weight(weight: Any, size: int) -> Any:
    """The word "precision", a diagonal or a matrix."""
    if isinstance(weight, str):
        require_known(weight, ("identity", "precision"), "weight")
        return weight if weight == "precision" else np.ones(size)
    weight = as_numbers(in_order(weight, "weight"), "weight")
    if weight.shape not in ((size,), (size, size)):
        raise InputError(
            f"weight must have {size} rows, one per state for each action but the reference; got {weight.shape}."
        )
    spectrum = weight if weight.ndim == 1 else np.linalg.eigvalsh((weight + weight.T) / 2)
    if spectrum.max() <= 0 or spectrum.min() < -1e-10 * spectrum.max():
        raise InputError("weight must be positive semidefinite, and not zero.")
    return weight
