"""The equations of a Markov perfect equilibrium, and the linear ones of a best response to given beliefs."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ddcjax.dynamic.equations import Equations, State
from ddcjax.games.homotopy import followed
from ddcjax.games.jacobians import factorise
from ddcjax.games.stage import Stage, Table
from ddcjax.runtime.packing import Params
from ddcjax_kernels.arrays import frozen, largest, largest_relative
from ddcjax_kernels.bellman.choice import sum_over_actions
from ddcjax_kernels.linalg.factors import Factorisation, solve_linear
from ddcjax_kernels.linalg.roots import Root

# A start is refined by at most this many rounds of iteration, or until it moves this little.
_ROUNDS, _CLOSE = 300, 1e-4


class GameEquations(Equations):
    """w = the values of the actions when every player behaves as w says. `games.stage` has the equation.

    `game` is a `Game`, or a `Stage`. `beliefs` are log-probabilities near those of the equilibrium that is wanted.
    Or that is the one into which the equilibrium of an `origin`, a game and its parameters, turns.
    """

    _most_steps: ClassVar[int] = 40

    game: Any
    beliefs: Table | None = None
    origin: Any = None

    def initial(self, params: Params) -> State:
        stage = frozen(self.game.stage(params))
        if self.origin is not None:
            game, before = frozen(self.origin)
            return followed(game.stage(before), stage, game.equations().solve(before))[0]
        if self.beliefs is None:
            return settle(stage, jnp.zeros(stage.situations.available.size), hold=False)
        return settle(stage, state_of(stage, frozen(self.beliefs)), hold=True)

    def residual(self, params: Params, state: State) -> State:
        return self.game.stage(params).residual(state)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.asarray(True if isinstance(self.game, Stage) else self.game.admissible(params))

    def reported(self, params: Params, state: State) -> Any:
        return self.game.solution(params, state).value

    def factorise(self, params: Params, state: State) -> Factorisation:
        return factorise(self.game.stage(params), state)

    def find(self, params: Params, start: State) -> Root:
        # The payoffs are tabulated once, outside the loop.
        return Equations.find(GameEquations(self.game.stage(params)), {}, start)


@eqx.filter_jit
def state_of(stage: Stage, log_probabilities: Table) -> State:
    """Values that give these choice probabilities."""
    return -stage.shocks.corrections(log_probabilities).ravel()


@eqx.filter_jit
def settle(stage: Stage, start: State, hold: Any) -> State:
    """A start for Newton's method, by iteration.

    With `hold` the choice probabilities stay those of `start`, and only each situation's level moves.
    Otherwise values move half of the way to their best response in each round.
    """

    def advance(now: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state = now[0]
        step = stage.table(stage.residual(state))
        common = sum_over_actions(stage.choice(state).probabilities * step)
        step = stage.situations.masked(jnp.where(hold, common, (common + step) / 2), 0).ravel()
        return state - step, largest_relative(step, state), now[2] + 1

    def running(now: tuple[State, Array, Array]) -> Array:
        return (now[1] > _CLOSE) & jnp.isfinite(now[1]) & (now[2] < _ROUNDS)

    end = jax.lax.while_loop(running, advance, (start, jnp.ones(()), jnp.zeros((), int)))[0]
    return jnp.where(jnp.isfinite(largest(end)), end, start)


class Valuation(eqx.Module):
    """w = the values of the actions when rivals follow `beliefs` and, from next period, the player follows `policy`.

    `corrections` is the expected maximum less each action's value, at `beliefs` (Hotz and Miller 1993).
    """

    stage: Stage
    beliefs: Table
    corrections: Table
    policy: Table

    @property
    def work(self) -> int:
        return self.stage.work

    def residual(self, state: State) -> State:
        ahead = sum_over_actions(self.policy * (self.stage.table(state) + self.corrections))
        return state - self.stage.values(self.beliefs, ahead, state)

    def solve(self) -> State:
        """The root, differentiable to any order."""
        zeros = jnp.zeros(self.beliefs.size)
        constant, linear = jax.linearize(self.residual, zeros)
        return solve_linear(linear, factorise(frozen(self), zeros), -constant)


class ImpliedChoiceValues(Equations):
    """The `Valuation` of given choice probabilities, as a function of the parameters. It is linear in w."""

    has_one_root: ClassVar[bool] = True

    game: Any
    log_probabilities: Table
    policy: Table

    def _valuation(self, params: Params) -> Valuation:
        stage = self.game.stage(params)
        corrections = stage.shocks.corrections(self.log_probabilities)
        return Valuation(stage, jnp.exp(self.log_probabilities), corrections, self.policy)

    def initial(self, params: Params) -> State:
        return jnp.zeros(self.policy.size)

    def residual(self, params: Params, state: State) -> State:
        return self._valuation(params).residual(state)

    def admissible(self, params: Params) -> Bool[Array, ""]:
        return jnp.asarray(self.game.admissible(params))

    def factorise(self, params: Params, state: State) -> Factorisation:
        return factorise(self._valuation(params), state)

    def solve(self, params: Params, start: State | None = None) -> State:
        return self._valuation(params).solve() * jnp.where(self.admissible(params), 1, jnp.nan)

    def find(self, params: Params, start: State) -> Root:
        return Root(self.solve(params), jnp.array(True), jnp.array(1))
