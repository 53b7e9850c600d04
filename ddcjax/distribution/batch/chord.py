"""Roots of many nearby systems on one inverse Jacobian: the chord method with Anderson's acceleration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddcjax.runtime.compilation.compiling import compiled
from ddcjax_kernels.linalg.factors import invert_positive

TOLERANCE = 1e-9

_MEMORY, _MOST_STEPS = 6, 40
# A lane gives up once this many steps in a row have not halved its least residual.
_PATIENCE = 4


class _Iterate(NamedTuple):
    unknowns: Array
    best: Array
    least: Array
    #: The residual to halve, and the steps since it was set.
    mark: Array
    idle: Array
    steps: Array
    residuals: Float[Array, "memory unknowns"]
    images: Float[Array, "memory unknowns"]


def _root(conditions: Any, inverse: Array, start: Array, lane: Any) -> tuple[Array, Array, Array]:
    def step(now: _Iterate) -> _Iterate:
        residual = conditions.residual(now.unknowns, lane)
        size, image = (
            jnp.where(jnp.isfinite(residual).all(), jnp.abs(residual).max(), jnp.inf),
            now.unknowns - inverse @ residual,
        )
        known = (jnp.arange(_MEMORY) < now.steps)[:, None]
        misses = jnp.where(known, now.residuals - residual, 0)
        lengths = jnp.sqrt(jnp.sum(misses**2, axis=1)) + 1e-300
        unit = misses / lengths[:, None]
        mix = invert_positive(unit @ unit.T + 1e-10 * jnp.eye(_MEMORY))[0] @ (unit @ residual) / lengths
        halved, slot = size < now.mark / 2, now.steps % _MEMORY
        return _Iterate(
            image - mix @ jnp.where(known, now.images - image, 0),
            jnp.where(size < now.least, now.unknowns, now.best),
            jnp.minimum(size, now.least),
            jnp.where(halved, size, now.mark),
            jnp.where(halved, 0, jnp.where(size < jnp.inf, now.idle + 1, _PATIENCE)),
            now.steps + 1,
            now.residuals.at[slot].set(residual),
            now.images.at[slot].set(image),
        )

    def running(now: _Iterate) -> Array:
        return (now.least > TOLERANCE) & (now.idle < _PATIENCE) & (now.steps < _MOST_STEPS)

    far, zero, history = jnp.array(jnp.inf), jnp.array(0), jnp.zeros((_MEMORY, len(start)))
    end = jax.lax.while_loop(running, step, _Iterate(start, start, far, far, zero, zero, history, history))
    return end.best, end.least, end.steps


@compiled(batch=True)
def chord_roots(
    conditions: Any,
    inverse: Float[Array, "unknowns unknowns"],
    starts: Float[Array, "lanes unknowns"],
    lanes: Any,
) -> tuple[Float[Array, "lanes unknowns"], Float[Array, " lanes"], Int[Array, " lanes"]]:
    """Solve `conditions.residual(x, lane) = 0` in each lane. Gives the best x, its largest miss and the steps."""
    return jax.vmap(_root, (None, None, 0, 0))(conditions, inverse, starts, lanes)
