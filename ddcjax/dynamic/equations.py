"""Systems of equations that define a fixed point as a function of the parameters."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax.runtime.packing import Params
from ddcjax_kernels.arrays import frozen, largest, largest_relative
from ddcjax_kernels.linalg.factors import Factorisation, factorise_dense
from ddcjax_kernels.linalg.roots import Root, implicit, iterate

State = Float[Array, " state"]

_TOLERANCE, _HALVINGS = 1e-11, 20
# Newton steps this small that no longer shrink are rounding error, magnified by the equations' condition.
NOISY_STEP = 1e-7


class Response(NamedTuple):
    """How a near-solution moves: to solve the equations, and with each entry of a parameter vector."""

    correction: State
    tangents: Float[Array, "params state"]
    jacobian: Factorisation


class Equations(eqx.Module):
    """residual(params, state) = 0. A subclass with structure overrides `factorise` and `find`."""

    # Whether no other root exists, so that nothing need check which one was reached.
    has_one_root: ClassVar[bool] = False
    _last_step: ClassVar[float] = _TOLERANCE
    _most_steps: ClassVar[int] = 500

    @abc.abstractmethod
    def initial(self, params: Params) -> State:
        """Where a search starts when nothing better is known."""

    @abc.abstractmethod
    def residual(self, params: Params, state: State) -> State:
        """For a fixed point v = f(v), this is v - f(v)."""

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """Whether the equations mean anything at these parameters."""
        return jnp.array(True)

    def reported(self, params: Params, state: State) -> Any:
        """The state as the user knows it."""
        return state

    def factorise(self, params: Params, state: State) -> Factorisation:
        """The derivative of the residual in the state."""
        return factorise_dense(jax.jacfwd(lambda each: self.residual(params, each))(state))

    def resolved(self, params: Params, state: State) -> Bool[Array, ""]:
        """Whether what is reported from a solution is safe from the solution's own rounding."""
        return jnp.array(True)

    def find(self, params: Params, start: State) -> Root:
        """Solve, with no derivatives: Newton steps, halved as needed, or else a step of plain iteration.

        A small residual may only reflect the equations' units. So Newton's step, which estimates the error,
        must also be small in every entry.
        """

        def examine(state: State) -> tuple[Array, tuple[State, State, Array]]:
            residual = self.residual(params, state)
            step = self.factorise(params, state).solve(residual[None])[0]
            near = largest(residual) <= _TOLERANCE * (1 + largest(state))
            error = jnp.where(near, jnp.minimum(largest_relative(step, state), 1), 2)
            return jnp.where(jnp.isfinite(residual).all(), error, jnp.inf), (residual, step, error)

        def improve(state: State, found: tuple[State, State, Array]) -> State:
            residual, step, error = found

            def too_long(halvings: Array) -> Array:
                trial = self.residual(params, state - 0.5**halvings * step)
                shorter = trial @ trial <= (1 - 1e-4 * 0.5**halvings) * (residual @ residual)
                # Near a solution the norm is the rounding of the largest equations, and says nothing of the rest.
                return ~(shorter | ((error < 1) & jnp.isfinite(trial).all())) & (halvings < _HALVINGS)

            halvings = jax.lax.while_loop(too_long, lambda count: count + 1, jnp.array(0.0))
            return state - jnp.where(halvings < _HALVINGS, 0.5**halvings * step, residual)

        return iterate(examine, improve, start, self._last_step, self._most_steps, NOISY_STEP)

    def solve(self, params: Params, start: State | None = None) -> State:
        """The solution, differentiable to any order. It holds NaN if none was found."""
        still, at = frozen((self, params))
        root = frozen(still.find(at, still.initial(at) if start is None else frozen(start)))
        solved = root.converged & still.admissible(at)
        return self.differentiable(params, root.value) * jnp.where(solved, 1, jnp.nan)

    def differentiable(self, params: Params, state: State) -> State:
        """A known solution, given the derivatives that the equations imply."""
        still, at, state = frozen((self, params, state))
        return implicit(lambda each: self.residual(params, each), state, frozen(still.factorise(at, state)))

    def respond(
        self, params_at: Callable[[Array], Params], vector: Float[Array, " params"], state: State
    ) -> Response:
        """The Newton correction and every first derivative, from one factorisation and one solve."""

        def slope(direction: Array) -> tuple[State, State]:
            return jax.jvp(lambda each: self.residual(params_at(each), state), (vector,), (direction,))

        residual, slopes = jax.vmap(slope, out_axes=(None, 0))(jnp.eye(len(vector)))
        jacobian = self.factorise(params_at(vector), state)
        moves = jacobian.solve(-jnp.concatenate([residual[None], slopes]))
        return Response(moves[0], moves[1:], jacobian)
