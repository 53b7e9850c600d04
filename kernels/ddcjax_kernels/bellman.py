"""Bellman's equation in relative values: g + h = T(h), with V = g / (1 - beta) + h and h[0] = 0."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax_kernels.arrays import frozen
from ddcjax_kernels.choice import Choice, logit
from ddcjax_kernels.linear import Factorisation
from ddcjax_kernels.operators import Operator, Terminal
from ddcjax_kernels.policy import Packed, Policy, continuation, relative
from ddcjax_kernels.roots import Root, default_tolerance, implicit, iterate

METHODS = ("policy", "value", "hybrid")

# The hybrid method leaves value iteration at this residual, or after this many steps.
_HYBRID_TOLERANCE, _HYBRID_STEPS = 1e-3, 20


def most_policy_steps(start: Packed) -> int:
    """Far from the solution, policy iteration may carry news back by only one state a step."""
    return 100 + min(len(start), 900)


class Bellman(NamedTuple):
    """One decision problem in numbers. Its unknown is the packed vector of `policy`."""

    utility: Float[Array, "actions states"]
    transitions: Sequence[Operator]
    beta: Any
    choose: Callable[[Array], Choice] = logit

    def values(self, packed: Packed) -> Float[Array, "actions states"]:
        """Choice-specific values, less beta g / (1 - beta)."""
        return self.utility + continuation(self.transitions, self.beta, packed)

    def choice(self, packed: Packed) -> Choice:
        return self.choose(self.values(packed))

    def examine(self, packed: Packed) -> tuple[Float[Array, " states"], Float[Array, "actions states"]]:
        """The residual V - T(V), and the choice probabilities."""
        choice = self.choice(packed)
        return packed[0] + relative(packed) - choice.expected_maximum, choice.probabilities

    def residual(self, packed: Packed) -> Float[Array, " states"]:
        return self.examine(packed)[0]

    def factorise(self, packed: Packed) -> Factorisation:
        """The derivative of the residual."""
        return Policy(self.transitions, self.choice(packed).probabilities, self.beta).factorise()

    def find(
        self,
        start: Packed,
        method: str = "policy",
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> Root:
        """Solve from `start`, with no derivatives."""
        tolerance = default_tolerance(start) if tolerance is None else tolerance
        if method == "value":
            return iterate(self.examine, self._value_step, start, tolerance, max_steps or 10_000_000)
        steps: Any = 0
        if method == "hybrid":
            start, _, steps = iterate(self.examine, self._value_step, start, _HYBRID_TOLERANCE, _HYBRID_STEPS)
        root = iterate(
            self.examine, self._newton_step, start, tolerance, max_steps or most_policy_steps(start)
        )
        return root._replace(steps=root.steps + steps)

    def solve(
        self, start: Packed | None, method: str, tolerance: float | None, max_steps: int | None
    ) -> Root:
        """Solve, with implicit derivatives. A failure holds NaN."""
        still = frozen(self)
        start = jnp.zeros_like(still.utility[0]) if start is None else frozen(start)
        root = frozen(still.find(start, method, tolerance, max_steps))
        jacobian = frozen(still.factorise(root.value))
        value = root.value
        if tolerance is None and method != "value":
            # One more Newton step costs only a solve, and removes the error that the tolerance allows.
            value = value - jacobian.solve(frozen(still.residual(value))[None])[0]
        converged = root.converged & jnp.isfinite(value).all() & (self.beta >= 0) & (self.beta < 1)
        value = implicit(self.residual, value, jacobian) * jnp.where(converged, 1, jnp.nan)
        return Root(value, converged, root.steps)

    def _newton_step(self, packed: Packed, residual: Array, probabilities: Array) -> Packed:
        jacobian = Policy(self.transitions, probabilities, self.beta).factorise()
        return packed - jacobian.solve(residual[None])[0]

    def _value_step(self, packed: Packed, residual: Array, _: Array) -> Packed:
        # Without a terminal action the level of V affects nothing, so g can jump to its limit.
        ends = any(isinstance(operator, Terminal) for operator in self.transitions)
        step = residual - residual[0]
        return packed - step.at[0].set(residual[0] * (1 - self.beta if ends else 1))
