"""Maximum likelihood as a constrained problem (Su and Judd 2012), by sequential quadratic programming.

Parameters and values move together, and Bellman's equation holds only in the limit. Each step solves
the Newton system of the Lagrangian in the null space of the constraints, inside a trust region. A
point too far from feasible takes a step towards the constraints alone.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddcjax.dynamic.choice_model import ChoiceModel
from ddcjax.estimation.choice_problem import log_likelihood
from ddcjax.estimation.likelihood.nfxp import NFXP
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.newton.trust_region import Iterate
from ddcjax.estimation.newton.verdict import Verdict, is_finite
from ddcjax.estimation.search import Outcome, Settings, Status, choose
from ddcjax_kernels.arrays import largest, largest_relative

# How much a step towards Bellman's equation may change a log-probability, at an accepted point.
_SLACK = 1.0


class MPEC(NFXP):
    """Maximise the likelihood over parameters and values, subject to Bellman's equation.

    `MPEC(model, data)` takes a `Panel`, or counts by (state, action). The estimate is that of `NFXP`,
    and `fit.multipliers` holds the multiplier of each state's equation.
    """

    own_algorithm: ClassVar[bool] = True
    shortcuts = NFXP.shortcuts

    def __init__(self, model: ChoiceModel, data: Any) -> None:
        super().__init__(model, data)

    def search(self, layout: Layout, start: Point, settings: Settings) -> Outcome:
        far, advance = jnp.full((), np.inf, float), partial(_advance, self, layout, settings)
        first = _Progress(Iterate.at(start), _Merit(far, far), jnp.array(True), far)
        return jax.lax.while_loop(lambda now: now.iterate.running(settings), advance, first).iterate.outcome

    def notes(self, fit: Any) -> list[str]:
        sizes = np.abs(fit.multipliers)
        return [
            *super().notes(fit),
            f"{len(sizes):,} constraints; the largest multiplier is {np.max(sizes):.4g} in size, "
            f"in state {np.argmax(sizes)}.",
        ]


class _Merit(NamedTuple):
    """How good a point that is not feasible would be if it were, and how far from that it is."""

    value: Array
    distance: Array

    @classmethod
    def of(cls, problem: MPEC, layout: Layout, point: Point, local: Linearisation) -> "_Merit":
        params, restored = layout.params(point), point.state + local.correction
        before, after = (
            problem.model.choice(params, each).log_probabilities for each in (point.state, restored)
        )
        # The Lagrangian and this are two guesses at the feasible criterion. Their gap is the penalty.
        criterion = -log_likelihood(problem.counts, after)
        change = jnp.where(jnp.isneginf(before), 0, after - before)
        return cls(criterion + jnp.abs(criterion - local.criterion), largest(change.ravel()))


class _Progress(NamedTuple):
    """A `restoring` trial moves only the values."""

    iterate: Iterate
    merit: _Merit
    restoring: Array
    radius: Array


def _advance(problem: MPEC, layout: Layout, settings: Settings, last: _Progress) -> _Progress:
    now = last.iterate
    found = problem.linearise(layout, now.trial)
    finite = is_finite(found) & problem.equations().admissible(layout.params(now.trial))
    reached = _Merit.of(problem, layout, now.trial, found)
    gain = last.merit.value - reached.value
    improved = finite & now.achieves(1e-4, gain, found.criterion) & (reached.distance <= _SLACK)
    accept = last.restoring | improved
    point, local, merit = choose(
        accept, (now.trial, found, reached), (now.outcome.point, now.local, last.merit)
    )

    verdict, error = Verdict.of(point, local, settings), largest_relative(local.correction, point.state)
    optimal = now.is_optimal(verdict, accept, settings)
    settled = optimal & (error <= settings.tolerance) & (finite | ~accept)
    # A rejection may be the fault of the point that it was compared with, so that is made feasible first.
    restoring = ~settled & (optimal | (merit.distance > _SLACK) | (~accept & (error > 1e-8)))
    radius = jnp.where(last.restoring, last.radius, now.radius(verdict, gain, accept, 0.3, 2.0))
    radius = jnp.minimum(radius, jnp.sqrt(verdict.level))
    failure = jnp.where(now.outcome.steps < 0, Status.BAD_START, Status.NO_FIXED_POINT)
    onward = now.advance(verdict, settings, radius, accept, settled, stay=restoring)
    onward = onward.failing(last.restoring & ~finite, failure)
    # In a curved valley a good step looks bad until its values have caught up, so they get the chance.
    again = now._replace(
        trial=now.trial._replace(state=now.trial.state + found.correction),
        outcome=now.outcome._replace(steps=onward.outcome.steps),
    )
    lagging = ~accept & finite & (reached.distance > 0.1 * _SLACK)
    return choose(lagging, last._replace(iterate=again), _Progress(onward, merit, restoring, radius))
