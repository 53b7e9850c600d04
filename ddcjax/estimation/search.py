"""Finding an estimate from any start: Newton's method in a trust region, with the constraint solved
at every trial. Steps are measured against the criterion's own curvature, so units do not matter.
"""

from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax_kernels.arrays import largest

if TYPE_CHECKING:
    from ddcjax.estimation.problem import AbstractProblem

Vector = Float[Array, " free"]

# Scaled eigenvalues below this are rounding noise: the criterion is flat that way.
SINGULAR = 1e-10
# Relative rounding error of a criterion.
_NOISE = 1e-13
# A parameter whose doubling would change the criterion by less than this share has no effect.
_IDLE = 1e-14
# Newton steps below this relative size change the criterion by less than can be seen.
_TINY_STEP = 1e-6


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    BAD_START = 3
    NOT_IDENTIFIED = 4
    NO_FIXED_POINT = 5


class Settings(NamedTuple):
    """The box that the estimates must stay in, and when to stop."""

    lower: Vector
    upper: Vector
    tolerance: Float[Array, ""]
    max_steps: Int[Array, ""]


class Outcome(NamedTuple):
    """Where a search ended. `suspects` marks the parameters that a failure is due to."""

    point: Point
    criterion: Float[Array, ""]
    gradient: Vector
    hessian: Float[Array, "free free"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    at_bound: Bool[Array, " free"]
    suspects: Bool[Array, " free"]


def step_sizes(step: Vector, free: Vector, curvature: Vector, criterion: Array) -> Vector:
    """Each step relative to its parameter or, where that is near zero, to its natural unit."""
    unit = jnp.minimum(1, jnp.sqrt(jnp.maximum(jnp.abs(criterion), 1) / jnp.abs(curvature)))
    return jnp.abs(step) / jnp.maximum(jnp.abs(free), unit)


def unseen(
    inverse_curvature: Vector, free: Vector, criterion: Array, likelihood: bool
) -> Bool[Array, " free"]:
    """Which parameters could double without changing the criterion by more than rounding."""
    level = jnp.maximum(jnp.abs(criterion), 1.0 if likelihood else 0.0)
    return inverse_curvature * _NOISE * level > (jnp.abs(free) + 1) ** 2


def without_noise(
    local: Linearisation, free: Vector, settings: Settings, level: Array
) -> tuple[Vector, Float[Array, "free free"], Bool[Array, " free"]]:
    """The gradient and Hessian, and which parameters are held by a bound.

    The derivatives of a parameter that has no effect are rounding error. Scaling would make them look
    real, and send it to infinity or to a bound, so they are set to zero.
    """
    reach, gradient = jnp.abs(free) + 1, local.gradient
    idle = jnp.abs(gradient) * reach + jnp.abs(jnp.diag(local.hessian)) * reach**2 < _IDLE * level
    # A saddle has a flat diagonal too, but shows in the rest of its row.
    idle &= (jnp.abs(local.hessian) @ reach) * reach < _TINY_STEP * level
    held = ((free <= settings.lower) & (gradient >= 0)) | ((free >= settings.upper) & (gradient <= 0))
    return jnp.where(idle, 0, gradient), jnp.where(idle | idle[:, None], 0, local.hessian), held & ~idle


class Quadratic(NamedTuple):
    """The local model, in scaled coordinates along the Hessian's eigenvectors."""

    scale: Vector
    values: Vector
    vectors: Float[Array, "free free"]
    slopes: Vector
    flat: Bool[Array, " free"]

    @classmethod
    def of(cls, gradient: Vector, hessian: Array, held: Array, level: Array) -> "Quadratic":
        gradient = jnp.where(held, 0, gradient)
        # Where a likelihood saturates the curvature vanishes, and only the gradient tells the scale.
        scale = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + gradient**2 / level)
        scale = jnp.where(scale > 1e-150, scale, 1)
        scaled = jnp.where(held | held[:, None], jnp.eye(len(scale)), hessian / scale / scale[:, None])
        values, vectors = jnp.linalg.eigh(scaled)
        slopes = (gradient / scale) @ vectors
        flat = (jnp.abs(values) <= SINGULAR) & (slopes**2 <= 1e-14 * level)
        return cls(scale, jnp.where(flat, 1, values), vectors, jnp.where(flat, 0, slopes), flat)

    def unscaled(self, step: Vector) -> Vector:
        return self.vectors @ step / self.scale

    def step_within(self, radius: Array) -> Vector:
        """The minimum of the model over a ball, by Newton's method on the secular equation."""
        least = self.values.min()
        shifted = self.values - jnp.minimum(least, 0)

        def refine(_: int, shift: Array) -> Array:
            step = self.slopes / (shifted + shift)
            length = jnp.linalg.norm(step)
            return shift + jnp.where(
                length > radius, (length / radius - 1) * length**2 / (step**2 @ (1 / (shifted + shift))), 0
            )

        shift = jnp.maximum((jnp.abs(self.slopes) / radius - shifted).max(), 1e-100)
        step = -self.slopes / (shifted + jax.lax.fori_loop(0, 12, refine, shift))
        # At a saddle the gradient may say nothing, so go the rest of the way down the curvature.
        rest = jnp.sqrt(jnp.maximum(radius**2 - step @ step, 0)) * jnp.where(step > 0, 1, -1)
        return self.unscaled(step + jnp.where((least < 0) & (self.values == least), rest, 0))


class _Progress(NamedTuple):
    trial: Point
    promised: Array
    outcome: Outcome
    local: Linearisation
    gained: Array
    last_size: Array
    running: Array


def evaluate(
    problem: "AbstractProblem", layout: Layout, point: Point
) -> tuple[Point, Linearisation, Array, Array]:
    equations, solved = problem.equations(), jnp.array(True)
    if equations is not None:
        params = layout.params(point)
        root = equations.find(params, point.state)
        point, solved = point._replace(state=root.value), root.converged & equations.admissible(params)
    local = problem.linearise(layout, point)
    finite = jnp.isfinite(local.criterion + local.gradient.sum() + local.hessian.sum())
    return point, local, solved, finite


def blank_linearisation(free: int, varied: int, state: int) -> Linearisation:
    return Linearisation(*(jnp.zeros(shape) for shape in ((), free, (free, varied), state, (varied, state))))


def choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, two: jnp.where(condition, one, two), first, second)


def search(problem: "AbstractProblem", layout: Layout, start: Point, settings: Settings) -> Outcome:
    """Minimise the criterion from `start`. It never raises: the status is data."""
    size = len(start.free)

    def advance(now: _Progress) -> _Progress:
        first, before = now.outcome.steps < 0, now.outcome.point
        trial, found, solved, finite = evaluate(problem, layout, now.trial)
        gain = now.local.criterion - found.criterion
        unseeable = (now.last_size <= _TINY_STEP) | (
            jnp.abs(gain) + jnp.abs(now.promised) <= _NOISE * jnp.abs(found.criterion)
        )
        accept = solved & finite & (first | unseeable | ((now.promised > 0) & (gain >= 1e-4 * now.promised)))
        point, local = choose(accept | first, (trial, found), (before, now.local))

        # The size of the criterion, in a form that survives its passing through zero.
        gained = jnp.where(
            first, jnp.abs(local.criterion) < 1e-12, jnp.where(accept, jnp.abs(gain), now.gained)
        )
        level = jnp.abs(local.criterion) + gained + 1e-100
        free, usable = point.free, accept | ~first
        gradient, hessian, held = without_noise(local, free, settings, level)
        model = Quadratic.of(jnp.where(usable, gradient, 0), jnp.where(usable, hessian, 0), held, level)

        convex = model.values.min() > 0
        newton = jnp.where(held, 0, model.unscaled(-model.slopes / model.values))
        sizes = step_sizes(newton, free, jnp.diag(hessian), local.criterion)
        length = jnp.where(convex, largest(sizes), jnp.inf)
        at_noise_floor = accept & (length <= _TINY_STEP) & (length >= 0.5 * now.last_size)
        inverse = (model.vectors**2 @ (1 / model.values)) / model.scale**2
        suspects = ~held & (
            (model.vectors**2 @ model.flat > 1e-3)
            | unseen(inverse, free, local.criterion, problem.likelihood)
        )
        nothing_to_gain = model.slopes**2 @ jnp.abs(1 / model.values) <= _NOISE * jnp.maximum(
            level, problem.likelihood
        )
        settled = (
            (length <= settings.tolerance) | at_noise_floor | (convex & suspects.any() & nothing_to_gain)
        )

        moved = jnp.linalg.norm((trial.free - before.free) * model.scale)
        growth = jnp.where(accept, jnp.where(unseeable | (gain > 0.5 * now.promised), 3.0, 0.8), 0.2)
        radius = jnp.where(first, jnp.sqrt(level), jnp.minimum(growth * moved, 1e3 * jnp.sqrt(level) + moved))
        step = jnp.where(settled | (accept & (length <= _TINY_STEP)), newton, model.step_within(radius))
        step = jnp.where(held | (settled & suspects.any()), 0, step)
        target = jnp.clip(free + step, settings.lower, settings.upper)
        step = target - free
        state = point.state + local.correction + step @ local.tangents
        stalled = (
            ~(largest(step_sizes(step, free, jnp.diag(hessian), local.criterion)) > 1e-15)
            | ~jnp.isfinite(step).all()
        )

        steps = now.outcome.steps + 1
        status = jnp.select(
            [first & ~solved, first & ~finite, settled & suspects.any(), settled, stalled],
            [
                Status.NO_FIXED_POINT,
                Status.BAD_START,
                Status.NOT_IDENTIFIED,
                Status.CONVERGED,
                Status.STALLED,
            ],
            Status.OUT_OF_STEPS,
        ).astype(int)
        following = Point(target, point.fixed, state)
        outcome = Outcome(
            choose(status == Status.CONVERGED, following, point),
            local.criterion,
            gradient,
            hessian,
            status,
            steps,
            held,
            # An estimate that runs to infinity still takes long steps when nothing is left to gain.
            jnp.where(settled, suspects | (sizes > 1e-3), ~held & ~(sizes < 0.1 * largest(sizes))),
        )
        promised = -(gradient @ step + 0.5 * step @ hessian @ step)
        running = (status == Status.OUT_OF_STEPS) & (steps < settings.max_steps)
        return _Progress(
            following, promised, outcome, local, gained, jnp.where(accept, length, jnp.inf), running
        )

    blank, nothing, zero = (
        blank_linearisation(size, size, len(start.state)),
        jnp.zeros(size, bool),
        jnp.zeros(()),
    )
    outcome = Outcome(
        start,
        zero,
        blank.gradient,
        blank.hessian,
        jnp.zeros((), int),
        jnp.full((), -1, int),
        nothing,
        nothing,
    )
    initial = _Progress(start, zero, outcome, blank, zero, zero + jnp.inf, jnp.array(True))
    return jax.lax.while_loop(lambda now: now.running, advance, initial).outcome
