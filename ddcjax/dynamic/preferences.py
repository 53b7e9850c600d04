"""Bellman's equation under present bias, or with a discount factor that depends on the state.

With f(a) = β(s) E[V′ | s, a] and a present bias b, the agent chooses by u + b f + shock. A naive one expects to choose
by u + f in the future, so V is the usual value. A sophisticated one knows better:

    V = E max(u + b f + shock) + (1 − b) Σ P(a) f(a).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.runtime.packing import Params
from ddcjax_kernels import Choice, Values
from ddcjax_kernels.arrays import frozen
from ddcjax_kernels.bellman.actions import expectations
from ddcjax_kernels.bellman.choice import Table, choose_centred, sum_over_actions
from ddcjax_kernels.bellman.policy import Policy
from ddcjax_kernels.linalg.factors import Factorisation
from ddcjax_kernels.linalg.roots import Root

PRESENT_BIAS = "present_bias"


class Impatient(eqx.Module):
    """What stands in for the `standard` equation of a model. Its unknown is V itself."""

    standard: Any
    discount: Float[Array, "#states"]
    bias: Any
    is_naive: bool = eqx.field(static=True)
    absolute = True

    @property
    def utility(self) -> Table:
        return self.standard.utility

    @property
    def transitions(self) -> Any:
        return self.standard.transitions

    def _ahead(self, value: State) -> Table:
        return self.discount * expectations(self.transitions, value)

    def future(self, value: State) -> Table:
        """What the future adds to each action, as the agent weighs it when it chooses."""
        return self.bias * self._ahead(value)

    def values(self, value: State) -> Table:
        return self.utility + self.future(value)

    def choice(self, value: State) -> Choice:
        return choose_centred(self.standard.choose, self.utility, self.future(value))

    def unpack(self, value: State) -> Values:
        return Values(value, jnp.zeros(()), value)

    def _worth(self, ahead: Table) -> State:
        bias = 1.0 if self.is_naive else self.bias
        choice = choose_centred(self.standard.choose, self.utility, bias * ahead)
        return choice.expected_maximum + (1 - bias) * sum_over_actions(choice.probabilities * ahead)

    def residual(self, value: State) -> State:
        return value - self._worth(self._ahead(value))

    def factorise(self, value: State) -> Factorisation:
        """The derivative of the residual is that of a policy, whose weights need not be probabilities."""
        weights = jax.grad(lambda ahead: self._worth(ahead).sum())(self._ahead(value))
        policy = self.standard.policy(2 * self.discount * weights)._replace(beta=0.5)
        return (policy._replace(absolute=True) if isinstance(policy, Policy) else policy).factorise()

    def resolved(self, value: State) -> Bool[Array, ""]:
        return jnp.array(True)

    def find(self, start: State, *_: Any) -> Root:
        return _Newton(self).find({}, start)

    def solve(self, *_: Any) -> Root:
        root = frozen(frozen(self).find(jnp.zeros(self.utility.shape[1])))
        return root._replace(
            value=_Newton(self).differentiable({}, root.value) * jnp.where(root.converged, 1, jnp.nan)
        )


class _Newton(Equations):
    equation: Impatient

    def initial(self, params: Params) -> State:
        return jnp.zeros(self.equation.utility.shape[1])

    def residual(self, params: Params, state: State) -> State:
        return self.equation.residual(state)

    def factorise(self, params: Params, state: State) -> Factorisation:
        return self.equation.factorise(state)
