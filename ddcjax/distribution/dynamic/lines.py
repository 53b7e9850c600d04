"""Integration over the shocks along lines, on which every choice is a sequence of thresholds.

Shocks split into their differences, which decide choices, and a common level, which does not. The
differences are covered by parallel lines (one line if there are two actions). Each line is cut into
panels at the thresholds, so the integrals move smoothly with the values and nothing is smoothed.
With many actions the lines are weighted quasi-random draws, each at a level of its own.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ddcjax.dynamic.shocks import Gumbel, Normal, Shocks
from ddcjax.errors import InputError
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.parallel.devices import power_of_two
from ddcjax_kernels.dual.draws import sum_blocks

# Draws are this many times as wide as the shocks, so that they reach into the tails.
_WIDENING = 1.3


class Level(eqx.Module):
    """Nodes for the common level of the shocks, given their differences."""

    nodes: Float[Array, " levels"]
    weights: Float[Array, " levels"]

    @abc.abstractmethod
    def locate(self, differences: Float[Array, "... actions"]) -> tuple[Array, Array]:
        """The log density of the differences, up to a constant, and the level that `nodes` add to."""

    @abc.abstractmethod
    def log_density(self, shocks: Float[Array, "... actions"]) -> Array:
        """That of the shocks themselves, up to a constant."""


class GumbelLevel(Level):
    """With A shocks the level is log Σ exp(−difference) − log G less Euler's constant, G ~ Gamma(A)."""

    @classmethod
    def build(cls, actions: int, count: int, shift: float) -> Self:
        # The trapezoid rule, stretched over the long right tail.
        steps = -2.9 - np.log(actions / 2) / 2 + (np.arange(count) + shift) * 7.4 / count
        stretch = np.exp(steps - 2.2)
        nodes = steps + stretch
        weights = (1 + stretch) * np.exp(-actions * nodes - np.exp(-nodes))
        return cls(jnp.asarray(nodes - np.euler_gamma), jnp.asarray(weights / weights.sum()))

    def locate(self, differences: Float[Array, "... actions"]) -> tuple[Array, Array]:
        level = jax.nn.logsumexp(-differences, axis=-1)
        return -differences.sum(-1) - differences.shape[-1] * level, level

    def log_density(self, shocks: Float[Array, "... actions"]) -> Array:
        return -jnp.sum(shocks + jnp.exp(-shocks - np.euler_gamma), axis=-1)


class NormalLevel(Level):
    """The level is normal about its regression on the differences."""

    precision: Float[Array, "actions actions"]

    @classmethod
    def build(cls, covariance: np.ndarray, count: int, shift: float) -> Self:
        precision = np.linalg.inv(covariance)
        nodes = (2 * (np.arange(count) + shift) / count - 1) * min(7.0, np.sqrt(np.pi * count / 2))
        weights = np.exp(-(nodes**2) / 2)
        return cls(*map(jnp.asarray, (nodes / np.sqrt(precision.sum()), weights / weights.sum(), precision)))

    def locate(self, differences: Float[Array, "... actions"]) -> tuple[Array, Array]:
        level = -differences @ self.precision.sum(0) / self.precision.sum()
        return self.log_density(differences + level[..., None]), level

    def log_density(self, shocks: Float[Array, "... actions"]) -> Array:
        return -jnp.sum(shocks @ self.precision * shocks, axis=-1) / 2


class Lines(eqx.Module):
    """The differences `origins[line] + position * direction`, with fixed panel `edges` in the position.

    Each line adds its own `offsets` to the level.
    """

    origins: Float[Array, "lines actions"]
    offsets: Float[Array, " lines"]
    weights: Float[Array, " lines"]
    direction: Float[Array, " actions"]
    edges: Float[Array, " edges"]
    level: Level
    order: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.weights)

    def with_lines(self, origins: Any, offsets: Any, weights: Any) -> "Lines":
        return dataclasses.replace(self, origins=origins, offsets=offsets, weights=weights)

    def first(self, count: int) -> "Lines":
        """A smaller rule of the same kind, if these lines are draws."""
        return self.with_lines(
            self.origins[:count], self.offsets[:count], self.weights[:count] * (self.count / count)
        )

    def points(
        self, start: Float[Array, "#lines panels"], end: Float[Array, "#lines panels"]
    ) -> tuple[Float[Array, "lines panels actions points"], Float[Array, "lines panels points"]]:
        """Gauss-Legendre points between positions on each line, and their weights under the base distribution."""
        nodes, weights = np.polynomial.legendre.leggauss(self.order)
        half = (end - start)[..., None] / 2
        position = start[..., None] + half * (1 + nodes)
        differences = self.origins[:, None, None] + position[..., None] * self.direction
        log_density, level = self.level.locate(differences)
        level += self.offsets[:, None, None]
        draws = (differences + level[..., None]).mT[..., None] + self.level.nodes
        base = (half * weights * jnp.exp(log_density))[..., None] * self.level.weights
        return (
            draws.reshape(*draws.shape[:-2], -1),
            base.reshape(*base.shape[:-2], -1) * self.weights[:, None, None],
        )

    def summed(self, function: Callable[["Lines"], Any], most: int) -> Any:
        """The sum of `function` over blocks of at most this many lines, of which one is held at a time."""
        if self.count <= most:
            return function(self)
        size = math.gcd(self.count, power_of_two(most))
        blocks = (
            each.reshape(1, -1, size, *each.shape[1:]) for each in (self.origins, self.offsets, self.weights)
        )
        return sum_blocks(lambda *block: function(self.with_lines(*block)), *blocks)


def base_covariance(shocks: Shocks, actions: int) -> Float[np.ndarray, "actions actions"]:
    """The covariance of the shocks, which the scale normalisations hold fixed."""
    if type(shocks) is Gumbel:
        return np.eye(actions) * np.pi**2 / 6
    if type(shocks) is Normal:
        return np.eye(actions) if shocks.covariance is None else np.asarray(shocks.covariance)
    raise InputError(
        f"Bounds for a dynamic model need Gumbel or Normal shocks as the base, not {type(shocks).__name__}. "
        "For other shocks, write the model's moments in a MomentModel."
    )


def _across(dimension: int, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Where the lines lie, in standard deviations, and the volume that each stands for."""
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    steps = (2 * (np.arange(count) + generator.uniform()) / count - 1) * 2.8
    return np.sinh(steps)[:, None], np.cosh(steps)


@compiled(batch=True)
def _lines_through(lines: Lines, draws: Float[Array, "draws actions"], along: Array) -> Lines:
    """The line through each draw of the widened shocks. `along` gives a draw's position on it.

    A line's weight is the base density of its level, over the chance of drawing any point on it.
    """
    level, steps = lines.level, np.linspace(-3.5, 3.5, 41)

    def through(draw: Array) -> tuple[Array, Array, Array]:
        differences = draw - draw[0]
        of_differences, own_level = level.locate(differences)
        moved = differences + 1.5 * np.sinh(steps)[:, None] * lines.direction
        points = moved + (level.locate(moved)[1] + draw[0] - own_level)[:, None]
        chance = jax.nn.logsumexp(level.log_density(points / _WIDENING) + np.log(np.cosh(steps)))
        origin = differences - differences[1:] @ along * lines.direction
        return origin, draw[0] - own_level, jnp.exp(level.log_density(draw) - of_differences - chance)

    return lines.with_lines(*jax.lax.map(through, draws, batch_size=min(len(draws), 256)))


def _widened_draws(shocks: Shocks, actions: int, count: int, generator: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    uniform = (
        qmc.Sobol(actions, seed=generator).random_base2(math.ceil(math.log2(count))).clip(1e-9, 1 - 1e-9)
    )
    if type(shocks) is Gumbel:
        return _WIDENING * (-np.log(-np.log(uniform)) - np.euler_gamma)
    return _WIDENING * scipy.special.ndtri(uniform) @ np.linalg.cholesky(base_covariance(shocks, actions)).T


@compiled(batch=True)
def _total_mass(lines: Lines) -> Array:
    return lines.summed(
        lambda block: block.points(lines.edges[None, :-1], lines.edges[None, 1:])[1].sum(), 256
    )


def build_lines(
    shocks: Shocks, actions: int, resolution: float, seed: int | tuple[int, ...], draws: int | None = None
) -> Lines:
    """A randomly shifted rule, or so many `draws`. Each seed gives an independent one of the same shape."""
    covariance, generator = base_covariance(shocks, actions), np.random.default_rng(seed)
    sizes = (24, 4, 4) if draws else (48, 24, 1) if actions == 2 else (20, 12, 48)
    panels, levels, count = (max(4, round(resolution * each)) for each in sizes)

    contrast = np.eye(actions)[1:] - np.eye(actions)[0]
    root = np.linalg.cholesky(contrast @ covariance @ contrast.T)
    # Unequal slopes make a line cross every boundary between two actions.
    slopes = np.linalg.solve(root, np.arange(1.0, actions))
    axes, gumbel = np.linalg.svd(slopes[None])[2][1:] @ root.T, type(shocks) is Gumbel
    across, volumes = _across(actions - 2, count, generator)
    shift = generator.uniform()
    level = (
        GumbelLevel.build(actions, levels, shift) if gumbel else NormalLevel.build(covariance, levels, shift)
    )
    steps = (2 * (np.arange(panels + 1) + generator.uniform() - 0.5) / panels - 1) * (3.8 if gumbel else 2.8)
    direction = np.arange(actions) / np.linalg.norm(slopes)
    lines = Lines(
        origins=jnp.asarray(np.pad(across @ axes[:1], ((0, 0), (1, 0))) if actions > 2 else np.zeros((1, 2))),
        offsets=jnp.asarray(0 * volumes),
        weights=jnp.asarray(volumes),
        direction=jnp.asarray(direction),
        edges=jnp.asarray(1.5 * np.sinh(steps)),
        level=dataclasses.replace(level, nodes=jnp.zeros(1), weights=jnp.ones(1)) if draws else level,
        order=2 if draws else 4 if actions == 2 else 3,
    )
    if draws:
        along = np.linalg.inv(np.vstack([direction[1:], axes]))[:, 0]
        lines = _lines_through(lines, _widened_draws(shocks, actions, draws, generator), along)
    return dataclasses.replace(
        lines, weights=jnp.asarray(np.asarray(lines.weights) / float(_total_mass(lines)))
    )
