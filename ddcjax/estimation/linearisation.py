"""First and second derivatives of a criterion along its fixed-point constraint.

This is system (12) of Lau (2024), solved by eliminating the fixed point and its multipliers: one
factorisation of the constraint serves the Newton step, the gradient and the exact Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.runtime.packing import Packing, Params
from ddcjax_kernels.linalg.factors import Factorisation, inner_products


class Constrained(Protocol):
    """What derivatives need of an `AbstractProblem`."""

    def criterion(self, params: Params, state: State) -> Float[Array, ""]: ...
    def equations(self) -> Equations | None: ...


class Point(NamedTuple):
    """Estimated parameters, fixed parameters and the fixed point, each as one vector."""

    free: Float[Array, " free"]
    fixed: Float[Array, " fixed"]
    state: State


class SolvedPoint(Point):
    """A point that brings what a factorisation there would give, because it was found without one."""

    multipliers: State
    tangents: Float[Array, "free state"]
    jacobian: Factorisation


@dataclass(frozen=True)
class Layout:
    """The names and shapes behind a `Point`. Derivatives cover the fixed parameters if `sensitive`."""

    free: Packing
    fixed: Packing
    sensitive: bool = False

    def params(self, point: Point) -> Params:
        return {**self.free.unpack(point.free), **self.fixed.unpack(point.fixed)}

    def varied(self, point: Point) -> tuple[Callable[[Array], Params], Float[Array, " varied"]]:
        """The parameters as a function of the vector that derivatives are taken in, and that vector."""
        if not self.sensitive:
            return lambda free: self.params(point._replace(free=free)), point.free
        size = self.free.size
        return lambda both: self.params(Point(both[:size], both[size:], point.state)), jnp.concatenate(
            point[:2]
        )


class Linearisation(NamedTuple):
    """The criterion and its derivatives, once `correction` has been added to the state.

    The varied parameters are the estimated ones, followed by the fixed ones if the layout is sensitive.
    """

    criterion: Float[Array, ""]
    gradient: Float[Array, " free"]
    hessian: Float[Array, "free varied"]
    correction: State
    tangents: Float[Array, "varied state"]


def lagrangian(problem: Constrained, params: Params, state: State, multipliers: State) -> Float[Array, ""]:
    equations = problem.equations()
    value = problem.criterion(params, state)
    return value if equations is None else value + multipliers @ equations.residual(params, state)


def multipliers_at(problem: Constrained, params: Params, state: State, jacobian: Any) -> State:
    """The multipliers that make the Lagrangian stationary in the state."""
    return -jacobian.solve_transposed(jax.grad(lambda each: problem.criterion(params, each))(state)[None])[0]


def linearise(problem: Constrained, layout: Layout, point: Point) -> Linearisation:
    params_at, varied = layout.varied(point)
    equations, size = problem.equations(), layout.free.size
    if equations is None:
        value, gradient, hessian = _unconstrained(
            lambda x: problem.criterion(params_at(x), point.state), varied, size
        )
        return Linearisation(value, gradient, hessian, point.state, jnp.zeros((len(varied), 0)))

    correction, tangents, jacobian = equations.respond(params_at, varied, point.state)
    multipliers = multipliers_at(problem, params_at(varied), point.state, jacobian)
    value, gradient, second = curvature_along(
        lambda x, state: lagrangian(problem, params_at(x), state, multipliers),
        varied,
        point.state,
        jnp.concatenate([correction[None], tangents]),
        size,
    )
    return Linearisation(value, gradient + second[:, 0], second[:, 1:], correction, tangents)


def curvature_along(
    function: Callable[[Array, State], Array],
    varied: Float[Array, " varied"],
    state: State,
    moves: Float[Array, "1+varied state"],
    size: int,
    separable: bool = False,
) -> tuple[Float[Array, ""], Float[Array, " free"], Float[Array, "free 1+varied"]]:
    """A function's value, its partial gradient in the first `size` parameters, and second derivatives.

    `moves` holds the state's correction and then its tangents. Each second derivative is taken along one
    estimated parameter with its tangent, and along one of the moves with its parameter. A function is
    `separable` if its slope in the state depends on neither the state nor the estimated parameters.
    """
    slopes = jax.value_and_grad(function, (0, 1))

    def along(direction: Array, tangent: State) -> Any:
        (value, (gradient, _)), (_, bends) = jax.jvp(slopes, (varied, state), (direction, tangent))
        return value, gradient, *bends

    value, gradient, direct, through_state = jax.vmap(along, out_axes=(None, None, 0, 0))(
        jnp.eye(size, len(varied)), moves[1 : size + 1]
    )
    second = jnp.pad(direct, ((0, 0), (1, 0)))
    return value, gradient[:size], second if separable else second + inner_products(through_state, moves)


def _unconstrained(
    criterion: Callable[[Array], Array], varied: Array, size: int
) -> tuple[Array, Array, Array]:
    def forward_only(x: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda each: jax.jvp(criterion, (x,), (each,)), out_axes=(None, 0))(jnp.eye(len(x)))

    def differentiate(slopes: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        along = jax.vmap(lambda each: jax.jvp(slopes, (varied,), (each,)), out_axes=(None, 0))
        (value, gradient), (_, hessian) = along(jnp.eye(size, len(varied)))
        return value, gradient[:size], hessian

    try:
        return differentiate(jax.value_and_grad(criterion))
    except ValueError as error:
        # A user's while loop has forward derivatives only.
        if "Reverse-mode differentiation" not in str(error):
            raise
        return differentiate(forward_only)


def data_slopes(
    problem: Constrained,
    statistics: dict[str, Array],
    with_statistics: Callable[[Any], Constrained],
    layout: Layout,
    point: Point,
) -> dict[str, Float[Array, "free ..."]]:
    """The derivative of the criterion's gradient in each of the problem's statistics, at an estimate."""
    equations, statistics = problem.equations(), jax.tree.map(jnp.asarray, statistics)
    multipliers, tangents = point.state, jnp.zeros((len(point.free), 0))

    def params_at(free: Array) -> Params:
        return layout.params(point._replace(free=free))

    if isinstance(point, SolvedPoint):
        multipliers, tangents, jacobian = point.multipliers, point.tangents, point.jacobian
    elif equations is not None:
        _, tangents, jacobian = equations.respond(params_at, point.free, point.state)
        multipliers = multipliers_at(problem, params_at(point.free), point.state, jacobian)

    def total(data: Any, state: State, free: Array, multipliers: State) -> Array:
        return lagrangian(with_statistics(data), params_at(free), state, multipliers)

    def along(direction: Array, tangent: State) -> Any:
        def slopes(state: State, free: Array) -> Any:
            return jax.grad(total, (0, 1))(statistics, state, free, multipliers)

        direct, through_state = jax.jvp(slopes, (point.state, point.free), (tangent, direction))[1]
        if equations is None:
            return direct
        moved = -jacobian.solve_transposed(through_state[None])[0]

        def constraint(data: Any) -> Array:
            equations: Any = with_statistics(data).equations()
            return moved @ equations.residual(params_at(point.free), point.state)

        return jax.tree.map(jnp.add, direct, jax.grad(constraint)(statistics))

    return jax.vmap(along)(jnp.eye(len(point.free)), tangents)
