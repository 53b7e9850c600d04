"""Backward induction over states whose number differs by age.

The states are sorted by age and cut into blocks. A pass visits each block through a window of one width, so it
is one loop whatever the horizon. Going backwards, a window that overhangs its block writes later states again
with the same values, and earlier ones with values that their own blocks then replace.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddcjax.dynamic.finite_horizon.ageing import BackwardInduction
from ddcjax.dynamic.named.expectation import OverDraws
from ddcjax.dynamic.named.motion import Blocks, Motion, after_chains, read
from ddcjax_kernels.arrays import frozen
from ddcjax_kernels.bellman.actions import expectations
from ddcjax_kernels.bellman.choice import Table, choose_centred, sum_over_actions
from ddcjax_kernels.linalg.factors import Rows, solve_linear
from ddcjax_kernels.linalg.roots import Root, implicit

Vector = Float[Array, " states"]
Window = Callable[..., Array]


def _moves(transitions: Sequence[Motion]) -> tuple[Blocks, Any, Array, Array | None]:
    first: Any = transitions[0]
    chances = None if first.chances is None else jnp.stack([each.chances for each in transitions])  # type: ignore[misc]
    return first.blocks, first.chains, jnp.stack([each.following for each in transitions]), chances


def _window(start: Array, width: int) -> Window:
    return lambda array, axis=-1: jax.lax.dynamic_slice_in_dim(
        array, start, width, axis % array.ndim, allow_negative_indices=False
    )


def _written(array: Array, part: Array, start: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, part, start, axis, allow_negative_indices=False)


def backwards(
    transitions: Sequence[Motion],
    rule: Callable[[Array, Window], tuple[Array, ...]],
    value: Float[Array, "states ..."],
    *tables: Table,
) -> tuple[Any, ...]:
    """Fill `value` and `tables` from the last age to the first with `rule(expected future, window)`."""
    blocks, chains, following, chances = _moves(transitions)

    def earlier(carried: tuple[Any, ...], start: Array) -> tuple[tuple[Any, ...], None]:
        (ahead, value, *tables), window = carried, _window(start, blocks.width)
        reached = read(ahead if chains else value, window(following))
        if chances is not None:
            reached *= jnp.expand_dims(window(chances), range(3, reached.ndim))
        own, *parts = rule(sum_over_actions(reached.swapaxes(0, 1)), window)
        ahead = _written(ahead, after_chains(chains, own), start) if chains else None
        tables = [_written(table, part, start, 1) for table, part in zip(tables, parts, strict=True)]
        return (ahead, _written(value, own, start), *tables), None

    return jax.lax.scan(earlier, (value if chains else None, value, *tables), blocks.starts, reverse=True)[0][
        1:
    ]


class BlockPolicy(NamedTuple):
    """Choice probabilities at every age. It is also the factorisation of I - beta F, which is triangular."""

    transitions: Sequence[Motion]
    probabilities: Table
    beta: Any

    def apply(self, value: Vector) -> Vector:
        return value - sum_over_actions(
            self.beta * self.probabilities * expectations(self.transitions, value)
        )

    def evaluate(self, flow: Vector) -> Vector:
        """What `flow` is worth. It is differentiable to any order."""
        return solve_linear(self.apply, frozen(self), flow)

    def factorise(self) -> "BlockPolicy":
        return self

    def solve(self, rows: Rows) -> Rows:
        # With the right-hand sides last, each state that follows is read as one run of memory.
        flows, weights = rows.T, self.beta * self.probabilities

        def rule(future: Array, window: Window) -> tuple[Array]:
            return (window(flows, 0) + sum_over_actions(window(weights)[..., None] * future),)

        return backwards(self.transitions, rule, jnp.zeros_like(flows))[0].T

    def solve_transposed(self, rows: Rows) -> Rows:
        """Discounted visits: from the first age on, each state passes its own to those that follow."""
        blocks, chains, following, chances = _moves(self.transitions)
        sources, weights = (
            rows.T,
            (self.beta * self.probabilities)[:, None] * (1 if chances is None else chances),
        )
        turned = [each.T for each in chains]

        def later(arrived: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            start = jnp.minimum(block[0], len(sources) - blocks.width)
            window, states = _window(start, blocks.width), start + jnp.arange(blocks.width)
            visits = window(sources, 0) + after_chains(turned, window(arrived, 0))
            targets = jnp.where((states >= block[0]) & (states < block[1]), window(following), len(sources))
            return arrived.at[targets].add(window(weights)[..., None] * visits, mode="drop"), None

        arrived = jax.lax.scan(later, jnp.zeros_like(sources), (blocks.starts, blocks.ends))[0]
        return (sources + after_chains(turned, arrived)).T


class BlockInduction(BackwardInduction):
    """V(s) = E max over a of (u(s, a) + shock(a) + beta E[V' | s, a]), where every move raises the age."""

    def policy(self, probabilities: Table) -> Any:
        return BlockPolicy(self.transitions, probabilities, self.beta)  # type: ignore[arg-type]

    def find(self, *_: Any) -> Root:  # type: ignore[override]
        def rule(future: Array, window: Window) -> tuple[Array]:
            choose = self.choose.within(window) if isinstance(self.choose, OverDraws) else self.choose
            return (choose_centred(choose, window(self.utility), self.beta * future).expected_maximum,)

        transitions: Any = self.transitions
        (value,) = backwards(transitions, rule, jnp.zeros(self.utility.shape[1]))
        converged = jnp.isfinite(value).all() & self.resolved(value)
        return Root(value, converged, jnp.array(transitions[0].blocks.horizon))

    def solve(self, *_: Any) -> Root:  # type: ignore[override]
        still = frozen(self)
        root = frozen(still.find())
        value = implicit(self.residual, root.value, frozen(still.factorise(root.value)))
        return root._replace(value=value * jnp.where(root.converged, 1, jnp.nan))
