"""The compiled programs that re-estimate a block of points, by Newton's method or by the chord method."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.equations import Equations, State
from ddcjax.estimation.batch import chord
from ddcjax.estimation.batch.correction import correct, is_sound
from ddcjax.estimation.batch.plans import Plan
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, SolvedPoint
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings
from ddcjax.estimation.targets import Expansion, Targets
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.compilation.mapping import map_in_groups
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.linalg.factors import Factorisation, combine, preconditioner

Analysis = Stamped[tuple[Targets, AbstractProblem]]
Start = Float[Array, " start"]


class Request(NamedTuple):
    """What a program is to find. `states` holds the sizes of the problem's state and of each counterfactual's."""

    layout: Layout
    states: tuple[int, ...]
    errors: str | None

    @property
    def needs_slopes(self) -> bool:
        return self.layout.sensitive or self.errors is not None

    def shapes(self, shared: bool) -> list[tuple[int, ...]]:
        """The parts of a start: the estimates and the states and, if `shared`, the derivatives that go with them."""
        free, (state, *others) = self.layout.free.size, self.states
        varied = free + self.layout.sensitive * self.layout.fixed.size
        derivatives = [(state,), (varied, state), (free, state), (free, varied)]
        derivatives += [(varied * self.needs_slopes, size) for size in others]
        return [(free,), *((size,) for size in self.states), *(derivatives if shared else ())]

    def size(self, shared: bool) -> int:
        return sum(map(math.prod, self.shapes(shared)))

    def parts(self, start: Start, shared: bool) -> list[Array]:
        shapes = self.shapes(shared)
        flat = jnp.split(start, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
        return [part.reshape(shape) for part, shape in zip(flat, shapes, strict=True)]


def _reported(
    problem: AbstractProblem,
    request: Request,
    point: Point,
    local: Linearisation,
    inverse: Array,
    expansion: Expansion,
) -> dict[str, Any]:
    """The results of one point. A list is a vector in parts, since most callers would not repay the joining."""
    layout, errors, size = request.layout, request.errors, len(point.free)
    slopes, direct = expansion.jacobian[:, :size], expansion.jacobian[:, size:]
    found = {
        "value": expansion.value,
        "criterion": local.criterion,
        "start": [point.free, point.state, *expansion.states],
    }
    if layout.sensitive:
        response = -combine(inverse, local.hessian[:, size:])
        found["derivative"] = direct + combine(slopes, response)
        found["start_slope"] = [response.T] + [
            each[size:] + combine(response.T, each[:size]) for each in (local.tangents, *expansion.tangents)
        ]
    if errors == "hessian" and "plain errors" in problem.shortcuts:
        # The last step has inverted the Hessian already, so the host need not.
        found["standard_error"] = jnp.sqrt((combine(slopes, inverse) * slopes).sum(axis=1))
    elif errors is not None:
        found |= {"hessian": local.hessian[:, :size], "slopes": slopes}
        parts = problem.covariance_parts(errors, dataclasses.replace(layout, sensitive=False), point)
        found |= {f"part:{name}": part for name, part in parts.items()}
    return found


@compiled(4, 5, batch=True)
def newton_block(
    stamped: Analysis,
    settings: Settings,
    points: tuple[Any, ...],
    count: Int[Array, ""],
    request: Request,
    plan: Plan,
) -> dict[str, Any]:
    """Estimate at the first `count` of `points`, which hold the arguments of `one` with the points first."""
    (targets, base), layout = stamped.open(), request.layout

    def one(fixed: Array, data: dict[str, Array], start: Start, trusted: Bool[Array, ""]) -> dict[str, Any]:
        free, state, *others = request.parts(start, shared=False)
        problem = base.with_statistics(data) if data else base
        lane = correct(problem, layout, settings, Point(free, fixed, state), trusted)
        point, local = lane.following, lane.local
        expansion = targets.expand(problem, layout, point, local.tangents, others, near=plan.lanes_last)
        return _reported(problem, request, point, local, lane.inverse, expansion) | {
            "converged": lane.converged
        }

    return map_in_groups(one, points, plan.lanes, count, plan.lanes_last)


class Shared(NamedTuple):
    """The states at one point, the problem's first, and an approximate inverse of each one's Jacobian there."""

    states: list[State]
    inverses: list[Factorisation]


@compiled(3)
def factorised(stamped: Analysis, fixed: Array, start: Start, request: Request) -> Shared:
    """What the points near this one share. A counterfactual with no start is solved."""
    (targets, problem), (free, state, *others) = stamped.open(), request.parts(start, shared=False)
    params = request.layout.params(Point(free, fixed, state))

    def warm(equations: Equations, start: State) -> State:
        return jax.lax.cond(
            jnp.isfinite(start).all(),
            lambda: start,
            lambda: equations.find(params, equations.initial(params)).value,
        )

    systems: list[Any] = [problem.equations(), *targets.systems(problem)]
    states = [state, *map(warm, systems[1:], others)]
    pairs = zip(systems, states, strict=True)
    return Shared(states, [preconditioner(each.factorise(params, at), len(at)) for each, at in pairs])


@compiled(4, 5, batch=True, products=True)
def chord_block(
    stamped: Analysis, settings: Settings, points: tuple[Any, ...], near: Shared, request: Request, plan: Plan
) -> dict[str, Any]:
    """As `newton_block`, for one group. "solved" says that the steps converged, and "gaining" that they may."""
    (targets, base), layout, cut = stamped.open(), request.layout, 1 + len(request.states)
    shared, *shared_by_others = near.inverses

    def one(fixed: Array, data: dict[str, Array], start: Start, effort: chord.Effort) -> dict[str, Any]:
        parts = request.parts(start, shared=True)
        known = [jnp.where(jnp.isfinite(part), part, 0) for part in parts[cut:]]
        problem = base.with_statistics(data) if data else base
        equations: Any = problem.equations()
        lane = chord.correct(
            problem,
            layout,
            settings,
            shared,
            Point(parts[0], fixed, parts[1]),
            chord.Derivatives(*known[:4]),
            effort,
        )
        point, local, inverse = SolvedPoint(*lane.point), lane.local, lane.inverse_hessian
        params_at, varied = layout.varied(point)
        point.multipliers, point.tangents = lane.derivatives.multipliers, local.tangents[: layout.free.size]
        point.jacobian = chord.Refinement(
            lambda state: equations.residual(params_at(varied), state),
            point.state,
            shared,
            settings.tolerance,
        )
        solved, states, tangents = lane.converged, list[Array](), list[Array]()
        for system, factors, given, usual, slopes in zip(
            targets.systems(problem), shared_by_others, parts[2:cut], near.states[1:], known[4:], strict=True
        ):
            given = jnp.where(jnp.isfinite(given), given, usual)
            found = chord.follow(
                system, factors, params_at, varied, given, slopes, settings.tolerance, effort
            )
            solved, states, tangents = solved & found[2], [*states, found[0]], [*tangents, found[1]]
        moves = tangents if request.needs_slopes else [jnp.zeros((len(varied), len(each))) for each in states]
        expansion = targets.differentiate(problem, layout, point, local.tangents, states, moves)
        sound = is_sound(problem, layout, settings, point, local, inverse)
        return _reported(problem, request, point, local, inverse, expansion) | {
            "solved": solved,
            "gaining": lane.gaining,
            "converged": solved & sound & equations.resolved(params_at(varied), point.state),
            "start_derivatives": [jnp.ravel(part) for part in (*lane.derivatives, *tangents)],
        }

    return map_in_groups(one, points, plan.lanes, plan.lanes, plan.lanes_last)
