"""Whether a point that an estimator's own algorithm reached is a strict local minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddcjax.estimation.linearisation import Linearisation, Point
from ddcjax.estimation.search import (
    Outcome,
    Quadratic,
    Settings,
    Status,
    Vector,
    step_sizes,
    unseen,
    without_noise,
)
from ddcjax_kernels.arrays import largest


class Verdict(NamedTuple):
    """The local model of a likelihood. `length` is the relative Newton step, infinite unless convex."""

    point: Point
    local: Linearisation
    model: Quadratic
    held: Bool[Array, " free"]
    newton: Vector
    sizes: Vector
    length: Float[Array, ""]
    flat: Bool[Array, " free"]

    @classmethod
    def of(cls, point: Point, local: Linearisation, settings: Settings) -> "Verdict":
        free, level = point.free, jnp.maximum(jnp.abs(local.criterion), 1)
        gradient, hessian, held = without_noise(local, free, settings, level)
        model = Quadratic.of(gradient, hessian, held, level)
        newton = jnp.where(held, 0, model.unscaled(-model.slopes / model.values))
        sizes = step_sizes(newton, free, jnp.diag(local.hessian), local.criterion)
        inverse = (model.vectors**2 @ (1 / model.values)) / model.scale**2
        flat = ~held & ((model.vectors**2 @ model.flat > 1e-3) | unseen(inverse, free, local.criterion, True))
        # Along a flat direction the step means nothing; what counts is that nothing is left to gain.
        spent = flat.any() & (model.slopes**2 @ jnp.abs(1 / model.values) <= 1e-13 * level)
        length = jnp.where(model.values.min() > 0, jnp.where(spent, 0, largest(sizes)), jnp.inf)
        return cls(point, local, model, held, newton, sizes, length, flat)

    def outcome(self, settled: Array, steps: Array, otherwise: Array | Status) -> Outcome:
        """Convergence or a lack of identification if `settled`, and else the status `otherwise`."""
        status = jnp.where(
            settled, jnp.where(self.flat.any(), Status.NOT_IDENTIFIED, Status.CONVERGED), otherwise
        )
        suspects = jnp.where(
            settled, self.flat | (self.sizes > 1e-3), ~self.held & ~(self.sizes < 0.1 * largest(self.sizes))
        )
        criterion, gradient, hessian = self.local[:3]
        return Outcome(
            self.point, criterion, gradient, hessian, status.astype(int), steps, self.held, suspects
        )


def blank_outcome(start: Point) -> Outcome:
    """What a loop carries before its first search."""
    size, zero = len(start.free), jnp.zeros((), int)
    nothing = jnp.zeros(size, bool)
    return Outcome(start, jnp.zeros(()), jnp.zeros(size), jnp.eye(size), zero, zero, nothing, nothing)
