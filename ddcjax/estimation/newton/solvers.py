"""Searching with a minimiser from jaxopt or Optimistix. Neither is imported before it is asked for.

Their tests of convergence depend on the parameters' units, and some report success after a failed line
search. So their answer is only a claim, which a few exact Newton steps must confirm without moving far.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.errors import InputError, require_known
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Settings, Status, Vector, choose, step_sizes
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import is_traced, largest

# An answer is accepted if this many Newton steps converge, and move no estimate by more than this share.
_NEWTON_STEPS, _NEAR = 8, 1e-2
# The change of variable is flat on a bound, so a start there is moved this far inside.
_INSIDE = 1e-2

Objective = Callable[[Vector], Array]


class _Box(NamedTuple):
    """A smooth map from all of space onto a box, for minimisers that take no bounds."""

    lower: Vector
    upper: Vector

    def _sides(self) -> tuple[Array, Array, Vector, Vector]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 1)

    def inside(self, free: Vector) -> Vector:
        below, above, low, high = self._sides()
        distance = jnp.hypot(free, 1) - 1
        between = low + (high - low) * jnp.sin(free) ** 2
        return jnp.select([below & above, below, above], [between, low + distance, high - distance], free)

    def inverse(self, point: Vector) -> Vector:
        below, above, low, high = self._sides()
        angle = jnp.clip(jnp.arcsin(jnp.sqrt((point - low) / (high - low))), _INSIDE, np.pi / 2 - _INSIDE)
        distance = jnp.where(below, point - low, high - point)
        one_sided = jnp.maximum(jnp.sqrt(distance * (distance + 2)), _INSIDE)
        return jnp.select([below & above, below | above], [angle, one_sided], point)


class _Minimiser(NamedTuple):
    """A solver in a form that equals any other with the same options, so that its program is reused."""

    name: str
    maker: Any
    # The arguments of a jaxopt class. An Optimistix solver is given ready made, and has None.
    options: tuple[tuple[str, Any], ...] | None
    max_steps: int

    @property
    def compiles(self) -> bool:
        try:
            hash(self)
        except TypeError:
            return False
        return self.options is None or "Scipy" not in self.name

    def __call__(self, objective: Objective, start: Vector, box: _Box) -> tuple[Vector, Array]:
        """Where the solver ends, and its number of iterations."""
        if self.options is None:
            import optimistix

            found: Any = optimistix.minimise(
                lambda free, _: objective(box.inside(free)),
                self.maker,
                box.inverse(start),
                max_steps=self.max_steps,
                throw=False,
            )
            return box.inside(found.value), found.stats["num_steps"]
        arguments = inspect.signature(getattr(self.maker, "init_state", self.maker.run)).parameters
        options, bounds = dict(self.options), tuple(box)
        if "hyperparams_proj" in arguments:
            from jaxopt.projection import projection_box

            options["projection"] = projection_box
        if {"bounds", "hyperparams_proj"} & arguments.keys():
            end, state = self.maker(fun=lambda free: objective(free), **options).run(start, bounds)
            return end, state.iter_num
        end, state = self.maker(fun=lambda free: objective(box.inside(free)), **options).run(
            box.inverse(start)
        )
        return box.inside(end), state.iter_num


def _package(kind: Any) -> set[str]:
    return {each.__module__.partition(".")[0] for each in getattr(kind, "__mro__", ())}


def _as_minimiser(solver: Any, max_steps: int) -> _Minimiser:
    if "optimistix" in _package(type(solver)):
        import optimistix

        if isinstance(solver, optimistix.AbstractMinimiser):
            return _Minimiser(type(solver).__name__, solver, None, max_steps)
    maker, options = solver, {"maxiter": max_steps}
    if isinstance(solver, functools.partial):
        maker, options = solver.func, options | solver.keywords
    fields = inspect.signature(maker).parameters if "jaxopt" in _package(maker) else {}
    if not {"fun", "maxiter"} <= set(fields):
        raise InputError(
            "solver must be a minimiser: one from Optimistix with its tolerances, such as optimistix.BFGS(rtol=1e-9, "
            "atol=1e-9), or a class from jaxopt, such as jaxopt.LBFGSB or functools.partial(jaxopt.LBFGSB, tol=1e-6); "
            f"got {solver!r:.60}."
        )
    if ours := sorted(options.keys() & {"fun", "has_aux", "value_and_grad"}):
        raise InputError(f"estimate gives the solver its objective. Leave {ours[0]} out of its options.")
    if unknown := options.keys() - set(fields):
        require_known(min(unknown), fields, f"option of {maker.__name__}")
    return _Minimiser(maker.__name__, maker, tuple(options.items()), max_steps)


def _minimise(
    stamped: Stamped[AbstractProblem], start: Point, box: _Box, layout: Layout, minimiser: _Minimiser
) -> tuple[Vector, Array]:
    problem = stamped.open()
    equations = problem.equations()

    @jax.jit
    def objective(free: Vector) -> Array:
        params = layout.params(start._replace(free=free))
        value = problem.criterion(params, start.state if equations is None else equations.solve(params))
        # A line search backs away from infinity, but not from NaN.
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    end, steps = minimiser(objective, jnp.asarray(start.free), box)
    return jnp.clip(end, *box), steps


_compiled = compiled(3, 4)(_minimise)


def search_with(
    solver: Any,
    stamped: Stamped[AbstractProblem],
    start: Point,
    settings: Settings,
    layout: Layout,
    newton: Callable[[Point, Settings], Outcome],
) -> tuple[Outcome, str]:
    """Search with the user's solver, and verify its answer. The text says how it fell short, if it did."""
    minimiser, problem = _as_minimiser(solver, int(settings.max_steps)), stamped.open()
    if problem.own_algorithm:
        raise InputError(
            f"{problem.name()} is defined by its own algorithm, so it takes no solver. Leave solver out."
        )
    at_once, briefly = (settings._replace(max_steps=np.int64(steps)) for steps in (0, _NEWTON_STEPS))  # type: ignore[arg-type]
    begun = newton(start, at_once)
    traced = is_traced(begun)
    if not traced and begun.status in (Status.BAD_START, Status.NO_FIXED_POINT):
        return begun, ""
    if traced and "Scipy" in minimiser.name:
        raise InputError(f"{minimiser.name} runs on the host, so it cannot be used under jit, vmap or grad.")
    run = _compiled if minimiser.compiles else _minimise
    end, steps = run(stamped, start, _Box(settings.lower, settings.upper), layout, minimiser)
    claimed, checked = (newton(start._replace(free=end), limits) for limits in (at_once, briefly))
    outcome, accepted, distance = _judge(end, steps, claimed, checked)
    if traced or accepted:
        return outcome, ""
    gap = (
        f"Newton's method then moves an estimate by {distance:.1%}"
        if np.isfinite(distance)
        else "the criterion is not finite"
    )
    return outcome, (
        f"{minimiser.name} stopped after {int(steps)} iterations, short of a minimum: {gap}. "
        "Tighten its tolerances, allow it more steps, rescale the parameters, or leave solver out."
    )


@jax.jit
def _judge(end: Vector, steps: Array, claimed: Outcome, checked: Outcome) -> tuple[Outcome, Array, Array]:
    free = checked.point.free
    distance = largest(step_sizes(free - end, free, jnp.diag(checked.hessian), checked.criterion))
    distance = jnp.where(jnp.isfinite(claimed.criterion), distance, jnp.inf)
    settled = (checked.status == Status.CONVERGED) | (checked.status == Status.NOT_IDENTIFIED)
    accepted = settled & (distance <= _NEAR)
    outcome = choose(
        accepted, checked, claimed._replace(status=jnp.full_like(claimed.status, Status.STALLED))
    )
    return outcome._replace(steps=steps + accepted * checked.steps), accepted, distance
