"""The values that one agent's choice probabilities imply (Hotz and Miller 1993)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.choice_model import Table
from ddcjax.dynamic.equations import Equations, State
from ddcjax.runtime.packing import Params
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.factors import Factorisation
from ddcjax_kernels.linalg.roots import Root


def expected_flow(
    model: Any, params: Params, log_probabilities: Table, policy: Table
) -> Float[Array, " states"]:
    """Utility plus the Hotz-Miller correction, averaged with the weights `policy`."""
    gross = model.flow_utility(params).T + model.shocks.bind(params).corrections(log_probabilities)
    flow = sum_over_actions(policy * jnp.where(jnp.isneginf(log_probabilities), 0, gross))
    return flow * jnp.where(model.equations().admissible(params), 1, jnp.nan)


class ImpliedValues(Equations):
    """(I - beta F) v = flow: the values that choice probabilities imply, where F and the flow follow `policy`.

    If the probabilities are the model's own, every policy gives the same answer.
    """

    has_one_root = True

    model: Any
    log_probabilities: Table
    policy: Table

    def _flow(self, params: Params) -> Float[Array, " states"]:
        return expected_flow(self.model, params, self.log_probabilities, self.policy)

    def initial(self, params: Params) -> State:
        return jnp.zeros(self.model.n_states)

    def residual(self, params: Params, state: State) -> State:
        return self.model.policy(params, self.policy).apply(state) - self._flow(params)

    def factorise(self, params: Params, state: State) -> Factorisation:
        return self.model.policy(params, self.policy).factorise()

    def solve(self, params: Params, start: State | None = None) -> State:
        return self.model.policy(params, self.policy).evaluate(self._flow(params))

    def find(self, params: Params, start: State) -> Root:
        # There is no iteration to fail. A flow that is undefined shows as NaN in the criterion.
        return Root(self.solve(params), jnp.array(True), jnp.array(1))
