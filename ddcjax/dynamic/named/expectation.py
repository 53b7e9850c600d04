"""The expected maximum over normal shocks that enter the rewards in any way, on quasi-random draws.

A mean of maxima has no second derivative, so each maximum is rounded off within a bandwidth h. That is the same as
adding a little more noise to each comparison. h is a small share of the spread of the rewards in that state, and
shrinks as the draws grow. The choice probabilities are the derivatives of the result, as for any other shocks.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import chdtri

from ddcjax.dynamic.named.primitives import Rewards
from ddcjax.dynamic.shocks import Normal, Shocks
from ddcjax.dynamic.shocks.points import normal_points
from ddcjax.errors import InputError
from ddcjax.runtime.packing import Params
from ddcjax.runtime.parallel.devices import room
from ddcjax.runtime.tracing import Function
from ddcjax_kernels import Choice
from ddcjax_kernels.bellman.choice import Table

#: It stands in for -inf, whose derivatives are NaN.
NEVER = -1e30
# The bandwidth at 512 draws, in standard deviations of a difference between rewards.
_BANDWIDTH = 0.25
# The draws are this much wider than the shocks and are weighted back, since a wage's mean rests on its tail.
_WIDENING, _ROW_WIDENING = 1.1, 0.8
_DRAWS, _FEWEST_FOR_ROWS = 2048, 128
# A prime, so that no age of a balanced panel keeps to a few of them.
_ROTATIONS = 1021


class Draws(Shocks):
    """Normal shocks as a model holds them when its rewards read them: standard points, and their covariance.

    A likelihood has a quarter as many points for each row, since it takes many rows. Each row turns them by one
    of the `rotations`. Their errors then cancel over the rows, where one error shared by all would bias the estimates.
    """

    covariance: Any
    nodes: Float[Array, "draws dimension"]
    weights: Float[Array, " draws"]
    row_nodes: Float[Array, "fewer dimension"]
    row_weights: Float[Array, " fewer"]
    rotations: Float[Array, "dimension dimension rotations"]

    @classmethod
    def of(cls, shocks: Any, actions: int) -> "Draws":
        if not isinstance(shocks, Normal):
            raise InputError(
                "A reward of (s, p, e) needs shocks=shocks.Normal(...). Transform e inside the reward."
            )
        dimension, count = shocks.dimension or actions, shocks.draws or _DRAWS
        covariance = np.eye(dimension) if shocks.covariance is None else shocks.covariance
        return cls(covariance, *_points(count, dimension, shocks.sequence[1]))

    def for_actions(self, actions: Any) -> "Draws":
        return self

    def reseeded(self, seed: int) -> "Draws":
        return Draws(self.covariance, *_points(len(self.nodes), self.nodes.shape[1], seed))

    def thinned(self, count: int) -> "Draws":
        """Fewer draws for the solution. The rows keep theirs."""
        nodes, weights = _standardised(count, self.nodes.shape[1], 0)
        return dataclasses.replace(self, nodes=nodes, weights=weights)  # type: ignore[arg-type]

    def root(self, params: Params) -> Float[Array, "dimension dimension"]:
        """Cholesky's factor of the covariance."""
        given = self.covariance(params) if isinstance(self.covariance, Function) else self.covariance
        if np.shape(given) != (size := self.nodes.shape[1],) * 2:
            raise InputError(
                f"The covariance of the shocks must be {size} by {size}, not of shape {np.shape(given)}. "
                "If the shocks are not one for each action, give Normal their dimension=."
            )
        return jnp.linalg.cholesky(jnp.asarray(given, float))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... actions"]:
        """Standard ones, which `root` turns into the shocks."""
        return jax.random.normal(key, (*shape[:-1], self.nodes.shape[1]))


def _points(count: int, dimension: int, seed: int) -> list[Any]:
    """The fields of `Draws` that follow the covariance."""
    nodes, weights = _standardised(count, dimension, seed)
    rows = _standardised(max(count // 4, _FEWEST_FOR_ROWS), dimension, seed)[0]
    # Rotations even out the directions but not the lengths, so those become quantiles of a widened chi distribution.
    lengths, widening = np.linalg.norm(rows, axis=1), 1 + _ROW_WIDENING / dimension
    even = widening * np.sqrt(chdtri(dimension, 1 - (lengths.argsort().argsort() + 0.5) / len(rows)))
    q, r = np.linalg.qr(np.random.default_rng(seed).normal(size=(_ROTATIONS, dimension, dimension)))
    rotations = np.moveaxis(q * np.sign(r.diagonal(axis1=1, axis2=2))[:, None], 0, -1)
    return [nodes, weights, rows * (even / lengths)[:, None], _weighted_back(even**2, widening), rotations]


def _weighted_back(squared_lengths: np.ndarray, widening: float) -> np.ndarray:
    weights = np.exp(-squared_lengths * (1 - widening**-2) / 2)
    return weights / weights.sum()


def _standardised(count: int, dimension: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted points that have exactly the right first two moments."""
    points = _WIDENING * normal_points(max(count, 2 * dimension), dimension, seed, "sobol", 1).draws
    weights = _weighted_back(np.square(points).sum(axis=1), _WIDENING)
    points = points - weights @ points
    return np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T, weights


@jax.custom_jvp
def smooth_maximum(first: Array, second: Array, bandwidth: Array) -> Array:
    """E max(first, second + bandwidth × noise), for noise with the biweight density on [-1, 1]."""
    square = jnp.minimum(jnp.square((first - second) * (1 / bandwidth)), 1)
    rounded = (first + second) / 2 + bandwidth / 32 * (5 + square * (15 + square * (square - 5)))
    return jnp.where(square < 1, rounded, jnp.maximum(first, second))


@smooth_maximum.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    lead = jnp.clip((primals[0] - primals[1]) * (1 / primals[2]), -1, 1)
    square = lead * lead
    share, by_bandwidth = 0.5 + lead * (15 + square * (3 * square - 10)) / 16, 5 / 32 * (1 - square) ** 3
    # Stored, or XLA would compute the whole chain of maxima again for each sum in a gradient.
    value, share, by_bandwidth = jax.lax.optimization_barrier((smooth_maximum(*primals), share, by_bandwidth))
    return value, share * tangents[0] + (1 - share) * tangents[1] + by_bandwidth * tangents[2]


def in_chunks(function: Callable[..., Any], draws: int, *arrays: Any) -> Any:
    """`function` of runs along the arrays' last axis, short enough for a table by draws. Derivatives keep no table."""
    count = jax.tree.leaves(arrays)[0].shape[-1]
    chunks = -(-count * draws // room()[0])
    if chunks <= 1:
        return function(*arrays)
    size = -(-count // (8 * chunks)) * 8

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -count % size)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, size), -2, 0)

    found = jax.lax.map(
        lambda each: jax.checkpoint(function, prevent_cse=False)(*each), jax.tree.map(split, arrays)
    )
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], found)


class OverDraws(eqx.Module):
    """The choice in the states `levels`, given each action's value when the shocks are zero."""

    rewards: Rewards
    params: Params
    draws: Draws
    levels: Int[Array, "variables states"]

    def within(self, window: Callable[[Array], Array]) -> "OverDraws":
        return dataclasses.replace(self, levels=window(self.levels))

    def _expected(self, root: Array, levels: Array, values: Table) -> Float[Array, " states"]:
        rewards, params, there = self.rewards, self.params, values > -jnp.inf

        def at(shocks: Array) -> list[Array]:
            return jax.vmap(lambda own: rewards.of(rewards.setting.state(params, own), params, shocks), 1)(
                levels
            )

        # The rewards are traced once for the points one deviation either way in each shock, and for zero.
        size, near = len(root), jax.vmap(at)(jnp.concatenate([root.T, -root.T, 0 * root[:1]]))
        slopes = [(each[:size] - each[size:-1]) / 2 for each in near]
        bandwidth = _BANDWIDTH * (512 / len(self.draws.nodes)) ** 0.2 * _spread(slopes, there)
        offsets = [
            jnp.where(on, value - each[-1], NEVER)
            for on, value, each in zip(there, values, near, strict=True)
        ]
        # Stored, or XLA would compute them again for every draw.
        offsets, bandwidth = jax.lax.optimization_barrier((offsets, bandwidth))
        drawn = jax.vmap(at)(self.draws.nodes @ root.T)
        totals = [
            jnp.where(on, each, 0) + offset for on, each, offset in zip(there, drawn, offsets, strict=True)
        ]
        return self.draws.weights @ functools.reduce(lambda *pair: smooth_maximum(*pair, bandwidth), totals)

    def __call__(self, values: Table) -> Choice:
        expected = functools.partial(self._expected, self.draws.root(self.params))

        def chances(levels: Array, values: Table) -> Table:
            return jax.grad(lambda each: expected(levels, each).sum())(values)

        count = len(self.draws.nodes)
        probabilities = jnp.maximum(in_chunks(chances, count, self.levels, values), 0)
        logs = jnp.where(probabilities > 0, jnp.log(jnp.where(probabilities > 0, probabilities, 1)), -jnp.inf)
        return Choice(in_chunks(expected, count, self.levels, values), probabilities, logs)


def _spread(slopes: list[Float[Array, "dimension states"]], there: Array) -> Float[Array, " states"]:
    """A harmonic mean of the deviations of the differences between available rewards. The least count most."""
    pairs = precision = jnp.zeros(there.shape[1])
    for one, other in itertools.combinations(range(len(slopes)), 2):
        variance = jnp.square(slopes[one] - slopes[other]).sum(axis=0)
        counts = there[one] & there[other] & (variance > 0)
        pairs, precision = pairs + counts, precision + counts / jnp.where(counts, variance, 1)
    return jnp.sqrt(jnp.where(pairs > 0, pairs / jnp.where(pairs > 0, precision, 1), 1e-40))
