"""Re-estimating many nearby problems at once, from starts that are already close.

Each step is one Newton step in the parameters and the fixed point together, with no safeguard. A
lane either meets the first-order conditions at a strict minimum or is handed to `search`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.newton.verdict import clearly_identified
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings, blank_linearisation, step_sizes
from ddcjax_kernels.arrays import largest, largest_relative
from ddcjax_kernels.linalg.factors import combine, invert_positive
from ddcjax_kernels.xla.lanes import until_all_end

# A block runs until its slowest lane ends, so slow lanes are cheaper to finish on their own.
_MOST_STEPS = 10


class Corrected(NamedTuple):
    """One lane. `point` is where `local` was taken, and `following` is one Newton step on."""

    point: Point
    following: Point
    local: Linearisation
    inverse: Float[Array, "free free"]
    converged: Bool[Array, ""]
    running: Bool[Array, ""]


def is_sound(
    problem: AbstractProblem,
    layout: Layout,
    settings: Settings,
    point: Point,
    local: Linearisation,
    inverse: Array,
) -> Bool[Array, ""]:
    """Whether a point is identified, inside its bounds and admissible. The search has the last word if not."""
    equations = problem.equations()
    sound = clearly_identified(local, jnp.diag(inverse), point.free, problem.likelihood)
    sound &= ((point.free > settings.lower) & (point.free < settings.upper)).all()
    return sound if equations is None else sound & equations.admissible(layout.params(point))


def _step(
    problem: AbstractProblem, layout: Layout, settings: Settings, point: Point, trusted: Array
) -> Corrected:
    size, local = layout.free.size, problem.linearise(layout, point)
    curvature = jnp.diag(local.hessian)
    inverse, positive = invert_positive(local.hessian[:, :size])
    step = -combine(local.gradient[None], inverse)[0]
    move = local.correction + combine(step[None], local.tangents[:size])[0]
    following = Point(point.free + step, point.fixed, point.state + move)

    small = largest(step_sizes(step, point.free, curvature, local.criterion)) <= settings.tolerance
    small &= largest_relative(move, point.state) <= settings.tolerance
    sound = positive & is_sound(problem, layout, settings, following, local, inverse)
    following = jax.tree.map(lambda old, new: jnp.where(trusted, old, new), point, following)
    return Corrected(point, following, local, inverse, trusted | (sound & small), ~trusted & sound & ~small)


def correct(
    problem: AbstractProblem, layout: Layout, settings: Settings, start: Point, trusted: Bool[Array, ""]
) -> Corrected:
    """Correct one lane. A `trusted` start is taken as it is."""

    def advance(last: Corrected) -> Corrected:
        point = jax.tree.map(lambda new, old: jnp.where(last.running, new, old), last.following, last.point)
        return _step(problem, layout, settings, point._replace(fixed=start.fixed), trusted)

    size = len(start.free)
    blank = blank_linearisation(size, size + layout.sensitive * layout.fixed.size, len(start.state))
    initial = Corrected(start, start, blank, jnp.zeros((size, size)), jnp.array(False), jnp.array(True))
    lane, equations = (
        until_all_end(lambda lane: lane.running, advance, initial, _MOST_STEPS),
        problem.equations(),
    )
    resolved = equations is None or equations.resolved(layout.params(lane.point), lane.point.state)
    return lane._replace(converged=lane.converged & resolved)
