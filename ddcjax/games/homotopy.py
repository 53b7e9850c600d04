"""Following the roots of H(w, t) = 0 from t = 0 to t = 1, by pseudo-arclength continuation."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.equations import State
from ddcjax.games.jacobians import factorise
from ddcjax.games.stage import Stage, Table
from ddcjax_kernels.arrays import largest, largest_relative

_MOST_STEPS, _MOST_CORRECTIONS, _ON_CURVE = 1500, 5, 1e-6
# Lengths are root mean squares over the values. The tangent may turn by about 25 degrees in a step.
_FIRST_LENGTH, _SHORTEST, _LEAST_COSINE = 0.1, 1e-6, 0.9
# Where a fold must not be jumped: the longest step in t, and how far the curve may lie from its prediction,
# as a share of the step.
_LONGEST_SHARE, _MOST_DRIFT = 0.25, 0.05


class Tracing(eqx.Module):
    """The procedure of Harsanyi and Selten: each player expects a rival to follow t P(w) + (1 - t) prior.

    At t = 0 nobody reacts to anybody, so there is one solution, and at t = 1 it is an equilibrium. For almost
    every prior a smooth curve joins the two, though it may turn back on the way.
    """

    ends_at_fold: ClassVar[bool] = False

    stage: Stage
    prior: Table

    @property
    def work(self) -> int:
        return self.stage.work

    def residual(self, state: State, share: Array) -> State:
        choice = self.stage.choice(state)
        beliefs = share * choice.probabilities + (1 - share) * self.prior
        return state - self.stage.values(beliefs, choice.expected_maximum, state)


class Blend(eqx.Module):
    """(1 - t) times one game's equations, plus t times another's: the payoffs move in a straight line."""

    ends_at_fold: ClassVar[bool] = True

    before: Stage
    after: Stage

    @property
    def work(self) -> int:
        return self.before.work + self.after.work

    def residual(self, state: State, share: Array) -> State:
        return (1 - share) * self.before.residual(state) + share * self.after.residual(state)


class _Plane(eqx.Module):
    """The equations at (w, t), and a last one that keeps the point in a plane across `direction`."""

    homotopy: Tracing | Blend
    direction: State

    @property
    def work(self) -> int:
        return self.homotopy.work

    def residual(self, point: State) -> State:
        return jnp.append(self.homotopy.residual(point[:-1], point[-1]), _inner(self.direction, point))


def _inner(one: State, other: State) -> Array:
    return (one[:-1] * other[:-1]).mean() + one[-1] * other[-1]


class _Progress(NamedTuple):
    """The last point on the curve and its unit tangent; the trial, `length` further on, and its corrections."""

    point: State
    tangent: State
    trial: State
    length: Array
    corrections: Array
    steps: Array


def trace(homotopy: Tracing | Blend, start: State) -> tuple[State, Float[Array, ""]]:
    """The last point (w, t) of the curve whose root at t = 0 is near `start`. If it arrives, t is 1 to 1.01."""
    last = jnp.zeros(len(start) + 1).at[-1].set(1)

    def advance(now: _Progress) -> _Progress:
        plane, begun = _Plane(homotopy, now.tangent), now.length > 0
        residual = plane.residual(now.trial).at[-1].set(0)
        step, tangent = factorise(plane, now.trial).solve(jnp.stack([residual, last]))
        trial, tangent = now.trial - step, tangent / jnp.sqrt(_inner(tangent, tangent))
        arrived = largest_relative(step, trial) <= _ON_CURVE
        # A step that passes t = 1 by much would leave Newton's method a poor start.
        fits = (_inner(tangent, now.tangent) >= _LEAST_COSINE) & (trial[-1] <= 1.01)
        room = jnp.maximum(1.001 - jnp.where(arrived & (fits | ~begun), trial, now.point)[-1], 1e-3)
        if homotopy.ends_at_fold:
            # Along one smooth piece the trapezoid rule is far more accurate than either tangent.
            drift = (
                trial - now.point - now.length * (now.tangent + tangent) / (1 + _inner(tangent, now.tangent))
            )
            fits &= (tangent[-1] > 0) & (_inner(drift, drift) <= (_MOST_DRIFT * now.length) ** 2)
            room = jnp.minimum(room, _LONGEST_SHARE)
        stands = arrived & (fits | ~begun)
        failed = begun & ~stands & (arrived | (now.corrections >= _MOST_CORRECTIONS))
        point, tangent = jnp.where(stands, trial, now.point), jnp.where(stands, tangent, now.tangent)
        longer = jnp.where(begun, now.length * jnp.where(now.corrections <= 2, 2, 1), _FIRST_LENGTH)
        to_end = jnp.where(tangent[-1] > 0, room / tangent[-1], jnp.inf)
        length = jnp.where(stands, jnp.minimum(longer, to_end), jnp.where(failed, 0.4, 1) * now.length)
        trial = jnp.where(stands | failed, point + length * tangent, trial)
        corrections = jnp.where(stands | failed, 0, now.corrections + 1)
        return _Progress(point, tangent, trial, length, corrections, now.steps + 1)

    def running(now: _Progress) -> Array:
        stuck = ((now.length > 0) & (now.length < _SHORTEST)) | ~jnp.isfinite(largest(now.point))
        return (now.point[-1] < 1) & ~stuck & (now.steps < _MOST_STEPS) & (now.corrections < 100)

    first, none = jnp.append(start, 0), jnp.zeros((), int)
    end = jax.lax.while_loop(running, advance, _Progress(first, last, first, jnp.zeros(()), none, none)).point
    return end[:-1], end[-1]


@eqx.filter_jit
def followed(before: Stage, after: Stage, root: State) -> tuple[State, Array]:
    """A point near the root of `after` that `root` turns into, or NaN; and the share of the way that it lasts."""
    state, share = trace(Blend(before, after), root)
    return jnp.where(share >= 1, state, jnp.nan), share
