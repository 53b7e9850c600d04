"""Pseudo-likelihoods: the likelihood of a step towards the model's solution, from given behaviour."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.choice_model import ChoiceModel, Table
from ddcjax.dynamic.equations import Equations, State
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.runtime.packing import Params
from ddcjax_kernels.linalg.factors import solve_linear


class _Step(AbstractProblem):
    likelihood: ClassVar[bool] = True

    model: ChoiceModel
    counts: Float[Array, "situations actions"]

    @abc.abstractmethod
    def values(self, params: Params) -> State: ...

    def respond(self, params: Params) -> tuple[Float[Array, ""], tuple[Table, State]]:
        """The criterion, with the choices and the values behind it."""
        values = self.values(params)
        response = self.model.choice(params, values).log_probabilities
        return -log_likelihood(self.counts, response), (response, values)

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        return self.respond(params)[0]


class BestResponse(_Step):
    """The step is the best response to given choice probabilities (Aguirregabiria and Mira 2002, 2007)."""

    log_probabilities: Table

    def implied_values(self) -> Equations:
        return self.model.implied_values(self.log_probabilities, jnp.exp(self.log_probabilities))

    def values(self, params: Params) -> State:
        return self.implied_values().solve(params)


class NewtonStep(_Step):
    """The step is v − J⁻¹ r(θ, v), with J the Jacobian at `state` and `at` (Dearing and Blevins 2025)."""

    at: Params
    state: State

    def values(self, params: Params) -> State:
        equations = self.model.equations()
        product = jax.linearize(lambda each: equations.residual(self.at, each), self.state)[1]
        step = solve_linear(
            product, equations.factorise(self.at, self.state), equations.residual(params, self.state)
        )
        return (self.state - step) * jnp.where(equations.admissible(params), 1, jnp.nan)
