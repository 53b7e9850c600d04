"""The φ-divergences that measure how far a distribution lies from the base: D(F) = E*[φ(dF/dF*)]."""

import abc
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Float

from ddcjax.errors import InputError, ValidityWarning, suggestion, warn
from ddcjax.runtime.tracing import Function, stamp
from ddcjax_kernels.dual.conjugates import Conjugate, hybrid_conjugate, kl_conjugate, power_conjugate

Elementwise = Callable[[Array], Array]


class Divergence(eqx.Module):
    """A φ-divergence. Subclass it to give a conjugate in closed form; a plain function φ works too.

    Calling a divergence on an index y gives φ*(y), the density ratio φ*′(y) and φ*″(y).
    """

    @property
    def name(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def phi(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        """The penalty on a density ratio: strictly convex, with φ(1) = φ′(1) = 0."""

    @abc.abstractmethod
    def __call__(self, index: Float[Array, "..."]) -> Conjugate:
        """The conjugate sup_{x ≥ 0} (xy − φ(x)) and its first two derivatives."""

    def conjugate(self, index: Float[Array, "..."]) -> Float[Array, "..."]:
        """φ*(y)."""
        return self(index).value

    def ratio(self, index: Float[Array, "..."]) -> Float[Array, "..."]:
        """The density ratio φ*′(y) of the distribution tilted by the index y."""
        return self(index).ratio

    def between(self, weights: ArrayLike, base_weights: ArrayLike) -> Float[Array, ""]:
        """The divergence of one weighting of some points from another."""
        return _between(self, jnp.asarray(weights), jnp.asarray(base_weights))

    def base_curvature(self) -> float:
        """φ*″(0) = 1/φ″(1), which sets the size of a small neighbourhood."""
        return float(_conjugate(self, np.zeros(1)).curvature[0])


@eqx.filter_jit
def _between(divergence: Divergence, weights: Array, base: Array) -> Array:
    return jnp.sum(base * divergence.phi(weights / jnp.where(base > 0, base, 1)))


@eqx.filter_jit
def _conjugate(divergence: Divergence, index: Any) -> Conjugate:
    return divergence(index)


class KullbackLeibler(Divergence):
    @property
    def name(self) -> str:
        return "kl"

    def phi(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        return xlogy(ratio, ratio) - ratio + 1

    def __call__(self, index: Float[Array, "..."]) -> Conjugate:
        return kl_conjugate(index)


class Hybrid(Divergence):
    @property
    def name(self) -> str:
        return "hybrid"

    def phi(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        excess = ratio - math.e
        return jnp.where(excess < 0, xlogy(ratio, ratio) - ratio + 1, excess**2 / (2 * math.e) + excess + 1)

    def __call__(self, index: Float[Array, "..."]) -> Conjugate:
        return hybrid_conjugate(index)


class Power(Divergence):
    power: float = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "chi2" if self.power == 2 else f"L{self.power:.15g}"

    def phi(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        return (ratio**self.power - 1 - self.power * (ratio - 1)) / (self.power * (self.power - 1))

    def __call__(self, index: Float[Array, "..."]) -> Conjugate:
        return power_conjugate(index, self.power)


def _slope(function: Elementwise) -> Elementwise:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


_LOG_RATIO_LIMIT = 80.0


def _curvature(phi: Elementwise, ratio: Array) -> Array:
    return jnp.where(ratio > math.exp(1 - _LOG_RATIO_LIMIT), 1 / _slope(_slope(phi))(ratio), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert_slope(phi: Elementwise, index: Array) -> Array:
    """Solve φ′(x) = y by bisection in log x, which needs nothing of φ but convexity."""

    def halve(step: Array, middle: Array) -> Array:
        too_high = _slope(phi)(jnp.exp(middle)) > index
        return middle + jnp.where(too_high, -1, 1) * _LOG_RATIO_LIMIT * 0.5 ** (step + 1)

    return jnp.exp(jax.lax.fori_loop(0, 58, halve, jnp.zeros_like(index)))


@_invert_slope.defjvp
def _invert_slope_jvp(phi: Elementwise, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = _invert_slope(phi, *primals)
    return ratio, _curvature(phi, ratio) * tangents[0]


class Custom(Divergence):
    """A user's φ, with its conjugate found numerically."""

    function: Elementwise = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def __init__(self, phi: Elementwise) -> None:
        # The stamp tells compiled code when a notebook has changed a global that phi reads.
        wrapped = Function(lambda ratio: phi(ratio), "The divergence's phi")
        self.function = stamp(wrapped, Function.__call__, np.ones(1)).open()
        name = getattr(phi, "__name__", "<")
        self.label = "custom" if name.startswith("<") else f"custom ({name})"

    def __check_init__(self) -> None:
        one, grid = jnp.ones(1), jnp.geomspace(1e-6, 1e6, 49)
        value, slope = float(self.function(one)[0]), float(_slope(self.function)(one)[0])
        if not abs(value) + abs(slope) < 1e-10:
            raise InputError(
                f"A divergence needs phi(1) = 0 and phi'(1) = 0, but these are {value:g} and {slope:g}. "
                "Subtract phi(1) + phi'(1) * (x - 1)."
            )
        if not bool(jnp.all(_slope(_slope(self.function))(grid) > 0)):
            raise InputError("A divergence needs a strictly convex phi. Check its second derivative.")
        if not float(_slope(self.function)(1e30 * one)[0]) > 1.01 * float(_slope(self.function)(grid)[-1]):
            raise InputError(
                "A divergence needs phi(x) / x to grow without bound, or mass can escape to infinity at "
                "a finite cost. Use a steeper phi, such as 'kl' or 'hybrid'."
            )

    @property
    def name(self) -> str:
        return self.label

    def phi(self, ratio: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.function(jnp.maximum(ratio, math.exp(-_LOG_RATIO_LIMIT)))

    def __call__(self, index: Float[Array, "..."]) -> Conjugate:
        ratio = _invert_slope(self.function, index)
        return Conjugate(ratio * index - self.function(ratio), ratio, _curvature(self.function, ratio))


DivergenceLike = str | Divergence | Elementwise

_NAMED = {"kl": KullbackLeibler(), "chi2": Power(2.0), "hybrid": Hybrid()}


def as_divergence(divergence: DivergenceLike) -> Divergence:
    """Look up "kl", "chi2", "hybrid" or "L4" (any power above 1), or wrap a function φ."""
    if isinstance(divergence, Divergence):
        return divergence
    if callable(divergence):
        return Custom(divergence)
    name = str(divergence).casefold()
    if name in _NAMED:
        return _NAMED[name]
    if match := re.fullmatch(r"l\^?(\d+(\.\d+)?)", name):
        if float(match[1]) <= 1:
            raise InputError(f"The power in divergence {divergence!r} must exceed 1. Its limit at 1 is 'kl'.")
        return Power(float(match[1]))
    raise InputError(f"Unknown divergence {divergence!r}. {suggestion(divergence, [*_NAMED, 'L4'])}")


def relative_size(divergence: DivergenceLike, other: DivergenceLike) -> float:
    """The least a such that a distribution within δ under `other` is within aδ under `divergence`.

    This is sup φ₁(x)/φ₂(x), found on a fine grid of ratios. It is infinite where `other` is the weaker
    divergence. Bounds under `other` at δ lie within those under `divergence` at aδ.
    """
    first, second = as_divergence(divergence), as_divergence(other)
    # Beside x = 1 both penalties vanish, and rounding would swamp their quotient.
    ratios = np.concatenate([[0.0], np.geomspace(1e-12, 1 - 1e-3, 4000), np.geomspace(1 + 1e-3, 1e24, 8000)])
    quotient = np.asarray(first.phi(jnp.asarray(ratios)) / second.phi(jnp.asarray(ratios)))
    if not quotient[-1] <= quotient[-1000] * (1 + 1e-6):
        return math.inf
    return max(float(quotient.max()), second.base_curvature() / first.base_curvature())


def warn_kl_invalid(what: str) -> None:
    """Say that Kullback-Leibler bounds do not exist, because of `what`."""
    warn(
        f"The Kullback-Leibler divergence is not valid here: {what}, so its exponential moments are infinite "
        "and the bounds depend on how far the draws reach. Use divergence='hybrid', which needs only "
        "second moments.",
        ValidityWarning,
    )
