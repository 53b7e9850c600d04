"""Bellman's equation in relative values: g + h = T(h), with V = g / (1 - beta) + h and h[0] = 0."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax_kernels.arrays import frozen, largest
from ddcjax_kernels.bellman.actions import are_terminal
from ddcjax_kernels.bellman.choice import (
    Choice,
    Table,
    centred,
    choose_centred,
    hard_maximum,
    is_resolved,
    logit,
    sum_over_actions,
)
from ddcjax_kernels.bellman.policy import (
    Packed,
    Policy,
    Values,
    are_plain,
    continuation,
    gain,
    relative,
    spans_scales,
    unpack,
)
from ddcjax_kernels.linalg.factors import Factorisation
from ddcjax_kernels.linalg.operators import Operator
from ddcjax_kernels.linalg.roots import Root, default_tolerance, implicit, iterate, least_accuracy, rounding

Found = TypeVar("Found")
METHODS = ("policy", "value", "hybrid")

# The hybrid method leaves value iteration at this residual, or after this many steps.
_HYBRID_TOLERANCE, _HYBRID_STEPS = 1e-3, 20


def most_policy_steps(start: Packed) -> int:
    """Far from the solution, policy iteration may carry news back by only one state a step."""
    return 100 + min(len(start), 900)


def _kept(method: Callable[["Bellman", Packed], Found]) -> Callable[["Bellman", Packed], Found]:
    """A method whose trace JAX keeps, wherever that can hide no user's code."""
    traced_once = jax.jit(wraps(method)(lambda arrays, packed: method(Bellman(*arrays), packed)))

    @wraps(method)
    def call(self: "Bellman", packed: Packed) -> Found:
        is_plain = self.choose is logit and are_plain(self.transitions)
        return traced_once(self[:3], packed) if is_plain else method(self, packed)

    return call


class Bellman(NamedTuple):
    """One decision problem in numbers. Its unknown is the packed vector of `policy`."""

    utility: Float[Array, "actions states"]
    transitions: Sequence[Operator]
    beta: Any
    choose: Callable[[Array], Choice] = logit

    @property
    def absolute(self) -> Bool[Array, ""]:
        """Whether the packed vector is V itself."""
        return spans_scales(self.utility.max(axis=0))

    def future(self, packed: Packed) -> Table:
        return continuation(self.transitions, self.beta, packed, self.absolute)

    def values(self, packed: Packed) -> Table:
        """Choice-specific values, less beta g / (1 - beta)."""
        return self.utility + self.future(packed)

    @_kept
    def choice(self, packed: Packed) -> Choice:
        return choose_centred(self.choose, self.utility, self.future(packed))

    def unpack(self, packed: Packed) -> Values:
        return unpack(packed, self.beta, self.absolute)

    def centred(self, packed: Packed) -> tuple[Table, Float[Array, " states"]]:
        """Choice-specific values v and the value V, less the best action's value. A root has V = E max(v + shock)."""
        values, flow, ahead = centred(self.utility, self.future(packed))
        return values, (gain(packed, self.absolute) - flow) + (relative(packed, self.absolute) - ahead)

    @_kept
    def examine(self, packed: Packed) -> tuple[Float[Array, " states"], Choice]:
        """The residual V - T(V), and the choice, whose expected maximum is net of the best action's value."""
        values, excess = self.centred(packed)
        choice = self.choose(values)
        return excess - choice.expected_maximum, choice

    def residual(self, packed: Packed) -> Float[Array, " states"]:
        return self.examine(packed)[0]

    def policy(self, probabilities: Table) -> Policy:
        return Policy(self.transitions, probabilities, self.beta, self.absolute)

    def factorise(self, packed: Packed) -> Factorisation:
        """The derivative of the residual."""
        return self.policy(self.choice(packed).probabilities).factorise()

    @_kept
    def resolved(self, packed: Packed) -> Bool[Array, ""]:
        """Whether the choices at a solution are safe from its rounding. Without shocks, a tie may go either way."""
        if self.choose is hard_maximum:
            return jnp.array(True)
        # No future exceeds this. The test takes two products, and as a loop a batch skips it unless a lane needs it.
        reach = largest(packed) / (1 - self.beta * any(are_terminal(self.transitions)))
        needed = ~(2 * jnp.finfo(packed.dtype).eps * reach <= least_accuracy(packed))
        return jax.lax.while_loop(
            lambda now: now[0],
            lambda _: (jnp.array(False), is_resolved(self.utility, self.future, packed)),
            (needed, jnp.array(True)),
        )[1]

    def find(
        self,
        start: Packed,
        method: str = "policy",
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> Root:
        """Solve from `start`, with no derivatives.

        The error is at most (I - beta F)^-1 times the residual, which must therefore be below `tolerance` times
        1 - beta, or as small as rounding allows, in every state.
        """
        goal = (
            rounding(start)
            if tolerance is None
            else jnp.maximum(rounding(start), tolerance * (1 - self.beta))
        )
        steps: Any = 0
        if method == "hybrid":
            start, _, steps = iterate(self._error, self._value_step, start, _HYBRID_TOLERANCE, _HYBRID_STEPS)
        if method == "value":
            root = iterate(self._error, self._value_step, start, goal, max_steps or 10_000_000)
        else:
            most = max_steps or most_policy_steps(start)
            root = iterate(self._error, self._newton_step, start, goal, most, default_tolerance(start))
        return Root(root.value, root.converged & self.resolved(root.value), root.steps + steps)

    def solve(
        self, start: Packed | None, method: str, tolerance: float | None = None, max_steps: int | None = None
    ) -> Root:
        """Solve, with implicit derivatives. A failure holds NaN."""
        still = frozen(self)
        start = jnp.zeros_like(still.utility[0]) if start is None else frozen(start)
        root = frozen(still.find(start, method, tolerance, max_steps))
        jacobian = frozen(still.factorise(root.value))
        value = root.value
        if tolerance is None:
            # One more Newton step costs only a solve, and removes the error that the test allows.
            value = value - jacobian.solve(frozen(still._error(value)[1][0])[None])[0]
        converged = root.converged & jnp.isfinite(value).all() & (self.beta >= 0) & (self.beta < 1)
        value = implicit(self.residual, value, jacobian) * jnp.where(converged, 1, jnp.nan)
        return Root(value, converged, root.steps)

    def _error(self, packed: Packed) -> tuple[Array, tuple[Array, Table]]:
        """The largest residual, each relative to the terms of its own equation, and what a step needs."""
        (residual, choice), size = self.examine(packed), jnp.abs(packed)
        ahead = sum_over_actions(choice.probabilities * jnp.abs(self.future(size)))
        error = residual / (1 + gain(size, self.absolute) + relative(size, self.absolute) + ahead)
        # A step that chased the rounding of a huge value would spread some of it to the other states.
        noise = self.absolute & (jnp.abs(error) <= rounding(packed)) & (jnp.abs(residual) > 1)
        return largest(error), (jnp.where(noise, 0, residual), choice.probabilities)

    def _newton_step(self, packed: Packed, found: tuple[Array, Table]) -> Packed:
        return packed - self.policy(found[1]).factorise().solve(found[0][None])[0]

    def _value_step(self, packed: Packed, found: tuple[Array, Table]) -> Packed:
        # Without a terminal action the level of V affects nothing, so g can jump to its limit.
        ends, residual = any(are_terminal(self.transitions)), found[0]
        step = (residual - residual[0]).at[0].set(residual[0] * (1 - self.beta if ends else 1))
        return packed - jnp.where(self.absolute, residual, step)
