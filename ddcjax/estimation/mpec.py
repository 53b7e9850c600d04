"""Maximum likelihood as a constrained problem (Su and Judd 2012), by sequential quadratic programming.

Parameters and values move together, and Bellman's equation holds only in the limit. Each step solves
the Newton system of the Lagrangian in the null space of the constraints, inside a trust region. A
point too far from feasible takes a step towards the constraints alone.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.dynamic.model import Model
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.nfxp import NFXP
from ddcjax.estimation.search import Outcome, Settings, Status, blank_linearisation, choose, step_sizes
from ddcjax.estimation.verdict import Verdict, blank_outcome
from ddcjax_kernels.arrays import largest

# How much a step towards Bellman's equation may change a log-probability, at an accepted point.
_SLACK = 1.0
# Below this relative step, the change in the likelihood is lost in rounding.
_TINY = 1e-6


class MPEC(NFXP):
    """Maximise the likelihood over parameters and values, subject to Bellman's equation.

    `MPEC(model, data)` takes a `Panel`, or counts by (state, action). The estimate is that of `NFXP`,
    and `fit.multipliers` holds the multiplier of each state's equation.
    """

    own_algorithm: ClassVar[bool] = True

    def __init__(self, model: Model, data: Any) -> None:
        super().__init__(model, data)

    def linearise(self, layout: Layout, point: Point) -> Linearisation:
        return NFXP(self.model, self.counts).linearise(layout, point)

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        size, zero = len(start.free), jnp.zeros(())
        local = blank_linearisation(size, size, len(start.state))
        outcome = blank_outcome(start)._replace(steps=jnp.full((), -1, int))
        far = zero + jnp.inf
        first = _Iterate(start, jnp.array(True), zero, far, far, outcome, local, _Standing(far, far))

        def running(now: _Iterate) -> Array:
            steps = now.outcome.steps
            return (steps < 0) | ((now.outcome.status == Status.OUT_OF_STEPS) & (steps < settings.max_steps))

        return jax.lax.while_loop(running, lambda now: _advance(self, layout, settings, now), first).outcome

    def notes(self, fit: Any) -> list[str]:
        sizes = np.abs(fit.multipliers)
        return [
            *super().notes(fit),
            f"{len(sizes):,} constraints; the largest multiplier is {np.max(sizes):.4g} in size, "
            f"in state {np.argmax(sizes)}.",
        ]


class _Standing(NamedTuple):
    """How good a point that is not feasible would be if it were, and how far from that it is."""

    merit: Array
    distance: Array

    @classmethod
    def of(cls, problem: MPEC, layout: Layout, point: Point, local: Linearisation) -> "_Standing":
        params, restored = layout.params(point), point.state + local.correction
        before, after = (
            problem.model.choice(params, each).log_probabilities for each in (point.state, restored)
        )
        # The Lagrangian and this are two guesses at the feasible criterion. Their gap is the penalty.
        criterion = -log_likelihood(problem.counts, after)
        change = jnp.where(jnp.isneginf(before), 0, after - before)
        return cls(criterion + jnp.abs(criterion - local.criterion), largest(change.ravel()))


class _Iterate(NamedTuple):
    """The next trial, and the last accepted point. A `restoring` trial moves only the values."""

    trial: Point
    restoring: Array
    promised: Array
    radius: Array
    last_length: Array
    outcome: Outcome
    local: Linearisation
    standing: _Standing


def _advance(problem: MPEC, layout: Layout, settings: Settings, now: _Iterate) -> _Iterate:
    found, before, first = problem.linearise(layout, now.trial), now.outcome.point, now.outcome.steps < 0
    finite = jnp.isfinite(found.criterion + found.gradient.sum() + found.hessian.sum())
    finite &= problem.equations().admissible(layout.params(now.trial))
    reached = _Standing.of(problem, layout, now.trial, found)
    gain = now.standing.merit - reached.merit
    unseeable = (now.last_length <= _TINY) | (
        jnp.abs(gain) + jnp.abs(now.promised) <= 1e-13 * jnp.abs(found.criterion)
    )
    improved = unseeable | ((now.promised > 0) & (gain >= 1e-4 * now.promised))
    accept = now.restoring | (finite & improved & (reached.distance <= _SLACK))
    point, local, standing = choose(accept, (now.trial, found, reached), (before, now.local, now.standing))

    verdict = Verdict.of(point, local, settings)
    error = largest(local.correction) / (1 + largest(point.state))
    at_noise_floor = accept & (verdict.length <= _TINY) & (verdict.length >= 0.5 * now.last_length)
    optimal = (verdict.length <= settings.tolerance) | at_noise_floor
    settled = optimal & (error <= settings.tolerance)
    # A rejection may be the fault of the point that it was compared with, so that is made feasible first.
    restoring = ~settled & (optimal | (standing.distance > _SLACK) | (~accept & (error > 1e-8)))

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
    onward = _Iterate(following, restoring, promised, radius, length, outcome, local, standing)
    # In a curved valley a good step looks bad until its values have caught up, so they get the chance.
    again = now._replace(
        trial=now.trial._replace(state=now.trial.state + found.correction),
        outcome=now.outcome._replace(steps=outcome.steps),
    )
    return choose(~accept & finite & (reached.distance > 0.1 * _SLACK), again, onward)
