"""The test of convergence: whether a point is a strict local minimum, whatever algorithm reached it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax.estimation.linearisation import Linearisation, Point
from ddcjax.estimation.search import Outcome, Settings, Status, Vector, step_sizes
from ddcjax.estimation.watching import report_step
from ddcjax_kernels.arrays import largest

# Scaled eigenvalues below this are rounding noise: the criterion is flat that way.
_SINGULAR = 1e-10
# Relative rounding error of a criterion.
ROUNDING = 1e-13
# Newton steps below this relative size change the criterion by less than that.
TINY_STEP = 1e-6
# A parameter whose doubling would change the criterion by less than this share has no effect.
_NO_EFFECT = 1e-14


def _unidentified(
    variances: Vector, free: Vector, criterion: Array, likelihood: bool
) -> Bool[Array, " free"]:
    """Which parameters could double without changing the criterion by more than rounding."""
    level = jnp.maximum(jnp.abs(criterion), 1.0 if likelihood else 0.0)
    return variances * ROUNDING * level > (jnp.abs(free) + 1) ** 2


def clearly_identified(local: Linearisation, variances: Vector, free: Vector, likelihood: bool) -> Array:
    """Whether `Verdict` would find no flat direction, judged with a margin from the inverse Hessian's diagonal."""
    regular = jnp.isfinite(local.criterion) & (jnp.diag(local.hessian) * variances < 0.01 / _SINGULAR).all()
    return regular & ~_unidentified(variances, free, local.criterion, likelihood).any()


class QuadraticModel(NamedTuple):
    """The local model, in scaled coordinates along the Hessian's eigenvectors."""

    scale: Vector
    values: Vector
    vectors: Float[Array, "free free"]
    slopes: Vector
    flat: Bool[Array, " free"]

    @classmethod
    def of(cls, gradient: Vector, hessian: Array, held: Array, level: Array) -> "QuadraticModel":
        gradient = jnp.where(held, 0, gradient)
        # Where a likelihood saturates the curvature vanishes, and only the gradient tells the scale.
        scale = jnp.sqrt(jnp.abs(jnp.diag(hessian)) + gradient**2 / level)
        scale = jnp.where(scale > 1e-150, scale, 1)
        scaled = jnp.where(held | held[:, None], jnp.eye(len(scale)), hessian / scale / scale[:, None])
        values, vectors = jnp.linalg.eigh(scaled)
        slopes = (gradient / scale) @ vectors
        flat = (jnp.abs(values) <= _SINGULAR) & (slopes**2 <= 1e-14 * level)
        return cls(scale, jnp.where(flat, 1, values), vectors, jnp.where(flat, 0, slopes), flat)

    def unscaled(self, step: Vector) -> Vector:
        return self.vectors @ step / self.scale

    def step_within(self, radius: Array) -> Vector:
        """The minimum over a ball: solve the secular equation ‖(H + λI)⁻¹g‖ = `radius` by Newton's method."""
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


class Verdict(NamedTuple):
    """The local model at a point. `length` is the relative Newton step, infinite unless the model is convex."""

    point: Point
    local: Linearisation
    level: Float[Array, ""]
    model: QuadraticModel
    held: Bool[Array, " free"]
    newton: Vector
    sizes: Vector
    length: Float[Array, ""]
    flat: Bool[Array, " free"]

    @classmethod
    def of(
        cls,
        point: Point,
        local: Linearisation,
        settings: Settings,
        likelihood: bool = True,
        gained: Any = 1.0,
    ) -> "Verdict":
        """`gained`, a change that matters, keeps the criterion's size from vanishing as it passes through zero."""
        free, (criterion, gradient, hessian) = point.free, local[:3]
        level, reach = jnp.abs(criterion) + gained + 1e-100, jnp.abs(free) + 1
        # The derivatives of a parameter that has no effect are rounding error. Scaling would make them look
        # real, and send it to infinity or to a bound, so they are set to zero.
        idle = jnp.abs(gradient) * reach + jnp.abs(jnp.diag(hessian)) * reach**2 < _NO_EFFECT * level
        # A saddle has a flat diagonal too, but shows in the rest of its row.
        idle &= (jnp.abs(hessian) @ reach) * reach < TINY_STEP * level
        held = ((free <= settings.lower) & (gradient >= 0)) | ((free >= settings.upper) & (gradient <= 0))
        gradient, hessian = jnp.where(idle, 0, gradient), jnp.where(idle | idle[:, None], 0, hessian)
        held, finite = held & ~idle, is_finite(local)

        model = QuadraticModel.of(jnp.where(finite, gradient, 0), jnp.where(finite, hessian, 0), held, level)
        newton = jnp.where(held, 0, model.unscaled(-model.slopes / model.values))
        sizes = step_sizes(newton, free, jnp.diag(hessian), criterion)
        variances = (model.vectors**2 @ (1 / model.values)) / model.scale**2
        flat = (model.vectors**2 @ model.flat > 1e-3) | _unidentified(variances, free, criterion, likelihood)
        flat &= ~held
        # Along a flat direction the step means nothing; what counts is that nothing is left to gain.
        spent = model.slopes**2 @ jnp.abs(1 / model.values) <= ROUNDING * jnp.maximum(level, likelihood)
        length = jnp.where(flat.any() & spent, 0, largest(sizes))
        length = jnp.where(finite & (model.values.min() > 0), length, jnp.inf)
        local = local._replace(gradient=gradient, hessian=hessian)
        return cls(point, local, level, model, held, newton, sizes, length, flat)

    def outcome(self, settled: Array, steps: Array, otherwise: Array | Status) -> Outcome:
        """Convergence or a lack of identification if `settled`, and else the status `otherwise`."""
        status = jnp.where(
            settled, jnp.where(self.flat.any(), Status.NOT_IDENTIFIED, Status.CONVERGED), otherwise
        )
        # An estimate that runs to infinity still takes long steps when nothing is left to gain.
        suspects = jnp.where(
            settled, self.flat | (self.sizes > 1e-3), ~self.held & ~(self.sizes < 0.1 * largest(self.sizes))
        )
        criterion, gradient, hessian = self.local[:3]
        report_step(steps, criterion)
        return Outcome(
            self.point, criterion, gradient, hessian, status.astype(int), steps, self.held, suspects
        )


def is_finite(local: Linearisation) -> Bool[Array, ""]:
    return jnp.isfinite(local.criterion + local.gradient.sum() + local.hessian.sum())


def blank_outcome(start: Point) -> Outcome:
    """What a loop carries before its first search."""
    size, zero = len(start.free), jnp.zeros((), int)
    nothing = jnp.zeros(size, bool)
    return Outcome(start, jnp.zeros(()), jnp.zeros(size), jnp.eye(size), zero, zero, nothing, nothing)
