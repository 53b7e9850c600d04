"""Finding a mixture's estimates: EM and then Newton's method, from several starts."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddcjax.dynamic.equations import Equations, State
from ddcjax.dynamic.population import LOGITS
from ddcjax.errors import ValidityWarning, warn
from ddcjax.estimation.linearisation import Layout, Point
from ddcjax.estimation.newton.trust_region import search
from ddcjax.estimation.newton.verdict import blank_outcome
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Outcome, Settings, Status
from ddcjax.runtime.packing import Params
from ddcjax_kernels.arrays import is_traced

# EM slows down as it nears a maximum, so Newton takes over once a round gains less than this per unit.
_EM_GAIN, _EM_ROUNDS = 1e-4, 50
# An M-step need only improve its criterion.
_M_STEPS, _M_TOLERANCE = 8, 1e-4
# Starts whose criteria differ by less than this share reached the same maximum.
_SAME = 1e-9

_Run = Callable[[Point], Outcome]
_Cells = Float[Array, "types cells"]


class MixtureLikelihood(Protocol):
    """What the search needs of a `Mixture`."""

    counts: Array
    varying: tuple[str, ...]
    types: int

    def equations(self) -> Equations: ...
    def cell_logs(self, params: Params, state: State) -> _Cells: ...
    def total(self, cell_logs: _Cells) -> Float[Array, ""]: ...


class _Phase(AbstractProblem):
    """EM's M-step for these expected counts or, if `final`, the likelihood. One program serves both."""

    likelihood: ClassVar[bool] = True

    mixture: MixtureLikelihood
    expected: _Cells
    final: Bool[Array, ""]

    def equations(self) -> Equations:
        return self.mixture.equations()

    def criterion(self, params: Params, state: State) -> Float[Array, ""]:
        logs = self.mixture.cell_logs(params, state)
        return -jax.lax.cond(
            self.final, lambda: self.mixture.total(logs), lambda: (self.expected * logs).sum()
        )


class _Progress(NamedTuple):
    outcome: Outcome
    level: Array
    rounds: Array
    finished: Array


def em_then_newton(mixture: MixtureLikelihood, layout: Layout, start: Point, settings: Settings) -> Outcome:
    """EM raises the likelihood from any start. Newton's method then converges, and proves that it has."""

    def advance(now: _Progress) -> _Progress:
        point, first = now.outcome.point, now.rounds < 0
        level, expected = jax.value_and_grad(mixture.total)(
            mixture.cell_logs(layout.params(point), point.state)
        )
        slow = ~(level - now.level > _EM_GAIN * mixture.counts.sum()) | (now.rounds >= _EM_ROUNDS)
        final = slow & ~first
        # The first pass takes no step: it only solves the model at the start.
        rough = jnp.where(first, 0, jnp.minimum(_M_STEPS, settings.max_steps))
        limits = settings._replace(
            tolerance=jnp.where(final, settings.tolerance, _M_TOLERANCE),
            max_steps=jnp.where(final, settings.max_steps, rough),
        )
        outcome = search(_Phase(mixture, expected, final | first), layout, point, limits)
        outcome = outcome._replace(steps=now.outcome.steps + outcome.steps)
        return _Progress(outcome, jnp.where(first, -jnp.inf, level), now.rounds + 1, final)

    begun = _Progress(blank_outcome(start), jnp.zeros(()), jnp.full((), -1, int), jnp.array(False))
    return jax.lax.while_loop(lambda now: ~now.finished, advance, begun).outcome


def _starts(varying: Sequence[str], draws: np.ndarray, given: Any, settings: Settings, layout: Layout) -> Any:
    """The user's start, and others whose varying parameters are drawn on the scale of its spread."""
    module = jnp if is_traced(given) else np
    start = layout.free.unpack(given)
    scale = {name: module.zeros_like(value) for name, value in start.items()}
    for name in start.keys() & set(varying):
        spread = module.ptp(start[name], axis=0)
        scale[name] = scale[name] + module.where(spread > 0, spread, module.maximum(abs(start[name][0]), 1))
    if LOGITS in start:
        # Only the constant is drawn, since the features' units are unknown.
        scale[LOGITS] = scale[LOGITS] + (1 if start[LOGITS].ndim == 1 else np.eye(start[LOGITS].shape[1])[0])
    drawn = given + np.insert(draws[1:], 0, 0, axis=0) * layout.free.pack(scale)
    return module.clip(drawn, (given + settings.lower) / 2, (given + settings.upper) / 2)


def best_of_starts(
    mixture: MixtureLikelihood, draws: np.ndarray, start: Point, settings: Settings, layout: Layout, run: _Run
) -> tuple[Outcome, tuple[float, ...]]:
    """The best maximum that `run` reaches from any start, and the criterion that each start reached."""
    starts = _starts(mixture.varying, draws, start.free, settings, layout)
    if is_traced((mixture, start)) or is_traced(first := run(start)):
        stacked = jax.lax.map(lambda free: run(start._replace(free=free)), starts)
        winner = _earliest_best(jnp.where(stacked.status == Status.CONVERGED, stacked.criterion, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[winner], stacked), ()

    outcomes = jax.device_get([first, *(run(start._replace(free=free)) for free in starts[1:])])
    reached = np.array([each.criterion if each.status == Status.CONVERGED else np.inf for each in outcomes])
    best = outcomes[int(_earliest_best(reached))]
    if best.status == Status.CONVERGED:
        highest = min(each.criterion for each in outcomes if np.isfinite(each.criterion))
        if not _same(best.criterion, highest):
            warn(
                f"A start that did not converge reached a log-likelihood higher by {best.criterion - highest:.3g}. "
                "The maximum may lie where a share is zero or a parameter infinite: try fewer types, or set bounds.",
                ValidityWarning,
            )
        best = _relabelled(mixture, best, start, settings, layout, run)
    return best, tuple(reached)


def _same(criterion: Any, least: Any) -> Any:
    return criterion <= least + _SAME * (1 + abs(least))


def _earliest_best(reached: Any) -> Any:
    return _same(reached, reached.min()).argmax()


def _relabelled(
    mixture: MixtureLikelihood, best: Outcome, start: Point, settings: Settings, layout: Layout, run: _Run
) -> Outcome:
    """The same maximum, with the types in the order that the start gives to the first varying estimate.

    Fixed values or bounds may tell the types apart, and then the labels stay.
    """
    names = [name for name in mixture.varying if name in layout.free.names]
    if not names:
        return best
    found, given = (layout.free.unpack(np.asarray(point.free)) for point in (best.point, start))
    ranks = [
        np.argsort(each[names[0]].reshape(mixture.types, -1)[:, 0], kind="stable") for each in (found, given)
    ]
    order = ranks[0][np.argsort(ranks[1])]
    found |= {name: found[name][order] for name in names}
    if LOGITS in found:
        logits = np.insert(found[LOGITS], 0, 0, axis=0)[order]
        found[LOGITS] = logits[1:] - logits[0]
    free = layout.free.pack(found)
    if (order == np.arange(mixture.types)).all() or ((free < settings.lower) | (free > settings.upper)).any():
        return best
    again = jax.device_get(run(start._replace(free=free)))
    kept = again.status == Status.CONVERGED and _same(again.criterion, best.criterion)
    return again._replace(steps=best.steps) if kept else best


def describe_starts(reached: Sequence[float]) -> str:
    """A sentence on how far the starts agree. A start that failed is infinite."""
    if len(reached) < 2:
        return "Only one start was tried, so there may be a higher maximum." * len(reached)
    criteria = np.array(reached)
    converged = np.isfinite(criteria)
    best = converged & _same(criteria, criteria.min())
    lower = criteria[converged & ~best] - criteria[best].min(initial=np.inf)
    return (
        f"{best.sum()} of {len(criteria)} starts reached this maximum"
        + (f"; {len(lower)} reached one lower by {lower.min():.3g} or more" if len(lower) else "")
        + (f"; {np.sum(~converged)} did not converge." if not converged.all() else ".")
    )
