"""Finding an estimate from any start: Newton's method in a trust region, with the constraint solved
at every trial. Steps are measured against the criterion's own curvature, so units do not matter.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddcjax.estimation.linearisation import Constrained, Layout, Linearisation, Point
from ddcjax.estimation.newton.verdict import ROUNDING, TINY_STEP, Verdict, blank_outcome, is_finite
from ddcjax.estimation.search import Outcome, Settings, Status, blank_linearisation, choose, step_sizes
from ddcjax_kernels.arrays import largest


class Minimised(Constrained, Protocol):
    """What the search needs of an `AbstractProblem`."""

    likelihood: ClassVar[bool]

    def linearise(self, layout: Layout, point: Point) -> Linearisation: ...


class Iterate(NamedTuple):
    """The last accepted point, and the next trial with the gain that the quadratic model promises for it."""

    outcome: Outcome
    local: Linearisation
    trial: Point
    promised: Array
    last_length: Array

    @classmethod
    def at(cls, start: Point) -> "Iterate":
        size, one = len(start.free), jnp.ones((), int)
        outcome = blank_outcome(start)._replace(status=one * Status.OUT_OF_STEPS, steps=-one)
        return cls(
            outcome,
            blank_linearisation(size, size, len(start.state)),
            start,
            jnp.zeros(()),
            jnp.full((), jnp.inf, float),
        )

    def running(self, settings: Settings) -> Array:
        return (self.outcome.status == Status.OUT_OF_STEPS) & (self.outcome.steps < settings.max_steps)

    def achieves(self, share: float, gain: Array, criterion: Array) -> Array:
        """The ratio test: whether the trial gains this share of its promise, or rounding hides the answer."""
        hidden = jnp.abs(gain) + jnp.abs(self.promised) <= ROUNDING * jnp.abs(criterion)
        hidden |= self.last_length <= TINY_STEP
        return hidden | ((self.promised > 0) & (gain >= share * self.promised))

    def radius(self, verdict: Verdict, gain: Array, accept: Array, shrink: float, grow: float) -> Array:
        """The next radius, as a multiple of the trial's scaled step."""
        moved = jnp.linalg.norm((self.trial.free - self.outcome.point.free) * verdict.model.scale)
        good = self.achieves(0.5, gain, verdict.local.criterion)
        factor = jnp.where(accept, jnp.where(good, grow, 0.8), shrink)
        return jnp.minimum(factor * moved, 1e3 * jnp.sqrt(verdict.level) + moved)

    def is_optimal(self, verdict: Verdict, accept: Array, settings: Settings) -> Array:
        """Whether Newton's step is within the tolerance, or is tiny and has stopped shrinking."""
        at_noise_floor = accept & (verdict.length <= TINY_STEP) & (verdict.length >= 0.5 * self.last_length)
        return (verdict.length <= settings.tolerance) | at_noise_floor

    def advance(
        self,
        verdict: Verdict,
        settings: Settings,
        radius: Array,
        accept: Array,
        settled: Array,
        stay: Any = False,
    ) -> "Iterate":
        """Step from the verdict's point within `radius`; or `stay` at its estimates, and correct only its state."""
        (free, fixed, state), local = verdict.point, verdict.local
        near = settled | (accept & (verdict.length <= TINY_STEP))
        step = jnp.where(near, verdict.newton, verdict.model.step_within(radius))
        step = jnp.where(verdict.held | stay | (settled & verdict.flat.any()), 0, step)
        target = jnp.clip(free + step, settings.lower, settings.upper)
        step = target - free
        trial = Point(target, fixed, state + local.correction + step @ local.tangents)
        size = largest(step_sizes(step, free, jnp.diag(local.hessian), local.criterion))
        status = jnp.where(stay | ((size > 1e-15) & (size < jnp.inf)), Status.OUT_OF_STEPS, Status.STALLED)
        outcome = verdict.outcome(settled, self.outcome.steps + 1, status)
        outcome = outcome._replace(point=choose(outcome.status == Status.CONVERGED, trial, verdict.point))
        promised = -(local.gradient @ step + 0.5 * step @ local.hessian @ step)
        length = jnp.where(stay | ~accept, jnp.inf, verdict.length)
        return Iterate(outcome, local, trial, promised, length)

    def failing(self, condition: Array, status: Any) -> "Iterate":
        return self._replace(
            outcome=self.outcome._replace(status=jnp.where(condition, status, self.outcome.status))
        )


def evaluate(problem: Minimised, layout: Layout, point: Point) -> tuple[Point, Linearisation, Array, Array]:
    equations, solved = problem.equations(), jnp.array(True)
    if equations is not None:
        params = layout.params(point)
        root = equations.find(params, point.state)
        point, solved = point._replace(state=root.value), root.converged & equations.admissible(params)
    local = problem.linearise(layout, point)
    return point, local, solved, is_finite(local)


def search(problem: Minimised, layout: Layout, start: Point, settings: Settings) -> Outcome:
    """Minimise the criterion from `start`. It never raises: the status is data."""

    def advance(carried: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        (now, gained), first = carried, carried[0].outcome.steps < 0
        trial, found, solved, finite = evaluate(problem, layout, now.trial)
        gain = now.local.criterion - found.criterion
        accept = solved & finite & (first | now.achieves(1e-4, gain, found.criterion))
        point, local = choose(accept | first, (trial, found), (now.outcome.point, now.local))
        gained = jnp.where(first, jnp.abs(local.criterion) < 1e-12, jnp.where(accept, jnp.abs(gain), gained))
        verdict = Verdict.of(point, local, settings, problem.likelihood, gained)
        radius = jnp.where(first, jnp.sqrt(verdict.level), now.radius(verdict, gain, accept, 0.2, 3.0))
        settled = now.is_optimal(verdict, accept, settings) & (accept | ~first)
        now = now.advance(verdict, settings, radius, accept, settled)
        return now.failing(
            first & ~accept, jnp.where(solved, Status.BAD_START, Status.NO_FIXED_POINT)
        ), gained

    first = Iterate.at(start), jnp.zeros(())
    return jax.lax.while_loop(lambda now: now[0].running(settings), advance, first)[0].outcome
