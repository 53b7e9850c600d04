"""Re-estimating many nearby problems on one factorisation: the chord method.

Let L = f + m'r be the Lagrangian, J the derivative of the residual r in the state v, and M one approximate
inverse of J. Each unknown moves by M times the residual of its own equation:

    the state v          r = 0
    the multipliers m    dL/dv = 0
    the tangents T       dr/dp + J T = 0

So a point needs only products with M and with the model's own arrays, which many points take together.
M decides how fast the steps shrink, but not where they end. The tangents and the Hessian solve linear
equations, so where they were predicted, their residuals along a few irregular directions test them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.dynamic.equations import Equations, State
from ddcjax.estimation.linearisation import Layout, Linearisation, Point
from ddcjax.estimation.problem import AbstractProblem
from ddcjax.estimation.search import Settings, choose, step_sizes
from ddcjax.runtime.packing import Params
from ddcjax_kernels.arrays import largest, largest_relative
from ddcjax_kernels.linalg.factors import Factorisation, Rows, combine, inner_products, invert_positive
from ddcjax_kernels.xla.dataflow import without_repeats

Tangents = Float[Array, "varied state"]
Unknown = TypeVar("Unknown")

# Tangents with this relative error give a Hessian that shows a strict minimum, and is good to step with.
ROUGH = 0.25
# Steps may start unevenly, but must then shrink by this factor each. Slower ones are cheaper solved directly.
_SLOWEST_RATE, _SLACK, _MOST_STEPS = 0.8, 4, 120
# A round is some steps and then a new Hessian. A few rounds in a row may gain nothing.
_STEPS_PER_ROUND, _MOST_ROUNDS, _MOST_STALLS = 20, 40, 3
# A step this far inside the tolerance is rounding error, which has no rate.
_ROUNDING = 1e-3
# A first round that ends on a step this long has not been converging.
_ASTRAY = 1e-2


class Effort(NamedTuple):
    """The relative accuracy that derivatives need, and the most rounds that a point may take."""

    accuracy: Any
    rounds: Any = _MOST_ROUNDS


class Derivatives(NamedTuple):
    """What a point carries besides its estimates and its state. Zeros are a cold start."""

    multipliers: State
    tangents: Tangents
    gradient_by_state: Float[Array, "free state"]
    hessian: Float[Array, "free varied"]


def _iterate(
    advance: Callable[[Unknown], tuple[Unknown, Array]],
    start: Unknown,
    tolerance: Any,
    most: Any = _MOST_STEPS,
    known_to_contract: bool = False,
    converged: Any = False,
) -> tuple[Unknown, Float[Array, ""], Bool[Array, ""]]:
    """Apply `advance`, which also gives its step's size. Return the end, the last size, and whether it converged.

    At a rate q the steps from one of size s on add up to s / (1 - q), and that must be within the tolerance.
    """

    def step(now: tuple[Any, ...]) -> tuple[Any, ...]:
        unknown, last, _, allowed, count = now
        unknown, size = advance(unknown)
        margin = 1 if known_to_contract else jnp.fmax(1 - size / last, _ROUNDING)
        allowed = jnp.where(count == 0, _SLACK * size, _SLOWEST_RATE * allowed)
        return unknown, size, size <= tolerance * margin, allowed, count + 1

    def running(now: tuple[Any, ...]) -> Array:
        _, size, converged, allowed, count = now
        return ~converged & (size < allowed) & (count < most)

    zero = jnp.zeros(())
    return jax.lax.while_loop(
        running, step, (start, zero, jnp.asarray(converged), zero + 1, jnp.zeros((), int))
    )[:3]


def _sizes(rows: Rows, state: State) -> Float[Array, " rows"]:
    """Each row's largest entry, in the scale of the state's."""
    return jax.vmap(lambda row: largest_relative(row, state))(rows)


def _error(change: Rows, rows: Rows, state: State) -> Float[Array, ""]:
    """The largest change beside its own row."""
    return largest(_sizes(change, state) / jnp.maximum(_sizes(rows, state), 1e-300))


def _directions(sizes: Float[Array, "2 varied"]) -> Float[Array, "2 varied"]:
    """Irregular directions, in each of which every parameter counts by at least one unit of these sizes."""
    weights = np.random.default_rng(0).normal(size=sizes.shape)
    return jnp.asarray(weights + np.sign(weights)) / jnp.where(
        sizes > 0, sizes, _ROUNDING * sizes.max(axis=1, keepdims=True)
    )


class Corrected(NamedTuple):
    """One point. `least` is the least distance from a solution that any round has shown."""

    point: Point
    derivatives: Derivatives
    criterion: Float[Array, ""]
    inverse_hessian: Float[Array, "free free"]
    converged: Bool[Array, ""]
    least: Float[Array, ""]
    stalls: Int[Array, ""]
    rounds: Int[Array, ""]

    @property
    def gaining(self) -> Bool[Array, ""]:
        return self.stalls < _MOST_STALLS

    @property
    def local(self) -> Linearisation:
        zeros = jax.tree.map(jnp.zeros_like, self.point)
        _, tangents, _, hessian = self.derivatives
        return Linearisation(self.criterion, zeros.free, hessian, zeros.state, tangents)


def correct(
    problem: AbstractProblem,
    layout: Layout,
    settings: Settings,
    shared: Factorisation,
    start: Point,
    derivatives: Derivatives,
    effort: Effort,
) -> Corrected:
    """Solve the first-order conditions at a strict minimum, and their derivatives.

    Derivatives in the fixed parameters are asked for on grids, where all can be predicted. There, derivatives
    that pass their test stand as they are, unless the accuracy is the tolerance itself.
    """
    equations: Any = problem.equations()
    size, (params_at, varied), accuracy = layout.free.size, layout.varied(start), effort.accuracy
    parts = without_repeats(
        lambda at, state: (problem.criterion(params_at(at), state), equations.residual(params_at(at), state)),
        varied,
        start.state,
    )

    @jax.jit
    def slopes(at: Array, state: State, multipliers: State) -> tuple[Array, State, State, Array]:
        """The Lagrangian's derivatives in the parameters and in the state, the residual, and its value."""
        (value, residual), backwards = jax.vjp(parts, at, state)
        return *backwards((jnp.ones(()), multipliers)), residual, value + multipliers @ residual

    def stepped(point: Point, known: Derivatives, inverse: Array) -> tuple[tuple[Point, State], Array, Array]:
        """Newton's steps in the estimates, the state and the multipliers, with their matrix held."""
        tangents, by_state = known.tangents[:size], known.gradient_by_state
        # Multipliers may be zero, so their steps are also measured against what the estimates do to them.
        reach = largest(point.free * jnp.abs(by_state).max(axis=1)) + 1e-300

        def advance(unknown: tuple[Point, State]) -> tuple[tuple[Point, State], Array]:
            (free, _, state), multipliers = unknown
            direct, excess, residual, value = slopes(jnp.append(free, varied[size:]), state, multipliers)
            correction = -shared.solve(residual[None])[0]
            gradient = direct[:size] + (tangents * excess + by_state * correction).sum(axis=1)
            step = -combine(gradient[None], inverse)
            move = correction + combine(step, tangents)[0]
            change = -shared.solve_transposed(excess + combine(step, by_state))[0]
            sizes = (
                largest(step_sizes(step[0], free, 1 / jnp.diag(inverse), value)),
                largest_relative(move, state),
                largest(change) / (largest(multipliers + change) + reach),
            )
            following = Point(free + step[0], start.fixed, state + move)
            return (following, multipliers + change), largest(jnp.stack(sizes))

        return _iterate(advance, (point, known.multipliers), settings.tolerance, _STEPS_PER_ROUND)

    def along(point: Point, known: Derivatives, directions: Rows, tangents: Rows) -> tuple[Array, ...]:
        """The Lagrangian, and how its two derivatives and the residual change in each direction."""

        def one(*direction: Array) -> tuple[Array, ...]:
            at = jnp.append(point.free, varied[size:]), point.state
            found, change = jax.jvp(lambda *at: slopes(*at, known.multipliers), at, direction)
            return found[3], *change[:3]

        return jax.vmap(one, out_axes=(None, 0, 0, 0))(directions, tangents)

    def tested(now: Corrected) -> Corrected:
        """Converged if the tangents and the Hessian are accurate already."""
        (_, tangents, _, hessian), inverse, state = now.derivatives, now.inverse_hessian, now.point.state
        deviations = jnp.sqrt(jnp.diag(inverse))
        # How far each parameter moves the state, and how many standard deviations it moves an estimate.
        sizes = jnp.stack([_sizes(tangents, state), (jnp.abs(inverse @ hessian).T / deviations).max(axis=1)])
        directions = _directions(sizes)
        value, direct, by_state, residuals = along(
            now.point, now.derivatives, directions, directions @ tangents
        )
        excess = (
            direct[:, :size] + inner_products(by_state, tangents[:size]) - inner_products(directions, hessian)
        )
        errors = jnp.stack(
            [_sizes(shared.solve(residuals), state), jax.vmap(largest)(excess @ inverse / deviations)]
        )
        lengths = (sizes[:, None] * jnp.abs(directions)).max(axis=2)
        stand = (errors <= accuracy * lengths / 2).all() & (accuracy > settings.tolerance)
        return now._replace(criterion=value, converged=stand)

    def renewed(now: Corrected, last_step: Array, solved: Array, astray: Array) -> Corrected:
        """One chord step of the tangents, and the Hessian."""
        old, before = now.derivatives, now.inverse_hessian
        value, direct, by_state, residuals = along(now.point, old, jnp.eye(len(varied)), old.tangents)
        change = -shared.solve(residuals)
        tangents = old.tangents + change
        # The Hessian is bilinear in the tangents, so both of its sides can follow their change.
        hessian = (
            direct[:size]
            + inner_products(by_state[:size], tangents)
            + inner_products(change[:size], by_state)
        )
        inverse, positive = invert_positive(hessian[:, :size])
        error = _error(change, tangents, now.point.state)
        usable = (error <= ROUGH) & ~astray
        # The steps measured the estimates' error only if they were taken with about this Hessian.
        ratio = jnp.diag(inverse) / jnp.diag(before)
        converged = solved & positive & ((ratio > 0.5) & (ratio < 2)).all() & (error <= accuracy)

        distance = jnp.maximum(jnp.where(astray, 1, last_step), error)
        stalls = jnp.where(distance < _SLOWEST_RATE * now.least, 0, now.stalls + 1)
        stalls = jnp.where(~jnp.isfinite(distance) | (usable & ~positive), _MOST_STALLS, stalls)
        # With their first Hessian the estimates only begin to move.
        least = jnp.where(usable & ~before.any(), jnp.inf, jnp.minimum(distance, now.least))
        new, inverse = (
            Derivatives(old.multipliers, tangents, by_state[:size], hessian),
            jnp.where(usable, inverse, ~astray * before),
        )
        return Corrected(now.point, new, value, inverse, converged, least, stalls, now.rounds + 1)

    def one_round(now: Corrected) -> Corrected:
        (point, multipliers), last_step, solved = stepped(now.point, now.derivatives, now.inverse_hessian)
        # Derivatives that were brought from too far lead astray. The point then starts again without them.
        astray = (now.rounds == 0) & ~solved & ~(last_step < _ASTRAY)
        moved = now._replace(point=point, derivatives=now.derivatives._replace(multipliers=multipliers))
        moved = choose(astray, now, moved)
        if not layout.sensitive:
            return renewed(moved, last_step, solved, astray)
        moved = tested(moved)
        # As a loop of at most one pass, this is skipped unless some lane needs it.
        return jax.lax.while_loop(
            lambda each: ~each.converged & (each.rounds == now.rounds),
            lambda each: renewed(each, last_step, solved, astray),
            moved._replace(converged=moved.converged & solved & (now.rounds == 0)),
        )

    def running(now: Corrected) -> Array:
        return ~now.converged & now.gaining & (now.rounds < effort.rounds)

    zero, none, (inverse, positive) = (
        jnp.zeros(()),
        jnp.zeros((), int),
        invert_positive(derivatives.hessian[:, :size]),
    )
    first = Corrected(
        start,
        derivatives,
        zero,
        jnp.where(positive, inverse, 0),
        jnp.array(False),
        zero + jnp.inf,
        none,
        none,
    )
    return jax.lax.while_loop(running, one_round, first)


def follow(
    equations: Equations,
    shared: Factorisation,
    params_at: Callable[[Array], Params],
    varied: Float[Array, " varied"],
    state: State,
    tangents: Tangents,
    tolerance: Any,
    effort: Effort,
) -> tuple[State, Tangents, Bool[Array, ""]]:
    """Solve equations that no criterion depends on, and their tangents unless none are given."""

    @jax.jit
    def residual(varied: Array, state: State) -> State:
        return equations.residual(params_at(varied), state)

    def advance(state: State) -> tuple[State, Array]:
        move = -shared.solve(residual(varied, state)[None])[0]
        return state + move, largest_relative(move, state)

    accuracy, most = effort.accuracy, effort.rounds * (_MOST_STEPS // _MOST_ROUNDS)
    state, _, solved = _iterate(advance, state, tolerance, most)
    solved &= equations.admissible(params_at(varied)) & equations.resolved(params_at(varied), state)

    def changes(directions: Float[Array, "rows varied"], tangents: Rows) -> Rows:
        along = jax.vmap(lambda *direction: jax.jvp(residual, (varied, state), direction)[1])
        return -shared.solve(along(directions, tangents))

    def refine(tangents: Tangents) -> tuple[Tangents, Array]:
        change = changes(jnp.eye(len(varied)), tangents)
        return tangents + change, _error(change, tangents + change, state)

    if not len(tangents):
        return state, tangents, solved
    directions = _directions(jnp.tile(_sizes(tangents, state), (2, 1)))
    stand = (largest(_sizes(changes(directions, directions @ tangents), state)) <= accuracy) & (
        accuracy > tolerance
    )
    tangents, _, refined = _iterate(refine, tangents, accuracy, most, known_to_contract=True, converged=stand)
    return state, tangents, solved & refined


class Refinement(NamedTuple):
    """Solves with one point's own matrix, by iterative refinement on the shared one. A failure holds NaN."""

    residual: Callable[[State], State]
    state: State
    shared: Factorisation
    tolerance: Any

    def solve(self, rows: Rows) -> Rows:
        return self._refined(jax.linearize(self.residual, self.state)[1], self.shared.solve, rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        backwards = jax.vjp(self.residual, self.state)[1]
        return self._refined(lambda row: backwards(row)[0], self.shared.solve_transposed, rows)

    def _refined(self, apply: Callable[[State], State], roughly: Callable[[Rows], Rows], rows: Rows) -> Rows:
        def advance(found: Rows) -> tuple[Rows, Array]:
            change = roughly(rows - jax.vmap(apply)(found))
            return found + change, _error(change, found + change, jnp.zeros_like(self.state))

        found, _, solved = _iterate(advance, jnp.zeros_like(rows), self.tolerance)
        return jnp.where(solved, found, jnp.nan)
