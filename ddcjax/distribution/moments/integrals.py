"""Every sum over draws that a moment model needs. The searches above this file see only small arrays."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddcjax.distribution.divergences import Divergence
from ddcjax.distribution.moments.indicators import Thresholds, smoothing
from ddcjax.distribution.moments.model import MomentFunction
from ddcjax.distribution.moments.quadratic import Matrix, Vector
from ddcjax.dynamic.shocks.points import Points
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.packing import Packing
from ddcjax.runtime.parallel.cores import cores
from ddcjax.runtime.parallel.devices import devices
from ddcjax_kernels.dual.draws import map_blocks, split_draws, sum_blocks
from ddcjax_kernels.dual.sums import DualSums, dual_sums
from ddcjax_kernels.dual.threshold import Segments, segment_draws, threshold_sums

#: A table of features with more entries than this is recomputed block by block and never held.
LARGEST_TABLE = 2**25
#: A thread repays the cost of waking it once it has this many entries of a table to sum.
ENTRIES_PER_THREAD = 2**18


class Features(eqx.Module):
    """Maps draws and a flat vector of parameters to (target − centre, 1, moments), a column per draw.

    Under an invariance each column is averaged over the group. The best distribution is then invariant, so
    the orbits need not be listed.
    """

    target: MomentFunction
    functions: tuple[MomentFunction, ...]
    constants: dict[str, Array]
    group: Float[Array, "members dimension dimension"] | None
    packing: Packing = eqx.field(static=True)

    def params(self, position: Any) -> dict[str, Any]:
        return self.constants | self.packing.unpack(position)

    def __call__(
        self, draws: Float[Array, "dimension draws"], position: Array, centre: Any
    ) -> Float[Array, "features draws"]:
        params = self.params(position)

        def columns(shocks: Array) -> Array:
            target, *moments = (
                jax.vmap(lambda u, each=each: jnp.asarray(each(u, params), u.dtype).ravel(), 1, 1)(shocks)
                for each in (self.target, *self.functions)
            )
            return jnp.concatenate([target - centre, jnp.ones_like(target), *moments])

        if self.group is None:
            return columns(draws)
        orbits = jnp.einsum("gij,jn->ign", self.group, draws).reshape(len(draws), -1)
        return columns(orbits).reshape(-1, len(self.group), draws.shape[1]).mean(axis=1)


def _program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` with the compiler tuned for elementwise loops. Matrix products are faster without."""

    @compiled(0, batch=True)
    def run(static: tuple, arrays: list) -> Any:
        return function(*jax.tree.unflatten(static[0], eqx.combine(arrays, list(static[1]))))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return run((structure, tuple(others)), arrays)

    return call


def _packed(sums: DualSums) -> Array:
    """One array, so that one transfer brings it to the host."""
    parts = sums if sums.hessian is not None else sums[:2]
    return jnp.concatenate([jnp.ravel(part) for part in parts])  # type: ignore[arg-type]


@_program
def _centre(features: Features, shocks: Array, position: Array) -> Array:
    return jnp.asarray(features.target(shocks, features.params(position)), shocks.dtype).reshape(())


@_program
def feature_table(features: Features, draws: Array, position: Array, centre: Array) -> Array:
    return map_blocks(lambda block: features(block, position, centre), draws)


@functools.partial(jax.jit, static_argnums=4)
def held_sums(
    divergence: Divergence, coefficients: Array, rows: Array, weights: Array, hessian: bool, span: Any = None
) -> Array:
    return _packed(dual_sums(divergence, coefficients, rows, weights, hessian=hessian, span=span))


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())


def shared_sums(
    divergence: Divergence, coefficients: Vector, rows: Array, weights: Array, hessian: bool
) -> np.ndarray:
    """`held_sums` on every core. XLA runs a loop over blocks on one, so threads take a span each."""
    blocks, alone = weights.shape[1], len(weights) == 1 and devices()[0].platform == "cpu"
    count = min(cores(), blocks, rows.size // ENTRIES_PER_THREAD) if alone else 1

    def part(span: np.ndarray | None) -> np.ndarray:
        return np.asarray(held_sums(divergence, coefficients, rows, weights, hessian, span))

    if count < 2:
        return part(None)
    first, *spans = (np.arange(count)[:, None] + [0, 1]) * blocks // count
    others = _threads().map(part, spans)
    return sum(others, part(first))


@eqx.filter_jit
def streamed_sums(
    divergence: Divergence, coefficients: Array, draws: Array, weights: Array, hessian: bool, at: tuple
) -> Array:
    features, position, centre = at
    rows = functools.partial(features, position=position, centre=centre)
    return _packed(dual_sums(divergence, coefficients, draws, weights, features=rows, hessian=hessian))


@_program
def sorted_segments(
    thresholds: Thresholds, variable: Array, draws: Array, weights: Array, at: tuple
) -> Segments:
    features, position, centre = at
    cutoffs = jnp.ravel(thresholds.cutoffs(features.params(position))).astype(variable.dtype)
    # The constant is cheaper as one more indicator, whose cutoff is infinite.
    dense = jnp.delete(features(draws.T, position, centre), 1, axis=0).T
    # A NaN must spoil the sums, as it would on the general path. Sorting has put the variable's last.
    spoilt = jnp.isnan(cutoffs).any() | jnp.isnan(variable[-1])
    return segment_draws(variable, jnp.append(cutoffs, jnp.inf), jnp.where(spoilt, jnp.nan, dense), weights)


@compiled(batch=True)
def sorted_sums(divergence: Divergence, coefficients: Array, segments: Segments) -> Array:
    return _packed(threshold_sums(divergence, coefficients, segments))


@_program
def dual_gradient(
    divergence: Divergence, coefficients: Array, draws: Array, weights: Array, at: tuple
) -> Array:
    """The derivative of E* φ*(a′c) in the parameters, which by the envelope theorem is the dual's."""
    features, position, centre = at

    def block_gradient(block: Array, mass: Array) -> Array:
        index, pull = jax.vjp(lambda moved: coefficients @ features(block, moved, centre), position)
        return pull(mass * divergence.ratio(index))[0]

    return sum_blocks(block_gradient, draws, weights)


@_program
def mean_slopes(
    divergence: Divergence, coefficients: Array, draws: Array, weights: Array, at: tuple
) -> Array:
    """Derivatives of the features' means in the parameters: with the weights held, and through them."""
    features, position, centre = at

    def block_slopes(block: Array, mass: Array) -> Array:
        table, push = jax.linearize(lambda moved: features(block, moved, centre), position)
        _, ratio, curvature = divergence(coefficients @ table)

        def along(direction: Array) -> Array:
            change = push(direction)
            return jnp.stack([change @ (mass * ratio), table @ (mass * curvature * (coefficients @ change))])

        return jax.lax.map(along, jnp.eye(len(position))).transpose(1, 2, 0)

    return sum_blocks(block_slopes, draws, weights)


@_program
def _tilted_weights(
    divergence: Divergence, coefficients: Array, draws: Array, weights: Array, at: tuple
) -> Array:
    features, position, centre = at
    return weights * map_blocks(
        lambda block: divergence.ratio(coefficients @ features(block, position, centre)), draws
    )


@_program
def base_targets(features: Features, draws: Array, weights: Array, positions: Array) -> Array:
    """The mean of the target under the base distribution at each row of `positions`."""

    target = dataclasses.replace(features, functions=())

    def block_targets(block: Array, mass: Array) -> Array:
        return jax.lax.map(lambda each: mass @ target(block, each, 0.0)[0], positions, batch_size=8)

    return sum_blocks(block_targets, draws, weights)


class FeatureTable:
    """The features at given parameters. The first is `sign` × (target − `centre`)."""

    def __init__(
        self, sample: "Scramble", features: Features, position: Vector, sign: int, bandwidth: float
    ) -> None:
        self.sample, self.position, self.sign, self.bandwidth = sample, position, sign, bandwidth
        self.centre = float(_centre(features, sample.middle, position))
        self.at = (features, position, np.asarray(self.centre))
        self.draws, self.weights = sample.draws, sample.weights
        self.size = 2 + sum(sample.sizes[: len(features.functions)])
        self.costly = self.size >= 32

    def _call(self, function: Any, coefficients: Vector, *flags: bool) -> np.ndarray:
        with smoothing(self.bandwidth):
            arguments = (self._signed(coefficients), self.draws, self.weights, *flags, self.at)
            return np.asarray(function(self.sample.divergence, *arguments))

    def _signed(self, array: np.ndarray) -> np.ndarray:
        return array if self.sign == 1 else np.concatenate([-array[:1], array[1:]])

    @functools.cached_property
    def rows(self) -> Array:
        with smoothing(self.bandwidth):
            return feature_table(self.at[0], self.draws, *self.at[1:])

    def _packed_sums(self, coefficients: Vector, hessian: bool) -> np.ndarray:
        if self.weights.size * self.size > LARGEST_TABLE:
            return self._call(streamed_sums, coefficients, hessian)
        signed = self._signed(coefficients)
        return shared_sums(self.sample.divergence, signed, self.rows, self.weights, hessian)

    def sums(self, coefficients: Vector, hessian: bool = True) -> tuple[float, Vector, Matrix | None]:
        packed = self._packed_sums(coefficients, hessian)
        total, means, second = packed[0], packed[1 : 1 + self.size], packed[1 + self.size :]
        if not second.size:
            return float(total), self._signed(means), None
        return (
            float(total),
            self._signed(means),
            self._signed(self._signed(second.reshape(self.size, -1)).T),
        )

    def at_base(self) -> tuple[Vector, Matrix]:
        """The features' means and second moments under the base distribution."""
        _, means, hessian = self.sums(np.zeros(self.size))
        assert hessian is not None
        return means, hessian / hessian[1, 1]

    def subsample(self) -> "FeatureTable | None":
        # With few draws to a moment, the part's solution fits its own noise and is a worse start than none.
        if self.weights.size < max(2000 * self.size, 2**17):
            return None
        return FeatureTable(self.sample.thinned, self.at[0], self.position, self.sign, self.bandwidth)

    def gradient(self, coefficients: Vector) -> Vector:
        return self._call(dual_gradient, coefficients)

    def slopes(self, coefficients: Vector) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.position):
            return np.zeros((self.size, 0)), np.zeros((self.size, 0))
        direct, through_weights = self._call(mean_slopes, coefficients)
        return self._signed(direct), self._signed(through_weights)

    def tilted_weights(self, coefficients: Vector) -> Vector:
        return self._call(_tilted_weights, coefficients).ravel()[: len(self.sample.points.weights)]


@functools.lru_cache(4)
def _indicators_last(size: int, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of features that the kernel takes, and the one that restores its packed sums."""
    indicators = np.append(first + np.arange(count), 1)
    order = np.concatenate([np.delete(np.arange(size), indicators), indicators])
    back = np.argsort(order)
    return order, np.concatenate([[0], 1 + back, (1 + size * (1 + back[:, None]) + back).ravel()])


class ThresholdTable(FeatureTable):
    """The same with exact indicators, where the moment function at `which` is a `Thresholds`."""

    def __init__(
        self, sample: "Scramble", features: Features, position: Vector, sign: int, which: int
    ) -> None:
        super().__init__(sample, features, position, sign, 0.0)
        functions, self.costly = list(features.functions), False
        thresholds = functions.pop(which)
        dense = dataclasses.replace(features, functions=tuple(functions))
        self.segments = sorted_segments(thresholds, *sample.sorted_by(thresholds), (dense, *self.at[1:]))
        self.order, self.unpack = _indicators_last(
            self.size, 2 + sum(sample.sizes[:which]), sample.sizes[which]
        )

    def _packed_sums(self, coefficients: Vector, hessian: bool) -> np.ndarray:
        signed = self._signed(coefficients)[self.order]
        return np.asarray(sorted_sums(self.sample.divergence, signed, self.segments)).take(self.unpack)

    def subsample(self) -> None:
        return None


class Scramble:
    """One scramble of the base distribution, laid out in blocks on the local devices."""

    def __init__(
        self, points: Points, divergence: Divergence, sizes: Sequence[int], members: int = 1
    ) -> None:
        self.points, self.divergence, self.sizes, self.members = points, divergence, sizes, members
        # A block of features should sit in a CPU's cache, but must be wide enough to fill a GPU.
        entries = 2**15 if devices()[0].platform == "cpu" else 2**24
        fitting = entries // ((2 + sum(sizes)) * members)
        block_size = 2 ** int(math.log2(max(fitting, 16 if members > 1 else 256)))
        self.draws, self.weights = split_draws(*points, block_size, devices())
        self.middle = points.draws[np.argmax(points.weights)]
        self._sorted: list[Array] = []

    @functools.cached_property
    def thinned(self) -> "Scramble":
        """One run of draws in eight. Runs keep the balance of a quasi-random sequence, and strides do not."""
        keep = np.arange(len(self.points.weights)) // 256 % 8 == 0
        draws, weights = self.points.draws[keep], self.points.weights[keep]
        return Scramble(Points(draws, weights / weights.sum()), self.divergence, self.sizes, self.members)

    def sorted_by(self, thresholds: Any) -> list[Array]:
        if not self._sorted:
            variable = np.asarray(jax.vmap(thresholds.variable)(self.points.draws), float).ravel()
            order = np.argsort(variable)
            self._sorted = [jnp.asarray(each[order]) for each in (variable, *self.points)]
        return self._sorted

    def table(
        self, features: Features, position: Vector, sign: int = 1, bandwidth: float = 0.0
    ) -> FeatureTable:
        """The features at `position`, with exact indicators unless a `bandwidth` is given."""
        which = next((i for i, each in enumerate(features.functions) if isinstance(each, Thresholds)), None)
        if which is not None and not bandwidth and features.group is None:
            dense = 2 + sum(self.sizes) - self.sizes[which]
            if dense <= self.sizes[which] and self.weights.size * dense <= LARGEST_TABLE // 4:
                return ThresholdTable(self, features, position, sign, which)
        return FeatureTable(self, features, position, sign, bandwidth)
