"""Maximum likelihood as a constrained problem (Su and Judd 2012), by sequential quadratic programming.

Parameters and values move together, and Bellman's equation holds only in the limit. Each step solves
the Newton system of the Lagrangian in the null space of the constraints, inside a trust region. A
point too far from feasible takes a step towards the constraints alone.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.estimation.linearisation import Layout, Linearisation, Point, multipliers_at
from ddcjax.estimation.nfxp import NFXP
from ddcjax.estimation.search import Outcome, Settings, Status, choose, blank_linearisation, step_sizes
from ddcjax.estimation.verdict import Verdict, blank_outcome
from ddcjax.runtime.packing import Params
from ddcjax.runtime.tracing import Stamped
from ddcjax_kernels.arrays import largest

# How far the values may be from solving Bellman's equation, in units of the shocks.
_SLACK = 1.0
# Below this relative step, the change in the likelihood is lost in rounding.
_TINY = 1e-6


class MPEC(NFXP):
    """Maximise the likelihood over parameters and values, subject to Bellman's equation.

    `MPEC(model, data)` takes a `Panel`, or counts by (state, action). The estimate is that of `NFXP`.
    """

    own_algorithm: ClassVar[bool] = True

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        return NFXP(self.model, self.counts).linearise(layout, point)

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        size, zero = len(start.free), jnp.zeros(())
        local = blank_linearisation(size, size, len(start.state))
        outcome = blank_outcome(start)._replace(steps=jnp.full((), -1, int))
        first = _Iterate(start, jnp.array(True), zero, zero + jnp.inf, zero + jnp.inf, outcome, local)

        def running(now: _Iterate) -> Array:
            steps = now.outcome.steps
            return (steps < 0) | ((now.outcome.status == Status.OUT_OF_STEPS) & (steps < settings.max_steps))

        return jax.lax.while_loop(running, lambda now: _advance(self, layout, settings, now), first).outcome

    def multipliers(self, fit: Any) -> Float[np.ndarray, " states"]:
        """The multiplier of V = T(V) in each state: the log-likelihood's gain per unit added to T there."""
        return np.asarray(_constraints(fit.stamped(), fit.all_params, fit.point.state)[0])

    def notes(self, fit: Any) -> list[str]:
        multipliers, residual = map(np.abs, _constraints(fit.stamped(), fit.all_params, fit.point.state))
        return [
            *super().notes(fit),
            f"{len(residual):,} constraints: largest residual {np.max(residual):.1e}, "
            f"largest multiplier {np.max(multipliers):.4g} in size (state {np.argmax(multipliers)}).",
        ]


@eqx.filter_jit
def _constraints(stamped: Stamped[MPEC], params: Params, state: State) -> tuple[State, State]:
    problem = stamped.open()
    equations = problem.equations()
    jacobian = equations.factorise(params, state)
    return multipliers_at(problem, params, state, jacobian), equations.residual(params, state)


class _Iterate(NamedTuple):
    """The next trial, and the last accepted point. A `restoring` trial moves only the values."""

    trial: Point
    restoring: Array
    promised: Array
    radius: Array
    last_length: Array
    outcome: Outcome
    local: Linearisation


def _advance(problem: MPEC, layout: Layout, settings: Settings, now: _Iterate) -> _Iterate:
    found, before, first = problem.linearise(layout, now.trial), now.outcome.point, now.outcome.steps < 0
    finite = jnp.isfinite(found.criterion + found.gradient.sum() + found.hessian.sum())
    finite &= problem.equations().admissible(layout.params(now.trial))
    # The Lagrangian is the criterion at the feasible point, to second order in the distance from it.
    gain = now.local.criterion - found.criterion
    unseeable = (now.last_length <= _TINY) | (
        jnp.abs(gain) + jnp.abs(now.promised) <= 1e-13 * jnp.abs(found.criterion)
    )
    improved = unseeable | ((now.promised > 0) & (gain >= 1e-4 * now.promised))
    accept = now.restoring | (finite & improved & (largest(found.correction) <= _SLACK))
    point, local = choose(accept, (now.trial, found), (before, now.local))

    verdict = Verdict.of(point, local, settings)
    distance = largest(local.correction)
    error = distance / (1 + largest(point.state))
    at_noise_floor = accept & (verdict.length <= _TINY) & (verdict.length >= 0.5 * now.last_length)
    optimal = (verdict.length <= settings.tolerance) | at_noise_floor
    settled = optimal & (error <= settings.tolerance)
    # A rejection may be the fault of the point that it was compared with, so that is made feasible first.
    restoring = ~settled & (optimal | (distance > _SLACK) | (~accept & (error > 1e-8)))

    moved = jnp.linalg.norm((now.trial.free - before.free) * verdict.model.scale)
    growth = jnp.where(accept, jnp.where(unseeable | (gain > 0.5 * now.promised), 2.0, 0.8), 0.3)
    radius = jnp.where(now.restoring, now.radius, growth * moved)
    radius = jnp.minimum(radius, jnp.sqrt(jnp.maximum(jnp.abs(local.criterion), 1)))
    near = accept & (verdict.length <= _TINY)
    step = jnp.where(near, verdict.newton, verdict.model.step_within(radius))
    step = jnp.where(verdict.held | restoring | (settled & verdict.flat.any()), 0, step)
    free = jnp.clip(point.free + step, settings.lower, settings.upper)
    step = free - point.free
    following = Point(free, point.fixed, point.state + local.correction + step @ local.tangents)

    still = ~restoring & ~(largest(step_sizes(step, free, jnp.diag(local.hessian), local.criterion)) > 1e-15)
    failure = jnp.select(
        [first & ~finite, now.restoring & ~finite, still],
        [Status.BAD_START, Status.NO_FIXED_POINT, Status.STALLED],
        Status.OUT_OF_STEPS,
    )
    outcome = verdict.outcome(settled & (finite | ~accept), now.outcome.steps + 1, failure)
    outcome = outcome._replace(point=choose(outcome.status == Status.CONVERGED, following, point))
    promised = -(local.gradient @ step + 0.5 * step @ local.hessian @ step)
    length = jnp.where(accept & ~restoring, verdict.length, jnp.inf)
    return _Iterate(following, restoring, promised, radius, length, outcome, local)
