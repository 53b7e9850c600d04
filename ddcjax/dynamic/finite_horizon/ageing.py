"""A finite horizon in numbers: transitions that advance the age, and backward induction.

The state's index is age * states_per_age + state. The unknown is the value function itself, since
without an endless future there is no level to take out of it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddcjax_kernels.bellman.choice import Table, sum_over_actions
from ddcjax_kernels.bellman.equation import Bellman
from ddcjax_kernels.bellman.policy import Values
from ddcjax_kernels.linalg.factors import Rows
from ddcjax_kernels.linalg.operators import Operator, Transition, expectations
from ddcjax_kernels.linalg.roots import Root

Vector = Float[Array, " states"]


class Ageing(Transition):
    """The state moves by `step` while the age rises by one. Nothing follows the last age.

    If `stacked`, each array of `step` has a leading axis of ages.
    """

    step: Operator
    horizon: int = eqx.field(static=True)
    states_per_age: int = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)

    def _shape(self) -> tuple[int, Any]:
        return self.horizon * self.states_per_age, float

    def at(self, age: Any) -> Operator:
        """The move that follows this age. If the last age was given none, it repeats the one before."""
        if not self.stacked:
            return self.step
        if isinstance(age, int):
            return jax.tree.map(lambda leaf: leaf[min(age, len(leaf) - 1)], self.step)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.minimum(age, len(leaf) - 1)], self.step)

    def mv(self, vector: Vector) -> Vector:
        step = jax.tree.map(lambda leaf: leaf[: self.horizon - 1], self.step) if self.stacked else self.step
        following = vector.reshape(self.horizon, self.states_per_age)[1:]
        moved = jax.vmap(lambda step, each: step.mv(each), (0 if self.stacked else None, 0))(step, following)
        return jnp.pad(moved.ravel(), (0, self.states_per_age))

    def sampler(self, sampler_of: Callable[[Operator], Any]) -> Callable[[Array, Array], Array]:
        """Draws next states, and -1 after the last age. `sampler_of` makes such a function for one step."""

        def draw(key: Array, states: Int[Array, " units"]) -> Int[Array, " units"]:
            ages, within = jnp.divmod(states, self.states_per_age)

            def move(age: Array, drawn: Array) -> Array:
                return jnp.where(ages == age, sampler_of(self.at(age))(key, within), drawn)

            if self.stacked:
                # A unit that has left is passed as state 0, so only ages that occur are visited.
                def following(age: Array) -> Array:
                    return jnp.where(ages > age, ages, self.horizon).min()

                drawn = jax.lax.while_loop(
                    lambda now: now[0] < self.horizon,
                    lambda now: (following(now[0]), move(*now)),
                    (ages.min(), within),
                )[1]
            else:
                drawn = sampler_of(self.step)(key, within)
            return jnp.where(
                (drawn < 0) | (ages + 1 == self.horizon), -1, (ages + 1) * self.states_per_age + drawn
            )

        return draw


def _backwards(
    transitions: Sequence[Ageing], beta: Any, rule: Callable[..., Array], *tables: Float[Array, "... states"]
) -> Vector:
    """From the last age to the first: the value is `rule(discounted future after each action, *tables)`."""
    horizon, size = transitions[0].horizon, transitions[0].states_per_age

    def earlier(value: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        value = rule(beta * expectations([each.at(now[0]) for each in transitions], value), *now[1:])
        return value, value

    by_age = [jnp.moveaxis(table.reshape(*table.shape[:-1], horizon, size), -2, 0) for table in tables]
    return jax.lax.scan(earlier, jnp.zeros(size), (jnp.arange(horizon), *by_age), reverse=True)[1].ravel()


class AgeingPolicy(NamedTuple):
    """Choice probabilities at every age. It is also the factorisation of I - beta F, which is triangular."""

    transitions: Sequence[Ageing]
    probabilities: Table
    beta: Any

    def evaluate(self, flow: Vector) -> Vector:
        """What `flow` is worth."""

        def rule(future: Array, probabilities: Array, flow: Array) -> Array:
            return flow + sum_over_actions(probabilities * future)

        return _backwards(self.transitions, self.beta, rule, self.probabilities, flow)

    def factorise(self) -> "AgeingPolicy":
        return self

    def solve(self, rows: Rows) -> Rows:
        return jax.vmap(self.evaluate)(rows)

    def solve_transposed(self, rows: Rows) -> Rows:
        return jax.vjp(self.solve, jnp.zeros_like(rows))[1](rows)[0]


class BackwardInduction(Bellman):
    """Bellman's equation with a last age, V(t) = E max(u(t) + beta F V(t + 1)). One pass solves it exactly."""

    @property
    def absolute(self) -> Any:
        return True

    def unpack(self, packed: Vector) -> Values:
        return Values(packed, jnp.zeros(()), packed)

    def policy(self, probabilities: Table) -> Any:
        return AgeingPolicy(self.transitions, probabilities, self.beta)

    def find(self, *_: Any) -> Root:  # type: ignore[override]
        def rule(future: Array, utility: Array) -> Array:
            return self.choose(utility + future).expected_maximum

        value = _backwards(self.transitions, self.beta, rule, self.utility)
        return Root(
            value, jnp.isfinite(value).all() & self.resolved(value), jnp.array(self.transitions[0].horizon)
        )

    def solve(self, *_: Any) -> Root:  # type: ignore[override]
        """Solve, with derivatives. There is no start, method or tolerance to choose. A failure holds NaN."""
        root = self.find()
        return root._replace(value=root.value * jnp.where(root.converged, 1, jnp.nan))
