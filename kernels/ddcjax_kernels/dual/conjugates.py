"""Convex conjugates of the usual divergences, each with its first two derivatives."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Conjugate(NamedTuple):
    """φ*(y), its slope (the density ratio of the tilted distribution) and its second derivative."""

    value: Float[Array, "..."]
    ratio: Float[Array, "..."]
    curvature: Float[Array, "..."]


def kl_conjugate(index: Float[Array, "..."]) -> Conjugate:
    """For φ(x) = x log x − x + 1."""
    ratio = jnp.exp(index)
    return Conjugate(ratio - 1, ratio, ratio)


def hybrid_conjugate(index: Float[Array, "..."]) -> Conjugate:
    """For Kullback-Leibler up to a ratio of e, and chi-squared beyond."""
    below = index < 1
    curvature = jnp.exp(jnp.where(below, index, 1))
    stretch = jnp.where(below, 1, index)
    return Conjugate(curvature + math.e / 2 * (stretch**2 - 1) - 1, curvature * stretch, curvature)


def power_conjugate(index: Float[Array, "..."], power: float = 2.0) -> Conjugate:
    """For φ(x) = (xᵖ − 1 − p(x − 1)) / (p(p − 1)) with p > 1. The default is chi-squared."""
    base = 1 + (power - 1) * index
    inside = base > 0
    base = jnp.where(inside, base, 1)
    ratio = jnp.where(inside, base if power == 2 else base ** (1 / (power - 1)), 0)
    return Conjugate((ratio * base - 1) / power, ratio, ratio / base)
